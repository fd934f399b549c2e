"""Builds the report's tables of errors.

A study's *sweep* lists several values for some settings, and a *run* is one finished combination
of them. Its `labels` are the swept settings, its `params` are all its settings, and its `metrics`
are its results by name. An `Answer` is a run with its typed `result`. A run has an `audit` if the
user supplied the solutions: it is their distance from ours. A *state* is one field of the solution.

Column names must not change, since users rely on them. Most are fields in `result.py`: `nn` is the
error of the network's prediction, `corrected` is the error after one Newton step from it, and
`mesh_error` is the discretization error. `true` is a value from the finite element solution, and
`of_variation` marks errors that are relative to the norm of a state less its spatial mean.
`run.table_row` adds the run's number and name to a row, and a `Table` starts with its file's path.
"The paper" is Jha, Comput. Methods Appl. Mech. Engrg. 419, 2024.
"""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import fmean, stdev

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.discretization_verdict import describe_samples
from reprolab.questions.accuracy.headings import PREDICTION_NOTE, SCALE_NOTE, table_for_readers
from reprolab.questions.accuracy.result import (
    AccuracyResult,
    DiscretizationResult,
    ErrorSummary,
    SampleSetErrors,
    StateDiscretizationErrors,
)
from reprolab.questions.accuracy.rows import (
    NetworkRuns,
    columns_of,
    network_row,
    prediction_note,
    rows_by_name,
    with_set_column,
    with_test_set_first,
    without_none,
)
from reprolab.report.findings import Row, Table
from reprolab.study.published import SPEC_FIELD_BY_COLUMN, published_row
from reprolab.study.records.runs import Answer, Run

# The paper's main measures. `design_` is the error of the optimal design that a network gives, and
# `state_` that of the solution at this design. `questions/design/paper/` computes both.
HEADLINE_METRICS = ("nn_mean", "corrected_mean", "design_nn", "design_corrected")

_MEAN_COLUMNS = ("nn_mean", "corrected_mean")
_SUMMARY_COLUMNS = ("nn_mean", "nn_max", "corrected_mean", "corrected_max")
_ERROR_COLUMNS = ("nn_min", "nn_max", "nn_mean", "corrected_min", "corrected_max", "corrected_mean")
_INTERVAL_COLUMNS = ("nn_mean_low", "nn_mean_high", "corrected_mean_low", "corrected_mean_high")
# Mean errors without a network: after a Newton step from zero, and of the mean and the nearest
# training solution, before and after a Newton step.
_CONTROL_COLUMNS = (
    "zero_corrected_mean",
    "mean_guess_mean",
    "mean_corrected_mean",
    "nearest_guess_mean",
    "nearest_corrected_mean",
)
_REDUCED_COLUMNS = ("reduced_mean", "reduced_mean_of_variation")
_SINGLE_STEP_COLUMNS = ("single_step_mean", "single_step_mean_of_variation")


def headline(networks: NetworkRuns) -> Table:
    """Tabulate each network's mean errors, beside the paper's where it has the same network."""
    rows = []
    for run in networks:
        paper = published_row(run.paper_example, run.params)
        values: Row = {}
        for name in HEADLINE_METRICS:
            values[name] = run.metrics.get(name)
            values[f"paper_{name}"] = paper.get(name)
        values["mean_corrected_mean"] = run.result.test.controls.mean_corrected_mean
        values |= _variation_columns(run.result.test.of_variation, *_MEAN_COLUMNS)
        values["nearest_corrected_mean"] = run.result.test.controls.nearest_corrected_mean
        values |= _reduced_columns(run.result.test, *_REDUCED_COLUMNS, "nearest_reduced_mean")
        values |= without_none(columns_of(run.result.test, *_SINGLE_STEP_COLUMNS))
        rows.append(network_row(run, values))
    caption = (
        f"The errors, averaged over the test samples. {PREDICTION_NOTE} With no network, the "
        f"corrections start from the mean or the nearest of the training solutions. {SCALE_NOTE}"
    )
    title = "Mean errors of the predictions"
    return table_for_readers("tables/headline", title, caption, rows, headings.MEAN_ERRORS)


def accuracy(networks: NetworkRuns) -> list[Table]:
    """Tabulate every error statistic, on the test set and out of distribution."""

    def row(run: Run, errors: SampleSetErrors) -> Row:
        # "floor_mean" is the mean error of projecting the solutions onto the output basis.
        values = columns_of(
            errors, *_ERROR_COLUMNS, "test_samples", *_INTERVAL_COLUMNS, "floor_mean"
        )
        values |= columns_of(errors.controls, *_CONTROL_COLUMNS)
        values |= _variation_columns(errors.of_variation, *_SUMMARY_COLUMNS)
        values |= _reduced_columns(errors, *_REDUCED_COLUMNS, "reduced_max", "nearest_reduced_mean")
        values |= without_none(columns_of(errors, *_SINGLE_STEP_COLUMNS))
        return network_row(run, values)

    test_rows = [row(run, run.result.test) for run in networks]
    shifted_rows = [
        row(run, run.result.out_of_distribution)
        for run in networks
        if run.result.out_of_distribution
    ]
    explanation = (
        f"in percent of the solution's norm. {PREDICTION_NOTE} The intervals are 95% bootstrap "
        "intervals of the mean. The best fit is the solution's projection on the network's output "
        "basis, which limits the plain prediction's accuracy."
    )
    test_table = table_for_readers(
        "accuracy",
        "Error statistics on the test samples",
        f"The errors on the test samples, {explanation}",
        test_rows,
        headings.ERROR_STATISTICS,
    )
    shifted_table = table_for_readers(
        "tables/out_of_distribution",
        "Error statistics outside the training distribution",
        f"The errors for inputs from evaluation.out_of_distribution, {explanation}",
        shifted_rows,
        headings.ERROR_STATISTICS,
    )
    first_columns = ("number", *SPEC_FIELD_BY_COLUMN, *_ERROR_COLUMNS)
    return [replace(test_table, first_columns=first_columns), shifted_table]


