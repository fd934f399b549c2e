"""The baseline of the steady benchmarks: the plain DOLFINx script that a user would write.

This *stock loop* reuses one `NonlinearProblem` for all samples, and solves to a relative tolerance
of 1e-10. Its weak forms are written by hand, and compiled with DOLFINx's default flags. From
reprolab's model it takes the mesh, the function spaces, the Dirichlet values and any warm start. To
be fair to the baseline, `fastest_stock_loop` picks the best of several PETSc solvers.

m is the vector of one sample's inputs, u the solution, and v the test function.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measuring import time_call
from reprolab.base.arrays import Array, relative_error
from reprolab.fem.forms.variables import Variables
from reprolab.fem.model import FemModel

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

_MUMPS = {"pc_factor_mat_solver_type": "mumps"}
_GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 1000}
# PETSc's options for each candidate. GAMG is its algebraic multigrid preconditioner.
SOLVERS: dict[str, dict[str, Any]] = {
    "Cholesky, nested dissection": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "Cholesky, METIS": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "metisnd"},
    "LU, METIS": {"pc_type": "lu", "pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS Cholesky": {"pc_type": "cholesky", **_MUMPS},
    "MUMPS LU": {"pc_type": "lu", **_MUMPS, "mat_mumps_icntl_14": 50},
    "CG and GAMG, one step": _GAMG | {"snes_type": "ksponly", "ksp_rtol": 1e-10},
    "CG and GAMG": _GAMG | {"ksp_rtol": 1e-4},
}
# For a linear problem, these take one step and do not test the residual.
_ONE_STEP = {
    f"{name}, one step": SOLVERS[name] | {"snes_type": "ksponly"}
    for name in ("Cholesky, nested dissection", "Cholesky, METIS", "MUMPS Cholesky")
}
SOLVERS |= _ONE_STEP
_NEWTON = {
    "snes_rtol": 1e-10,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
}
# A candidate counts only if it finds reprolab's solution. This is 100 times the Newton tolerance.
_MAX_RELATIVE_DIFFERENCE = 1e-8


@dataclass(frozen=True)
class Example:
    """A problem's weak form, and the keys of the `SOLVERS` that are worth trying on it.

    With a warm start, Newton's method starts from the solution for the central (typical) inputs.
    Otherwise it starts from zero.
    """

    form: Callable[[Variables], Any]
    solvers: tuple[str, ...]
    has_warm_start: bool = False


def _square_form(variables: Variables) -> Any:
    u, v, m = variables.u["u"], variables.v["u"], variables.m["m"]
    x, y = variables.domain.x
    source = ufl.exp(-4 * (1 - x) ** 2) * ufl.sin(4 * ufl.pi * y) ** 2
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u**3 * v - source * v) * ufl.dx


def _topology_form(variables: Variables) -> Any:
    u, v, m = variables.u["u"], variables.v["u"], variables.m["m"]
    inside = m * ufl.inner(ufl.grad(u), ufl.grad(v)) + u**3 * v
    return inside * ufl.dx - 0.1 * v * variables.domain.ds("outer")


def _beam_form(variables: Variables, degree: int | None = None) -> Any:
    u, v, young = variables.u["u"], variables.v["u"], variables.m["E"]
    strain = ufl.sym(ufl.grad(u))
    # Hooke's law for a Poisson's ratio of 0.3.
    stress = young / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(len(u)))
    load = 1e6 * v[1] * variables.domain.ds("right", degree)
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=degree) + load


def _rubber_beam_form(variables: Variables, degree: int = 5) -> Any:
    u, v = variables.u["u"], variables.v["u"]
    mu = variables.m["E"] / 2.6  # for a Poisson's ratio of 0.3, at which lambda = 1.5 mu
    F = ufl.Identity(len(u)) + ufl.grad(u)
    stress = mu * (F - ufl.inv(F).T) + 1.5 * mu * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    load = 1e9 * v[1] * variables.domain.ds("right")
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=degree) + load


def _cavity_form(variables: Variables) -> Any:
    u, p = variables.u.values()
    v, q = variables.v.values()
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) / variables.m["Re"]
    return (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx


_DIRECT_2D = tuple(SOLVERS)[:4]
EXAMPLES = {
    "square": Example(_square_form, _DIRECT_2D),
    "topology": Example(_topology_form, _DIRECT_2D),
    "linear beam": Example(_beam_form, ("CG and GAMG, one step", "MUMPS Cholesky")),
    "small solid": Example(_beam_form, tuple(_ONE_STEP)),
    # UFL would choose a needlessly high degree for curved cells. This one is ours.
    "curved solid": Example(partial(_beam_form, degree=3), tuple(_ONE_STEP)),
    "neo-Hookean beam": Example(
        _rubber_beam_form, ("CG and GAMG", "MUMPS Cholesky"), has_warm_start=True
    ),
    "neo-Hookean plate": Example(
        partial(_rubber_beam_form, degree=1), _DIRECT_2D, has_warm_start=True
    ),
    "cavity": Example(_cavity_form, ("MUMPS LU",), has_warm_start=True),
}


class StockLoop:
    """A callable that solves one sample with DOLFINx, and returns u in reprolab's order.

    `example` is a key of `EXAMPLES`, and `solver` a key of `SOLVERS`.
    """

    def __init__(self, example: str, model: FemModel, solver: str) -> None:
        self.solver = solver
        self._constraints = model.system.constraints
        self._variables = variables = Variables(model.layout)
        # For each degree of freedom of DOLFINx, its position in reprolab's solution vector.
        self._entry_of_dof = variables.space.entry_of_dof
        space = variables.space.dolfinx
        self._start = model.warm_start_state if EXAMPLES[example].has_warm_start else None
        self._dirichlet_values = fem.Function(space)
        fixed_dofs = np.flatnonzero(~self._constraints.free[self._entry_of_dof])
        fixed_nodes = np.unique(fixed_dofs // space.dofmap.bs).astype(np.int32)
        self._problem = NonlinearProblem(
            EXAMPLES[example].form(variables),
            variables.state,
            bcs=[fem.dirichletbc(self._dirichlet_values, fixed_nodes)],
            petsc_options_prefix=f"stock{id(self)}_",
            petsc_options=_NEWTON | SOLVERS[solver],
        )
        self._problem.solver.getLineSearch().setType("none")
        if "GAMG" in solver:
            points = PETSc.Vec().createWithArray(space.tabulate_dof_coordinates(), bsize=3)
            self._problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
            self._problem.A.setOption(PETSc.Mat.Option.SPD, True)

    def prepare(self, samples: Array) -> None:
        """Compute a moving mesh's coordinates for these samples, so that this is not timed."""
        if self._variables.moving_mesh:
            self._variables.moving_mesh.coordinates(samples)

    def __call__(self, m: Array) -> Array:
        variables = self._variables
        constraints = self._constraints
        u = np.zeros(len(self._entry_of_dof))
        variables.copy_to_dolfinx(variables.row(m, self._start))
        prescribed = constraints.impose(u, constraints.values(m))
        self._dirichlet_values.x.array[:] = prescribed[self._entry_of_dof]
        self._problem.solve()
        u[self._entry_of_dof] = variables.state.x.array
        return constraints.prolong(u)


def fastest_stock_loop(example: str, model: FemModel, samples: Array) -> StockLoop:
    """Return the fastest stock loop among those that reproduce reprolab's solution.

    The first sample checks each candidate and warms it up. The others time it.
    """
    reference = model.solve(samples[:1])[0]
    times = {}
    for solver in EXAMPLES[example].solvers:
        loop = StockLoop(example, model, solver)
        with suppress(PETSc.Error):
            if relative_error(loop(samples[0]), reference) <= _MAX_RELATIVE_DIFFERENCE:
                times[loop] = float(np.median([time_call(loop, m) for m in samples[1:]] or [0]))
        if loop not in times:
            print(f"    {solver} does not find the solution")
    return min(times, key=times.__getitem__)
