"""Plain headings, with units, for the columns that CSV files name for programs."""

_STEMS = {
    "nn": "Plain",
    "corrected": "Corrected",
    "floor": "Best in the basis",
    "zero_corrected": "Zero, corrected",
    "mean_guess": "Training mean",
    "mean_corrected": "Training mean, corrected",
    "mesh_error": "Mesh's own error",
    "space_error": "Of that, in space",
    "time_error": "Of that, the time step's",
    "audit": "Stored from solved",
}
_SUMMARIES = {
    "mean": "",
    "min": ", least",
    "max": ", greatest",
    "median": ", median",
    "mean_low": ", 95% from",
    "mean_high": ", 95% to",
}
_ESTIMATES = {
    "estimate_within": "estimates within 1.5 (%)",
    "estimate_ratio_min": "estimate over truth, least",
    "estimate_ratio_max": "estimate over truth, greatest",
}
_HEADINGS = {
    "samples": "Training samples",
    "design_nn": "Design error, plain (%)",
    "design_corrected": "Design error, corrected (%)",
    "state_nn": "State error, plain (%)",
    "state_corrected": "State error, corrected (%)",
    "mesh_error": "Mesh's own error",
    "time_error": "Of that, the time step's",
    "predicted": "Plain",
    "predicted_error": "Plain error",
    "predicted_error_estimate": "Plain error, estimated",
    "corrected_error_estimate": "Corrected error, estimated",
    "unreliable_count": "Flagged as not reliable",
    "worse_count": "Made worse",
    "bound_ratio_min": "Bound over truth, least",
    "bound_ratio_max": "Bound over truth, greatest",
    "tolerance_error_max": "Greatest error at the tolerance (%)",
    "tolerance_steps_mean": "Steps to the tolerance",
    "solve_ms": "Solve (ms)",
    "prediction_ms": "Plain, alone (ms)",
    "batched_prediction_ms": "Plain, in a batch (ms)",
    "corrected_ms": "Corrected (ms)",
    "offline_s": "All preparation (s)",
    "break_even_prediction": "Queries to repay, plain",
    "break_even_corrected": "Queries to repay, corrected",
    "break_even_prediction_low": "Queries to repay, plain, 95% from",
    "break_even_prediction_high": "Queries to repay, plain, 95% to",
    "break_even_corrected_low": "Queries to repay, corrected, 95% from",
    "break_even_corrected_high": "Queries to repay, corrected, 95% to",
    "ours": "Our runs",
    "paper": "The paper's tables",
    **{
        f"{name}_s": f"{name.capitalize()} (s)"
        for name in ("data", "bases", "jacobians", "training")
    },
    **{
        f"{stem}_{summary}": f"{name}{words} (%)"
        for stem, name in _STEMS.items()
        for summary, words in _SUMMARIES.items()
    },
    **{
        f"{way}_{what}": f"{_STEMS[way]}: {words}"
        for way in ("nn", "corrected")
        for what, words in _ESTIMATES.items()
    },
}
_AROUND = {
    "paper_{}": "{}, the paper's (%)",
    "ours_{}": "{}, ours (%)",
    "ratio_{}": "{}, ours over the paper's",
    "{}_of_variation": "{} (% of the variation)",
    "{}_std": "{}, spread (%)",
}
HEADINGS = _HEADINGS | {
    column.format(name): words.format(heading.removesuffix(" (%)"))
    for name, heading in _HEADINGS.items()
    for column, words in _AROUND.items()
}
