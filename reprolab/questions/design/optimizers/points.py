"""What is known at one design, and the sizes against which it is judged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array

NEGLIGIBLE = 1e-7  # a step, over a variable's distance from its bounds
_OF_CHANGE, _LEAST_ROOM = 1e-4, 1e-6
# Two designs are neighbours if they differ by less than this fraction of their variables' distances
# from the lower bounds. A reciprocal's gradient then differs by less than a factor of two.
_NEIGHBOURHOOD = 0.25


@dataclass(frozen=True)
class Box:
    shares: Array  # the variables' parts of the domain
    offsets: Array  # how far below the box a positive variable is zero; infinite for others

    @property
    def spans_decades(self) -> bool:
        """Whether a positive variable's upper bound is over ten times its lower one."""
        return bool((self.offsets < 1 / 9).any())

    def lengths(self, x: Array) -> Array:
        """Over which a function may change entirely, as a reciprocal does."""
        return np.asarray(x + self.offsets)


@dataclass(frozen=True)
class Point:
    """Function 0 is the objective. The others are constraints, which hold where they are <= 0."""

    x: Array
    values: Array
    gradients: Array
    sizes: Array  # of the constraints' terms, or their variations where the zero is arbitrary
    variation: float | None = None  # the objective's size, if its zero is arbitrary

    @property
    def is_sound(self) -> bool:
        return bool(np.isfinite(self.values.sum() + self.gradients.sum()))

    @property
    def room(self) -> Array:
        """Each variable's distance from its nearer bound."""
        return np.asarray(np.minimum(self.x, 1 - self.x))

    @property
    def reaches(self) -> Array:
        """How much each function changes across the box, to first order."""
        return np.asarray(np.abs(self.gradients).sum(axis=1))

    @property
    def scales(self) -> Array:
        """A constraint's size, or its reach where that is less.

        With a limit of zero it has no size, and a little of its change nearby stands in.
        """
        room = self.room + _LEAST_ROOM
        least = _OF_CHANGE * np.abs(self.gradients[1:]) @ room
        within = np.clip(self.sizes, least, self.reaches[1:])
        return np.where(within > 0, within, np.where(self.sizes > 0, self.sizes, 1))

    @property
    def violation(self) -> float:
        """The greatest, relative to its scale."""
        return float((self.values[1:] / self.scales).max(initial=0))

    @property
    def is_nil(self) -> bool:
        """Whether the objective is zero but for a negligible step."""
        change = np.abs(self.gradients[0]) @ self.room
        return self.variation is None and bool(abs(self.values[0]) <= NEGLIGIBLE * change)

    def is_near(self, other: "Point") -> bool:
        """Whether the other is a neighbour, in the variables that the objective responds to."""
        weights = np.abs(self.gradients[0])
        return bool(weights @ np.abs(other.x - self.x) <= _NEIGHBOURHOOD * weights @ self.x)

    def lagrangian(self, multipliers: Array) -> float:
        return float(self.values[0] + multipliers @ self.values[1:])

    def slope(self, multipliers: Array) -> Array:
        return np.asarray(self.gradients[0] + multipliers @ self.gradients[1:])

    def gap(self, multipliers: Array, curvature: float = 0) -> float:
        """The most that any feasible design gains. If convex, it is a bound at no curvature."""
        slope = self.slope(multipliers)
        steps = np.where(slope > 0, self.x, 1 - self.x)
        if curvature:
            steps = np.minimum(steps, np.abs(slope) / curvature)
        gain = (np.abs(slope) - curvature * steps / 2) @ steps
        return float(gain + multipliers @ np.abs(self.values[1:]))


type Function = Callable[[Array], Point]


@dataclass
class Yardstick:
    """The objective's size, or its reach along the way where that is less.

    Where its zero is arbitrary, the size is its variation. That may vanish with the gradient at an
    interior optimum, so the greatest variation among the accepted neighbours counts.
    """

    reach: float = 0
    curvature: float = 0  # the last that was measured
    _steepest: Point | None = None

    def see(self, point: Point) -> None:
        self.reach = max(self.reach, float(point.reaches[0]))

    def accept(self, point: Point) -> None:
        """Take note of a design that is the best so far."""
        if point.variation is not None and point.variation >= self._variation_near(point):
            self._steepest = point

    def at(self, point: Point) -> float:
        if point.variation is None:
            return float(min(abs(point.values[0]), self.reach))
        return min(max(point.variation, self._variation_near(point)), self.reach)

    def _variation_near(self, point: Point) -> float:
        steepest = self._steepest
        if not (steepest and steepest.variation and steepest.is_near(point)):
            return 0
        # A gradient that falls off steeply, as beside a fold, counts only for the change it made.
        predicted = abs(steepest.gradients[0] @ (point.x - steepest.x))
        actual = abs(point.values[0] - steepest.values[0])
        return float(steepest.variation * (actual / predicted if actual < predicted else 1))
