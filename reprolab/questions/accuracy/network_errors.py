"""Measures the error of each network on each test sample, before and after correction.

The *corrector* takes one Newton step on the PDE from a network's prediction (Jha, Comput. Methods
Appl. Mech. Engrg. 419, 2024). The *controls* take the same step from a guess that needs no network,
to show how much of the accuracy the network contributes. Where the corrector goes on beyond that
step, `single_step.py` measures what the controls are compared with.

A `plan` is one case (variant of the settings) of a study, here one with a neural network. Its test
samples come in the *streams* "test" and, optionally, "shifted" (out of distribution), and
`plan.tests` has each stream's stored samples and their count. `m` holds inputs and `u` finite
element solutions, with one flat row for each sample. A row of `u` may hold several named *states*,
such as velocity and pressure. Stored errors are relative, as fractions, and "nn" marks those of the
uncorrected network. A `Task` has a file, the function that computes it, the hashes of its sources,
the oldest revision of reprolab whose stored file is still valid, and a relative cost.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.errors import prefix_errors
from reprolab.model.finite_element import FiniteElementModel, StateNorm
from reprolab.model.results import Correction
from reprolab.questions.accuracy import files, nearest, single_step
from reprolab.questions.accuracy.measuring import (
    correct_where_possible,
    sample_count,
    stream_batches,
    worst_state_errors,
)
from reprolab.questions.accuracy.reduced_errors import ReducedEvaluation
from reprolab.questions.accuracy.timing import BatchTimer, time_corrections, time_queries
from reprolab.spec.sections.evaluation import Evaluation
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import model_for, predictor_for
from reprolab.study.networks.bases import (
    compute_spectrum,
    sample_blocks,
    training_count,
    training_mean,
)
from reprolab.study.plan import TrainedCase, plan_with_most_samples
from reprolab.study.revisions import oldest_valid_revision

# How often one prediction's error is halved to show the corrector's order. It is a choice: a step
# of second order then gains a factor of 256, which is enough for a fit and rarely hits round-off.
_ERROR_HALVINGS = 4
# The time of the SVD per training sample, in evaluations of one test sample. This rough guess only
# affects the order in which tasks are scheduled.
_SPECTRUM_COST_PER_SAMPLE = 0.25
# Likewise for a network's evaluation, which includes all the timings, beside a control's.
_NETWORK_COST_FACTOR = 3


def run(job: Job, plans: list[TrainedCase]) -> None:
    """Compute the missing errors of networks and controls, and the samples' singular values."""
    if plans:
        tasks = [task for plan in plans for task in _error_tasks(job, plan)]
        job.complete(
            "evaluating networks and controls",
            [_spectrum_task(plan_with_most_samples(plans)), *tasks],
        )


def _spectrum_task(plan: TrainedCase) -> Task:
    count = plan.spec.data.samples
    return Task(
        files.spectrum(plan),
        partial(compute_spectrum, plan),
        [plan.training.content_hash(count)],
        oldest_valid_revision(plan.spec, "bases"),
        cost=_SPECTRUM_COST_PER_SAMPLE * count,
    )


def _error_tasks(job: Job, plan: TrainedCase) -> Iterator[Task]:
    test_hashes = [samples.content_hash(count) for samples, count in plan.tests.values()]
    training_hash = plan.training.content_hash(plan.spec.data.samples)
    cost = sample_count(plan)
    evaluation = Task(
        files.evaluation(plan),
        partial(_evaluate_network, plan),
        [*test_hashes, *plan.source_hashes()],
        oldest_valid_revision(plan.spec, "evaluations"),
        _NETWORK_COST_FACTOR * cost,
    )
    yield evaluation
    if files.stored_nearest_control(plan) or not _predates_nearest_control(job, evaluation):
        yield Task(
            files.nearest_control(plan),
            partial(nearest.evaluate_control, plan),
            [*test_hashes, training_hash],
            oldest_valid_revision(plan.spec, "controls", "evaluations"),
            cost,
        )
    for name, sources in (("zero", test_hashes), ("mean", [*test_hashes, training_hash])):
        yield Task(
            files.controls(plan)[name],
            partial(_evaluate_control, plan, from_mean=name == "mean"),
            sources,
            oldest_valid_revision(plan.spec, "controls"),
            cost,
        )


