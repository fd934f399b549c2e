"""Compute the Jacobians of training samples, for derivative-informed training.

The solution u of the PDE depends on inputs m, which are a transform of random variables w. Adjoint
solves give the Jacobian of u's coefficients in the output basis, with one solve per coefficient.
It has two uses:

- An input basis that spans the directions to which u is most sensitive. This is the active subspace
  of Zahm, Constantine, Prieur and Marzouk (SIAM J. Sci. Comput. 42, 2020).
- A Jacobian in the two bases for each sample, which the loss then fits. This follows the
  derivative-informed neural operators (DINO) of O'Leary-Roseberry, Chen, Villa and Ghattas
  (J. Comput. Phys. 496, 2024).

A `plan` is one case of a study with its files. A chunk is a file of consecutive samples. Each
`compute_` function returns the arrays and the metadata of one file, which is an `Artifact`.

The network maps the coordinates of its input in an *input basis* to those of u in an *output
basis*. A basis file has the basis `vectors` as rows. If there are several fields, it also has
`units`, by which their values are divided to make them alike in size. "By w" means with respect to
w, and V' is the transpose of V.
"""

from collections.abc import Iterator, Sequence
from itertools import batched
from typing import TYPE_CHECKING, cast

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.operators.network_input import NetworkInput
from reprolab.operators.svd import spooled, truncated_svd
from reprolab.study.job import ArraysAndMetadata
from reprolab.study.models import model_for
from reprolab.study.networks.bases import (
    Standardization,
    project_samples,
    sample_blocks,
    training_count,
    training_mean,
)
from reprolab.study.plan import TrainedCase

if TYPE_CHECKING:
    from reprolab.fem import SteadyModel

# Each whitened coordinate is scaled by this power of its relative singular value. With all of them
# equally large, a network fits noise in the unimportant ones. The rule is our own, and the power
# was chosen on validation samples.
_SINGULAR_VALUE_EXPONENT = 0.7
_MIN_RELATIVE_SINGULAR_VALUE = 1e-6  # a choice that keeps the scaling invertible
_JACOBIANS_PER_BATCH = 8  # a choice that bounds the memory: each has a column for every input value


def input_basis_file(plan: TrainedCase) -> Artifact | None:
    """Return the file of the input basis, whether from samples or Jacobians, if there is one."""
    if plan.input_basis is not None:  # the basis from an SVD of the input samples
        return plan.input_basis.file
    return Artifact(plan.derivatives_folder / "basis.npz") if plan.derivatives_folder else None


def jacobian_chunks(plan: TrainedCase) -> Iterator[tuple[list[int], Artifact]]:
    """Yield the indices of the solved training samples in each file of Jacobians, and the file."""
    if plan.derivatives_folder is None or plan.spec.optimizer.jacobian_weight == 0:
        return
    count = plan.spec.data.training_rows
    solved = set(plan.training.solved_indices(count))
    for chunk_indices, _ in plan.training.chunks(count):
        if indices := [index for index in chunk_indices if index in solved]:
            yield (
                indices,
                Artifact(plan.derivatives_folder / f"jacobians-{chunk_indices.start:07}.npz"),
            )


def compute_derivative_basis(plan: TrainedCase, output_basis: Artifact) -> ArraysAndMetadata:
    """Compute an input basis from the leading right singular vectors of stacked Jacobians.

    Write w = mean + S z, where z is standard normal. A Jacobian G by w becomes G S by z. The right
    singular vectors V of the stacked G S give the coordinates V'z, which are linear in w.

    The basis is not orthonormal, so the file holds two (rank, input values) matrices: `vectors`
    maps a change of w to coordinates, and row i of `directions` is the change of w that moves
    coordinate i alone by 1.
    """
    settings = plan.portable_spec["network"]
    indices = plan.training.solved_indices(plan.spec.data.training_rows)[
        : settings["basis_samples"]
    ]
    # The distribution of w. `whiten` multiplies rows by S, `unwhiten` undoes that, and `covariance`
    # multiplies them by the covariance of w.
    prior = model_for(plan).prior
    jacobians = _output_jacobians(plan, output_basis, indices)
    # The stack can be far larger than memory.
    with spooled(prior.whiten(jacobian).astype(np.float32) for jacobian in jacobians) as stack:
        singular_values, whitened_vectors = truncated_svd(stack, settings["input_rank"])
    vectors = prior.unwhiten(whitened_vectors)
    directions = prior.covariance(vectors)

    # S may be approximate, so use the coordinates' true covariance to make them exactly white.
    cholesky = np.linalg.cholesky(vectors @ directions.T)
    relative_values = singular_values / (singular_values[0] or 1)
    relative_values = np.maximum(relative_values, _MIN_RELATIVE_SINGULAR_VALUE)
    scales = relative_values[:, None] ** _SINGULAR_VALUE_EXPONENT
    vectors = np.linalg.solve(cholesky, vectors) * scales
    directions = np.linalg.solve(cholesky, directions) / scales

    # The file also holds the mean of w and each sample's coordinates, which training needs.
    blocks = sample_blocks(plan, "w")  # reads the training samples of w, a block at a time
    centring = Standardization(training_mean(blocks, training_count(plan)))
    return project_samples(blocks, centring, vectors) | {
        "directions": directions.astype(np.float32),
        "singular_values": singular_values,
    }, {}


