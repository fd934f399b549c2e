"""A propagation's part of the study's report: its summary, warnings, tables and figures.

A propagation computes the statistics of a PDE's quantities under random inputs. A *run* is one case
(combination of settings) of the study, as MLflow tracks it, and a *plan* is the same case with the
paths of its files. Tables list every run, but the summary speaks only of the `described_runs`.
For each PDE problem, these are the run with the best neural network (a control variate for the
sampling), and the run with no network. Each table is also written as a CSV file of the same name.
"""

import math
from collections.abc import Iterator
from itertools import batched
from pathlib import Path

from reprolab.base.files import write_text
from reprolab.questions.propagation import costs, failures, figures, files, trust, verdict
from reprolab.questions.propagation.cautions import INDICES, MEANINGS, caution_column, cautions_of
from reprolab.questions.propagation.costs import PropagationRun
from reprolab.questions.wording import caution_legend, described_runs, has_morph, listed, summary_of
from reprolab.report.findings import Block, Chapter, Column, Findings, Picture, Row, Table
from reprolab.report.formats import FORMATS
from reprolab.study.plan import Plan
from reprolab.study.records.runs import best_run

_STATISTICS_CAPTION = (
    "Statistics of each quantity under the random inputs, in the quantity's unit. The estimate and "
    "its interval on this mesh come from sampling. In the column Statistic, {}."
)
_TOTAL_CAPTION = (
    " The interval for the exact PDE also includes the discretization error, and so need not "
    "contain the estimate on this mesh."
)
_UNBOUNDED_CAPTION = " An end that the samples cannot bound is infinite (inf)."
_STATISTICS_HEADINGS: dict[str, str | Column] = {
    "quantity": "Quantity",
    "statistic": "Statistic",
    "value": "Estimate on this mesh",
    "low": Column("from", "95% interval, this mesh"),
    "high": Column("to", "95% interval, this mesh"),
    "total_low": Column("from", "95% interval, exact PDE"),
    "total_high": Column("to", "95% interval, exact PDE"),
}
_INDICES_CAPTION = (
    "The fraction of each quantity's variance on this mesh that an input explains. The first-order "
    "index counts the input by itself. The total index includes its interactions with other "
    "inputs, so total indices may add up to more than 1. Correlated inputs count as one. Brackets "
    "number an input's blocks or regions from 0."
)
_REVERSED_CAPTION = (
    " A first-order index is never truly above the total one. An estimate that is above it "
    "differs only by sampling error, as the intervals show."
)
_INDICES_HEADINGS = {
    "quantity": "Quantity",
    "input": "Input",
    "order": "Order",
    "value": "Sobol index (fraction of the variance)",
}


def report(runs: list[PropagationRun]) -> Findings:
    """Return all that the report says about the statistics of these runs."""
    findings = Findings()
    for run in runs:
        findings.warnings += [
            run.label_warning(item.text) for item in cautions_of(run) if item.text
        ]
    described = described_runs(runs, "propagation", "design")
    findings.summaries.append(
        summary_of("Statistics", described, verdict.question, verdict.answer, trust.sentences)
    )
    # The headline numbers go to `metrics.json`.
    findings.headline["mean"] = {
        name: mean.value for name, mean in best_run(runs).result.means.items()
    }
    findings.chapters.append(_statistics_chapter(runs, described))
    if rows := [row for run in runs for row in _index_rows(run)]:
        findings.chapters.append(_sensitivity_chapter(rows))
    return findings


def write_failed_samples(root: Path, plans: list[Plan]) -> list[Path]:
    """Write the table of the samples with no solution, if there are any, and return its path.

    It is made from the files, because a tracked run cannot hold that much text.
    """
    rows: list[Row] = []
    for plan in plans:
        stored = files.statistics(plan).arrays()
        for sample in failures.from_array(stored["failures"]) if "failures" in stored else ():
            columns = {"sample": sample.label, "inputs": sample.inputs, "cause": sample.cause}
            rows.append({"number": plan.number, **columns})
    if not rows:
        return []
    table = Table("tables/propagation_failures", "Samples with no solution", "", rows)
    path = root / f"{table.name}.csv"
    write_text(path, FORMATS["csv"](table))
    return [path]


