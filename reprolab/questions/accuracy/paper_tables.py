"""Sets our errors beside the published ones, in the layout of the paper's tables 1 to 3.

The paper is Jha, Comput. Methods Appl. Mech. Engrg. 419, 2024. A network appears here only if it
repeats one of the paper's: the same example, architecture, ranks and number of samples.

In the names of metrics, `nn` is the network's plain prediction and `corrected` is the same after
one Newton step. `design_` is the error of the minimizer that is found with either, and `state_` is
that of the solution there. The columns `paper_*` hold the published values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import geometric_mean

from reprolab.questions.accuracy.headings import (
    ERROR_DIGITS,
    PREDICTION_NOTE,
    SIZES,
    grouped,
    table_for_readers,
)
from reprolab.questions.accuracy.rows import NetworkRuns, network_row
from reprolab.questions.accuracy.tables import HEADLINE_METRICS
from reprolab.questions.wording import listed
from reprolab.report.findings import Chapter, Column, Folded, Row, Table
from reprolab.study.published import CITATION, published_row


@dataclass(frozen=True, kw_only=True)
class _Layout:
    """One of the paper's tables."""

    number: int
    example: str
    subject: str
    caption: str
    groups: dict[str, dict[str, str]]  # each group's metrics, with their headings
    has_sizes: bool  # whether it lists each network's ranks and number of samples

    @property
    def metrics(self) -> list[str]:
        return [name for group in self.groups.values() for name in group]


_ACCURACY_GROUPS = {
    f"{label} error (%)": {f"{stage}_{name}": name for name in ("min", "max", "mean")}
    for stage, label in (("nn", "Plain"), ("corrected", "Corrected"))
}
_ACCURACY_CAPTION = (
    "The errors of the networks' predictions, relative to the Euclidean norm of the finite element "
    f"solution's nodal values. {PREDICTION_NOTE} The ranks are the sizes of the network's input "
    "and output bases. The published values are over 20 test samples and ours over {samples}, so "
    "compare the means rather than the extremes."
)
_LAYOUTS = (
    _Layout(
        number=1,
        example="square",
        subject="Prediction errors for nonlinear diffusion on a square",
        caption=_ACCURACY_CAPTION,
        groups=_ACCURACY_GROUPS,
        has_sizes=True,
    ),
    _Layout(
        number=2,
        example="topology",
        subject="Prediction errors for the plate with two holes",
        caption=_ACCURACY_CAPTION,
        groups=_ACCURACY_GROUPS,
        has_sizes=True,
    ),
    _Layout(
        number=3,
        example="topology",
        subject="Errors of the minimizers in the topology optimization",
        caption=(
            "The minimizer is the diffusivity field of least compliance. It is found with each "
            "network in place of PDE solves, and compared with the minimizer from full solves, "
            "relative to the Euclidean norm of its nodal values. The predicted solution at "
            f"the minimizer is compared in the same way. {PREDICTION_NOTE}"
        ),
        groups={
            f"{label} error (%)": {f"{name}_nn": "plain", f"{name}_corrected": "corrected"}
            for name, label in (("design", "Minimizer"), ("state", "Solution"))
        },
        has_sizes=False,
    ),
)
_FAR_BELOW = 0.5  # a choice: a ratio of mean errors that other test samples would not explain
_RATIO_METRICS = (*HEADLINE_METRICS, "state_nn", "state_corrected")
_RATIO_HEADINGS = {
    **grouped("Mean prediction error", ratio_nn_mean="plain", ratio_corrected_mean="corrected"),
    **grouped("Minimizer's error", ratio_design_nn="plain", ratio_design_corrected="corrected"),
    **grouped("Solution's error there", ratio_state_nn="plain", ratio_state_corrected="corrected"),
}


