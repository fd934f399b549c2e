"""Draws the report's figures of the topology optimization in Jha (CMAME 419, 2024).

A minimizer is the final design m, a diffusivity field of least compliance, and u is
its state (the PDE's solution). A plan is one case of the study, with the paths of its files. A
*method* says how the optimization gets its states: `true` by full solves, `nn` from the network
alone ("plain"), `corrected` from the network and one Newton step, and `previous` by one Newton step
from the previous iteration's state.
"""

from collections.abc import Sequence

from reprolab.base.arrays import relative_error
from reprolab.drawing.panels import Panel, draw_panels
from reprolab.drawing.style import (
    CORRECTED_COLOR,
    NETWORK_COLOR,
    REFERENCE_COLOR,
    Figure,
    row_of_axes,
)
from reprolab.questions.design.paper.files import METHODS_WITH_NETWORK, minimizer_files
from reprolab.report.figures.sweep import plans_with_extreme_sample_count, plot_by_network
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, TrainedCase, trained_cases
from reprolab.study.records.runs import Run

# The Lagrange multiplier is that of the constraint on the mean of m.
_HISTORY_COLUMNS = ("compliance", "mean of m", "Lagrange multiplier", "change of m (L2 norm)")
_METHOD_LABELS = {"nn": "plain", "corrected": "corrected"}


def draw_true_minimizer(plans: list[Plan]) -> Figure:
    """Draw the minimizer from full PDE solves beside its state."""
    plan = _first_with_minimizers(plans)
    layout = layout_for(plan)
    u = minimizer_files(plan)["true"].arrays()["u"]
    state = Panel("solution u", layout, layout.states["u"], u, "inferno")
    return draw_panels([[_minimizer_panel(plan, "true"), state]])


def draw_history(plans: list[Plan]) -> Figure:
    """Plot the course of the optimization with full PDE solves."""
    history = minimizer_files(_first_with_minimizers(plans))["true"].arrays()["history"]
    figure, row = row_of_axes(len(_HISTORY_COLUMNS), width=2.8, height=2.6)
    for axes, values, title in zip(row, history.T, _HISTORY_COLUMNS, strict=True):
        axes.plot(values, color=CORRECTED_COLOR)
        scale = "linear" if title == "mean of m" else "log"
        axes.set(title=title, xlabel="iteration", yscale=scale)
    return figure


def draw_network_minimizers(plans: list[Plan]) -> Figure:
    """Draw the minimizers of the networks with the fewest and with the most training samples."""
    networks = [plan for plan in trained_cases(plans) if minimizer_files(plan)]
    fewest = plans_with_extreme_sample_count(networks, "fewest")
    most = plans_with_extreme_sample_count(networks, "most")
    # Each row of the figure pairs a network of the fewest samples with one of the most.
    rows = zip(fewest) if fewest == most else zip(fewest, most, strict=False)
    return draw_panels(
        [
            [
                _minimizer_panel(plan, method, f"{plan.number}, ")
                for plan in row
                for method in METHODS_WITH_NETWORK
            ]
            for row in rows
        ]
    )


def minimizer_panel_rows(plan: TrainedCase) -> list[list[Panel]]:
    """Return a row of minimizers for the figure of one network, or no row if it has none."""
    if not minimizer_files(plan):
        return []
    return [[_minimizer_panel(plan, method) for method in ("true", *METHODS_WITH_NETWORK)]]


def draw_errors(runs: Sequence[Run], _plans: list[Plan]) -> Figure:
    """Plot each network's errors in the minimizer and in its state, from the runs' metrics."""
    figure, row = row_of_axes(2, width=min(5.2, 2.8 + 0.2 * len(runs)))
    titles = {"design": "minimizer", "state": "solution at the minimizer"}
    for axes, (metric, title) in zip(row, titles.items(), strict=True):
        # A metric such as "design_nn" is that method's relative error against `true`, in percent.
        series = {  # the label, the colour and the marker of each metric
            f"{metric}_nn": ("plain", NETWORK_COLOR, "o"),
            f"{metric}_corrected": ("corrected", CORRECTED_COLOR, "o"),
            f"{metric}_previous": (
                "no network",
                REFERENCE_COLOR,
                "_",
            ),
        }
        plot_by_network(axes, runs, series)
        axes.set(title=title, ylabel="relative error (%)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _first_with_minimizers(plans: list[Plan]) -> Plan:
    return next(plan for plan in plans if minimizer_files(plan))


def _minimizer_panel(plan: Plan, method: str, title_prefix: str = "") -> Panel:
    files = minimizer_files(plan)
    m = files[method].arrays("m")["m"]
    if method == "true":
        title = "minimizer m from full solves"
    else:
        error = 100 * relative_error(m, files["true"].arrays("m")["m"])
        title = f"{title_prefix}{_METHOD_LABELS[method]}: {error:.2g}% error"
    layout = layout_for(plan)
    # The last two arguments are the colour map and its limits, which are the bounds on m.
    return Panel(
        title, layout, layout.inputs["m"], m, "cividis", plan.portable_spec["design"]["bounds"]
    )
