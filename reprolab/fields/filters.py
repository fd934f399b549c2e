"""Averaging the cells' values over their neighbours."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reprolab.errors import InputError, warn
from reprolab.fields.layout import Layout, sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_PAIRS = 100_000_000


def cone(layout: Layout, radius: float, field: str) -> csr_array:
    """A cell weighs by its size, times the radius less its distance. Each row adds up to 1."""
    from scipy.spatial import KDTree

    corners, axes = layout.mesh.points, layout.seams.axes
    extent, periods = np.ptp(corners, axis=0), np.zeros(3)
    periods[axes] = extent[axes]
    tree = KDTree(layout.centres - corners.min(axis=0), boxsize=periods if axes else None)
    if (count := tree.count_neighbors(tree, radius)) > _MOST_PAIRS:
        raise InputError(f"{field}: {radius:g} joins {count:,} pairs of cells. Use a smaller one")
    if count == tree.n:
        warn(f"{field}: {radius:g} is less than the cells' spacing, so it does nothing.")
    elif radius >= np.linalg.norm(extent):
        warn(f"{field}: {radius:g} spans the whole domain. It is a length, not a count of cells.")
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    rows, columns = pairs["i"], pairs["j"]
    weights = (radius - pairs["v"]) * np.abs(layout.maps.determinants())[columns]
    return sparse((weights / np.bincount(rows, weights)[rows], (rows, columns)), (tree.n, tree.n))
