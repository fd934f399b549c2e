"""Figures of propagated uncertainty, for the best network that has any."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.painter import Panel, panels
from reprolab.drawing.style import CORRECTED, PLAIN, Figure, literal, plots
from reprolab.questions.propagation import files
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, best_in_validation

_SHOWN = 4


def _best(plans: list[Plan]) -> tuple[Plan, dict[str, Array]]:
    plan = best_in_validation([plan for plan in plans if plan.spec.asks("propagation")])
    return plan, files.statistics(plan).arrays()


def histograms(plans: list[Plan]) -> Figure:
    plan, stored = _best(plans)
    names = list(plan.spec.evaluation.quantities)[:_SHOWN]
    figure, row = plots(len(names), width=4.5 if len(names) < 3 else 2.9, height=2.9)
    for axes, name in zip(np.atleast_1d(row), names, strict=True):
        edges, *shares = stored[f"histogram.{name}"]
        ours, alone = np.maximum(np.diff(shares), 0)
        axes.stairs(ours, edges, fill=True, color=CORRECTED, alpha=0.45, label="with solves")
        if plan.spec.has_network:
            axes.stairs(alone, edges, color=PLAIN, label="network alone")
        axes.axvline(stored[f"statistic.{name}/mean"][0], color="black", linewidth=1, label="mean")
        axes.set(xlabel=literal(name), ylabel="probability" if name == names[0] else "")
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def fields(plans: list[Plan]) -> Figure:
    plan, stored = _best(plans)
    layout = layout_for(plan)
    shown = {
        "mean": ("mean of {}", "inferno"),
        "std": ("standard deviation", "viridis"),
        "mean_error": ("error of the mean (95%)", "Reds"),
    }
    return panels(
        [
            [
                Panel(title.format(state.name), layout, state, stored[f"field.{name}"], colors)
                for name, (title, colors) in shown.items()
            ]
            for state in layout.states
        ]
    )
