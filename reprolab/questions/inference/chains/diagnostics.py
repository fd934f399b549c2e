"""Effective sizes and R-hat, by ArviZ (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import warnings
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from reprolab.base.arrays import Array


@dataclass(frozen=True)
class Diagnostics:
    """An entry for each variable. One that never changes has nothing to converge."""

    ess: Array
    tail_ess: Array
    r_hat: Array

    @property
    def least_ess(self) -> float:
        return float(min(self.ess.min(), self.tail_ess.min()))

    @property
    def worst_r_hat(self) -> float:
        return float(self.r_hat.max())


def diagnose(draws: Array) -> Diagnostics:
    """`draws` is (chains, draws, variables)."""
    series, varies = _series(draws)
    total = float(draws.shape[0] * draws.shape[1])
    ess, tail, r_hat = (np.full(len(varies), value) for value in (total, total, 1.0))
    if not varies.any():  # no chain has moved
        return Diagnostics(0 * ess, 0 * tail, np.inf * r_hat)
    with warnings.catch_warnings(action="ignore"):
        ess[varies] = array_stats.ess(series)
        tail[varies] = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
        r_hat[varies] = array_stats.rhat(series)
    return Diagnostics(
        np.nan_to_num(ess), np.nan_to_num(tail), np.where(np.isnan(r_hat), np.inf, r_hat)
    )


def mean_errors(draws: Array) -> Array:
    """Monte Carlo standard errors."""
    series, varies = _series(draws)
    errors = np.zeros(len(varies))
    if varies.any():
        errors[varies] = array_stats.mcse(series) * draws.std(axis=(0, 1))[varies]
    return errors


def variance_errors(draws: Array, ess: Array) -> Array:
    """Relative standard errors of the variances. A large one shows a long tail, seldom visited."""
    series, varies = _series(draws)
    kurtosis = np.ones(len(varies))
    kurtosis[varies] = np.mean(series**4, axis=(1, 2))
    return np.asarray(np.sqrt(np.abs(kurtosis - 1) / np.maximum(ess, 1)))


def _series(draws: Array) -> tuple[Array, Array]:
    """Standardized, since ArviZ takes a spread below 1e-15 for none."""
    spread, middle = draws.std(axis=(0, 1)), draws.mean(axis=(0, 1))
    varies = spread > 1e-13 * np.abs(middle)
    return np.moveaxis((draws[..., varies] - middle[varies]) / spread[varies], 2, 0), varies
