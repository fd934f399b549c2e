"""Fit a network's two encoders, and express its samples in the coordinates that its core trains on.

The core is the trainable part of the network. It maps x, the encoded inputs of the PDE, to y, the
encoded solution u. On a side that has a basis, the coordinates are read from the basis file. On a
side without one they are the centred nodal values. A `plan` holds the settings (`spec`) and the
files of one case of a study. The network takes either the PDE's inputs "m", or the random variables
"w" of which they are a transform. With `optimizer.start_from`, the encoders are the earlier
network's, and nothing is fitted.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.operators.encoder import INPUT_RMS_LENGTH, OUTPUT_RMS_LENGTH, AffineEncoder
from reprolab.operators.loss import EncodedSamples
from reprolab.operators.network_input import NetworkInput
from reprolab.operators.training.batch import BatchSource
from reprolab.pipeline.derivatives import input_basis_file, jacobian_chunks
from reprolab.pipeline.inherited import (
    inherited_scale,
    inherited_standardization,
    starting_point_of,
)
from reprolab.study.models import layout_for, model_for
from reprolab.study.networks.bases import Standardization, sample_blocks, training_count
from reprolab.study.plan import TrainedCase


@dataclass(frozen=True)
class _EncodedVariable:
    """The inputs or the solutions of all samples, before division by `encoder.scale`."""

    encoder: AffineEncoder
    coordinates: Array  # (samples, coordinates)
    sizes: Array  # (samples,): what errors are relative to
    projection_errors: Array  # (samples,): the norm of what the basis cannot express


def encode_samples(plan: TrainedCase) -> tuple[AffineEncoder, AffineEncoder, EncodedSamples]:
    """Return the encoder of the inputs, that of the solutions, and the encoded samples."""
    network = plan.spec.network
    if input_basis := input_basis_file(plan):
        inputs = _in_basis(plan, network.input, input_basis)
    else:
        inputs = _at_nodes(plan, network.input)
    if plan.output_basis:
        outputs = _in_basis(plan, "u", plan.output_basis.file)
    else:
        outputs = _at_nodes(plan, "u")

    x_scale = inputs.encoder.scale
    y_scale = outputs.encoder.scale
    jacobians = None
    if plan.spec.optimizer.jacobian_weight > 0:
        # These have the shape (samples, output coordinates, input coordinates), before scaling.
        chunks = [file.arrays()["jacobians"] for _, file in jacobian_chunks(plan)]
        jacobians = np.concatenate(chunks) * (x_scale / y_scale)
    samples = EncodedSamples(
        x=inputs.coordinates / x_scale,
        y=outputs.coordinates / y_scale,
        solution_sizes=outputs.sizes / y_scale,
        projection_errors=outputs.projection_errors / y_scale,
        training_count=training_count(plan),
        jacobians=jacobians,
    )
    return inputs.encoder, outputs.encoder, samples


def batch_source(
    plan: TrainedCase, input_encoder: AffineEncoder, output_encoder: AffineEncoder
) -> BatchSource:
    """Return what further terms of the loss need. Nothing is read or built until one asks."""

    def read_rows(variable: str) -> Array:
        return np.concatenate(list(sample_blocks(plan, variable)()))

    def build_problem() -> Any:
        from reprolab.fem.problem import Problem  # loads DOLFINx

        return Problem(model_for(plan))

    layout = layout_for(plan)
    network_input = NetworkInput.from_spec(plan.spec, layout)
    return BatchSource(
        layout, network_input, input_encoder, output_encoder, read_rows, build_problem
    )


def _in_basis(plan: TrainedCase, variable: str, basis: Artifact) -> _EncodedVariable:
    """Use the leading basis vectors, and scale the coordinates to a fixed root mean square norm.

    For each sample, the file has its `coordinates`, its distance from the `mean` (`deviations`),
    and the norm to which its error is relative (`sizes`). Any `units` are divisors that make
    several inputs, or several solution fields, alike in size.
    """
    rank = plan.spec.network.ranks["output_rank" if variable == "u" else "input_rank"]
    arrays = basis.arrays()
    coordinates = arrays["coordinates"][:, :rank]
    if start := starting_point_of(plan):
        scale = inherited_scale(start, variable)
    else:
        rms_length = OUTPUT_RMS_LENGTH if variable == "u" else INPUT_RMS_LENGTH
        scale = _training_rms(plan, coordinates) * coordinates.shape[1] ** 0.5 / rms_length
    encoder = AffineEncoder(arrays["mean"], arrays["vectors"][:rank], scale, arrays.get("units"))
    # By Pythagoras. This holds for an orthonormal basis, as that of the solutions always is.
    squared_errors = arrays["deviations"] ** 2 - np.square(coordinates, dtype=float).sum(axis=1)
    projection_errors = np.sqrt(np.maximum(squared_errors, 0))
    return _EncodedVariable(encoder, coordinates, arrays["sizes"], projection_errors)


def _at_nodes(plan: TrainedCase, variable: str) -> _EncodedVariable:
    """Use the nodal values of "m", "w" or "u", scaled to a root mean square of 1."""
    blocks = sample_blocks(plan, variable)  # each call of it yields all samples, in groups of rows
    # A standardization subtracts the mean, and makes several fields alike in size. `per_value`
    # matches the sizes of their single values, and not their norms.
    if start := starting_point_of(plan):
        standardization = inherited_standardization(start, plan, variable)
    else:
        standardization = Standardization.fit(plan, variable, blocks, per_value=variable != "u")
    values = np.concatenate([standardization.apply(rows).astype(np.float32) for rows in blocks()])
    scale = inherited_scale(start, variable) if start else _training_rms(plan, values)
    encoder = AffineEncoder(standardization.mean, None, scale, standardization.units)
    sizes = standardization.sample_sizes(blocks)
    return _EncodedVariable(encoder, values, sizes, np.zeros(len(values)))


def _training_rms(plan: TrainedCase, rows: Array) -> float:
    """Return the root mean square of the training rows' entries, or 1 if all are zero."""
    return float(np.sqrt(np.square(rows[: training_count(plan)], dtype=float).mean())) or 1.0
