"""The factors of one sparse matrix in each lane, with every solve checked against its matrix."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.linear.symbolic import Supernodes
from reprolab.fem.native.calls import Record, indices, listed
from reprolab.fem.native.lanes import Target

LEAST_PIVOT = 1e-12
BACKWARD_ERROR = 4e-15
REFINEMENTS = 3


class Factors:
    """Fill `matrix` and call `factor`; then fill `right`, call `solve` and read `solution`.

    The native calls are for native code too. The rough ones keep the factors in single precision.
    """

    def __init__(
        self,
        target: Target,
        pattern: csr_array,
        supernodes: Supernodes,
        state_of: Array,
        symmetric: bool,
    ) -> None:
        self._target, self.supernodes, self.symmetric = target, supernodes, symmetric
        size, entries, nodes = pattern.shape[0], supernodes.entries, supernodes.record
        self.bytes_of_a_lane = 8 * (entries * (1 if symmetric else 2) + pattern.nnz)
        self.matrix, self._lower = target.array(pattern.nnz), target.array(entries)
        self._upper = self._lower if symmetric else target.array(entries)
        self.right, self.solution, rest, self._change, work, pivots, self._inverse = (
            target.array(size) for _ in range(7)
        )
        self.worst, free = target.array(1), np.zeros(size, bool)
        free[supernodes.order] = True
        factors, offsets = (self._lower, self._upper), np.zeros(size, np.int32)
        lower, upper = (target.array(entries // 2 + 1) for _ in factors)  # untouched unless used
        self._rounded = rounded = lower, lower if symmetric else upper
        self.decompose, self.decompose_roughly = (
            target.call(
                *("factor", "factor", nodes, self.matrix, *factors),
                *(pivots, self._inverse, offsets, self.worst, *copies),
            )
            for copies in ((None, None), rounded)
        )
        own = self._inverse, self.right, self.solution, work
        self.substitute = target.call("substitute", "solve", nodes, *factors, *own)
        self.substitute_roughly = target.call("substitute", "solve_roughly", nodes, *rounded, *own)
        self._refine = target.call(
            "substitute", "solve", nodes, *factors, self._inverse, rest, self._change, work
        )
        self._wide_work = target.array(4 * size, target.width)
        self.pairs, self.products = target.array(2 * size), target.array(2 * size)
        rows = size, pattern.indptr, pattern.indices, self.matrix
        # `products` becomes |matrix| times each of the two vectors in `pairs`.
        self.sizes = target.call("products", "sizes", *rows, self.pairs, self.products)
        self.check = target.call(
            *("products", "check", *rows, free, indices(state_of)),
            *(self.solution, self.right, rest, self.worst),
        )

    def factor(self, roughly: bool = False) -> Array:
        """Which lanes have sound pivots."""
        (self.decompose_roughly if roughly else self.decompose)()
        return np.asarray(self.worst[0] > LEAST_PIVOT)

    def solve(self, checked: Array) -> Array:
        """For each lane, how often it failed its check. Above REFINEMENTS, it is still inexact."""
        self.substitute()
        failures = np.zeros(len(checked), int)
        while checked.any():
            self.check()
            failures += (checked := checked & (self.worst[0] > BACKWARD_ERROR))
            if (checked := checked & (failures <= REFINEMENTS)).any():
                self._refine()
                np.add(self.solution, self._change, out=self.solution, where=checked)
        return failures

    def of_lane(self, lane: int | slice, copy: bool = True) -> "Inverse":
        """A lone sample's needs no copy, if these factors are not made again."""
        lower = np.array(self._lower[:, lane], copy=copy)
        upper = lower if self.symmetric else np.array(self._upper[:, lane], copy=copy)
        inverse = self._inverse[: len(self.supernodes.order), lane].copy()
        return Inverse(self._target, self.supernodes.record, lower, upper, inverse, self._wide_work)

    def rounded(self) -> "Inverse":
        """A lone sample's, after factoring roughly. It is read in half the time."""
        lower = self._rounded[0].ravel().view(np.float32)
        upper = lower if self.symmetric else self._rounded[1].ravel().view(np.float32)
        inverse = self._inverse[: len(self.supernodes.order), 0]
        return Inverse(self._target, self.supernodes.record, lower, upper, inverse, self._wide_work)


class Inverse:
    """One matrix's factors. Its right-hand sides fill the lanes, and do not affect each other."""

    def __init__(
        self, target: Target, nodes: Record, lower: Array, upper: Array, inverse: Array, work: Array
    ) -> None:
        self._target, self._nodes, self._sides = target, nodes, (lower, upper)
        self._inverse_pivots, self._work = inverse, work
        self.is_definite = lower is upper and bool((inverse > 0).all())

    def __call__(self, rights: Array | Sequence[Array], transposed: bool = False) -> Array:
        rows = [np.ascontiguousarray(right, float) for right in rights]
        solutions = np.zeros((len(rows), len(self._work) // 4))
        sides = self._sides[::-1] if transposed else self._sides
        routine = "solve_many_roughly" if sides[0].dtype == np.float32 else "solve_many"
        self._target.call(
            *("substitute", routine, self._nodes, *sides, self._inverse_pivots),
            *(*listed(rows), Record(*solutions), self._work),
        )()
        return solutions
