"""The train phase of a study: compute bases, then Jacobians if they are wanted, then the networks.

A study has cases, and a `plan` is one case with the names of its files. Each step lists a `Task`
for every file that it needs. The `Job` runs a task on a worker unless its file is up to date, which
means that it was made from the same sources (given as content hashes) by a recent enough revision
of reprolab. Cases with the same settings share a file, so it is computed once.

A neural network learns the map from the PDE's inputs m to its solution. It works on coefficients in
an input *basis* and an output basis. Both come from an SVD of the samples, unless the input basis
is a *derivative basis*, which comes from the Jacobians of the solutions by the inputs.
`plan.input_basis` is then None, and `input_basis_file(plan)` gives the file of either kind. A
network with a *starting point* (`optimizer.start_from`) inherits both bases from an earlier one.
"""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from reprolab.base.arrays import select_by_prefix
from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.base.progress import task_progress
from reprolab.base.provenance import describe_environment, git_state
from reprolab.base.source import source_fingerprint
from reprolab.base.user_code import locate_user_errors
from reprolab.errors import InputError, prefix_errors
from reprolab.pipeline import reduced_corrector
from reprolab.pipeline.derivatives import (
    compute_derivative_basis,
    compute_jacobians,
    input_basis_file,
    jacobian_chunks,
)
from reprolab.pipeline.inherited import (
    inherited_bases,
    require_usable,
    starting_point_of,
    warn_if_start_limits_accuracy,
    warn_of_seen_validation_samples,
)
from reprolab.spec.sections.network import Mlp
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import layout_for, model_for
from reprolab.study.networks.bases import compute_basis, sample_blocks
from reprolab.study.networks.index import INDEX_FILE, write_index
from reprolab.study.networks.input_ranges import extremes_of_data
from reprolab.study.networks.training_files import (
    CALLBACKS_FOLDER,
    CHECKPOINTS_FOLDER,
    callback_folder,
    checkpoint_path,
)
from reprolab.study.plan import TrainedCase, trained_cases
from reprolab.study.revisions import oldest_valid_revision

# The fixed cost of an optimizer step, in units of one sample's cost. It is a rough guess, which
# only orders the tasks and weighs them in the progress display.
_STEP_OVERHEAD_IN_SAMPLES = 1000


def run(job: Job) -> None:
    """Bring the folder `networks` of a study's results up to date."""
    git = git_state(job.study.path.parent)
    plans = trained_cases(job.plans)
    for plan in plans:
        if start := starting_point_of(plan):
            require_usable(start, plan)
    _retire_callback_folders(job, plans)
    for title, tasks_of in (
        ("computing bases", _basis_tasks),
        ("computing derivative bases", _derivative_basis_tasks),
        ("computing chunks of Jacobians", _jacobian_tasks),
    ):
        job.complete(title, (task for plan in plans for task in tasks_of(plan)))
    job.complete("training networks", (_training_task(plan, git) for plan in plans))
    shutil.rmtree(job.root / CHECKPOINTS_FOLDER, ignore_errors=True)  # every network is stored
    reduced_corrector.run(job, plans)
    write_index(job.root, job.plans)  # lists each case's files, so that they can be found later
    job.needed_files.add(job.root / INDEX_FILE)
    job.retire_unneeded("networks")  # moves files that no case uses to `retired/`


def _retire_callback_folders(job: Job, plans: list[TrainedCase]) -> None:
    """Move what users' callbacks wrote to `retired/` and back, along with its network."""
    needed = {callback_folder(plan) for plan in plans}
    moves = [(job.retired_path(folder), folder) for folder in needed if not folder.exists()]
    unneeded = set((job.root / CALLBACKS_FOLDER).glob("network-*/")) - needed
    for source, target in moves + [(folder, job.retired_path(folder)) for folder in unneeded]:
        if source.is_dir():
            shutil.rmtree(target, ignore_errors=True)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)


def _basis_tasks(plan: TrainedCase) -> Iterator[Task]:
    recipes: Iterable[tuple[Artifact, Callable[[], ArraysAndMetadata]]]
    if start := starting_point_of(plan):
        recipes = inherited_bases(start, plan)
    else:
        recipes = [(basis.file, partial(compute_basis, plan, basis)) for basis in plan.svd_bases]
    revision = oldest_valid_revision(plan.spec, "bases")
    for file, compute in recipes:
        timed = partial(_with_cpu_time, compute)
        # A task's last argument is its relative run time, for which the sample count stands.
        yield Task(file, timed, _source_hashes(plan), revision, plan.spec.data.samples)


