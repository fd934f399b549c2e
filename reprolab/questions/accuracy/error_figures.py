"""Draws the report's plots of the networks' errors, error estimates, and training.

A neural network's *plain* prediction, "nn" in stored names, is its output. The *corrected* one
follows one Newton step on the PDE. The *controls* take that step without a network, from zero or
from the mean or the nearest training solution. A case is one combination of the study's settings. A
run, or `Answer`, is a finished case, with errors in percent, and `NetworkRuns` lists those that
have a network. A `Plan` is a case with its files, whose errors are fractions. Every figure is
called with all the study's plans, whether or not it needs them.

In those files, an array such as "test.nn" has an error for each sample. "test" or "shifted" (out of
distribution) names the samples, and a control's "guess" is its error before the step.
"""

from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.drawing.style import (
    CORRECTED_COLOR,
    NETWORK_COLOR,
    REFERENCE_COLOR,
    Figure,
    row_of_axes,
)
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.result import (
    ESTIMATE_FACTOR,
    REDUCED_ESTIMATE_FACTOR,
    ROUND_OFF_PERCENT,
    AccuracyResult,
)
from reprolab.questions.accuracy.rows import NetworkRuns
from reprolab.questions.accuracy.statistics import MIN_MEASURABLE_ERROR, convergence_order
from reprolab.report.figures.sweep import plot_by_network
from reprolab.study.plan import Plan, TrainedCase, trained_cases
from reprolab.study.records.runs import Answer

REDUCED_COLOR = "#1b9e77"  # green, for a prediction after the reduced corrector
_NUM_COLORS = 10  # in matplotlib's default cycle
_SCATTER_STYLE = {"s": 4, "alpha": 0.35, "linewidths": 0}


def accuracy(runs: NetworkRuns, _plans: list[Plan]) -> Figure:
    """Plot each network's mean errors, beside those of the controls."""
    series = {  # each mean error's label, colour and marker
        "nn_mean": ("plain prediction", NETWORK_COLOR, "o"),
        "corrected_mean": ("corrected prediction", CORRECTED_COLOR, "o"),
        "single_step_mean": ("single Newton step from the prediction", CORRECTED_COLOR, "x"),
        "reduced_mean": ("with the reduced corrector", REDUCED_COLOR, "o"),
        # The floor is the error of the true solution's projection on the network's output basis.
        "floor_mean": ("best fit of the output basis", NETWORK_COLOR, "_"),
        "zero_corrected_mean": ("no network: Newton step from zero", REFERENCE_COLOR, "x"),
        "mean_corrected_mean": ("no network: step from the mean solution", REFERENCE_COLOR, "+"),
        "nearest_corrected_mean": (
            "no network: step from the nearest solution",
            REFERENCE_COLOR,
            "1",
        ),
        "nearest_reduced_mean": (
            "no network: nearest solution, reduced corrector",
            REFERENCE_COLOR,
            "2",
        ),
    }
    optional = "single_step_mean", "reduced_mean", "nearest_corrected_mean", "nearest_reduced_mean"
    for name in optional:
        if not any(name in run.metrics for run in runs):
            del series[name]
    if len(runs) == 1 and not runs[0].paper_example:
        metrics = runs[0].metrics
        return _dot_plot(
            [(label, metrics.get(name, 0), color) for name, (label, color, _) in series.items()]
        )
    figure, axes = row_of_axes(1, width=min(9.5, 5.5 + 0.25 * len(runs)), height=3.6)
    plot_by_network(axes, runs, series)
    axes.set(ylabel="mean error (% of the norm)")
    figure.legend(loc="outside right center")
    return figure


