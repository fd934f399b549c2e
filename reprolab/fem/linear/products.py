"""Products with the matrices of one pattern, each of which is given by its values."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.native.calls import indices
from reprolab.fem.native.lanes import target


class Products:
    """`groups` has the first of each run of rows with the same columns, and then the size."""

    def __init__(self, pattern: csr_array, groups: Array) -> None:
        self._pattern, self._groups, self._target = pattern, indices(groups), target().alone
        self._size = pattern.shape[0]
        self._rows = self._size, pattern.indptr, pattern.indices
        self._grouped = self._size, pattern.indptr, indices(pattern[groups[:-1]].indices)

    def times(self, values: Array, x: Array) -> Array:
        out, groups = np.empty(self._size), self._groups
        self._target.call(
            "products", "product", *self._grouped, values, len(groups) - 1, groups, x, out
        )()
        return out

    def sizes(self, values: Array, a: Array, b: Array) -> tuple[Array, Array]:
        """|matrix| a and |matrix| b."""
        out = np.empty((2, self._size))
        self._target.call("products", "sizes", *self._rows, values, np.array([a, b], float), out)()
        return out[0], out[1]

    def transposed(self, values: Array) -> Array:
        return np.asarray(values[self._mirror])

    @cached_property
    def _mirror(self) -> Array:
        pattern = self._pattern
        numbers = np.arange(pattern.nnz, dtype=np.int32)
        return np.asarray(csr_array((numbers, pattern.indices, pattern.indptr)).T.tocsr().data)
