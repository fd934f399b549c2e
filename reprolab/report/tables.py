"""A study's tables, from its tracked runs."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from reprolab.files import write_text
from reprolab.registry.queries import Run
from reprolab.report.claims import judge
from reprolab.report.formats import FORMATS, Table
from reprolab.report.published import CITATION, published_row
from reprolab.report.verdict import verdict

type Row = dict[str, Any]

_SIZES = {
    "input_rank": "network.input_rank",
    "output_rank": "network.output_rank",
    "samples": "data.samples",
}
_ERRORS = tuple(
    f"{guess}_{statistic}" for guess in ("nn", "corrected") for statistic in ("min", "max", "mean")
)
_INTERVALS = ("nn_mean_low", "nn_mean_high", "corrected_mean_low", "corrected_mean_high")
_CONTROLS = ("floor_mean", "zero_corrected_mean", "mean_guess_mean", "mean_corrected_mean")
_ACCURACY = (*_ERRORS, "test_samples", *_INTERVALS, *_CONTROLS)
_MINIMIZERS = ("design_nn", "design_corrected", "state_nn", "state_corrected")
_HEADLINE = ("nn_mean", "corrected_mean", "design_nn", "design_corrected")
_WAYS = ("true", "nn", "corrected", "previous")
_ESTIMATES = (
    *(
        f"{guess}_estimate_{part}"
        for guess in ("nn", "corrected")
        for part in ("within", "ratio_min", "ratio_max")
    ),
    *("unreliable_count", "worse_count", "bound_violations", "bound_ratio_min", "bound_ratio_max"),
    *("tolerance_error_max", "tolerance_steps_mean"),
)
_COSTS = (
    *("solve_ms", "prediction_ms", "batched_prediction_ms", "corrected_ms"),
    *(
        "data_s",
        "bases_s",
        "jacobians_s",
        "training_s",
        "offline_s",
        "break_even_prediction",
        "break_even_corrected",
    ),
)
_SETS = {"test": "", "out of distribution": "ood_"}
_ACCURACY_CAPTION = (
    "Relative l2 errors in percent, over test_samples samples; low and high bound the mean (95%, "
    "bootstrap). "
    "Controls: the output basis's projection floor, and the corrector applied to zero and to the "
    "training mean."
)
NO_DESIGN = Table(
    "minimizers", "Minimizers", "This study has no design.", [], ("number", *_MINIMIZERS)
)


def build_tables(runs: list[Run]) -> list[Table]:
    """Those that the study has rows for."""
    tables = [
        Table(
            "tables/headline",
            "Headline",
            "Mean relative errors in percent.",
            [_headline(run) for run in runs],
            ("number",),
        ),
        Table(
            "accuracy",
            "Accuracy",
            _ACCURACY_CAPTION,
            _rows(runs, _ACCURACY),
            ("number", *_SIZES, *_ERRORS),
        ),
        Table(
            "minimizers",
            "Minimizers",
            "Errors of the design and of its state in percent; compliances from a true solve of "
            "each final design. "
            "The control 'previous' uses no network: it takes one Newton step from the previous "
            "state.",
            [_minimizer(run) for run in runs if "design_nn" in run.metrics],
            ("number", *_MINIMIZERS),
        ),
        *_against_paper(runs),
        Table(
            "tables/out_of_distribution",
            "Accuracy out of distribution",
            _ACCURACY_CAPTION,
            _rows(runs, _ACCURACY, "ood_"),
        ),
        Table(
            "tables/estimates",
            "Error estimates",
            "Ratios are estimate (or bound) over true error; within is the percentage of samples "
            "inside a factor 1.5, "
            "errors at round-off aside. tolerance_error_max is in percent.",
            [
                {
                    "number": run.number,
                    "set": name,
                    **_values(run, _ESTIMATES, prefix),
                    "run": run.name,
                }
                for name, prefix in _SETS.items()
                for run in runs
                if f"{prefix}nn_mean" in run.metrics
            ],
        ),
        Table(
            "tables/quantities",
            "Quantities of interest",
            "Means over the samples; errors are absolute.",
            _quantities(runs),
        ),
        Table(
            "tables/costs",
            "Costs",
            "Times on one core, against our own fastest solve. break_even is the number of "
            "queries that repay the offline cost.",
            [
                {name: "never" if value == math.inf else value for name, value in row.items()}
                for row in _rows(runs, _COSTS, "cost_")
            ],
        ),
        Table(
            "tables/seeds",
            "Across seeds",
            "Mean and standard deviation of each error in percent, across the sweep's seeds.",
            _seeds(runs),
        ),
    ]
    return [table for table in tables if table.rows]


def write_tables(root: Path, runs: list[Run]) -> list[Path]:
    tables = build_tables(runs)
    texts = {
        root / f"{table.name}.{suffix}": render(table)
        for table in tables
        for suffix, render in FORMATS.items()
    }
    texts[root / "tables" / "verdict.txt"] = "".join(
        f"{sentence}\n" for sentence in verdict(runs, tables)
    )
    for path, text in texts.items():
        write_text(path, text)
    for stale in {*root.glob("tables/*"), *root.glob("minimizers.*")} - texts.keys():
        if stale.suffix[1:] in FORMATS and stale.read_text() != FORMATS[stale.suffix[1:]](
            NO_DESIGN
        ):
            stale.unlink()
    return list(texts)


def headline_metrics(runs: list[Run]) -> dict[str, Any]:
    """A few numbers for `dvc metrics`: each error's best and worst over the sweep."""
    columns = {
        name: [run.metrics[name] for run in runs if name in run.metrics] for name in _HEADLINE
    }
    return {
        name: {"best": min(values), "worst": max(values)}
        for name, values in columns.items()
        if values
    }


