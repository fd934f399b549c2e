"""The script that a DOLFINx user would write: one reused NonlinearProblem, to a tolerance of 1e-10.

It shares only the mesh and its boundaries with reprolab, and keeps DOLFINx's compiler flags.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.measuring import seconds
from reprolab.base.arrays import Array, relative_error
from reprolab.fem.forms.variables import Variables
from reprolab.fem.model import Model

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

_MUMPS = {"pc_factor_mat_solver_type": "mumps"}
_GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 1000}
SOLVERS: dict[str, dict[str, Any]] = {
    "Cholesky, nested dissection": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "Cholesky, METIS": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "metisnd"},
    "LU, METIS": {"pc_type": "lu", "pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS Cholesky": {"pc_type": "cholesky", **_MUMPS},
    "MUMPS LU": {"pc_type": "lu", **_MUMPS, "mat_mumps_icntl_14": 50},
    "CG and GAMG, one step": _GAMG | {"snes_type": "ksponly", "ksp_rtol": 1e-10},
    "CG and GAMG": _GAMG | {"ksp_rtol": 1e-4},
}
_NEWTON = {
    "snes_rtol": 1e-10,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
}
_AGREEMENT = 1e-8


@dataclass(frozen=True)
class Example:
    form: Callable[[Variables], Any]
    solvers: tuple[str, ...]
    is_warm: bool = False  # whether it starts from the solution at the central inputs, or from zero


def _square(given: Variables) -> Any:
    u, v, m, (x, y) = given.u["u"], given.v["u"], given.m["m"], given.domain.x
    source = ufl.exp(-4 * (1 - x) ** 2) * ufl.sin(4 * ufl.pi * y) ** 2
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u**3 * v - source * v) * ufl.dx


def _topology(given: Variables) -> Any:
    u, v, m = given.u["u"], given.v["u"], given.m["m"]
    inside = m * ufl.inner(ufl.grad(u), ufl.grad(v)) + u**3 * v
    return inside * ufl.dx - 0.1 * v * given.domain.ds("outer")


def _beam(given: Variables) -> Any:
    u, v, young = given.u["u"], given.v["u"], given.m["E"]
    strain = ufl.sym(ufl.grad(u))
    stress = young / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(3))
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx + 1e6 * v[1] * given.domain.ds("right")


def _rubber_beam(given: Variables) -> Any:
    u, v, mu = given.u["u"], given.v["u"], given.m["E"] / 2.6
    F = ufl.Identity(3) + ufl.grad(u)
    stress = mu * (F - ufl.inv(F).T) + 1.5 * mu * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=5) + 1e9 * v[1] * given.domain.ds("right")


def _cavity(given: Variables) -> Any:
    (u, p), (v, q) = given.u.values(), given.v.values()
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) / given.m["Re"]
    return (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx


_DIRECT_2D = tuple(SOLVERS)[:4]
EXAMPLES = {
    "square": Example(_square, _DIRECT_2D),
    "topology": Example(_topology, _DIRECT_2D),
    "linear beam": Example(_beam, ("CG and GAMG, one step", "MUMPS Cholesky")),
    "neo-Hookean beam": Example(_rubber_beam, ("CG and GAMG", "MUMPS Cholesky"), is_warm=True),
    "cavity": Example(_cavity, ("MUMPS LU",), is_warm=True),
}


class StockLoop:
    """The model gives it the numbers of the held values, and those values."""

    def __init__(self, example: str, model: Model, solver: str) -> None:
        self.solver, self._constraints = solver, model.system.constraints
        self._variables = given = Variables(model.layout)
        self._entry_of_dof, space = given.space.entry_of_dof, given.space.dolfinx
        self._start = model.start if EXAMPLES[example].is_warm else None
        self._held = fem.Function(space)
        dofs = np.flatnonzero(~self._constraints.free[self._entry_of_dof])
        blocks = np.unique(dofs // space.dofmap.bs).astype(np.int32)
        self._problem = NonlinearProblem(
            EXAMPLES[example].form(given),
            given.state,
            bcs=[fem.dirichletbc(self._held, blocks)],
            petsc_options_prefix=f"stock{id(self)}_",
            petsc_options=_NEWTON | SOLVERS[solver],
        )
        self._problem.solver.getLineSearch().setType("none")
        if "GAMG" in solver:
            points = PETSc.Vec().createWithArray(space.tabulate_dof_coordinates(), bsize=3)
            self._problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
            self._problem.A.setOption(PETSc.Mat.Option.SPD, True)

    def __call__(self, m: Array) -> Array:
        given, constraints, u = (
            self._variables,
            self._constraints,
            np.zeros(len(self._entry_of_dof)),
        )
        given.copy_to_dolfinx(given.row(m, self._start))
        self._held.x.array[:] = constraints.impose(u, constraints.values(m))[self._entry_of_dof]
        self._problem.solve()
        u[self._entry_of_dof] = given.state.x.array
        return constraints.prolong(u)


def fastest(example: str, model: Model, samples: Array) -> StockLoop:
    """Of those that find our solution of the first sample, which also warms them up."""
    ours, times = model.solve(samples[:1])[0], {}
    for solver in EXAMPLES[example].solvers:
        loop = StockLoop(example, model, solver)
        with suppress(PETSc.Error):
            if relative_error(loop(samples[0]), ours) <= _AGREEMENT:
                times[loop] = float(np.median([seconds(loop, m) for m in samples[1:]] or [0]))
        if loop not in times:
            print(f"    {solver} does not find the solution")
    return min(times, key=times.__getitem__)
