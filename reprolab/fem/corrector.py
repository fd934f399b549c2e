"""The corrector u - J(m, u)^-1 R(m, u), with estimates of the error before and after."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from reprolab.arrays import Array, ratio
from reprolab.errors import SolveError
from reprolab.fem.linear import LinearFailure
from reprolab.fem.newton import ROUND_OFF
from reprolab.fem.norms import Norm
from reprolab.fem.solver import solve
from reprolab.fem.system import System
from reprolab.fem.trust import is_reliable

PROMISED_FACTOR = 2  # a reliable estimate is within this of the truth
_STEPS_BEFORE_FALLBACK = 25


@dataclass(frozen=True)
class Corrected:
    u: Array
    estimate: Array  # of the solution
    error: float
    reliable: bool
    worse: bool = False
    steps: int = 1
    fell_back: bool = False


def newton_step(system: System, guess: Array) -> Array:
    try:
        system.linearize(guess)
        return system.advance(guess, system.update(guess))
    except LinearFailure as failure:
        raise SolveError(f"no Newton step exists from this guess: {failure}") from None


@np.errstate(all="ignore")
def correct(system: System, guess: Array, norm: Norm) -> Corrected:
    """One exact Newton step, then a back-substitution to measure what is left.

    Where no step exists (a singular Jacobian, say), the guess comes back with an infinite error.
    """
    try:
        return _assess(system, guess, newton_step(system, guess), norm, newton=True)
    except (SolveError, LinearFailure):
        return Corrected(guess, np.full_like(guess, np.inf), np.inf, False, worse=True, steps=0)


@np.errstate(all="ignore")
def correct_to(
    system: System, guess: Array, norm: Norm, tolerance: float, start: Array | None
) -> Corrected:
    """Correct until the error is surely below `tolerance`, or raise a SolveError."""
    target = tolerance / PROMISED_FACTOR if tolerance > ROUND_OFF else tolerance
    last = first = correct(system, guess, norm)
    steps = first.steps
    while not (last.reliable and last.error <= target):
        if last.worse or steps > _STEPS_BEFORE_FALLBACK:
            found, solver_steps = solve(system, start, target)
            estimate = found.u + found.update
            error = ratio(norm(found.update), norm(estimate))
            return Corrected(
                found.u, estimate, error, True, first.worse, steps + solver_steps, True
            )
        following = None
        if last.reliable:
            with suppress(LinearFailure):
                u = system.advance(last.u, last.estimate - last.u)
                following = _assess(system, last.u, u, norm, newton=False)
        last, steps = following or correct(system, last.u, norm), steps + 1
    return replace(last, steps=steps)


def _assess(system: System, before: Array, u: Array, norm: Norm, newton: bool) -> Corrected:
    """What is left of the error at `u`, which the present factors reached from `before`."""
    step, residual = u - before, system.residual(u)
    update = system.update(u, residual=residual)
    contraction = ratio(norm(update), norm(step))
    # The factors belong to the guess. Along the step, the Jacobian has since changed by the factor
    # 1 - 2 (update / step), and allowing for that sharpens the estimate at no cost.
    along = np.nan_to_num(np.divide(norm.inner(update, step), norm.inner(step, step)))
    gain = 1 / (1 - 2 * np.clip(along, -0.25, 0.25)) if newton else 1
    estimate = u + gain * update
    error = ratio(gain * norm(update), norm(estimate))
    reliable = is_reliable(system, norm, before, u, residual, estimate)
    worse = contraction >= 1 and not (reliable or error <= ROUND_OFF)
    return Corrected(u, estimate, error, reliable, worse)
