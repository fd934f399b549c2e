"""Figures of samples and predictions."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from reprolab.arrays import relative_error
from reprolab.errors import InputError
from reprolab.mesh import Mesh
from reprolab.report.figures.painter import Panel, lengths, panels
from reprolab.report.figures.style import CORRECTED, PLAIN, plots
from reprolab.spec.transform import invert, is_invertible
from reprolab.study.plan import Plan, largest
from reprolab.study.record import RunRecord

SHOWN = 4  # networks in one figure


def samples(plans: list[Plan], _: list[RunRecord]) -> Figure:
    plan = largest(plans)
    transform = plan.spec.prior.transform
    shown = {name: plan.training.rows(3, name) for name in ("m", "u")}
    if transform != "w" and is_invertible(transform):
        with suppress(InputError):  # a transform that saturates loses w to round-off
            shown = {"w": invert(transform, shown["m"], Mesh.load(plan.mesh).points), **shown}
    rows = [
        [
            Panel(name, plan.mesh, values[i], "inferno" if name == "u" else "viridis")
            for name, values in shown.items()
        ]
        for i in range(3)
    ]
    return panels(rows, [f"sample {i}" for i in range(3)])


def singular_values(plans: list[Plan], _: list[RunRecord]) -> Figure:
    plan = largest(plans)
    figure, axes = plots(1, width=5.5)
    for (name, values), color in zip(
        plan.spectrum.arrays().items(), (PLAIN, CORRECTED), strict=True
    ):
        normalized = values[values > 1e-12 * values[0]] / values[0]
        axes.semilogy(np.arange(1, len(normalized) + 1), normalized, color=color, label=name)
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
    rows = [_prediction_row(plan)]
    if plan.designs:
        rows.append([design_panel(plan, way) for way in ("true", "nn", "corrected")])
    return panels(rows, ["test sample 0", "minimizer"])


def design_panel(plan: Plan, way: str, label: str = "") -> Panel:
    assert plan.spec.design is not None
    m, true = (plan.designs[name].arrays("m")["m"] for name in (way, "true"))
    name = {"nn": "plain", "corrected": "corrected"}.get(way)
    title = f"{label}{name}: {100 * relative_error(m, true):.2g}% off" if name else "true minimizer"
    return Panel(title, plan.mesh, m, "cividis", plan.spec.design.bounds)


def _comparison(plans: list[Plan]) -> Figure:
    return panels(
        [_prediction_row(plan) for plan in plans], [f"network {plan.number}" for plan in plans]
    )


def _prediction_row(plan: Plan) -> list[Panel]:
    true, plain, corrected = plan.evaluation.arrays(
        "example.true", "example.nn", "example.corrected"
    ).values()
    shown = lengths(true, plan.mesh.facts()["nodes"])
    limits = float(shown.min()), float(shown.max())
    guesses = {"network": plain, "corrected": corrected}
    return [
        *(
            Panel(name, plan.mesh, u, "inferno", limits)
            for name, u in {"true u": true, **guesses}.items()
        ),
        *(
            Panel(
                f"{name} error: {100 * relative_error(u, true):.2g}%",
                plan.mesh,
                np.abs(u - true),
                "Reds",
            )
            for name, u in guesses.items()
        ),
    ]
