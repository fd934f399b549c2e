"""The corrector u - J(m, u)^-1 R(m, u), with estimates of the error before and after."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.linalg import norm

from reprolab.arrays import Array, ratio
from reprolab.errors import SolveError
from reprolab.fem.linear import LinearFailure
from reprolab.fem.newton import ROUND_OFF, Iterate, iterate
from reprolab.fem.solver import solve
from reprolab.fem.system import System

_STEPS_BEFORE_FALLBACK = 25


@dataclass(frozen=True)
class Corrected:
    """One corrected field: the last iterate, and how it was reached."""

    last: Iterate
    steps: int
    worse: bool
    fell_back: bool = False


def newton_step(system: System, guess: Array) -> Array:
    try:
        system.linearize(guess)
        return system.advance(guess, system.update(guess))
    except LinearFailure as failure:
        raise SolveError(f"no Newton step exists from this guess: {failure}") from None


@np.errstate(all="ignore")
def correct(system: System, guess: Array) -> Corrected:
    """One exact Newton step, then one more back-substitution to measure what is left.

    Where no step exists (a singular Jacobian, say), the guess comes back with an infinite error.
    """
    try:
        u = newton_step(system, guess)
        update = system.update(u)
    except (SolveError, LinearFailure):
        return Corrected(Iterate(guess, np.full_like(guess, np.inf), np.inf), 0, worse=True)
    step = u - guess
    contraction = ratio(float(norm(update)), float(norm(step)))
    # The factors belong to the guess. Along the step, the Jacobian has since changed by the factor
    # 1 - 2 (update / step), and allowing for that sharpens the estimate at no cost.
    along = np.clip(np.nan_to_num((update @ step) / (step @ step)), -0.25, 0.25)
    last = Iterate(u, update, contraction, gain=float(1 / (1 - 2 * along)))
    return Corrected(last, 1, worse=last.contraction >= 1 and not last.error <= ROUND_OFF)


@np.errstate(all="ignore")
def correct_to(system: System, guess: Array, tolerance: float, start: Array | None) -> Corrected:
    """Correct until the estimate can be trusted and is below `tolerance`, or raise a SolveError."""
    first = correct(system, guess)
    if first.last.reliable and first.last.error <= tolerance:
        return first
    steps = first.steps
    if not first.worse:
        with suppress(LinearFailure):
            iterates = iterate(
                system, first.last.u, first.last.update, fresh=False, accelerate=False
            )
            for last in islice(iterates, _STEPS_BEFORE_FALLBACK):
                steps += 1
                if last.reliable and last.error <= tolerance:
                    return Corrected(last, steps, worse=False)
    last, solver_steps = solve(system, start, tolerance)
    return Corrected(last, steps + solver_steps, first.worse, fell_back=True)