def error_sources(answers: list[Answer[AccuracyResult]]) -> Table:
    """Put each kind of error side by side, for runs with discretization or data errors."""
    rows = [_error_source_row(run) for run in answers if run.result.discretization or run.audit]
    caption = (
        "The discretization error is the estimated distance, in the L2 norm, of the finite element "
        "solution from the exact one. "
    )
    clauses = {
        describe_samples(run, errors) for run in answers if (errors := run.result.discretization)
    }
    if len(clauses) == 1 and (clause := clauses.pop()):
        caption += f"It was estimated{clause.removeprefix(',')}. "
    caption += prediction_note(answers)
    if any(run.input_kinds - {"design"} or run.result.network for run in answers):
        caption += "Errors are averaged over the samples, unless a column says otherwise. "
    if any("time_error_mean" in row for row in rows):
        caption += "The errors from the mesh and from the time step may partly cancel. "
    if any(run.audit for run in answers):
        caption += "The stored solutions' error is their distance from finite element solutions. "
    title, columns = "Sources of error", headings.ERROR_SOURCES
    if all(row.keys() & columns.keys() <= headings.DISCRETIZATION_ALONE.keys() for row in rows):
        title, columns = "Discretization error of the solution field", headings.DISCRETIZATION_ALONE
    return table_for_readers("tables/sources", title, caption + SCALE_NOTE, rows, columns)


def _error_source_row(run: Answer[AccuracyResult]) -> Row:
    discretization, network = run.result.discretization, run.result.network
    with_max = run.result.solution is None  # one solution has no range of errors
    row: Row = {}
    if network:
        row |= columns_of(network.test, *_MEAN_COLUMNS)
        row |= _reduced_columns(network.test, *_REDUCED_COLUMNS)
    if discretization:
        row |= _discretization_columns(discretization, with_max)
    if run.audit:
        row |= {"audit_median": run.audit.median, "audit_max": run.audit.max}
    if network:
        row |= _variation_columns(network.test.of_variation, *_MEAN_COLUMNS)
    if discretization and discretization.of_variation:
        columns = _discretization_columns(discretization.of_variation, with_max)
        row |= {f"{name}_of_variation": value for name, value in columns.items()}
    return run.table_row(row)


def states(answers: list[Answer[AccuracyResult]]) -> Table:
    """Tabulate the errors of each state, for problems that have several."""

    def network_columns(errors: SampleSetErrors) -> dict[str, Row]:
        return {
            name: columns_of(state, *_SUMMARY_COLUMNS)
            | _variation_columns(state.of_variation, *_SUMMARY_COLUMNS)
            | columns_of(state, *_REDUCED_COLUMNS, "nearest_corrected_mean", "single_step_mean")
            for name, state in errors.states.items()
        }

    def discretization_columns(errors: DiscretizationResult) -> dict[str, Row]:
        of_variation = errors.of_variation.states if errors.of_variation else {}
        return {
            name: {"mesh_error_mean": error, "mesh_error_mean_of_variation": of_variation.get(name)}
            for name, error in errors.states.items()
        }

    rows = []
    for run in answers:
        rows += rows_by_name(run, "state", network_columns, discretization_columns)
    caption = (
        "The errors in each field of the solution. The other tables give those of the least "
        f"accurate field. {prediction_note(answers)}{SCALE_NOTE}"
    )
    columns = with_set_column(answers, headings.FIELD_ERRORS)
    rows = with_test_set_first(rows)
    return table_for_readers("tables/states", "Errors of each field", caption, rows, columns)


def seeds(networks: NetworkRuns) -> Table:
    """Tabulate the mean and the spread of the errors of networks that differ only in a seed."""
    groups: dict[str, NetworkRuns] = defaultdict(list)
    for run in networks:
        groups[repr(_labels_except_seeds(run))].append(run)
    rows = []
    for runs in groups.values():
        if len(runs) == 1:
            continue
        row = _labels_except_seeds(runs[0]) | {"seeds": len(runs)}
        for name in (*HEADLINE_METRICS, "reduced_mean"):
            values = [run.metrics[name] for run in runs if name in run.metrics]
            if len(values) > 1 and all(map(math.isfinite, values)):
                row |= {name: fmean(values), f"{name}_std": stdev(values)}
        rows.append(row | {"runs": "; ".join(run.name for run in runs)})
    caption = (
        "The mean and the standard deviation of each relative error, over the networks that differ "
        f"only in a random seed. {PREDICTION_NOTE}"
    )
    title = "Errors across random seeds"
    return table_for_readers("tables/seeds", title, caption, rows, headings.SEEDS)


def _labels_except_seeds(run: Run) -> Row:
    return {key: value for key, value in run.labels.items() if not key.endswith(".seed")}


def _variation_columns(errors: ErrorSummary | None, *names: str) -> Row:
    return {f"{name}_of_variation": getattr(errors, name) for name in names} if errors else {}


def _reduced_columns(errors: SampleSetErrors, *names: str) -> Row:
    return columns_of(errors.reduced, *names) if errors.reduced else {}


def _discretization_columns(errors: StateDiscretizationErrors, with_max: bool) -> Row:
    return without_none(
        {
            "mesh_error_mean": errors.mean,
            "mesh_error_max": errors.max if with_max else None,
            "space_error_mean": errors.in_space,
            "time_error_mean": errors.in_time,
        }
    )
