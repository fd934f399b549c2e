"""Drawing more samples, round by round, until each mean is known well enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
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
    goal: float,
    levels: list[Level],
    estimate: Callable[[Sequence[Level]], list[Quantity]],
    needs_more_solves: Callable[[], bool] = lambda: False,
) -> Outcome:
    """`needs_more_solves` can ask for another round although the latest one meets the goal."""

    def excess(quantities: list[Quantity]) -> list[Array]:
        rows = [
            excess_of(one.variances[: len(levels)], error, goal)
            for one in quantities
            if (error := one.relative_error) > goal
        ]
        return [*rows, 2 * np.eye(len(levels))[0]] if needs_more_solves() else rows

    quantities, final, _ = in_rounds(levels, estimate, excess)
    return Outcome(quantities, final, all(one.relative_error <= goal for one in quantities))
