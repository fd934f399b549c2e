"""The expressions that depend on time: where they switch, and whether the steps resolve them.

Steps end at the switches that depend on t alone. All samples and all points share the steps, so a
switch whose time depends on an input or on the position can only be warned of, as can a smooth
pulse that is narrower than the steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import naming, warn
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import coefficients_of
from reprolab.fem.forms.trees import as_tree
from reprolab.fem.measures.cubature import Reference, values_at, variation_over
from reprolab.fields.layout import TIME, Layout
from reprolab.spec.breakpoints import (
    RELATIVE_RESOLUTION,
    Breakpoints,
    Switch,
    sign_changes,
    switches_in,
    switching_times,
)
from reprolab.spec.evaluation import Quantity, expression_of
from reprolab.spec.expressions import Tree, occurrences, parse
from reprolab.spec.problem import PythonProblem
from reprolab.spec.profiles import COORDINATES, can_be_narrow, profiles_of

# These errors are relative to the integral of |profile - median|. A Gaussian reaches the first
# when its standard deviation is half a step, and a moving spot when it moves its radius in one.
_MAX_INTERPOLATION_ERROR = 0.3
_MAX_UNSEEN_ERROR = 0.02  # of its integral, beyond what halving the steps would estimate
_MAX_POINTS, _MAX_POINT_STEPS = 64, 200_000  # at which a profile in space and time is followed


@dataclass(frozen=True)
class Signal:
    """An expression that holds t, and the spec's field that it comes from."""

    field: str
    tree: Tree


def signals_of_problem(system: System) -> list[Signal]:
    found = [
        Signal(".".join(map(str, location)), parse(text))
        for location, text in system.equation.expressions("problem")
    ]
    if isinstance(system.equation, PythonProblem):
        terms = (one for one in system.form.integrals() if system.domain.t in coefficients_of(one))
        found += [Signal("problem", as_tree(one.integrand(), system.variables)) for one in terms]
    return [signal for signal in found if TIME in occurrences(signal.tree)]


def signals_of_quantity(name: str, quantity: Quantity) -> list[Signal]:
    tree = parse(expression_of(quantity) or "0")
    return [Signal(f"evaluation.quantities.{name}", tree)] if TIME in occurrences(tree) else []


def breakpoints_of(signals: list[Signal], end: float) -> Breakpoints:
    times = [np.zeros(0)]
    for signal in signals:
        with naming(signal.field):
            times.append(switching_times(signal.tree, end))
    return Breakpoints.at(np.concatenate(times), end)


def windows_of(quantities: Mapping[str, Quantity], end: float) -> dict[str, Breakpoints]:
    """Return the breakpoints of each quantity whose expression has a switch in t."""
    signals = {name: signals_of_quantity(name, one) for name, one in quantities.items()}
    return {
        name: breakpoints_of(own, end)
        for name, own in signals.items()
        if any(any(switches_in(signal.tree)) for signal in own)
    }


def warn_if_unresolved(
    signal: Signal, layout: Layout, inputs: dict[str, float], times: Array
) -> None:
    """Warn unless sampling at these times, which include its breakpoints, resolves the signal."""
    profiles = profiles_of(signal.tree, inputs)
    for switch in switches_in(signal.tree):
        names = switch.names - set(COORDINATES)
        is_random = switch.can_jump and names and names <= inputs.keys()
        if is_random and _jumps(signal, switch, profiles, layout, inputs, times[-1]):
            warn(
                f"{signal.field} jumps at a time that depends on {', '.join(sorted(names))}, which "
                "the time steps do not resolve: the jump moves to the start of a step, by up to "
                f"{np.diff(times).max():.3g}. Gradients and the estimated discretization error "
                "leave this out. Spread the jump over a few steps, as with tanh((t - t0)/width)."
            )
            return
    for profile in profiles:
        if can_be_narrow(profile, TIME, with_waves=True) and (
            error := _sampling_error(profile, _active_points(profile, layout, times), times)
        ):
            warn(
                f"{signal.field} changes too quickly for the time steps, which misplace or miss "
                f"{min(error, 1):.0%} of one of its terms. Raise time.steps. The estimated "
                "discretization error may leave this out."
            )
            return


def _jumps(
    signal: Signal,
    switch: Switch,
    profiles: list[Tree],
    layout: Layout,
    inputs: dict[str, float],
    end: float,
) -> bool:
    """Return whether a switch in t and the inputs is more than a corner, as that of a ramp is."""
    if switch.names & set("xyz"):  # the points then switch in turn, and `_sampling_error` judges
        return False
    with naming(signal.field):
        times = Breakpoints.at(sign_changes(switch.function, end, inputs), end).times[:_MAX_POINTS]
    if not len(times) or not profiles:  # other inputs may still switch it
        return True
    for profile in profiles:
        points = _active_points(profile, layout, np.array([0, end]))
        # Across a corner, the change shrinks with the distance.
        near, far = (
            np.abs(np.diff(values_at(profile, _segments(points, times - gap, times + gap)))).sum()
            for gap in (1e-10 * times, 1e-8 * times)
        )
        if near > far / 2:
            return True
    return False


def _active_points(profile: Tree, layout: Layout, times: Array) -> Array:
    """Choose among the vertices and the cells' centres by how much the profile varies there."""
    if set("xyz").isdisjoint(occurrences(profile)):
        return layout.mesh.points[:1]
    points = np.vstack([layout.mesh.points, layout.centres])
    totals = np.cumsum(variation_over(profile, _segments(points, times[:1], times[-1:])))
    count = int(np.clip(_MAX_POINT_STEPS // len(times), 2, _MAX_POINTS))
    # The golden ratio spreads the choice without falling into step with a grid's rows.
    fractions = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
    return np.asarray(points[np.unique(np.searchsorted(totals, fractions * totals[-1]))])


def _segments(points: Array, starts: Array, stops: Array) -> Array:
    """Return each interval of time at each point, as corners of shape (segments, 2, 4)."""
    corners = np.empty((len(points), len(starts), 2, 4))
    corners[..., :3], corners[..., 3] = points[:, None, None], np.column_stack([starts, stops])
    return corners.reshape(-1, 2, 4)


def _sampling_error(profile: Tree, points: Array, times: Array) -> float | None:
    """Return the relative error of the piecewise linear interpolant, if it is too large."""
    margins = np.minimum(4 * RELATIVE_RESOLUTION * times[1:], np.diff(times) / 4)
    steps = _segments(points, times[:-1] + margins, times[1:] - margins)
    reference = Reference.unless_resolved(profile, steps, "interval")
    if reference is None or not reference.size:
        return None
    own, nodes = steps[reference.owners], reference.nodes
    ends, fractions = values_at(profile, own), nodes.points[..., 3] - own[:, :1, 3]
    linear = ends[:, :1] + np.diff(ends) * fractions / np.diff(own[..., 3])
    misplaced = (nodes.weights * np.abs(linear - reference.values)).sum() / reference.size
    # Richardson extrapolation of the trapezoidal rule is Simpson's rule.
    varying = steps[reference.varying]
    sums = values_at(profile, varying).sum(axis=1) + 4 * values_at(profile, varying.mean(axis=1))
    unseen = abs(np.diff(varying[..., 3])[:, 0] @ sums / 6 - reference.integral) / reference.size
    is_resolved = misplaced <= _MAX_INTERPOLATION_ERROR and unseen <= _MAX_UNSEEN_ERROR
    return None if is_resolved else float(max(misplaced, unseen))
