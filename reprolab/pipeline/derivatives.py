"""Derivative data: an input basis from Jacobians, and each sample's Jacobian in reduced form."""

from collections.abc import Iterator, Sequence
from itertools import batched
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.operators.svd import right_singular_vectors
from reprolab.study.bases import Centring, describe, field_blocks, training_count, training_mean
from reprolab.study.job import Product
from reprolab.study.models import model_for
from reprolab.study.plan import Learned

# Each whitened coordinate is scaled by this power of its singular value. With all of them equally
# large, a network fits noise in the unimportant ones.
_EMPHASIS = 0.7
_AT_ONCE = 8  # whole Jacobians are large


def input_basis_file(plan: Learned) -> Artifact | None:
    if plan.input_basis is not None:
        return plan.input_basis.file
    return Artifact(plan.derivatives / "basis.npz") if plan.derivatives else None


def jacobian_chunks(plan: Learned) -> Iterator[tuple[list[int], Artifact]]:
    """Yield each file of Jacobians, with the indices of the training samples that it holds."""
    rows = plan.spec.data.training_rows
    if plan.derivatives is not None and plan.spec.optimizer.jacobian_weight > 0:
        solved = set(plan.training.solved(rows))
        for indices, _ in plan.training.chunks(rows):
            if wanted := [index for index in indices if index in solved]:
                yield wanted, Artifact(plan.derivatives / f"jacobians-{indices.start:07}.npz")


def compute_derivative_basis(plan: Learned, output_basis: Artifact) -> Product:
    """The leading right singular vectors of stacked Jacobians, in whitened coordinates.

    With w = S z for white z, a Jacobian G becomes G S. Its singular vectors V in z give coordinates
    V'z, which w alone determines. They are then made exactly white, as S may be approximate.
    """
    network, solved = plan.portable["network"], plan.training.solved(plan.spec.data.training_rows)
    prior = model_for(plan).prior
    # The stack can be far larger than memory, and only the basis is kept.
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        files: list[Path] = []
        for jacobian in _jacobians(plan, output_basis, solved[: network["basis_samples"]]):
            files.append(Path(scratch, f"{len(files)}.npy"))
            np.save(files[-1], prior.whiten(jacobian).astype(np.float32))
        values, vectors = right_singular_vectors(
            lambda: (np.load(file).astype(float) for file in files), network["input_rank"]
        )
    encoder = prior.unwhiten(vectors)
    directions = prior.covariance(encoder)
    root = np.linalg.cholesky(encoder @ directions.T)
    weights = np.maximum(values / (values[0] or 1), 1e-6)[:, None] ** _EMPHASIS
    encoder = np.linalg.solve(root, encoder) * weights
    directions = np.linalg.solve(root, directions) / weights
    blocks = field_blocks(plan, "w")
    described = describe(blocks, Centring(training_mean(blocks, training_count(plan))), encoder)
    return described | {"directions": directions.astype(np.float32), "singular_values": values}, {}


def compute_jacobians(
    plan: Learned, input_basis: Artifact, output_basis: Artifact, indices: Sequence[int]
) -> Product:
    """d(output coordinates)/d(input coordinates): (samples, output_rank, input_rank)."""
    stored, rank = input_basis.arrays(), plan.spec.network.ranks["input_rank"]
    directions = stored.get("directions", stored["vectors"])[:rank]
    directions = (directions * stored.get("units", 1)).astype(np.float32)
    whole = _jacobians(plan, output_basis, indices)
    reduced = [jacobian.astype(np.float32) @ directions.T for jacobian in whole]
    return {"jacobians": np.array(reduced)}, {}


def _jacobians(plan: Learned, output_basis: Artifact, indices: Sequence[int]) -> Iterator[Array]:
    """The output basis's rows of du/dm or du/dw, for training samples."""
    model, basis = model_for(plan), output_basis.arrays()
    outputs = basis["vectors"][: plan.spec.network.ranks["output_rank"]] / basis.get("units", 1)
    for held, chunk in plan.training.chunks(indices[-1] + 1):
        if wanted := [index for index in held if index in indices]:
            ms, us = chunk.arrays("m", "u").values()
            for some in batched(wanted, _AT_ONCE):
                rows = [index - held.start for index in some]
                found = model.jacobians(
                    ms[rows], us[rows], outputs, [f"train sample {i}" for i in some]
                )
                if plan.spec.network.input == "w":
                    slopes = model.transforms.slope(model.transforms.invert(ms[rows]))
                    found = list(map(np.multiply, found, slopes))
                yield from found