def compute_jacobians(
    plan: TrainedCase, input_basis: Artifact, output_basis: Artifact, indices: Sequence[int]
) -> ArraysAndMetadata:
    """Compute d(output coordinates)/d(input coordinates), as (samples, output rank, input rank)."""
    basis = input_basis.arrays()
    # An orthonormal basis has no `directions`, since its vectors serve as both.
    directions = basis.get("directions", basis["vectors"])[: plan.spec.network.ranks["input_rank"]]
    directions = (directions * basis.get("units", 1)).astype(np.float32)
    # A shape has few parameters and needs a large output basis, so tangents are far fewer.
    is_tall = len(directions) < plan.spec.network.ranks["output_rank"]
    if is_tall and plan.spec.geometry.morph and not plan.spec.time:
        return {"jacobians": _jacobians_by_tangents(plan, output_basis, directions, indices)}, {}
    reduced = [
        jacobian.astype(np.float32) @ directions.T
        for jacobian in _output_jacobians(plan, output_basis, indices)
    ]
    return {"jacobians": np.array(reduced)}, {}


def _output_jacobians(
    plan: TrainedCase, output_basis: Artifact, indices: Sequence[int]
) -> Iterator[Array]:
    """Yield the Jacobian of the output coordinates by the network's input, which is m or w.

    Each has the shape (output rank, input values). `indices` are ascending training samples.
    """
    model = model_for(plan)
    network_input = NetworkInput.from_spec(plan.spec, model.layout)
    projection = _output_projection(plan, output_basis)
    for m, u, labels in _sample_batches(plan, indices):
        for row, jacobian in enumerate(model.jacobians(m, u, projection, labels)):
            yield network_input.gradient_by_network_input(jacobian, m[row : row + 1])


def _jacobians_by_tangents(
    plan: TrainedCase, output_basis: Artifact, directions: Array, indices: Sequence[int]
) -> Array:
    """Return (samples, output rank, directions), with one linear solve for each direction."""
    model = cast("SteadyModel", model_for(plan))
    network_input = NetworkInput.from_spec(plan.spec, model.layout)
    projection = _output_projection(plan, output_basis)
    jacobians = []
    for m, u, labels in _sample_batches(plan, indices):
        # The transforms act entry by entry, so they scale a direction as they scale a gradient.
        changes = [
            network_input.gradient_by_network_input(directions.astype(float), row[None])
            for row in m
        ]
        tangents = np.concatenate(model.tangents(m, u, changes, labels))
        jacobians.append((tangents @ projection.T).reshape(len(m), len(directions), -1).mT)
    return np.concatenate(jacobians, dtype=np.float32)


def _output_projection(plan: TrainedCase, output_basis: Artifact) -> Array:
    basis = output_basis.arrays()
    vectors = basis["vectors"][: plan.spec.network.ranks["output_rank"]]
    return np.asarray(vectors / basis.get("units", 1))


def _sample_batches(
    plan: TrainedCase, indices: Sequence[int]
) -> Iterator[tuple[Array, Array, list[str]]]:
    """Yield m, u and the labels of these training samples, in small batches."""
    # `chunks(n)` yields the range of indices and the file of each chunk of the first n samples.
    for chunk_indices, chunk in plan.training.chunks(indices[-1] + 1):
        wanted = [index for index in chunk_indices if index in indices]
        if not wanted:
            continue
        m, u = chunk.arrays("m", "u").values()
        for batch in batched(wanted, _JACOBIANS_PER_BATCH):
            rows = [index - chunk_indices.start for index in batch]
            yield m[rows], u[rows], [f"train sample {index}" for index in batch]
