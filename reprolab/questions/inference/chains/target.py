"""The protocols through which the MCMC samplers see a Bayesian inverse problem.

The unknown is a latent vector z with a centred Gaussian prior. A forward map takes z to residuals:
predicted minus observed values, divided by the standard deviation of the noise. The misfit is half
the sum of the squared residuals, so the posterior density is the prior's times exp(-misfit).
A state is the model's full solution (a PDE's, say), from which the predictions are taken.

Chains are evaluated together, so arrays have one row per chain unless a docstring says otherwise.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from reprolab.base.arrays import Array

type Arrays = dict[str, Array]
# Residuals, and their vector-Jacobian product: a function from weights on them to gradients.
type Linearization = tuple[Array, Callable[[Array], Array]]
# Linearizes a surrogate (a fast approximation of the forward map) at coordinates in a subspace.
type SurrogateMap = Callable[[Array], Linearization]


class GaussianPrior(Protocol):
    """A centred Gaussian distribution, whose covariance C is applied but never inverted."""

    size: int  # of the latent vector

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` independent draws, with shape (count, size)."""

    def draw_dual(self, random: np.random.Generator) -> Array:
        """Return a random d, with shape (1, size), for which C d is approximately a prior draw.

        The caller then knows both z = C d and C^-1 z = d, without inverting C.
        """

    def covariance(self, vectors: Array, /) -> Array:
        """Multiply each row by C."""


class ForwardMap(Protocol):
    """The map from latent vectors to residuals. Results are NaN in rows whose solve failed."""

    last_failure: str  # the reason for the latest failed solve, or ""

    def start_near(self, state: Array | None) -> None:
        """Set the initial guess of all later solves. None restores the default."""

    def __call__(self, latent: Array) -> tuple[Array, Array]:
        """Return the residuals and the states."""

    def gradients(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the states, and the misfit's gradient with respect to z."""

    def jacobian(self, latent: Array, state: Array) -> Iterator[Array]:
        """Yield the residuals' Jacobian in blocks of rows, at one latent vector and its state."""


class Target(Protocol):
    """A posterior to be sampled, with the services that a computation on it needs."""

    # The numbers of `solves`, `adjoints`, surrogate `predictions` and `failures` of this target.
    counts: Counter[str]

    @property
    def prior(self) -> GaussianPrior: ...

    @property
    def forward(self) -> ForwardMap: ...

    def surrogate(self, directions: Array) -> SurrogateMap:
        """Return the surrogate as a function of the coordinates x in z = x @ directions."""

    def screen(self, latent: Array) -> Array:
        """Return the residuals of a model between the surrogate and `forward` in cost and error.

        It is called only if the sampler is told that there is one. It must be a fixed function.
        """

    @property
    def screen_cost(self) -> float:
        """The nominal cost of making one proposal and screening it, over that of a solve."""

    def outputs(self, latent: Array, states: Array) -> tuple[Array, Array]:
        """Return the traced values and the summed values of these draws.

        The few traced values are stored for every draw. Of the many summed values (whole fields)
        only means and variances are kept. If `states` has no columns, values that depend on the
        state are left out; they come last in both arrays.
        """

    def stored(self, name: str) -> Arrays:
        """Return the result of the earlier computation of this name."""

    def random(self, name: str) -> np.random.Generator:
        """Return a generator that depends only on the user's seed and on this name."""


type Computation = Callable[[Target], Arrays]  # one piece of work, whose result is cached


def misfits(residuals: Array) -> Array:
    """Return the negative log-likelihood of each row, which is infinite where a solve failed."""
    with np.errstate(over="ignore", invalid="ignore"):
        half_squares = np.square(residuals).sum(axis=1) / 2
    return np.where(np.isnan(half_squares), np.inf, half_squares)


def no_columns(rows: int) -> Array:
    """Return the empty array that stands in for a per-chain array that is absent."""
    return np.zeros((rows, 0))