def chapters(networks: NetworkRuns, claim_table: Table) -> Iterator[Chapter]:
    """Yield the chapter that compares with the paper, if any network repeats one of its own."""
    tables = {each.number: table for each in _LAYOUTS if (table := _table(each, networks)).rows}
    if tables:
        ratios = Folded("Table: ratios of the errors", [_ratios(networks)])
        names = f"table{'s' if len(tables) > 1 else ''} {listed(map(str, tables))}"
        title = f"How do the errors compare with the paper's {names}?"
        yield Chapter("paper", title, [*tables.values(), claim_table, ratios], leading=True)


def describe_differences(networks: NetworkRuns) -> Iterator[str]:
    """Say how far our errors are from the published ones, which no verdict on a claim shows."""
    rows = _ratios(networks).rows
    plain, corrected, minimizers = (
        [row[key] for row in rows if 0 < row.get(key, 0) < math.inf]
        for key in ("ratio_nn_mean", "ratio_corrected_mean", "ratio_design_corrected")
    )
    if not (plain and corrected):
        return
    of_minimizers = f", and {_range(minimizers)} for corrected minimizers" if minimizers else ""
    yield (
        f"Our errors divided by the published ones are {_range(plain)} for plain predictions, "
        f"{_range(corrected)} for corrected ones{of_minimizers}."
    )
    if max(corrected) < _FAR_BELOW and geometric_mean(corrected) < geometric_mean(plain) ** 2 < 1:
        yield (
            "So our corrected errors are far below the paper's. Better networks explain part of "
            "that, as the corrected error goes as the square of the plain one. We cannot explain "
            "the rest."
        )


def _range(ratios: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{ratio:.2g}" for ratio in (min(ratios), max(ratios))))


def _table(layout: _Layout, networks: NetworkRuns) -> Table:
    rows, sample_counts = [], set()
    for run in networks:
        paper = published_row(run.paper_example, run.params)
        if paper and run.paper_example == layout.example and layout.metrics[0] in run.metrics:
            values: Row = {"paper_number": int(paper["number"])}
            for name in layout.metrics:
                values |= {name: run.metrics[name], f"paper_{name}": paper[name]}
            rows.append(network_row(run, values))
            sample_counts.add(run.result.test.test_samples)
    rows.sort(key=lambda row: row["paper_number"])

    columns: dict[str, str | Column] = {"paper_number": "Number"}
    if any(row["number"] != row["paper_number"] for row in rows):
        columns = {"paper_number": "Number in the paper", "number": "Our network"}
    if layout.has_sizes:
        columns |= SIZES
    for group, headings in layout.groups.items():
        columns |= grouped(f"{group}, ours", **headings)
        columns |= {
            f"paper_{name}": Column(heading, f"{group}, published", published=True)
            for name, heading in headings.items()
        }
    extremes = sorted({min(sample_counts, default=0), max(sample_counts, default=0)})
    caption = layout.caption.format(samples=" to ".join(f"{count:,}" for count in extremes))
    return Table(
        f"tables/table{layout.number}",
        f"Table {layout.number}: {layout.subject}",
        f"{caption} The layout and the published values are from table {layout.number} of "
        f"{CITATION}.",
        rows,
        digits=ERROR_DIGITS,
        headings=columns,
        shown=tuple(columns),
        never_folded=True,
    )


def _ratios(networks: NetworkRuns) -> Table:
    rows = []
    for run in networks:
        paper = published_row(run.paper_example, run.params)
        values: Row = {}
        for name in _RATIO_METRICS:
            if name in run.metrics and name in paper:
                values[f"ours_{name}"] = run.metrics[name]
                values[f"paper_{name}"] = paper[name]
                values[f"ratio_{name}"] = run.metrics[name] / paper[name]
        if values:
            rows.append(network_row(run, values))
    title = "Our errors divided by the published ones"
    caption = (
        f"A ratio below 1 means that our error is smaller than the published one ({CITATION}). "
        f"{PREDICTION_NOTE}"
    )
    return table_for_readers("tables/published", title, caption, rows, _RATIO_HEADINGS)
