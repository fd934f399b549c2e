"""Warn of loads, prescribed values and sensors that are too narrow for the mesh.

A feature that falls between the quadrature points or the nodes is missed by the next finer
discretization too, so the estimated discretization error does not show it.

Each expression is split into "profiles", the known functions of position and time in it. For
example, `300 + u*exp(-x^2)` has the profile `exp(-x^2)`. A profile's integral on the mesh is then
compared with an adaptive one. Errors are relative to the profile's "size", the integral of
|profile - median|, which an added constant does not change.

A "sensor" is a quantity of interest that is an integral or a maximum of an expression. A `System`
holds the weak form, the mesh and the boundary conditions. A "state" is an unknown field, and
"sides" are facets. An `ExpressionTree` is a parsed expression, and `m` is one sample's flat row of
inputs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fem.engine.system import System
from reprolab.fem.forms.expression_trees import as_tree, has_position
from reprolab.fem.functionals.cubature import (
    AdaptiveIntegral,
    QuadratureRule,
    values_at,
    variation_over,
)
from reprolab.fem.functionals.quantities import integral_form
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.mesh.mesh import FACETS, Mesh
from reprolab.spec.expressions.parser import ExpressionTree, occurrences, parse
from reprolab.spec.expressions.profiles import can_be_narrow, profiles_of
from reprolab.spec.sections.evaluation import Integral, Maximum, Quantity
from reprolab.spec.sections.geometry import EVERYWHERE
from reprolab.spec.sections.problem import ComponentValues, values_by_state

# These three are choices, which trade missed features against needless warnings.
_MAX_INTEGRAL_ERROR = 0.05  # relative to the profile's size
# The ratio of a profile's size on the mesh to its true size must lie between this value and its
# reciprocal. This test also finds a peak and a trough whose integrals cancel.
_MIN_FRACTION_SEEN = 0.5
# If elements of the next degree shrink an interpolation error to this fraction, the estimated
# discretization error shows it, and it needs no warning.
_MAX_ERROR_RATIO = 0.6

_FACET_TYPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}  # by their numbers of corners
_QUADRATURE_ADVICE = (
    "Refine the mesh there, put its edges on the cells' sides, or raise solver.quadrature_degree."
)


@dataclass(frozen=True)
class _Feature:
    """An expression, the cells or facets on which it is used, and how it is sampled there."""

    subject: str  # how a warning names it
    tree: ExpressionTree
    entities: Array  # the numbers of the cells or facets
    is_on_facets: bool
    degree: int  # of the elements if it is interpolated, and else of the quadrature rule
    is_interpolated: bool = False
    is_initial: bool = False  # whether it is used at t = 0 alone


def warn_of_narrow_loads(
    system: System,
    m: Array,
    quantities: Mapping[str, Quantity] | None = None,
    initial: ComponentValues | Mapping[str, ComponentValues] | None = None,
    times: Array | None = None,
) -> None:
    """Warn once for each expression that the mesh does not resolve at the inputs `m`.

    A transient problem also gives its `initial` state, and the `times` at which to look.
    """
    inputs = mean_inputs(system, m)
    points = mesh_at(system, m).points
    features = [
        *_loads(system),
        *_prescribed_values(system, initial),
        *_sensors(system, quantities or {}),
    ]
    warned: set[str] = set()
    for feature in features:
        feature_times = np.zeros(1) if times is None or feature.is_initial else times
        for profile in profiles_of(feature.tree, inputs):
            if feature.subject in warned or not can_be_narrow(profile, "xyz"):
                continue
            if sizes := _sizes_if_unresolved(system, points, feature, profile, feature_times):
                warned.add(feature.subject)
                size_on_mesh, true_size = sizes
                advice = "Refine the mesh there." if feature.is_interpolated else _QUADRATURE_ADVICE
                warn(
                    f"{feature.subject} is too narrow for the cells: the magnitude of its narrow "
                    f"part integrates to {size_on_mesh:.3g} on the mesh, but to {true_size:.3g} "
                    f"by an adaptive rule. {advice} The estimated discretization error leaves "
                    "this out."
                )


def mesh_at(system: System, m: Array) -> Mesh:
    """Return the mesh as the inputs `m` move it, or the unmoved one if they give no valid body."""
    moving_mesh = system.variables.moving_mesh
    if moving_mesh and moving_mesh.is_valid(m[None]).all():
        return replace(system.layout.mesh, all_points=moving_mesh.points(m))
    return system.layout.mesh


def mean_inputs(system: System, m: Array) -> dict[str, float]:
    """Return one number for each of the user's inputs. For a field, it is the mean value."""
    inputs = system.layout.inputs
    return {name: float(m[inputs[name].row_slice].mean()) for name in system.variables.user_inputs}


