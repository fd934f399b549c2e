"""A damped Newton method for R(u) = 0 that reuses its factored Jacobian J while it converges fast.

At an iterate u, the *update* is -J^-1 R(u), and u plus the update is the *estimate* of the
solution. The update's relative norm estimates the error of u, separately for each state (unknown
field). The *contraction* is the update's norm over that of the previous one.

While the contraction is small, J is kept, which is the chord method, and the steps are improved by
Anderson acceleration (Anderson, J. ACM 12, 1965; Walker and Ni, SIAM J. Numer. Anal. 49, 2011).
Otherwise J is factored again. That Newton step is halved until it passes the restricted natural
monotonicity test, which asks that the next update be smaller by a margin (Deuflhard, Newton Methods
for Nonlinear Problems, Springer, 2004). Unlike a test of the residual, it does not depend on how
the equations are scaled.

native/newton.hpp and newton.cpp repeat this iteration in C++. They hand any solve that needs a
safeguard back to this module.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from reprolab.base.arrays import Array, safe_ratio
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.linear.accuracy import Accuracy
from reprolab.fem.linear.petsc import LinearFailure

# A greater contraction shows that u is outside the region of fast convergence, where a new
# factorization pays. Up to this one, the later updates add up to at most a quarter of the current
# one, which is therefore a good estimate of the error.
MAX_FAST_CONTRACTION = 0.2
# A relative error below this is taken for round-off. It is a choice of some thousands of epsilons.
ROUND_OFF = 1e-12
# An ill-conditioned system may stall above the tolerance. This is the largest relative error that
# is then accepted: a choice that allows for condition numbers of about 1e9.
MAX_STALL_ERROR = 1e-7
# The number of earlier steps in Anderson's method, a customary choice. It must equal the constant
# of the same name in native/newton.hpp, whose storage is allocated from this one.
ANDERSON_DEPTH = 5

_MIN_DAMPING = 2.0**-20  # a choice: twenty halvings
_RIDGE = 1e-12 * np.eye(ANDERSON_DEPTH)  # keeps Anderson's normal equations regular
# If the solution is zero, no relative error gets small. The iteration then ends once u and its
# update have shrunk by 1e-20 from the start, which is this factor in their squared norms.
_ZERO_SOLUTION_FACTOR = 1e-40
# A Jacobian from a state with over 100 times the iterate's norm may be so stiff that every update
# is tiny. It cannot show convergence, and is renewed. This is that choice, in squared norms.
MAX_SHRINKAGE = 1e4

# These choices apply to iterative linear solvers.
CHORD_STEP_ACCURACY = 0.05  # relative to the update; the later steps make up for the rest
_LINEAR_SOLVE_FRACTION = 0.5  # of the tolerance: an error this small always ends a linear solve
_NEGLIGIBLE_FRACTION = 0.05  # of the tolerance, below which a rough update is enough


@dataclass(frozen=True)
class Iterate:
    """An approximate solution u, with the update that would follow it."""

    u: Array
    update: Array
    estimate: Array  # u + update
    update_norm: float
    contraction: float
    errors: list[float]  # of u, estimated and relative, for each state

    @property
    def is_converging_fast(self) -> bool:
        return self.contraction <= MAX_FAST_CONTRACTION or max(self.errors) <= ROUND_OFF


def converge(
    equations: Equations, norm: Norm, start: Array, tolerance: float
) -> tuple[Iterate, int]:
    """Iterate from `start` until the relative error is below `tolerance`, or raise a SolveError.

    It also stops where round-off prevents progress. Returns the last iterate and the step count.
    """
    max_iterations = equations.system.settings.max_iterations
    try:
        with np.errstate(all="ignore"):
            newton = _NewtonIteration(equations, norm, start, tolerance)
            zero_level = _ZERO_SOLUTION_FACTOR * (start @ start)
            for steps in range(1, max_iterations + 1):
                iterate = newton.step()
                has_converged = max(iterate.errors) <= tolerance and not newton.has_shrunk
                if has_converged or newton.has_stalled_at_round_off(iterate):
                    return iterate, steps
                has_vanished = all(x @ x < zero_level for x in (iterate.u, iterate.update))
                if has_vanished and _may_be_solved_by_zero(equations):
                    return iterate, steps
    except LinearFailure as failure:
        raise SolveError(str(failure)) from None
    raise SolveError(
        f"the relative update is still {max(iterate.errors):.1e} after {max_iterations} iterations "
        "(solver.tolerance, solver.max_iterations)"
    )


def _may_be_solved_by_zero(equations: Equations) -> bool:
    """Return False if there is a load. An iterate also vanishes beside an absurd start."""
    residual = equations.constraints.restrict(
        equations.residual(np.zeros(equations.system.space.size))
    )
    return not (equations.dirichlet_values.any() or (np.abs(residual) > 0).any())


class _NewtonIteration:
    """The iteration for one sample.

    `_metric` is `norm` with each state divided by its typical size. `_linearize` sets it and
    `_anderson`, and always runs in the first step, since the start has no update yet.
    """

    def __init__(self, equations: Equations, norm: Norm, u: Array, tolerance: float) -> None:
        self._equations = equations
        self._norm = norm
        self._tolerance = tolerance
        self._previous = self._current = _without_update(u)

    def step(self) -> Iterate:
        """Take an accelerated chord step if that makes progress, or else a damped Newton step."""
        if self._current.is_converging_fast and not self.has_shrunk:
            trial = self._try_step(self._anderson.next_step(self._previous, self._current), 1.0)
            if trial.contraction < 1 or trial.is_converging_fast:
                return self._accept(trial)
        self._linearize()
        damping = 1.0
        while True:
            trial = self._try_step(self._current.update, damping)
            is_closer = trial.contraction <= 1 - damping / 4
            if is_closer or trial.is_converging_fast or self.has_stalled_at_round_off(trial):
                return self._accept(trial)
            damping /= 2
            if damping < _MIN_DAMPING:
                raise LinearFailure("no step along Newton's direction gets closer")

    @property
    def has_shrunk(self) -> bool:
        """Whether the iterate is far smaller than the state of a nonlinear problem's Jacobian."""
        u = self._current.u
        is_linear = self._equations.system.is_linear
        return not is_linear and bool(MAX_SHRINKAGE * (u @ u) < self._linearized_square)

    def has_stalled_at_round_off(self, iterate: Iterate) -> bool:
        """Return whether a small error has stopped falling because the residual is round-off."""
        if iterate.is_converging_fast or max(iterate.errors) > MAX_STALL_ERROR:
            return False
        equations, u = self._equations, iterate.u
        # The size of the terms that are summed in each row of the residual sets its round-off.
        # `round_off_scales` gives each entry of u the largest magnitude of its field.
        terms = abs(equations.jacobian(u)) @ equations.round_off_scales(u, self._metric)
        return bool(equations.residual_above_noise(equations.residual(u), terms).max() <= 0)

    def _linearize(self) -> None:
        """Factor the Jacobian at the current iterate, and start the norm and the history anew."""
        u = self._current.u
        self._equations.linearize(u)
        self._linearized_square = u @ u
        update = self._compute_update(u)
        estimate = u + update
        self._metric = self._equations.metric(self._norm, estimate)
        self._current = Iterate(u, update, estimate, self._metric(update), np.inf, [np.inf])
        self._anderson = AndersonHistory(len(u), self._metric)

    def _try_step(self, step: Array, damping: float) -> Iterate:
        u = self._current.u
        # `advance` is u + step, with the Dirichlet and periodic values set exactly.
        trial = self._equations.advance(u, step) if damping == 1 else u + damping * step
        try:
            update = self._compute_update(trial, self._negligible_update())
        except LinearFailure:
            return _without_update(trial)
        update_norm = self._metric(update)
        estimate = trial + update
        contraction = safe_ratio(update_norm, self._current.update_norm)
        errors = self._metric.errors(update, estimate)
        return Iterate(trial, update, estimate, update_norm, contraction, errors)

    def _accept(self, iterate: Iterate) -> Iterate:
        self._previous = self._current
        self._current = iterate
        return iterate

    def _compute_update(self, u: Array, negligible: float = 0.0) -> Array:
        # A linear problem is solved all the way at once, since a restart loses the Krylov space.
        relative = ROUND_OFF if self._equations.system.is_linear else CHORD_STEP_ACCURACY
        # The solve may stop at either error: the first relative to the update, the second to u.
        accuracy = Accuracy(relative, _LINEAR_SOLVE_FRACTION * self._tolerance, u, negligible)
        return self._equations.update(u, accuracy)

    def _negligible_update(self) -> float:
        """Return the relative norm below which an iterative solver need not refine the next update.

        Such an update is well within the tolerance and far below the previous one, so Newton stops.
        """
        if not self._equations.is_iterative:
            return 0.0
        last_update = safe_ratio(self._current.update_norm, self._metric(self._current.estimate))
        return min(_NEGLIGIBLE_FRACTION * self._tolerance, MAX_FAST_CONTRACTION * last_update / 2)