def _values(run: Run, names: Iterable[str], prefix: str = "") -> Row:
    values = {name: run.metrics.get(prefix + name) for name in names}
    counts = ("samples", "count", "violations", "iterations", "break_even")
    return {
        name: int(value)
        if value is not None and math.isfinite(value) and any(word in name for word in counts)
        else value
        for name, value in values.items()
    }


def _sizes(run: Run) -> Row:
    return {
        name: int(run.params[field]) if field in run.params else None
        for name, field in _SIZES.items()
    }


def _identity(run: Run) -> Row:
    others = {field: label for field, label in run.labels.items() if field not in _SIZES.values()}
    return {"number": run.number, **others, **_sizes(run)}


def _rows(runs: list[Run], names: tuple[str, ...], prefix: str = "") -> list[Row]:
    return [
        _identity(run) | _values(run, names, prefix) | {"run": run.name}
        for run in runs
        if prefix + names[0] in run.metrics
    ]


def _headline(run: Run) -> Row:
    paper = published_row(run.published, run.params) or {}
    row = _identity(run)
    for name in _HEADLINE:
        if name in run.metrics:
            row |= {name: run.metrics[name], f"paper_{name}": paper.get(name)}
    return row | {"mean_corrected_mean": run.metrics["mean_corrected_mean"], "run": run.name}


def _minimizer(run: Run) -> Row:
    names = (
        *_MINIMIZERS,
        "design_previous",
        "state_previous",
        *(f"compliance_{way}" for way in (*_WAYS, "uniform")),
    )
    endings = {
        f"stop_{way}": (
            f"{'tolerance' if run.metrics[f'converged_{way}'] else 'limit'} at "
            f"{run.metrics[f'iterations_{way}']:.0f}"
        )
        for way in _WAYS
    }
    return {"number": run.number, **_values(run, names), **endings, "run": run.name}


def _against_paper(runs: list[Run]) -> list[Table]:
    pairs = [(run, paper) for run in runs if (paper := published_row(run.published, run.params))]
    rows, claims = [], []
    for run, paper in pairs:
        row = _identity(run)
        for name in ("nn_mean", "corrected_mean", *_MINIMIZERS):
            if name in run.metrics:
                row |= {
                    f"ours_{name}": run.metrics[name],
                    f"paper_{name}": paper[name],
                    f"ratio_{name}": run.metrics[name] / paper[name],
                }
        rows.append(row | {"run": run.name})
    for example in dict.fromkeys(str(run.published) for run, _ in pairs):
        same = [
            (run.metrics | _sizes(run), paper) for run, paper in pairs if run.published == example
        ]
        claims += judge(example, [ours for ours, _ in same], [paper for _, paper in same])
    return [
        Table(
            "tables/claims",
            "The paper's claims",
            f"Each measure is taken on our {len(pairs)} runs and on the same rows of the paper "
            f"({CITATION}). The thresholds are our reading of its words.",
            claims,
        ),
        Table(
            "tables/published",
            "Ours against the paper",
            f"Errors in percent; ratio is ours over the paper's. Its means ({CITATION}) are over "
            "20 samples, ours over the whole test set.",
            rows,
        ),
    ]


def _quantities(runs: list[Run]) -> list[Row]:
    parts = (
        "true",
        "predicted",
        "corrected",
        "predicted_error",
        "predicted_error_estimate",
        "corrected_error",
        "corrected_error_estimate",
    )
    return [
        {
            "number": run.number,
            "quantity": name,
            "set": label,
            **{part: run.metrics[f"{prefix}quantity/{name}/{part}"] for part in parts},
            "run": run.name,
        }
        for label, prefix in _SETS.items()
        for run in runs
        for name in sorted(
            {
                metric.split("/")[1]
                for metric in run.metrics
                if metric.startswith(f"{prefix}quantity/")
            }
        )
    ]


def _seeds(runs: list[Run]) -> list[Row]:
    groups: dict[Any, list[Run]] = defaultdict(list)
    for run in runs:
        groups[
            tuple(
                (field, label) for field, label in run.labels.items() if not field.endswith(".seed")
            )
        ].append(run)
    rows = []
    for labels, group in groups.items():
        if len(group) > 1:
            row: Row = {**dict(labels), "seeds": len(group)}
            for name in _HEADLINE:
                if values := [run.metrics[name] for run in group if name in run.metrics]:
                    row |= {name: fmean(values), f"{name}_std": float(np.std(values, ddof=1))}
            rows.append(row | {"runs": "; ".join(run.name for run in group)})
    return rows
