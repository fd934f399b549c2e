"""Find where the expressions that depend on time switch, and check that the steps resolve them.

A "signal" is such an expression, like a load that is turned on. It has a "switch" wherever a
function such as `where` or `abs` changes branch, and the times of switches that depend on t alone
are its "breakpoints". The time steps end at those. All samples and all points share the steps, so
a switch whose time depends on an input or on the position only gets a warning. So does a smooth
pulse that is narrower than the steps.

A signal is checked by its "profiles", the known functions of position and time in it. Errors are
relative to a profile's size, the integral of |profile - median|. An `ExpressionTree` is a parsed
expression, and `inputs` gives one typical number for each of the PDE's inputs, the parameters that
vary between samples. The spec is the user's YAML settings, a `System` holds the weak form, and the
mesh is as the typical inputs move it. A "quantity" is a scalar that is computed from the solution.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import prefix_errors, warn
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import coefficients_of
from reprolab.fem.forms.expression_trees import as_tree
from reprolab.fem.functionals.cubature import AdaptiveIntegral, values_at, variation_over
from reprolab.fields.layout import TIME
from reprolab.mesh import Mesh
from reprolab.spec.expressions.breakpoints import (
    RELATIVE_RESOLUTION,
    Breakpoints,
    Switch,
    sign_changes,
    switches_in,
    switching_times,
)
from reprolab.spec.expressions.parser import ExpressionTree, occurrences, parse
from reprolab.spec.expressions.profiles import COORDINATES, can_be_narrow, profiles_of
from reprolab.spec.sections.evaluation import Quantity, expression_of

# These are choices, which trade missed features against needless warnings. A Gaussian pulse reaches
# the limit on the interpolation error when its standard deviation is half a step, and a moving load
# when it moves by its radius in one step.
_MAX_INTERPOLATION_ERROR = 0.3
# The error of a profile's time integral that an estimate from halved steps would not reveal.
_MAX_UNESTIMATED_ERROR = 0.02
_MAX_STEPS_OF_A_JUMP = 3  # a jump that takes more steps to cross the domain is a moving load
# These limit the time that the checks take.
_MAX_POINTS = 64  # at which a profile in space and time is followed
_MAX_POINTS_TIMES_STEPS = 200_000
_MAX_SWITCH_POINTS = 8  # at which the times of a switch are located
_MAX_SWITCH_TIMES = 64  # that are tested for a jump


@dataclass(frozen=True)
class Signal:
    """An expression that contains t, and the field of the user's spec that it comes from."""

    field: str
    tree: ExpressionTree


def signals_of_problem(system: System) -> list[Signal]:
    """Return the coefficients, loads and boundary values that depend on time."""
    signals = [
        Signal(".".join(map(str, location)), parse(text))
        for location, text in system.equation.expressions("problem")
    ]
    if system.equation.has_opaque_form:  # a weak form whose formulas may not all be in the spec
        for term in system.form.integrals():
            if system.domain.t in coefficients_of(term):
                signals.append(Signal("problem", as_tree(term.integrand(), system.variables)))
    return [signal for signal in signals if TIME in occurrences(signal.tree)]


def signals_of_quantity(name: str, quantity: Quantity) -> list[Signal]:
    """Return the quantity's expression if it depends on time, and else nothing."""
    tree = parse(expression_of(quantity) or "0")
    return [Signal(f"evaluation.quantities.{name}", tree)] if TIME in occurrences(tree) else []


def breakpoints_of(signals: list[Signal], end: float) -> Breakpoints:
    """Return the breakpoints of all these signals up to the time `end`."""
    times = [np.zeros(0)]
    for signal in signals:
        with prefix_errors(signal.field):
            times.append(switching_times(signal.tree, end))
    return Breakpoints.from_times(np.concatenate(times), end)


def breakpoints_by_quantity(
    quantities: Mapping[str, Quantity], end: float
) -> dict[str, Breakpoints]:
    """Return the breakpoints of each quantity whose expression has a switch in t."""
    breakpoints = {}
    for name, quantity in quantities.items():
        signals = signals_of_quantity(name, quantity)
        if any(any(switches_in(signal.tree)) for signal in signals):
            breakpoints[name] = breakpoints_of(signals, end)
    return breakpoints


def warn_if_unresolved(signal: Signal, mesh: Mesh, inputs: dict[str, float], times: Array) -> None:
    """Warn unless sampling at these times, which include its breakpoints, resolves the signal."""
    profiles = profiles_of(signal.tree, inputs)
    # A switch changes branch where its `function`, of the variables `names`, changes sign. It
    # `can_jump` unless it only makes a corner, as `abs` does. `COORDINATES` are x, y, z and t.
    for switch in switches_in(signal.tree):
        variables = switch.names - set(COORDINATES)
        is_at_breakpoints = switch.names == {TIME}
        depends_on_state = not variables <= inputs.keys()  # the state is the PDE's solution
        if is_at_breakpoints or depends_on_state or not switch.can_jump:
            continue
        if _jumps_suddenly(signal, switch, profiles, mesh, inputs, times):
            warn(
                f"{signal.field} jumps at a time that depends on "
                f"{', '.join(sorted(variables)) or 'the position'}, which the time steps do not "
                f"resolve: the jump moves to the start of a step, by up to "
                f"{np.diff(times).max():.3g}. Gradients and the estimated discretization error "
                "leave this out. Spread the jump over a few steps, as with tanh((t - t0)/width)."
            )
            return
    for profile in profiles:
        if not can_be_narrow(profile, TIME, with_waves=True):  # a sine or cosine counts as narrow
            continue
        if error := _excessive_error(profile, _active_points(profile, mesh, times), times):
            warn(
                f"{signal.field} changes too quickly for the time steps, which misplace or miss "
                f"{min(error, 1):.0%} of one of its terms. Raise time.steps. The estimated "
                "discretization error may leave this out."
            )
            return


