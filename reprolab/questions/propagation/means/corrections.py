"""Corrections that widen the textbook intervals of a mean and a variance where those fail.

The estimators subtract a *control* (a neural network's approximation, used as a control variate)
from the values of a few hundred PDE solves. Their textbook intervals assume that the solves have
shown every kind of error that the control makes. That fails for quantities that jump, for heavy
tails, and for networks that are wrong only rarely. Each function here guards against one such case.

*Probes* are extra solves at deliberately rare inputs (see `tail_corrections.py`), and a *residual*
is a value less the part that the control explains. A `ControlDistribution` describes the control
over many more samples than were solved, by its moments and its `cdf` at the histogram's `edges`.

The corrections are our own, and their constants are choices. `python -m benchmarks hard` measures
the coverage of the corrected intervals, on other cases than those that were used to choose them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.questions.propagation.means.low_fidelity import ControlDistribution
from reprolab.questions.propagation.regression import (
    EXACT_MATCH_TOLERANCE,
    UNSEEN_EVENTS,
    MeanEstimate,
)
from reprolab.questions.propagation.tail_corrections import (
    hill_tail_index,
    pareto_mean_excess,
    probed_tail_index,
)

_ROUND_OFF = 1e-14  # relative; about 50 units in the last place
MAX_TIE_DISTANCE = 1e-6  # in standard deviations: values farther apart never count as equal
# A tail's `heaviness` rises from 0 to 1 between these tail indices. From 1/4 on the fourth moment
# is infinite, so a sample variance is unreliable. The upper end is a choice below 1/2.
_HEAVY_TAIL_INDICES = 0.25, 0.4
_PROBED_QUANTILE = 0.999  # of the solves' deviations, which a probe must pass to test the tail
_OUTERMOST_SOLVES = 4  # at which the control's relative error is measured
_EXTRAPOLATION_FACTOR = 10  # by which that error may grow beyond the outermost solves


def varies(values: Array) -> bool:
    """Return whether the values differ by more than round-off."""
    return bool(np.ptp(values) > _ROUND_OFF * np.abs(values).max())


def has_repeated_value(values: Array) -> bool:
    """Return whether one value occurs in over 1% of the samples, and at least three times.

    This is how an indicator function or a hinge such as max(x, 0) shows itself.
    """
    ordered = np.sort(values)
    span = max(2, len(values) // 100)
    round_off = 100 * _ROUND_OFF * np.abs(ordered[span:])
    tolerance = np.minimum(round_off, MAX_TIE_DISTANCE * values.std())
    return bool((ordered[span:] - ordered[:-span] <= tolerance).any())


@dataclass(frozen=True)
class Tail:
    """How heavy the tail of a quantity is. Moments of an order above 1 / index are infinite."""

    index: float
    standard_error: float
    is_probed: bool  # whether a probe lies as far out as the solves; probes then judge the tail

    @classmethod
    def estimate(cls, values: Array, probe_values: Array) -> Self:
        mean = values.mean()
        farthest_probe = np.abs(probe_values - mean).max(initial=0)
        is_probed = bool(farthest_probe >= np.quantile(np.abs(values - mean), _PROBED_QUANTILE))
        index, standard_error = hill_tail_index(values) if varies(values) else (0.0, 0.0)
        if index and is_probed:
            index = min(index, probed_tail_index(values, probe_values))
        return cls(index, standard_error, is_probed)

    @property
    def heaviness(self) -> float:
        """A weight from 0, for a light tail, to 1, for one that is clearly heavy."""
        return float(np.interp(self.index - self.standard_error, _HEAVY_TAIL_INDICES, (0, 1)))

    @property
    def correction_weight(self) -> float:
        """The weight of the corrections that extrapolate from the solves' own tail.

        They are left out for a light tail that has been probed, because the probes already allow
        for that tail.
        """
        return self.heaviness if self.is_probed else 1

    def has_infinite_moment(self, order: int) -> bool:
        """Return whether the tail is clearly too heavy for a moment of this order."""
        return self.index - self.standard_error >= 1 / order


def unseen_error_variance(error_size: float, count: int) -> float:
    """Return the variance that a few more errors of this size would add to a mean of `count`.

    `count` is the number of solves. "A few" is `UNSEEN_EVENTS`, which is 2 as in the Agresti-Coull
    interval. The next three functions give the size, for an error too rare to have been seen.
    """
    return UNSEEN_EVENTS * (error_size / count) ** 2


def jump_error(values: Array) -> float:
    """Guard against a jump that the control misplaces, which errs by the quantity's whole range."""
    return float(np.ptp(values))


