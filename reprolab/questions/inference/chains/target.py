"""What a sampler needs of a problem. All methods take and give a row for each chain."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from reprolab.base.arrays import Array

type Arrays = dict[str, Array]


class Prior(Protocol):
    """Centred and Gaussian. Its covariance is never inverted."""

    size: int

    def draw(self, random: np.random.Generator, count: int) -> Array: ...

    def draw_dual(self, random: np.random.Generator) -> Array:
        """One row whose `covariance` is nearly a draw."""

    def covariance(self, rows: Array) -> Array: ...


class Forward(Protocol):
    """Residuals are predicted less observed values, over the noise; NaN where there are none."""

    counts: Counter[str]
    last_failure: str

    def start_near(self, state: Array | None) -> None: ...

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """Residuals and states."""

    def gradients(self, rows: Array) -> tuple[Array, Array, Array]:
        """Also the gradients of half the squared residuals."""

    def jacobian(self, row: Array, state: Array) -> Iterator[Array]:
        """Blocks of the residuals' Jacobian."""


class Cheap(Protocol):
    """A network's residuals as a function of a subspace's coordinates."""

    def linearized(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Residuals, and what turns weights on them into gradients."""


class Target(Protocol):
    forward: Forward

    @property
    def prior(self) -> Prior: ...

    def cheap(self, directions: Array) -> Cheap: ...

    def describe(self, rows: Array, states: Array) -> tuple[Array, Array]:
        """The few numbers whose every draw is kept, and the many that are only summed."""

    def stored(self, name: str) -> Arrays:
        """What the job of that name gave."""

    def random(self, name: str) -> np.random.Generator:
        """Seeded by the study and a job's name."""


type Job = Callable[[Target], Arrays]  # what a worker runs and a file stores


def misfits(residuals: Array) -> Array:
    """Negative log-likelihoods."""
    with np.errstate(over="ignore", invalid="ignore"):
        halves = np.square(residuals).sum(axis=1) / 2
    return np.where(np.isnan(halves), np.inf, halves)