def _jumps_suddenly(
    signal: Signal,
    switch: Switch,
    profiles: list[ExpressionTree],
    mesh: Mesh,
    inputs: dict[str, float],
    times: Array,
) -> bool:
    """Return whether the switch makes the signal jump, at about the same time wherever it acts."""
    end = times[-1]
    depends_on_position = not switch.names.isdisjoint("xyz")
    points = mesh.points[:1]
    if depends_on_position:
        (branch_indicator,) = profiles_of(("sign", switch.function), inputs)
        points = _active_points(branch_indicator, mesh, times)
        points = points[:: 1 + len(points) // _MAX_SWITCH_POINTS]
        if len(points) < 2:  # the position of the switch hardly moves in time
            return False
    times_by_point = []
    with prefix_errors(signal.field):
        for point in points:
            values = inputs | dict(zip("xyz", point, strict=True))
            roots = sign_changes(switch.function, end, values)
            times_by_point.append(Breakpoints.from_times(roots, end).times)
    if not all(map(len, times_by_point)):
        return not depends_on_position  # other values of the inputs may still switch it
    crossing_time = np.ptp([point_times[0] for point_times in times_by_point])
    if crossing_time > _MAX_STEPS_OF_A_JUMP * np.diff(times).max():
        return False
    switch_times = times_by_point[0][:_MAX_SWITCH_TIMES]
    for profile in profiles:
        probes = points[:1] if depends_on_position else _active_points(profile, mesh, times)
        # Across a corner, as of a ramp, the change shrinks with the interval. A jump's does not.
        narrow = _change_across(profile, probes, switch_times, relative_width=1e-10)
        wide = _change_across(profile, probes, switch_times, relative_width=1e-8)
        if narrow > wide / 2:
            return True
    return False


def _change_across(
    profile: ExpressionTree, points: Array, times: Array, relative_width: float
) -> float:
    """Add up how much the profile changes from just before each time to just after it."""
    gaps = relative_width * times
    segments = _time_segments(points, times - gaps, times + gaps)
    return float(np.abs(np.diff(values_at(profile, segments))).sum())


def _active_points(profile: ExpressionTree, mesh: Mesh, times: Array) -> Array:
    """Draw points of the mesh, in proportion to how much the profile varies in time there."""
    if set("xyz").isdisjoint(occurrences(profile)):
        return mesh.points[:1]
    # Try a random point in each cell, because a moving load could keep in step with a regular grid.
    # If the profile varies at none of those, it may act on the boundary alone, so try the vertices.
    random = np.random.default_rng(0)
    corner_weights = random.dirichlet(np.ones(mesh.cells.shape[1]), (len(mesh.cells), 1))
    interior_points = (corner_weights @ mesh.points[mesh.cells])[:, 0]
    for points in (interior_points, mesh.points):
        whole_duration = _time_segments(points, times[:1], times[-1:])
        cumulative = np.cumsum(variation_over(profile, whole_duration))
        if cumulative[-1]:
            break
    count = int(np.clip(_MAX_POINTS_TIMES_STEPS // len(times), 2, _MAX_POINTS))
    stratified = (np.arange(count) + random.random(count)) / count
    return np.asarray(points[np.unique(np.searchsorted(cumulative, stratified * cumulative[-1]))])


def _time_segments(points: Array, starts: Array, stops: Array) -> Array:
    """Return each interval of time at each point, as (segments, 2 ends, 4 coordinates)."""
    ends = np.empty((len(points), len(starts), 2, 4))
    ends[..., :3] = points[:, None, None]
    ends[..., 3] = np.column_stack([starts, stops])
    return ends.reshape(-1, 2, 4)


def _excessive_error(profile: ExpressionTree, points: Array, times: Array) -> float | None:
    """Return the relative error of sampling a profile at these times, or None if it is small."""
    # Stay just inside each step, so that a jump at a breakpoint does not count. Breakpoints are
    # located to within the fraction `RELATIVE_RESOLUTION` of their time.
    margins = np.minimum(4 * RELATIVE_RESOLUTION * times[1:], np.diff(times) / 4)
    steps = _time_segments(points, times[:-1] + margins, times[1:] - margins)
    # This bisects the segments (entities) in which the profile is `varying`, and integrates on the
    # pieces (boxes) with a quadrature `rule`. It is None if the profile varies little in every one.
    accurate = AdaptiveIntegral.unless_resolved(profile, steps, "interval")
    if accurate is None or not accurate.size:
        return None

    # The L1 distance from the piecewise linear interpolant.
    parents = steps[accurate.entity_of_box]
    at_ends = values_at(profile, parents)
    elapsed = accurate.rule.points[..., 3] - parents[:, :1, 3]
    linear = at_ends[:, :1] + np.diff(at_ends) * elapsed / np.diff(parents[..., 3])
    distance = (accurate.rule.weights * np.abs(linear - accurate.values)).sum()
    interpolation_error = distance / accurate.size

    # Halving the steps compares the trapezoidal rule with Simpson's, whose own error goes unseen.
    varying = steps[accurate.varying]
    sums = values_at(profile, varying).sum(axis=1) + 4 * values_at(profile, varying.mean(axis=1))
    simpson = np.diff(varying[..., 3])[:, 0] @ sums / 6
    unestimated_error = abs(simpson - accurate.integral) / accurate.size

    if interpolation_error <= _MAX_INTERPOLATION_ERROR and (
        unestimated_error <= _MAX_UNESTIMATED_ERROR
    ):
        return None
    return float(max(interpolation_error, unestimated_error))
