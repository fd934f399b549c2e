"""Averaging the cells' values over their neighbours."""

from __future__ import annotations

from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.errors import InputError, warn
from reprolab.fields.layout import Layout, sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

MAX_PAIRS = 100_000_000
BYTES_PER_PAIR = 12  # a weight and a 32-bit column
_PAIRS_AT_ONCE = 1_000_000  # finding a pair takes six times the memory of storing it
_TIE = 1e-14  # a pair this close to the radius weighs nothing, and round-off decides if it counts
_CELLS_COUNTED = 1000

_in_use: WeakValueDictionary[object, csr_array] = WeakValueDictionary()  # which models share


def cone(layout: Layout, radius: float, field: str) -> csr_array:
    """A cell weighs by its size, times the radius less its distance. Each row adds up to 1."""
    from scipy.spatial import KDTree

    corners, axes = layout.mesh.points, layout.seams.axes
    extent, periods = np.ptp(corners, axis=0), np.zeros(3)
    periods[axes] = extent[axes]
    tree = KDTree(layout.centres - corners.min(axis=0), boxsize=periods if axes else None)
    if (count := tree.count_neighbors(tree, radius)) > MAX_PAIRS:
        raise InputError(f"{field}: {radius:g} joins {count:,} pairs of cells. Use a smaller one")
    if count == tree.n:
        warn(f"{field}: {radius:g} is less than the cells' spacing, so it does nothing.")
    elif radius >= np.linalg.norm(extent):
        warn(f"{field}: {radius:g} spans the whole domain. It is a length, not a count of cells.")
    sizes = np.abs(layout.maps.determinants())
    key = (*map(array_hash, (layout.centres, sizes, periods)), radius)
    if (matrix := _in_use.get(key)) is None:
        matrix = _in_use[key] = _weights(tree, radius, sizes, count)
    return matrix


def estimated_pairs(centres: Array, radius: float) -> float:
    """Estimate the pairs of cells that a filter joins, from the neighbours of some of them."""
    some = np.random.default_rng(0).permutation(centres)[:_CELLS_COUNTED]
    # No tree, so that `reprolab check` starts without SciPy. A slab along x holds all neighbours.
    ordered = centres[np.argsort(centres[:, 0])]
    slabs = np.searchsorted(ordered[:, 0], some[:, :1] + np.array([-radius, radius]), "right")
    counts = [
        (np.square(ordered[start:stop] - centre).sum(axis=1) <= radius**2).sum()
        for centre, (start, stop) in zip(some, slabs, strict=True)
    ]
    return float(np.mean(counts) * len(centres))


def _weights(tree: KDTree, radius: float, sizes: Array, count: int) -> csr_array:
    """Fill the matrix of `count` pairs a few rows at a time, so that no copy of it is needed."""
    from scipy.spatial import KDTree

    weights, columns = np.empty(count), np.empty(count, np.int32)
    starts = np.zeros(tree.n + 1, np.int32)
    for cells in np.array_split(np.arange(tree.n), min(tree.n, 1 + count // _PAIRS_AT_ONCE)):
        some = KDTree(tree.data[cells], boxsize=tree.boxsize)
        pairs = some.sparse_distance_matrix(tree, radius, output_type="ndarray")
        pairs = pairs[pairs["v"] < (1 - _TIE) * radius]
        rows, own = pairs["i"], (radius - pairs["v"]) * sizes[pairs["j"]]
        own /= np.bincount(rows, own)[rows]
        block = sparse((own, (rows, pairs["j"])), (len(cells), tree.n))
        starts[cells + 1] = starts[cells[0]] + block.indptr[1:]
        span = slice(starts[cells[0]], starts[cells[-1] + 1])
        weights[span], columns[span] = block.data, block.indices
    return sparse((weights[: starts[-1]], columns[: starts[-1]], starts), (tree.n, tree.n))
