"""What is known at one design, and the sizes against which it is judged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array

# Of the change across the box: the least size of an objective or a constraint that nears zero.
_OF_OBJECTIVE, _OF_CONSTRAINT = 1e-6, 1e-4


@dataclass(frozen=True)
class Point:
    """Function 0 is the objective. The others are constraints, which hold where they are <= 0."""

    x: Array
    values: Array
    gradients: Array
    sizes: Array  # of which each constraint is a difference

    @property
    def is_sound(self) -> bool:
        return bool(np.isfinite(self.values.sum() + self.gradients.sum()))

    @property
    def reaches(self) -> Array:
        """How much each function changes across the box, to first order."""
        return np.asarray(np.abs(self.gradients).sum(axis=1))

    @property
    def scales(self) -> Array:
        """A constraint's size, or its reach where that is less, as for a temperature in kelvin."""
        reaches = self.reaches[1:]
        within = np.clip(self.sizes, _OF_CONSTRAINT * reaches, reaches)
        return np.where(within > 0, within, np.where(self.sizes > 0, self.sizes, 1))

    @property
    def violation(self) -> float:
        """The greatest, relative to its scale."""
        return float((self.values[1:] / self.scales).max(initial=0))

    def lagrangian(self, multipliers: Array) -> float:
        return float(self.values[0] + multipliers @ self.values[1:])

    def gap(self, multipliers: Array) -> float:
        """The most that any feasible design gains to first order. If convex, it is a bound."""
        slope = self.gradients[0] + multipliers @ self.gradients[1:]
        room = np.where(slope > 0, self.x, 1 - self.x)
        return float(np.abs(slope) @ room + multipliers @ np.abs(self.values[1:]))


type Function = Callable[[Array], Point]


@dataclass
class Yardstick:
    """For the objective: its size, or its reach along the way where that is less."""

    least: float = 0
    reach: float = 0

    def see(self, point: Point) -> None:
        self.least = self.least or _OF_OBJECTIVE * float(point.reaches[0])
        self.reach = max(self.reach, float(point.reaches[0]))

    def at(self, point: Point) -> float:
        return float(np.clip(abs(point.values[0]), self.least, self.reach)) or 1.0
