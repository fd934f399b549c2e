"""Measures the error of the von Mises stress on the test samples (`evaluation.stress_errors`).

The error is the Euclidean norm of the difference at the mesh's nodes, over that of the finite
element solution's stress. Its mean is the score of Geo-FNO's elasticity set (Li, Huang, Liu and
Anandkumar, J. Mach. Learn. Res. 24, 2023). Every method gives a displacement, from which the stress
is recovered in the same way. `m` holds inputs and `u` displacements, with a row for each sample.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.base.artifact import Artifact
from reprolab.errors import InputError, SolveError, ignore_warnings
from reprolab.fields.derived.stresses import VonMises
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.measuring import correct_where_possible
from reprolab.questions.accuracy.nearest import NearestSolution
from reprolab.questions.accuracy.result import StressErrors
from reprolab.report.findings import Table
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import model_for, predictor_for
from reprolab.study.networks.bases import sample_blocks, training_count, training_mean
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.runs import Run
from reprolab.study.revisions import oldest_valid_revision

# Each row of the table in words, by its name in metrics.
_LABELS = {
    "nn": "plain prediction",
    "corrected": "corrected prediction",
    "reduced": "prediction with the reduced corrector",
    "floor": "best fit in the output basis",
    "mean_guess": "mean training solution",
    "nearest_guess": "nearest training solution",
    "nearest_corrected": "Newton step from the nearest training solution",
    "nearest_reduced": "reduced corrector from the nearest training solution",
    "mesh_error": "finite element solution, against the next higher degree",
}


def file_of(plan: Plan) -> Artifact | None:
    """Return the file of each sample's errors, or None if the case does not ask for them."""
    if not (isinstance(plan, TrainedCase) and plan.spec.evaluation.stress_errors):
        return None
    return plan.file(files.FOLDER, "stress", files.evaluation(plan).path.name)


def run(job: Job, plans: list[TrainedCase]) -> None:
    """Compute the errors that are missing or out of date."""
    tasks = []
    for plan in plans:
        if file := file_of(plan):
            samples, count = plan.tests["test"]
            sources = [samples.content_hash(count), *plan.source_hashes()]
            revision = oldest_valid_revision(plan.spec, "evaluations", "mesh_errors")
            tasks.append(Task(file, partial(_measure, plan), sources, revision))
    job.complete("evaluating the stresses", tasks)


def read(plan: Plan) -> dict[str, StressErrors]:
    """Return each method's errors, or nothing if the case does not ask for them."""
    file = file_of(plan)
    arrays = file.arrays() if file else {}
    return {
        method: StressErrors(100 * errors.mean(), 100 * errors.max())
        for method, errors in arrays.items()
    }


def table(runs: Sequence[Run]) -> Table:
    """Tabulate the errors of each method."""
    rows = [
        run.table_row(
            {"method": method, "description": label}
            | {name: run.metrics[f"stress/{method}/{name}"] for name in ("mean", "max")}
        )
        for run in runs
        for method, label in _LABELS.items()
        if f"stress/{method}/mean" in run.metrics
    ]
    caption = (
        "The error of the von Mises stress at the nodes of the test samples, in percent of its "
        "Euclidean norm. The truth is the finite element solution, except in the row that "
        "estimates its own discretization error, on a few samples."
    )
    headings = {"description": "Method", "mean": "Mean error (%)", "max": "Largest error (%)"}
    title = "Errors of the stress"
    shown = ("number", *headings)
    return Table("tables/stress_errors", title, caption, rows, (), 3, headings, shown)


def _measure(plan: TrainedCase) -> ArraysAndMetadata:
    model = model_for(plan)
    von_mises = VonMises(model.layout)
    samples, count = plan.tests["test"]
    errors: dict[str, list[float]] = defaultdict(list)
    # The evaluation of the displacements has raised any warnings.
    with ignore_warnings(), np.errstate(all="ignore"):
        for m, u, by_method in _approximations(plan):
            truth = von_mises(m, u)
            for method, approximation in by_method.items():
                errors[method] += _relative_errors(von_mises(m, approximation), truth)
        if (few := files.discretization_sample_count(plan)) and model.can_refine:
            m = samples.first_solved_rows(min(few, len(samples.solved_indices(count))), "m")
            with suppress(InputError, SolveError):  # which the displacements' estimate reports
                u = model.solve(m)
                exact = model.discretization_error(m, u).exact
                truth = VonMises(model.enriched_layout, model.layout.degree)(m, exact)
                errors["mesh_error"] = _relative_errors(von_mises(m, u), truth)
    return {method: np.array(values) for method, values in errors.items()}, {}


def _approximations(plan: TrainedCase) -> Iterator[tuple[Array, Array, dict[str, Array]]]:
    """Yield each batch of test samples, with every method's displacements. A failure gives NaN."""
    model, predictor, nearest = model_for(plan), predictor_for(plan), NearestSolution(plan)
    mean = training_mean(sample_blocks(plan, "u"), training_count(plan))

    def reduced(is_control: bool, m: Array) -> Array:
        corrector = predictor.reduced_corrector
        assert corrector is not None
        guess, norm = nearest if is_control else predictor, plan.spec.evaluation.norm
        corrections = correct_where_possible(
            lambda m: corrector.correct(m, guess(m), None, norm, False, is_control), m
        )
        return np.array([each.u if each else np.nan * mean for each in corrections])

    samples, count = plan.tests["test"]
    for m, u in samples.blocks(count, "m", "u"):
        predictions, guesses = predictor(m), nearest(m)
        by_method = {
            "nn": predictions,
            "corrected": model.newton_step(m, predictions, strict=False),
            "mean_guess": np.broadcast_to(mean, u.shape),
            "nearest_guess": guesses,
            "nearest_corrected": model.newton_step(m, guesses, strict=False),
        }
        if plan.output_basis:
            by_method["floor"] = predictor.network.project(u)
        if plan.reduced_corrector:
            by_method |= {"reduced": reduced(False, m), "nearest_reduced": reduced(True, m)}
        yield m, u, by_method


def _relative_errors(stresses: Array, truth: Array) -> list[float]:
    distances = np.linalg.norm(stresses - truth, axis=1)
    distances[np.isnan(distances)] = np.inf
    return list(map(safe_ratio, distances, np.linalg.norm(truth, axis=1)))
