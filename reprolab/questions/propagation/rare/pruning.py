"""A failure region without gradients: a failing sample is cut back while it still fails."""

from collections.abc import Generator
from itertools import pairwise

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.rare.regions import Region
from reprolab.questions.propagation.rare.solving import Event
from reprolab.sampling.directions import length

_SINGLY = 8  # coordinates that are tried one by one, at a time
_HALVINGS = 5

type _Trials[T] = Generator[Array, bool, T]  # it gives points, and is told whether they fail


def pruned(event: Event, rows: Array, most: int) -> list[Region]:
    """Those that these failing rows come to, before the event has had `most` solves."""
    draws, found = event.draws, []
    waiting = {trials: next(trials) for trials in map(_cut_back, draws.coordinates(rows))}
    while waiting and event.solves + len(waiting) <= most:
        margins = event.margins(np.array([draws.arrow(point)[1] for point in waiting.values()]))
        for trials, margin in zip(list(waiting), margins, strict=True):
            try:
                waiting[trials] = trials.send(bool(margin > 0))
            except StopIteration as end:
                del waiting[trials]
                if end.value is not None and (size := length(arrow := draws.arrow(end.value))):
                    kept = np.argsort(-np.abs(end.value))[
                        : min(np.count_nonzero(end.value), _SINGLY)
                    ]
                    axes = tuple(map(draws.arrow, np.eye(len(end.value))[kept]))
                    found.append(Region(arrow / size, size, axes))
    return found


def _cut_back(point: Array) -> _Trials[Array | None]:
    if not (yield point):
        return None
    ends = [len(point) >> halvings for halvings in range(len(point).bit_length() + 1)]
    for stop, start in pairwise(ends):  # the later coordinates matter least
        if not (yield from _without(point, slice(start, stop))) and 1 < stop - start <= _SINGLY:
            for index in reversed(range(start, stop)):
                yield from _without(point, slice(index, index + 1))
    yield from _shrunk(point, slice(None))
    if 1 < len(kept := np.flatnonzero(point).tolist()) <= _SINGLY:
        for index in kept:
            yield from _shrunk(point, slice(index, index + 1))
    return point


def _without(point: Array, some: slice) -> _Trials[bool]:
    trial = point.copy()
    trial[some] = 0
    if fails := (yield trial):
        point[some] = 0
    return fails


def _shrunk(point: Array, some: slice) -> _Trials[None]:
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        trial, middle = point.copy(), (low + high) / 2
        trial[some] *= middle
        low, high = (low, middle) if (yield trial) else (middle, high)
    point[some] *= high