def _loads(system: System) -> Iterator[_Feature]:
    """Yield the weak form's terms, without the parts that contain the test function's gradient."""
    for term in system.form.integrals():
        is_point_load = "at" in term.metadata()  # "at" holds the point
        if is_point_load or not has_position(term.integrand()):
            continue
        entities = system.domain.entities(term)
        if entities is None:  # the term has a UFL measure that reprolab did not make
            continue
        load = map_expr_dag(_DropTestGradients(), expand_derivatives(term.integrand()))
        is_on_facets = term.integral_type() != "cell"
        where = _name_boundary(system, entities) if is_on_facets else "in the domain"
        tree = as_tree(load, system.variables)
        degree = term.metadata()["quadrature_degree"]
        yield _Feature(f"problem: a load {where}", tree, entities, is_on_facets, degree)


def _prescribed_values(
    system: System, initial: ComponentValues | Mapping[str, ComponentValues] | None
) -> Iterator[_Feature]:
    """Yield the Dirichlet values and the initial state, which are interpolated at the nodes."""
    for condition in system.constraints.conditions:
        # `values` has a formula for each component, or None for one that is left free.
        for text in filter(None, dict.fromkeys(condition.values)):
            yield _Feature(
                f"{condition.field}: the value",  # `field` is its place in the study's YAML file
                parse(text),
                condition.sides,
                is_on_facets=True,
                degree=condition.state.degree,
                is_interpolated=True,
            )
    if not initial:
        return
    states = system.layout.states
    for name, values in values_by_state(initial, states.names[0]).items():
        for text in filter(None, values):
            yield _Feature(
                "time.initial: the initial state",
                parse(text),
                np.arange(len(system.layout.mesh.cells)),
                is_on_facets=False,
                degree=states[name].degree,
                is_interpolated=True,
                is_initial=True,
            )


def _sensors(system: System, quantities: Mapping[str, Quantity]) -> Iterator[_Feature]:
    """Yield the integrals and the maxima whose expressions depend on the position."""
    mesh = system.layout.mesh
    for name, quantity in quantities.items():
        if not isinstance(quantity, Integral | Maximum):
            continue
        tree = parse(quantity.integrand if isinstance(quantity, Integral) else quantity.of)
        if set("xyz").isdisjoint(occurrences(tree)):
            continue
        if quantity.boundary:
            entities = system.domain.sides(quantity.boundary)
        else:
            entities = mesh.regions.get(quantity.region or "", np.arange(len(mesh.cells)))
        is_on_facets = bool(quantity.boundary)
        if isinstance(quantity, Maximum):
            subject = f"evaluation.quantities.{name}: the expression"
            degree = system.layout.degree
            yield _Feature(subject, tree, entities, is_on_facets, degree, is_interpolated=True)
        elif (form := integral_form(quantity, system)) is not None:
            subject = f"evaluation.quantities.{name}: the integrand"
            degree = form.integrals()[0].metadata()["quadrature_degree"]
            yield _Feature(subject, tree, entities, is_on_facets, degree)


