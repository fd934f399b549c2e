"""Builds the report's tables of the corrector's error estimates, and of its cost.

The *corrector* takes one Newton step from a network's prediction, and estimates the errors before
and after it. `NetworkRuns` are the finished cases of a study that have a network. The columns' keys
must not change, since users rely on them. Most are fields in `result.py`.
"""

import math

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.headings import PREDICTION_NOTE, table_for_readers
from reprolab.questions.accuracy.result import ESTIMATE_FACTOR, NetworkErrors
from reprolab.questions.accuracy.rows import NetworkRuns, network_row
from reprolab.report.findings import Row, Table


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


def costs(networks: NetworkRuns) -> Table:
    """Tabulate the time of a query, the offline time, and how many queries repay that time.

    A query is one prediction, correction or solve. The offline time is for data and training.
    """
    rows = []
    for run in networks:
        query_costs = run.result.costs
        times = {
            name: value for name, value in query_costs.as_row().items() if name.endswith("_ms")
        }
        offline = run.training.costs.as_row() if run.training else {}
        rows.append(network_row(run, times | offline | _break_even_columns(run.result)))
    caption = (
        f"{PREDICTION_NOTE} The preparation includes solving the training samples. The break-even "
        "is the number of predictions that must replace solves to save that much time. It is "
        '"unclear" if the ends of its 95% interval differ by more than a factor of three, and '
        '"never" if no time is saved, the Newton step does not halve the error, or the same is '
        "achieved from the mean training solution: plain for a plain prediction, and corrected for "
        "a corrected one."
    )
    if any("optimizer.start_from" in run.params for run in networks):
        caption += " The cost of an earlier network from which a training started is left out."
    title = "Time of predictions, solves and training"
    return table_for_readers("tables/costs", title, caption, rows, headings.COSTS)


def _break_even_columns(network: NetworkErrors) -> Row:
    """Return the numbers of queries that repay the offline time, as integers.

    An infinite count is written "never", or "unclear" if the lower end of its interval is finite.
    """
    values = {name: value for name, value in network.costs.as_row().items() if value is not None}
    # The metrics of an earlier release may give a count for a stage that is too inaccurate.
    futile = tuple(f"break_even_{stage}" for stage in network.test.futile_stages)
    values |= {name: math.inf for name in values if name.startswith(futile)}
    row: Row = {}
    for name, count in values.items():
        if not name.startswith("break_even"):
            continue
        if math.isfinite(count):
            row[name] = int(count)
        elif math.isfinite(values.get(f"{name}_low", math.inf)):
            row[name] = "unclear"
        else:
            row[name] = "never"
    return row
