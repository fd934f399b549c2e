"""Errors across the networks of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reprolab.drawing.style import literal
from reprolab.study.plan import Learned
from reprolab.study.published import published_row
from reprolab.study.runs import Run

SHOWN = 4  # networks in one figure


def with_samples(plans: list[Learned], which: str) -> list[Learned]:
    """The first of those with the "fewest" or the "most"."""
    count = (min if which == "fewest" else max)(plan.spec.data.samples for plan in plans)
    return [plan for plan in plans if plan.spec.data.samples == count][:SHOWN]


def by_network(axes: Any, runs: Sequence[Run], series: dict[str, tuple[str, str, str]]) -> None:
    """Metrics by network, each with a label, colour and marker. The paper's are hollow."""
    numbers, ours = [run.number for run in runs], [run.metrics for run in runs]
    papers = [published_row(run.published, run.params) for run in runs]

    def column(rows: list[dict[str, float]], name: str) -> list[float]:
        return [row[name] if row.get(name, 0) > 0 else np.nan for row in rows]

    for name, (label, color, marker) in series.items():
        size = 5 if marker == "o" else 8
        axes.plot(numbers, column(ours, name), marker, color=color, label=label, markersize=size)
        axes.vlines(numbers, column(ours, f"{name}_low"), column(ours, f"{name}_high"), color=color)
        if any(name in row for row in papers):
            hollow = {"color": color, "fillstyle": "none", "label": f"paper, {label}"}
            axes.plot(numbers, column(papers, name), "s", **hollow)
    axes.set(xlabel="network", ylabel="error (%)", yscale="log", xlim=(0.4, numbers[-1] + 0.6))
    axes.set_xticks(numbers[:: 1 + len(runs) // 25])
    if list(runs[0].labels) == ["variant"]:
        names = [literal(run.labels["variant"]) for run in runs]
        axes.set_xticks(numbers, names, rotation=20, ha="right")
    axes.grid(axis="y", alpha=0.25)
