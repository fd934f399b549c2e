"""Which triangle each pixel sees. A depth buffer in NumPy needs no screen and no OpenGL."""

import numpy as np

from reprolab.base.arrays import Array

_PIXELS_AT_ONCE = 1_000_000
_SEAM = 1e-9  # a pixel on an edge belongs to both triangles


def nearest_triangles(corners: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """For each pixel: its triangle or -1, the weights of that one's corners, and its depth.

    `corners` are (triangles, 3, 3), each with a column, a row and a depth.
    """
    first = np.ceil(corners[..., :2].min(axis=1)).clip(0).astype(int)
    last = np.floor(np.minimum(corners[..., :2].max(axis=1), np.flip(shape) - 1)).astype(int)
    spans = (last - first + 1).clip(0)
    counts = spans.prod(axis=1)
    seen, depths = np.full(shape, -1), np.full(shape, np.inf)
    weights, chunks = np.zeros((*shape, 3)), np.cumsum(counts) // _PIXELS_AT_ONCE
    for some in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(chunks)) + 1):
        which = np.repeat(some, counts[some])
        rank = np.arange(len(which)) - np.repeat(
            np.cumsum(counts[some]) - counts[some], counts[some]
        )
        pixels = first[which] + np.column_stack(np.divmod(rank, spans[which, 0])[::-1])
        shares = _barycentric(corners[which, :, :2] - pixels[:, None])
        inside = (shares >= -_SEAM).all(axis=1)
        which, shares, (columns, rows) = which[inside], shares[inside], pixels[inside].T
        depth = (shares * corners[which, :, 2]).sum(axis=1)
        np.minimum.at(depths, (rows, columns), depth)
        wins = depth == depths[rows, columns]
        seen[rows[wins], columns[wins]] = which[wins]
        weights[rows[wins], columns[wins]] = shares[wins]
    return seen, weights, depths


@np.errstate(all="ignore")
def _barycentric(spokes: Array) -> Array:
    """Of the origin. A triangle that is seen on edge holds no point."""
    one, other = np.roll(spokes, -1, axis=1), np.roll(spokes, -2, axis=1)
    areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
    return np.asarray(areas / areas.sum(axis=1, keepdims=True))
