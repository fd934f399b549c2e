"""Figures of errors, their estimates and their cost."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.report.figures.style import CONTROL, CORRECTED, PLAIN, literal, plots
from reprolab.spec.model import flatten
from reprolab.study.metrics import ESTIMATE_FACTOR
from reprolab.study.plan import Plan
from reprolab.study.published import example_of, published_row
from reprolab.study.record import RunRecord, run_metrics
from reprolab.study.statistics import ROUND_OFF, fitted_slope

_DOTS = {"s": 4, "alpha": 0.35, "linewidths": 0}


def by_network(axes: Any, runs: list[RunRecord], series: dict[str, tuple[str, str, str]]) -> None:
    """Metrics by network, each with a label, colour and marker. The paper's are hollow."""
    numbers, metrics = [run["number"] for run in runs], [run_metrics(run) for run in runs]
    paper = [published_row(example_of(run["spec"]), flatten(run["spec"])) or {} for run in runs]
    for name, (label, color, marker) in series.items():
        values = np.array([found.get(name, np.nan) for found in metrics])
        axes.plot(
            numbers,
            np.where(values > 0, values, np.nan),
            marker,
            color=color,
            label=label,
            markersize=5 if marker == "o" else 8,
        )
        if f"{name}_low" in metrics[0]:
            axes.vlines(
                numbers,
                *([found[f"{name}_{end}"] for found in metrics] for end in ("low", "high")),
                color=color,
            )
        if any(name in row for row in paper):
            axes.plot(
                numbers,
                [row.get(name, np.nan) for row in paper],
                "s",
                color=color,
                fillstyle="none",
                label=f"paper, {label}",
            )
    axes.set(
        xlabel="network",
        ylabel="error (%)",
        yscale="log",
        xlim=(0.4, len(runs) + 0.6),
        xticks=numbers[:: 1 + len(runs) // 25],
    )
    if list(runs[0]["labels"]) == ["variant"]:
        axes.set_xticks(
            numbers, [literal(run["labels"]["variant"]) for run in runs], rotation=20, ha="right"
        )
    axes.grid(axis="y", alpha=0.25)


def accuracy(_: list[Plan], runs: list[RunRecord]) -> Figure:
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


def sources(_: list[Plan], runs: list[RunRecord]) -> Figure:
    best = min(map(run_metrics, runs), key=lambda metrics: metrics["validation_mean"])
    kinds = {
        "nn_mean": ("plain network", PLAIN),
        "corrected_mean": ("corrected network", CORRECTED),
        "mesh_error_mean": ("the mesh's own", CONTROL),
        "audit_median": ("stored from solved", "black"),
    }
    shown = {name: kind for name, kind in kinds.items() if 0 < best.get(name, 0) < np.inf}
    figure, axes = plots(1, width=6, height=0.9 + 0.3 * len(shown))
    for row, (name, (_label, color)) in enumerate(shown.items()):
        axes.plot(best[name], row, "o", color=color)
        axes.annotate(f"{best[name]:.2g}%", (best[name], row), (7, -3), textcoords="offset points")
    axes.set_yticks(range(len(shown)), [label for label, _color in shown.values()])
    axes.set(xscale="log", xlabel="error (%)", ylim=(len(shown) - 0.5, -0.5), xmargin=0.2)
    axes.grid(axis="y", linewidth=0.3)
    return figure


def losses(plans: list[Plan], _: list[RunRecord]) -> Figure:
    figure, axes = plots(1, width=7.5)
    for plan in plans:
        step, _training, validation = plan.network.arrays("curve")["curve"].T
        color = colormaps["tab20" if len(plans) > 10 else "tab10"]((plan.number - 1) % 20)
        axes.semilogy(
            step,
            100 * validation,
            "-" if len(step) > 1 else "o",
            color=color,
            label=str(plan.number),
        )
    axes.set(xlabel="step", ylabel="validation error (%)")
    if len(plans) <= 20:
        figure.legend(loc="outside right center", ncols=1 + len(plans) // 11, title="network")
    return figure


def _pooled(files: list[Artifact], name: str) -> Array:
    return np.concatenate([[], *(file.arrays().get(name, []) for file in dict.fromkeys(files))])


def convergence(plans: list[Plan], _: list[RunRecord]) -> Figure:
    figure, (cloud, rays) = plots(2)
    evaluations = [plan.evaluation for plan in plans]
    before, after = (_pooled(evaluations, f"test.{name}") for name in ("nn", "corrected"))
    means = [plan.controls["mean"] for plan in plans]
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


def estimates(plans: list[Plan], _: list[RunRecord]) -> Figure:
    figure, row = plots(2)
    evaluations = [plan.evaluation for plan in plans]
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


def costs(_: list[Plan], runs: list[RunRecord]) -> Figure:
    figure, (query, offline) = plots(2)
    metrics = [run_metrics(run) for run in runs]

    def column(name: str) -> list[float]:
        return [found[name] for found in metrics]

    for error, time, label, color in (
        ("nn_mean", "prediction", "plain", PLAIN),
        ("corrected_mean", "corrected", "corrected", CORRECTED),
    ):
        query.loglog(column(f"cost_{time}_ms"), column(error), "o", color=color, label=label)
        offline.loglog(column("cost_offline_s"), column(error), "o", color=color)
        for run, found in zip(runs, metrics, strict=True):
            offline.annotate(
                str(run["number"]),
                (found["cost_offline_s"], found[error]),
                (3, 3),
                textcoords="offset points",
                fontsize=7,
            )
    query.axvline(
        np.median(column("cost_solve_ms")), color=CONTROL, linestyle="--", label="our fastest solve"
    )
    query.set(xlabel="time per query (ms)", ylabel="mean error (%)")
    offline.set(xlabel="offline cost (s on one core)", ylabel="mean error (%)")
    query.legend()
    return figure
