"""The train phase of a study: compute bases, then Jacobians if they are wanted, then the networks.

A study has cases, and a `plan` is one case with the names of its files. Each step lists a `Task`
for every file that it needs. The `Job` runs a task on a worker unless its file is up to date, which
means that it was made from the same sources (given as content hashes) by a recent enough revision
of reprolab. Cases with the same settings share a file, so it is computed once.

A neural network learns the map from the PDE's inputs m to its solution. It works on coefficients in
an input *basis* and an output basis. Both come from an SVD of the samples, unless the input basis
is a *derivative basis*, which comes from the Jacobians of the solutions by the inputs.
`plan.input_basis` is then None, and `input_basis_file(plan)` gives the file of either kind.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from reprolab.base.artifact import Artifact
from reprolab.base.progress import task_progress
from reprolab.base.provenance import describe_environment, git_state
from reprolab.base.user_code import locate_user_errors
from reprolab.errors import prefix_errors
from reprolab.pipeline.derivatives import (
    compute_derivative_basis,
    compute_jacobians,
    input_basis_file,
    jacobian_chunks,
)
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import layout_for
from reprolab.study.networks.bases import compute_basis, sample_blocks
from reprolab.study.networks.index import INDEX_FILE, write_index
from reprolab.study.networks.input_ranges import extremes_of_data
from reprolab.study.plan import TrainedCase, trained_cases
from reprolab.study.revisions import oldest_valid_revision

# The fixed cost of an optimizer step, in units of one sample's cost. It is a rough guess, which
# only orders the tasks and weighs them in the progress display.
_STEP_OVERHEAD_IN_SAMPLES = 1000


def run(job: Job) -> None:
    """Bring the folder `networks` of a study's results up to date."""
    git = git_state(job.study.path.parent)
    plans = trained_cases(job.plans)
    for title, tasks_of in (
        ("computing bases", _basis_tasks),
        ("computing derivative bases", _derivative_basis_tasks),
        ("computing chunks of Jacobians", _jacobian_tasks),
    ):
        job.complete(title, (task for plan in plans for task in tasks_of(plan)))
    job.complete("training networks", (_training_task(plan, git) for plan in plans))
    write_index(job.root, job.plans)  # lists each case's files, so that they can be found later
    job.needed_files.add(job.root / INDEX_FILE)
    job.retire_unneeded("networks")  # moves files that no case uses to `retired/`


def _basis_tasks(plan: TrainedCase) -> Iterator[Task]:
    for basis in plan.svd_bases:
        compute = partial(_with_cpu_time, compute_basis, plan, basis)
        revision = oldest_valid_revision(plan.spec, "bases")
        # A task's last argument is its relative run time, for which the sample count stands.
        yield Task(basis.file, compute, _source_hashes(plan), revision, plan.spec.data.samples)


def _derivative_basis_tasks(plan: TrainedCase) -> Iterator[Task]:
    file = input_basis_file(plan)
    if file and plan.output_basis and plan.input_basis is None:
        output_basis = plan.output_basis.file
        compute = partial(_with_cpu_time, compute_derivative_basis, plan, output_basis)
        sources = _source_hashes(plan, output_basis)
        yield Task(file, compute, sources, oldest_valid_revision(plan.spec, "derivatives"))


def _jacobian_tasks(plan: TrainedCase) -> Iterator[Task]:
    input_basis = input_basis_file(plan)
    if not (input_basis and plan.output_basis):
        return
    output_basis = plan.output_basis.file
    sources = _source_hashes(plan, output_basis, input_basis)
    revision = oldest_valid_revision(plan.spec, "derivatives")
    for indices, file in jacobian_chunks(plan):
        compute = partial(
            _with_cpu_time, compute_jacobians, plan, input_basis, output_basis, indices
        )
        yield Task(file, compute, sources, revision, len(indices))


