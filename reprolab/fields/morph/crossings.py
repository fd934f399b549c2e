"""Finds where a displacement pushes the boundary through itself, which inverts no cell.

It happens when a slot closes too far, or a strip is rolled up. The boundary is taken as straight
segments or triangles between its vertices, which are called its *pieces*.
"""

from functools import cached_property
from itertools import batched, chain

import numpy as np

from reprolab.base.arrays import Array
from reprolab.mesh import Mesh
from reprolab.mesh.cells import facets
from reprolab.mesh.cells.mapping import CellMaps, search_tree

# The values below are choices.
# A motion across this fraction of the body's size may bring any two pieces together.
_LARGE_MOTION = 0.25
# A smaller one can only close a gap between pieces whose normals have a cosine below this.
_FACING_COSINE = -0.25
_MAX_PIECES_FOR_GAP = 4000  # Finding the narrowest gap compares all pairs.
_PIECES_PER_CHUNK = 256
_TOUCHING = 1e-7  # Pieces that overlap by less than this fraction of their size only touch.


class Crossings:
    """Tests the exterior boundary of one mesh in 2D or 3D."""

    def __init__(self, mesh: Mesh) -> None:
        mesh = mesh.straightened()
        exterior = facets.exterior_facet_indices(mesh)
        pieces = facets.vertices_of_facets(mesh, exterior)
        normals = facets.unit_normals(CellMaps(mesh), exterior)
        if pieces.shape[1] == 4:
            pieces = np.vstack([pieces[:, [0, 1, 3]], pieces[:, [0, 3, 2]]])
            normals = np.vstack([normals, normals])
        self._vertices, inverse = np.unique(pieces, return_inverse=True)
        self._pieces = inverse.reshape(pieces.shape)
        self._points = mesh.points[self._vertices, : mesh.dimension]
        self._points -= self._points.mean(axis=0)
        self._origin = mesh.points[self._vertices[0], : mesh.dimension] - self._points[0]
        self._gap = self._narrowest_gap(normals)

    def find(self, displacements: Array) -> Array | None:
        """Return the unmoved centres of two pieces that cross, or None if there are none."""
        moves = displacements.take(self._vertices, axis=0)
        if 2 * np.sqrt(np.vecdot(moves, moves).max()) < self._gap:
            return None
        pairs = self._crossing_pairs(self._points + moves)
        if not len(pairs) or not len(pairs := np.setdiff1d(pairs, self._unmoved_pairs)):
            return None
        rows = np.array(divmod(pairs[0], len(self._pieces)))
        return np.asarray(self._origin + self._points[self._pieces[rows]].mean(axis=1))

    @cached_property
    def _unmoved_pairs(self) -> Array:
        """The pairs that cross already, as the chords of a thin curved wall may."""
        return self._crossing_pairs(self._points)

    def _narrowest_gap(self, normals: Array) -> float:
        """Return a lower bound on the distance between pieces that face each other."""
        if len(self._pieces) > _MAX_PIECES_FOR_GAP:
            return 0.0
        centres, radii = _bounding_balls(self._points[self._pieces])
        gap = _LARGE_MOTION * float(np.linalg.norm(np.ptp(self._points, axis=0)))
        heights = np.vecdot(centres, normals) - _TOUCHING * radii
        for batch in batched(range(len(centres)), _PIECES_PER_CHUNK):
            rows = np.array(batch)
            is_facing = normals[rows] @ normals.T < _FACING_COSINE
            is_facing &= normals[rows] @ centres.T > heights[rows, None]
            is_facing &= centres[rows] @ normals.T > heights
            first, second = np.nonzero(is_facing)
            distances = np.linalg.norm(centres[rows[first]] - centres[second], axis=1)
            gap = (distances - radii[rows[first]] - radii[second]).min(initial=gap)
        return gap

    def _crossing_pairs(self, points: Array) -> Array:
        """Return first * pieces + second for each two pieces that cross, with first < second."""
        corners = points[self._pieces]
        centres, radii = _bounding_balls(corners)
        # Of two balls that overlap, the larger finds the centre of the smaller.
        hits = search_tree(centres).query_ball_point(centres, 2 * radii)
        first = np.repeat(np.arange(len(hits)), [len(each) for each in hits])
        second = np.fromiter(chain.from_iterable(hits), int, len(first))
        is_apart = (self._pieces[first, :, None] != self._pieces[second, None]).all(axis=(1, 2))
        first, second = first[is_apart], second[is_apart]
        crosses = _pierces(corners[first], corners[second])
        crosses |= _pierces(corners[second], corners[first])
        low, high = np.sort([first[crosses], second[crosses]], axis=0)
        return np.asarray(low * len(corners) + high)


def _bounding_balls(corners: Array) -> tuple[Array, Array]:
    centres = corners.mean(axis=1)
    return centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)


def _pierces(first: Array, second: Array) -> Array:
    """Return for each pair of pieces whether an edge of the first passes through the second."""
    tangents = second[:, 1:] - second[:, :1]
    if first.shape[2] == 2:
        normals = tangents[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(tangents[:, 0], tangents[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = first - second[:, :1]
    heights = np.matvec(offsets, normals) / np.linalg.norm(tangents[:, :1], axis=2)
    next_heights = np.roll(heights, 1, axis=1)
    straddles = (heights.min(axis=1) < -_TOUCHING) & (heights.max(axis=1) > _TOUCHING)
    is_cut = straddles[:, None] & ((heights > 0) != (next_heights > 0))
    pairs, starts = np.nonzero(is_cut)
    fractions = (heights / np.where(is_cut, heights - next_heights, 1))[pairs, starts, None]
    cuts = (1 - fractions) * offsets[pairs, starts] + fractions * offsets[pairs, starts - 1]
    local = np.vecmat(cuts, np.linalg.pinv(tangents[pairs]))
    is_inside = (local.min(axis=1) > -_TOUCHING) & (local.sum(axis=1) < 1 + _TOUCHING)
    return np.isin(np.arange(len(first)), pairs[is_inside])
