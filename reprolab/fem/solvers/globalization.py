"""Continues the corrector's Newton step, where that step fails or a tolerance asks for more.

A guess can have good values and poor gradients, and then the Jacobian J at the guess misleads the
step. `corrector` defines the terms. With the factors of J, the *level* of a state v is
|J^-1 R(v)|. Unlike |R(v)|, it does not depend on how the equations are scaled. If a full step has
not cut the level well, the next Newton step starts from the first of these states that does:

1. One of a few chord steps with Anderson acceleration (Walker and Ni, SIAM J. Numer. Anal. 49,
   2011). These repair a J that is wrong in a few global modes. In a slender solid, for example,
   false stresses bring J close to buckling.
2. The step, halved until it passes the restricted natural monotonicity test (Deuflhard, Newton
   Methods for Nonlinear Problems, Springer, 2004). This repairs a local overshoot, as where the
   p-Laplacian's guess is too flat and J nearly vanishes.

Both cost only residuals and solves with the factors. The order matters, since damped steps can
creep toward a singular Jacobian that a full step jumps over. If both fail, the guess is given up
for a solve from scratch. `python -m benchmarks full_step` compares these remedies with others.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.solvers import corrector
from reprolab.fem.solvers.continuation import solve_with_continuation
from reprolab.fem.solvers.corrector import CorrectorResult
from reprolab.fem.solvers.newton import (
    ANDERSON_DEPTH,
    CHORD_STEP_ACCURACY,
    MAX_FAST_CONTRACTION,
    ROUND_OFF,
    AndersonHistory,
    Iterate,
)

# After this many error estimates, the guess is given up. It is a generous choice.
_MAX_ESTIMATES = 25
# Chord steps end at this fraction of the first level, which the next Newton step then squares. In
# the benchmark, going further saves no factorization.
_TARGET_LEVEL = 0.02
# They also end at this multiple of it, where the equations are too far from linear for Anderson's
# method. In the benchmark, that saves a quarter of the p-Laplacian's time and costs solids nothing.
_MAX_LEVEL = 20.0
# A choice: a direction that needs more damping than this is worth less than a solve from scratch.
_MIN_DAMPING = 2.0**-10

# These choices apply to iterative linear solvers. A step toward a tolerance need be no more
# accurate than the error that an exact Newton step leaves, which we take to be a thousandth of the
# step, or than a fraction of the target error.
_NONLINEAR_STEP_ACCURACY = 1e-3
_LINEAR_SOLVE_FRACTION = 0.5


@np.errstate(all="ignore")
def correct_reliably(
    equations: Equations, norm: Norm, guess: Array, tolerance: float | None = None
) -> CorrectorResult:
    """Take steps until the error is reliably known, and is well below that of the guess.

    With a `tolerance`, the relative error must also be below that. Without one, a first step that
    is reliable is returned as it is. If the steps do not get there, the result is the guess, which
    is then not `reliable`.
    """
    target = _target_error(tolerance)
    step_accuracy = ROUND_OFF if equations.system.is_linear else _NONLINEAR_STEP_ACCURACY
    # The reliability tests take a solve and a Jacobian. That is expensive beside a step with an
    # iterative linear solver, so with one they wait until the target seems to be reached.
    test_below = target if equations.is_iterative else np.inf

    def newton_step_from(u: Array, is_suspect: bool) -> CorrectorResult:
        if tolerance is None:
            return corrector.correct(equations, norm, u, is_suspect=is_suspect)
        accuracy = Accuracy(step_accuracy, _LINEAR_SOLVE_FRACTION * target, u)
        return corrector.correct(equations, norm, u, accuracy, test_below, is_suspect)

    def step_to_estimate(previous: CorrectorResult) -> CorrectorResult | None:
        with suppress(LinearFailure):
            u = equations.advance(previous.u, previous.estimate - previous.u)
            return corrector.estimate_error(
                equations, norm, previous.u, u, test_below, is_newton_step=False
            )
        return None

    start = guess  # of the current step
    current = first = newton_step_from(start, is_suspect=False)
    steps, is_newton_step, has_failed = first.steps, True, False
    for _ in range(_MAX_ESTIMATES):
        if (metric := current.metric) is None:  # no step was possible
            break
        # A reliable first step has shown its gain. Later ones might only undo an overshoot.
        if (
            current.reliable
            and max(current.errors) <= target
            and (current is first or equations.system.is_linear or _has_gained(current, guess))
        ):
            return replace(current, steps=steps, worse=first.worse)
        if current.can_reuse_jacobian and (following := step_to_estimate(current)):
            start, current, is_newton_step = current.u, following, False
        else:
            # A chord step that is merely slow needs new factors, and no safeguard.
            if current.contraction <= (MAX_FAST_CONTRACTION if is_newton_step else 1):
                start = current.u
            elif better := _replace_step(equations, metric, start):
                start, step_count = better
                steps += step_count - 1
                has_failed = True
            else:
                break
            current, is_newton_step = newton_step_from(start, is_suspect=has_failed), True
        steps += current.steps
    return replace(corrector.uncorrected(guess, norm), steps=steps)


@np.errstate(all="ignore")
def solve_instead(
    equations: Equations,
    norm: Norm,
    given_up: CorrectorResult,
    start: Array | None,
    tolerance: float | None = None,
) -> CorrectorResult:
    """Solve afresh in place of a correction that was given up, or raise a SolveError.

    The solve begins at the state `start`, if one is given.
    """
    solved, steps = solve_with_continuation(equations, norm, [start], _target_error(tolerance))
    if tolerance is not None and max(solved.errors) > max(tolerance, ROUND_OFF):
        raise SolveError(f"round-off leaves a relative error of {max(solved.errors):.1e}")
    return CorrectorResult(
        u=solved.u,
        estimate=solved.estimate,
        errors=solved.errors,
        metric=equations.metric(norm, solved.estimate),
        reliable=True,
        worse=True,
        steps=given_up.steps + steps,
        fell_back=True,
    )


def _target_error(tolerance: float | None) -> float:
    """Return the estimated error at which the true one is within the tolerance."""
    if tolerance is None:
        return np.inf
    return tolerance / corrector.RELIABLE_WITHIN if tolerance > ROUND_OFF else tolerance


def _has_gained(result: CorrectorResult, guess: Array) -> bool:
    """Return whether the error has fallen by as much as it does in one reliable step."""
    assert result.metric is not None
    guess_error = max(result.metric.errors(result.estimate - guess, result.estimate))
    return max(result.errors) <= max(MAX_FAST_CONTRACTION * guess_error, ROUND_OFF)


def _replace_step(equations: Equations, metric: Metric, start: Array) -> tuple[Array, int] | None:
    """Return a state of a lower level than `start`, and the number of steps to it, or None.

    It uses the current factors.
    """
    chord = _ChordSteps(equations, metric)
    first = chord.iterate_at(start)
    return None if first is None else chord.accelerate(first) or chord.damp(first)


class _ChordSteps:
    """Steps with the current factors. An iterate's `update_norm` is its level."""

    def __init__(self, equations: Equations, metric: Metric) -> None:
        self._equations = equations
        self._metric = metric
        is_inexact = equations.allows_inexact_solves
        self._accuracy = Accuracy(CHORD_STEP_ACCURACY) if is_inexact else EXACT

    def iterate_at(self, u: Array, previous_level: float = np.inf) -> Iterate | None:
        """Return u with its update, or None if there is none, as where a cell is inverted."""
        try:
            update = self._equations.update(u, self._accuracy)
        except LinearFailure:
            return None
        level, estimate = self._metric(update), u + update
        errors = self._metric.errors(update, estimate)
        return Iterate(u, update, estimate, level, safe_ratio(level, previous_level), errors)

    def accelerate(self, first: Iterate) -> tuple[Array, int] | None:
        """Return the best of a few Anderson steps and its number, if it is far below `first`.

        The level may rise on the way, since a bad step teaches the method what J gets wrong.
        """
        history = AndersonHistory(len(first.u), self._metric)
        iterates = [first]
        while len(iterates) <= ANDERSON_DEPTH + 1:
            last = iterates[-1]
            step = last.update if last is first else history.next_step(iterates[-2], last)
            trial = self.iterate_at(self._equations.advance(last.u, step), first.update_norm)
            if trial is None:
                break
            iterates.append(trial)
            if not _TARGET_LEVEL < trial.contraction < _MAX_LEVEL:
                break
        best = min(range(len(iterates)), key=lambda number: iterates[number].update_norm)
        if best and iterates[best].contraction <= MAX_FAST_CONTRACTION:
            return iterates[best].u, best
        return None

    def damp(self, first: Iterate) -> tuple[Array, int] | None:
        """Return the end of the longest halved step that passes the monotonicity test, and 1."""
        damping = 1.0
        while damping >= _MIN_DAMPING:
            trial = self.iterate_at(first.u + damping * first.update, first.update_norm)
            if trial is not None and trial.contraction <= 1 - damping / 4:
                return trial.u, 1
            damping /= 2
        return None
