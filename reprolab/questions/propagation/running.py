"""The `propagate` phase of a study: it computes each case's statistics, and stores them.

A *plan* is one case of the study, with its settings and the paths of its files. The *job* hands
work to the workers, and tracks which files are still needed. This process decides what to sample,
and the workers compute the samples. Each has a `Sampler`, which holds the finite element model and
any neural network that approximates it. The *calibration* is a set of arrays that all samples
share: a typical solution (`centre`), the histogram `edges` for the network's predicted quantities,
and the nominal `costs` of a solve and of a prediction. In a study that optimizes a design, the
design inputs are fixed at their optimum.
"""

import time
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.api_lock import single_threaded
from reprolab.base.arrays import Array
from reprolab.base.progress import print_final_line
from reprolab.inputs.marginals import warn_of_heavy_tails
from reprolab.questions.corrected_network import corrected_network_for
from reprolab.questions.design import at_optimum
from reprolab.questions.propagation import files
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.procedure import propagate
from reprolab.questions.propagation.sample_cache import SampleCache
from reprolab.questions.propagation.sampler import Sampler, calibrate
from reprolab.questions.propagation.stored_arrays import to_arrays
from reprolab.study.exports import export_fields
from reprolab.study.job import ArraysAndMetadata, Job, Task, run_task, task_of
from reprolab.study.models import get_or_build, layout_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.work_cache import WorkCache, cache_for

if TYPE_CHECKING:
    from reprolab.operators.trained_network import TrainedNetwork

# Files of samples from an earlier revision of the code do not list the samples that failed.
# Statistics that were made from them may still be valid, but new statistics need new samples.
_MIN_SAMPLE_REVISION = 7

# A worker keeps the latest network and calibration, because loading takes longer than most tasks.
_loaded: dict[str, tuple["TrainedNetwork | None", dict[str, Array]]] = {}


def run(job: Job, plans: list[Plan]) -> None:
    """Compute the statistics that are missing or outdated, and export the solution's fields."""
    at_optimum.complete_designs(job, plans)
    tasks = [_statistics_task(job, plan) for plan in plans]
    pending = job.pending(tasks)
    unsampled = [plan for plan, task in zip(plans, tasks, strict=True) if task in pending]
    job.complete("preparing to sample", map(_calibration_task, unsampled))
    for task in pending:
        run_task(task, job.root)  # in this process, which hands the samples to the workers
    for plan in plans:
        # Keep the samples, because a later run that asks for more accuracy reuses them.
        job.needed_files |= set(files.samples_folder(plan).glob("*.npz"))
        _export_field_statistics(job, plan)


def _statistics_task(job: Job, plan: Plan) -> Task:
    """Return a task that is redone when its `sources` change: the network or mesh, and a design."""
    task = task_of(plan, files.statistics(plan), partial(_compute_statistics, job, plan))
    return replace(task, sources=[*task.sources, *at_optimum.design_hash(plan)])


def _calibration_task(plan: Plan) -> Task:
    task = task_of(plan, files.calibration(plan), partial(_compute_calibration, plan))
    return replace(task, min_revision=max(task.min_revision, _MIN_SAMPLE_REVISION))


def _compute_calibration(plan: Plan) -> ArraysAndMetadata:
    model, network = at_optimum.model_at_optimum(plan), _load_network(plan)
    start = time.perf_counter()
    calibration = calibrate(model, network, plan.spec.data.seed)
    return calibration, {"seconds": time.perf_counter() - start}


def _compute_statistics(job: Job, plan: Plan) -> ArraysAndMetadata:
    at_optimum.warn_if_no_optimum(plan)
    warn_of_heavy_tails(plan.spec.distributions)
    # `results` stores each piece of work in a file. `cache` wraps it, and is asked for samples.
    results = cache_for(plan, files.samples_folder(plan), job, _MIN_SAMPLE_REVISION)
    title_prefix = f"network {plan.number}, " if plan.spec.has_network else ""
    cache = SampleCache(results, partial(_open_sampler, plan), title_prefix)
    problem = PropagationProblem.from_spec(plan.spec)
    calibration = files.calibration(plan)
    with single_threaded():  # as on the workers, so that results repeat to the last bit
        estimates = propagate(cache, problem, calibration.arrays("costs", "edges", "centre"))
        arrays = to_arrays(estimates, problem)
    print_final_line(f"{job.study.name}: sampled, with {estimates.solves:,} solves")
    timings = _timings(results, calibration.metadata()["seconds"])
    if isinstance(plan, TrainedCase) and plan.reduced_corrector:
        # Forecasts for other methods need the time of a solve that has no help from the corrector.
        times = plan.training.metadata_by_sample("seconds", plan.spec.data.samples)
        if not plan.spec.has_stored_solutions:
            timings["solve_seconds"] = float(np.quantile(times, 0.25))
    return arrays, timings


def _timings(results: WorkCache, calibration_seconds: float) -> dict[str, float]:
    """Return the `seconds` of all work, the `solve_seconds` of one solve, and `shared_seconds`.

    `shared_seconds` is the work that a study with no network would also do: solves at unusual
    inputs ("probes"), on finer meshes ("finer"), and for small probabilities ("rare"), without the
    network's "rare-guesses". Each quoted word starts the names of that work's cache entries.
    """
    metadata = {name: results.metadata(name) for name in results.names}

    def timings(key: str, *prefixes: str) -> list[float]:
        return [entry[key] for name, entry in metadata.items() if name.startswith(prefixes)]

    shared = sum(timings("seconds", "probes", "finer", "rare"))
    by_network = sum(timings("seconds", "rare-guesses"))
    solve_seconds = timings("solve_seconds", "solves", "sensitivity-solves")
    return {
        "seconds": calibration_seconds + sum(entry["seconds"] for entry in metadata.values()),
        # The lower quartile leaves out the chunks that did one-off work, such as compiling.
        "solve_seconds": float(np.quantile(solve_seconds, 0.25)),
        "shared_seconds": float(shared - by_network),
    }


def _export_field_statistics(job: Job, plan: Plan) -> None:
    file = files.statistics(plan)
    stored = file.arrays()
    fields = {
        f"{state.name}.{statistic}": (state, stored[f"field.{statistic}"])
        for state in layout_for(plan).states
        for statistic in ("mean", "std", "mean_error")  # the error is a 95% half-width
    }
    stem = file.path.with_name(f"fields-{plan.number:02}")
    job.needed_files |= export_fields(plan, stem, fields, shape=at_optimum.nominal_shape(plan))


def _open_sampler(plan: Plan) -> Sampler:
    file = files.calibration(plan)
    # `plan.source` is the file of the network, or else of the mesh. `_loaded` keeps 1 entry.
    key = f"{file.path} {plan.source.content_hash()} {file.content_hash()}"
    network, calibration = get_or_build(
        _loaded, key, lambda: (_load_network(plan), file.arrays()), 1
    )
    model, corrected = at_optimum.model_at_optimum(plan), corrected_network_for(plan)
    return Sampler(model, network, plan.spec.data.seed, calibration, corrected)


def _load_network(plan: Plan) -> "TrainedNetwork | None":
    return predictor_for(plan).network if isinstance(plan, TrainedCase) else None
