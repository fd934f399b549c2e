"""What is kept of samples: sums that add up over chunks, so that memory does not follow them."""

from collections.abc import Iterable

import numpy as np

from reprolab.base.arrays import Array

type Tally = dict[str, Array]

_LISTED = ("true", "control")  # a solved sample's few numbers are kept as they are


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


def of_solves(true: Array, control: Array, u: Array, predicted: Array) -> Tally:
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
    return {"true": true, "control": control, "fields": np.concatenate(sums)}


def of_predictions(control: Array, edges: Array, field_sums: Array) -> Tally:
    """`edges` holds rising thresholds for each quantity. `field_sums` are of powers 1 and 2."""
    centred = np.ascontiguousarray((control - centres(edges)).T)
    squares = centred**2
    powers = np.ones_like(centred), centred, squares, squares * centred, squares**2
    below = [
        np.searchsorted(np.sort(values), thresholds, "right")
        for values, thresholds in zip(control.T, edges, strict=True)
    ]
    return {"powers": np.sum(powers, axis=2).T, "below": np.array(below), "fields": field_sums}


def centres(edges: Array) -> Array:
    return edges[:, edges.shape[1] // 2]
