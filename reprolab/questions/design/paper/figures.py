"""Figures of topology optimization."""

from collections.abc import Sequence

from reprolab.base.arrays import relative_error
from reprolab.drawing.painter import Panel, panels
from reprolab.drawing.style import CONTROL, CORRECTED, PLAIN, Figure, plots
from reprolab.questions.design.paper.files import WITH_NETWORK, designs
from reprolab.report.figures.sweep import by_network, with_samples
from reprolab.study.models import layout_for
from reprolab.study.plan import Learned, Plan, learned
from reprolab.study.runs import Run


def minimizer(plans: list[Plan]) -> Figure:
    plan = next(filter(designs, plans))
    layout, u = layout_for(plan), designs(plan)["true"].arrays()["u"]
    state = Panel("its state u", layout, layout.states["u"], u, "inferno")
    return panels([[_panel(plan, "true"), state]])


def history(plans: list[Plan]) -> Figure:
    columns = next(filter(None, map(designs, plans)))["true"].arrays()["history"].T
    figure, row = plots(4, width=2.8, height=2.6)
    for axes, values, title in zip(
        row, columns, ("compliance", "mean of m", "multiplier", "L2 change of m"), strict=True
    ):
        axes.plot(values, color=CORRECTED)
        axes.set(
            title=title, xlabel="iteration", yscale="linear" if title == "mean of m" else "log"
        )
    return figure


def minimizers(plans: list[Plan]) -> Figure:
    networks = [plan for plan in learned(plans) if designs(plan)]
    fewest, most = with_samples(networks, "fewest"), with_samples(networks, "most")
    rows = zip(fewest) if fewest == most else zip(fewest, most, strict=False)
    return panels(
        [
            [_panel(plan, way, f"{plan.number}, ") for plan in row for way in WITH_NETWORK]
            for row in rows
        ]
    )


def design_rows(plan: Learned) -> list[list[Panel]]:
    """For a network's own figure: a row, if it has a design."""
    return [[_panel(plan, way) for way in ("true", *WITH_NETWORK)]] if designs(plan) else []


def errors(runs: Sequence[Run], _: list[Plan]) -> Figure:
    figure, row = plots(2, width=5.2)
    for axes, name, title in zip(
        row, ("design", "state"), ("minimizer", "state at the minimizer"), strict=True
    ):
        series = {
            f"{name}_nn": ("plain", PLAIN, "o"),
            f"{name}_corrected": ("corrected", CORRECTED, "o"),
            f"{name}_previous": ("no network: a step from the previous state", CONTROL, "_"),
        }
        by_network(axes, runs, series)
        axes.set(title=title)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _panel(plan: Plan, way: str, label: str = "") -> Panel:
    m, true = (designs(plan)[name].arrays("m")["m"] for name in (way, "true"))
    name = {"nn": "plain", "corrected": "corrected"}.get(way)
    title = f"{label}{name}: {100 * relative_error(m, true):.2g}% off" if name else "true minimizer"
    layout, bounds = layout_for(plan), plan.portable["design"]["bounds"]
    return Panel(title, layout, layout.inputs["m"], m, "cividis", bounds)
