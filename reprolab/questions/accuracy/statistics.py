"""Summaries of per-sample errors."""

import numpy as np

from reprolab.base.arrays import Array

_RESAMPLES = 2000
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
