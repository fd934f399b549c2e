"""Assembling one form many times, straight into our order of values."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.kernels import Adder, ByCell, LaneLoop
from reprolab.fem.assembly.loops import Loop, as_loops, can_loop, rule_of
from reprolab.fem.assembly.patterns import CellPattern
from reprolab.fem.forms.calculus import compilable, grouped, split
from reprolab.fem.forms.variables import Space, Variables
from reprolab.fem.native.calls import indices
from reprolab.fem.native.jit import compile_form
from reprolab.fem.native.lanes import NoLanes, target

_NOTHING = np.zeros(1)


class Assembler:
    """A form's `size` values, from a row of `Variables`. A form without them needs no row."""

    loops: list[Loop]
    size: int

    def __init__(self, form: Any, variables: Variables) -> None:
        self._variables, self._room = variables, cache(self._lane_room)
        self._looped, rest = split(compilable(form), lambda term: can_loop(term, variables))
        by_rule = grouped(rest.integrals(), rule_of).values()
        self.rest = [compile_form(ufl.Form(terms)) for terms in by_rule]  # for DOLFINx's own loops

    def adders(self, out: Array, rows: Array, cells: ByCell | None = None) -> list[Adder]:
        """They add all but the `rest`. A NoLanes says why they cannot be compiled."""
        return [loop.adder(out, rows, cells) for loop in self._lane_loops]

    def of_rows(self, rows: Array) -> Array:
        """(rows, size) at the full load, with a row in each lane."""
        values = np.empty((len(rows), self.size))
        if self.rest or not self._is_in_lanes:
            for row, own in zip(rows, values, strict=True):
                own[:] = self._whole(row, 1.0)
            return values
        given, found, adders = self._room(rows.shape[1], len(rows) == 1)
        for first in range(0, len(rows), width := given.shape[1]):
            some = rows[first : first + width]
            given[:, : len(some)], found[:] = some.T, 0
            for add in adders:
                add.call()
            values[first : first + width] = found.T[: len(some)]
        return values

    def _whole(self, row: Array, load: float) -> Array:
        return self._of_loops(row, load)

    def _lane_room(self, length: int, is_alone: bool) -> tuple[Array, Array, list[Adder]]:
        lanes = target().alone if is_alone else target()
        given, found = lanes.array(length), lanes.array(self.size)
        return given, found, self.adders(found, given)

    def compile_lanes(self) -> None:
        """Or raise a NoLanes."""
        _ = self._lane_loops

    @cached_property
    def _lane_loops(self) -> list[LaneLoop]:
        groups = grouped(self.loops, lambda loop: loop.over)
        return [LaneLoop(loops, target()) for loops in groups.values()]

    @cached_property
    def _is_in_lanes(self) -> bool:
        with suppress(NoLanes):
            return self._variables.in_lanes and bool(self._lane_loops)
        return False

    def _of_loops(
        self, row: Array, load: float, cells: ByCell | None = None, out: Array | None = None
    ) -> Array:
        values, row = np.empty(self.size) if out is None else out, np.ascontiguousarray(row, float)
        values.fill(0)
        if self._is_in_lanes:
            for add in self.adders(values, row, cells):
                add(load)
        else:
            for loop in self.loops:
                loop.add_to(values, row, load)
        if self.rest:
            self._variables.domain.load.value = load
            self._variables.copy_to_dolfinx(row)
        return values


class ScalarAssembler(Assembler):
    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(form, variables)
        self.loops = as_loops(self._looped, variables, lambda cells: np.zeros((len(cells), 1)))
        self.size = 1

    def __call__(self, m: Array, u: Array) -> float:
        return float(self._whole(self._variables.row(m, u), 1.0)[0])

    def _whole(self, row: Array, load: float) -> Array:
        return np.asarray(self._of_loops(row, load) + sum(map(fem.assemble_scalar, self.rest)))


class CellAssembler(Assembler):
    """Each cell's own tensor, of so many entries, for a form with no inputs or state."""

    def __init__(self, form: Any, variables: Variables, entries: int) -> None:
        super().__init__(form, variables)
        own = np.arange(entries)
        self.loops = as_loops(self._looped, variables, lambda cells: cells[:, None] * entries + own)
        self.size = entries * len(variables.domain.cell_numbers)

    def __call__(self) -> Array:
        return self._of_loops(_NOTHING, 1.0)


