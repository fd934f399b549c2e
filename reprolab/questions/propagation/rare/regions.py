"""The likeliest point of a failure region, by following gradients along its edge."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.rare.solving import Event
from reprolab.sampling.directions import inner, length

FARTHEST = 9.0  # standard deviations, beyond which lies a chance of 1e-19
APART = 1.2  # standard deviations between regions that count as two
_MOST_STEPS, _LONGEST_STEP = 14, 2.0
_SETTLED, _ON_THE_EDGE = 0.2, 0.6


@dataclass(frozen=True)
class Region:
    direction: Array  # an arrow of length 1, or 0 for the centre itself
    distance: float
    axes: tuple[Array, ...] = ()  # more arrows that are known to matter there

    @property
    def point(self) -> Array:
        return self.distance * self.direction

    def is_among(self, others: "Sequence[Region]") -> bool:
        return any(length(self.point - other.point) < APART for other in others)


def linear_region(row: Array, margin: float, gradient: Array) -> Region:
    """That of the plane which touches the quantity at this row."""
    slope = length(gradient)
    return Region(
        gradient / slope, float(np.clip((gradient[0] @ row - margin) / slope, 0, FARTHEST))
    )


@dataclass
class _Walk:
    """Hasofer and Lind's iteration, damped where the direction swings, as it does at a corner."""

    at: Region
    last: Region | None = None  # where there was a gradient
    gap: float = np.inf  # from there to the edge
    damping: float = 1
    turn: Array = field(default_factory=lambda: np.zeros((2, 0)))
    has_ended: bool = False

    def step(self, margin: float, gradient: Array) -> None:
        at, slope = self.at, length(gradient)
        if not slope > 0:
            self._retreat(margin)
            return
        turn = gradient / slope - at.direction
        if self.turn.size and inner(turn, self.turn) < -0.5 * length(self.turn) ** 2:
            self.damping /= 2
        direction = at.direction + self.damping * turn
        direction = direction / length(direction) if length(direction) > 0.1 else gradient / slope
        along = max(inner(gradient, direction), 0.1 * slope)
        distance = (inner(gradient, at.point) - margin) / along
        distance = np.clip(distance, at.distance - _LONGEST_STEP, at.distance + _LONGEST_STEP)
        self.at = Region(direction, float(np.clip(distance, 0, FARTHEST)))
        self.last, self.gap, self.turn = at, abs(margin) / slope, turn
        self.has_ended = length(self.at.point - at.point) < _SETTLED

    def _retreat(self, margin: float) -> None:
        """From where the solve failed, or the quantity is flat."""
        at = self.at
        if self.last:
            self.at = Region(self.last.direction, (at.distance + self.last.distance) / 2)
        else:
            farther = min(at.distance + 1, FARTHEST)
            self.at = Region(at.direction, farther if margin <= 0 else 0.8 * at.distance)
        self.has_ended = abs(self.at.distance - at.distance) < _SETTLED / 2


def followed(event: Event, starts: list[Region], known: list[Region], most: int) -> list[Region]:
    """The new regions that these starts lead to, before the event has had `most` solves."""
    walks, found = [_Walk(start) for start in starts], list[Region]()
    for steps_left in reversed(range(_MOST_STEPS)):
        if not walks or event.solves + len(walks) > most:
            break
        margins, gradients = event.linearized(np.array([walk.at.point[1] for walk in walks]))
        going = list[_Walk]()
        is_last = not steps_left or event.solves + len(walks) > most
        for walk, margin, gradient in zip(walks, margins, gradients, strict=True):
            walk.step(margin, gradient)
            is_near = walk.gap < _ON_THE_EDGE
            if is_near and walk.at.is_among([*known, *found, *(other.at for other in going)]):
                continue
            if not (walk.has_ended or is_last):
                going.append(walk)
            elif is_near:
                found.append(walk.at)
        walks = going
    return found
