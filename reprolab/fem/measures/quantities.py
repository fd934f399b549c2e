"""Quantities of interest, as functions of the inputs and a state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import InputError, naming, warn
from reprolab.fem.assembly.assemblers import ScalarAssembler, VectorAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.quadrature import rule_degree
from reprolab.spec.evaluation import Flux, Force, Integral, PointValue, Quantity, state_names
from reprolab.spec.expressions import parse
from reprolab.spec.geometry import EVERYWHERE
from reprolab.spec.problem import NavierStokes

type Functional = Callable[[Array, Array], Array]  # of rows of inputs and of states


def functional(name: str, quantity: Quantity, system: System, signs: Array) -> Functional:
    """`signs` are those of `orientation`."""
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
        return _reaction(name, quantity, system, signs)
    return lambda m, u: np.array([(signs * system.loads(a)) @ b for a, b in zip(m, u, strict=True)])


def _integral(quantity: Integral, system: System) -> Functional:
    if parse(quantity.integrand) == 0.0:
        return lambda m, u: np.zeros(len(m))  # UFL drops a zero integrand, and leaves no form
    variables, domain, mesh = system.variables, system.domain, system.layout.mesh
    names = {f"n_{axis}": domain.n[index] for index, axis in enumerate("xyz"[: mesh.dimension])}
    known = state_names(quantity, system.equation.unknowns(mesh.dimension), mesh.dimension)
    for name, (state, component, axis) in known.items():
        field = variables.u[state]
        value = field[component] if field.ufl_shape else field
        names[name] = value if axis is None else value.dx(axis)
    least = max(system.settings.quadrature_degree, 2 * system.layout.degree + 2)
    integrand = variables.expression(quantity.integrand, **names)
    degree = rule_degree(mesh.cell_type, least, integrand)
    measure = (
        domain.dx(quantity.region, degree)
        if quantity.boundary is None
        else domain.ds(quantity.boundary, degree)
    )
    assembler = ScalarAssembler(integrand * measure, variables)
    return lambda m, u: assembler.of_rows(variables.row(m, u))[:, 0]


def _point_value(quantity: PointValue, system: System) -> Functional:
    layout, state = system.layout, system.layout.states[quantity.state]
    weights = layout.interpolation(state, *layout.locate(np.array([quantity.at])))
    entries = state.entries(weights.indices)[:, quantity.component]
    return lambda m, u: (weights.data * u.take(entries, axis=1)).sum(axis=1)


def _reaction(name: str, quantity: Flux | Force, system: System, signs: Array) -> Functional:
    """Where the state is held, it is the residual tested with 1 there, which converges twice as
    fast as an integral of the gradient. Where the state is free, it is what the form applies."""
    domain, variables, field = system.domain, system.variables, f"evaluation.quantities.{name}"
    state, component = system.layout.states[quantity.state], quantity.component
    sides, all_held = domain.sides(quantity.boundary), system.constraints.sides_of(state, component)
    free, others = np.setdiff1d(sides, all_held), np.setdiff1d(all_held, sides)
    if not np.isin(free, domain.sides(EVERYWHERE)).all():
        raise InputError(
            f"{field}: '{quantity.boundary}' lies inside the domain, where a {quantity.kind} is "
            "known only as the reaction to a Dirichlet value"
        )

    def entries_on(some: Array) -> Array:
        return state.entries(domain.points_on(state, some))[:, component]

    def tested(flux: Any, over: Array) -> list[Any]:
        test = variables.v[state.name]
        product = flux[component] * test[component] if test.ufl_shape else flux * test
        return list(system.with_quadrature(product * domain.ds_over(over)).integrals())

    prescribed = system.constraints.read(np.arange(system.space.size))
    at_points = np.setdiff1d(np.intersect1d(entries_on(free), prescribed), entries_on(all_held))
    held = np.union1d(entries_on(np.intersect1d(sides, all_held)), at_points)
    inner = [term for term in system.form.integrals() if _sides_of(term, domain) is None]
    residual = inner + _on(np.setdiff1d(domain.sides(EVERYWHERE), all_held), system)
    # Where it meets another Dirichlet boundary, the test function reaches onto that one too.
    if np.isin(entries_on(others), held).any():
        if (flux := system.kind.normal_flux()) is None:
            warn(
                f"{field}: '{quantity.boundary}' meets another Dirichlet boundary, and includes "
                "about half a cell's share of that one's reaction."
            )
        else:
            residual += tested(-flux, others)
    applied = [-term for term in _on(free, system)]
    if (rest := system.kind.flux_beyond_form()) is not None:
        applied += tested(rest, sides)

    every = state.entries(np.arange(len(state.points)))[:, component]
    parts = [
        (VectorAssembler(ufl.Form(terms), variables), entries)
        for terms, entries in ((residual, held), (applied, every))
        if terms and len(entries)
    ]
    sign = signs[every[0]] * (-1 if isinstance(quantity, Force) else 1)

    def measure(m: Array, u: Array) -> Array:
        rows = variables.row(m, u)
        terms = (part.of_rows(rows).take(entries, axis=1).sum(axis=1) for part, entries in parts)
        return np.asarray(sign * sum(terms, np.zeros(len(m))))

    return measure


def _sides_of(term: Any, domain: Domain) -> Array | None:
    return domain.entities(term) if term.integral_type() == "exterior_facet" else None


def _on(sides: Array, system: System) -> list[Any]:
    """The form's boundary terms, as far as they lie on these sides."""
    domain, terms = system.domain, []
    for term in system.form.integrals():
        covered = _sides_of(term, domain)
        if covered is not None and len(shared := np.intersect1d(covered, sides)):
            measure = domain.ds_over(shared)(metadata=term.metadata())
            terms += (term.integrand() * measure).integrals()
    return terms
