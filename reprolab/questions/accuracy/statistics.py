"""Summaries of per-sample errors and of timings."""

from collections.abc import Sequence

import numpy as np

from reprolab.base.arrays import Array

_RESAMPLES = 2000
# Repeated rounds do not show what differs between processes, such as the layout of memory. This
# fraction of a solve's time is allowed for it.
_SYSTEMATIC_TIMING_ERROR = 0.05
_MAX_BREAK_EVEN_RATIO = 3  # of the ends of its interval, for a single figure to mean anything
ROUND_OFF = 1e-9  # ten times the default solver tolerance: below it, the truth is not known


def bootstrap_interval(values: Array) -> tuple[float, float]:
    """The seeded 95% percentile interval of the mean."""
    random = np.random.default_rng(0)
    means = [
        values[random.integers(len(values), size=len(values))].mean() for _ in range(_RESAMPLES)
    ]
    low, high = np.quantile(means, [0.025, 0.975], method="nearest")
    return float(low), float(high)


def fitted_slope(before: Array, after: Array) -> float | None:
    """The slope of log(after) against log(before), if enough points are above round-off."""
    usable = (after > ROUND_OFF) & (before > ROUND_OFF) & np.isfinite(after)
    if usable.sum() < 3 or np.ptp(np.log(before[usable])) < 1e-6:
        return None
    return float(np.polyfit(np.log(before[usable]), np.log(after[usable]), 1)[0])


def break_even(offline: float, solve: float, query: float) -> float:
    """Queries after which the offline cost is repaid; infinite if a query saves nothing."""
    return float(np.ceil(offline / (solve - query))) if query < solve else np.inf


def break_even_interval(
    offline: float, solve: Sequence[float], query: Sequence[float]
) -> tuple[float, float, float]:
    """Return the break-even count and the ends of its 95% interval, from paired timings.

    The interval is Student's for the mean saving. The count is infinite unless the timings
    settle it, and the lower end is infinite too if they show that nothing is saved.
    """
    from scipy.special import stdtrit  # here, so that `reprolab check` starts without SciPy

    savings, mean_solve = np.subtract(solve, query), float(np.mean(solve))
    random = stdtrit(len(savings) - 1, 0.975) * savings.std(ddof=1) / np.sqrt(len(savings))
    margin = float(np.hypot(random, _SYSTEMATIC_TIMING_ERROR * mean_solve))
    count, low, high = (
        break_even(offline, mean_solve, float(np.mean(query)) + shift)
        for shift in (0, -margin, margin)
    )
    return count if high <= _MAX_BREAK_EVEN_RATIO * low else np.inf, low, high
