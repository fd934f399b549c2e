"""A few directions among the random variables, along which they are independent and standard."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from reprolab.base.arrays import Array

_DEPENDENT = 1e-4  # of its length: what must be left of a direction beside the earlier ones


@dataclass(frozen=True)
class Directions:
    """A field's nodal values are correlated, so reading a coordinate and changing it differ."""

    duals: Array  # (directions, variables): these read the coordinates
    moves: Array  # the covariance times each, which changes its own coordinate by 1

    @classmethod
    def of(cls, arrows: Iterable[Array], size: int) -> Self:
        """Made orthonormal in their order, without those that add nothing."""
        kept = np.zeros((2, 0, size))
        for arrow in arrows:
            rest = arrow - (kept[0] @ arrow[1]) @ kept
            rest -= (kept[0] @ rest[1]) @ kept  # once is not enough in floating point
            if length(rest) > _DEPENDENT * length(arrow):
                kept = np.concatenate([kept, rest[:, None] / length(rest)], axis=1)
        return cls(*kept)

    def __len__(self) -> int:
        return len(self.duals)

    def coordinates(self, rows: Array) -> Array:
        return np.asarray(rows @ self.duals.T)

    def placed(self, rows: Array, coordinates: Array) -> Array:
        """With these coordinates, and all that is independent of them as it was."""
        return np.asarray(rows + (coordinates - self.coordinates(rows)) @ self.moves)

    def arrow(self, coordinates: Array) -> Array:
        return np.array([coordinates @ self.duals, coordinates @ self.moves])


def arrows_of(gradients: Array, covariance: Callable[[Array], Array]) -> Array:
    """An arrow is a dual with its move: (2, variables)."""
    return np.stack([gradients, covariance(gradients)], axis=1)


def inner(a: Array, b: Array) -> float:
    return float(a[0] @ b[1])


def length(arrow: Array) -> float:
    """In standard deviations."""
    return math.sqrt(max(inner(arrow, arrow), 0))
