"""Which kind of sample to draw more of, by the variance that each leaves and by its cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.sampling.scrambles import SCRAMBLES, rung

_NEAR = 1.4  # times the variance allowed: from there half as many samples again should do
_FAR = 16  # from there, cheap samples grow fourfold
_SLIGHT = 0.1  # of a variance that the budget has fixed: what is not worth lowering


@dataclass(frozen=True)
class Costs:
    """In microseconds of a model that only sizes enter, so that a seed repeats."""

    solve: float
    prediction: float = 0  # with no network, as is the next
    first_predictions: int = 0  # of each scramble

    def array(self) -> Array:
        return np.array([self.solve, self.prediction, self.first_predictions])

    @classmethod
    def of(cls, array: Array, ratio: float | None) -> Self:
        solve, prediction, first = array.tolist()
        return cls(solve, solve / ratio if ratio and first else prediction, int(first))


@dataclass(frozen=True)
class Level:
    """One kind of sample."""

    cost: float
    first: int  # the points of each scramble's first chunk
    most: int
    count: int

    @classmethod
    def begun(cls, cost: float, first: int, most: int) -> Self:
        return cls(cost, first, most, min(SCRAMBLES * first, most))

    def larger(self, factor: float) -> Self:
        """At a power of 2, where the points are best, unless a little more is enough."""
        points = rung(self.count // SCRAMBLES + 1, self.first)
        while factor > _NEAR and (
            points % 3 == 0 or SCRAMBLES * points < factor * self.count / 1.5
        ):
            points = rung(points + 1, self.first)
        return replace(self, count=min(SCRAMBLES * points, self.most))


def grown(levels: Sequence[Level], excess: Array) -> list[Level]:
    """`excess` has a row for each statistic that is short of its goal.

    It holds each level's share in the variance, over the variance that the goal allows.
    """
    if not len(excess):
        return list(levels)
    has_room = np.array([level.count < level.most for level in levels])
    fixed = excess[:, ~has_room].sum(axis=1, keepdims=True)
    shares = np.where((fixed < 1) | (excess > _SLIGHT * fixed), excess, 0).max(axis=0) * has_room
    best = np.argmax(shares / [max(level.cost * level.count, 1e-300) for level in levels])
    total, found = excess.sum(axis=1).max(), []
    for index, (level, share) in enumerate(zip(levels, shares, strict=True)):
        if share > 1 or (share > 0 and index == best):
            level = level.larger(4 if index and share > _FAR else min(total, 2))
        found.append(level)
    return found


def in_rounds[T](
    levels: list[Level],
    estimate: Callable[[Sequence[Level]], T],
    excess: Callable[[T], list[Array]],
) -> tuple[T, list[Level], bool]:
    """The last estimate, its levels, and whether it meets the goal.

    Each round asks for the last round's samples and more.
    """
    while True:
        rows = excess(found := estimate(levels))
        if (more := grown(levels, np.array(rows))) == levels:
            return found, levels, not rows
        levels = more


def excess_of(variances: Sequence[float], half: float, goal: float) -> Array:
    """One statistic's row for `grown`. The first level is that of the solves."""
    row, over = np.zeros(len(variances)), min(half / goal, 1e100) ** 2 if goal else 1e200
    if not (np.isfinite(half) and sum(variances) > 0):  # only solves can show what is missing
        row[0] = over
        return row
    return np.asarray(over * (np.array(variances) / sum(variances)))
