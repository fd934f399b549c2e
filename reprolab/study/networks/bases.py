"""Fit the means and the SVD bases in which a neural network sees a PDE's inputs and solutions.

This is the principal component analysis of PCA-Net (Bhattacharya, Hosseini, Kovachki and Stuart,
SMAI J. Comput. Math. 7, 2021). It is applied to one `variable` at a time:

- "m", the inputs of the PDE;
- "w", the random variables from which the user's formula computes m, as in m = exp(w);
- "u", the solution, whose unknown fields are called states.

A row holds all values of one sample, with the named inputs or states (the "fields") one after
another. A state's "size" is its norm after subtracting its reference level, which is its lowest
Dirichlet or initial value. A `plan` holds the settings (`spec`) and the files of one case of a
study, and `plan.training` its stored training and validation samples. The mean and the SVD see only
the training rows, and those that `network.enrichment` adds. Nothing here imports torch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import batched, chain
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import FieldSet
from reprolab.fields.transforms import Transforms
from reprolab.operators.svd import RowBlocks, replace_null_vectors, spooled, truncated_svd
from reprolab.study.job import ArraysAndMetadata
from reprolab.study.models import layout_for
from reprolab.study.networks.enrichment import enrichment_rows
from reprolab.study.networks.state_sizes import squared_state_sizes
from reprolab.study.plan import Basis, TrainedCase
from reprolab.study.samples.sample_sets import CHUNK_ROWS

# These choices trade memory against time. Samples that exceed `_MAX_CACHED_BYTES` are read from
# disk again in each pass. A block joins several stored files (chunks), within the other two limits.
_MAX_CACHED_BYTES = 400e6
_MAX_BLOCK_BYTES = 50e6
_MAX_CHUNKS_PER_BLOCK = 16
# A state whose size is below this fraction of its norm is constant but for float64 round-off.
_RELATIVE_ROUND_OFF = 1e-12
# How many singular values the report's figure shows. On a large mesh there are fewer, so that the
# singular vectors hold at most `_MAX_SPECTRUM_VALUES` numbers (160 MB). All three are choices.
_SPECTRUM_LENGTHS = {"m": 600, "u": 200}
_MAX_SPECTRUM_VALUES = 20_000_000
_MIN_SPECTRUM_LENGTH = 50


def training_count(plan: TrainedCase) -> int:
    """Return the number of training samples that have a solution. Validation rows follow them."""
    return len(plan.training.solved_indices(plan.spec.data.training_rows))


def sample_blocks(plan: TrainedCase, variable: str) -> RowBlocks:
    """Return a function that yields the training and validation rows of m, w or u in blocks."""
    fields = _fields_of(plan, variable)
    sample_count = plan.spec.data.samples
    row_bytes = 8 * fields.size
    chunks_per_block = int(
        np.clip(_MAX_BLOCK_BYTES // (row_bytes * CHUNK_ROWS), 1, _MAX_CHUNKS_PER_BLOCK)
    )

    def read() -> Iterator[Array]:
        chunks = plan.training.blocks(sample_count, "u" if variable == "u" else "m")
        for group in batched(chunks, chunks_per_block):
            block = np.concatenate([rows for (rows,) in group])
            yield (
                Transforms(plan.spec.distributions, fields).invert(block)
                if variable == "w"
                else block
            )

    if sample_count * row_bytes > _MAX_CACHED_BYTES:
        return read
    cached = list(read())
    return lambda: cached


def training_mean(blocks: RowBlocks, count: int) -> Array:
    """Return the mean of the first `count` rows."""
    return np.asarray(sum(block.sum(axis=0) for block in _first_rows(blocks, count)) / count)


@dataclass(frozen=True)
class Standardization:
    """The mean and the units of a variable, with which the network later shifts and scales it.

    Attributes
    ----------
    mean : (values,)
    units : (values,) or None
        Divisors that make several inputs, or several states, alike in size. An input's unit is its
        root mean square deviation, or its norm if it never varied. A state's unit is its size (see
        `squared_state_sizes`), against which its error is measured. A single field needs none.
    solution_sizes : (samples,) or None
        For u, the size of each sample in these units.
    """

    mean: Array
    units: Array | None = None
    solution_sizes: Array | None = None

    @classmethod
    def fit(
        cls, plan: TrainedCase, variable: str, blocks: RowBlocks, per_value: bool = False
    ) -> Self:
        """Fit to the training rows.

        The units give each input as a whole the same norm, which suits an SVD. With `per_value`
        they give its single values the same size, which suits a network on nodal values.
        """
        count = training_count(plan)
        fields = _fields_of(plan, variable)
        mean = _mean_with_exact_constants(blocks, count, fields)
        if variable == "u":
            return cls._for_states(fields, mean, squared_state_sizes(plan, count), count)
        if len(fields) == 1:
            return cls(mean)
        squares = np.asarray(
            sum(np.square(block - mean).sum(axis=0) for block in _first_rows(blocks, count))
        )
        combine = np.mean if per_value else np.sum
        deviations = np.sqrt([combine(squares[field.row_slice]) / count for field in fields])
        norms = [np.sqrt(combine(mean[field.row_slice] ** 2)) or 1 for field in fields]
        return cls(mean, fields.repeat_per_entry(np.where(deviations > 0, deviations, norms)))

    @classmethod
    def _for_states(cls, states: FieldSet, mean: Array, squared_sizes: Array, count: int) -> Self:
        """Choose the units of u. `squared_sizes` is (samples, states), with training rows first."""
        if len(states) == 1:
            return cls(mean, None, np.sqrt(squared_sizes[:, 0]))
        sizes = np.sqrt(squared_sizes[:count].mean(axis=0))
        norms = np.array([np.linalg.norm(mean[state.row_slice]) for state in states])
        fallback = np.where(norms > 0, norms, 1)
        units = np.where(sizes > _RELATIVE_ROUND_OFF * norms, sizes, fallback)
        return cls(
            mean, states.repeat_per_entry(units), np.sqrt((squared_sizes / units**2).sum(axis=1))
        )

    def apply(self, rows: Array) -> Array:
        """Subtract the mean and divide by the units."""
        return self.in_units(rows - self.mean)

    def sample_sizes(self, blocks: RowBlocks) -> Array:
        """Return the size of each sample in these units. For inputs it is the plain norm."""
        if self.solution_sizes is not None:
            return self.solution_sizes
        return np.concatenate([np.linalg.norm(self.in_units(rows), axis=1) for rows in blocks()])

    def to_arrays(self) -> dict[str, Array]:
        return {"mean": self.mean} | ({} if self.units is None else {"units": self.units})

    def in_units(self, rows: Array) -> Array:
        """Divide by the units."""
        return rows if self.units is None else rows / self.units


def compute_basis(plan: TrainedCase, basis: Basis) -> ArraysAndMetadata:
    """Return a basis of `basis.rank` vectors (see `project_samples`), and empty file metadata."""
    blocks = sample_blocks(plan, basis.variable)
    standardization = Standardization.fit(plan, basis.variable, blocks)
    added_rows = enrichment_rows(plan, basis.variable, standardization.mean)
    with spooled(map(standardization.in_units, added_rows)) as added:
        singular_values, vectors = _svd_of_training_rows(
            plan, blocks, standardization, basis.rank, added
        )
    if basis.variable == "u":
        # Singular vectors beyond the numerical rank are round-off, and get seeded replacements.
        # Those must be periodic too, so find for each value of u the value that it is a periodic
        # copy of (usually itself). A snapshot is one state at one saved time.
        snapshots = [snapshot for state in layout_for(plan).states for snapshot in state.snapshots]
        representatives = np.concatenate(
            [snapshot.entries(snapshot.point_representatives).ravel() for snapshot in snapshots]
        )
        vectors = replace_null_vectors(singular_values, vectors, representatives)
    arrays = project_samples(blocks, standardization, vectors)
    return arrays | {"singular_values": singular_values}, {}


def compute_spectrum(plan: TrainedCase) -> ArraysAndMetadata:
    """Return the singular values of m and u for the report's figure, and empty metadata."""
    spectra = {}
    for variable, wanted_length in _SPECTRUM_LENGTHS.items():
        blocks = sample_blocks(plan, variable)
        standardization = Standardization.fit(plan, variable, blocks)
        max_length = max(_MIN_SPECTRUM_LENGTH, _MAX_SPECTRUM_VALUES // len(standardization.mean))
        length = min(wanted_length, max_length)
        spectra[variable], _ = _svd_of_training_rows(plan, blocks, standardization, length)
    return spectra, {}


def project_samples(
    blocks: RowBlocks, standardization: Standardization, vectors: Array
) -> dict[str, Array]:
    """Return all that training needs of the samples, so that it never reads them at full size.

    Beside the `mean`, any `units` and the basis `vectors`, that is for each sample: its
    `coordinates` in the basis, its size (`sizes`), and its distance from the mean (`deviations`).
    `vectors` has one basis vector in each row.
    """
    coordinates = []
    distances_from_mean = []
    for block in blocks():
        standardized = standardization.apply(block)
        coordinates.append(standardized @ vectors.T)
        distances_from_mean.append(np.linalg.norm(standardized, axis=1))
    return standardization.to_arrays() | {
        "vectors": vectors.astype(np.float32),
        "coordinates": np.concatenate(coordinates),
        "sizes": standardization.sample_sizes(blocks),
        "deviations": np.concatenate(distances_from_mean),
    }


def _fields_of(plan: TrainedCase, variable: str) -> FieldSet:
    layout = layout_for(plan)
    return layout.states if variable == "u" else layout.inputs


def _first_rows(blocks: RowBlocks, count: int) -> Iterator[Array]:
    remaining = count
    for block in blocks():
        yield block[:remaining]
        remaining -= len(block)
        if remaining <= 0:
            return


def _mean_with_exact_constants(blocks: RowBlocks, count: int, fields: FieldSet) -> Array:
    """Return the mean of the first `count` rows, without round-off in fields that never vary.

    That round-off would be their only deviation, and would be scaled up into a feature.
    """
    mean = training_mean(blocks, count)
    first_row = next(_first_rows(blocks, 1))[0]
    varies = np.zeros(len(mean), bool)
    for block in _first_rows(blocks, count):
        varies |= (block != first_row).any(axis=0)
    for field in fields:
        if not varies[field.row_slice].any():
            mean[field.row_slice] = first_row[field.row_slice]
    return mean


def _svd_of_training_rows(
    plan: TrainedCase,
    blocks: RowBlocks,
    standardization: Standardization,
    rank: int,
    added: RowBlocks = tuple,
) -> tuple[Array, Array]:
    """`added` yields further rows, which are already standardized."""
    count = training_count(plan)
    return truncated_svd(
        lambda: chain(map(standardization.apply, _first_rows(blocks, count)), added()), rank
    )
