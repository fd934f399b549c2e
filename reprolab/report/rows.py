"""The rows of each table, from tracked runs."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from reprolab.registry.queries import Run
from reprolab.report.claims import judge
from reprolab.report.published import NETWORKS, SIZES, published_row

type Row = dict[str, Any]

ERRORS = ("nn_min", "nn_max", "nn_mean", "corrected_min", "corrected_max", "corrected_mean")
MINIMIZERS = ("design_nn", "design_corrected", "state_nn", "state_corrected")
HEADLINE = ("nn_mean", "corrected_mean", "design_nn", "design_corrected")
_ACCURACY = (
    *ERRORS,
    *("test_samples", "nn_mean_low", "nn_mean_high", "corrected_mean_low", "corrected_mean_high"),
    *("floor_mean", "zero_corrected_mean", "mean_guess_mean", "mean_corrected_mean"),
)
_ESTIMATES = (
    *("nn_estimate_within", "nn_estimate_ratio_min", "nn_estimate_ratio_max"),
    *("corrected_estimate_within", "corrected_estimate_ratio_min", "corrected_estimate_ratio_max"),
    *("unreliable_count", "worse_count", "bound_violations", "bound_ratio_min", "bound_ratio_max"),
    *("tolerance_error_max", "tolerance_steps_mean"),
)
_QUANTITY = (
    *("true", "predicted", "corrected", "predicted_error", "predicted_error_estimate"),
    *("corrected_error", "corrected_error_estimate"),
)
_COSTS = (
    *("solve_ms", "prediction_ms", "batched_prediction_ms", "corrected_ms"),
    *("data_s", "bases_s", "jacobians_s", "training_s", "offline_s"),
    *("break_even_prediction", "break_even_corrected"),
)
_WAYS = ("true", "nn", "corrected", "previous")
_SETS = {"test": "", "out of distribution": "ood_"}
_COUNTS = ("samples", "count", "violations", "break_even")


def headline(runs: list[Run]) -> list[Row]:
    rows = []
    for run in runs:
        row, paper = _identity(run), published_row(run.published, run.params) or {}
        for name in HEADLINE:
            if name in run.metrics:
                row |= {name: run.metrics[name], f"paper_{name}": paper.get(name)}
        rows.append(row | _values(run, ["mean_corrected_mean"]) | {"run": run.name})
    return rows


def accuracy(runs: list[Run], prefix: str = "") -> list[Row]:
    return _each(runs, _ACCURACY, prefix)


def costs(runs: list[Run]) -> list[Row]:
    return [
        {name: "never" if value == math.inf else value for name, value in row.items()}
        for row in _each(runs, _COSTS, "cost_")
    ]


def minimizers(runs: list[Run]) -> list[Row]:
    compliances = [f"compliance_{way}" for way in (*_WAYS, "uniform")]
    names = (*MINIMIZERS, "design_previous", "state_previous", *compliances)

    def stop(run: Run, way: str) -> str:
        cause = "tolerance" if run.metrics[f"converged_{way}"] else "limit"
        return f"{cause} at {run.metrics[f'iterations_{way}']:.0f}"

    return [
        {"number": run.number, **_values(run, names)}
        | {f"stop_{way}": stop(run, way) for way in _WAYS}
        | {"run": run.name}
        for run in runs
        if "design_nn" in run.metrics
    ]


def estimates(runs: list[Run]) -> list[Row]:
    return [
        {"number": run.number, "set": name, **_values(run, _ESTIMATES, prefix), "run": run.name}
        for name, prefix in _SETS.items()
        for run in runs
        if f"{prefix}nn_mean" in run.metrics
    ]


def quantities(runs: list[Run]) -> list[Row]:
    return [
        {"number": run.number, "quantity": name, "set": label}
        | _values(run, _QUANTITY, f"{prefix}quantity/{name}/")
        | {"run": run.name}
        for label, prefix in _SETS.items()
        for run in runs
        for name in sorted(
            {key.split("/")[1] for key in run.metrics if key.startswith(f"{prefix}quantity/")}
        )
    ]


def seeds(runs: list[Run]) -> list[Row]:
    groups: dict[Any, list[Run]] = defaultdict(list)
    for run in runs:
        others = (label for label in run.labels.items() if not label[0].endswith(".seed"))
        groups[tuple(others)].append(run)
    rows = []
    for labels, group in groups.items():
        if len(group) > 1:
            row: Row = {**dict(labels), "seeds": len(group)}
            for name in HEADLINE:
                if values := [run.metrics[name] for run in group if name in run.metrics]:
                    row[name] = float(np.mean(values))
                    row[f"{name}_std"] = float(np.std(values, ddof=1))
            rows.append(row | {"runs": "; ".join(run.name for run in group)})
    return rows


def against_paper(runs: list[Run]) -> list[Row]:
    rows = []
    for run, paper in _with_paper(runs):
        row = _identity(run)
        for name in ("nn_mean", "corrected_mean", *MINIMIZERS):
            if (ours := run.metrics.get(name)) is not None:
                row[f"ours_{name}"], row[f"paper_{name}"] = ours, paper[name]
                row[f"ratio_{name}"] = ours / paper[name]
        rows.append(row | {"run": run.name})
    return rows


def claims(runs: list[Run]) -> list[Row]:
    rows = []
    for example in dict.fromkeys(str(run.published) for run, _ in _with_paper(runs)):
        pairs = _with_paper([run for run in runs if run.published == example])
        ours = [run.metrics | _sizes(run) for run, _ in pairs]
        if len({paper["number"] for _, paper in pairs}) == NETWORKS:  # they speak of all of them
            rows += judge(example, ours, [paper for _, paper in pairs])
    return rows


def _with_paper(runs: list[Run]) -> list[tuple[Run, Row]]:
    return [(run, paper) for run in runs if (paper := published_row(run.published, run.params))]


def _each(runs: list[Run], names: tuple[str, ...], prefix: str) -> list[Row]:
    return [
        _identity(run) | _values(run, names, prefix) | {"run": run.name}
        for run in runs
        if prefix + names[0] in run.metrics
    ]


def _values(run: Run, names: Iterable[str], prefix: str = "") -> Row:
    row: Row = {name: run.metrics.get(prefix + name) for name in names}
    for name, value in row.items():
        if value is not None and math.isfinite(value) and any(word in name for word in _COUNTS):
            row[name] = int(value)
    return row


def _sizes(run: Run) -> Row:
    found = {name: run.params.get(field) for name, field in SIZES.items()}
    return {name: None if size is None else int(size) for name, size in found.items()}


def _identity(run: Run) -> Row:
    others = {field: label for field, label in run.labels.items() if field not in SIZES.values()}
    return {"number": run.number, **others, **_sizes(run)}
