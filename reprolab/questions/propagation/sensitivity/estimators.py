"""One quantity's Sobol indices and their 95% intervals, with a neural network as control variate.

With d factors (inputs, or groups of them), a *row* of the sampling design has d + 2 samples, of
which the first two are independent. `variance_terms` maps a row to 1 + 2 d *terms*, whose means are
the variance, the d first-order parts of it, and the d total parts. An index is a ratio of two such
means. The ratio is linearized (the delta method), which makes its error that of a single mean, and
that mean is estimated from PDE solves and the *control*, the network's predictions of the quantity.
With a reduced corrector there may be a *middle level*: the corrected predictions are then the
control of the solves, and the plain ones are the control of many more corrected rows (Qian,
Peherstorfer, O'Malley, Vesselinov and Willcox, SIAM/ASA J. Uncertainty Quantification, 2018).

The last three functions are our own corrections to this textbook interval. *Probes* are extra
solves at deliberately rare inputs. A *scramble* is one randomization of the Sobol sequence.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.means.corrections import untested_correction
from reprolab.questions.propagation.regression import (
    STUDENT_QUANTILE,
    UNSEEN_EVENTS,
    ControlMoments,
    MeanEstimate,
    fit_control_variate,
)
from reprolab.questions.propagation.sensitivity.chunks import variance_terms
from reprolab.questions.propagation.tail_corrections import TailProbes, hill_tail_index
from reprolab.sampling.scrambles import VarianceForecast, deviations_of_sums


@dataclass(frozen=True)
class SobolIndex:
    """The estimate of one index."""

    value: float
    half_width: float
    # Its variance due to the solves, to the predictions, and to any middle level.
    level_variances: tuple[float, ...]
    # These two serve to forecast the cost of the index without a network. The mean of `row_errors`
    # is, to first order, the error of an estimate from the solved rows alone.
    row_errors: Array  # (rows,)
    forecast: VarianceForecast | None = None  # its variance from many rows with no control variate

    @property
    def value_and_ends(self) -> Array:
        """The value and the ends of its interval, each clipped to [0, 1]."""
        ends = self.value - self.half_width, self.value + self.half_width
        return np.array([self.value, *ends]).clip(0, 1)


@dataclass(frozen=True)
class CorrectedRows:
    """The middle level of one quantity. Arrays of rows have the shape (rows, d + 2)."""

    paired: Array  # corrected predictions of the solved rows
    values: Array  # those of many other rows
    control: Array  # plain predictions of those other rows
    probe_values: Array  # (probes,), corrected predictions at the probes


@dataclass(frozen=True)
class SobolEstimator:
    """The rows of one quantity, and the indices that follow from them."""

    values: Array  # (rows, d + 2), solved
    control: Array  # (rows, d + 2), predicted at the same samples
    control_sums: Array  # (scrambles, 1 + 2 d): the summed terms of many other predicted rows
    control_counts: Array  # (scrambles,): the number of those rows in each Sobol scramble
    probes: TailProbes
    is_abrupt: bool  # whether the quantity may jump, at inputs that are not known in advance
    corrected: CorrectedRows | None = None

    def indices(self) -> list[SobolIndex]:
        """Return the d first-order indices, and then the d total ones.

        If the variance is zero or may be infinite, all have an infinite half-width.
        """
        row_count, term_count = self._terms.shape
        if not self._variance > 0 or _may_have_infinite_variance(self.values):
            only_solves = (1, 0, 0) if self.corrected else (1, 0)  # as the cause of the uncertainty
            return [SobolIndex(0, np.inf, only_solves, np.zeros(row_count))] * (term_count - 1)
        return [self._index(term) for term in range(1, term_count)]

    def row_errors(self, rows: Array) -> Array:
        """Return each index's `row_errors`, as (rows, 2 d), for other values of the solved rows."""
        weights = [self._linearize(term)[1] for term in range(1, self._terms.shape[1])]
        return np.asarray(variance_terms(rows) @ np.transpose(weights))

    def _linearize(self, term: int) -> tuple[float, Array]:
        """Return a first guess of an index, and the weights of terms whose mean is its error."""
        weights = self._unit_weights(term)
        first_guess = self._weighted_mean(weights).value / self._variance
        # The mean of (term - guess * variance term) / variance is the error of the guess.
        weights[0] = -first_guess
        return first_guess, weights / self._variance

    def _index(self, term: int) -> SobolIndex:
        first_guess, weights = self._linearize(term)
        error = self._weighted_mean(weights)
        row_errors = self._terms @ weights
        unseen = _unseen_jump_variance(row_errors) if self.is_abrupt else 0.0
        missed = self._missed_fraction
        with_network, middle_missed = error, 0.0
        control_variances: tuple[float, ...] = (error.control_variance,)
        if middle := self._middle:
            tested = (self._control_terms - self._network_terms) @ weights
            others = (middle._terms - middle._control_terms) @ weights
            unseen += untested_correction(tested, others) ** 2
            with_network, middle_missed = middle._weighted_mean(weights), middle._missed_fraction
            control_variances = (
                error.beta**2 * with_network.control_variance,
                error.beta**2 * with_network.solve_variance + (middle_missed / 2) ** 2,
            )
        # A half-width is about two standard errors.
        solve_variance = error.solve_variance + unseen + (missed / 2) ** 2
        return SobolIndex(
            value=first_guess + error.value,
            half_width=error.half_width(unseen) + missed + middle_missed,
            level_variances=(solve_variance, *control_variances),
            row_errors=row_errors,
            forecast=with_network.forecast_without_control(self.control_counts.sum()),
        )

    @cached_property
    def _middle(self) -> "SobolEstimator | None":
        """The estimator of the corrected network's own indices."""
        if not (rows := self.corrected):
            return None
        probes = replace(self.probes, values=rows.probe_values)
        return replace(
            self, values=rows.values, control=rows.control, probes=probes, corrected=None
        )

    @cached_property
    def _missed_fraction(self) -> float:
        control, probes = self.control, self.probes
        if rows := self.corrected:
            control, probes = rows.paired, replace(probes, control=rows.probe_values)
        return _missed_variance_fraction(self.values, control, probes, self._variance)

    @cached_property
    def _terms(self) -> Array:
        return variance_terms(self.values)

    @cached_property
    def _network_terms(self) -> Array:
        return variance_terms(self.control)

    @cached_property
    def _control_terms(self) -> Array:
        return variance_terms(self.corrected.paired) if self.corrected else self._network_terms

    @cached_property
    def _variance(self) -> float:
        """The quantity's variance, from the solves alone if the control would make it negative."""
        corrected = self._weighted_mean(self._unit_weights(0)).value
        return float(corrected if corrected > 0 else self._terms[:, 0].mean())

    def _unit_weights(self, term: int) -> Array:
        weights = np.zeros(self._terms.shape[1])
        weights[term] = 1
        return weights

    def _weighted_mean(self, weights: Array) -> MeanEstimate:
        """Estimate the mean of a linear combination of the terms."""
        moments = self._control_moments(weights)
        return fit_control_variate(self._terms @ weights, self._control_terms @ weights, moments)

    def _control_moments(self, weights: Array) -> ControlMoments:
        if self._middle:
            mean = self._middle._weighted_mean(weights)
            return ControlMoments(mean.value, (mean.half_width(0) / STUDENT_QUANTILE) ** 2)
        sums = self.control_sums @ weights
        # `deviations_of_sums` is each scramble's departure from the overall mean, scaled so that
        # the squares add up to the variance of that mean.
        return ControlMoments(
            mean=sums.sum() / self.control_counts.sum(),
            variance_of_mean=np.square(deviations_of_sums(sums, self.control_counts)).sum(),
        )


