"""The meanings of the metrics in `result.py`, for MLflow's descriptions and the manual."""

from reprolab.questions.accuracy.result import ESTIMATE_FACTOR
from reprolab.study.records.meanings import (
    COUNT,
    FLAG,
    PERCENT,
    QUANTITY_UNIT,
    RATIO,
    Glossary,
    Headline,
    Meaning,
)
from reprolab.study.records.results import Metrics

# An error relative to the norm flatters a state with a large offset, such as a temperature in
# kelvin. If the error relative to the variation is this many times larger, both are headlines.
_OFFSET_FACTOR = 3


def _has_offset(metrics: Metrics) -> bool:
    return any(
        metrics.get(f"{name}_of_variation", 0) > _OFFSET_FACTOR * metrics.get(name, 0)
        for name in ("nn_mean", "mesh_error_mean")
    )


_HEADLINES = (
    Headline("quantity/<quantity>/value", "Value of {quantity}"),
    Headline("nn_mean", "Plain error"),
    Headline("corrected_mean", "Corrected error"),
    Headline("mesh_error_mean", "Discretization error"),
    Headline("nn_mean_of_variation", "Plain error, of the variation", _has_offset),
    Headline("corrected_mean_of_variation", "Corrected error, of the variation", _has_offset),
    Headline("mesh_error_mean_of_variation", "Discretization error, of the variation", _has_offset),
)
_MEANINGS = (
    Meaning(
        "nn_mean nn_min nn_max",
        PERCENT,
        "Plain error: the relative error of the network's prediction against the finite element "
        "solution, over the test samples.",
    ),
    Meaning(
        "corrected_mean corrected_min corrected_max",
        PERCENT,
        "Corrected error: the relative error after one Newton step from the network's prediction.",
    ),
    Meaning(
        "mesh_error_mean mesh_error_max",
        PERCENT,
        "Discretization error: the estimated relative L2 error of the finite element solution.",
    ),
    Meaning(
        "ood_<metric>",
        "as that metric",
        "The same metric on the out-of-distribution test samples.",
    ),
    Meaning(
        "<metric>_of_variation",
        PERCENT,
        "The same error, relative to the state less its spatial mean, so that no offset hides it.",
    ),
    Meaning(
        "nn_mean_low nn_mean_high corrected_mean_low corrected_mean_high",
        PERCENT,
        "Ends of the mean error's 95% interval.",
    ),
    Meaning(
        "state/<state>/nn_mean state/<state>/nn_max state/<state>/corrected_mean "
        "state/<state>/corrected_max state/<state>/mesh_error_mean",
        PERCENT,
        "The same error for one state. Elsewhere each sample counts with its worst state.",
    ),
    Meaning(
        "space_error_mean time_error_mean",
        PERCENT,
        "Discretization error due to the mesh, and due to the time step.",
    ),
    Meaning("quantity/<quantity>/value", QUANTITY_UNIT, "Value in a study of one solve."),
    Meaning(
        "quantity/<quantity>/true quantity/<quantity>/predicted quantity/<quantity>/corrected",
        QUANTITY_UNIT,
        "Mean value from solves, from predictions, and from corrected predictions.",
    ),
    Meaning(
        "quantity/<quantity>/predicted_error quantity/<quantity>/corrected_error",
        QUANTITY_UNIT,
        "Mean absolute error against solves.",
    ),
    Meaning(
        "quantity/<quantity>/predicted_error_estimate quantity/<quantity>/corrected_error_estimate",
        QUANTITY_UNIT,
        "The corrector's estimate of that error.",
    ),
    Meaning(
        "quantity/<quantity>/mesh_error quantity/<quantity>/time_error",
        QUANTITY_UNIT,
        "Estimated exact value minus the computed one, and the time step's part of that.",
    ),
    Meaning(
        "quantity/<quantity>/offset",
        QUANTITY_UNIT,
        "The part of the value that is due to the state's reference level, such as 300 K.",
    ),
    Meaning(
        "central/<quantity>/value central/<quantity>/doubt",
        QUANTITY_UNIT,
        "Value with every input at its median, and the mean size of its discretization error.",
    ),
    Meaning(
        "singular/<quantity>",
        PERCENT,
        "Growth, as the cells are halved, of a peak that has no finite exact value.",
    ),
    Meaning(
        "floor_mean",
        PERCENT,
        "Error of projecting the solutions onto the network's output basis.",
    ),
    Meaning(
        "zero_guess_mean zero_corrected_mean mean_guess_mean mean_corrected_mean",
        PERCENT,
        "Errors with no network: of zero and of the mean training solution, before and after one "
        "Newton step.",
    ),
    Meaning(
        "nn_estimate_within corrected_estimate_within",
        "% of samples",
        f"Error estimates that are within a factor of {ESTIMATE_FACTOR} of the true error.",
    ),
    Meaning(
        "nn_estimate_ratio_min nn_estimate_ratio_max corrected_estimate_ratio_min "
        "corrected_estimate_ratio_max",
        RATIO,
        "Estimated error over true error.",
    ),
    Meaning("unreliable_count", COUNT, "Test samples whose estimates are flagged as unreliable."),
    Meaning("worse_count", COUNT, "Test samples whose error the Newton step did not reduce."),
    Meaning("bound_violations", COUNT, "Test samples whose energy error exceeds its bound."),
    Meaning("bound_ratio_min bound_ratio_max", RATIO, "Energy-norm bound over true error."),
    Meaning("tolerance_error_max", PERCENT, "Largest error after correcting to the tolerance."),
    Meaning("tolerance_steps_mean", COUNT, "Mean Newton steps to reach the tolerance."),
    Meaning(
        "corrector_order",
        "exponent",
        "The p for which the corrected error falls as the plain error to the power p; ideally 2.",
    ),
    Meaning(
        "cost_solve_ms cost_corrected_ms cost_batched_prediction_ms cost_prediction_ms",
        "CPU ms",
        "Time per sample in a batch: to solve, to predict and correct, and to predict. The last is "
        "for one prediction alone.",
    ),
    Meaning(
        "cost_break_even_prediction cost_break_even_corrected",
        COUNT,
        "Plain or corrected predictions that repay the data and the training. 1.8e308 is never.",
    ),
    Meaning(
        "cost_break_even_<stage>_low cost_break_even_<stage>_high",
        COUNT,
        "Ends of that count's 95% interval.",
    ),
    Meaning(
        "test_samples mesh_error_samples",
        COUNT,
        "Samples behind the network's errors, and behind the discretization error.",
    ),
    Meaning(
        "failures/<set>/count failures/<set>/samples",
        COUNT,
        "Samples of a set that have no solution, and the size of that set.",
    ),
    Meaning("solution_norm", "the state's", "Mean Euclidean norm of the test solutions."),
    Meaning("solution_unknowns", COUNT, "Unknowns in a study of one solve."),
    Meaning("refinement_unknowns", COUNT, "Unknowns on the adaptively refined mesh."),
    Meaning("refinement_error", PERCENT, "Estimated error on the adaptively refined mesh."),
    Meaning("refinement_reached", FLAG, "Whether adaptive refinement met its target."),
)
GLOSSARY = Glossary("How accurate are the solutions?", _MEANINGS, _HEADLINES)
