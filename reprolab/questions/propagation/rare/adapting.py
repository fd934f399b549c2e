"""Trial rounds of the mixture, which fit it and add regions where it covers the failures poorly."""

from dataclasses import astuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.directions import length
from reprolab.questions.propagation.draws import blocks_of
from reprolab.questions.propagation.rare import fitting
from reprolab.questions.propagation.rare.fitting import Failing, effective_count
from reprolab.questions.propagation.rare.mixture import Mixture
from reprolab.questions.propagation.rare.regions import Region, linear_region
from reprolab.questions.propagation.rare.solving import Event
from reprolab.questions.propagation.scrambles import Chunk

_TRIED, _MOST_ROUNDS = 256, 5
_SETTLED = 40  # effective samples
_HEAVY = 20  # times the probability: a weight that shows a gap in the mixture
_MOST_ADDED, _MOST_REGIONS = 16, 96


def adapted(
    event: Event, regions: list[Region], attempt: int, most: int
) -> tuple[Mixture, Array, Array]:
    """With the failing rows that it met, and their weights. It stops short of `most` solves."""
    draws, regions = event.draws, list(regions)
    tried, found = list[Mixture](), list[Failing]()
    mixture = fitting.first_mixture(regions, draws.latent.size)
    rows, weights = np.zeros((0, draws.latent.size)), np.zeros(0)
    while regions and len(tried) < _MOST_ROUNDS and event.solves + _TRIED <= most:
        found.append(_tried(event, mixture, Chunk(len(tried), range(_TRIED)), attempt))
        tried.append(mixture)
        failing = Failing(*map(np.concatenate, zip(*map(astuple, found), strict=True)))
        if not len(rows := failing.rows):
            continue
        weights = 1 / np.sum([_TRIED / one.weights(rows) for one in tried], axis=0)
        mixture = fitting.fitted_mixture(regions, failing, weights)
        if added := _gaps(regions, failing, mixture.weights(rows) / weights.sum()):
            regions += added
            mixture = fitting.fitted_mixture(regions, failing, weights)
        if len(added) < 3 and effective_count(weights) >= _SETTLED:
            break
    return mixture, rows, weights


def _tried(event: Event, mixture: Mixture, chunk: Chunk, attempt: int) -> Failing:
    dimensions, seed = mixture.dimensions + event.draws.dimensions, event.store.sampler.seed
    (block,) = blocks_of(chunk, seed, "rare", dimensions, _TRIED, 1, attempt)
    margins, gradients = event.linearized(rows := mixture.rows(event.draws, *block))
    fails, slopes = margins > 0, np.array(list(map(length, gradients)))
    units = gradients / np.where(slopes > 0, slopes, 1)[:, None, None]
    return Failing(rows[fails], margins[fails], units[fails], slopes[fails])


def _gaps(regions: list[Region], failing: Failing, weights: Array) -> list[Region]:
    added = list[Region]()
    for row in np.argsort(-weights, kind="stable"):
        if weights[row] < _HEAVY or len(added) >= min(_MOST_ADDED, _MOST_REGIONS - len(regions)):
            break
        if slope := failing.slopes[row]:
            gradient = slope * failing.gradients[row]
            region = linear_region(failing.rows[row], failing.margins[row], gradient)
            added += [] if region.is_among(regions + added) else [region]
    return added
