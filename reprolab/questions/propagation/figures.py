"""The figures of an uncertainty propagation: histograms, Sobol indices and statistics of fields.

Each function takes the *plans* of a study, which are its cases with the paths of their files. It
draws the case whose neural network has the least validation error, from the arrays that
`stored_arrays.py` describes. A *quantity* is a scalar computed from the PDE's solution.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.drawing.panels import Panel, draw_panels, without_round_off
from reprolab.drawing.style import CORRECTED_COLOR, NETWORK_COLOR, Figure, escape_math, row_of_axes
from reprolab.fields.moved import moved_layout
from reprolab.questions.design.at_optimum import nominal_shape
from reprolab.questions.propagation import files
from reprolab.questions.propagation.section import Propagation, sobol_factors
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, best_in_validation

# As many as fit on a page. The tables have all of them.
_MAX_QUANTITIES = 4
_MAX_INPUTS = 12
_MAX_THRESHOLD_DISTANCE = 3  # in widths of the histogram, which a farther one would squeeze
_FIRST_ORDER_COLOR = "#92c5de"  # a pale blue


def draw_histograms(plans: list[Plan]) -> Figure:
    """Draw each quantity's distribution, beside that of the network's plain predictions."""
    plan, stored = _best_case(plans)
    names = list(plan.spec.evaluation.quantities)[:_MAX_QUANTITIES]
    figure, row = row_of_axes(len(names), width=_panel_width(len(names)), height=2.9)
    for axes, name in zip(np.atleast_1d(row), names, strict=True):
        # The rows are the bins' edges, the CDF estimated with PDE solves, and the network's CDF.
        edges, *cdfs = stored[f"histogram.{name}"]
        corrected, network = np.maximum(np.diff(cdfs), 0)  # noise can make an estimated CDF fall
        axes.stairs(
            corrected, edges, fill=True, color=CORRECTED_COLOR, alpha=0.45, label="with PDE solves"
        )
        if plan.spec.has_network:
            axes.stairs(network, edges, color=NETWORK_COLOR, label="network alone")
        # A stored statistic holds its value, and then the ends of its interval.
        axes.axvline(stored[f"statistic.{name}/mean"][0], color="black", linewidth=1, label="mean")
        _mark_thresholds(axes, plan.spec.section(Propagation).exceedance.get(name, ()), edges)
        axes.set(
            xlabel=escape_math(name), ylabel="probability of each bin" if name == names[0] else ""
        )
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _mark_thresholds(axes: Any, thresholds: Sequence[float], edges: Array) -> None:
    reach = _MAX_THRESHOLD_DISTANCE * np.ptp(edges)
    distant = []
    for threshold in thresholds:
        if edges[0] - reach <= threshold <= edges[-1] + reach:
            axes.axvline(threshold, color="black", linewidth=1, linestyle="--")
            label_style = {"rotation": 90, "ha": "right", "va": "top", "fontsize": 8}
            label = f"threshold {threshold:g}"
            axes.text(threshold, 1, label, transform=axes.get_xaxis_transform(), **label_style)
        else:
            distant.append(f"{threshold:g}")
    if distant:
        axes.set_title(f"threshold beyond the axis: {', '.join(distant)}", fontsize=8)


def draw_indices(plans: list[Plan]) -> Figure:
    """Draw each quantity's Sobol indices as bars with their intervals, ranked by total index."""
    plan, stored = _best_case([plan for plan in plans if _has_indices(plan)])
    by_quantity = dict(list(select_by_prefix(stored, "indices.").items())[:_MAX_QUANTITIES])
    # The keys are the labels of the inputs, or groups of correlated inputs, that have indices.
    factors = sobol_factors(plan.spec.distributions, plan.spec.correlation)
    labels = np.array([escape_math(label) for label in factors])
    height = 1.3 + 0.32 * min(len(labels), _MAX_INPUTS)
    figure, row = row_of_axes(len(by_quantity), width=_panel_width(len(by_quantity)), height=height)
    for axes, (name, indices) in zip(np.atleast_1d(row), by_quantity.items(), strict=True):
        # A row holds an index and the ends of its 95% interval. The first-order indices come first.
        first, total = np.split(indices, 2)
        ranking = np.argsort(-total[:, 0], kind="stable")[:_MAX_INPUTS]
        positions = np.arange(len(ranking))
        series = (
            ("total", total, CORRECTED_COLOR, -0.2),
            ("first order", first, _FIRST_ORDER_COLOR, 0.2),
        )
        for label, intervals, color, offset in series:
            value, low, high = intervals[ranking].T
            errors = [value - low, high - value]
            axes.barh(positions + offset, value, 0.4, xerr=errors, color=color, label=label)
        axes.set_yticks(positions, labels[ranking])
        axes.set(xlabel=f"fraction of the variance of {escape_math(name)}", xlim=(0, None))
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    if len(plans) > 1:
        figure.suptitle(f"Case {plan.number}")
    return figure


def draw_fields(plans: list[Plan]) -> Figure:
    """Draw the mean, the standard deviation and the mean's error of each solution field."""
    plan, stored = _best_case(plans)
    layout = layout_for(plan)
    if (m := nominal_shape(plan)) is not None:
        layout = moved_layout(layout, m)
    mean = stored["field.mean"]
    rows = []
    for state in layout.states:
        spreads = (
            Panel("standard deviation", layout, state, stored["field.std"], "viridis"),
            Panel("sampling error of the mean", layout, state, stored["field.mean_error"], "Reds"),
        )
        mean_panel = Panel(f"mean of {state.name}", layout, state, mean, "inferno")
        rows.append([mean_panel, *(without_round_off(panel, mean) for panel in spreads)])
    return draw_panels(rows)


def _best_case(plans: list[Plan]) -> tuple[Plan, dict[str, Array]]:
    plan = best_in_validation([plan for plan in plans if plan.spec.asks("propagation")])
    return plan, files.statistics(plan).arrays()


def _has_indices(plan: Plan) -> bool:
    if not plan.spec.asks("propagation"):
        return False
    return bool(select_by_prefix(files.statistics(plan).arrays(), "indices."))


def _panel_width(panel_count: int) -> float:
    """Return the width of one panel, in inches."""
    return 4.5 if panel_count < 3 else 2.9
