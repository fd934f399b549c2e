"""The designs that an optimization tries, and the one test of whether it has converged."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.design.optimizers.planes import Planes
from reprolab.questions.design.optimizers.points import Function, Point, Yardstick
from reprolab.questions.design.optimizers.status import Status

FEW = 100  # variables, up to which dense methods serve
_FEASIBLE = 1e-4  # the most violation that any tolerance excuses
_OF_TOLERANCE = 0.01  # a few variables reach a constraint at little cost


class Ended(Exception):
    """It carries the end out of any library's loop."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass
class Path:
    """`shares` are the variables' parts of the domain. `budget` counts new designs."""

    function: Function
    shares: Array
    tolerance: float
    budget: int
    yardstick: Yardstick = field(default_factory=Yardstick)
    is_rough: bool = False  # whether the weaker test of `is_level` is enough

    def __post_init__(self) -> None:
        self.is_small = len(self.shares) <= FEW
        self.recent = deque[Point](maxlen=2 * len(self.shares) + 20 if self.is_small else 2)
        self.history: list[tuple[float, float]] = []  # the objective and the violation
        self.allowed = min(self.tolerance * (_OF_TOLERANCE if self.is_small else 1), _FEASIBLE)
        self.best: Point
        self.multipliers: Array

    def at(self, x: Array) -> Point:
        """The design may be one that cannot be solved."""
        x = np.clip(x, 0, 1)
        for point in (*self.recent, self.best) if self.recent else ():
            if np.array_equal(point.x, x):
                return point
        if len(self.history) >= self.budget:
            raise Ended(Status.OUT_OF_ITERATIONS)
        point = self.function(x)
        if not point.is_sound:
            self.history.append((np.nan, np.nan))
            return point
        self.history.append((point.values[0], point.violation))
        self.yardstick.see(point)
        if not self.recent:
            self.best, self.multipliers = point, np.zeros(len(point.sizes))
        self.best = min(self.best, point, key=self._rank)
        self.recent.append(point)
        return point

    def planes(self, centre: Point) -> Planes:
        return Planes(centre, self.recent if self.is_small else (), self.yardstick.at(centre))

    def gap(self, point: Point) -> float:
        """What a better design could gain, by the planes. It sets the `multipliers`."""
        step = self.planes(point).best(1.0, point.violation)
        self.multipliers = step.multipliers
        return step.gain

    def judge(self, point: Point, multipliers: Array | None = None) -> None:
        """End at this design if it is optimal. Multipliers spare a linear program."""
        if not point.is_sound or point.violation > self.allowed:
            return
        gap = self.gap(point) if multipliers is None else point.gap(multipliers)
        strict = self.tolerance * self.yardstick.at(point)
        if gap <= (self._rough_gap(point) if self.is_rough else strict):
            self.best = point
            raise Ended(Status.CONVERGED)

    def is_level(self, point: Point) -> bool:
        """A weaker test, which takes the curvature to be that of the objective's whole reach."""
        return self.gap(point) <= self._rough_gap(point)

    def _rough_gap(self, point: Point) -> float:
        return float(np.sqrt(self.tolerance * self.yardstick.at(point) * self.yardstick.reach))

    def _rank(self, point: Point) -> tuple[float, float]:
        """Violations are compared in fixed units, as their scales move with the design."""
        if point.violation <= self.allowed:
            return 0.0, point.values[0]
        return float((point.values[1:] / self.best.scales).max()), point.values[0]