def _predates_nearest_control(job: Job, evaluation: Task) -> bool:
    """Tell whether an earlier release made this evaluation, which is then reused as it is."""
    file = evaluation.file
    is_reused = job.is_current(file, evaluation.sources, evaluation.min_revision)
    return is_reused and "nearest_guess" not in file.metadata()["query_seconds"]


def _evaluate_network(plan: TrainedCase) -> ArraysAndMetadata:
    """Return the arrays of errors, and the timings of queries as their metadata.

    Most arrays are named "<stream>.<measure>" and have one entry for each sample.
    """
    predictor = predictor_for(plan)
    model = model_for(plan)
    settings = plan.spec.evaluation
    norm = model.norm(settings.norm)
    nearest_solution = nearest.NearestSolution(plan)
    timer = BatchTimer()
    reduced = None
    if corrector := predictor.reduced_corrector_for(model):
        reduced = ReducedEvaluation(model, corrector, settings, predictor, nearest_solution, timer)

    def correct_to_tolerance(m: Array) -> list[Correction]:
        assert settings.tolerance is not None
        return model.correct_to(m, predictor(m), settings.tolerance, norm=settings.norm)

    columns: dict[str, list[Any]] = defaultdict(list)
    for stream, m, u in stream_batches(plan):
        with prefix_errors(f"network {plan.number}, {stream} set"):
            predictions = predictor(m)
            corrections = model.correct(m, predictions, settings.bound, norm=settings.norm)
            quantities = model.quantities_at(m, u)
            for sample in zip(m, u, quantities, predictions, corrections, strict=True):
                for name, value in _measure_sample(model, settings, *sample).items():
                    columns[f"{stream}.{name}"].append(value)
            if settings.tolerance is not None:
                query = partial(correct_where_possible, correct_to_tolerance)
                results = (
                    timer.run("tolerance_corrected", query, m) if stream == "test" else query(m)
                )
                for result, solution in zip(results, u, strict=True):  # None if it was missed
                    error = max(norm.errors(result.u, solution)) if result else np.inf
                    columns[f"{stream}.tolerance_error"].append(error)
                    columns[f"{stream}.tolerance_steps"].append(result.steps if result else np.inf)
            if reduced:
                for name, values in reduced.measure(stream, m, u).items():
                    columns[f"{stream}.{name}"] += values
            # The error of projecting the solution onto the network's output basis.
            columns[f"{stream}.floor"] += worst_state_errors(norm, predictor.network.project(u), u)
    arrays = {name: np.array(values) for name, values in columns.items()}
    # This flag is stored only if it is ever set, so that other studies' files keep their hashes.
    flags = [f"{stream}.continued" for stream in plan.tests]
    continued = [] if plan.spec.time else [s for s in plan.tests if arrays[f"{s}.continued"].any()]
    if not continued:
        arrays = {name: array for name, array in arrays.items() if name not in flags}
    for stream in continued:
        measures = select_by_prefix(arrays, f"{stream}.")
        arrays |= single_step.measure(plan, stream, predictor, measures)

    samples, count = plan.tests["test"]
    if "test" in continued:
        time_corrections(model, predictor, (m for (m,) in samples.blocks(count, "m")), timer)
    m, u = next(samples.blocks(count, "m", "u"))
    arrays |= _convergence_example(model, norm, m[0], u[0], predictor(m[:1])[0])
    return arrays, time_queries(model, predictor, nearest_solution, settings.tolerance, m, timer)


