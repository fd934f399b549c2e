"""Train each case's reduced corrector, after its network and from the same samples.

There are three kinds of file: the reduced basis, chunks of the training samples' reduced Jacobians
and adjoints, and the corrector itself. Only the last depends on the network, so cases that differ
in that alone share the others. `reprolab.fem.reduced` has the method.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import batched
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.base.artifact import Artifact
from reprolab.errors import prefix_errors, warn
from reprolab.spec.resources.peak_memory import MAX_LINEARIZED_SAMPLES, MAX_REDUCED_BASIS_SAMPLES
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import model_for
from reprolab.study.plan import TrainedCase
from reprolab.study.revisions import oldest_valid_revision
from reprolab.study.samples.sample_sets import CHUNK_ROWS

if TYPE_CHECKING:
    from reprolab.fem.reduced.basis import ReducedBasis
    from reprolab.fem.steady import SteadyModel

_MAX_VALIDATION_SAMPLES = 64  # a choice that bounds the time
# Fewer would not calibrate the error estimate, so training samples make up the number if need be.
_MIN_VALIDATION_SAMPLES = 8
_MAX_TRUSTED_MARGIN = 4  # twice the factor within which an error estimate should lie


def run(job: Job, plans: list[TrainedCase]) -> None:
    """Bring the files of those cases up to date that have a reduced corrector."""
    plans = [plan for plan in plans if plan.reduced_corrector]
    for title, tasks_of in (
        ("computing reduced bases", _basis_tasks),
        ("computing chunks of reduced Jacobians", _linearization_tasks),
        ("training reduced correctors", _corrector_tasks),
    ):
        job.complete(title, (task for plan in plans for task in tasks_of(plan)))


def _basis_tasks(plan: TrainedCase) -> Iterator[Task]:
    yield _task(plan, _basis_file(plan), _compute_basis, [])


def _linearization_tasks(plan: TrainedCase) -> Iterator[Task]:
    for indices, file in _linearization_chunks(plan):
        yield _task(plan, file, partial(_linearize, indices=indices), [_basis_file(plan)])


def _corrector_tasks(plan: TrainedCase) -> Iterator[Task]:
    assert plan.reduced_corrector is not None
    yield _task(plan, plan.reduced_corrector, _train, [plan.network])


def _task(
    plan: TrainedCase,
    file: Artifact,
    compute: Callable[[TrainedCase], ArraysAndMetadata],
    sources: list[Artifact],
) -> Task:
    hashes = [plan.training.content_hash(plan.spec.data.samples)]
    hashes += [source.content_hash() for source in sources]
    revision = oldest_valid_revision(plan.spec, "correctors")
    return Task(file, partial(_timed, compute, plan), hashes, revision)


def _timed(
    compute: Callable[[TrainedCase], ArraysAndMetadata], plan: TrainedCase
) -> ArraysAndMetadata:
    """Add the CPU time to any `seconds` in the metadata, without the set-up that solves need."""
    _ = model_for(plan).warm_start_state
    start = time.process_time()
    with prefix_errors(f"the reduced corrector of network {plan.number}"):
        arrays, metadata = compute(plan)
    return arrays, metadata | {"seconds": metadata.get("seconds", 0) + time.process_time() - start}


def _basis_file(plan: TrainedCase) -> Artifact:
    return plan.file("networks", "reduced-basis", plan.training_key, *plan.norm_key)


def _linearization_chunks(plan: TrainedCase) -> Iterator[tuple[list[int], Artifact]]:
    """Yield the indices of the training samples in each file of Jacobians, and the file."""
    training, _ = _split(plan)
    for indices in batched(training[:MAX_LINEARIZED_SAMPLES], CHUNK_ROWS):
        key = _basis_file(plan).path.name, plan.quantities_key, indices
        yield list(indices), plan.file("networks", "reduced-jacobians", *key)


def _split(plan: TrainedCase) -> tuple[list[int], list[int]]:
    """Return the indices of the solved samples that train, and of those that validate."""
    data = plan.spec.data
    solved = plan.training.solved_indices(data.samples)
    held_out = len(solved) - len(plan.training.solved_indices(data.training_rows))
    held_out = max(held_out, min(_MIN_VALIDATION_SAMPLES, len(solved) // 3), 1)
    training, validation = solved[:-held_out], solved[-held_out:]
    return training[:MAX_REDUCED_BASIS_SAMPLES], validation[:_MAX_VALIDATION_SAMPLES]


def _read(plan: TrainedCase, indices: list[int]) -> tuple[Array, Array]:
    """Return m and u of these training samples, whose indices ascend."""
    parts = []
    for in_chunk, chunk in plan.training.chunks(indices[-1] + 1):
        if rows := [index - in_chunk.start for index in indices if index in in_chunk]:
            parts.append([values[rows] for values in chunk.arrays("m", "u").values()])
    m, u = map(np.concatenate, zip(*parts, strict=True))
    return m, u


def _steady_model(plan: TrainedCase) -> "SteadyModel":
    return cast("SteadyModel", model_for(plan))  # a spec with a time section is refused


def _compute_basis(plan: TrainedCase) -> ArraysAndMetadata:
    from reprolab.fem.reduced.basis import fit_basis
    from reprolab.fem.reduced.training import to_arrays

    m, u = _read(plan, _split(plan)[0])
    basis, test_modes = fit_basis(_steady_model(plan), m, u, plan.spec.evaluation.norm)
    return to_arrays("basis", basis) | {"test_modes": test_modes}, {}


def _read_basis(plan: TrainedCase) -> tuple["ReducedBasis", Array]:
    """Return the basis, and its test modes."""
    from reprolab.fem.reduced.basis import ReducedBasis

    stored = _basis_file(plan).arrays()
    return ReducedBasis(**select_by_prefix(stored, "basis.")), stored["test_modes"]


def _linearize(plan: TrainedCase, indices: list[int]) -> ArraysAndMetadata:
    from reprolab.fem.reduced.training import Samples, linearize_samples

    samples, labels = Samples(*_read(plan, indices)), [f"train sample {each}" for each in indices]
    return linearize_samples(_steady_model(plan), *_read_basis(plan), samples, labels), {}


def _train(plan: TrainedCase) -> ArraysAndMetadata:
    from reprolab.fem.reduced.training import Samples, train
    from reprolab.study.networks.predictor import Predictor

    chunks = list(_linearization_chunks(plan))
    parts = [file.arrays() for _, file in chunks]
    validation = Samples(*_read(plan, _split(plan)[1]))
    arrays, summary = train(
        _steady_model(plan),
        *_read_basis(plan),
        Samples(*_read(plan, [index for indices, _ in chunks for index in indices])),
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
        validation,
        Predictor(plan, with_corrector=False)(validation.m),
        takes_w=plan.spec.network.input == "w",
        norm=plan.spec.evaluation.norm,
    )
    _warn_of_poor_validation(summary)
    files = [_basis_file(plan), *(file for _, file in chunks)]
    seconds = sum(file.metadata()["seconds"] for file in files)
    return arrays, summary | {"seconds": seconds, "seconds_without_network": seconds}


def _warn_of_poor_validation(summary: dict[str, Any]) -> None:
    if summary["validation_accepted"] < 0.5:
        warn(
            "network.reduced_corrector: the reduced steps did not clearly improve "
            f"{1 - summary['validation_accepted']:.0%} of the validation samples. Those go on to "
            "a full Newton step, so little time is saved. Either the basis holds the solutions "
            "no better than the network does, as with rough random fields, or the steps diverge. "
            "More samples may help."
        )
    if summary["margin"] > _MAX_TRUSTED_MARGIN:
        warn(
            "network.reduced_corrector: the error estimate of a validation sample was "
            f"{summary['margin']:.2g} times too low, so do not rely on the estimates. Samples are "
            "accepted only with that margin. The PDE may have several solutions, of which the "
            "steps find the one near the prediction."
        )
