"""Trial rounds of the mixture, which fit it and add regions where it covers the failures poorly."""

from dataclasses import astuple, replace

import numpy as np
from scipy.special import logsumexp

from reprolab.base.arrays import Array
from reprolab.questions.propagation.rare import fitting
from reprolab.questions.propagation.rare.fitting import Solved, effective_count
from reprolab.questions.propagation.rare.mixture import Mixture
from reprolab.questions.propagation.rare.regions import FARTHEST, Region, linear_region
from reprolab.questions.propagation.rare.solving import Event
from reprolab.sampling.directions import inner, length
from reprolab.sampling.draws import blocks_of
from reprolab.sampling.scrambles import Chunk

_TRIED, _MOST_ROUNDS = 256, 5
_SETTLED = 40  # effective samples
_MAX_VARIANCE = 4  # of a weight over the probability; 1,600 samples then give it to 10%
_HEAVY = 20  # times the probability: a weight that shows a gap in the mixture
_MOST_ADDED, _MOST_REGIONS = 16, 96
_FACING, _FEW, _NEARLY_ALL = 0.5, 16, 0.9  # a cosine, a count of samples, and a share of them


def adapted(
    event: Event, regions: list[Region], attempt: int, most: int
) -> tuple[Mixture, Array, Array]:
    """With the failing rows that it met, and their weights. It stops short of `most` solves."""
    draws, regions = event.draws, list(regions)
    tried, found = list[Mixture](), list[Solved]()
    mixture = fitting.first_mixture(regions, draws.latent.size)
    rows, weights = np.zeros((0, draws.latent.size)), np.zeros(0)
    while regions and len(tried) < _MOST_ROUNDS and event.solves + _TRIED <= most:
        samples = _tried(event, mixture, Chunk(len(tried), range(_TRIED)), attempt)
        found.append(samples.failing())
        tried.append(mixture)
        moved = [_recentred(region, samples) for region in regions]
        if any(new is not old for new, old in zip(moved, regions, strict=True)):
            regions, mixture = moved, fitting.first_mixture(moved, draws.latent.size)
            continue
        failing = Solved(*map(np.concatenate, zip(*map(astuple, found), strict=True)))
        if not len(rows := failing.rows):
            continue
        ratios = np.hstack([one.log_ratios(rows) for one in tried])
        weights = np.exp(-logsumexp(ratios, axis=1)) / _TRIED
        mixture = fitting.fitted_mixture(regions, failing, weights)
        if added := _gaps(regions, failing, mixture.weights(rows) / weights.sum()):
            regions += added
            mixture = fitting.fitted_mixture(regions, failing, weights)
        # The samples predict the variance that this mixture's weights would have.
        variance = weights @ mixture.weights(rows) / weights.sum() ** 2 - 1
        if len(added) < 3 and effective_count(weights) >= _SETTLED and variance < _MAX_VARIANCE:
            break
    return mixture, rows, weights


def _tried(event: Event, mixture: Mixture, chunk: Chunk, attempt: int) -> Solved:
    dimensions, seed = mixture.dimensions + event.draws.dimensions, event.store.sampler.seed
    (block,) = blocks_of(chunk, seed, "rare", dimensions, _TRIED, 1, attempt)
    margins, gradients = event.linearized(rows := mixture.rows(event.draws, *block))
    slopes = np.array(list(map(length, gradients)))
    return Solved(rows, margins, gradients / np.where(slopes > 0, slopes, 1)[:, None, None], slopes)


def _recentred(region: Region, samples: Solved) -> Region:
    """At the edge as typical samples meet it, if nearly all of them fail, or none.

    The search holds all other variables at 0, and many of them may add up to a shift.
    """
    along, cosines = (
        samples.rows @ region.direction[0],
        samples.gradients[:, 0] @ region.direction[1],
    )
    own = (np.abs(along - region.distance) < 1) & (cosines > _FACING)
    if own.sum() < _FEW or 0 < np.mean(samples.margins[own] > 0) < _NEARLY_ALL:
        return region
    edges = along[own] - samples.margins[own] / (samples.slopes * cosines)[own]
    distance = float(np.clip(np.median(edges), 0, FARTHEST))
    return replace(region, distance=distance) if abs(distance - region.distance) > 1 else region


def _gaps(regions: list[Region], failing: Solved, weights: Array) -> list[Region]:
    added = list[Region]()
    for row in np.argsort(-weights, kind="stable"):
        if weights[row] < _HEAVY or len(added) >= min(_MOST_ADDED, _MOST_REGIONS - len(regions)):
            break
        if slope := failing.slopes[row]:
            gradient = slope * failing.gradients[row]
            region = linear_region(failing.rows[row], failing.margins[row], gradient)
            if not (region.is_among(regions + added) or _cuts_a_corner(region, regions)):
                added.append(region)
    return added


def _cuts_a_corner(region: Region, known: list[Region]) -> bool:
    """A plane that touches a convex region passes nearer than the region itself."""
    nearest = min(known, key=lambda one: one.distance)
    faces = inner(region.direction, nearest.direction) > _FACING
    return faces and region.distance < nearest.distance
