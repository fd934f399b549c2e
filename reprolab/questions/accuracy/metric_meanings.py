"""The meanings of the metrics in `result.py`, for MLflow's descriptions and the manual."""

from reprolab.questions.accuracy.result import ESTIMATE_FACTOR, REDUCED_ESTIMATE_FACTOR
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
    Headline("reduced_mean", "Error after the reduced corrector"),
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
        "stress/<method>/mean stress/<method>/max",
        PERCENT,
        "The relative error of the von Mises stress at the nodes, for each method of "
        "tables/stress_errors.csv.",
    ),
    Meaning(
        "corrected_mean corrected_min corrected_max",
        PERCENT,
        "Corrected error: the relative error after one Newton step from the network's prediction, "
        "and after further ones where that step is not reliable.",
    ),
    Meaning(
        "single_step_mean single_step_mean_of_variation state/<state>/single_step_mean",
        PERCENT,
        "The error after exactly one Newton step from the prediction, as the controls take. It is "
        "absent if the corrector never went on, and then equals the corrected error.",
    ),
    Meaning(
        "quantity/<quantity>/single_step_error",
        QUANTITY_UNIT,
        "A quantity's mean absolute error after that one step.",
    ),
    Meaning(
        "reduced_mean reduced_median reduced_max state/<state>/reduced_mean",
        PERCENT,
        "The relative error after the reduced corrector, with its fallbacks.",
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
        "nearest_guess_mean nearest_corrected_mean state/<state>/nearest_corrected_mean "
        "nearest_reduced_mean nearest_reduced_median",
        PERCENT,
        "Errors with no network: of the nearest training solution, after one Newton step from it, "
        "and after the reduced corrector from it.",
    ),
    Meaning(
        "quantity/<quantity>/reduced_error quantity/<quantity>/nearest_corrected_error "
        "quantity/<quantity>/nearest_reduced_error",
        QUANTITY_UNIT,
        "Mean absolute error after the reduced corrector, and after a Newton step or the reduced "
        "corrector from the nearest training solution.",
    ),
    Meaning(
        "reduced_newton_percent reduced_solve_percent",
        "% of samples",
        "Samples for which the reduced corrector ended with a Newton step, and with a solve.",
    ),
    Meaning(
        "reduced_tolerance_fallback_percent nearest_reduced_fallback_percent",
        "% of samples",
        "Samples that needed either: to reach the tolerance, and from the nearest solution.",
    ),
    Meaning(
        "reduced_estimate_within reduced_estimate_too_low",
        "% of samples",
        f"The reduced corrector's estimates that are within a factor of {REDUCED_ESTIMATE_FACTOR} "
        "of the true error, and those below that range. Samples that fell back are left out.",
    ),
    Meaning("reduced_worse_count", COUNT, "Test samples that the reduced corrector made worse."),
    Meaning(
        "reduced_basis_size reduced_steps",
        COUNT,
        "The reduced corrector's basis vectors and steps, as chosen on validation samples.",
    ),
    Meaning(
        "quantity/<quantity>/uses_adjoint",
        FLAG,
        "Whether the reduced corrector applies a learned adjoint to the quantity.",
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
    Meaning("worse_count", COUNT, "Test samples whose error the corrector did not reduce."),
    Meaning(
        "continued_count",
        COUNT,
        "Test samples for which one Newton step was not reliable, so that the corrector went on. "
        "It is absent if that never happened.",
    ),
    Meaning(
        "underestimated_count",
        COUNT,
        "Test samples whose corrected error is far above its reliable estimate, as when the "
        "corrector finds another solution. It is absent if there are none.",
    ),
    Meaning("bound_violations", COUNT, "Test samples whose energy error exceeds its bound."),
    Meaning("bound_ratio_min bound_ratio_max", RATIO, "Energy-norm bound over true error."),
    Meaning(
        "tolerance_error_max reduced_tolerance_error_max",
        PERCENT,
        "Largest error after correcting to the tolerance: by Newton steps, and with the reduced "
        "corrector.",
    ),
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
        "cost_newton_step_ms",
        "CPU ms",
        "The same time for a single Newton step, if the corrector went on beyond one.",
    ),
    Meaning(
        "cost_reduced_ms cost_nearest_guess_ms cost_nearest_solve_ms cost_nearest_reduced_ms",
        "CPU ms",
        "The same time for a prediction with the reduced corrector. The others find the nearest "
        "training solution, and then solve from it or apply the reduced corrector to it.",
    ),
    Meaning(
        "cost_tolerance_corrected_ms cost_tolerance_reduced_ms cost_tolerance_solve_ms "
        "cost_tolerance_nearest_ms cost_tolerance_nearest_reduced_ms",
        "CPU ms",
        "The same time to reach `evaluation.tolerance`: from a prediction by Newton steps or the "
        "reduced corrector, by a solve, and in either way from the nearest training solution.",
    ),
    Meaning(
        "cost_break_even_prediction cost_break_even_corrected cost_break_even_reduced "
        "cost_break_even_tolerance",
        COUNT,
        "Predictions that repay the data and the training, against every method with no network "
        "that is as accurate. 1.8e308 is never.",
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
