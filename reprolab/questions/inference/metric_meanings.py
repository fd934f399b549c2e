"""The meanings of the metrics in `result.py`, for MLflow's descriptions and the manual."""

from reprolab.study.records.meanings import (
    COUNT,
    FLAG,
    QUANTITY_UNIT,
    RATIO,
    SECONDS,
    Glossary,
    Headline,
    Meaning,
)

_POSTERIOR_STDS = "posterior standard deviations"

_HEADLINES = (
    Headline("posterior/<input>/mean", "Posterior mean of {input}"),
    Headline("posterior/<input>/std", "Posterior standard deviation of {input}"),
    Headline("predictive/<quantity>/mean", "Posterior mean of {quantity}"),
    Headline("inference/exact/r_hat", "Largest R-hat"),
)
_MEANINGS = (
    Meaning(
        "posterior/<input>/mean posterior/<input>/std posterior/<input>/mcse",
        "the input's",
        "Posterior mean and standard deviation of an input, and the mean's Monte Carlo error.",
    ),
    Meaning(
        "predictive/<quantity>/mean predictive/<quantity>/std predictive/<quantity>/mcse",
        QUANTITY_UNIT,
        "Posterior mean and standard deviation of a quantity, and the mean's Monte Carlo error.",
    ),
    Meaning(
        "inference/<method>/r_hat posterior/<input>/r_hat predictive/<quantity>/r_hat",
        RATIO,
        "R-hat, which nears 1 as the chains agree. A method has that of its worst variable.",
    ),
    Meaning(
        "inference/<method>/ess posterior/<input>/ess predictive/<quantity>/ess",
        COUNT,
        "Effective sample size. A method has that of its worst variable.",
    ),
    Meaning(
        "inference/<method>/converged",
        FLAG,
        "Whether the chains converged. The methods are MCMC with solves (exact), the Laplace "
        "approximation, and the network's posterior, corrected or plain.",
    ),
    Meaning(
        "inference/<method>/mean_error inference/<method>/std_error "
        "inference/<method>/sampling_error",
        _POSTERIOR_STDS,
        "Errors of a method's means and standard deviations against exact, and the error of the "
        "means that Monte Carlo noise alone would give.",
    ),
    Meaning(
        "inference/residual_rms",
        "noise standard deviations",
        "Root mean square of predicted minus observed values.",
    ),
    Meaning(
        "inference/fit_probability inference/prior_probability",
        "probability",
        "P-values of the misfit, and of the misfit plus the prior's term. A small one casts doubt "
        "on the model or the prior.",
    ),
    Meaning(
        "inference/discretization/error inference/discretization/mesh_error "
        "inference/discretization/time_error inference/discretization/noise",
        "the observation's",
        "Discretization error of the worst observation, its parts from the mesh and the time step, "
        "and that observation's noise.",
    ),
    Meaning(
        "inference/discretization/shift",
        _POSTERIOR_STDS,
        "How far the discretization error moves the posterior.",
    ),
    Meaning(
        "posterior/<input>/variance_error predictive/<quantity>/variance_error",
        RATIO,
        "Relative standard error of the variance.",
    ),
    Meaning(
        "inference/observations inference/modes inference/informed_directions",
        COUNT,
        "Observations, local maxima of the posterior, and directions that the data inform.",
    ),
    Meaning(
        "inference/draws inference/sampling_solves inference/diverged inference/failures",
        COUNT,
        "Draws, solves, divergent trajectories and failed solves, after the warm-up.",
    ),
    Meaning("inference/outside", COUNT, "Failed solves whose shape left a sensor outside."),
    Meaning("inference/outside_at/<axis>", "length", "The sensor that was outside most often."),
    Meaning("inference/acceptance", "probability", "Mean acceptance probability."),
    Meaning("inference/long_tails", COUNT, "Values whose mean needed quadrature along a tail."),
    Meaning("inference/delayed", FLAG, "Whether the network proposed, by delayed acceptance."),
    Meaning(
        "inference/screened_proposals",
        COUNT,
        "Proposals that the reduced corrector accepted or rejected before each solve.",
    ),
    Meaning("inference/trajectories", COUNT, "Trajectories with solves that checked the network."),
    Meaning(
        "inference/trajectory_jump",
        RATIO,
        "Their mean squared displacement, which is about 1 for independent draws.",
    ),
    Meaning(
        "inference/heavy_share",
        RATIO,
        "Fraction of draws at which the network's posterior is far below the exact one.",
    ),
    Meaning("inference/misled", FLAG, "Whether that fraction is too large."),
    Meaning(
        "inference/<method>/solves inference/<method>/adjoints inference/<method>/predictions",
        COUNT,
        "Solves, adjoint solves and network predictions that a method took.",
    ),
    Meaning("cost_inference_<method>_s", SECONDS, "Time that a method took."),
)
GLOSSARY = Glossary("Which inputs explain the observations?", _MEANINGS, _HEADLINES)
