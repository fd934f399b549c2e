"""Fitting the mixture to failing samples. It only makes the estimate sharper, as that is fresh."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from reprolab.base.arrays import Array, canonical_signs
from reprolab.questions.propagation.rare.mixture import Gaussian, Mixture
from reprolab.questions.propagation.rare.regions import Region
from reprolab.sampling.directions import Directions

# The least shares. The prior's bounds every weight, and the others' those near and between regions.
_PRIOR, _BROAD, _SHIFTED, _FITTED = 0.02, 0.06, 0.22, 0.2
_MIN_PROBABILITY = 0.003  # of the whole, for a region to be fitted
# Powers of the weights. In a narrow corner a few samples have all the weight, and a lower power
# gives a fit between the last mixture and the target.
_TEMPERING = 1, 0.5, 0.25
_OF_A_REGION, _OF_ALL = 8, 24  # directions
_BENT = 0.03  # the variance of gradients' directions, times a squared distance, that counts
_ENOUGH = 6  # effective samples, for a region to be fitted
_NARROWEST, _WIDENED = 0.3, 1.1
_SWEEPS = 20
_ROUND_OFF = 1e-6  # a smaller moment's axis is noise, whose move would not match its dual


@dataclass(frozen=True)
class Solved:
    rows: Array
    margins: Array
    gradients: Array  # arrows of length 1, or 0
    slopes: Array  # their lengths

    def failing(self) -> "Solved":
        return Solved(*(values[self.margins > 0] for values in vars(self).values()))


def effective_count(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights @ weights > 0 else 0.0


def first_mixture(regions: list[Region], size: int) -> Mixture:
    if not regions:
        return Mixture([_prior(size)], np.ones(1))
    shares = _by_distance(regions)
    directions = np.array([region.direction for region in regions])
    parts = [_prior(size), _broad(regions, directions, shares), *map(_shifted, regions)]
    return Mixture(parts, np.array([_PRIOR, 2 * _BROAD, *(1 - _PRIOR - 2 * _BROAD) * shares]))


def fitted_mixture(regions: list[Region], failing: Solved, weights: Array) -> Mixture:
    """`weights` make the samples those of the prior, given that it fails."""
    rows, weights = failing.rows, weights / weights.sum()
    if effective_count(weights) < _ENOUGH:
        return first_mixture(regions, rows.shape[1])
    shifted = Mixture(list(map(_shifted, regions)), _by_distance(regions))
    shifted = _with_fitted_shares(shifted, rows, weights, 0.1 * shifted.shares)
    memberships, own, least_of_own = softmax(shifted.log_ratios(rows), axis=1), [], []
    for region, membership, share in zip(regions, memberships.T, shifted.shares, strict=True):
        tempered = (membership * weights**power for power in _TEMPERING)
        some = next((one for one in tempered if effective_count(one) >= _ENOUGH), None)
        if some is not None and membership @ weights > _MIN_PROBABILITY:
            own.append(_fitted(region, failing, some))
            least_of_own.append(_FITTED * share)
    variances, axes = _confirmed(failing.gradients, weights, _OF_ALL)
    arrows = np.concatenate([axes, [region.direction for region in regions]])
    broad = _broad(regions, arrows, np.append(variances, shifted.shares) / 2)
    parts = [_prior(rows.shape[1]), broad, *shifted.parts, *own]
    least = np.array([_PRIOR, _BROAD, *_SHIFTED * shifted.shares, *least_of_own])
    return _with_fitted_shares(Mixture(parts, np.ones(len(parts))), rows, weights, least)


def _prior(size: int) -> Gaussian:
    return Gaussian(Directions.of([], size), np.zeros(0), np.eye(0))


def _shifted(region: Region) -> Gaussian:
    directions = Directions.of([region.direction], region.direction.shape[1])
    return Gaussian(directions, np.full(len(directions), region.distance), np.eye(len(directions)))


def _broad(regions: list[Region], arrows: Array, weights: Array) -> Gaussian:
    """Centred, and wide enough along the gradients to reach the regions. It suits a ring."""
    variances, axes = _principal(arrows, weights, _OF_ALL)
    variances = variances * min(region.distance for region in regions) ** 2
    directions = Directions.of(axes[variances > _BENT], arrows.shape[2])
    root = np.diag(np.sqrt(1 + variances[: len(directions)]))
    return Gaussian(directions, np.zeros(len(directions)), root)


def _fitted(region: Region, failing: Solved, weights: Array) -> Gaussian:
    """In the directions in which the gradients vary, which is where the region's edge is bent."""
    count, weights, first = effective_count(weights), weights / weights.sum(), region.direction
    across = failing.gradients - (failing.gradients[:, 0] @ first[1])[:, None, None] * first
    variances, axes = _confirmed(across, weights, _OF_A_REGION - 1)
    bent = axes[variances * max(region.distance, 1) ** 2 > _BENT]
    directions = Directions.of([first, *region.axes, *bent][:_OF_A_REGION], first.shape[1])
    if not (size := len(directions)):
        return _prior(first.shape[1])
    coordinates = directions.coordinates(failing.rows)
    mean = weights @ coordinates
    covariance = (coordinates - mean).T * weights @ (coordinates - mean)
    # Few samples say little of many directions, so the fit is drawn towards the shifted prior.
    trust = count / (count + size + 2)
    mean[1:] *= trust
    variances, axes = np.linalg.eigh(trust * covariance + (1 - trust) * np.eye(size))
    covariance = axes * np.maximum(_WIDENED * variances, _NARROWEST**2) @ axes.T
    return Gaussian(directions, mean, np.linalg.cholesky(covariance))


def _confirmed(arrows: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Axes from half of the arrows, with the others' second moments along them.

    Among many variables, each sample's own gradient would otherwise pass for an axis.
    """
    _, axes = _principal(arrows[::2], weights[::2], most)
    squares = np.square(arrows[1::2, 0] @ axes[:, 1].T)
    return weights[1::2] @ squares / (weights[1::2].sum() or 1), axes


def _principal(arrows: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """The largest second moments of some arrows, and their axes."""
    scaled = arrows * np.sqrt(weights)[:, None, None]
    variances, mixes = np.linalg.eigh(scaled[:, 0] @ scaled[:, 1].T)
    kept = np.flatnonzero(variances > _ROUND_OFF)[::-1][:most]
    axes = np.tensordot((mixes[:, kept] / np.sqrt(variances[kept])).T, scaled, 1)
    return variances[kept], axes * canonical_signs(axes[:, 0])[:, None, None]


def _by_distance(regions: list[Region]) -> Array:
    """Flatter than the chances that planes would have, as the edges may be bent."""
    return np.asarray(softmax(log_ndtr([-region.distance for region in regions]) / 2))


def _with_fitted_shares(mixture: Mixture, rows: Array, weights: Array, least: Array) -> Mixture:
    """By expectation and maximization."""
    ratios, shares = mixture.log_ratios(rows) - np.log(mixture.shares), mixture.shares
    for _ in range(_SWEEPS):
        free = np.maximum(weights @ softmax(ratios + np.log(shares), axis=1) - least, 1e-12)
        shares = least + (1 - least.sum()) * free / free.sum()
    return Mixture(mixture.parts, shares)
