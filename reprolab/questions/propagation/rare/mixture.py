"""What is sampled in place of the prior: Gaussians that differ from it in a few directions."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, ndtr

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.base.files import fingerprint
from reprolab.sampling.directions import Directions
from reprolab.sampling.draws import Draws


@dataclass(frozen=True)
class Gaussian:
    directions: Directions
    mean: Array
    root: Array  # of the covariance, lower triangular

    def log_ratio(self, rows: Array) -> Array:
        """Of its density to the prior's."""
        if not len(self.directions):
            return np.zeros(len(rows))
        coordinates = self.directions.coordinates(rows)
        standard = solve_triangular(self.root, (coordinates - self.mean).T, lower=True)
        squares = np.square(coordinates).sum(axis=1) - np.square(standard).sum(axis=0)
        return np.asarray(squares / 2 - np.log(np.diag(self.root)).sum())


@dataclass(frozen=True)
class Mixture:
    parts: list[Gaussian]
    shares: Array

    @property
    def key(self) -> str:
        arrays = (own for one in self.parts for own in (one.directions.duals, one.mean, one.root))
        return fingerprint([array_hash(array) for array in (self.shares, *arrays)])

    @property
    def dimensions(self) -> int:
        """One chooses the part. They come before those of the prior's draw."""
        return 1 + max(len(part.directions) for part in self.parts)

    def rows(self, draws: Draws, normals: Array, random: np.random.Generator) -> Array:
        rows = draws.rows(normals[:, self.dimensions :], random)
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(normals[:, 0]))
        for number in np.unique(chosen):
            part, own = self.parts[number], chosen == number
            standard = normals[own, 1 : 1 + len(part.directions)]
            rows[own] = part.directions.placed(rows[own], part.mean + standard @ part.root.T)
        return rows

    def log_ratios(self, rows: Array) -> Array:
        """(rows, parts), with their shares."""
        ratios = np.column_stack([part.log_ratio(rows) for part in self.parts])
        return np.asarray(ratios + np.log(self.shares))

    def weights(self, rows: Array) -> Array:
        return np.asarray(np.exp(-logsumexp(self.log_ratios(rows), axis=1)))