def _statistics_chapter(runs: list[PropagationRun], described: list[PropagationRun]) -> Chapter:
    drawn = best_run(runs)  # the figures show this case
    histograms = "The distribution of each quantity on this mesh, from the PDE solves."
    if drawn.training:
        histograms += " The outline is what the network predicts with no solve to correct it."
    fields = (
        "The mean and the standard deviation of the solution on this mesh, and the sampling error "
        "of that mean (the half-width of its 95% interval)."
    )
    if has_morph(drawn):
        fields += (
            " They are statistics of the values at each point of the material, which moves with "
            "the shape, and are drawn on the body that the median inputs give."
        )
    blocks: list[Block] = [
        _statistics_table([row for run in runs for row in _statistic_rows(run)]),
        *(run.label_sentence(text) for run in described for text in trust.details(run)),
        Picture(
            "propagation_histograms", drawn.label_sentence(histograms), figures.draw_histograms
        ),
        Picture("propagation_fields", drawn.label_sentence(fields), figures.draw_fields),
        costs.table(runs),
    ]
    for run in described:
        cost = [
            costs.describe_cost(run),
            *costs.network_payoff(run, runs),
            *costs.network_bias(run),
        ]
        blocks += map(run.label_sentence, cost)
    return Chapter("statistics", "What are the statistics?", blocks)


def _statistics_table(rows: list[Row]) -> Table:
    meanings = ["std is the standard deviation"]
    names = [row["statistic"] for row in rows]
    if quantile := next((name for name in names if name.startswith("q")), None):
        meanings.append(f"{quantile} is the {100 * float(quantile[1:]):.10g}% quantile")
    if probability := next((name for name in names if name.startswith("p>")), None):
        meanings.append(f"{probability} is the probability of exceeding {probability[2:]}")
    caption = _STATISTICS_CAPTION.format(listed(meanings))
    if any(row["total_low"] is not None for row in rows):
        caption += _TOTAL_CAPTION
    if any(cell in (-math.inf, math.inf) for row in rows for cell in row.values()):
        caption += _UNBOUNDED_CAPTION
    return Table(
        "propagation",
        "Statistics",
        caption + caution_legend(rows, MEANINGS),
        rows,
        digits=6,
        headings=_STATISTICS_HEADINGS,
        shown=("number", *_STATISTICS_HEADINGS, "caution"),
    )


def _sensitivity_chapter(rows: list[Row]) -> Chapter:
    caption = (
        "The inputs, ranked by their total Sobol index on this mesh, which includes interactions "
        "with other inputs. The first-order index does not. Black lines are 95% intervals."
    )
    # Each input has a row for its first-order index, and then one for its total index.
    is_reversed = any(first["value"] > total["value"] for first, total in batched(rows, 2))
    table = Table(
        "sensitivity",
        "Sobol indices",
        _INDICES_CAPTION
        + (_REVERSED_CAPTION if is_reversed else "")
        + caution_legend(rows, MEANINGS),
        rows,
        digits=3,
        headings=_INDICES_HEADINGS,
        shown=("number", *_INDICES_HEADINGS, "low", "high", "caution"),
    )
    blocks: list[Block] = [Picture("sensitivity", caption, figures.draw_indices), table]
    return Chapter("sensitivity", "Which inputs cause the variance?", blocks)


def _statistic_rows(run: PropagationRun) -> Iterator[Row]:
    cautions, singular = list(cautions_of(run)), verdict.singular_quantities(run)
    for quantity, statistics in run.result.quantities.items():
        for name, statistic in statistics.by_name().items():
            total = statistic.total  # the interval that includes the discretization error, if known
            if total and quantity in singular:  # it has no finite value in the exact PDE
                # Any other statistic that has a total interval is a probability.
                total = {"mean": (-math.inf, math.inf), "std": (0, math.inf)}.get(name, (0.0, 1.0))
            total_low, total_high = total or (None, None)
            yield {
                "quantity": quantity,
                "statistic": name,
                "value": statistic.value,
                "low": statistic.low,
                "high": statistic.high,
                "solves": run.result.solves,
                **run.identifying_columns,
                # This column marks a row that one of the warnings concerns.
                **caution_column(cautions, quantity, name),
                "total_low": total_low,
                "total_high": total_high,
            }


def _index_rows(run: PropagationRun) -> Iterator[Row]:
    if not run.result.sensitivity:
        return
    cautions = list(cautions_of(run))
    for quantity, label, indices in run.result.sensitivity.entries():
        for order, interval in ("first", indices.first), ("total", indices.total):
            row = {"quantity": quantity, "input": label, "order": order} | interval.as_row()
            # `INDICES` is the statistic's name under which warnings about Sobol indices are listed.
            yield row | run.identifying_columns | caution_column(cautions, quantity, INDICES)
