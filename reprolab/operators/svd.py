"""Leading singular vectors of rows that arrive in blocks, so that they need not fit in memory."""

from collections.abc import Callable, Iterable

import numpy as np

from reprolab.base.arrays import Array, canonical_signs

type Blocks = Callable[[], Iterable[Array]]

_OVERSAMPLING = 48
_NEGLIGIBLE = 1e-7  # of the first singular value: the resolution of float32, in which we train


def shared_width(rank: int) -> int:
    """The size of the SVD from which a rank is cut. It depends on no other rank of the sweep."""
    return max(128, 1 << (rank - 1).bit_length())


def right_singular_vectors(blocks: Blocks, width: int) -> tuple[Array, Array]:
    """Up to `width` singular values and vectors (as rows), by randomized subspace iteration.

    `blocks` is called once for each pass over the rows. Few rows give the exact SVD.
    """
    random = np.random.default_rng(0)
    sketch_size = width + _OVERSAMPLING
    sketch, rows = np.zeros(()), 0
    for block in blocks():
        sketch = sketch + random.standard_normal((len(block), sketch_size)).T @ block
        rows += len(block)
    span = np.linalg.qr(sketch[:rows].T).Q
    if rows > sketch_size:  # or else the sketch spans them all
        span = np.linalg.qr(sum(((block @ span).T @ block for block in blocks()), np.zeros(())).T).Q
    triangle = np.zeros((0, span.shape[1]))
    for block in blocks():
        triangle = np.linalg.qr(np.vstack([triangle, block @ span]), mode="r")
    _, values, rotation = np.linalg.svd(triangle, full_matrices=False)
    vectors = rotation[:width] @ span.T
    return values[:width], vectors * canonical_signs(vectors)[:, None]


def without_round_off(values: Array, vectors: Array, sources: Array) -> Array:
    """Replace the singular vectors beyond the rows' numerical rank by seeded orthonormal ones.

    Round-off decides those vectors, so they would change with the offset of a state, and a
    network's errors along them would too. As far as the dimension allows, the new ones are zero
    where the rows never vary, and equal in entries that have the same `sources`.
    """
    rank = int((values > _NEGLIGIBLE * values[0]).sum())
    if rank in (0, len(vectors)):
        return vectors
    spread = np.linalg.norm(values[:rank, None] * vectors[:rank], axis=0)
    varies = spread > _NEGLIGIBLE * spread.max()
    room = max(len(np.unique(sources[varies])) - rank, 0)
    fill = np.random.default_rng(2).standard_normal(vectors[rank:].shape)
    fill[:room] = fill[:room, sources] * varies
    orthonormal, triangle = np.linalg.qr(np.vstack([vectors[:rank], fill]).T)
    return np.vstack([vectors[:rank], (orthonormal * np.copysign(1, triangle.diagonal())).T[rank:]])
