"""A truncated SVD of a matrix whose rows arrive in blocks, so that it need not fit in memory.

The right singular vectors of the centred training samples are the bases for a neural network's
inputs and outputs (principal component analysis). The method is the randomized SVD with one
power iteration of Halko, Martinsson and Tropp (SIAM Review 53, 2011). Its random numbers are
seeded, so the result is reproducible.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from reprolab.base.arrays import Array, canonical_signs

# A function that yields the rows of a matrix in blocks. It is called once for each pass over them.
type RowBlocks = Callable[[], Iterable[Array]]

# Extra rows of the random sketch. This choice trades time for accuracy in the last vectors.
_OVERSAMPLING = 48
# Singular values below this fraction of the first count as zero. It is the resolution of float32,
# in which networks are trained.
_RANK_TOLERANCE = 1e-7
# This choice exceeds the usual ranks of a basis, so that one SVD serves them all. The file names
# of stored bases depend on it.
_MIN_STORED_RANK = 128


def stored_rank(rank: int) -> int:
    """Return how many singular vectors to compute and store for a basis of this rank.

    The number is rounded up to a power of two, so networks of similar ranks share one SVD. It does
    not depend on which other networks a study has, so neither does the basis.
    """
    return max(_MIN_STORED_RANK, 1 << (rank - 1).bit_length())


@contextmanager
def spooled(blocks: Iterable[Array]) -> Iterator[RowBlocks]:
    """Keep blocks in temporary files, so that several passes neither recompute nor hold them."""
    with TemporaryDirectory(prefix="reprolab-") as folder:
        paths: list[Path] = []
        for block in blocks:
            paths.append(Path(folder, f"{len(paths)}.npy"))
            np.save(paths[-1], block)
        yield lambda: (np.load(path).astype(float) for path in paths)


def truncated_svd(blocks: RowBlocks, rank: int) -> tuple[Array, Array]:
    """Return up to `rank` leading singular values, and their right singular vectors as rows.

    The result is exact if the matrix has at most `rank + _OVERSAMPLING` rows. Each vector's sign is
    fixed by a rule, because round-off would otherwise decide it.
    """
    random = np.random.default_rng(0)
    sketch_size = rank + _OVERSAMPLING

    # Random combinations of the rows nearly span the leading singular vectors.
    sketch = np.zeros(())
    row_count = 0
    for block in blocks():
        sketch = sketch + random.standard_normal((len(block), sketch_size)).T @ block
        row_count += len(block)
    subspace = np.linalg.qr(sketch[:row_count].T).Q  # the sketch's rank is at most `row_count`

    if row_count > sketch_size:  # one power iteration improves the subspace
        sketch = sum(((block @ subspace).T @ block for block in blocks()), np.zeros(()))
        subspace = np.linalg.qr(sketch.T).Q

    # The projected matrix has the same SVD as its R factor, which can be updated block by block.
    r_factor = np.zeros((0, subspace.shape[1]))
    for block in blocks():
        r_factor = np.linalg.qr(np.vstack([r_factor, block @ subspace]), mode="r")
    _, singular_values, vectors_in_subspace = np.linalg.svd(r_factor, full_matrices=False)
    vectors = vectors_in_subspace[:rank] @ subspace.T
    return singular_values[:rank], vectors * canonical_signs(vectors)[:, None]


def replace_null_vectors(singular_values: Array, vectors: Array, representatives: Array) -> Array:
    """Replace the singular vectors beyond the numerical rank by seeded orthonormal ones.

    Round-off decides those vectors. They would change if a constant were added to the samples, and
    so would a network's errors along them. As far as the dimension allows, the new vectors satisfy
    the samples' constraints: they are zero in columns that never vary, such as Dirichlet nodes, and
    equal in columns that periodic boundaries join. `representatives` gives, for each column, the
    index of the first column that is joined to it, which is usually its own.
    """
    rank = int((singular_values > _RANK_TOLERANCE * singular_values[0]).sum())
    if rank in (0, len(vectors)):
        return vectors
    column_norms = np.linalg.norm(singular_values[:rank, None] * vectors[:rank], axis=0)
    varies = column_norms > _RANK_TOLERANCE * column_norms.max()
    constrained_count = max(len(np.unique(representatives[varies])) - rank, 0)
    replacements = np.random.default_rng(2).standard_normal(vectors[rank:].shape)
    replacements[:constrained_count] = replacements[:constrained_count, representatives] * varies
    q_factor, r_factor = np.linalg.qr(np.vstack([vectors[:rank], replacements]).T)
    orthonormal = (q_factor * np.copysign(1, r_factor.diagonal())).T
    return np.vstack([vectors[:rank], orthonormal[rank:]])