class VectorAssembler(Assembler):
    """Its test function is of the states' space unless told."""

    def __init__(self, form: Any, variables: Variables, space: Space | None = None) -> None:
        super().__init__(form, variables)
        self._space = space = space or variables.space
        self.loops = as_loops(self._looped, variables, lambda cells: space.cell_entries[cells])
        self.size = space.size

    def __call__(self, row: Array = _NOTHING, load: float = 1.0) -> Array:
        return self._whole(row, load)

    def _whole(self, row: Array, load: float) -> Array:
        vector = self._of_loops(row, load)
        for part in self.rest:
            np.add.at(vector, self._space.entry_of_dof, fem.assemble_vector(part).array)
        return vector


class MatrixAssembler(Assembler):
    """All its matrices share the indices of `pattern`. Spaces are the states' unless told."""

    def __init__(
        self,
        form: Any,
        variables: Variables,
        rows: Space | None = None,
        columns: Space | None = None,
    ) -> None:
        super().__init__(form, variables)
        rows, columns = rows or variables.space, columns or variables.space
        of_cells = CellPattern(rows, columns)
        self.pattern, positions = of_cells.matrix, of_cells.positions
        self._matrices = [fem.create_matrix(part) for part in self.rest]
        self._positions: list[Array] = []
        if self.rest:
            others = [_keys(matrix, rows, columns) for matrix in self._matrices]
            self.pattern, (moved, *self._positions) = _joined(self.pattern, others)

            def positions(cells: Array) -> Array:
                return np.asarray(moved[of_cells.positions(cells)])

        self.loops, self.size = as_loops(self._looped, variables, positions), self.pattern.nnz

    def __call__(
        self,
        row: Array = _NOTHING,
        load: float = 1.0,
        cells: ByCell | None = None,
        out: Array | None = None,
    ) -> csr_array:
        values = self._of_loops(row, load, cells, out)
        for part, matrix, positions in zip(self.rest, self._matrices, self._positions, strict=True):
            matrix.data[:] = 0
            np.add.at(values, positions, fem.assemble_matrix(matrix, part).data)
        return with_values(self.pattern, values)

    @cached_property
    def by_entry(self) -> tuple[Array, csr_array]:
        """Each entry's row, and the matrix that adds up the entries of each column."""
        rows, columns = self.pattern.tocoo().coords
        ones = np.ones(self.size), (columns, np.arange(self.size))
        return rows, csr_array(ones, (self.pattern.shape[1], self.size))


@dataclass(frozen=True)
class LaneMatrices:
    """One in each lane. In `weights @ matrices`, each row of weights meets its own lane's."""

    assembler: MatrixAssembler
    values: Array
    __array_ufunc__ = None  # or NumPy would try the product itself

    def __rmatmul__(self, weights: Array) -> Array:
        rows, sums = self.assembler.by_entry
        return np.asarray(sums @ (self.values * weights.T.take(rows, axis=0))).T


def with_values(pattern: csr_array, values: Array) -> csr_array:
    matrix = csr_array(pattern)
    matrix.data = values
    return matrix


def _joined(pattern: csr_array, others: list[Array]) -> tuple[csr_array, list[Array]]:
    """The pattern with these keys too, and where its own entries and each list of keys went."""
    height, width = pattern.shape[0], np.int64(pattern.shape[1])
    lists = [
        np.repeat(np.arange(height), np.diff(pattern.indptr)) * width + pattern.indices,
        *others,
    ]
    keys = np.unique(np.concatenate(lists))
    starts = np.searchsorted(keys, np.arange(height + 1) * width)
    joined = csr_array((np.zeros(len(keys)), indices(keys % width), indices(starts)), pattern.shape)
    return joined, [np.searchsorted(keys, some) for some in lists]


def _keys(matrix: Any, rows: Space, columns: Space) -> Array:
    """row * columns + column in our order, for each entry of a blocked DOLFINx matrix."""
    block_rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    row = rows.entry_of_dof.reshape(-1, matrix.block_size[0])[block_rows]
    column = columns.entry_of_dof.reshape(-1, matrix.block_size[1])[matrix.indices]
    return np.asarray(row[:, :, None] * np.int64(columns.size) + column[:, None, :]).ravel()
