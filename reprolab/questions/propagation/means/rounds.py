"""Drawing more samples, round by round, until each mean is known well enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from reprolab.base.arrays import Array, ratio
from reprolab.questions.propagation.allocation import Level, excess_of, in_rounds
from reprolab.questions.propagation.means.estimators import Quantity
from reprolab.questions.propagation.section import PILOT_SOLVES
from reprolab.sampling.scrambles import SCRAMBLES

FIRST_SOLVES = PILOT_SOLVES // SCRAMBLES


@dataclass(frozen=True)
class Outcome:
    quantities: list[Quantity]
    levels: list[Level]  # of solves, predictions and coarser solves
    reached: bool


def propagate(
    goal: float, levels: list[Level], estimate: Callable[[Sequence[Level]], list[Quantity]]
) -> Outcome:
    def excess(quantities: list[Quantity]) -> list[Array]:
        return [
            excess_of(one.variances[: len(levels)], error, goal)
            for one in quantities
            if (error := _relative_error(one)) > goal
        ]

    return Outcome(*in_rounds(levels, estimate, excess))


def _relative_error(quantity: Quantity) -> float:
    mean = quantity.mean()
    return ratio(mean.half, abs(mean.value))