def _sizes_if_unresolved(
    system: System, points: Array, feature: _Feature, profile: ExpressionTree, times: Array
) -> tuple[float, float] | None:
    """Return the profile's size on the mesh and its true size, or None if the mesh resolves it.

    `points` are those of the mesh, after any morph has moved them.
    """
    mesh = system.layout.mesh
    if not len(feature.entities) or (feature.is_on_facets and mesh.dimension == 1):
        return None
    if feature.is_on_facets:
        cells, local_facets = system.domain.cells_and_facets(feature.entities)
        vertices = mesh.cells[cells[:, None], np.array(FACETS[mesh.cell_type])[local_facets]]
        cell_type = _FACET_TYPES[vertices.shape[1]]
    else:
        vertices = mesh.cells[feature.entities]
        cell_type = mesh.cell_type
    corners = np.pad(points[vertices], ((0, 0), (0, 0), (0, 1)))  # the last coordinate is t

    active_times = _active_times(profile, corners, times)
    totals = np.zeros(4)
    for time in active_times:
        corners[..., 3] = time
        # This is None if the profile varies little within every cell or facet.
        if accurate := AdaptiveIntegral.unless_resolved(profile, corners, cell_type):
            totals += _compare(feature, profile, accurate, corners[accurate.varying], cell_type)
    error, next_degree_error, size_on_mesh, true_size = totals / len(active_times)

    is_inaccurate = true_size > 0 and error > _MAX_INTEGRAL_ERROR * true_size
    if is_inaccurate and next_degree_error > _MAX_ERROR_RATIO * error:
        return size_on_mesh, true_size
    # Interpolation can also see far too much, when a node happens to lie on a narrow peak.
    if _MIN_FRACTION_SEEN * true_size <= size_on_mesh <= true_size / _MIN_FRACTION_SEEN:
        return None
    return size_on_mesh, true_size


def _compare(
    feature: _Feature,
    profile: ExpressionTree,
    accurate: AdaptiveIntegral,
    corners: Array,
    cell_type: str,
) -> Array:
    """Return [error, error at the next higher degree, size on the mesh, true size] of a profile.

    The errors are those of its integral on the mesh. `corners` are those of the cells or facets in
    which the profile varies.
    """
    if feature.is_interpolated:
        rule = _nodal_rule(corners, cell_type, feature.degree)
        next_rule = _nodal_rule(corners, cell_type, feature.degree + 1)
    else:
        rule = next_rule = QuadratureRule.of_degree(corners, cell_type, feature.degree)
    error = abs(rule.integrate(profile) - accurate.integral)
    next_degree_error = abs(next_rule.integrate(profile) - accurate.integral)
    # "Here" is over these entities. Elsewhere, the mesh is taken to give the true size.
    seen_here = (rule.weights * np.abs(values_at(profile, rule.points) - accurate.median)).sum()
    true_here = (accurate.rule.weights * np.abs(accurate.values - accurate.median)).sum()
    size_elsewhere = accurate.size - true_here
    return np.array([error, next_degree_error, max(seen_here + size_elsewhere, 0), accurate.size])


def _nodal_rule(corners: Array, cell_type: str, degree: int) -> QuadratureRule:
    """Return the rule that integrates a function's Lagrange interpolant of this degree."""
    element = lagrange_element(cell_type, degree)
    points, weights = map(np.asarray, basix.make_quadrature(basix.CellType[cell_type], degree))
    basis_integrals = weights @ element.tabulate(0, points)[0, ..., 0]
    return QuadratureRule.mapped(corners, cell_type, np.asarray(element.points), basis_integrals)


def _active_times(profile: ExpressionTree, corners: Array, times: Array) -> Array:
    """Return up to three well-spread times among those at which the profile varies most."""
    if "t" not in occurrences(profile):
        return times[:1]
    bounding_box = [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
    boxes = np.tile(bounding_box, (len(times), 1, 1))
    boxes[..., 3] = times[:, None]
    variations = variation_over(profile, boxes)
    active = times[variations >= variations.max() / 2]
    middles_of_thirds = len(active) * np.array([1, 3, 5]) // 6
    return np.unique(active[middles_of_thirds])


def _name_boundary(system: System, facets: Array) -> str:
    """Say where these facets lie, by the name of the boundary that they make up if there is one."""
    names = system.domain.mesh.boundaries
    matches = (name for name in names if np.array_equal(system.domain.sides(name), facets))
    name = next(matches, EVERYWHERE)  # the reserved name of the whole boundary
    return "on the boundary" if name == EVERYWHERE else f"on '{name}'"


class _DropTestGradients(MultiFunction):  # type: ignore[misc]
    """Replaces each gradient of a test function by zero."""

    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Any) -> Any:
        return classes.Zero(node.ufl_shape) if extract_type(node, classes.Argument) else node
