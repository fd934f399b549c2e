"""The script that a DOLFINx user would write: one reused NonlinearProblem, from zero, rtol 1e-10.

It shares only the mesh and its boundaries with reprolab, and keeps DOLFINx's default quadrature
and compiler flags.
"""

from typing import Any

import numpy as np

from benchmarks.measuring import seconds
from reprolab.base.arrays import Array
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.variables import Space
from reprolab.fields.layout import Layout

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

DIRECT_SOLVERS = {
    "Cholesky, nested dissection": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "Cholesky, METIS": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "metisnd"},
    "LU, METIS": {"pc_type": "lu", "pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS Cholesky": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
_NEWTON = {
    "snes_rtol": 1e-10,
    "snes_linesearch_type": "none",
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
}


class StockLoop:
    def __init__(self, example: str, layout: Layout, solver: str) -> None:
        domain = Domain(layout.mesh)
        space = Space(domain, layout.states)
        self.solver, self._node_of_dof = solver, space.entry_of_dof
        self._u, self._m = fem.Function(space.dolfinx), fem.Function(space.dolfinx)
        form, wall = _weak_form(example, self._u, ufl.TestFunction(space.dolfinx), self._m, domain)
        dofs = np.flatnonzero(np.isin(self._node_of_dof, layout.mesh.boundaries[wall]))
        self._problem = NonlinearProblem(
            form,
            self._u,
            bcs=[fem.dirichletbc(0.0, dofs.astype(np.int32), space.dolfinx)],
            petsc_options_prefix=f"stock{id(self)}_",
            petsc_options=_NEWTON | DIRECT_SOLVERS[solver],
        )

    def __call__(self, m: Array) -> Array:
        self._m.x.array[:] = m[self._node_of_dof]
        self._u.x.array[:] = 0
        self._problem.solve()
        u = np.empty_like(m)
        u[self._node_of_dof] = self._u.x.array
        return u


def fastest(example: str, layout: Layout, samples: Array) -> StockLoop:
    loops = [StockLoop(example, layout, solver) for solver in DIRECT_SOLVERS]
    times = [[seconds(loop, m) for loop in loops] for m in samples]
    return loops[int(np.argmin(np.median(times, axis=0)))]


def _weak_form(example: str, u: Any, v: Any, m: Any, domain: Domain) -> tuple[Any, str]:
    gradients, (x, y) = ufl.inner(ufl.grad(u), ufl.grad(v)), domain.x
    if example == "square":
        source = ufl.exp(-4 * (1 - x) ** 2) * ufl.sin(4 * ufl.pi * y) ** 2
        return (ufl.exp(m) * gradients + u**3 * v - source * v) * ufl.dx, "bottom"
    return (m * gradients + u**3 * v) * ufl.dx - 0.1 * v * domain.ds("outer"), "holes"
