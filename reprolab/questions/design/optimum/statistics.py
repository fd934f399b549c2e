"""The terms of a goal from weighted samples, with their derivatives by the samples' values."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from reprolab.base.arrays import Array
from reprolab.questions.design.goal import Goal, Term
from reprolab.questions.design.optimizers.points import Point

_CONSTANT = 1e-13  # a spread this small, relative to the mean, is round-off
_LEAST_CARRIERS = 16
UNVARIED = 1e-9  # of its size: the spread of a response that the random inputs do not reach
# The least variation of a function, as a fraction of its value. The tightest default tolerance
# then asks for 1e-12 of the value, which is about the round-off of a solve.
_MIN_VARIATION = 1e-6


@dataclass(frozen=True)
class Terms:
    values: Array
    gradients: Array  # (terms, variables)
    spreads: Array  # the standard deviations of their responses, which no correction changes

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self.values + other.values, self.gradients + other.gradients, self.spreads)

    def __sub__(self, other: "Terms") -> "Terms":
        return Terms(self.values - other.values, self.gradients - other.gradients, self.spreads)

    @np.errstate(all="ignore")
    def point(self, goal: Goal, x: Array, has_arbitrary_zero: Array) -> Point:
        """Evaluate the objective and the constraints, with the sizes that tolerances apply to.

        A function with an arbitrary zero is sized by its variation: the first-order change of its
        terms from the variables' lower bounds to x, plus their standard deviations. For a power
        of the variables, such as a mass or a deflection, that is about its value.
        """
        outputs, slopes = goal.values(self.values), goal.slopes(self.values)
        # sqrt(std(q)) has no slope at nominal inputs, and needs none.
        slopes[:, ~self.gradients.any(axis=1) & (self.values == 0)] = 0
        sizes = np.abs(slopes * self.values).sum(axis=1)
        sizes = np.maximum(np.maximum(sizes[1::2], sizes[2::2]), np.abs(outputs[2::2]))
        values = goal.functions(outputs)
        variations = np.abs(slopes) @ (np.abs(self.gradients) @ x + self.spreads)
        variations = np.maximum(variations, _MIN_VARIATION * np.abs(outputs))
        of_constraints = np.max([variations[1::2], variations[2::2], np.abs(values[1:])], axis=0)
        return Point(
            x,
            values,
            goal.functions(slopes) @ self.gradients,
            np.where(has_arbitrary_zero[1:], of_constraints, sizes),
            float(variations[0]) if has_arbitrary_zero[0] else None,
        )


def terms_of(goal: Goal, values: Array, slopes: Array, weights: Array) -> Terms:
    """For a search. A cvar's kinks are rounded over about the samples' spacing in its tail."""
    found = [_smooth(term, values[:, term.response], weights) for term in goal.terms]
    pairs = zip(goal.terms, found, strict=True)
    gradients = [by_sample @ slopes[:, term.response] for term, (_, by_sample) in pairs]
    spreads = np.sqrt(weights @ np.square(values - weights @ values))
    return Terms(
        np.array([value for value, _ in found]),
        np.array(gradients),
        spreads[[term.response for term in goal.terms]],
    )


def exact_terms(goal: Goal, values: Array) -> Array:
    """Of samples that weigh the same."""
    weights = np.full(len(values), 1 / len(values))

    def exact(term: Term, own: Array) -> float:
        if term.kind != "cvar":
            return _smooth(term, own, weights)[0]
        edge = np.quantile(own, term.level, method="inverted_cdf")
        return float(edge + np.maximum(own - edge, 0).mean() / (1 - term.level))

    return np.array([exact(term, values[:, term.response]) for term in goal.terms])


@np.errstate(all="ignore")
def is_sparse(values: Array, weights: Array, may_be_rare: Array) -> bool:
    """Whether a few samples make a response's variance, or none where an event may be rare."""
    centred = values - weights @ values
    spread = np.sqrt(weights @ centred**2)
    carriers = 1 / (weights.min() * (weights @ (centred / spread) ** 4))
    is_constant = spread <= UNVARIED * np.abs(values).max(axis=0)
    return bool(np.where(is_constant, may_be_rare, carriers < _LEAST_CARRIERS).any())


def _smooth(term: Term, values: Array, weights: Array) -> tuple[float, Array]:
    mean = float(values[0] + weights @ (values - values[0]))  # a constant to its last digit
    if term.kind in ("mean", "bare") or not np.isfinite(mean):
        return mean, weights
    centred, freedom = values - mean, 1 - weights @ weights
    spread = float(np.sqrt(weights @ centred**2 / freedom)) if len(values) > 1 else 0
    if not _CONSTANT * abs(mean) < spread < np.inf:
        return (
            (mean, weights) if term.kind == "cvar" else (spread * (spread == np.inf), 0 * weights)
        )
    of_spread = weights * centred / (freedom * spread)
    if term.kind == "std":
        return spread, of_spread
    # The least over t of t + mean(max(q - t, 0))/tail (Rockafellar and Uryasev, J. Risk 2, 2000).
    tail, standard = 1 - term.level, centred / spread
    width = min(1.0, np.sqrt(weights.min() / tail))

    def ramps(edge: float) -> Array:
        return np.asarray(np.clip((standard - edge + width) / (2 * width), 0, 1))

    ends = standard.min() - 2 * width, standard.max() + 2 * width
    ramp = ramps(edge := brentq(lambda t: weights @ ramps(t) - tail, *ends, xtol=1e-14))
    excess = np.where(ramp < 1, width * ramp**2, standard - edge)
    by_width = width * (weights @ (ramp * (1 - ramp)))
    value = mean + spread * (edge + weights @ excess / tail)
    return float(value), (weights * ramp + by_width * of_spread) / tail
