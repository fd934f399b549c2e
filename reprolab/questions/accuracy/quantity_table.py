"""Builds the table of the quantities of interest, with their values and their errors.

`true` is a value from the finite element solution, and `mesh_error` is its discretization error.
`tables.py` explains the other terms.
"""

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.headings import table_for_readers
from reprolab.questions.accuracy.result import (
    AccuracyResult,
    DiscretizationResult,
    SampleSetErrors,
    SingleSolution,
)
from reprolab.questions.accuracy.rows import (
    columns_of,
    prediction_note,
    rows_by_name,
    with_set_column,
    with_test_set_first,
    without_none,
)
from reprolab.questions.wording import counted, quantity_definitions
from reprolab.report.findings import Row, Table
from reprolab.study.records.runs import Answer

type Runs = list[Answer[AccuracyResult]]

_NAME, _TITLE = "tables/quantities", "Quantities of interest"
_SIGNED_ERROR_NOTE = (
    "The discretization error is the estimated exact value minus the value on this mesh."
)
# The digits that are shown of a single solve's quantities. A temperature in kelvin needs about six.
_SOLUTION_DIGITS = 7
_MEAN_DIGITS = 5  # the same for means over samples


def quantities(answers: Runs) -> Table:
    """Tabulate the value and the errors of each quantity of interest."""
    rows = []
    for run in answers:
        if run.result.solution:
            rows += _single_solution_rows(run, run.result.solution)
        else:
            rows += rows_by_name(run, "quantity", _network_columns, _discretization_columns)
    if all(run.result.solution for run in answers):
        caption = f"Each quantity is in its own unit. {_SIGNED_ERROR_NOTE}"
        if any(run.result.singular for run in answers):
            caption += " A singular quantity grows without bound on finer meshes."
        return table_for_readers(
            _NAME, _TITLE, caption, rows, headings.QUANTITIES, _SOLUTION_DIGITS
        )

    columns = dict(with_set_column(answers, headings.QUANTITIES))
    if note := prediction_note(answers):
        title = _TITLE
        caption = (
            f"Each quantity is in its own unit, and averaged over the test samples. {note}Their "
            "errors are mean absolute differences from the finite element values."
        )
    else:
        title = "Discretization error of the quantities"
        columns["true"], caption = _describe_checked_values(answers)
    names = dict.fromkeys(row["quantity"] for row in rows)
    caption = " ".join([caption, _SIGNED_ERROR_NOTE, *quantity_definitions(answers[0], names)])
    return table_for_readers(
        _NAME, title, caption, with_test_set_first(rows), columns, _MEAN_DIGITS
    )


def _describe_checked_values(answers: Runs) -> tuple[str, str]:
    """Return a heading and a caption for the few values whose discretization error is estimated."""
    kinds = set().union(*(run.input_kinds for run in answers))
    counts = {errors.samples for run in answers if (errors := run.result.discretization)}
    samples = counted(counts.pop(), "sample") if len(counts) == 1 else "a few samples"
    heading = "Value" if kinds == {"design"} else f"Mean of {samples}"
    if "design" in kinds:
        heading += " at the initial design"
    return heading, (
        "These values only show the size of each quantity beside its error, in its own unit. They "
        f"are not the study's answer, since each is only the {heading.lower()}."
    )


def _network_columns(errors: SampleSetErrors) -> dict[str, Row]:
    return {name: quantity.as_row() for name, quantity in errors.quantities.items()}


def _discretization_columns(errors: DiscretizationResult) -> dict[str, Row]:
    return {
        name: without_none(columns_of(quantity, "true", "mesh_error", "time_error"))
        for name, quantity in errors.quantities.items()
    }


def _single_solution_rows(run: Answer[AccuracyResult], solution: SingleSolution) -> list[Row]:
    """Return a row for each quantity of a run in which no input varies, so that it has one solve.

    A singular quantity grows without bound as the mesh is refined, so it has no meaningful error.
    """
    rows = []
    for name, quantity in solution.quantities.items():
        is_singular = name in run.result.singular
        row = run.labels | {"quantity": name, "value": quantity.value}
        if run.result.discretization and not is_singular:
            row["mesh_error"] = quantity.mesh_error
            row["time_error"] = run.result.discretization.quantities[name].time_error
        row["caution"] = "singular" if is_singular else None
        rows.append(run.table_row(row))
    return rows
