"""Rough forecasts of how many PDE solves a mean will need, from the samples at hand.

They decide whether a *middle* model is worth using as a control variate: a coarser mesh, or the
network with its reduced corrector. They also tell the user what the study would have cost without
its neural network. No interval depends on them.

Samples are points of `SCRAMBLES` scrambled Sobol sequences. Arrays of them have the shape (samples,
quantities), and `half_widths` holds the wanted half-width of each quantity's 95% interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.means.rounds import PILOT_CHUNK
from reprolab.questions.propagation.regression import fit_control_variate
from reprolab.sampling.scrambles import (
    SCRAMBLES,
    VarianceForecast,
    next_balanced_count,
    samples_needed,
)

# Standard errors in the half-width of a 95% interval. Student's quantile for our 16 scrambles is
# 2.13, and the estimator's corrections for unsampled tails widen the interval a little.
_STANDARD_ERRORS_PER_HALF_WIDTH = 2.2
# The fractions of the allowed variance that are tried for the middle model's mean.
_MIDDLE_VARIANCE_FRACTIONS = (0.2, 0.5, 0.8)
# A choice: the forecast is rough, so a middle model must be forecast to save 30% of the cost.
_MAX_COST_FRACTION = 0.7


@dataclass(frozen=True)
class SampleSizes:
    """Solves on the study's mesh, and further samples of the middle model alone."""

    fine: int
    middle: int = 0

    def cost(self, middle_cost: float) -> float:
        """Return the cost in fine solves, where a middle sample costs `middle_cost` of them.

        If the middle model is used at all, each fine solve is repeated with it.
        """
        if not self.middle:
            return self.fine
        return self.fine + (self.fine + self.middle) * middle_cost


def required_samples(
    values: Array,
    half_widths: Sequence[float],
    forecasts: Sequence[VarianceForecast | None] = (),
    first_chunk: int = PILOT_CHUNK,
) -> int:
    """Return the sample size at which the mean of every column of `values` has its half-width.

    `forecasts` may give each column's variance at a much larger size, which improves the
    extrapolation. Sampling proceeds in rounds, the first of which takes `first_chunk` points of
    each scrambled sequence, and the result is rounded up to the end of a round.
    """
    variances = [(half_width / _STANDARD_ERRORS_PER_HALF_WIDTH) ** 2 for half_width in half_widths]
    counts = map(samples_needed, values.T, variances, forecasts or [None] * len(half_widths))
    return SCRAMBLES * next_balanced_count(max(counts, default=0) / SCRAMBLES, first_chunk)


def control_residuals(values: Array, controls: Array) -> Array:
    """Subtract from each column of `values` the fitted multiple of that column of `controls`."""
    residuals = [
        column - fit_control_variate(column, control).beta * control
        for column, control in zip(values.T, controls.T, strict=True)
    ]
    return np.column_stack(residuals)


def cheapest_sample_sizes(
    residuals: Array,
    between_models: Array,
    half_widths: Array,
    middle_cost: float,
    forecasts: Sequence[VarianceForecast | None] = (),
    first_chunk: int = PILOT_CHUNK,
) -> SampleSizes:
    """Return the sample sizes with the middle model if it clearly pays, and otherwise without it.

    `residuals` are the solves' values less what the network explains (see `control_residuals`).
    Their variance is assumed to be the same for both models. `between_models` are the fine
    values less what the middle ones explain. `middle_cost` is relative to a fine solve.
    """

    def required(values: Array, fraction: float, known: Sequence[VarianceForecast | None]) -> int:
        return required_samples(values, list(half_widths * fraction**0.5), known, first_chunk)

    fine_only = SampleSizes(required(residuals, 1, forecasts))
    candidates = [
        SampleSizes(
            fine=required(between_models, 1 - fraction, ()),
            middle=required(residuals, fraction, forecasts),
        )
        for fraction in _MIDDLE_VARIANCE_FRACTIONS
    ]
    best = min(candidates, key=lambda sizes: sizes.cost(middle_cost))
    return best if best.cost(middle_cost) < _MAX_COST_FRACTION * fine_only.fine else fine_only
