"""SVD bases of a pool's fields. Centring and the SVD see training rows only."""

from collections.abc import Iterator
from itertools import batched

import numpy as np

from reprolab.arrays import Array
from reprolab.mesh import Mesh
from reprolab.operators.svd import Blocks, right_singular_vectors
from reprolab.spec.transform import invert
from reprolab.study.job import Product
from reprolab.study.plan import Basis, Plan
from reprolab.study.pool import CHUNK_ROWS

_BYTES_KEPT = 400e6  # larger fields are read again for each pass
_BLOCK_BYTES = 50e6


def field_blocks(plan: Plan, field: str) -> Blocks:
    """A network's samples of m, w or u, in blocks that can be gone through many times."""
    mesh, count = Mesh.load(plan.mesh), plan.spec.data.samples
    row_bytes = 8 * mesh.nodes * (plan.spec.problem.components if field == "u" else 1)
    chunks_per_block = int(np.clip(_BLOCK_BYTES // (row_bytes * CHUNK_ROWS), 1, 16))

    def read() -> Iterator[Array]:
        for chunks in batched(
            plan.training.blocks(count, "u" if field == "u" else "m"), chunks_per_block
        ):
            block = np.concatenate([rows for (rows,) in chunks])
            yield invert(plan.spec.prior.transform, block, mesh.points) if field == "w" else block

    if count * row_bytes > _BYTES_KEPT:
        return read
    kept = list(read())
    return lambda: kept


def first_rows(blocks: Blocks, count: int) -> Iterator[Array]:
    for block in blocks():
        yield block[:count]
        if (count := count - len(block)) <= 0:
            return


def training_mean(blocks: Blocks, rows: int) -> Array:
    return np.asarray(sum(block.sum(axis=0) for block in first_rows(blocks, rows)) / rows)


def compute_basis(plan: Plan, basis: Basis) -> Product:
    blocks, rows = field_blocks(plan, basis.field), plan.spec.data.training_rows
    mean = training_mean(blocks, rows)
    values, vectors = right_singular_vectors(_centred(blocks, mean, rows), basis.width)
    return describe(blocks, mean, vectors) | {"singular_values": values}, {}


def compute_spectrum(plan: Plan) -> Product:
    """Singular values alone, further than a basis goes, for the figure."""
    rows, spectra = plan.spec.data.training_rows, {}
    for field, width in (("m", 600), ("u", 200)):
        blocks = field_blocks(plan, field)
        mean = training_mean(blocks, rows)
        affordable = min(width, max(50, 20_000_000 // len(mean)))
        spectra[field], _ = right_singular_vectors(_centred(blocks, mean, rows), affordable)
    return spectra, {}


def _centred(blocks: Blocks, mean: Array, rows: int) -> Blocks:
    return lambda: (block - mean for block in first_rows(blocks, rows))


def describe(blocks: Blocks, mean: Array, vectors: Array) -> dict[str, Array]:
    """All that training needs of the samples, so that it never reads them at full size."""
    coordinates, sizes, deviations = [], [], []
    for block in blocks():
        centred = block - mean
        coordinates.append(centred @ vectors.T)
        sizes.append(np.linalg.norm(block, axis=1))
        deviations.append(np.linalg.norm(centred, axis=1))
    return {
        "mean": mean,
        "vectors": vectors.astype(np.float32),
        "coordinates": np.concatenate(coordinates),
        "sizes": np.concatenate(sizes),
        "deviations": np.concatenate(deviations),
    }
