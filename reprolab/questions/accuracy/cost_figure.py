"""Draws the error of every method against its CPU time. `methods.py` has the terms."""

from collections import defaultdict
from typing import Any

import numpy as np

from reprolab.drawing.style import (
    CORRECTED_COLOR,
    NETWORK_COLOR,
    REFERENCE_COLOR,
    Figure,
    row_of_axes,
)
from reprolab.questions.accuracy.error_figures import REDUCED_COLOR
from reprolab.questions.accuracy.methods import LABELS, Methods, methods_of
from reprolab.questions.accuracy.result import ROUND_OFF_PERCENT
from reprolab.questions.accuracy.rows import NetworkRuns
from reprolab.study.plan import Plan

_MAX_NUMBERED_POINTS = 8  # more labels would cover each other
# Each method's colour and marker. A control is grey, with the marker of its counterpart.
_POINTS = {
    "batched_prediction": (NETWORK_COLOR, "o"),
    "corrected": (CORRECTED_COLOR, "s"),
    "single_step": (CORRECTED_COLOR, "x"),
    "reduced": (REDUCED_COLOR, "D"),
    "tolerance_corrected": (CORRECTED_COLOR, "s"),
    "tolerance_reduced": (REDUCED_COLOR, "D"),
    "nearest_guess": (REFERENCE_COLOR, "o"),
    "nearest_corrected": (REFERENCE_COLOR, "s"),
    "mean_corrected": (REFERENCE_COLOR, "+"),
    "nearest_reduced": (REFERENCE_COLOR, "D"),
    "tolerance_solve": (REFERENCE_COLOR, "^"),
    "tolerance_nearest": (REFERENCE_COLOR, "v"),
    "tolerance_nearest_reduced": (REFERENCE_COLOR, "D"),
}
_SOLVE_LINES = {"solve": "--", "nearest_solve": ":"}


def draw(runs: NetworkRuns, _plans: list[Plan]) -> Figure:
    """Plot the errors against the time of a query and, for several networks, of the preparation."""
    measured = [methods_of(run, run.result) for run in runs]
    if len(runs) == 1:
        figure, query_axes = row_of_axes(1, width=9.2, height=3.4)
        _plot_queries(query_axes, runs, measured)
        figure.legend(loc="outside right center")
        return figure
    figure, (query_axes, offline_axes) = row_of_axes(2, height=4.4)
    _plot_queries(query_axes, runs, measured)
    _plot_preparation(offline_axes, runs, measured)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _plot_queries(axes: Any, runs: NetworkRuns, measured: list[Methods]) -> None:
    points = defaultdict(list)  # each method's time and error, for every network
    for run, methods in zip(runs, measured, strict=True):
        for name, method in methods.by_name.items():
            error = method.error or 0
            if method.is_to_tolerance:
                error = 100 * float(run.params["evaluation.tolerance"])
            points[name].append((method.milliseconds, max(error, ROUND_OFF_PERCENT)))
    for name in filter(points.__contains__, LABELS):
        times, errors = np.transpose(points[name])
        if name in _SOLVE_LINES:
            style = _SOLVE_LINES[name]
            axes.axvline(np.median(times), color=REFERENCE_COLOR, ls=style, label=LABELS[name])
        else:
            color, marker = _POINTS[name]
            fill = "none" if name.startswith("tolerance_") else "full"
            axes.loglog(times, errors, marker, color=color, fillstyle=fill, label=LABELS[name])
    levels = [run.metrics.get("mesh_error_mean", 0) for run in runs]
    if len({run.problem_hash for run in runs}) == 1 and min(levels) > ROUND_OFF_PERCENT:
        axes.axhline(levels[0], color="black", linewidth=0.6, label="discretization error")
    axes.set(xlabel="CPU time per sample of a batch (ms)", ylabel="mean error (% of the norm)")


def _plot_preparation(axes: Any, runs: NetworkRuns, measured: list[Methods]) -> None:
    for run, methods in zip(runs, measured, strict=True):
        for method in methods.by_name.values():
            if not method.uses_network or method.error is None:
                continue
            color, marker = _POINTS[method.name]
            point = method.preparation_seconds, max(method.error, ROUND_OFF_PERCENT)
            axes.loglog(*point, marker, color=color)
            if len(runs) <= _MAX_NUMBERED_POINTS:
                offset = (4, 3) if run.number % 2 else (-8, -9)  # neighbours often lie close
                axes.annotate(run.number, point, offset, textcoords="offset points", fontsize=7)
    axes.set(xlabel="CPU time for data and training (s)", ylabel="mean error (% of the norm)")