def error_sources(run: Answer[AccuracyResult], _plans: list[Plan]) -> Figure:
    """Plot one run's errors of each kind on a common logarithmic axis."""
    discretization, network = run.result.discretization, run.result.network
    errors = []  # each with its label and its colour
    if network:
        errors.append(("plain prediction", network.test.nn_mean, NETWORK_COLOR))
        errors.append(("corrected prediction", network.test.corrected_mean, CORRECTED_COLOR))
        if reduced := network.test.reduced:
            errors.append(("with the reduced corrector", reduced.reduced_mean, REDUCED_COLOR))
    if discretization:
        if discretization.in_space is None or discretization.in_time is None:
            errors.append(("discretization", discretization.mean, REFERENCE_COLOR))
        else:
            errors.append(("discretization in space", discretization.in_space, REFERENCE_COLOR))
            errors.append(("discretization in time", discretization.in_time, REFERENCE_COLOR))
    if run.audit:  # the distance of the user's stored solutions from ours
        errors.append(("stored solutions (median)", run.audit.median, "black"))
    return _dot_plot(errors)


def _dot_plot(errors: list[tuple[str, float, str]]) -> Figure:
    """Plot a row for each label, error in percent and colour. Round-off gets words, and no dot."""
    errors = [(label, error, color) for label, error, color in errors if 0 < error < np.inf]
    figure, axes = row_of_axes(1, width=7, height=0.9 + 0.3 * len(errors))
    for row, (_, error, color) in enumerate(errors):
        if error < ROUND_OFF_PERCENT:
            axes.text(0.01, row, "round-off", va="center", transform=axes.get_yaxis_transform())
            continue
        axes.plot(error, row, "o", color=color)
        axes.annotate(f"{error:.2g}%", (error, row), (7, -3), textcoords="offset points")
    axes.set_yticks(range(len(errors)), [label for label, _, _ in errors])
    axes.set(
        xscale="log",
        xlabel="mean error (% of the norm)",
        ylim=(len(errors) - 0.5, -0.5),
        xmargin=0.2,
    )
    axes.grid(axis="y", linewidth=0.3)
    return figure


def losses(plans: list[Plan]) -> Figure:
    """Plot each network's validation error during training."""
    figure, axes = row_of_axes(1, width=7.5)
    for plan in trained_cases(plans):
        steps, _training_loss, validation_error = plan.network.arrays("curve")["curve"].T
        # Each colour is used for one solid and one dashed line.
        line_style = "--" if (plan.number - 1) // _NUM_COLORS % 2 else "-"
        style = line_style if len(steps) > 1 else "o"
        axes.semilogy(steps, 100 * validation_error, style, label=str(plan.number))
    axes.set(xlabel="optimizer step", ylabel="mean validation error (%)")
    if len(plans) <= 2 * _NUM_COLORS:  # beyond that, lines look alike
        columns = 1 if len(plans) <= _NUM_COLORS else 2
        figure.legend(loc="outside right center", ncols=columns, title="network")
    return figure


def convergence(plans: list[Plan]) -> Figure:
    """Plot the error after the Newton step against the error before it, to show its order."""
    figure, (left, right) = row_of_axes(2)
    _plot_all_corrections(left, trained_cases(plans))
    _plot_scaled_errors(right, trained_cases(plans))
    for axes in (left, right):
        axes.set(xscale="log", xlabel="error before the Newton step (%)")
        axes.set(yscale="log", ylabel="error after the Newton step (%)")
    return figure


def _plot_all_corrections(axes: Any, plans: list[TrainedCase]) -> None:
    controls = [files.controls(plan)["mean"] for plan in plans]
    axes.scatter(
        100 * _concatenate(controls, "test.guess"),
        100 * _concatenate(controls, "test.corrected"),
        color=REFERENCE_COLOR,
        label="from the mean training solution",
        **_SCATTER_STYLE,
    )
    evaluations = [files.evaluation(plan) for plan in plans]
    before = _concatenate(evaluations, "test.nn")
    after = np.concatenate([_errors_after_one_step(file) for file in dict.fromkeys(evaluations)])
    axes.scatter(
        100 * before,
        100 * after,
        color=CORRECTED_COLOR,
        label="from a prediction",
        **_SCATTER_STYLE,
    )
    order = convergence_order(before, after)
    if order is not None:
        usable = np.isfinite(after) & (after > MIN_MEASURABLE_ERROR)
        constant = np.exp(np.log(after[usable] / before[usable] ** order).mean())
        ends = np.array([before.min(), before.max()])
        label = f"fit to the predictions: slope {order:.2f}"
        axes.plot(100 * ends, 100 * constant * ends**order, color="black", label=label)
    axes.legend(markerscale=3)
    axes.set_title("every test sample")


