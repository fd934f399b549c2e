"""Quantities of interest, as functions of the inputs and a state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import naming, warn
from reprolab.fem.assembly.assemblers import ScalarAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.quadrature import rule_degree
from reprolab.fem.measures.reactions import reaction
from reprolab.spec.evaluation import Flux, Force, Integral, PointValue, Quantity, state_names
from reprolab.spec.expressions import parse
from reprolab.spec.problem import NavierStokes

type Functional = Callable[[Array, Array], float]


def functional(name: str, quantity: Quantity, system: System) -> Functional:
    if isinstance(quantity, Integral):
        return _integral(quantity, system)
    if isinstance(quantity, PointValue):
        with naming(f"evaluation.quantities.{name}.at"):
            return _point_value(quantity, system)
    if isinstance(quantity, Flux) and isinstance(system.equation, NavierStokes):
        warn(
            f"evaluation.quantities.{name}: a flow's flux is its force with the other sign. For a "
            "flow rate, integrate velocity_0*n_x + velocity_1*n_y over the boundary."
        )
    if isinstance(quantity, Flux | Force):
        return reaction(name, quantity, system)
    return lambda m, u: float(system.loads(m) @ u)


def _component(field: Any, index: int) -> Any:
    return field[index] if field.ufl_shape else field


def _integral(quantity: Integral, system: System) -> Functional:
    if parse(quantity.integrand) == 0.0:
        return lambda m, u: 0.0  # UFL drops a zero integrand, and then has no form to compile
    variables, domain, mesh = system.variables, system.domain, system.layout.mesh
    names = {f"n_{axis}": domain.n[index] for index, axis in enumerate("xyz"[: mesh.dimension])}
    known = state_names(quantity, system.equation.unknowns(mesh.dimension), mesh.dimension)
    for name, (state, component, axis) in known.items():
        value = _component(variables.u[state], component)
        names[name] = value if axis is None else value.dx(axis)
    least = max(system.settings.quadrature_degree, 2 * system.layout.degree + 2)
    integrand = variables.expression(quantity.integrand, **names)
    degree = rule_degree(mesh.cell_type, least, integrand)
    measure = (
        domain.dx(quantity.region, degree)
        if quantity.boundary is None
        else domain.ds(quantity.boundary, degree)
    )
    integrate = ScalarAssembler(integrand * measure, variables)
    return lambda m, u: integrate(variables.row(m, u))


def _point_value(quantity: PointValue, system: System) -> Functional:
    layout, state = system.layout, system.layout.states[quantity.state]
    weights = layout.interpolation(state, *layout.locate(np.array([quantity.at])))
    entries = state.entries(weights.indices)[:, quantity.component]
    return lambda m, u: float(weights.data @ u[entries])
