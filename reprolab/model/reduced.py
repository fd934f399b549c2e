"""The protocol of the reduced corrector, which improves a network's predictions by residuals alone.

`m` is a batch of a PDE's inputs and `u` a batch of its states, with one row for each sample.
`reprolab.fem.reduced` has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from reprolab.base.arrays import Array
from reprolab.model.results import Correction


@dataclass(frozen=True)
class ReducedResult:
    """A batch after the reduced steps. A sample that is not `accepted` keeps its guess."""

    u: Array  # (samples, state size)
    quantities: Array  # (samples, quantities), corrected by their adjoints where that helps
    errors: Array  # (samples, states): estimated and relative, or infinite for a guess
    quantity_errors: Array  # (samples, quantities): their expected sizes, in their own units
    # (samples,): whether the steps converged, inside the basis, to a state better than the guess
    accepted: Array
    steps: Array  # (samples,)


class ReducedCorrector(Protocol):
    """Corrects guesses in a reduced basis, with no Jacobian of the full problem.

    `extra_steps` allows many more steps than the network's predictions need. It is meant for
    other guesses, such as the nearest training solution.

    Attributes
    ----------
    cost
        The nominal cost of `improve` for one sample, in microseconds. Like a model's `solve_cost`,
        it follows from sizes and is never timed.
    """

    cost: float

    def improve(self, m: Array, guesses: Array, extra_steps: bool = False) -> ReducedResult:
        """Take the reduced steps, with no fallback. No sample makes it raise an error."""

    def quantity_gradients(self, m: Array, u: Array, columns: Sequence[int]) -> Array:
        """Return approximate total derivatives by m, as (len(columns), samples, input size).

        They come from the learned adjoints, at states `u` that `improve` has returned.
        """

    def correct(
        self,
        m: Array,
        guesses: Array,
        tolerance: float | None = None,
        norm: str | None = None,
        quantities: bool = True,
        extra_steps: bool = False,
    ) -> list[Correction]:
        """Take the reduced steps, and then Newton steps or a solve for the samples that need it."""
