"""Statistics of a network's errors and timings: intervals, convergence order, break-even count.

A *query* is one use of the neural network in place of a *baseline*, such as a PDE solve. The
*break-even count* is the number of queries after which the time saved equals the *offline* time,
which is what the network's data and training took beyond the baseline's own preparation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array

# A smaller relative error cannot be measured, because the reference solution is no more accurate.
# It is ten times the solver's default tolerance.
MIN_MEASURABLE_ERROR = 1e-9
_BOOTSTRAP_RESAMPLES = 2000  # a usual choice for 95% intervals: 50 resamples lie in each tail
# These two are choices that rule out meaningless fits of the convergence order. The spread is the
# range of the natural logarithms of the errors before the Newton step.
_MIN_POINTS_FOR_FIT = 3
_MIN_LOG_SPREAD_FOR_FIT = 1e-6
# Repeated timings do not show what differs between processes, such as the layout of memory. As an
# allowance for it, we choose this fraction of the time without a network.
_SYSTEMATIC_TIMING_ERROR = 0.05
# A break-even count is reported only if the upper end of its interval is at most this many times
# the lower end. The value is a choice.
_MAX_BREAK_EVEN_RATIO = 3


def min_measurable_error(solver_tolerance: float) -> float:
    return max(MIN_MEASURABLE_ERROR, 10 * solver_tolerance)


def bootstrap_interval(values: Array) -> tuple[float, float]:
    """Return the 95% percentile bootstrap interval of the mean, with a fixed seed.

    See Efron and Tibshirani, An Introduction to the Bootstrap, Chapman & Hall, 1993.
    """
    random = np.random.default_rng(0)
    means = [
        values[random.integers(len(values), size=len(values))].mean()
        for _ in range(_BOOTSTRAP_RESAMPLES)
    ]
    low, high = np.quantile(means, [0.025, 0.975], method="nearest")
    return float(low), float(high)


def convergence_order(before: Array, after: Array) -> float | None:
    """Fit the order p in `after = C * before**p`, from errors before and after a Newton step.

    The result is None if too few of the errors are measurable.
    """
    usable = (after > MIN_MEASURABLE_ERROR) & (before > MIN_MEASURABLE_ERROR) & np.isfinite(after)
    if usable.sum() < _MIN_POINTS_FOR_FIT:
        return None
    log_before = np.log(before[usable])
    if np.ptp(log_before) < _MIN_LOG_SPREAD_FOR_FIT:
        return None
    return float(np.polyfit(log_before, np.log(after[usable]), 1)[0])


def break_even(offline: float, solve: float, query: float) -> float:
    """Return the break-even count, or infinity if a query saves nothing.

    `solve` and `query` are the times of one PDE solve and one query, in the unit of `offline`.
    """
    return float(np.ceil(offline / (solve - query))) if query < solve else np.inf


@dataclass(frozen=True)
class Saving:
    """The times of a query and of one baseline, in any one unit."""

    offline: float
    baseline: float
    query: float
    random_error: float  # the half-width of the 95% interval of `baseline - query`

    def counts(self) -> tuple[float, float, float]:
        """Return the break-even count, and the ends of its 95% interval."""
        margin = float(np.hypot(self.random_error, _SYSTEMATIC_TIMING_ERROR * self.baseline))
        count, low, high = (
            break_even(self.offline, self.baseline, self.query + shift)
            for shift in (0, -margin, margin)
        )
        return count, low, high


def paired_saving(offline: float, baseline: Array, query: Array) -> Saving:
    """Summarize timings of both methods on the same batches."""
    means = float(np.mean(baseline)), float(np.mean(query))
    return Saving(offline, *means, _half_width(baseline - query))


def unpaired_saving(
    offline: float, baseline: float, query: float, baseline_repeats: Array, query_repeats: Array
) -> Saving:
    """Summarize two mean times, whose errors follow from separate series of timings."""
    error = np.hypot(_half_width(baseline_repeats), _half_width(query_repeats))
    return Saving(offline, baseline, query, float(error))


def _half_width(values: Array) -> float:
    """Return that of Student's 95% interval for the mean, or 0 if there is only one value."""
    from scipy.special import stdtrit  # here, so that `reprolab check` starts without SciPy

    if len(values) < 2:
        return 0.0
    return float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values)))


def break_even_interval(savings: Sequence[Saving]) -> tuple[float, float, float]:
    """Return the count from which on a query beats all baselines, and its 95% interval.

    The count is infinite if the interval is too wide for a single figure. The lower end is infinite
    too if the timings show that nothing is saved.
    """
    count, low, high = np.max([saving.counts() for saving in savings], axis=0).tolist()
    return np.inf if high > _MAX_BREAK_EVEN_RATIO * low else count, low, high
