"""The control variate estimator of a mean, on which every interval of this package is built.

Let Q be a quantity that takes a PDE solve, and g a low-fidelity approximation of it, the *control*,
whose mean E[g] is known from many more samples. The estimator is

    mean(Q) - beta * (mean(g) - E[g]),

where both sample means are over the solved samples. These are randomized quasi-Monte Carlo points
from `SCRAMBLES` independent scrambles, so beta and the variance come from a regression over the
scrambles' means (Hickernell, Lemieux and Owen, Statistical Science, 2005). The *residual* is what
the control leaves unexplained, Q - beta * g, less its mean.

The textbook 95% interval is Student's, with the degrees of freedom of Satterthwaite (Biometrics
Bulletin, 1946). It is too narrow for small samples from skewed or heavy-tailed distributions, so it
is corrected for skewness, for kurtosis and for rare inputs that the samples missed. *Probes* are
extra solves at deliberately rare inputs, and each stands for a small probability (see
`tail_corrections.py`).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array
from reprolab.questions.propagation.tail_corrections import (
    TailProbes,
    missed_bias,
    missed_moment,
)
from reprolab.sampling.scrambles import SCRAMBLES, VarianceForecast, deviations

# How many occurrences of a rare event are assumed besides those that were seen. The interval of
# Agresti and Coull (The American Statistician, 1998) likewise adds two of each outcome.
UNSEEN_EVENTS = 2
# A residual below this fraction of the quantity's standard deviation counts as an exact match. It
# is a choice, well above solver tolerances and below the error of a typical network.
EXACT_MATCH_TOLERANCE = 1e-3
# (2 z^2 + 1) / 6 at z = 1.96: the skewness term in the Cornish-Fisher expansion of a t statistic.
CORNISH_FISHER_FACTOR = 1.45
STUDENT_QUANTILE = stdtrit(SCRAMBLES - 1, 0.975)  # standard errors in the half-width of an interval
_CONSTANT_CONTROL_TOLERANCE = 1e-24  # a relative variance; its root, 1e-12, is close to round-off


@dataclass(frozen=True)
class ControlMoments:
    """What `count` low-fidelity samples say about the control. The defaults are for no control."""

    mean: float = 0
    variance_of_mean: float = 0
    variance: float = np.inf  # of a single value
    count: float = 1


@dataclass(frozen=True)
class MeanEstimate:
    """A control variate estimate of a mean from `count` solves, with the parts of its error."""

    value: float
    count: int
    sample_slope: float  # the regression coefficient of single values of Q on g
    # The same coefficient for the scrambles' means, which the estimator uses. It is smaller if the
    # quasi-random points already remove the variance that g explains.
    beta: float
    solve_variance: float  # the variance of `value` that is due to the finite number of solves
    control_variance: float  # and that due to the error of E[g]
    residual_variance: float  # of a single sample
    # The further variance of a single residual that the probes show and the solves do not.
    missed_variance: float
    probe_variance: float  # the squared error that those missed inputs may cause in `value`
    skewness: float  # of the residuals
    kurtosis: float
    max_residual: float  # in magnitude

    def half_width(self, extra_variance: float, skewness_weight: float = 1) -> float:
        """Return the half-width of a 95% interval.

        `extra_variance` is added to the variance of `value`, for errors that the solves cannot
        show. `skewness_weight` scales the correction for skewness.
        """
        variance = self.solve_variance + self.control_variance + extra_variance
        if not variance:
            return 0.0
        solve_dof = float(kurtosis_corrected_dof(self.count, self.kurtosis))
        inverse_dof = (self.solve_variance / variance) ** 2 / solve_dof
        inverse_dof += (self.control_variance / variance) ** 2 / (SCRAMBLES - 1)
        student = stdtrit(1 / max(inverse_dof, 1e-6), 0.975) * np.sqrt(variance)
        return float(student + skewness_weight * abs(self.skewness_shift))

    @property
    def skewness_shift(self) -> float:
        """How far skewness moves the ends of the interval.

        A sample that misses the long tail underestimates the mean and the variance at once, so a
        symmetric interval fails more often on that side.
        """
        return float(
            CORNISH_FISHER_FACTOR * self.skewness * np.sqrt(self.solve_variance / self.count)
        )

    def forecast_without_control(self, count: float) -> VarianceForecast:
        """Predict the variance of a mean of `count` solves that uses no control variate.

        `count` must be the number of low-fidelity samples. `control_variance` was measured at that
        count, and stands in for the variance of the mean of the part of Q that g explains.
        """
        return VarianceForecast(
            count, self.solve_variance * self.count / count + self.control_variance
        )


def fit_control_variate(
    values: Array,
    control: Array,
    moments: ControlMoments | None = None,
    probes: TailProbes | None = None,
) -> MeanEstimate:
    """Estimate the mean of `values`, given the `control` at the same samples.

    Both have the shape (samples,), and sample i belongs to scramble i % SCRAMBLES.
    """
    moments = moments or ControlMoments()
    probes = probes or TailProbes()
    count = len(values)
    centred = values - values.mean()
    centred_control = control - control.mean()
    control_error = control.mean() - moments.mean
    # These have one entry for each scramble, scaled so that their squares sum to a mean's variance.
    scramble_errors = deviations(centred)
    scramble_control_errors = deviations(centred_control)

    sample_slope = beta = leverage = 0.0
    if centred_control @ centred_control > _CONSTANT_CONTROL_TOLERANCE * (control @ control):
        sample_slope = beta = float(centred @ centred_control / (centred_control @ centred_control))
        control_spread = scramble_control_errors @ scramble_control_errors
        if control_spread > 0:
            fitted_beta = scramble_errors @ scramble_control_errors / control_spread
            beta = float(clip_beta(fitted_beta, sample_slope))
            leverage = _leverage(control_error, float(control_spread)) if beta else 0.0
    squared_errors = np.square(scramble_errors - beta * scramble_control_errors).sum()
    dof_ratio = (SCRAMBLES - 1) / (SCRAMBLES - 2) if beta else 1  # beta takes one degree of freedom

    residuals = centred - beta * centred_control
    residual_std = float(residuals.std())
    standardized = residuals / (residual_std or 1)
    probe_residuals = probes.values - values.mean() - beta * (probes.control - control.mean())
    missed_variance = missed_moment(residuals, probe_residuals, probes.probabilities, power=2)
    # The missed variance of the mean, and the squared bias that the probes reveal, both bound the
    # effect of the missed inputs on the mean. So the smaller one holds.
    probe_variance = min(
        missed_variance / count,
        missed_bias(residuals, probe_residuals, probes, np.ptp(values)) ** 2,
    )
    control_variance = moments.variance_of_mean + _missed_control_variance(moments, probes)
    return MeanEstimate(
        value=float(values.mean() - beta * control_error),
        count=count,
        sample_slope=sample_slope,
        beta=beta,
        solve_variance=float(squared_errors * dof_ratio * (1 + leverage)),
        control_variance=float(beta**2 * control_variance),
        residual_variance=residual_std**2,
        missed_variance=missed_variance,
        probe_variance=probe_variance,
        skewness=float(np.mean(standardized**3)),
        kurtosis=float(np.mean(standardized**4)),
        max_residual=float(np.abs(residuals).max()),
    )


def clip_beta(beta: float | Array, sample_slope: float | Array) -> Array:
    """Keep beta between 0 and the slope of single samples.

    This guards against a wild coefficient from a regression over only `SCRAMBLES` points.
    """
    return np.asarray(np.clip(beta, np.minimum(sample_slope, 0), np.maximum(sample_slope, 0)))


def _leverage(control_error: float, control_spread: float) -> float:
    """Return the fraction by which the error of beta increases the variance, capped at 1.

    It is the usual term for the prediction of a regression line away from the mean of its data.
    """
    return min(control_error**2 / control_spread / (SCRAMBLES - 1), 1)


def _missed_control_variance(moments: ControlMoments, probes: TailProbes) -> float:
    """Return an extra variance of E[g], for a rare input that even the control's samples missed."""
    probed_variance = float(probes.probabilities @ (probes.control - moments.mean) ** 2)
    return max(probed_variance - moments.variance, 0) / moments.count


def kurtosis_corrected_dof(count: int, kurtosis: float | Array) -> Array:
    """Return the degrees of freedom of a variance that is estimated from the scrambles.

    Heavy tails make that estimate less certain than a chi-squared distribution says. Its relative
    variance is 2 / dof + (kurtosis - 3) / count, which is matched here by fewer degrees of freedom.
    """
    return np.asarray(2 / (2 / (SCRAMBLES - 2) + np.maximum(kurtosis - 3, 0) / count))
