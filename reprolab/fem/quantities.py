"""Quantities of interest, as functions of a state at the system's present m."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.forms import to_ufl
from reprolab.fem.jit import compile_form
from reprolab.fem.quadrature import with_positive_weights
from reprolab.fem.system import System
from reprolab.mesh.mapping import CellMaps, lagrange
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
    degree = with_positive_weights(domain.mesh.cell_type, max(system.settings.quadrature_degree, 4))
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
    mesh, space = system.domain.mesh, system.space
    (cell,), local = CellMaps(mesh).locate(np.array([quantity.at]))
    if cell < 0:
        raise InputError(
            f"evaluation.quantities.{name}.at: {list(quantity.at)} is outside the mesh"
        )
    weights = np.ravel(lagrange(mesh.cell_type, 1).tabulate(0, local))
    entries = mesh.cells[cell] * space.components + quantity.component
    return lambda u: float(weights @ u[entries])
