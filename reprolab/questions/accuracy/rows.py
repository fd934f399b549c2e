"""Builds the rows and columns that several accuracy tables share. `tables.py` has the terms."""

from collections.abc import Callable

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.headings import PREDICTION_NOTE
from reprolab.questions.accuracy.result import (
    AccuracyResult,
    DiscretizationResult,
    NetworkErrors,
    SampleSetErrors,
)
from reprolab.report.findings import Row
from reprolab.study.published import SPEC_FIELD_BY_COLUMN
from reprolab.study.records.runs import Answer, Run

type NetworkRuns = list[Answer[NetworkErrors]]


def size_columns(run: Run) -> dict[str, int | None]:
    """Return the sizes of the network's input basis, output basis and training set.

    `SPEC_FIELD_BY_COLUMN` maps the names of these three columns to those of their settings.
    """
    return {
        column: int(run.params[setting]) if setting in run.params else None
        for column, setting in SPEC_FIELD_BY_COLUMN.items()
    }


def network_row(run: Run, values: Row) -> Row:
    """Put the columns that identify a network before these values."""
    labels = {
        key: value for key, value in run.labels.items() if key not in SPEC_FIELD_BY_COLUMN.values()
    }
    return run.table_row(labels | size_columns(run) | values)


def columns_of(result: object, *names: str) -> Row:
    return {name: getattr(result, name) for name in names}


def without_none(row: Row) -> Row:
    return {name: value for name, value in row.items() if value is not None}


def rows_by_name(
    run: Answer[AccuracyResult],
    name_column: str,
    network_columns: Callable[[SampleSetErrors], dict[str, Row]],
    discretization_columns: Callable[[DiscretizationResult], dict[str, Row]],
) -> list[Row]:
    """Return a row for each set of samples and each named state or quantity.

    `network_columns` and `discretization_columns` return the columns of each such name, and
    `name_column` is the column that shows the name. Discretization errors are estimated on test
    samples, so they join the rows of the test set if there is one.
    """
    network = run.result.network
    by_set: dict[str | None, dict[str, Row]] = {}
    discretization_set = None if run.result.solution else "mesh error"
    if network:
        by_set |= {name: network_columns(errors) for name, errors in network.sets.items()}
        discretization_set = "test"
    if run.result.discretization:
        by_name = by_set.setdefault(discretization_set, {})
        for name, columns in discretization_columns(run.result.discretization).items():
            by_name[name] = by_name.get(name, {}) | columns
    return [
        run.table_row({name_column: name, "set": set_name} | columns)
        for set_name, by_name in by_set.items()
        for name, columns in by_name.items()
    ]


def with_test_set_first(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row.get("set") != "test")


def prediction_note(answers: list[Answer[AccuracyResult]]) -> str:
    return f"{PREDICTION_NOTE} " if any(run.result.network for run in answers) else ""


def with_set_column(
    answers: list[Answer[AccuracyResult]], columns: headings.Headings
) -> headings.Headings:
    """Add the column that names each row's samples, if some are out of distribution."""
    if any(run.result.network and run.result.network.out_of_distribution for run in answers):
        return {"set": "Samples", **columns}
    return columns
