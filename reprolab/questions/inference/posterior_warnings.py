"""The warnings that tell a user why a sampled posterior may be wrong.

They are derived from the stored metrics alone; `result.py` explains each metric. R-hat compares the
MCMC chains with each other, and approaches 1 as they converge. "Exact" means on the finite element
model, without a network, and a trajectory is one proposal of Hamiltonian Monte Carlo. Each message
starts in lower case, because it is printed after "Warning: ". Names such as `inference.max_solves`
are settings in the user's YAML file. The *network* is a neural surrogate of the PDE.
"""

from collections.abc import Iterator

from reprolab.base.text import format_point
from reprolab.questions.inference.result import (
    ExactResult,
    InferenceResult,
    SamplingStatistics,
    display_name,
)

# The largest R-hat that shows convergence, and the effective sample size that R-hat needs to be
# reliable. Both are from Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis, 2021.
MAX_R_HAT = 1.01
_MIN_ESS_FOR_R_HAT = 400

# The other thresholds are choices that trade false alarms against missed ones.
_SEPARATED_R_HAT = 1.2  # chains that disagree this much are in separate regions
# The least p-values of two chi-squared tests: of the misfit, and of the misfit plus the prior's
# term. The second is lower, because that test is exact only for linear models.
_MIN_FIT_PROBABILITY = 1e-3
_MIN_PRIOR_PROBABILITY = 1e-6
# The relative standard error of a variance. A Gaussian's is 0.07 at 400 effective samples.
_MAX_VARIANCE_ERROR = 0.25
# The mean squared move of a trajectory, relative to that between independent draws.
_MIN_TRAJECTORY_JUMP = 0.1
_MAX_DIVERGED_FRACTION = 0.01
_MAX_FAILED_FRACTION = 0.01


def posterior_warnings(result: InferenceResult) -> list[str]:
    """Return the warnings that apply, with the most serious first."""
    return [
        *_convergence_warnings(result),
        *_fit_warnings(result.sampling),
        *_tail_warnings(result),
        *_network_warnings(result.sampling),
        *_failure_warnings(result.sampling),
    ]


def is_usable(exact: ExactResult) -> bool:
    """Return whether the chains agree, even if they have fewer samples than the user asked for."""
    return exact.converged or (exact.r_hat <= MAX_R_HAT and exact.ess >= _MIN_ESS_FOR_R_HAT)


def fits_the_data(sampling: SamplingStatistics) -> bool:
    """Return whether noise can explain the distance between predictions and observations."""
    return not sampling.fit_probability < _MIN_FIT_PROBABILITY


def network_may_mislead(sampling: SamplingStatistics) -> bool:
    """Return whether a warning says that the network's proposals may have spoiled the samples."""
    return any(_network_warnings(sampling))


def _convergence_warnings(result: InferenceResult) -> Iterator[str]:
    exact, modes = result.exact, result.sampling.modes
    if exact.converged:  # which also requires the effective sample size that the user asked for
        return
    diagnostics = (
        f"R-hat is {exact.r_hat:.3f} (chains that agree have at most {MAX_R_HAT}), and the "
        f"smallest effective sample size is {exact.ess:,.0f}"
    )
    if is_usable(exact):
        yield (
            "inference.max_solves was spent before inference.effective_samples was reached: "
            f"{diagnostics}. The posterior is usable; raise inference.max_solves for more samples."
        )
        return
    advice = "Raise inference.max_solves."
    if exact.r_hat > _SEPARATED_R_HAT and modes > 1:
        advice = (
            f"The chains started in {modes:.0f} separate modes that fit the data about equally "
            "well. Narrow the prior to one of them, or add observations."
        )
    yield f"the chains have NOT CONVERGED, so do not use this posterior: {diagnostics}. {advice}"


def _fit_warnings(sampling: SamplingStatistics) -> Iterator[str]:
    if not fits_the_data(sampling):
        yield (
            "the model cannot fit the data: its predictions differ from the observations by "
            f"{sampling.residual_rms:.3g} times the noise (root mean square), so the posterior "
            "understates the uncertainty. Check the noise level, the units, the equation and the "
            "prior's range."
        )
    elif sampling.prior_probability < _MIN_PRIOR_PROBABILITY:
        yield (
            "the model fits the data only with inputs that are extremely unlikely under the prior. "
            "Check the prior and the units."
        )


def _tail_warnings(result: InferenceResult) -> Iterator[str]:
    # Chains that disagree also make a variance uncertain, and that has its own warning.
    names = _long_tailed_names(result) if result.exact.r_hat <= MAX_R_HAT else []
    # A value is one scalar of an input, or a quantity of interest. `long_tails` counts those whose
    # tails the sampler had to integrate numerically.
    count = max(len(names), result.sampling.long_tails)
    if count:
        examples = f", above all {', '.join(names[:3])}" if names else ""
        yield (
            f"the posterior has long tails in {count:.0f} of its values{examples}. Their means and "
            "standard deviations depend on rare draws, and may be off by many standard errors. "
            "Prefer their medians, which you can take from the chains in inferences/."
        )


def _long_tailed_names(result: InferenceResult) -> list[str]:
    """Return the names of the values whose variance is too uncertain, with the worst first."""
    marginals = [*result.inputs.items(), *result.quantities.items()]
    marginals.sort(key=lambda item: -item[1].variance_error)
    return [
        display_name(key)
        for key, marginal in marginals
        if marginal.variance_error > _MAX_VARIANCE_ERROR
    ]


def _network_warnings(sampling: SamplingStatistics) -> Iterator[str]:
    """Warn if delayed acceptance, whose proposals come from a network, may have missed a region."""
    # `heavy_share` is the fraction of draws that the network finds far too improbable, and `misled`
    # says that this fraction is too large.
    if sampling.misled:
        yield (
            f"the network all but rules out {sampling.heavy_share:.0%} of the posterior. The "
            "chains seldom enter that part and then stay too long, so means may be off by several "
            "standard errors. Train a better network, or set inference.sampler to gradients."
        )
    elif sampling.trajectory_jump is not None and sampling.trajectory_jump < _MIN_TRAJECTORY_JUMP:
        yield (
            "the sampler's steps with finite element gradients barely move, so they cannot check "
            "the network's proposals. If the network wrongly rules out a part of the posterior, "
            "that part was missed, and the standard errors are too small. Compare with the "
            "posterior of another network."
        )


def _failure_warnings(sampling: SamplingStatistics) -> Iterator[str]:
    if sampling.diverged > _MAX_DIVERGED_FRACTION * sampling.draws:
        # Without delayed acceptance, every draw is a trajectory.
        fraction = sampling.diverged / (sampling.trajectories or sampling.draws)
        yield (
            f"{fraction:.0%} of the sampler's trajectories diverged, so the posterior's tails may "
            "be undersampled. Check that its spread stays the same with a larger "
            "inference.effective_samples."
        )
    outside = sampling.outside or 0
    if (outside_fraction := outside / sampling.sampling_solves) > _MAX_FAILED_FRACTION:
        point = format_point([sampling.outside_at[axis] for axis in sorted(sampling.outside_at)])
        yield (
            f"in {outside_fraction:.0%} of the solves a sensor lay outside the moved body, most "
            f"often that at {point}. The posterior gives such shapes zero probability. Check that "
            "this sensor is fixed in space, and not to the surface."
        )
    failed_fraction = (sampling.failures - outside) / sampling.sampling_solves
    if failed_fraction > _MAX_FAILED_FRACTION:
        yield (
            f"{failed_fraction:.0%} of the solves failed, and the posterior gives their inputs "
            "zero probability. Check that such inputs really are impossible."
        )
