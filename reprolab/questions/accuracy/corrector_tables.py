"""Builds the report's tables of the correctors' error estimates, and of their fallbacks.

The *corrector* takes one Newton step from a network's prediction, and estimates the errors before
and after it. `NetworkRuns` are the finished cases of a study that have a network. The columns' keys
must not change, since users rely on them. Most are fields in `result.py`.
"""

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.headings import PREDICTION_NOTE, table_for_readers
from reprolab.questions.accuracy.result import ESTIMATE_FACTOR, REDUCED_ESTIMATE_FACTOR
from reprolab.questions.accuracy.rows import NetworkRuns, columns_of
from reprolab.report.findings import Table


def estimates(networks: NetworkRuns) -> Table:
    """Compare the error estimates and bounds from the Newton step with the true errors."""
    rows = [
        run.table_row({"set": name} | errors.estimates.as_row())
        for run in networks
        for name, errors in run.result.sets.items()
    ]
    caption = (
        "The Newton step estimates each prediction's error without knowing the solution. Here each "
        "estimate is divided by the true error, and counts as close if that ratio is within a "
        f"factor of {ESTIMATE_FACTOR} of 1. Errors at round-off are left out. {PREDICTION_NOTE}"
    )
    rows.sort(key=lambda row: row["set"] != "test")
    title = "Estimated against true errors"
    return table_for_readers("tables/estimates", title, caption, rows, headings.ESTIMATES)


def reduced(networks: NetworkRuns) -> Table:
    """Tabulate how the reduced corrector did on each set of samples, and how it was set up."""
    rows = []
    for run in networks:
        choices = run.result.reduced_choices
        for name, errors in run.result.sets.items():
            if errors.reduced and choices:
                adjoints = sorted(key for key, is_used in choices.uses_adjoint.items() if is_used)
                row = {"set": name} | errors.reduced.as_row()
                row |= columns_of(choices, "reduced_basis_size", "reduced_steps")
                rows.append(run.table_row(row | {"adjoints": "; ".join(adjoints)}))
    caption = (
        "The reduced corrector takes cheap steps in a small basis. A sample for which they are not "
        "enough falls back to a Newton step or a solve, which the errors include. An estimate is "
        f"close if it is within a factor of {REDUCED_ESTIMATE_FACTOR} of the true error, and too "
        "low if it is below that range. Only samples that did not fall back are counted there."
    )
    rows.sort(key=lambda row: row["set"] != "test")
    title = "The reduced corrector"
    return table_for_readers("tables/reduced", title, caption, rows, headings.REDUCED)
