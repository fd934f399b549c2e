"""The factors of one sparse matrix in each lane, with every solve checked against its matrix."""

from collections.abc import Callable
from dataclasses import astuple

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.linear.symbolic import Supernodes, analyze
from reprolab.fem.native.lanes import HERE, Target, arguments

MOST_BYTES = 400e6  # of the factors of all lanes
# Operations for each entry of the factor. Above this, dense blocks are large enough for MUMPS to
# fill the vectors with one matrix, and a single query would be slower in lanes.
_MOST_INTENSITY = 400
# By dimension: unknowns beyond which no mesh passes those two, so that trying would waste time.
MOST_UNKNOWNS = {1: 2_000_000, 2: 200_000, 3: 15_000}
_LEAST_PIVOT = 1e-12
_BACKWARD_ERROR = 4e-15
REFINEMENTS = 3


class Factors:
    """Fill `matrix` and call `factor`; then fill `right`, call `solve` and read `solution`."""

    def __init__(
        self,
        target: Target,
        pattern: csr_array,
        supernodes: Supernodes,
        state_of: Array,
        symmetric: bool,
    ) -> None:
        self._library = target.library("sparse", (HERE / "sparse.cpp").read_text)
        self.supernodes, size = supernodes, pattern.shape[0]
        self.symmetric = symmetric
        count, entries = len(supernodes.order), int(supernodes.panels[-1])
        self.bytes_of_a_lane = 8 * (entries * (1 if symmetric else 2) + pattern.nnz)
        self._tables = astuple(supernodes)
        addresses = [table.ctypes.data for table in self._tables]
        self._pattern = np.array([count, len(supernodes.columns) - 1, *addresses], np.int64)
        self.matrix, self._lower = target.array(pattern.nnz), target.array(entries)
        self._upper = self._lower if symmetric else target.array(entries)
        self.right, self.solution, self._rest, self._change, work, pivots, self._inverse = (
            target.array(size) for _ in range(7)
        )
        self._worst, free = target.array(1), np.isin(np.arange(size), supernodes.order)
        factors = self._lower, self._upper
        offsets = np.zeros(count, np.int32)
        self._factor = arguments(
            self._pattern, self.matrix, *factors, pivots, self._inverse, offsets, self._worst
        )
        self._solve, self._refine = (
            arguments(self._pattern, *factors, self._inverse, *pair, work)
            for pair in ((self.right, self.solution), (self._rest, self._change))
        )
        self._wide_work = target.array(4 * size)
        self.pairs, self.products = target.array(2 * size), target.array(2 * size)
        rows = size, pattern.indptr, pattern.indices, self.matrix, free
        self._sizes = arguments(*rows[:-1], self.pairs, self.products)
        self._check = arguments(
            *rows, state_of.astype(np.int32), self.solution, self.right, self._rest, self._worst
        )

    def factor(self) -> Array:
        """Which lanes have sound pivots."""
        self._library.factor(*self._factor)
        return np.asarray(self._worst[0] > _LEAST_PIVOT)

    def solve(self, checked: Array) -> Array:
        """For each lane, how often it failed its check. Above REFINEMENTS, it is still inexact."""
        self._library.solve(*self._solve)
        failures = np.zeros(len(checked), int)
        while checked.any():
            self._library.check(*self._check)
            failures += (checked := checked & (self._worst[0] > _BACKWARD_ERROR))
            if (checked := checked & (failures <= REFINEMENTS)).any():
                self._library.solve(*self._refine)
                self.solution[:, checked] += self._change[:, checked]
        return failures

    def sizes(self) -> None:
        """`products` becomes |matrix| times each of the two vectors in `pairs`."""
        self._library.sizes(*self._sizes)

    def of_lane(self, lane: int | slice, transposed: bool = False) -> Callable[[Array], Array]:
        """A solver for one lane's matrix, with rows of right-hand sides in the lanes instead."""
        lower = self._lower[:, lane].copy()
        upper = lower if self.symmetric else self._upper[:, lane].copy()
        factors = (upper, lower) if transposed else (lower, upper)
        own = arguments(self._pattern, *factors, self._inverse[:, lane].copy())
        library, tables, work = self._library, self._tables, self._wide_work

        def solve(rights: Array, _kept_alive: object = tables) -> Array:
            rights, solutions = np.ascontiguousarray(rights, float), np.zeros(rights.shape)
            library.solve_many(*own, *arguments(rights, solutions, *rights.shape, work))
            return solutions

        return solve


def factors_for(
    target: Target, pattern: csr_array, free: Array, state_of: Array, late: Array, symmetric: bool
) -> Factors | None:
    """None where PETSc is the better choice."""
    most = MOST_BYTES / (8 * target.width * (1 if symmetric else 2))
    if not free.any() or 3 * pattern.nnz > most:
        return None
    supernodes = analyze(pattern, free, late, most)
    if supernodes is None or supernodes.panels[-1] > most:
        return None
    if supernodes.operations > _MOST_INTENSITY * int(supernodes.panels[-1]):
        return None
    return Factors(target, pattern, supernodes, state_of, symmetric)
