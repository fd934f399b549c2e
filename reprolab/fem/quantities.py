"""Quantities of interest, as functions of the inputs and a state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import naming, warn
from reprolab.fem.assembly import ScalarAssembler
from reprolab.fem.quadrature import with_positive_weights
from reprolab.fem.system import System
from reprolab.spec.evaluation import Flux, Force, Integral, PointValue, Quantity, state_names
from reprolab.spec.expressions import parse
from reprolab.spec.geometry import EVERYWHERE

type Functional = Callable[[Array, Array], float]


def functional(name: str, quantity: Quantity, system: System) -> Functional:
    if isinstance(quantity, Integral):
        return _integral(quantity, system)
    if isinstance(quantity, PointValue):
        with naming(f"evaluation.quantities.{name}.at"):
            return _point_value(quantity, system)
    if isinstance(quantity, Flux | Force):
        return _reaction(name, quantity, system)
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
    degree = with_positive_weights(mesh.cell_type, least)
    measure = (
        domain.dx(quantity.region, degree)
        if quantity.boundary is None
        else domain.ds(quantity.boundary, degree)
    )
    integrate = ScalarAssembler(
        variables.expression(quantity.integrand, **names) * measure, variables
    )
    return lambda m, u: integrate(variables.row(m, u))


def _point_value(quantity: PointValue, system: System) -> Functional:
    layout, state = system.layout, system.layout.states[quantity.state]
    weights = layout.interpolation(state, *layout.locate(np.array([quantity.at])))
    entries = state.entries(weights.indices)[:, quantity.component]
    return lambda m, u: float(weights.data @ u[entries])


def _reaction(name: str, quantity: Flux | Force, system: System) -> Functional:
    """The residual without the boundary's own terms, tested with 1 on that boundary.

    That converges twice as fast as an integral of the gradient there.
    """
    domain, variables, constraints = system.domain, system.variables, system.constraints
    state, sides = system.layout.states[quantity.state], domain.sides(quantity.boundary)
    points = constraints.points_on(state, sides)
    terms = []
    for term in system.form.integrals():
        covered = domain.entities(term) if term.integral_type() == "exterior_facet" else None
        if covered is None:
            terms.append(term)
        elif len(elsewhere := np.setdiff1d(covered, sides)):
            terms += (
                term.integrand() * domain.ds_over(elsewhere)(metadata=term.metadata())
            ).integrals()
    # Where it meets another Dirichlet boundary, the test function reaches onto that one too.
    others = np.setdiff1d(constraints.sides_of(state.name, quantity.component), sides)
    others = np.intersect1d(others, domain.sides(EVERYWHERE))
    if np.isin(constraints.points_on(state, others), points).any():
        if (flux := system.kind.normal_flux()) is None or state is not system.layout.states[None]:
            warn(
                f"evaluation.quantities.{name}: '{quantity.boundary}' meets another Dirichlet "
                "boundary, and includes about half a cell's share of that one's reaction."
            )
        else:
            test, index = variables.v[state.name], quantity.component
            share = _component(flux, index) * _component(test, index) * domain.ds_over(others)
            terms += system.with_quadrature(-share).integrals()
    residual, sign = system.vector(ufl.Form(terms)), -1 if isinstance(quantity, Force) else 1
    entries = state.entries(points)[:, quantity.component]
    return lambda m, u: sign * float(residual(variables.row(m, u))[entries].sum())
