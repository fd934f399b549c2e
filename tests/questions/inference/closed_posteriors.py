"""Posteriors that cost no solves, with imperfect networks and their means by quadrature."""

import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

from reprolab.questions.inference.chains.procedure import Done, Goal, sample

STEP = 1e-6


@dataclass(frozen=True)
class Case:
    """Functions of standard normal variables, which lie along the first axis."""

    size: int
    values: Callable
    residuals: Callable
    error: Callable  # what the network adds to the residuals


def rod_values(z):
    """The conductivity, the flux on the right and the temperature on the left."""
    return np.array([np.exp(0.6 * z[0]), (1.5 * ndtr(z[1])) ** 2, 0.3 * z[2]])


def rod_residuals(z):
    k, q, g = rod_values(z)
    return np.array([g + q / k / 2 - 0.55, g + q / k - 1.3]) / 0.2


def rod(error):
    return Case(3, rod_values, rod_residuals, lambda z: np.array([error(z) / 2, error(z)]))


def hinge(x):
    return np.logaddexp(0, 8 * x) / 8


def cubic_values(z):
    return np.array([z[0], np.exp(0.5 * z[1]), z[0] * z[1]])


def cubic_residuals(z):
    return np.array([(z[0] + 0.3 * z[0] ** 3 + z[1] - 1) / 0.5, (np.tanh(z[1]) - 0.2) / 0.6])


def cubic(error):
    return Case(2, cubic_values, cubic_residuals, lambda z: np.array([error(z), 0 * z[0]]))


def spot(z):
    return np.exp(-((z[0] + 0.4) ** 2 + (z[1] - 1.4) ** 2) / 0.1)


CASES = {
    "rod, good": rod(lambda z: 0.2 * np.sin(2 * z[0] + z[2])),
    "rod, far tail": rod(lambda z: -25 * hinge(z[0] - 1.6)),
    "rod, wall": rod(lambda z: -300 * np.maximum(z[0] - 1.1, 0)),
    "rod, untrained": Case(3, rod_values, rod_residuals, lambda z: -rod_residuals(z)),
    "cubic, good": cubic(lambda z: 0.2 * np.cos(3 * z[1])),
    "cubic, spot": cubic(lambda z: 8 * spot(z)),
    "cubic, saturating": cubic(lambda z: -4 * hinge(-z[1] - 0.7) - 0.6 * z[0] ** 3),
}


@cache
def true_means(case):
    axis = np.linspace(-6, 6, 121 if case.size == 3 else 801)
    z = np.array(np.meshgrid(*[axis] * case.size)).reshape(case.size, -1)
    density = np.exp(-((z**2).sum(axis=0) + (case.residuals(z) ** 2).sum(axis=0)) / 2)
    return np.average(case.values(z), axis=1, weights=density)


def differentiated(function, rows):
    """Values, and Jacobians as (rows, inputs, outputs)."""
    count, size = rows.shape
    moved = rows[:, None] + STEP * np.eye(size + 1, size, -1)
    found = function(moved.reshape(-1, size).T).T.reshape(count, size + 1, -1)
    return found[:, 0], (found[:, 1:] - found[:, :1]) / STEP


class ClosedForm:
    """A sampler's target, its prior and its forward map, and the store of its jobs."""

    last_failure = ""

    def __init__(self, case, seed):
        self.case, self.seed, self.size = case, seed, case.size
        self.prior = self.forward = self
        self.counts, self.done = Counter(), {}

    def run(self, sampler, effective_samples=400, budget=100_000, chains=8):
        goal = Goal(effective_samples, 1.01, budget, chains, sampler, integrates_tails=True)
        return sample(goal, self.execute)

    def execute(self, title, jobs):
        for name in jobs.keys() - self.done.keys():
            self.counts = Counter(seconds=0)
            with np.errstate(all="ignore"):
                self.done[name] = jobs[name](self), self.counts
        return [Done(self.stored(name), self.done[name][1], "") for name in jobs]

    def stored(self, name):
        return dict(self.done[name][0])

    def random(self, name):
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def describe(self, rows, states):
        return self.case.values(rows.T).T, rows

    def cheap(self, directions):
        def network(z):
            return self.case.residuals(z) + self.case.error(z)

        def linearized(x):
            values, slopes = differentiated(network, x @ directions)
            return values, lambda weights: np.vecdot(slopes, weights[:, None]) @ directions.T

        return SimpleNamespace(linearized=linearized)

    def draw(self, random, count):
        return random.standard_normal((count, self.size))

    def draw_dual(self, random):
        return self.draw(random, 1)

    def covariance(self, rows):
        return rows

    def start_near(self, state):
        """Nothing iterates."""

    def __call__(self, rows):
        self.counts["solves"] += len(rows)
        return self.case.residuals(rows.T).T, rows[:, :0]

    def gradients(self, rows):
        self.counts["solves"] += len(rows)
        values, slopes = differentiated(self.case.residuals, rows)
        return values, rows[:, :0], np.vecdot(slopes, values[:, None])

    def jacobian(self, row, state):
        yield differentiated(self.case.residuals, row[None])[1][0].T
