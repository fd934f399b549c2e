"""How often exact trajectories join delayed acceptance: seldom, unless the network misleads.

A draw's weight is the true density over the network's. Where it is far above the usual, the network
seldom proposes the place, and nearly all proposals to leave it are rejected.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.inversion.hamiltonian import Tuning
from reprolab.inversion.kernels import Sampler

_HEAVY = 12  # times the median weight
_SUSPECT, MISLEADING = 0.001, 0.02  # shares of heavy draws
_MOST_STEPS = 32
_PERIOD = 20
_ADDED_SOLVES = 0.25  # at most, while the network is not suspect


def heavy_share(log_weights: Array) -> float:
    with np.errstate(invalid="ignore"):  # a weight is infinite where the network gives no number
        return float(np.mean(~(log_weights - np.median(log_weights) < np.log(_HEAVY))))


def first_exact(fitted: Tuning) -> Tuning:
    return replace(fitted, most_steps=min(fitted.most_steps, _MOST_STEPS))


def overseen(sampler: Sampler, share: float) -> Sampler:
    """The warmed-up sampler, as it runs once that share of all its draws has been heavy."""
    if (exact := sampler.exact) is None:
        return sampler
    if share <= _SUSPECT:
        return replace(sampler, period=max(_PERIOD, int((exact.steps + 1) / _ADDED_SOLVES)))
    if share <= MISLEADING:
        return replace(sampler, period=4)
    # What the network misses is often a narrow neck, which the usual step cannot enter either.
    return replace(sampler, exact=replace(exact, step=exact.step / 2), period=2)
