"""How far a linear system need be solved. A factorization solves it to round-off regardless."""

from dataclasses import dataclass

from reprolab.base.arrays import Array

# Any solve is at least this good, so that an update's size is a fair estimate of an error.
_LOOSEST = 0.1


@dataclass(frozen=True)
class Accuracy:
    """The error may be `relative` to the solution, or `enough` relative to the `state`.

    A solution that is surely `negligible` beside the state need hardly be solved for at all.
    """

    relative: float
    enough: float = 0.0
    state: Array | None = None
    negligible: float = 0.0

    def allowed(self, solution: float, state: float) -> float:
        """For a solution and a state of these sizes."""
        absolute = self.enough * max(state, solution)
        return min(_LOOSEST * solution, max(self.relative * solution, absolute))


EXACT = Accuracy(1e-11)  # at which an iteration stands in for a factorization
