"""The corrector u - J(m, u)^-1 R(m, u), with estimates of the error before and after."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from reprolab.base.arrays import Array, ratio
from reprolab.errors import SolveError
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.equations import NOISE, Equations
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.solvers.newton import CONTRACTING, ROUND_OFF
from reprolab.fem.solvers.solver import solve

PROMISED_FACTOR = 2  # a reliable estimate is within this of the truth
_STEPS_BEFORE_FALLBACK = 25
# Where solves are iterative: how well an estimate is solved for, and a step on the way to a
# tolerance, which need not outdo Newton's own remainder or that share of the tolerance.
_OF_ESTIMATES = Accuracy(0.1)
_OF_STEPS, _SHARE = 1e-3, 0.5
# When to believe an estimate. These come from a search for bad guesses
# (tests/fem/test_promises.py).
_NEARLY_LINEAR = 0.02
_SHORT_STEP = 0.5  # of the state's range
_JACOBIAN_CHANGE = 0.4
_NEXT_UPDATE = 0.25
_LARGEST_ERROR = 0.2
_MOST_BEND = 0.25  # that the estimate allows for
BELIEFS = (  # for corrector.cpp, which follows `_assess` and `_is_reliable`
    *(_MOST_BEND, _NEARLY_LINEAR, _SHORT_STEP, _JACOBIAN_CHANGE, _NEXT_UPDATE, _LARGEST_ERROR),
    NOISE,
)


@dataclass(frozen=True)
class Corrected:
    u: Array
    estimate: Array  # of the solution
    errors: list[float]  # by state
    metric: Metric | None  # None if no step was possible
    reliable: bool
    worse: bool = False
    steps: int = 1
    fell_back: bool = False
    is_fast: bool = False  # whether the present Jacobian may serve another step


def newton_step(equations: Equations, guess: Array, accuracy: Accuracy = EXACT) -> Array:
    try:
        equations.linearize(guess)
        return equations.advance(guess, equations.update(guess, _safe(equations, accuracy)))
    except LinearFailure as failure:
        raise SolveError(f"no Newton step exists from this guess: {failure}") from None


@np.errstate(all="ignore")
def correct(
    equations: Equations, norm: Norm, guess: Array, accuracy: Accuracy = EXACT, aim: float = np.inf
) -> Corrected:
    """One Newton step, then another solve that measures what is left, the first solve's rest too.

    Where no step exists (a singular Jacobian, say), the guess comes back with an infinite error.
    An error above `aim` is not judged, and so is never reliable.
    """
    try:
        u = newton_step(equations, guess, accuracy)
        return _assess(equations, norm, guess, u, aim, newton=True)
    except (SolveError, LinearFailure):
        unknown = np.full_like(guess, np.inf), [np.inf] * len(norm.states)
        return Corrected(guess, *unknown, None, reliable=False, worse=True, steps=0)


@np.errstate(all="ignore")
def correct_to(
    equations: Equations, norm: Norm, guess: Array, tolerance: float, start: Array | None
) -> Corrected:
    """Correct until the error is surely below `tolerance`, or raise a SolveError."""
    target = tolerance / PROMISED_FACTOR if tolerance > ROUND_OFF else tolerance
    relative = ROUND_OFF if equations.system.is_linear else _OF_STEPS
    # Judging takes a solve and a Jacobian, which beside an iterative step are dear.
    aim = target if equations.is_iterative else np.inf

    def step_from(u: Array) -> Corrected:
        return correct(equations, norm, u, Accuracy(relative, _SHARE * target, u), aim)

    last = first = step_from(guess)
    steps = first.steps
    while not (last.reliable and max(last.errors) <= target):
        if last.worse or steps > _STEPS_BEFORE_FALLBACK:
            found, more = solve(equations, norm, [start], target)
            if max(found.errors) > max(tolerance, ROUND_OFF):
                raise SolveError(f"round-off leaves an error of {max(found.errors):.1e}")
            solved = found.u, found.estimate, found.errors, equations.metric(norm, found.estimate)
            return Corrected(*solved, True, first.worse, steps + more, fell_back=True)
        following = None
        if last.is_fast:
            with suppress(LinearFailure):
                u = equations.advance(last.u, last.estimate - last.u)
                following = _assess(equations, norm, last.u, u, aim, newton=False)
        last, steps = following or step_from(last.u), steps + 1
    return replace(last, steps=steps)


def _assess(
    equations: Equations, norm: Norm, before: Array, u: Array, aim: float, newton: bool
) -> Corrected:
    """What is left of the error at `u`, which the present factors reached from `before`."""
    step, residual, metric = u - before, equations.residual(u), equations.metric(norm, u)
    update = equations.update(u, _safe(equations, _OF_ESTIMATES), residual)
    length = metric(step)
    # The factors belong to the guess. Along the step, the Jacobian has since changed by the factor
    # 1 - 2 (update / step), and allowing for that sharpens the estimate at no cost.
    bends = newton and not _is_surely_linear(equations) and 1e-150 < length < 1e150
    along = metric.inner(update, step) / length**2 if bends else 0
    gain = 1 / (1 - 2 * min(max(along, -_MOST_BEND), _MOST_BEND))
    rest = gain * update
    estimate = u + rest
    errors = metric.errors(rest, estimate)
    contraction = ratio(metric(update), length)
    is_judged = max(errors) <= aim
    reliable = is_judged and _is_reliable(
        equations, metric, before, u, residual, rest, gain * contraction, max(errors)
    )
    worse = is_worse(contraction, reliable, max(errors))
    is_fast = reliable if is_judged else gain * contraction <= CONTRACTING
    return Corrected(u, estimate, errors, metric, reliable, worse, is_fast=is_fast)


def _safe(equations: Equations, accuracy: Accuracy) -> Accuracy:
    return accuracy if equations.sees_soft_modes else EXACT


def _is_surely_linear(equations: Equations) -> bool:
    """The next update is then what an iteration left. A factorization leaves only noise."""
    return equations.system.is_linear and equations.is_iterative


def is_worse(contraction: float, reliable: bool, error: float) -> bool:
    return contraction >= 1 and not (reliable or error <= ROUND_OFF)


def _is_reliable(
    equations: Equations,
    metric: Metric,
    before: Array,
    u: Array,
    residual: Array,
    rest: Array,
    contraction: float,
    error: float,
) -> bool:
    """`u` was reached from `before` and has this residual. The solution may be u + rest.

    A small update proves little by itself: where the guess has a spike, the earlier Jacobian is far
    too stiff and hides the error.
    """
    if _is_surely_linear(equations):
        return True
    step, levels = np.abs(u - before), equations.levels(u, metric)
    terms, moved = equations.sizes(levels, step)
    signal = equations.beyond_round_off(residual, terms)
    quiet = signal.max() <= 0
    nearly_linear = quiet or (
        contraction <= _NEARLY_LINEAR and (signal <= _NEARLY_LINEAR * moved).all()
    )
    spans = (state.span for state in equations.system.layout.states)
    if quiet and equations.system.is_linear:
        return True
    if nearly_linear and all(
        step[span].max() <= _SHORT_STEP * min(np.ptp(u[span]), np.ptp(before[span]))
        for span in spans
    ):
        return True
    if not quiet:
        if contraction > CONTRACTING or error > _LARGEST_ERROR:
            return False
        try:
            following = equations.update(u + rest, _safe(equations, _OF_ESTIMATES))
            if not metric(following) <= _NEXT_UPDATE * metric(rest):
                return False
        except LinearFailure:
            return False
    before_step = equations.factored
    change = with_values(before_step, np.abs(equations.jacobian(u).data - before_step.data))
    excess = change @ levels - _JACOBIAN_CHANGE * terms
    return bool((excess[equations.constraints.free] <= 0).all())
