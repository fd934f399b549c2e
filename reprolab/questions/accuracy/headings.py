"""The columns that readers see of each accuracy table, in order, with their headings.

CSV files have further columns, and keep the keys, which are made for programs. In a key, `nn` is a
network's plain prediction, `corrected` is the same after one Newton step, and `mesh_error` is the
discretization error.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from reprolab.questions.accuracy.error_scale import is_round_off
from reprolab.questions.accuracy.methods import LABELS
from reprolab.questions.accuracy.result import ROUND_OFF_PERCENT
from reprolab.report.display import COMMON_HEADINGS, format_cell, significant
from reprolab.report.findings import Column, Row, Table

type Headings = Mapping[str, str | Column]

PREDICTION_NOTE = (
    "A plain prediction is the network's output, and a corrected one follows one Newton step on "
    "the PDE, or more where that step is not reliable."
)
SCALE_NOTE = (
    "Errors are given relative to the solution's norm, and to its variation, which is its norm "
    "once its spatial average is subtracted."
)
SIZES = {"input_rank": "Input rank", "output_rank": "Output rank", "samples": "Training samples"}
ERROR_DIGITS = 3  # more would suggest a precision that a mean over some samples does not have


def table_for_readers(
    name: str,
    title: str,
    caption: str,
    rows: list[Row],
    columns: Headings,
    digits: int = ERROR_DIGITS,
) -> Table:
    """Return a table that shows these columns, after those that tell its rows' cases apart."""
    varying = [key for key in SIZES if len({row.get(key) for row in rows}) > 1]
    # A table has no numbers if each row stands for several cases. It then names their settings.
    settings = [key for row in rows[:1] for key in row if "." in key or key == "variant"]
    first = ["number"] if rows and "number" in rows[0] else settings
    shown = (*first, *varying, *columns)
    headings = {**SIZES, **columns}
    return Table(name, title, caption, rows, digits=digits, headings=headings, shown=shown)


def grouped(group: str, **headings: str) -> dict[str, Column]:
    """Put columns, which are given as key=heading, under a common heading."""
    return {key: Column(heading, group) for key, heading in headings.items()}


def _percent_text(percent: float, _row: Row) -> str:
    return "round-off" if abs(percent) < ROUND_OFF_PERCENT else format_cell(percent, ERROR_DIGITS)


def _quantity_error_text(error: float, row: Row) -> str:
    value = row.get("value") or row.get("true") or 0
    return "round-off" if is_round_off(error, value) else format_cell(error, ERROR_DIGITS)


def _formatted(text: Callable[[Any, Row], str], columns: dict[str, Column]) -> dict[str, Column]:
    return {key: replace(column, format=text) for key, column in columns.items()}


def _on_both_scales(group: str, **headings: str) -> dict[str, Column]:
    of_variation = {f"{key}_of_variation": heading for key, heading in headings.items()}
    columns = grouped(f"{group} (% of the norm)", **headings)
    columns |= grouped(f"{group} (% of the variation)", **of_variation)
    return _formatted(_percent_text, columns)


def _error_statistics(stage: str, group: str) -> dict[str, Column]:
    headings = {"mean": "mean", "mean_low": "95% from", "mean_high": "95% to", "max": "largest"}
    columns = {f"{stage}_{key}": Column(heading, group) for key, heading in headings.items()}
    return _formatted(_percent_text, columns)


def _estimate_ratios(stage: str, group: str) -> dict[str, Column]:
    headings = {
        "within": "close (% of samples)",
        "ratio_min": "least ratio",
        "ratio_max": "greatest ratio",
    }
    return {f"{stage}_estimate_{key}": Column(heading, group) for key, heading in headings.items()}


def _across_seeds(**groups: str) -> dict[str, Column]:
    return {
        key + suffix: Column(heading, group)
        for key, group in groups.items()
        for suffix, heading in (("", "mean"), ("_std", "standard deviation"))
    }


def _without_network(unit: str, **headings: str) -> dict[str, Column]:
    return _formatted(_percent_text, grouped(f"With no network ({unit})", **headings))


def _method_text(name: str, _row: Row) -> str:
    return LABELS[name]