def _without_update(u: Array) -> Iterate:
    """Return an iterate whose update is unknown, and whose error therefore counts as infinite."""
    return Iterate(u, u, u, np.inf, np.inf, [np.inf])


class AndersonHistory:
    """How the estimate and the update have changed in the last few steps with one Jacobian."""

    def __init__(self, size: int, metric: Metric) -> None:
        self._estimate_changes, self._update_changes = np.empty((2, ANDERSON_DEPTH, size))
        self._gram = np.empty((ANDERSON_DEPTH, ANDERSON_DEPTH))  # of the updates' changes
        self._count = 0
        self._metric = metric

    def next_step(self, previous: Iterate, current: Iterate) -> Array:
        """Record the step from `previous` to `current`, and return the accelerated next step.

        The combination of past changes of the update that best cancels the current update is found
        by least squares. The same combination of the estimate's changes is taken off the step.
        """
        slot = self._count % ANDERSON_DEPTH
        self._count += 1
        depth = min(self._count, ANDERSON_DEPTH)
        estimate_changes = self._estimate_changes[:depth]
        update_changes = self._update_changes[:depth]
        update = self._metric.scaled(current.update)
        np.subtract(current.estimate, previous.estimate, out=estimate_changes[slot])
        np.subtract(update, self._metric.scaled(previous.update), out=update_changes[slot])
        gram = self._gram[:depth, :depth]
        gram[slot] = gram[:, slot] = update_changes @ update_changes[slot]

        # Solve the normal equations, scaled to a unit diagonal.
        norms = np.sqrt(gram.diagonal()) + 1e-300
        matrix = gram / norms / norms[:, None] + _RIDGE[:depth, :depth]
        rhs = update_changes @ update / norms
        coefficients = dgesv(matrix, rhs)[2] / norms  # np.linalg.solve takes five times as long
        return np.asarray(current.update - coefficients @ estimate_changes)
