"""Figures of propagated uncertainty, for the best network that has any."""

import numpy as np

from reprolab.base.arrays import Array, within
from reprolab.drawing.painter import Panel, panels
from reprolab.drawing.style import CORRECTED, PLAIN, Figure, literal, plots
from reprolab.questions.propagation import files
from reprolab.questions.propagation.section import sources_of_variance
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, best_in_validation

_SHOWN, _RANKED = 4, 12  # quantities, and inputs
_PALE = "#92c5de"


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


def indices(plans: list[Plan]) -> Figure:
    asking = [plan for plan in plans if plan.spec.asks("propagation")]
    plan, stored = _best([plan for plan in asking if _indices(plan)])
    found = dict(list(within(stored, "indices.").items())[:_SHOWN])
    labels = np.array([literal(label) for label in sources_of_variance(plan.spec.laws)])
    height = 1.3 + 0.32 * min(len(labels), _RANKED)
    figure, row = plots(len(found), width=4.5 if len(found) < 3 else 2.9, height=height)
    for axes, (name, own) in zip(np.atleast_1d(row), found.items(), strict=True):
        first, total = np.split(own, 2)
        order = np.argsort(-total[:, 0], kind="stable")[:_RANKED]
        bars = ("total", total, CORRECTED, -0.2), ("first order", first, _PALE, 0.2)
        for label, ends, color, offset in bars:
            value, low, high = ends[order].T
            places, errors = np.arange(len(order)) + offset, [value - low, high - value]
            axes.barh(places, value, 0.4, xerr=errors, color=color, label=label)
        axes.set_yticks(range(len(order)), labels[order])
        axes.set(xlabel=f"share of the variance of {literal(name)}", xlim=(0, None))
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    if len(plans) > 1:
        figure.suptitle(f"Number {plan.number} of the sweep")
    return figure


def _indices(plan: Plan) -> dict[str, Array]:
    return within(files.statistics(plan).arrays(), "indices.")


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
