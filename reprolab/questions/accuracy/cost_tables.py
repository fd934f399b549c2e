"""Builds the report's tables of times and break-even counts. `methods.py` has the terms.

`NetworkRuns` are the finished cases of a study that have a network. The columns' keys must not
change, since users rely on them.
"""

import math

from reprolab.questions.accuracy import headings
from reprolab.questions.accuracy.headings import PREDICTION_NOTE, table_for_readers
from reprolab.questions.accuracy.methods import methods_of
from reprolab.questions.accuracy.result import NetworkErrors
from reprolab.questions.accuracy.rows import NetworkRuns, network_row
from reprolab.report.findings import Row, Table

_BREAK_EVEN_NOTE = (
    "The preparation includes solving the training samples. The break-even is the number of "
    "predictions from which on the network has taken less time than any method with no network "
    "that is as accurate or meets evaluation.tolerance, with the preparation counted on both "
    'sides. It is "unclear" if the ends of its 95% interval differ by more than a factor of three, '
    'and "never" if no time is saved, the corrector does not halve the error, or a Newton step '
    "with no network is as accurate as one from the prediction."
)


def costs(networks: NetworkRuns) -> Table:
    """Tabulate the time of a query, the offline time, and how many queries repay that time.

    A query is one prediction, correction or solve. The offline time is for data and training.
    """
    rows = []
    for run in networks:
        times = {f"{name}_ms": value for name, value in run.result.costs.milliseconds.items()}
        offline = run.training.costs.as_row() if run.training else {}
        rows.append(network_row(run, times | offline | _break_even_columns(run.result)))
    caption = f"{PREDICTION_NOTE} {_BREAK_EVEN_NOTE}"
    if any("optimizer.start_from" in run.params for run in networks):
        caption += " The cost of an earlier network from which a training started is left out."
    title = "Time of predictions, solves and training"
    return table_for_readers("tables/costs", title, caption, rows, headings.COSTS)


def methods(networks: NetworkRuns) -> Table:
    """Tabulate every method with and without the network, and what each is compared with."""
    rows = []
    for run in networks:
        measured = methods_of(run, run.result)
        if "nearest_guess" not in measured.by_name:  # An earlier release timed no such control.
            continue
        for method in measured.by_name.values():
            row: Row = {
                "method": method.name,
                "uses_network": method.uses_network,
                "error_mean": method.error,
                "query_ms": method.milliseconds,
                "preparation_s": float(method.preparation_seconds),
            }
            if method.uses_network:
                row["baseline"] = measured.fastest_baseline(method).name
                row["speed_up"] = measured.speed_up(method)
            rows.append(run.table_row(row))
    caption = (
        "Each method's mean error on the test samples, unless a tolerance ends it, and its CPU "
        "time per sample of a batch, with any search and fallbacks. A method that uses the network "
        "is compared with the fastest that does not and is as accurate, or meets the tolerance."
    )
    if any(row["method"] == "single_step" for row in rows):
        caption += " A single Newton step need only be as accurate as one from the prediction."
    title = "Methods with and without the network"
    return table_for_readers("tables/methods", title, caption, rows, headings.METHODS)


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
