"""The columns that readers see of each accuracy table, in order, with their headings.

CSV files have further columns, and keep the keys, which are made for programs. In a key, `nn` is a
network's plain prediction, `corrected` is the same after one Newton step, and `mesh_error` is the
discretization error.
"""

from collections.abc import Mapping

from reprolab.report.findings import Column, Row, Table

type Headings = Mapping[str, str | Column]

PREDICTION_NOTE = (
    "A plain prediction is the network's output, and a corrected one follows one Newton step on "
    "the PDE."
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


def _on_both_scales(group: str, **headings: str) -> dict[str, Column]:
    of_variation = {f"{key}_of_variation": heading for key, heading in headings.items()}
    return grouped(f"{group} (% of the norm)", **headings) | grouped(
        f"{group} (% of the variation)", **of_variation
    )


def _error_statistics(stage: str, group: str) -> dict[str, Column]:
    headings = {"mean": "mean", "mean_low": "95% from", "mean_high": "95% to", "max": "largest"}
    return {f"{stage}_{key}": Column(heading, group) for key, heading in headings.items()}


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


MEAN_ERRORS: Headings = _on_both_scales(
    "Mean error", nn_mean="plain", corrected_mean="corrected", mean_corrected_mean="no network"
)
ERROR_STATISTICS: Headings = {
    "test_samples": "Test samples",
    **_error_statistics("nn", "Plain error (%)"),
    **_error_statistics("corrected", "Corrected error (%)"),
    "floor_mean": "Mean error of the best fit (%)",
}
ERROR_SOURCES: Headings = {
    **_on_both_scales(
        "Error",
        nn_mean="plain",
        corrected_mean="corrected",
        mesh_error_mean="discretization",
        space_error_mean="mesh alone",
        time_error_mean="time step alone",
    ),
    **grouped("Stored solutions' error (%)", audit_median="median", audit_max="largest"),
}
FIELD_ERRORS: Headings = {
    "state": "Field",
    **_on_both_scales(
        "Error", nn_mean="plain", corrected_mean="corrected", mesh_error_mean="discretization"
    ),
}
QUANTITIES: Headings = {
    "quantity": "Quantity",
    "value": "Value",
    **grouped("Mean value", true="solved", predicted="plain", corrected="corrected"),
    **grouped("Plain error", predicted_error="true", predicted_error_estimate="estimated"),
    **grouped("Corrected error", corrected_error="true", corrected_error_estimate="estimated"),
    "mesh_error": "Discretization error",
    "time_error": "Error from the time step alone",
    "caution": "Caution",
}
ESTIMATES: Headings = {
    "set": "Samples",
    **_estimate_ratios("nn", "Estimate of the plain error"),
    **_estimate_ratios("corrected", "Estimate of the corrected error"),
    **grouped(
        "Number of samples",
        unreliable_count="estimate flagged as unreliable",
        worse_count="not improved by the step",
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
COSTS: Headings = {
    **grouped(
        "CPU time per sample of a batch (ms)",
        solve_ms="full solve",
        batched_prediction_ms="plain",
        corrected_ms="corrected",
    ),
    **grouped("Preparation (CPU s)", training_s="training", offline_s="total"),
    **grouped(
        "Break-even (predictions)", break_even_prediction="plain", break_even_corrected="corrected"
    ),
}
SEEDS: Headings = {
    "seeds": "Seeds",
    **_across_seeds(
        nn_mean="Plain error (%)",
        corrected_mean="Corrected error (%)",
        design_nn="Minimizer's error, plain (%)",
        design_corrected="Minimizer's error, corrected (%)",
    ),
}
