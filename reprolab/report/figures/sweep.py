"""Helps to draw figures that compare the networks of a sweep.

A sweep varies the settings of a study, and each combination is a case. A `TrainedCase` plan is a
case that has a network, and a `Run` is a finished case with its metrics. "The paper" is Jha,
Comput. Methods Appl. Mech. Engrg. 419, 2024, whose errors are shown if a run repeats one of its
networks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reprolab.drawing.style import escape_math
from reprolab.study.plan import TrainedCase
from reprolab.study.published import published_row
from reprolab.study.records.runs import Run

# Both are choices for legibility.
_MAX_NETWORKS_SHOWN = 4  # in a figure that has a row of fields for each
_MAX_TICKS = 25


def plans_with_extreme_sample_count(plans: list[TrainedCase], which: str) -> list[TrainedCase]:
    """Return the first few of the plans that have the "fewest" or the "most" training samples."""
    counts = [plan.spec.data.samples for plan in plans]
    count = min(counts) if which == "fewest" else max(counts)
    return [plan for plan in plans if plan.spec.data.samples == count][:_MAX_NETWORKS_SHOWN]


def plot_by_network(
    axes: Any, runs: Sequence[Run], series: dict[str, tuple[str, str, str]]
) -> None:
    """Plot errors against the networks' numbers, with the paper's as hollow squares.

    `series` gives the label, the colour and the marker for each metric. The metrics "<name>_low"
    and "<name>_high", if there are any, are drawn as its error bars.
    """
    numbers = [run.number for run in runs]
    our_rows = [run.metrics for run in runs]
    # The paper's errors for a network of the same sizes, or an empty dict if it has none.
    paper_rows = [published_row(run.paper_example, run.params) for run in runs]
    for name, (label, color, marker) in series.items():
        size = 5 if marker == "o" else 8
        errors = _positive_values(our_rows, name)
        axes.plot(numbers, errors, marker, color=color, label=label, markersize=size)
        low = _positive_values(our_rows, f"{name}_low")
        high = _positive_values(our_rows, f"{name}_high")
        axes.vlines(numbers, low, high, color=color)
        if any(name in row for row in paper_rows):
            errors = _positive_values(paper_rows, name)
            published = f"{label}, published (Jha 2024)"
            axes.plot(numbers, errors, "s", color=color, fillstyle="none", label=published)
    axes.set(xlabel="network", ylabel="error (%)", yscale="log", xlim=(0.4, numbers[-1] + 0.6))
    axes.set_xticks(numbers[:: 1 + len(runs) // _MAX_TICKS])
    if list(runs[0].labels) == ["variant"]:  # the sweep varies only named sets of changes
        names = [escape_math(run.labels["variant"]) for run in runs]
        axes.set_xticks(numbers, names, rotation=20, ha="right")
    axes.grid(axis="y", alpha=0.25)


def _positive_values(rows: list[dict[str, float]], name: str) -> list[float]:
    """Return a metric from each row, with NaN where a logarithmic axis has nothing to show."""
    return [row[name] if row.get(name, 0) > 0 else np.nan for row in rows]
