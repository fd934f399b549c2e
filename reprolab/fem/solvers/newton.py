"""A safeguarded Newton iteration that keeps a factorization for as long as it pays."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from reprolab.base.arrays import Array, ratio
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.linear.accuracy import Accuracy
from reprolab.fem.linear.petsc import LinearFailure

# Updates that shrink less than this show that u is outside the region of fast convergence:
# a new factorization then pays, and the update's size says little about the error.
CONTRACTING = 0.2
ROUND_OFF = 1e-12
ILL_CONDITIONED = 1e-7  # the most error that round-off in the residual may excuse
_LEAST_DAMPING = 2.0**-20
_HISTORY = 5
_RIDGE = 1e-12 * np.eye(_HISTORY)
_INNER_ACCURACY = 0.05  # the outer iteration makes up for an iterative solve's remainder
_SHARE = 0.5  # of the tolerance, that a linear solve may leave
_NEGLIGIBLE = 0.05  # likewise for an update that is not iterated on, and so is known only roughly


@dataclass(frozen=True)
class Iterate:
    """A state, the update that would follow, and that update's size."""

    u: Array
    update: Array
    estimate: Array  # their sum
    size: float
    contraction: float  # size over the one before
    errors: list[float]  # estimated and relative, by state

    @property
    def is_fast(self) -> bool:
        return self.contraction <= CONTRACTING or max(self.errors) <= ROUND_OFF


def converge(
    equations: Equations, norm: Norm, start: Array, tolerance: float
) -> tuple[Iterate, int]:
    """Iterate from `start` at the present load to `tolerance`; also count the steps."""
    limit = equations.system.settings.max_iterations
    try:
        with np.errstate(all="ignore"):
            newton, vanished = _Newton(equations, norm, start, tolerance), 1e-40 * (start @ start)
            for steps in range(1, limit + 1):
                found = newton.step()
                if max(found.errors) <= tolerance or newton.is_at_round_off(found):
                    return found, steps
                if vanished and all(x @ x <= vanished for x in (found.u, found.update)):
                    return found, steps
    except LinearFailure as failure:
        raise SolveError(str(failure)) from None
    raise SolveError(
        f"the relative update is still {max(found.errors):.1e} after {limit} iterations "
        "(solver.tolerance, solver.max_iterations)"
    )


class _Newton:
    """Newton and chord steps, damped until the next update is smaller (Deuflhard's test)."""

    def __init__(self, equations: Equations, norm: Norm, u: Array, tolerance: float) -> None:
        self._equations, self._norm, self._tolerance = equations, norm, tolerance
        self._before = self._last = Iterate(u, u, u, np.inf, np.inf, [np.inf])

    def step(self) -> Iterate:
        if self._last.is_fast:
            found = self._try(self._anderson.step(self._before, self._last), 1.0)
            if found.contraction < 1 or found.is_fast:
                return self._accept(found)
        self._linearize()
        found, damping = self._try(self._last.update, 1.0), 1.0
        while not (found.contraction <= 1 - damping / 4 or found.is_fast):
            if self.is_at_round_off(found):
                break
            if (damping := damping / 2) < _LEAST_DAMPING:
                raise LinearFailure("no step along Newton's direction gets closer")
            found = self._try(self._last.update, damping)
        return self._accept(found)

    def is_at_round_off(self, found: Iterate) -> bool:
        """An ill-conditioned system stalls above the tolerance, with nothing left to gain."""
        if found.is_fast or max(found.errors) > ILL_CONDITIONED:
            return False
        equations = self._equations
        terms = abs(equations.jacobian(found.u)) @ equations.levels(found.u, self._metric)
        return bool(equations.beyond_round_off(equations.residual(found.u), terms).max() <= 0)

    def _update(self, u: Array, negligible: float = 0.0) -> Array:
        """A linear problem goes all the way at once: a restart loses what Krylov has learnt."""
        relative = ROUND_OFF if self._equations.system.is_linear else _INNER_ACCURACY
        return self._equations.update(
            u, Accuracy(relative, _SHARE * self._tolerance, u, negligible)
        )

    def _linearize(self) -> None:
        equations, u = self._equations, self._last.u
        equations.linearize(u)
        update = self._update(u)
        self._metric = equations.metric(self._norm, estimate := u + update)
        self._last = Iterate(u, update, estimate, self._metric(update), np.inf, [np.inf])
        self._anderson = _Anderson(len(u), self._metric)

    @property
    def _negligible(self) -> float:
        """An update that is within the tolerance, and far smaller than the last, ends the solve."""
        if not self._equations.is_iterative:
            return 0.0
        last = ratio(self._last.size, self._metric(self._last.estimate))
        return min(_NEGLIGIBLE * self._tolerance, CONTRACTING * last / 2)

    def _try(self, step: Array, damping: float) -> Iterate:
        u = self._last.u
        trial = self._equations.advance(u, step) if damping == 1 else u + damping * step
        try:
            update = self._update(trial, self._negligible)
        except LinearFailure:
            return Iterate(trial, trial, trial, np.inf, np.inf, [np.inf])
        size, estimate = self._metric(update), trial + update
        errors = self._metric.errors(update, estimate)
        return Iterate(trial, update, estimate, size, ratio(size, self._last.size), errors)

    def _accept(self, found: Iterate) -> Iterate:
        self._before, self._last = self._last, found
        return found


class _Anderson:
    """The last few steps under one factorization, and how each changed the update."""

    def __init__(self, size: int, metric: Metric) -> None:
        self._moves, self._changes = np.empty((2, _HISTORY, size))
        self._gram, self._count, self._metric = np.empty((_HISTORY, _HISTORY)), 0, metric

    def step(self, before: Iterate, last: Iterate) -> Array:
        """The chord update, less what past steps show that it will get wrong."""
        slot, self._count = self._count % _HISTORY, self._count + 1
        moves, changes = self._moves[: self._count], self._changes[: self._count]
        np.subtract(last.estimate, before.estimate, out=moves[slot])
        update = self._metric.weigh(last.update)
        np.subtract(update, self._metric.weigh(before.update), out=changes[slot])
        gram = self._gram[: len(moves), : len(moves)]
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        scale = np.sqrt(gram.diagonal()) + 1e-300
        shares = changes @ update / scale
        cosines = gram / scale / scale[:, None] + _RIDGE[: len(moves), : len(moves)]
        weights = dgesv(cosines, shares)[2] / scale  # NumPy's own takes five times as long
        return np.asarray(last.update - weights @ moves)