def _training_task(plan: TrainedCase, git: dict[str, Any]) -> Task:
    sources = _source_hashes(
        plan,
        input_basis_file(plan),
        plan.output_basis.file if plan.output_basis else None,
        *(file for _, file in jacobian_chunks(plan)),
    )
    optimizer = plan.spec.optimizer
    samples_per_step = getattr(optimizer, "batch_size", plan.spec.data.samples)
    cost = optimizer.steps * (_STEP_OVERHEAD_IN_SAMPLES + samples_per_step)
    compute = partial(_train_network, plan, git)
    return Task(plan.network, compute, sources, oldest_valid_revision(plan.spec, "networks"), cost)


def _source_hashes(plan: TrainedCase, *intermediate_files: Artifact | None) -> list[str]:
    """Return the hashes of what a file is made from.

    The samples determine the intermediate files, so one of those counts only if a later revision of
    reprolab has replaced it with other numbers. Its metadata then has the key "supersedes".
    """
    replaced = [file for file in intermediate_files if file and "supersedes" in file.metadata()]
    samples_hash = plan.training.content_hash(plan.spec.data.samples)  # of the samples that it uses
    return [samples_hash, *(file.content_hash() for file in replaced)]


def _with_cpu_time(compute: Callable[..., ArraysAndMetadata], *arguments: Any) -> ArraysAndMetadata:
    """Record CPU time and not wall time, as for the solves with which this cost is compared."""
    start = time.process_time()
    arrays, metadata = compute(*arguments)
    return arrays, metadata | {"seconds": time.process_time() - start}


def _train_network(plan: TrainedCase, git: dict[str, Any]) -> ArraysAndMetadata:
    """Train the case's network, and return the arrays and the metadata of its file."""
    # These load torch, which a study with nothing to train does without.
    from reprolab.operators.kinds import CoreShape
    from reprolab.operators.training.fit import train_core
    from reprolab.pipeline.encoding import batch_source, encode_samples
    from reprolab.pipeline.loss_terms import built_in_terms

    cpu_start = time.process_time()
    wall_start = time.perf_counter()
    spec = plan.spec
    input_encoder, output_encoder, samples = encode_samples(plan)
    layout = layout_for(plan)
    # The core is the trainable part, between the fixed encoders of the inputs and of the solution.
    shape = CoreShape(input_encoder.coordinate_count, output_encoder.coordinate_count, layout)
    source = batch_source(plan, input_encoder, output_encoder)
    terms = built_in_terms(plan, source)
    # Errors name the network, and the line of the user's file if one defines it.
    user_file = spec.files.get("network")
    with (
        prefix_errors(f"network {plan.number}"),
        locate_user_errors(user_file) if user_file else nullcontext(),
    ):
        result = train_core(spec, shape, samples, task_progress.get(), terms=terms, source=source)

    arrays = input_encoder.to_arrays("input") | output_encoder.to_arrays("output")
    arrays["curve"] = result.curve  # rows of (step, training error, validation error)
    arrays |= {f"core.{name}": weight for name, weight in result.weights.items()}

    metadata: dict[str, Any] = {}
    if spec.data.path:  # a user's data set need not follow any distribution in the spec
        metadata["input_extremes"] = extremes_of_data(layout.inputs, sample_blocks(plan, "m")())
    derivative_files = [None if plan.input_basis else input_basis_file(plan)]
    derivative_files += [file for _, file in jacobian_chunks(plan)]
    provenance = git | describe_environment() | {"device": result.device}
    if result.device == "cpu":
        seconds = time.process_time() - cpu_start
    else:  # CPU time would miss the work of a GPU
        seconds = time.perf_counter() - wall_start
    return arrays, metadata | {
        "spec": plan.portable_spec,  # the settings as JSON values, with files named by content
        "validation_error": float(np.nanmin(result.curve[:, 2])),
        "parameters": sum(weight.size for weight in result.weights.values()),
        "provenance": provenance,
        "seconds": seconds,
        "basis_seconds": _total_seconds(basis.file for basis in plan.svd_bases),
        "jacobian_seconds": _total_seconds(derivative_files),
    }


def _total_seconds(files: Iterable[Artifact | None]) -> float:
    return float(sum(file.metadata()["seconds"] for file in files if file is not None))
