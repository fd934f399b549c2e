"""Figures of errors, their estimates and their cost."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.drawing.style import CONTROL, CORRECTED, PLAIN, Figure, plots
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.result import ESTIMATE_FACTOR, Accuracy
from reprolab.questions.accuracy.statistics import ROUND_OFF, fitted_slope
from reprolab.questions.accuracy.tables import Networks
from reprolab.report.figures.sweep import by_network
from reprolab.study.plan import Plan, learned
from reprolab.study.runs import Answer

_MOST_NUMBERED = 8  # more labels would cover each other
_DOTS = {"s": 4, "alpha": 0.35, "linewidths": 0}


def accuracy(runs: Networks, _: list[Plan]) -> Figure:
    figure, axes = plots(1, width=9.5, height=4)
    series = {
        "nn_mean": ("plain", PLAIN, "o"),
        "corrected_mean": ("corrected", CORRECTED, "o"),
        "floor_mean": ("projection floor", PLAIN, "_"),
        "zero_corrected_mean": ("zero, corrected", CONTROL, "x"),
        "mean_corrected_mean": ("training mean, corrected", CONTROL, "+"),
    }
    by_network(axes, runs, series)
    figure.legend(loc="outside right center")
    return figure


def sources(best: Answer[Accuracy], _: list[Plan]) -> Figure:
    mesh, network, errors = best.result.mesh, best.result.network, []
    if network:
        errors.append(("plain network", network.test.nn_mean, PLAIN))
        errors.append(("corrected network", network.test.corrected_mean, CORRECTED))
    if mesh and mesh.in_space is not None and mesh.in_time is not None:
        errors += [
            ("the mesh's own", mesh.in_space, CONTROL),
            ("the time step's", mesh.in_time, CONTROL),
        ]
    elif mesh:
        errors.append(("the mesh's own", mesh.mean, CONTROL))
    if best.audit:
        errors.append(("stored from solved", best.audit.median, "black"))
    shown = [entry for entry in errors if 0 < entry[1] < np.inf]
    figure, axes = plots(1, width=6, height=0.9 + 0.3 * len(shown))
    for row, (_label, error, color) in enumerate(shown):
        axes.plot(error, row, "o", color=color)
        axes.annotate(f"{error:.2g}%", (error, row), (7, -3), textcoords="offset points")
    axes.set_yticks(range(len(shown)), [label for label, *_rest in shown])
    axes.set(xscale="log", xlabel="error (%)", ylim=(len(shown) - 0.5, -0.5), xmargin=0.2)
    axes.grid(axis="y", linewidth=0.3)
    return figure


def losses(plans: list[Plan]) -> Figure:
    figure, axes = plots(1, width=7.5)
    for plan in learned(plans):
        step, _training, validation = plan.network.arrays("curve")["curve"].T
        dashes = "-" if (plan.number - 1) % 20 < 10 else "--"  # there are ten colours
        style = dashes if len(step) > 1 else "o"
        axes.semilogy(step, 100 * validation, style, label=str(plan.number))
    axes.set(xlabel="step", ylabel="validation error (%)")
    if len(plans) <= 20:
        figure.legend(loc="outside right center", ncols=1 + len(plans) // 11, title="network")
    return figure


def _pooled(stored: list[Artifact], name: str) -> Array:
    return np.concatenate([[], *(file.arrays().get(name, []) for file in dict.fromkeys(stored))])


def convergence(plans: list[Plan]) -> Figure:
    figure, (cloud, rays) = plots(2)
    evaluations = list(map(files.evaluation, learned(plans)))
    before, after = (_pooled(evaluations, f"test.{name}") for name in ("nn", "corrected"))
    means = [files.controls(plan)["mean"] for plan in learned(plans)]
    cloud.scatter(
        100 * _pooled(means, "test.guess"),
        100 * _pooled(means, "test.corrected"),
        color=CONTROL,
        label="training mean",
        **_DOTS,
    )
    cloud.scatter(100 * before, 100 * after, color=CORRECTED, label="networks", **_DOTS)
    if (slope := fitted_slope(before, after)) is not None:
        usable = np.isfinite(after) & (after > ROUND_OFF)
        ends, offset = (
            np.array([before.min(), before.max()]),
            np.log(after[usable] / before[usable] ** slope).mean(),
        )
        cloud.plot(
            100 * ends,
            100 * np.exp(offset) * ends**slope,
            color="black",
            label=f"fit to the networks: slope {slope:.2f}",
        )
    cloud.legend(markerscale=3)
    slopes: list[float] = []
    for file in evaluations:
        ray = file.arrays("ray")["ray"]
        rays.plot(*(100 * ray.T), ".-", color=CORRECTED, linewidth=0.6)
        slopes += filter(None, [fitted_slope(*ray.T)])
    found = f": slope {min(slopes):.2f} to {max(slopes):.2f}" if slopes else ""
    for axes, title in (
        (cloud, "every test sample"),
        (rays, f"one error per network, scaled down{found}"),
    ):
        axes.set(
            xscale="log",
            yscale="log",
            xlabel="guess error (%)",
            ylabel="corrected error (%)",
            title=title,
        )
    return figure


def estimates(plans: list[Plan]) -> Figure:
    figure, row = plots(2)
    evaluations = list(map(files.evaluation, learned(plans)))
    for axes, name, title in zip(row, ("nn", "corrected"), ("plain", "corrected"), strict=True):
        for stream, label, color in (
            ("test", "test", CORRECTED),
            ("shifted", "out of distribution", PLAIN),
        ):
            true, estimate = (
                _pooled(evaluations, f"{stream}.{name}{suffix}") for suffix in ("", "_estimate")
            )
            if (known := np.isfinite(true) & (true > ROUND_OFF)).any():
                axes.scatter(
                    100 * true[known],
                    estimate[known] / true[known],
                    color=color,
                    label=label,
                    **_DOTS,
                )
        for level in (ESTIMATE_FACTOR, 1 / ESTIMATE_FACTOR):
            axes.axhline(level, color=CONTROL, linestyle="--")
        axes.set(xscale="log", xlabel="true error (%)", ylabel="estimate / truth", title=title)
    row[0].legend(markerscale=3)
    return figure


def costs(runs: Networks, _: list[Plan]) -> Figure:
    figure, (query, offline) = plots(2)
    for run in runs:
        errors, times = run.result.test, run.result.costs
        for error, time, label, color in (
            (errors.nn_mean, times.batched_prediction_ms, "plain", PLAIN),
            (errors.corrected_mean, times.corrected_ms, "corrected", CORRECTED),
        ):
            query.loglog(time, error, "o", color=color, label=label if run is runs[0] else "")
            offline.loglog(*(point := (run.preparation_seconds, error)), "o", color=color)
            if 1 < len(runs) <= _MOST_NUMBERED:
                shift = (4, 3) if run.number % 2 else (-8, -9)  # neighbours often lie close
                offline.annotate(run.number, point, shift, textcoords="offset points", fontsize=7)
    solve = np.median([run.result.costs.solve_ms for run in runs])
    query.axvline(solve, color=CONTROL, linestyle="--", label="our fastest solve")
    query.set(xlabel="CPU time per query in a batch (ms)", ylabel="mean error (%)")
    offline.set(xlabel="offline cost (s on one core)", ylabel="mean error (%)")
    query.legend()
    return figure
