"""Figures of samples and predictions."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from reprolab.base.arrays import relative_error
from reprolab.errors import InputError
from reprolab.report.figures.painter import Panel, layout_of, lengths, limits_of, panels
from reprolab.report.figures.style import CORRECTED, PLAIN, plots
from reprolab.spec.transform import invert, is_invertible
from reprolab.study.plan import Plan, largest
from reprolab.study.record import RunRecord

SHOWN = 4  # networks in one figure


def sample(plans: list[Plan], _: list[RunRecord]) -> Figure:
    return _samples(largest(plans), 1)


def samples(plans: list[Plan], _: list[RunRecord]) -> Figure:
    return _samples(largest(plans), 3)


def _samples(plan: Plan, count: int) -> Figure:
    layout, (ms, us) = layout_of(plan), (plan.training.rows(count, name) for name in "mu")
    shown = [(part.name, part, ms) for part in layout.inputs if part.placing != "scalar"][:SHOWN]
    if (
        count > 1
        and (prior := plan.spec.prior)
        and prior.transform != "w"
        and is_invertible(prior.transform)
    ):
        with suppress(InputError):  # a transform that saturates loses w to round-off
            shown.insert(
                0, ("w", layout.inputs["m"], invert(prior.transform, ms, layout.mesh.points))
            )
    scalars = [part for part in layout.inputs if part.placing == "scalar"][:3]
    rows = [
        [Panel(name, layout, part, values[i]) for name, part, values in shown]
        + [Panel(part.name, layout, part, us[i], "inferno") for part in layout.states]
        for i in range(count)
    ]
    labels = [[f"{part.name} = {m[part.start]:.3g}" for part in scalars] for m in ms]
    return panels(rows, [", ".join(found) or f"sample {i}" for i, found in enumerate(labels)])


def singular_values(plans: list[Plan], _: list[RunRecord]) -> Figure:
    plan = largest(plans)
    figure, axes = plots(1, width=5.5)
    for (name, values), color in zip(
        plan.spectrum.arrays().items(), (PLAIN, CORRECTED), strict=True
    ):
        normalized = values[values > 1e-12 * values[0]] / values[0]
        style = "o-" if len(normalized) < 10 else "-"
        axes.semilogy(np.arange(1, len(normalized) + 1), normalized, style, color=color, label=name)
        for level in (0.1, 0.01):
            for index in np.flatnonzero(normalized < level)[:1]:
                axes.plot(index + 1, normalized[index], "o", color=color)
                axes.annotate(
                    str(index + 1),
                    (index + 1, normalized[index]),
                    (6, 3),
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


def with_samples(plans: list[Plan], extreme: Callable[[list[int]], int]) -> list[Plan]:
    count = extreme([plan.spec.data.samples for plan in plans])
    return [plan for plan in plans if plan.spec.data.samples == count][:SHOWN]


def fields_fewest_samples(plans: list[Plan], _: list[RunRecord]) -> Figure:
    return _comparison(with_samples(plans, min))


def fields_most_samples(plans: list[Plan], _: list[RunRecord]) -> Figure:
    return _comparison(with_samples(plans, max))


def one_network(plan: Plan) -> Figure:
    rows = _prediction_rows(plan)
    titles = ["test sample 0"] * len(rows) + ["minimizer"]
    if plan.designs:
        rows.append([design_panel(plan, way) for way in ("true", "nn", "corrected")])
    return panels(rows, titles)


def design_panel(plan: Plan, way: str, label: str = "") -> Panel:
    assert plan.spec.design is not None
    m, true = (plan.designs[name].arrays("m")["m"] for name in (way, "true"))
    name = {"nn": "plain", "corrected": "corrected"}.get(way)
    title = f"{label}{name}: {100 * relative_error(m, true):.2g}% off" if name else "true minimizer"
    layout = layout_of(plan)
    return Panel(title, layout, layout.inputs["m"], m, "cividis", plan.spec.design.bounds)


def _comparison(plans: list[Plan]) -> Figure:
    rows = [(row, f"network {plan.number}") for plan in plans for row in _prediction_rows(plan)]
    return panels([row for row, _ in rows], [title for _, title in rows])


def _prediction_rows(plan: Plan) -> list[list[Panel]]:
    """One for each state."""
    true, plain, corrected = plan.evaluation.arrays(
        "example.true", "example.nn", "example.corrected"
    ).values()
    layout, guesses, rows = layout_of(plan), {"network": plain, "corrected": corrected}, []
    for state in layout.states:
        limits = limits_of(lengths(state.of(true)))
        fields = {f"true {state.name}": true, **guesses}
        rows.append(
            [Panel(name, layout, state, u, "inferno", limits) for name, u in fields.items()]
        )
        for name, u in guesses.items():
            title = f"{name} error: {100 * relative_error(u[state.span], true[state.span]):.2g}%"
            rows[-1].append(Panel(title, layout, state, np.abs(u - true), "Reds"))
    return rows
