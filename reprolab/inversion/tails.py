"""Means that rest on a long tail, sharpened by integrating along it.

Where the data stop constraining a value such as exp(w), its mean comes from draws that are too rare
to be met. So each of the outermost draws is replaced by its expectation over a row of points
through it, with the other values held. That leaves every mean unbiased (Rao-Blackwell).
"""

from collections.abc import Iterator
from functools import partial
from itertools import batched

import numpy as np

from reprolab.base.arrays import Array
from reprolab.inversion.target import Arrays, Target, misfits

_POINTS, _SPACING = 9, 0.75  # in the prior's standard deviations
_SUSPECT = 0.15  # the relative error of a variance
_SHARE = 0.15  # of the chains' solves
_DRAWS = (20, 500)  # for each value


def jobs(
    latent: Array, kept: Array, errors: Array, solves: float
) -> Iterator[tuple[int, Array, partial[Arrays]]]:
    """For each long-tailed value: its column, its outermost draws, and what integrates those.

    Rows are draws. Each column of `latent` is standard normal under the prior, and gives `kept`'s.
    """
    columns = np.flatnonzero(errors[: latent.shape[1]] > _SUSPECT)
    for column in map(int, columns):
        count = int(np.clip(_SHARE * solves / _POINTS / len(columns), *_DRAWS))
        own, values = latent[:, column], kept[:, column]
        side = np.sign(own[np.abs(values - np.median(values)).argmax()] - np.median(own))
        edge = np.sort(side * own)[-min(count, len(own) // 4) - 1]
        rows = np.flatnonzero((side * own > edge) & (side * own < edge + _POINTS * _SPACING))
        if len(rows):
            yield (
                column,
                rows,
                partial(_integrate, rows=latent[rows], column=column, side=side, edge=edge),
            )


def _integrate(target: Target, rows: Array, column: int, side: float, edge: float) -> Arrays:
    """The expected value and its square. Every point of a row would have led to the same row."""
    found = []
    for some in map(np.array, batched(rows, 8)):
        first = edge + (side * some[:, column] - edge) % _SPACING
        places = side * (first[:, None] + _SPACING * np.arange(_POINTS))
        moved = np.repeat(some, _POINTS, axis=0)
        moved[:, column] = places.ravel()
        logs = -misfits(target.forward(moved)[0]).reshape(places.shape) - places**2 / 2
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        values = target.describe(moved, moved[:, :0])[0][:, column].reshape(places.shape)
        values = np.where(weights > 0, values, 0)
        found.append([np.average(values**power, 1, weights) for power in (1, 2)])
    return {"moments": np.hstack(found)}
