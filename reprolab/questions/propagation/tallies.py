"""What is kept of samples: sums that add up over chunks, so that memory does not follow them."""

from collections.abc import Iterable

import numpy as np

from reprolab.base.arrays import Array

type Tally = dict[str, Array]

_LISTED = ("true", "control", "replaced", "failures")  # rows that are kept, and not summed
TIED = 1e-10  # a value that the quantity takes again and again does not exceed itself by round-off
_EDGES = 2049
_WILD, _LARGEST = 100, 1e30  # ranges of the bulk; and a size whose powers stay finite


def merged(tallies: Iterable[Tally]) -> Tally:
    total: Tally = {}
    listed: dict[str, list[Array]] = {}
    for tally in tallies:
        for name, array in tally.items():
            if name in _LISTED:
                listed.setdefault(name, []).append(array)
            else:
                total[name] = total.get(name, 0) + array
    return total | {name: np.concatenate(parts) for name, parts in listed.items()}


def of_solves(true: Array, variate: Array, u: Array, predicted: Array) -> Tally:
    """Quantities are (samples, quantities). States come less a fixed centre."""
    sums = [
        [
            (
                a.sum(axis=0),
                b.sum(axis=0),
                *((x * y).sum(axis=0) for x, y in ((a, a), (a, b), (b, b))),
            )
        ]
        for a, b in ((u, predicted), (u**2, predicted**2))
    ]
    fourths = np.square(np.square([u - predicted, u])).sum(axis=1)
    fields = {"count": np.array(len(u)), "fields": np.concatenate(sums), "fourths": fourths}
    return {"true": true, "control": variate, **fields}


def of_predictions(variate: Array, edges: Array) -> Tally:
    """`edges` holds rising thresholds for each quantity."""
    centred = np.ascontiguousarray((variate - centres(edges)).T)
    squares = centred**2
    powers = np.ones_like(centred), centred, squares, squares * centred, squares**2
    below = [
        np.searchsorted(np.sort(values), thresholds, "right")
        for values, thresholds in zip(variate.T, edges, strict=True)
    ]
    return {"powers": np.sum(powers, axis=2).T, "below": np.array(below)}


def edges_from(pilot: Array) -> Array:
    """Thresholds for cheap values like these: denser in the tails, and reaching well beyond."""
    values = np.nan_to_num(pilot, posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    levels = (1 - np.cos(np.linspace(0, np.pi, _EDGES))) / 2
    inner = np.quantile(values.clip(low - reach, high + reach), levels, axis=0).T
    steps = np.ptp(inner, axis=1, keepdims=True) * np.geomspace(0.01, 10, 48)
    return np.hstack([inner[:, :1] - steps[:, ::-1], inner, inner[:, -1:] + steps])


def tamed(values: Array, edges: Array) -> Array:
    """Any fixed function of the inputs is a valid variate, so wild values may be cut back."""
    return np.where(np.isfinite(values), values, centres(edges)).clip(edges[:, 0], edges[:, -1])


def centres(edges: Array) -> Array:
    return edges[:, edges.shape[1] // 2]