def _derivative_basis_tasks(plan: TrainedCase) -> Iterator[Task]:
    file = input_basis_file(plan)
    if file and plan.output_basis and plan.input_basis is None and not starting_point_of(plan):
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
    compute = partial(_train_network, plan, git, sources)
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


def _train_network(plan: TrainedCase, git: dict[str, Any], sources: list[str]) -> ArraysAndMetadata:
    """Train the case's network, and return the arrays and the metadata of its file."""
    # These load torch, which a study with nothing to train does without.
    from reprolab.operators.kinds import CoreShape
    from reprolab.operators.kinds.mlp import with_mapped_outputs
    from reprolab.operators.training.checkpoints import CheckpointFile
    from reprolab.operators.training.fit import Stopwatch, TrainingFiles, train_core
    from reprolab.pipeline.encoding import batch_source, encode_samples
    from reprolab.pipeline.h1_coordinates import in_h1_coordinates
    from reprolab.pipeline.loss_terms import built_in_terms
    from reprolab.registry.training_logger import training_logger

    spec = plan.spec
    import_module(f"reprolab.operators.kinds.{spec.network.kind}")  # not to be timed
    stopwatch = Stopwatch()
    input_encoder, output_encoder, samples = encode_samples(plan)
    layout = layout_for(plan)
    # The core is the trainable part, between the fixed encoders of the inputs and of the solution.
    shape = CoreShape(input_encoder.coordinate_count, output_encoder.coordinate_count, layout)
    source = batch_source(plan, input_encoder, output_encoder)
    to_basis = None  # from the coordinates in which the core is trained, if those are others
    if isinstance(spec.network, Mlp) and spec.network.output_norm == "H1":
        rows = source.m_rows.numpy(), source.u_rows.numpy()
        decoder, samples, to_basis = in_h1_coordinates(
            model_for(plan), output_encoder, samples, *rows
        )
        source = batch_source(plan, input_encoder, decoder)
    # The checkpoint's name covers the settings, and its key the samples and reprolab's own code.
    checkpoint = CheckpointFile(checkpoint_path(plan), fingerprint(sources, source_fingerprint()))
    start = starting_point_of(plan)
    with training_logger(plan) as logger, _naming_the_network(plan):
        result = train_core(
            spec,
            shape,
            samples,
            task_progress.get(),
            terms=built_in_terms(plan, source),
            source=source,
            initial_weights=select_by_prefix(start.arrays(), "core.") if start else None,
            files=TrainingFiles(plan.root, checkpoint, callback_folder(plan)),
            stopwatch=stopwatch,
            logger=logger,
        )
    if start:
        warn_of_seen_validation_samples(start, plan)
        warn_if_start_limits_accuracy(start, samples, result)

    arrays = input_encoder.to_arrays("input") | output_encoder.to_arrays("output")
    arrays["curve"] = result.curve  # rows of (step, training error, validation error)
    weights = result.weights
    if isinstance(spec.network, Mlp) and to_basis is not None:
        weights = with_mapped_outputs(weights, spec.network, to_basis)
    arrays |= {f"core.{name}": weight for name, weight in weights.items()}

    metadata: dict[str, Any] = {}
    if spec.data.path:  # a user's data set need not follow any distribution in the spec
        metadata["input_extremes"] = extremes_of_data(layout.inputs, sample_blocks(plan, "m")())
    derivative_files = [None if plan.input_basis else input_basis_file(plan)]
    derivative_files += [file for _, file in jacobian_chunks(plan)]
    provenance = git | describe_environment() | {"device": result.device}
    return arrays, metadata | {
        "spec": plan.portable_spec,  # the settings as JSON values, with files named by content
        "validation_error": result.validation_error,
        "parameters": sum(weight.size for weight in result.weights.values()),
        "provenance": provenance,
        "seconds": result.seconds,
        "basis_seconds": _total_seconds(basis.file for basis in plan.svd_bases),
        "jacobian_seconds": _total_seconds(derivative_files),
    }


@contextmanager
def _naming_the_network(plan: TrainedCase) -> Iterator[None]:
    """Let errors name the network, and the line of the user's file if one defines it."""
    from reprolab.operators.training.terms import TrainingCodeError

    with prefix_errors(f"network {plan.number}"):
        try:
            yield
        except TrainingCodeError as error:  # it names another of the user's files
            raise InputError(str(error)) from error
        except BaseException:
            if user_file := plan.spec.files.get("network"):
                with locate_user_errors(user_file):
                    raise
            raise


def _total_seconds(files: Iterable[Artifact | None]) -> float:
    return float(sum(file.metadata()["seconds"] for file in files if file is not None))
