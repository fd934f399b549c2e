"""A safeguarded Newton iteration that keeps a factorization for as long as it pays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from reprolab.arrays import Array, ratio
from reprolab.errors import SolveError
from reprolab.fem.linear import LinearFailure
from reprolab.fem.system import System

# Updates that shrink less than this show that u is outside the region of fast convergence:
# a new factorization then pays, and the update's size says little about the error.
CONTRACTING = 0.2
ROUND_OFF = 1e-12
_LEAST_DAMPING = 2.0**-20
_HISTORY = 5
_INNER_ACCURACY = 1e-4  # the outer iteration makes up for an iterative solve's remainder


@dataclass(frozen=True)
class Iterate:
    """A state, the update that would follow, and that update's size over the one before."""

    u: Array
    update: Array
    contraction: float

    @property
    def error(self) -> float:
        """The estimated relative error of u."""
        return ratio(float(norm(self.update)), float(norm(self.u + self.update)))

    @property
    def reliable(self) -> bool:
        return self.contraction <= CONTRACTING or self.error <= ROUND_OFF


def _iterate(system: System, u: Array) -> Iterator[Iterate]:
    """Newton and chord steps, damped until the next update is smaller (Deuflhard's test)."""
    system.linearize(u)
    update, fresh = system.update(u, _INNER_ACCURACY), True  # whether the factors were made at u
    history: list[tuple[Array, Array]] = []
    while True:
        step = _anderson(history, update) if history else update
        found = _try(system, u, update, step, 1.0)
        damping = 1.0
        while fresh and not (found.contraction <= 1 - damping / 4 or found.reliable):
            if (damping := damping / 2) < _LEAST_DAMPING:
                raise LinearFailure("no step along Newton's direction gets closer")
            found = _try(system, u, update, update, damping)
        if found.contraction < 1 or found.reliable:
            change = found.update - update
            history = [*history[1 - _HISTORY :], (found.u - u + change, change)]
            u, update = found.u, found.update
            yield found
        fresh = not found.reliable
        if fresh:
            system.linearize(u)
            update, history = system.update(u, _INNER_ACCURACY), []


def _try(system: System, u: Array, update: Array, step: Array, damping: float) -> Iterate:
    trial = system.advance(u, step) if damping == 1 else u + damping * step
    try:
        following = system.update(trial, _INNER_ACCURACY)
    except LinearFailure:
        return Iterate(trial, np.full_like(u, np.inf), np.inf)
    return Iterate(trial, following, ratio(float(norm(following)), float(norm(update))))


def _anderson(history: list[tuple[Array, Array]], update: Array) -> Array:
    """The chord update, less what past steps show that it will get wrong."""
    moves, changes = zip(*history, strict=True)
    gram = np.array([[a @ b for b in (*changes, update)] for a in changes])
    scale = np.sqrt(gram.diagonal()) + np.finfo(float).tiny
    gram /= scale[:, None]
    weights = np.linalg.lstsq(gram[:, :-1] / scale, gram[:, -1], rcond=1e-10)[0] / scale
    step = update.copy()
    for weight, move in zip(weights, moves, strict=True):
        step -= weight * move
    return step


def converge(system: System, start: Array, tolerance: float) -> tuple[Iterate, int]:
    """Iterate from `start` at the present load to `tolerance`; also count the steps."""
    limit = system.settings.max_iterations
    try:
        with np.errstate(all="ignore"):
            for steps, found in enumerate(_iterate(system, start), 1):
                vanished = norm(found.u) + norm(found.update) <= 1e-20 * norm(start)
                if found.error <= tolerance or vanished:
                    return found, steps
                if steps >= limit:
                    break
    except LinearFailure as failure:
        raise SolveError(str(failure)) from None
    raise SolveError(
        f"the relative update is still {found.error:.1e} after {limit} iterations "
        "(solver.tolerance, solver.max_iterations)"
    )