def exact_match_error(values: Array, estimate: MeanEstimate) -> float:
    """Guard against a control that matches every solve, but is wrong on rare samples.

    The residuals then say nothing about the size of an error, so one standard deviation is assumed.
    """
    is_exact = estimate.residual_variance < EXACT_MATCH_TOLERANCE**2 * values.var()
    return float(values.std()) if is_exact else 0.0


def heavy_tail_error(values: Array, tail: Tail) -> float:
    """Guard against a control that fails in a heavy tail which no probe has reached."""
    return 0.0 if tail.is_probed else float(tail.heaviness * np.ptp(values))


def untested_control_moment(
    distribution: ControlDistribution, tested_control: Array, slope: float, order: int
) -> float:
    """Guard against control values far outside those that a solve or a probe has tested.

    Return all that they contribute to the absolute central moment of this order. `tested_control`
    holds the control's values at the solves and probes. A value is far if it lies outside their
    range by half of that range's width. `slope` converts the control's units to the quantity's.
    """
    low, high = tested_control.min(), tested_control.max()
    margin = (high - low) / 2
    edges = distribution.edges
    bin_probabilities = np.diff(distribution.cdf, prepend=0, append=1)
    far_above = bin_probabilities[1:] * (edges > high + margin)
    far_below = bin_probabilities[:-1] * (edges < low - margin)
    contributions = np.abs(slope * (edges - distribution.moments.mean)) ** order
    return float((far_above + far_below) @ contributions)


def untested_correction(tested: Array, others: Array) -> float:
    """Guard against a reduced corrector that is badly wrong on samples too rare for the solves.

    Both arrays hold its changes to the network's predictions: at the solved samples, and at many
    others. Return all that the others contribute to the mean from far outside the tested range.
    """
    margin = np.ptp(tested) / 2
    is_far = (others > tested.max() + margin) | (others < tested.min() - margin)
    return float(np.mean(is_far * np.abs(others - tested.mean())))


def mean_beyond_largest_solve(estimate: MeanEstimate, tail: Tail) -> float:
    """Guard against the part of a mean that lies beyond the largest residual of a heavy tail."""
    # About one sample in `count` exceeds the largest residual, on average by this multiple of it.
    excess = tail.correction_weight * pareto_mean_excess(tail.index)
    return excess * estimate.max_residual / estimate.count


def variance_beyond_largest_solve(squares: Array, estimate: MeanEstimate, tail: Tail) -> float:
    """Guard against the part of a variance that lies beyond the largest of the `squares`.

    These are the solves' squared deviations, whose tail index is twice the quantity's, and
    `estimate` is that of their mean.
    """
    # The largest square may be small by chance, so it is also extrapolated from further in.
    rank = int(estimate.count**0.5)
    extrapolated = np.sort(squares)[-rank] * rank ** min(2 * tail.index, 1)
    largest = max(estimate.max_residual, tail.heaviness * max(squares.max(), extrapolated))
    excess = pareto_mean_excess(2 * (tail.index + tail.standard_error))
    return float(excess * largest / estimate.count)


def extrapolated_variance_error(
    squares: Array, control_squares: Array, beta: float, distribution: ControlDistribution
) -> float:
    """Guard against the part of a variance that rests on the control alone.

    Much of a variance lies beyond the outermost solve, where nothing has tested the control. The
    relative error there is taken to be a multiple of that at the outermost solves. `squares` and
    `control_squares` are the squared deviations of the quantity and of the control at the solves,
    and `beta` is the regression coefficient of the first on the second.
    """
    outermost = np.argsort(control_squares)[-_OUTERMOST_SOLVES:]
    errors = np.abs(squares - beta * control_squares)
    relative_error = safe_ratio(errors[outermost].sum(), control_squares[outermost].sum())
    edge_squares = (distribution.edges - distribution.moments.mean) ** 2
    bin_probabilities = np.diff(distribution.cdf, prepend=0)
    tested = bin_probabilities @ np.minimum(edge_squares, control_squares.max())
    untested = max(distribution.moments.variance - tested, 0)
    return float(abs(beta) * untested * min(1, _EXTRAPOLATION_FACTOR * relative_error))
