"""Figures of bases and predictions."""

import numpy as np

from reprolab.base.arrays import relative_error
from reprolab.drawing.painter import Panel, lengths, limits_of, panels
from reprolab.drawing.style import CORRECTED, PLAIN, Figure, plots
from reprolab.questions.accuracy import files
from reprolab.questions.design.paper.figures import design_rows
from reprolab.report.figures.sweep import with_samples
from reprolab.study.models import layout_for
from reprolab.study.plan import Learned, Plan, largest, learned


def singular_values(plans: list[Plan]) -> Figure:
    plan = largest(learned(plans))
    figure, axes = plots(1, width=5.5)
    for (name, values), color in zip(
        files.spectrum(plan).arrays().items(), (PLAIN, CORRECTED), strict=True
    ):
        normalized = values[values > 1e-12 * values[0]] / values[0]
        style = "o-" if len(normalized) < 10 else "-"
        axes.semilogy(np.arange(1, len(normalized) + 1), normalized, style, color=color, label=name)
        for level, offset in ((0.1, (6, 3)), (0.01, (-16, -11))):  # as the two may be neighbours
            if (index := np.argmax(normalized < level)) > 0:
                axes.plot(index + 1, normalized[index], "o", color=color)
                axes.annotate(
                    str(index + 1),
                    (index + 1, normalized[index]),
                    offset,
                    textcoords="offset points",
                    color=color,
                )
    axes.set(
        xlabel="index",
        ylabel="singular value over the first",
        title=f"N = {plan.spec.data.samples}",
    )
    axes.legend()
    return figure


def predictions(which: str, plans: list[Plan]) -> Figure:
    shown = with_samples(learned(plans), which)
    rows = [(row, f"network {plan.number}") for plan in shown for row in _prediction_rows(plan)]
    return panels([row for row, _ in rows], [title for _, title in rows])


def one_network(number: int, plans: list[Plan]) -> Figure:
    plan = next(plan for plan in learned(plans) if plan.number == number)
    rows = _prediction_rows(plan)
    return panels(rows + design_rows(plan), ["test sample 0"] * len(rows) + ["minimizer"])


def _prediction_rows(plan: Learned) -> list[list[Panel]]:
    """One for each state."""
    names = "example.true", "example.nn", "example.corrected"
    true, plain, corrected = files.evaluation(plan).arrays(*names).values()
    layout, guesses, rows = layout_for(plan), {"network": plain, "corrected": corrected}, []
    for state in layout.states:
        limits = limits_of(lengths(state.frames[-1].of(true)))
        fields = {f"true {state.name}": true, **guesses}
        rows.append(
            [Panel(name, layout, state, u, "inferno", limits) for name, u in fields.items()]
        )
        for name, u in guesses.items():
            title = f"{name} error: {100 * relative_error(u[state.span], true[state.span]):.2g}%"
            rows[-1].append(Panel(title, layout, state, np.abs(u - true), "Reds"))
    return rows