def _measure_sample(
    model: FiniteElementModel,
    settings: Evaluation,
    m: Array,
    u: Array,
    quantities: Array,
    prediction: Array,
    correction: Correction,
) -> dict[str, Any]:
    """Return one sample's true and estimated errors, by the names under which they are stored."""
    norm = model.norm(settings.norm)
    state_errors = {}  # each entry lists an error for every state
    for stage, approximation in (("nn", prediction), ("corrected", correction.u)):
        state_errors[stage] = norm.errors(approximation, u)
        state_errors[f"variation.{stage}"] = norm.errors_of_variation(approximation, u)

    # A "variation" error is relative to the norm of u minus its mean, and not to that of u.
    measures: dict[str, Any] = {name: max(errors) for name, errors in state_errors.items()}
    measures |= {
        # These two are the corrector's own estimates of the errors, made without knowing u.
        "nn_estimate": correction.guess_error,
        "corrected_estimate": correction.error,
        "reliable": correction.reliable,  # whether both estimates hold within a factor of two
        "worse": correction.worse and not correction.reliable,  # whether the corrector failed
        "continued": correction.steps > 1 or correction.fell_back,  # beyond one Newton step
    }
    if model.states.named:  # true if there are several states
        for index, state in enumerate(model.states.names):
            for name, errors in state_errors.items():
                measures[f"state.{state}.{name}"] = errors[index]
    if settings.bound:  # a guaranteed bound on the error in the energy norm, and the true error
        solution_norm, error_norm = model.energy_norms(m, u, correction.u - u)
        measures["bound"] = correction.bound / (solution_norm or 1.0)
        measures["energy"] = error_norm / (solution_norm or 1.0)
    # An estimate has the `predicted` and `corrected` values, and estimates of their errors.
    for (quantity, estimate), true in zip(correction.quantities.items(), quantities, strict=True):
        for name, value in {"true": true, **vars(estimate)}.items():
            measures[f"quantity.{quantity}.{name}"] = value
    return measures


def _convergence_example(
    model: FiniteElementModel, norm: StateNorm, m: Array, u: Array, prediction: Array
) -> dict[str, Array]:
    """Return one sample's fields for the figures, and errors that show the corrector's order.

    Each row of "ray" is the error before and after a Newton step, from a guess on the line between
    the prediction and the solution.
    """
    # Below, `strict=False` keeps a guess from which no step is possible, instead of raising.
    closer = [u + 0.5**halvings * (prediction - u) for halvings in range(1, _ERROR_HALVINGS + 1)]
    guesses = np.array([prediction, *closer])
    corrected = model.newton_step(np.tile(m, (len(guesses), 1)), guesses, strict=False)
    solutions = np.tile(u, (len(guesses), 1))
    errors = [worst_state_errors(norm, states, solutions) for states in (guesses, corrected)]
    (example,) = model.correct(m[None], prediction[None], quantities=False)
    is_one_step = example.steps <= 1 and not example.fell_back
    return {
        "example.nn": prediction,
        "example.corrected": corrected[0] if is_one_step else example.u,
        "example.true": u,
        "ray": np.column_stack(errors),
    }


def _evaluate_control(plan: TrainedCase, from_mean: bool) -> ArraysAndMetadata:
    """Return the errors before and after a Newton step from the mean training solution or zero.

    In a transient problem, the initial state at all times takes the place of zero.
    """
    model = model_for(plan)
    norm = model.norm(plan.spec.evaluation.norm)
    mean = training_mean(sample_blocks(plan, "u"), training_count(plan)) if from_mean else None
    columns: dict[str, list[float]] = defaultdict(list)
    for stream, m, u in stream_batches(plan):
        guesses = model.default_guess(m) if mean is None else np.broadcast_to(mean, u.shape)
        columns[f"{stream}.guess"] += worst_state_errors(norm, guesses, u)
        corrected = model.newton_step(m, guesses, strict=False)
        columns[f"{stream}.corrected"] += worst_state_errors(norm, corrected, u)
    return {name: np.array(values) for name, values in columns.items()}, {}
