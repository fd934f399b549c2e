"""Derivative data: an input basis from Jacobians, and each sample's Jacobian in reduced form."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from reprolab.arrays import Array
from reprolab.artifact import Artifact
from reprolab.errors import naming
from reprolab.operators.svd import right_singular_vectors
from reprolab.spec.network import Reduced
from reprolab.study.bases import describe, field_blocks, training_mean
from reprolab.study.job import Product
from reprolab.study.models import model_for
from reprolab.study.plan import Plan

# Each whitened coordinate is scaled by this power of its singular value. With all of them equally
# large, a network fits noise in the unimportant ones.
_EMPHASIS = 0.7


def input_basis_file(plan: Plan) -> Artifact | None:
    if plan.input_basis is not None:
        return plan.input_basis.file
    return Artifact(plan.derivatives / "basis.npz") if plan.derivatives else None


def jacobian_chunks(plan: Plan) -> Iterator[tuple[range, Artifact]]:
    rows = plan.spec.data.training_rows
    if plan.derivatives is not None and plan.spec.optimizer.jacobian_weight > 0:
        for indices, _ in plan.training.chunks(rows):
            yield (
                indices[: rows - indices.start],
                Artifact(plan.derivatives / f"jacobians-{indices.start:07}.npz"),
            )


def compute_derivative_basis(plan: Plan) -> Product:
    """The leading right singular vectors of stacked Jacobians, in whitened coordinates.

    With w = A^-1 L z, a Jacobian G becomes G A^-1 L. Its singular vectors V in z give coordinates
    V'z of unit variance, which w alone determines. The consistent mass matrix has no cheap square
    L, so the subspace is found with the lumped one and then made exactly M-orthonormal.
    """
    network, rows = plan.spec.network, plan.spec.data.training_rows
    assert isinstance(network, Reduced)
    prior = model_for(plan.spec, plan.mesh).prior
    root_mass = np.sqrt(prior.mass.sum(axis=1))
    # The stack can be far larger than memory, and only the basis is kept.
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        files: list[Path] = []
        for jacobian in _jacobians(plan, range(min(network.basis_samples, rows))):
            files.append(Path(scratch, f"{len(files)}.npy"))
            np.save(
                files[-1],
                (np.array([prior.solve(row) for row in jacobian]) * root_mass).astype(np.float32),
            )
        values, vectors = right_singular_vectors(
            lambda: (np.load(file).astype(float) for file in files), network.input_rank
        )
    vectors = vectors / root_mass
    vectors = np.linalg.solve(np.linalg.cholesky(vectors @ (prior.mass @ vectors.T)), vectors)
    weights = np.maximum(values / (values[0] or 1), 1e-6)[:, None] ** _EMPHASIS
    encoder = weights * (prior.operator @ vectors.T).T
    directions = np.array([prior.solve(prior.mass @ vector) for vector in vectors]) / weights
    blocks = field_blocks(plan, "w")
    described = describe(blocks, training_mean(blocks, rows), encoder)
    return described | {"directions": directions.astype(np.float32), "singular_values": values}, {}


def compute_jacobians(plan: Plan, indices: range) -> Product:
    """d(output coordinates)/d(input coordinates): (samples, output_rank, input_rank)."""
    basis = input_basis_file(plan)
    assert basis is not None
    name = "vectors" if plan.input_basis else "directions"
    directions = basis.arrays(name)[name][: plan.spec.network.ranks["input_rank"]]
    reduced = [jacobian.astype(np.float32) @ directions.T for jacobian in _jacobians(plan, indices)]
    return {"jacobians": np.array(reduced)}, {}


def _jacobians(plan: Plan, indices: range) -> Iterator[Array]:
    """The output basis's rows of du/dm or du/dw, for training samples."""
    from reprolab.fem.sensitivity import Sensitivity

    assert plan.output_basis is not None
    outputs = plan.output_basis.file.arrays("vectors")["vectors"][
        : plan.spec.network.ranks["output_rank"]
    ]
    transform = plan.spec.prior.transform if plan.spec.network.input == "w" else None
    sensitivity = Sensitivity(model_for(plan.spec, plan.mesh).system, transform)
    for held, chunk in plan.training.chunks(indices.stop):
        if held.stop > indices.start:
            arrays = chunk.arrays()
            for index, m, u in zip(held, arrays["m"], arrays["u"], strict=True):
                if index in indices:
                    with naming(f"train sample {index}"):
                        yield sensitivity(m, u, outputs)