MEAN_ERRORS: Headings = {
    **_on_both_scales(
        "Mean error",
        nn_mean="plain",
        corrected_mean="corrected",
        single_step_mean="single step",
        reduced_mean="reduced corrector",
    ),
    **_without_network(
        "% of the norm",
        mean_corrected_mean="mean, corrected",
        nearest_corrected_mean="nearest, corrected",
        nearest_reduced_mean="nearest, reduced corrector",
    ),
}
ERROR_STATISTICS: Headings = {
    "test_samples": "Test samples",
    **_error_statistics("nn", "Plain error (%)"),
    **_error_statistics("corrected", "Corrected error (%)"),
    "single_step_mean": Column("Mean error after a single step (%)", format=_percent_text),
    **_formatted(
        _percent_text, grouped("Reduced corrector (%)", reduced_mean="mean", reduced_max="largest")
    ),
    "floor_mean": "Mean error of the best fit (%)",
    **_without_network(
        "mean, %",
        nearest_guess_mean="nearest solution",
        nearest_corrected_mean="nearest, corrected",
        nearest_reduced_mean="nearest, reduced corrector",
    ),
}
ERROR_SOURCES: Headings = {
    **_on_both_scales(
        "Error",
        nn_mean="plain",
        corrected_mean="corrected",
        reduced_mean="reduced corrector",
        mesh_error_mean="discretization",
        space_error_mean="mesh alone",
        time_error_mean="time step alone",
    ),
    **grouped("Stored solutions' error (%)", audit_median="median", audit_max="largest"),
}
DISCRETIZATION_ALONE: Headings = {
    "mesh_error_mean": Column("Error (% of the norm)", format=_percent_text),
    "mesh_error_mean_of_variation": Column("Error (% of the variation)", format=_percent_text),
}
FIELD_ERRORS: Headings = {
    "state": "Field",
    **_on_both_scales(
        "Error",
        nn_mean="plain",
        corrected_mean="corrected",
        single_step_mean="single step",
        reduced_mean="reduced corrector",
        mesh_error_mean="discretization",
    ),
    **_without_network("% of the norm", nearest_corrected_mean="nearest, corrected"),
}
QUANTITIES: Headings = {
    "quantity": "Quantity",
    "value": "Value",
    **grouped(
        "Mean over the samples", true="finite elements", predicted="plain", corrected="corrected"
    ),
    **_formatted(
        _quantity_error_text,
        {
            **grouped("Plain error", predicted_error="true", predicted_error_estimate="estimated"),
            **grouped(
                "Corrected error", corrected_error="true", corrected_error_estimate="estimated"
            ),
            "single_step_error": Column("Error after a single step"),
            "reduced_error": Column("Error after the reduced corrector"),
            **grouped(
                "Error with no network",
                nearest_corrected_error="nearest, corrected",
                nearest_reduced_error="nearest, reduced corrector",
            ),
            "mesh_error": Column("Discretization error"),
            "time_error": Column("Error from the time step alone"),
        },
    ),
    "caution": COMMON_HEADINGS["caution"],
}
ESTIMATES: Headings = {
    "set": "Samples",
    **_estimate_ratios("nn", "Estimate of the plain error"),
    **_estimate_ratios("corrected", "Estimate of the corrected error"),
    **grouped(
        "Number of samples",
        unreliable_count="estimate flagged as unreliable",
        continued_count="needed more than one step",
        underestimated_count="reliable estimate far too low",
        worse_count="not improved",
    ),
    **grouped(
        "Guaranteed bound",
        bound_violations="violations",
        bound_ratio_min="least ratio",
        bound_ratio_max="greatest ratio",
    ),
    **grouped(
        "Correcting to the tolerance",
        tolerance_error_max="largest error (%)",
        tolerance_steps_mean="mean steps",
    ),
}
REDUCED: Headings = {
    "set": "Samples",
    **grouped(
        "Fallbacks (% of samples)",
        reduced_newton_percent="Newton step",
        reduced_solve_percent="solve",
        nearest_reduced_fallback_percent="either, with no network",
    ),
    **grouped(
        "Estimates (% of samples)",
        reduced_estimate_within="close",
        reduced_estimate_too_low="too low",
    ),
    **grouped(
        "Correcting to the tolerance",
        reduced_tolerance_error_max="largest error (%)",
        reduced_tolerance_fallback_percent="fallbacks (% of samples)",
    ),
    **grouped(
        "Chosen on validation samples",
        reduced_basis_size="basis size",
        reduced_steps="steps",
        adjoints="adjoint used for",
    ),
}
METHODS: Headings = {
    "method": Column("Method", format=_method_text),
    "error_mean": Column("Mean error (%)", format=_percent_text),
    "query_ms": Column("Time (ms)", format=significant(2)),
    "preparation_s": Column("Preparation (s)", format=significant(2)),
    "speed_up": Column("Speed-up", format=significant(2)),
    "baseline": Column("Compared with", format=_method_text),
}
COSTS: Headings = {
    **grouped(
        "CPU time per sample of a batch (ms)",
        solve_ms="full solve",
        nearest_solve_ms="solve from the nearest",
        batched_prediction_ms="plain",
        corrected_ms="corrected",
        reduced_ms="reduced corrector",
    ),
    **grouped("Preparation (CPU s)", training_s="training", offline_s="total"),
    **_formatted(
        significant(2),
        grouped(
            "Break-even (predictions)",
            break_even_prediction="plain",
            break_even_corrected="corrected",
            break_even_reduced="reduced corrector",
            break_even_tolerance="to the tolerance",
        ),
    ),
}
SEEDS: Headings = {
    "seeds": "Seeds",
    **_across_seeds(
        nn_mean="Plain error (%)",
        corrected_mean="Corrected error (%)",
        reduced_mean="Reduced corrector's error (%)",
        design_nn="Minimizer's error, plain (%)",
        design_corrected="Minimizer's error, corrected (%)",
    ),
}
