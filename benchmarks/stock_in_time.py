"""The time loop that a DOLFINx user would write: BDF2, from an extrapolated first guess."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem import Model

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

type Terms = Callable[[Any, Any], Any]  # the form but for du/dt, of u and v

_NEWTON = {
    "snes_rtol": 1e-6,
    "snes_stol": 1e-9,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
}
_KEPT = {"snes_lag_jacobian": 25, "snes_lag_jacobian_persists": True}
_LU = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
SOLVERS = {"Newton, LU": _LU, "a lagged Jacobian, LU": _LU | _KEPT}
SYMMETRIC = {
    "a lagged Jacobian, Cholesky": _LU | _KEPT | {"pc_type": "cholesky"},
    "Newton, CG and ICC": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-6},
}


def ring(cells: int, length: float) -> Any:
    """DOLFINx has no periodic sides, but a polygon of that length has the same equations."""
    angles = 2 * np.pi * np.arange(cells) / cells
    points = (
        length
        / cells
        / (2 * np.sin(np.pi / cells))
        * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    joined = np.column_stack([np.arange(cells), np.roll(np.arange(cells), -1)])
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    return mesh.create_mesh(MPI.COMM_SELF, joined, ufl.Mesh(element), points)


def burgers(u: Any, v: Any) -> Any:
    edge = ufl.Jacobian(u.ufl_function_space().ufl_domain())[:, 0]
    x = ufl.SpatialCoordinate(u.ufl_function_space().ufl_domain())
    slope = (
        ufl.dot(ufl.grad(u), edge)
        / ufl.sqrt(ufl.dot(edge, edge))
        * ufl.sign(x[0] * edge[1] - x[1] * edge[0])
    )
    return (u * slope * v + 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx(degree=2)


def allen_cahn(u: Any, v: Any) -> Any:
    return (1e-3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - u) * v) * ufl.dx


class StockSteps:
    """From an initial state at the vertices to the last one."""

    def __init__(self, model: Model, terms: Terms, options: dict[str, Any]) -> None:
        assert model.spec.time is not None
        self._steps, self._size = model.spec.time.steps, model.spec.time.end / model.spec.time.steps
        points, grid = model.layout.coordinates, model.system.domain.dolfinx
        if model.spec.geometry.periodic:
            grid = ring(len(points) - 1, float(points.max()))
        space = fem.functionspace(grid, ("Lagrange", 1))
        self._nodes = np.empty(space.dofmap.index_map.size_local, int)
        self._nodes[space.dofmap.list] = grid.geometry.input_global_indices[
            grid.geometry.dofmaps[0]
        ]
        self._u, self._past, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        self._rate = fem.Constant(grid, 1.0)
        self._problem = NonlinearProblem(
            self._rate * (self._u - self._past) * v * ufl.dx + terms(self._u, v),
            self._u,
            petsc_options_prefix=f"steps{id(self)}_",
            petsc_options=_NEWTON | options,
        )
        self._problem.solver.getLineSearch().setType("none")

    def __call__(self, m: Array) -> Array:
        u, past = self._u.x.array, self._past.x.array
        last = before = m[self._nodes]
        for step in range(self._steps):
            self._rate.value = (1.5 if step else 1) / self._size
            u[:], past[:] = 2 * last - before, (4 * last - before) / 3
            self._problem.solve()
            last, before = u.copy(), last
        return np.resize(last[np.argsort(self._nodes)], len(m))
