"""Kernel ridge regression of large arrays, such as matrices and fields, on a few features.

The kernel is the sum of a constant, a linear and a Gaussian one. Its parameters minimize the
leave-one-out error, which has a closed form (Rippa, Adv. Comput. Math. 11, 1999). With a hundred
samples that takes under a second, and needs no optimizer and no seed.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from reprolab.base.arrays import Array

# The parameters that are tried, for features whose root mean square norm is near 1.
_LENGTHS = (0.5, 1, 2, 4, 8, 16)
_LINEAR_WEIGHTS = (0, 1, 100)
_RIDGES = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1, 100)


@dataclass(frozen=True)
class KernelRegression:
    """Predicts a flat array as `coefficients(features) @ components`."""

    centres: Array  # (samples, features): the training features
    kernel: Array  # the Gaussian's length, and the weight of the linear term
    weights: Array  # (samples, components - 1)
    components: Array  # (components, values): the targets' mean, then their principal components

    @classmethod
    def fit(
        cls, features: Array, targets: Array, scales: Array, truncation: float, tolerance: float = 0
    ) -> Self:
        """Fit to rows of `targets`, whose errors count after they are divided by `scales`.

        Their principal components are dropped while those total less than `truncation` times the
        leave-one-out error, or less than `tolerance`.
        """
        mean = targets.mean(axis=0)
        deviations = (targets - mean) / scales
        variances, directions = np.linalg.eigh(deviations @ deviations.T)
        variances, directions = np.maximum(variances[::-1], 0), directions[:, ::-1]
        scores = directions * np.sqrt(variances)  # the same distances, in far fewer columns

        best = None
        for kernel in map(np.array, product(_LENGTHS, _LINEAR_WEIGHTS)):
            eigenvalues, vectors = np.linalg.eigh(_kernel_matrix(features, features, kernel))
            for ridge in _RIDGES:
                inverse = vectors / (np.maximum(eigenvalues, 0) + ridge) @ vectors.T
                left_out = inverse @ scores / np.diag(inverse)[:, None]
                error = np.linalg.norm(left_out, axis=1).mean()
                if best is None or error < best[0]:
                    best = error, kernel, inverse
        assert best is not None
        error, kernel, inverse = best

        tails = np.sqrt(np.cumsum(variances[::-1])[::-1] / len(targets))
        kept = directions[:, tails > max(truncation * error, tolerance)]
        components = np.vstack([mean, kept.T @ deviations * scales])
        return cls(features, kernel, inverse @ kept, components)

    def coefficients(self, features: Array) -> Array:
        """Return the weight of each component, as (samples, components)."""
        weights = _kernel_matrix(features, self.centres, self.kernel) @ self.weights
        return np.column_stack([np.ones(len(features)), weights])

    def distances(self, features: Array) -> Array:
        """Return the distance of each row from the nearest training sample's features."""
        return np.asarray(cdist(features, self.centres).min(axis=1))

    def __call__(self, features: Array) -> Array:
        return np.asarray(self.coefficients(features) @ self.components)


def _kernel_matrix(a: Array, b: Array, kernel: Array) -> Array:
    length, linear_weight = kernel
    products = a @ b.T
    squared_distances = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * products
    return np.asarray(1 + linear_weight * products + np.exp(-squared_distances / (2 * length**2)))
