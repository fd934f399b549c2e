"""The statistics' chapters of the report."""

import math
from collections.abc import Iterator
from pathlib import Path

from reprolab.base.files import write_text
from reprolab.questions.propagation import costs, failures, figures, files, verdict
from reprolab.questions.propagation.cautions import INDICES, cautions_of, mark_of
from reprolab.questions.propagation.costs import Run
from reprolab.report.findings import Block, Chapter, Findings, Picture, Row, Table
from reprolab.report.formats import FORMATS
from reprolab.study.plan import Plan
from reprolab.study.runs import best, leaders

_STATISTICS = (
    "Low and high are a 95% interval for the value on this mesh. The total interval is for the "
    "PDE's own answer, with the error of the mesh and of the time step. An end that the samples "
    "cannot settle is infinite. q is a quantile, and p> the chance of a greater value. The solves "
    "are those of the budget: besides the training samples, the probes and those on other meshes."
)
_INDICES = (
    "The share of a quantity's variance that an input explains by itself (first), and with all of "
    "its interactions (total), with 95% intervals. They are for this mesh."
)


def report(answers: list[Run]) -> Findings:
    found = Findings(headings={"error": "Error (%)"})
    found.warnings += [
        run.doubt(one.text) for run in answers for one in cautions_of(run) if one.text
    ]
    for run in leaders(answers):
        found.verdict += map(run.about, [*verdict.sentences(run), *costs.worth(run, answers)])
    means = costs.means_of(best(answers).result)
    found.headline["mean"] = {name: mean.value for name, mean in means.items()}
    rows = [row for run in answers for row in _statistics(run)]
    blocks: list[Block] = [
        Picture("propagation_histograms", "Each quantity's distribution.", figures.histograms),
        Table("propagation", "Statistics", _STATISTICS, rows, digits=6),
        Picture(
            "propagation_fields",
            "The state's mean and standard deviation. A vector shows its length.",
            figures.fields,
        ),
        costs.table(answers),
        *(run.about(said) for run in leaders(answers) for said in costs.of_network_alone(run)),
    ]
    found.chapters.append(Chapter("statistics", "What are the statistics?", blocks))
    if rows := [row for run in answers for row in _indices(run)]:
        chart = Picture("sensitivity", "The inputs, ranked by total index.", figures.indices)
        table = Table("sensitivity", "Sobol indices", _INDICES, rows, digits=3)
        found.chapters.append(Chapter("sensitivity", "Which input matters?", [chart, table]))
    return found


def write_failures(root: Path, plans: list[Plan]) -> list[Path]:
    """List the samples with no solution. They may be too many for a tracked run to hold."""
    rows: list[Row] = [
        {"number": plan.number, "sample": one.label, "inputs": one.inputs, "cause": one.cause}
        for plan in plans
        if "failures" in (stored := files.statistics(plan).arrays())
        for one in failures.from_array(stored["failures"])
    ]
    if not rows:
        return []
    table = Table("tables/propagation_failures", "Samples with no solution", "", rows)
    write_text(path := root / f"{table.name}.csv", FORMATS["csv"](table))
    return [path]


def _statistics(run: Run) -> Iterator[Row]:
    cautions = list(cautions_of(run))
    for name, statistics in run.result.quantities.items():
        is_singular = name in verdict.singular(run)
        for statistic, own in statistics.by_name().items():
            row = {"quantity": name, "statistic": statistic, "value": own.value, "low": own.low}
            row |= {"high": own.high, "solves": run.result.solves}
            total = own.total or (None, None)
            if own.total and is_singular:
                total = (-math.inf, math.inf) if statistic == "mean" else (0.0, 1.0)
            row |= run.identity | mark_of(cautions, name, statistic)
            yield row | dict(zip(("total_low", "total_high"), total, strict=True))


def _indices(run: Run) -> Iterator[Row]:
    found, cautions = run.result.sensitivity, list(cautions_of(run))
    for quantity, label, share in found.by_name() if found else ():
        for order, index in share.row().items():
            row = {"quantity": quantity, "input": label, "order": order} | index.row()
            yield row | run.identity | mark_of(cautions, quantity, INDICES)
