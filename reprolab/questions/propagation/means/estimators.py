"""A quantity's mean, standard deviation, quantiles and probabilities, with 95% intervals.

The quantity is a scalar output of a PDE solve, and is known on a few hundred or thousand samples.
Its *control* is a low-fidelity approximation, from a neural network or a coarser mesh, that is
known on the same samples and on many more. Every statistic is written as a mean, and estimated with
the control as a control variate (`regression.py`). That holds for any control; a good one only
shortens the interval.

Each interval is the textbook one, widened by the named corrections of `corrections.py`. Some of
them use *probes*, which are extra solves at deliberately rare inputs. Sample i belongs to scramble
i % SCRAMBLES of a Sobol sequence, and sampling errors come from the spread between the scrambles.

The control's distribution is known as a CDF at fixed thresholds, its *edges*. A `MeanEstimate` has
two regression coefficients of the quantity on the control: `sample_slope` for single samples, and
`beta` for the scrambles' means. Its `missed_variance` is the variance of the regression's residuals
that the probes show and the random solves do not, and `probe_variance` is the error that this may
cause in the mean, as a variance. The *state* is the PDE's solution.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.questions.propagation.means import corrections
from reprolab.questions.propagation.means.corrections import MAX_TIE_DISTANCE, Tail, varies
from reprolab.questions.propagation.means.low_fidelity import ControlDistribution
from reprolab.questions.propagation.regression import (
    STUDENT_QUANTILE,
    UNSEEN_EVENTS,
    MeanEstimate,
    fit_control_variate,
)
from reprolab.questions.propagation.result import Interval
from reprolab.questions.propagation.scales import QuantityScale
from reprolab.questions.propagation.tail_corrections import TailProbes
from reprolab.sampling.scrambles import SCRAMBLES, VarianceForecast, deviations_of_sums

_TIE_TOLERANCE = 1e-10  # relative; the solver's default tolerance
# The report warns if this many solves, or 1 in 32 if that is fewer, hold half of the variance.
# It is a choice: for a normal distribution, 1 sample in 32 holds about a fifth.
_DOMINANT_SOLVES = 10


@dataclass(frozen=True)
class QuantityEstimator:
    """The samples of one quantity, and the statistics that follow from them."""

    values: Array  # (solves,)
    control: Array  # (solves,), at the same samples
    control_distribution: ControlDistribution  # from many other samples
    probes: TailProbes = field(default_factory=TailProbes)
    # If the control comes from a coarser mesh or from the reduced corrector: its estimator, whose
    # own control is the network.
    middle: "QuantityEstimator | None" = None
    untested_correction: float = 0  # see the function of this name in `corrections.py`
    # The quantity's numerical noise, and the `resolution` below which differences are not real.
    scale: QuantityScale = field(default_factory=QuantityScale)
    # For each solve: whether its first draw had no solution, so that another draw replaced it.
    replaced: Array | bool = False

    def mean(self) -> Interval:
        """Estimate the mean. The interval is infinite if the solves cannot bound it."""
        if self.is_constant:
            value = float(self.values[0])
            return Interval(value, value - self.scale.resolution, value + self.scale.resolution)
        estimate, tail = self._mean_estimate, self._tail
        # The weight scales the correction for skewness. It is 0 for a light tail that was probed.
        half_width = estimate.half_width(self._unseen_variance, tail.correction_weight)
        half_width += corrections.mean_beyond_largest_solve(estimate, tail)
        if self._may_hide_any_jump or tail.has_infinite_moment(1):
            half_width = np.inf
        return Interval(estimate.value, estimate.value - half_width, estimate.value + half_width)

    def std(self) -> Interval:
        """Estimate the standard deviation, as the root of the mean squared deviation."""
        if self.is_constant:
            return Interval(0, 0, self.scale.resolution)
        distribution = self.control_distribution
        mean, control_mean = self._mean_estimate.value, distribution.moments.mean
        squares = (self.values - mean) ** 2
        control_squares = (self.control - control_mean) ** 2
        probes = replace(
            self.probes,
            values=(self.probes.values - mean) ** 2,
            control=(self.probes.control - control_mean) ** 2,
        )
        moments = distribution.squared_deviation_moments
        variance = fit_control_variate(squares, control_squares, moments, probes)

        unseen = self._unseen_error_variance(squares, probes.values, variance)
        half_width = variance.half_width(unseen + variance.probe_variance)
        half_width += max(
            corrections.extrapolated_variance_error(
                squares, control_squares, variance.beta, distribution
            ),
            self._untested_control_moment(order=2),
        )
        # Skewness moves one end of the interval. The shift is doubled, because a small sample of
        # squares tends to miss its tail, and so understates its own skewness.
        skewness_shift = 2 * variance.skewness_shift
        beyond_largest = corrections.variance_beyond_largest_solve(squares, variance, self._tail)
        low = variance.value - half_width + min(skewness_shift, 0)
        high = variance.value + half_width + max(skewness_shift, beyond_largest)
        if self._may_hide_any_jump or self._tail.has_infinite_moment(2):
            high = np.inf
        return Interval(*np.sqrt(np.maximum((variance.value, low, high), 0)))

    def exceedance(self, threshold: float) -> Interval:
        """Estimate the probability of a value above `threshold`.

        A sample with no solution counts as below the threshold, except in the interval's upper end.
        """
        magnitude = max(abs(threshold), np.abs(self.values).mean())
        thresholds = np.array([threshold + self.tie_margin(magnitude)])
        (below,), (half_width,) = self.cdf(thresholds, unsolved_value=-np.inf)
        (least_below,), (least_half_width,) = self.cdf(thresholds, unsolved_value=np.inf)
        high = 1 - min(below - half_width, least_below - least_half_width)
        return Interval(*np.clip([1 - below, 1 - below - half_width, high], 0, 1))

    def quantile(self, level: float) -> Interval:
        """Estimate a quantile, by inverting the intervals of the CDF (Woodruff, JASA, 1952).

        The interval holds the thresholds at which the CDF could equal `level`. An end is infinite
        if there are too few solves beyond it.
        """
        if self.is_constant:
            return self.mean()
        thresholds, cdf, half_widths = self._cdf_on_grid
        # Noise can make the CDF fall locally, so we count points instead of seeking a crossing.
        middle = int(np.sum(cdf < level))
        lowest = int(np.sum(cdf + half_widths < level))
        highest = int(np.sum(cdf - half_widths < level))
        padded = np.concatenate([[-np.inf], thresholds, [np.inf]])
        low, high = padded[lowest], padded[highest + 1]
        value = thresholds[min(middle, len(thresholds) - 1)]
        if self.is_abrupt:  # the quantity may be bounded, which the control does not know
            value = np.clip(np.clip(value, self.values.min(), self.values.max()), low, high)
        return Interval(value, low, high)

    def cdf(self, thresholds: Array, unsolved_value: float | None = None) -> tuple[Array, Array]:
        """Return the probability at or below each increasing threshold, and its half-width.

        The control variate of a threshold is the event that the control lies below the edge that
        corresponds to it. The result is conditional on a solution existing, unless the samples
        without one are given an `unsolved_value`.
        """
        values = self.values
        if unsolved_value is not None:
            values = np.where(self.replaced, unsolved_value, values)
        count, distribution = len(values), self.control_distribution
        edge = self._corresponding_edges(thresholds)
        by_scramble, sizes = _count_below(
            values, thresholds, self.control, distribution.edges[edge]
        )
        below, control_below, both_below = by_scramble.sum(axis=0)
        beta = self._indicator_beta(
            covariation=both_below - below * control_below / count,
            control_variation=control_below - control_below * control_below / count,
        )
        cdf = below / count - beta * (control_below / count - distribution.cdf[edge])

        # There is a row for each scramble, scaled so that the squares sum to the mean's variance.
        errors = deviations_of_sums(by_scramble[:, 0] - beta * by_scramble[:, 1], sizes)
        # Add the variance of `UNSEEN_EVENTS` further occurrences, as Agresti and Coull's interval
        # does. Otherwise an event that no solve met would get an interval of zero width.
        unseen = UNSEEN_EVENTS / count**2
        variance = (
            np.square(errors).sum(axis=0) + unseen + beta**2 * distribution.cdf_variance[edge]
        )
        return cdf, STUDENT_QUANTILE * np.sqrt(variance)

    def tie_margin(self, magnitude: float) -> float:
        """Return what to add to a threshold of this magnitude, so that round-off cannot exceed it.

        This matters if the quantity often takes exactly the threshold's value. The margin is at
        most `MAX_TIE_DISTANCE` standard deviations, unless the numerical noise is larger.
        """
        std = float(self.values.std()) if varies(self.values) else np.inf
        return max(min(_TIE_TOLERANCE * magnitude, MAX_TIE_DISTANCE * std), self.scale.max_noise)

    @property
    def reference_size(self) -> float:
        """The denominator of the mean's relative error.

        It is |mean|, or less if the quantity includes a reference level, such as a wall's 300 K.
        """
        return self.scale.reference_size(self._mean_estimate.value, float(self.values.std()))

    @property
    def relative_error(self) -> float:
        """The half-width of the mean's interval, relative to `reference_size`."""
        return 0.0 if self.is_constant else safe_ratio(self.mean().half_width, self.reference_size)

    @property
    def level_variances(self) -> list[float]:
        """Split the mean's variance: from solves, network predictions, and any middle level."""
        from_solves = self._mean_estimate.solve_variance + self._unseen_variance
        from_control = self._mean_estimate.control_variance
        if not self.middle:
            return [from_solves, from_control]
        from_middle, from_predictions = self.middle.level_variances
        fraction = safe_ratio(from_predictions, from_middle + from_predictions)
        return [from_solves, fraction * from_control, (1 - fraction) * from_control]

    @property
    def forecast_without_network(self) -> VarianceForecast | None:
        """The predicted variance of a mean of many solves with no control variate, if known."""
        if self.middle:
            return None
        return self._mean_estimate.forecast_without_control(self.control_distribution.count)

    @property
    def network_distribution(self) -> ControlDistribution:
        """The distribution of the network's own predictions of the quantity."""
        return (self.middle or self).control_distribution

    @cached_property
    def is_constant(self) -> bool:
        """Whether all solves and probes agree, and nothing suggests that others would not."""
        return not (self._varies_with_probes or self._may_jump)

    @property
    def never_varied(self) -> bool:
        """Whether all solves gave one value, although the quantity can take others."""
        return not (varies(self.values) or self.is_constant)

    @cached_property
    def is_abrupt(self) -> bool:
        """Whether the quantity may have a jump or a kink at inputs that are not known in advance.

        That is so if a switch such as `where` depends on the state, or if a value repeats exactly.
        """
        return self.probes.switches_on_state or corrections.has_repeated_value(self.values)

    @property
    def rests_on_few_samples(self) -> bool:
        """Whether most of the variance comes from a few solves, or from inputs only probes met."""
        if not varies(self.values):
            return False
        squares = np.sort((self.values - self.values.mean()) ** 2)
        largest = squares[-min(_DOMINANT_SOLVES, len(squares) // 32) :]
        is_dominated = largest.sum() > squares.sum() / 2
        return bool(is_dominated or self._mean_estimate.missed_variance > squares.mean())

    @cached_property
    def _mean_estimate(self) -> MeanEstimate:
        moments = self.control_distribution.moments
        if self.middle:
            # The network makes the middle mean more precise than the plain one in `moments`.
            middle_mean = self.middle.mean()
            if np.isfinite(middle_mean.half_width):
                variance = (middle_mean.half_width / STUDENT_QUANTILE) ** 2
                moments = replace(moments, mean=middle_mean.value, variance_of_mean=variance)
        return fit_control_variate(self.values, self.control, moments, self.probes)

    @cached_property
    def _tail(self) -> Tail:
        return Tail.estimate(self.values, self.probes.values)

    @cached_property
    def _unseen_variance(self) -> float:
        """The variance that is added to the mean's, for what the random solves have not shown."""
        estimate = self._mean_estimate
        rare_errors = self._unseen_error_variance(self.values, self.probes.values, estimate)
        untested = self._untested_control_moment(order=1) + self.untested_correction
        return rare_errors + estimate.probe_variance + untested**2

    def _unseen_error_variance(
        self, terms: Array, probe_terms: Array, estimate: MeanEstimate
    ) -> float:
        """Allow for rare errors of the control in the mean of `terms`: values, or their squares."""
        if self.is_abrupt:
            observed = terms if varies(self.values) else np.append(terms, probe_terms)
            size = corrections.jump_error(observed)
        else:
            size = corrections.heavy_tail_error(terms, self._tail)
            if not self.middle:  # a middle model matches closely because it solves the same PDE
                size = max(corrections.exact_match_error(terms, estimate), size)
        return corrections.unseen_error_variance(size, len(terms))

    def _untested_control_moment(self, order: int) -> float:
        """Allow for control values far beyond any that a solve has tested, in this moment."""
        tested = np.append(self.control, self.probes.control)
        slope = self._mean_estimate.sample_slope
        return corrections.untested_control_moment(self.control_distribution, tested, slope, order)

    @property
    def _varies_with_probes(self) -> bool:
        return varies(np.append(self.values, self.probes.values))

    @property
    def _may_jump(self) -> bool:
        """Whether equal values may be just one branch of a switch, such as a `where`.

        A quantity that responds to changes of the solution and still keeps its value is instead
        fixed by a symmetry or a conservation law.
        """
        return self.probes.may_switch and not self.scale.responds_to_state

    @property
    def _may_hide_any_jump(self) -> bool:
        """Whether the quantity may jump, and no solve or probe has shown by how much."""
        return self._may_jump and not self._varies_with_probes

    @cached_property
    def _values_at_edges(self) -> Array:
        """The value of the quantity that the regression line predicts at each control edge."""
        estimate, distribution = self._mean_estimate, self.control_distribution
        distances = distribution.edges - distribution.moments.mean
        return estimate.value + estimate.sample_slope * distances

    def _corresponding_edges(self, thresholds: Array) -> Array:
        """Return the index of the control edge that best predicts each threshold.

        A control that does not rise with the quantity gets the lowest edge, and so has no effect.
        """
        if not self._mean_estimate.sample_slope > 0:
            return np.zeros(len(thresholds), int)
        last = len(self.control_distribution.edges) - 1
        return np.searchsorted(self._values_at_edges, thresholds).clip(max=last)

    def _indicator_beta(self, covariation: Array, control_variation: Array) -> Array:
        """Return the regression coefficient of two events, from their centred sums of products.

        A rare event says little about it. So one pseudo-observation is added, whose coefficient is
        the fraction of the quantity's variance that the control explains. This lets a good control
        estimate quantiles beyond the largest solve.
        """
        slope = max(self._mean_estimate.sample_slope, 0)
        explained = slope**2 * self.control.var() / (self.values.var() or 1)
        return np.asarray(np.clip((covariation + explained) / (control_variation + 1), 0, 1))

    @cached_property
    def _cdf_on_grid(self) -> tuple[Array, Array, Array]:
        """Thresholds that span the solves and the control, with the CDF and its half-widths."""
        ordered = np.sort(self.values)
        size = len(self.control_distribution.edges)
        ranks = np.linspace(0, len(ordered) - 1, size).round().astype(int)
        thresholds = np.union1d(ordered[ranks], self._values_at_edges)
        return thresholds, *self.cdf(thresholds)


def _count_below(
    values: Array, thresholds: Array, control: Array, edges: Array
) -> tuple[Array, Array]:
    """Count each scramble's samples at or below pairs of increasing thresholds and edges.

    The first array, (scrambles, 3, pairs), counts those whose value is below the threshold, those
    whose control is below the edge, and those with both. The second holds the scrambles' sizes.
    """
    first_threshold = np.searchsorted(thresholds, values)
    first_edge = np.searchsorted(edges, control)
    first_pairs = first_threshold, first_edge, np.maximum(first_threshold, first_edge)
    scrambles = np.arange(len(values)) % SCRAMBLES
    histogram = np.zeros((SCRAMBLES, 3, len(edges) + 1))
    for event, first_pair in enumerate(first_pairs):
        np.add.at(histogram[:, event], (scrambles, first_pair), 1)
    counts = histogram.cumsum(axis=2)
    return counts[..., :-1], counts[:, 0, -1]
