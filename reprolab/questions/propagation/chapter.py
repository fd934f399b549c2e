"""The statistics' chapters of the report."""

import math
from collections.abc import Iterator

from reprolab.questions.propagation import costs, figures, verdict
from reprolab.questions.propagation.costs import Run
from reprolab.report.findings import Block, Chapter, Findings, Picture, Row, Table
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
    found.warnings += [run.doubt(doubt) for run in answers for doubt in verdict.doubts(run)]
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


def _statistics(run: Run) -> Iterator[Row]:
    for name, statistics in run.result.quantities.items():
        is_singular = name in verdict.singular(run)
        for statistic, own in statistics.by_name().items():
            row = {"quantity": name, "statistic": statistic, "value": own.value, "low": own.low}
            row |= {"high": own.high, "solves": run.result.solves}
            total = own.total or (None, None)
            if own.total and is_singular:
                total = (-math.inf, math.inf) if statistic == "mean" else (0.0, 1.0)
            row |= run.identity
            searched = run.result.searched.get(f"{name}/{statistic}")
            if is_singular:
                row["caution"] = "singular"
            elif searched and not (searched.is_trusted and searched.is_complete):
                row["caution"] = "untrusted"
            yield row | dict(zip(("total_low", "total_high"), total, strict=True))


def _indices(run: Run) -> Iterator[Row]:
    for quantity, label, share in (
        run.result.sensitivity.by_name() if run.result.sensitivity else ()
    ):
        for order, index in share.row().items():
            yield (
                {"quantity": quantity, "input": label, "order": order} | index.row() | run.identity
            )
