"""Products with a large, dense matrix in single precision, which take half the time.

They serve where seven digits are enough: for small changes of a state, and for residuals.
"""

import numpy as np

from reprolab.base.arrays import Array


class SinglePrecisionMatrix:
    """`vectors @ matrix` for vectors of moderate size, and a matrix in any units."""

    __array_ufunc__ = None  # makes NumPy leave the product to __rmatmul__

    def __init__(self, matrix: Array) -> None:
        self._scale = np.abs(matrix).max(initial=0) or np.float64(1)
        scaled = matrix / self._scale
        # Products of smaller entries could be subnormal numbers, with which processors are slow.
        self._matrix = np.where(np.abs(scaled) > 1e-15, scaled, 0).astype(np.float32)

    def __rmatmul__(self, vectors: Array) -> Array:
        return np.asarray(self._scale * (vectors.astype(np.float32, copy=False) @ self._matrix))