def _may_have_infinite_variance(values: Array) -> bool:
    """Tell whether the tail, P(|value| > x) ~ x^(-1/index), clearly has an index of 1/2 or more."""
    index, standard_error = hill_tail_index(values[:, :2].ravel())
    return index - standard_error >= 0.5


def _unseen_jump_variance(row_errors: Array) -> float:
    """Return the variance to add for a jump in the quantity that no row has straddled.

    It assumes `UNSEEN_EVENTS` more rows, each off by the whole range of `row_errors`. That range is
    taken to be at least 1, which in the unit of `row_errors` is the quantity's whole variance.
    """
    return float(UNSEEN_EVENTS * (max(np.ptp(row_errors), 1) / len(row_errors)) ** 2)


def _missed_variance_fraction(
    values: Array, control: Array, probes: TailProbes, variance: float
) -> float:
    """Return the fraction of the quantity's variance that only the probes show.

    `missed_variance` is the variance of the network's error that the probes show and the rows do
    not. Any factor may be its cause, so it widens the interval of every index.
    """
    independent_values, independent_control = values[:, :2].T.ravel(), control[:, :2].T.ravel()
    estimate = fit_control_variate(independent_values, independent_control, probes=probes)
    return estimate.missed_variance / (estimate.missed_variance + variance)
