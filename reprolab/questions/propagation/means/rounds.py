"""The stopping rule for means: sample in rounds until each has the requested relative error.

A *level* is one kind of sample with its current count: PDE solves, predictions of a neural network,
or a middle level between those. `sample_in_rounds` decides which level grows after each round, and
stops short of the goal if no useful level can grow any more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.allocation import Level, sample_in_rounds, split_excess
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.sampler import MiddleKind
from reprolab.questions.propagation.section import PILOT_SOLVES
from reprolab.sampling.scrambles import SCRAMBLES

# The solves of the first round (the pilot) in each independent scramble of the Sobol sequence.
PILOT_CHUNK = PILOT_SOLVES // SCRAMBLES


@dataclass(frozen=True)
class MeansResult:
    """The last round's estimators of the means, one for each quantity of interest."""

    estimators: list[QuantityEstimator]
    levels: list[Level]  # solves, predictions and, if it was used, the middle level
    reached: bool  # whether every mean meets the goal
    middle_kind: MiddleKind | None = None


def sample_until_goal(
    goal: float,
    levels: list[Level],
    estimate: Callable[[Sequence[Level]], list[QuantityEstimator]],
    needs_more_solves: Callable[[], bool] = lambda: False,
) -> MeansResult:
    """Call `estimate` with growing levels until every mean's relative error is at most `goal`.

    `needs_more_solves` can ask for another round although the latest one meets the goal.
    """

    def excesses_of(estimators: list[QuantityEstimator]) -> list[Array]:
        """For each mean that misses the goal, split (error / goal)**2 among the levels.

        Each level's part is in proportion to the variance that it leaves in the mean.
        """
        excesses = []
        for estimator in estimators:
            error = estimator.relative_error
            if error > goal:
                excesses.append(split_excess(estimator.level_variances[: len(levels)], error, goal))
        if needs_more_solves():
            # As if the solves alone left twice the allowed variance, which doubles their number.
            excesses.append(2 * np.eye(len(levels))[0])
        return excesses

    estimators, final_levels, _ = sample_in_rounds(levels, estimate, excesses_of)
    reached = all(estimator.relative_error <= goal for estimator in estimators)
    return MeansResult(estimators, final_levels, reached)
