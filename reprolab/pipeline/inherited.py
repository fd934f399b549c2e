"""Prepare a training that starts from an earlier network (`optimizer.start_from`).

The *starting point* is the study's file of that network's encoders and weights (see
`study/networks/starting_point.py`). No bases are computed for such a training. Its basis files hold
the earlier bases, with this study's samples projected on them. A `plan` is one case with its files.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.errors import InputError, warn
from reprolab.operators.svd import RowBlocks
from reprolab.pipeline.derivatives import input_basis_file
from reprolab.study.job import ArraysAndMetadata
from reprolab.study.models import layout_for, model_for
from reprolab.study.networks.bases import (
    Standardization,
    project_samples,
    sample_blocks,
    training_count,
)
from reprolab.study.networks.starting_point import (
    SEEN_IN_TRAINING,
    SEEN_IN_VALIDATION,
    input_hashes,
    layout_hash,
)
from reprolab.study.networks.state_sizes import squared_state_sizes
from reprolab.study.plan import TrainedCase

if TYPE_CHECKING:  # These load torch.
    from reprolab.operators.loss import EncodedSamples
    from reprolab.operators.training.fit import TrainingResult

# An inherited basis is called unsuitable if its error alone is this multiple of the whole error
# that the earlier network had. The value is a choice, well above the scatter of validation errors.
_MAX_ERROR_GROWTH = 2


def starting_point_of(plan: TrainedCase) -> Artifact | None:
    path = plan.spec.optimizer.start_from
    return Artifact(path) if path else None


def require_usable(start: Artifact, plan: TrainedCase) -> None:
    """Refuse a starting point for other nodal values, or one that has seen the test samples."""
    subject = f"network {plan.number}: optimizer.start_from"
    if start.metadata()["layout"] != layout_hash(layout_for(plan)):
        raise InputError(
            f"{subject}: the earlier network has its inputs or its solution at other points or "
            "times, or under other names. Both studies need the same mesh, elements and fields"
        )
    seen = set(np.concatenate(list(start.arrays(SEEN_IN_TRAINING, SEEN_IN_VALIDATION).values())))
    for samples, count in plan.tests.values():
        if repeated := sum(digest in seen for digest in input_hashes(samples, count)):
            raise InputError(
                f"{subject}: the earlier network was trained or validated on {repeated} of this "
                f"study's {count} test samples, so the test errors would be too small. Test on "
                "other samples"
            )


def warn_of_seen_validation_samples(start: Artifact, plan: TrainedCase) -> None:
    data = plan.spec.data
    trained_on = set(start.arrays(SEEN_IN_TRAINING)[SEEN_IN_TRAINING])
    validation = input_hashes(plan.training, data.samples)[data.training_rows :]
    if repeated := sum(digest in trained_on for digest in validation):
        remedy = "Put other rows last" if data.path else "Choose another data.seed"
        warn(
            f"optimizer.start_from: the earlier network was trained on {repeated} of this study's "
            f"{len(validation)} validation samples, so the validation error is too small and may "
            f"select poor weights. The test errors are not affected. {remedy}."
        )


def warn_if_start_limits_accuracy(
    start: Artifact, samples: "EncodedSamples", result: "TrainingResult"
) -> None:
    """Warn if the earlier basis or weights do not suit our solutions, or nothing improved."""
    error, projection_error = result.validation_error, samples.mean_projection_error()
    initial_error, error_of_mean = result.curve[0, 2], samples.error_of_training_mean()
    earlier_error = start.metadata()["validation_error"]
    if projection_error > _MAX_ERROR_GROWTH * earlier_error:
        warn(
            f"optimizer.start_from: the earlier output basis cannot express this study's solutions "
            f"to better than {100 * projection_error:.2g}%, and the validation error is "
            f"{100 * error:.2g}%. Training without start_from fits a new basis."
        )
    elif initial_error > max(error_of_mean, _MAX_ERROR_GROWTH * earlier_error):
        warn(
            f"optimizer.start_from: the earlier network is a poor start. Its validation error on "
            f"this problem is {100 * initial_error:,.1f}%, and the mean of the training solutions "
            f"has {100 * error_of_mean:,.1f}%. Its offsets and scales are inherited, so if the "
            "units or the inputs' ranges differ, train without start_from."
        )
    elif result.best_step == 0:
        warn(
            "optimizer.start_from: no step lowered the validation error, so the earlier weights "
            "are kept unchanged."
        )


def inherited_standardization(start: Artifact, plan: TrainedCase, variable: str) -> Standardization:
    """Return the earlier mean and units of "m", "w" or "u", with the sizes of our solutions."""
    arrays = start.arrays()
    side = _side_of(variable)
    mean, units = arrays[f"{side}.mean"], arrays.get(f"{side}.units")
    if variable != "u":
        return Standardization(mean, units)
    squared_sizes = squared_state_sizes(plan, training_count(plan))  # (samples, states)
    if units is not None:
        squared_sizes /= units[[state.start for state in layout_for(plan).states]] ** 2
    return Standardization(mean, units, np.sqrt(squared_sizes.sum(axis=1)))


def inherited_scale(start: Artifact, variable: str) -> float:
    name = f"{_side_of(variable)}.scale"
    return float(start.arrays(name)[name])


def inherited_bases(
    start: Artifact, plan: TrainedCase
) -> Iterator[tuple[Artifact, Callable[[], ArraysAndMetadata]]]:
    """Yield each basis file of the plan, and a function that computes its contents."""
    if input_file := input_basis_file(plan):
        yield input_file, partial(_project, start, plan, plan.spec.network.input)
    if plan.output_basis:
        yield plan.output_basis.file, partial(_project, start, plan, "u")


def _project(start: Artifact, plan: TrainedCase, variable: str) -> ArraysAndMetadata:
    name = f"{_side_of(variable)}.basis"
    vectors = start.arrays(name)[name].astype(float)
    blocks = sample_blocks(plan, variable)
    standardization = inherited_standardization(start, plan, variable)
    arrays = project_samples(blocks, standardization, vectors)
    if variable == "u":
        # Training finds the part outside the basis from `deviations` by Pythagoras. That would
        # amplify the round-off of vectors that were stored in float32, so measure the part here.
        outside = _distances_from_span(blocks, standardization, vectors)
        arrays["deviations"] = np.hypot(np.linalg.norm(arrays["coordinates"], axis=1), outside)
    elif plan.input_basis is None:
        # A derivative basis is not orthonormal. Row i of `directions` is the likeliest change of w
        # that moves coordinate i alone by 1, as in `compute_derivative_basis`.
        covariances = model_for(plan).prior.covariance(vectors)
        directions = np.linalg.solve(covariances @ vectors.T, covariances)
        arrays["directions"] = directions.astype(np.float32)
    return arrays | {"singular_values": np.zeros(0)}, {}


def _distances_from_span(
    blocks: RowBlocks, standardization: Standardization, vectors: Array
) -> Array:
    rows = map(standardization.apply, blocks())
    return np.concatenate(
        [np.linalg.norm(block - block @ vectors.T @ vectors, axis=1) for block in rows]
    )


def _side_of(variable: str) -> str:
    return "output" if variable == "u" else "input"