def _errors_after_one_step(evaluation: Artifact) -> Array:
    arrays = evaluation.arrays()
    if "test.single_step.errors" in arrays:  # The corrector went on for some samples.
        return np.asarray(arrays["test.single_step.errors"].max(axis=1))
    return arrays["test.corrected"]


def _plot_scaled_errors(axes: Any, plans: list[TrainedCase]) -> None:
    """Plot a line for each network, along which the error of one prediction is scaled down."""
    orders = []
    for plan in plans:
        # Each row of "ray" has the errors before and after a Newton step, from a guess on the line
        # between the solution and the prediction.
        before, after = files.evaluation(plan).arrays("ray")["ray"].T
        axes.plot(100 * before, 100 * after, ".-", color=CORRECTED_COLOR, linewidth=0.6)
        if order := convergence_order(before, after):
            orders.append(order)
    ends = dict.fromkeys(f"{order:.2f}" for order in sorted(orders)[:1] + sorted(orders)[-1:])
    slopes = f": slope {' to '.join(ends)}" if orders else ""
    axes.set_title(f"one prediction, moved towards its solution{slopes}")


def estimates(plans: list[Plan]) -> Figure:
    """Plot each prediction's estimated error divided by its true error, for each corrector."""
    evaluations = [files.evaluation(plan) for plan in trained_cases(plans)]
    stages = {"nn": "plain predictions"}
    corrected = [_concatenate(evaluations, f"{name}.corrected") for name in ("test", "shifted")]
    if (np.concatenate(corrected) > MIN_MEASURABLE_ERROR).any():  # which a linear PDE's are not
        stages["corrected"] = "after the Newton corrector"
    if any(plan.reduced_corrector for plan in trained_cases(plans)):
        stages["reduced"] = "after the reduced corrector"
    figure, row = row_of_axes(len(stages), height=3)
    sample_sets = (
        ("test", "test samples", CORRECTED_COLOR),
        ("shifted", "out of distribution", NETWORK_COLOR),
    )
    for axes, (stage, title) in zip(np.atleast_1d(row), stages.items(), strict=True):
        for prefix, label, color in sample_sets:
            true, estimated = _true_and_estimated(evaluations, prefix, stage)
            usable = np.isfinite(true) & (true > MIN_MEASURABLE_ERROR)
            if usable.any():
                ratios = estimated[usable] / true[usable]
                axes.scatter(100 * true[usable], ratios, color=color, label=label, **_SCATTER_STYLE)
        factor = REDUCED_ESTIMATE_FACTOR if stage == "reduced" else ESTIMATE_FACTOR
        for level in (factor, 1 / factor):  # between them, an estimate is good
            axes.axhline(level, color=REFERENCE_COLOR, linestyle="--")
        axes.set(xscale="log", xlabel="true error (%)", ylabel="estimated error / true error")
        axes.set_title(title)
    figure.axes[0].legend(markerscale=3)
    return figure


def _true_and_estimated(
    evaluations: list[Artifact], stream: str, stage: str
) -> tuple[Array, Array]:
    name = f"{stream}.{stage}"
    if stage != "reduced":
        return _concatenate(evaluations, name), _concatenate(evaluations, f"{name}_estimate")
    by_state = (file.arrays().get(f"{name}.errors") for file in dict.fromkeys(evaluations))
    true = [errors.max(axis=1) for errors in by_state if errors is not None]
    return np.concatenate([[], *true]), _concatenate(evaluations, f"{name}.estimate")


def _concatenate(artifacts: list[Artifact], name: str) -> Array:
    """Join the arrays of this name from those files that have one. A shared file counts once."""
    return np.concatenate([[], *(file.arrays().get(name, []) for file in dict.fromkeys(artifacts))])
