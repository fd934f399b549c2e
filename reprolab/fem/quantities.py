"""Quantities of interest, as functions of a state at the system's present m."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem, geometry

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.forms import to_ufl
from reprolab.fem.jit import compile_form
from reprolab.fem.system import System
from reprolab.spec.evaluation import Integral, PointValue, Quantity
from reprolab.spec.expressions import parse

type Functional = Callable[[Array], float]


def functional(name: str, quantity: Quantity, system: System) -> Functional:
    if isinstance(quantity, Integral):
        return _integral(quantity, system)
    if isinstance(quantity, PointValue):
        return _point_value(name, quantity, system)
    return lambda u: float(system.loads() @ u)


def _integral(quantity: Integral, system: System) -> Functional:
    if parse(quantity.integrand) == 0.0:
        return lambda _: 0.0  # UFL drops a zero integrand, and then has no form to compile
    domain = system.domain
    state = system.u if system.space.components == 1 else system.u[quantity.component]
    degree = max(system.settings.quadrature_degree, 4)
    measure = (
        domain.dx(degree=degree)
        if quantity.boundary is None
        else domain.ds(quantity.boundary, degree)
    )
    form = compile_form(
        to_ufl(quantity.integrand, m=system.m, u=state, **domain.position) * measure
    )

    def integrate(u: Array) -> float:
        system.fields[system.u][:] = u
        system.fields.copy_to_dolfinx()
        return float(fem.assemble_scalar(form))

    return integrate


def _point_value(name: str, quantity: PointValue, system: System) -> Functional:
    mesh, space = system.domain.dolfinx, system.space
    point = np.zeros((1, 3))
    point[0, : len(quantity.at)] = quantity.at
    near = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10), point
    )
    cells = geometry.compute_colliding_cells(mesh, near, point).links(0)
    if not len(cells):
        raise InputError(
            f"evaluation.quantities.{name}.at: {list(quantity.at)} is outside the mesh"
        )
    dimension = mesh.geometry.dim
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[0]], :dimension]
    local = mesh.geometry.cmaps[0].pull_back(point[:, :dimension], np.ascontiguousarray(corners))
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    weights = np.ravel(element.tabulate(0, local))
    entries = space.cell_entries[cells[0], quantity.component :: space.components]
    return lambda u: float(weights @ u[entries])
