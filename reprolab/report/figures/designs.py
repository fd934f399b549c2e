"""Figures of topology optimization."""

from matplotlib.figure import Figure

from reprolab.report.figures.errors import by_network
from reprolab.report.figures.fields import design_panel, with_samples
from reprolab.report.figures.painter import Panel, layout_of, panels
from reprolab.report.figures.style import CONTROL, CORRECTED, PLAIN, plots
from reprolab.study.plan import Plan
from reprolab.study.record import RunRecord


def _designed(plans: list[Plan]) -> list[Plan]:
    return [plan for plan in plans if plan.designs]


def minimizer(plans: list[Plan], _: list[RunRecord]) -> Figure:
    plan = _designed(plans)[0]
    layout, u = layout_of(plan), plan.designs["true"].arrays()["u"]
    return panels(
        [
            [
                design_panel(plan, "true"),
                Panel("its state u", layout, layout.states["u"], u, "inferno"),
            ]
        ]
    )


def minimizer_history(plans: list[Plan], _: list[RunRecord]) -> Figure:
    history = _designed(plans)[0].designs["true"].arrays()["history"]
    figure, row = plots(4, width=2.8, height=2.6)
    for axes, values, title in zip(
        row, history.T, ("compliance", "mean of m", "multiplier", "L2 change of m"), strict=True
    ):
        axes.plot(values, color=CORRECTED)
        axes.set(
            title=title, xlabel="iteration", yscale="linear" if title == "mean of m" else "log"
        )
    return figure


def minimizers(plans: list[Plan], _: list[RunRecord]) -> Figure:
    fewest, most = (with_samples(_designed(plans), extreme) for extreme in (min, max))
    columns = [fewest] if fewest[0] is most[0] else [fewest, most]
    return panels(
        [
            [
                design_panel(plan, way, f"{plan.number}, ")
                for plan in row
                for way in ("nn", "corrected")
            ]
            for row in zip(*columns, strict=False)
        ]
    )


def minimizer_errors(_: list[Plan], runs: list[RunRecord]) -> Figure:
    figure, row = plots(2, width=5.2)
    for axes, name, title in zip(
        row, ("design", "state"), ("minimizer", "state at the minimizer"), strict=True
    ):
        series = {
            f"{name}_nn": ("plain", PLAIN, "o"),
            f"{name}_corrected": ("corrected", CORRECTED, "o"),
        }
        by_network(
            axes,
            runs,
            series
            | {f"{name}_previous": ("no network: a step from the previous state", CONTROL, "_")},
        )
        axes.set(title=title)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
