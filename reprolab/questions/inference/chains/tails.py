"""Means that rest on a long tail, sharpened by integrating along it.

Where the data stop constraining a value such as exp(w), its mean comes from draws that are too rare
to be met. So each of the outermost draws is replaced by its expectation over a row of points
through it, with the other values held. That leaves every mean unbiased (Rao-Blackwell).
"""

from collections.abc import Callable
from functools import partial
from itertools import batched

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.target import Arrays, Job, Target, misfits

type Tail = tuple[int, int]  # a value's column, and its side: 1 or -1
type Run = Callable[[dict[str, Job]], list[Arrays]]

# Lengths are in the prior's standard deviations.
_SPACING, _REACH, _SHORTEST = 0.75, 6.0, 4.5
_USUAL_POINTS = 10
_NARROW = 0.5  # a wider posterior's chains reach the prior's tails by themselves
_SUSPECT = 0.15  # a variance's relative error, or the share that a probe adds to it
# The share of the chains' solves, and the least and most draws for a tail.
_PROBING = 0.025, 4, 32  # on each side
_INTEGRATING = 0.2, 20, 1000


def moments(latent: Array, kept: Array, errors: Array, solves: float, run: Run) -> Array:
    """`kept` and its squares, with the long tails integrated. `errors` are of the variances.

    Rows are draws. Each column of `latent` is standard normal under the prior, and gives `kept`'s.
    """

    def integrated(tails: list[Tail], share: float, least: int, most: int) -> Array:
        count = int(np.clip(share * solves / _USUAL_POINTS / max(len(tails), 1), least, most))
        jobs: dict[str, Job] = {}
        places = []
        for column, side in tails:
            rows, edge = _outermost(side * latent[:, column], count)
            if len(rows):
                places.append((rows, column))
                jobs[f"{column}-{'high' if side > 0 else 'low'}-{count}"] = partial(
                    _integrate, rows=latent[rows], column=column, side=side, edge=edge
                )
        found = np.array([kept, np.square(kept)])
        for (rows, column), arrays in zip(places, run(jobs), strict=True):
            found[:, rows, column] = arrays["moments"]
        return found

    columns = range(latent.shape[1])
    long = {(j, _farther_side(latent[:, j], kept[:, j])) for j in columns if errors[j] > _SUSPECT}
    # A tail that no chain has visited leaves no trace in the draws, so it has to be looked for.
    narrow = [j for j in columns if latent[:, j].std() < _NARROW]
    for side in (1, -1):
        unseen = [(j, side) for j in narrow if (j, side) not in long]
        probed = variances(*integrated(unseen, *_PROBING))
        long |= {(j, side) for j, _ in unseen if probed[j] > (1 + _SUSPECT) * kept[:, j].var()}
    return integrated(sorted(long), *_INTEGRATING)


def variances(values: Array, squares: Array) -> Array:
    """Of each column. In two parts, or the squares' round-off would swamp a narrow spread."""
    draws = tuple(range(values.ndim - 1))
    return np.asarray(values.var(draws) + np.maximum(squares - values**2, 0).mean(draws))


def _farther_side(latent: Array, values: Array) -> int:
    farthest = np.abs(values - np.median(values)).argmax()
    return 1 if latent[farthest] > np.median(latent) else -1


def _outermost(outward: Array, count: int) -> tuple[Array, float]:
    """Draws, and the edge that they lie beyond."""
    edge = float(np.sort(outward)[-min(count, len(outward) // 4) - 1])
    return np.flatnonzero((outward > edge) & (outward < edge + _points(edge) * _SPACING)), edge


def _points(edge: float) -> int:
    return int(np.ceil(max(_REACH - edge, _SHORTEST) / _SPACING))


def _integrate(target: Target, rows: Array, column: int, side: int, edge: float) -> Arrays:
    """The expected value and its square. Every point of a row would have led to the same row."""
    found, points = [], _points(edge)
    for some in map(np.array, batched(rows, 8)):
        first = edge + (side * some[:, column] - edge) % _SPACING
        places = side * (first[:, None] + _SPACING * np.arange(points))
        moved = np.repeat(some, points, axis=0)
        moved[:, column] = places.ravel()
        logs = -misfits(target.forward(moved)[0]).reshape(places.shape) - places**2 / 2
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        values = target.describe(moved, moved[:, :0])[0][:, column].reshape(places.shape)
        values = np.where(weights > 0, values, 0)
        found.append([np.average(values**power, 1, weights) for power in (1, 2)])
    return {"moments": np.hstack(found)}
