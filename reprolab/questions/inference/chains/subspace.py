"""The directions of the prior that the data inform. Their number does not grow with the mesh."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.target import Arrays, Prior

_MOST = 256
_LEAST_GAIN = 1e-3  # a direction whose precision the data raise by less stays with the prior


@dataclass(frozen=True)
class Subspace:
    """x = rows @ encoder.T is standard normal under the prior, and independent of the rest."""

    encoder: Array
    directions: Array  # the covariance times the encoder
    gains: Array  # the Gauss-Newton Hessian of the misfit, which is diagonal in x

    @classmethod
    def of(cls, arrays: Arrays) -> "Subspace":
        return cls(arrays["encoder"], arrays["directions"], arrays["gains"])

    @property
    def rank(self) -> int:
        return len(self.gains)

    @property
    def is_whole(self) -> bool:
        return bool(self.rank == self.encoder.shape[1])

    def rest(self, rows: Array) -> Array:
        return np.asarray(rows - rows @ self.encoder.T @ self.directions)

    def joined(self, x: Array, rest: Array) -> Array:
        return np.asarray(x @ self.directions + (rest if rest.size else 0))


def informed(jacobian: Iterable[Array], prior: Prior) -> Subspace:
    """The leading eigenvectors of J C J', from blocks of J's rows, so that J is never whole."""
    rows = pushed = np.zeros((0, prior.size))
    gains = np.zeros(0)
    for block in jacobian:
        block = np.nan_to_num(block, posinf=0, neginf=0)
        rows, pushed = np.vstack([rows, block]), np.vstack([pushed, prior.covariance(block)])
        gains, axes = np.linalg.eigh(rows @ pushed.T)
        kept = np.flatnonzero(gains > max(_LEAST_GAIN / 100, 1e-14 * gains[-1]))[::-1]
        kept = kept[: min(_MOST, prior.size)]
        rows, pushed, gains = axes[:, kept].T @ rows, axes[:, kept].T @ pushed, gains[kept]
    count = int((gains > _LEAST_GAIN).sum())
    encoder = rows[:count] / np.sqrt(gains[:count, None])
    if not count:
        return Subspace(encoder, encoder, gains[:0])
    # Round-off in the strong directions reaches the weak ones, and chains need exact coordinates.
    for _ in range(2):
        root = np.linalg.cholesky(encoder @ prior.covariance(encoder).T)
        encoder = np.linalg.solve(root, encoder)
    return Subspace(encoder, prior.covariance(encoder), gains[:count])
