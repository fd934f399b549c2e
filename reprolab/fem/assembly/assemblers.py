"""Assembling one form many times, straight into our order of values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.kernels import LaneLoop
from reprolab.fem.assembly.loops import Loop, as_loops, can_loop, rule_of
from reprolab.fem.forms.calculus import compilable, grouped, split
from reprolab.fem.forms.variables import Space, Variables
from reprolab.fem.native.jit import compile_form
from reprolab.fem.native.lanes import target

_NOTHING = np.zeros(1)


class Assembler:
    """A form's `size` values, from a row of `Variables`. A form without them needs no row."""

    loops: list[Loop]
    size: int

    def __init__(self, form: Any, variables: Variables) -> None:
        self._variables = variables
        self._looped, rest = split(compilable(form), lambda term: can_loop(term, variables))
        by_rule = grouped(rest.integrals(), rule_of).values()
        self.rest = [compile_form(ufl.Form(terms)) for terms in by_rule]  # for DOLFINx's own loops

    def in_lanes(self, out: Array, rows: Array, loads: Array) -> Callable[[], None]:
        """A call that fills `out`, if there is no `rest`. All three have a column for each lane."""
        adders = [loop.adder(out, rows, loads) for loop in self._lane_loops]

        def assemble() -> None:
            out.fill(0)
            for add in adders:
                add()

        return assemble

    @cached_property
    def _lane_loops(self) -> list[LaneLoop]:
        groups = grouped(self.loops, lambda loop: loop.over)
        return [LaneLoop(loops, target()) for loops in groups.values()]

    def _of_loops(self, row: Array, load: float) -> Array:
        values = np.zeros(self.size)
        for loop in self.loops:
            loop.add_to(values, row, load)
        if self.rest:
            self._variables.domain.load.value = load
            self._variables.copy_to_dolfinx(row)
        return values


class ScalarAssembler(Assembler):
    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(form, variables)
        positions = np.zeros((len(variables.domain.cell_numbers), 1))
        self.loops, self.size = as_loops(self._looped, variables, positions), 1

    def __call__(self, m: Array, u: Array) -> float:
        (total,) = self._of_loops(self._variables.row(m, u), 1.0)
        return float(total + sum(map(fem.assemble_scalar, self.rest)))


class VectorAssembler(Assembler):
    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(form, variables)
        self.loops = as_loops(self._looped, variables, variables.space.cell_entries)
        self.size = variables.space.size

    def __call__(self, row: Array = _NOTHING, load: float = 1.0) -> Array:
        vector = self._of_loops(row, load)
        for part in self.rest:
            np.add.at(vector, self._variables.space.entry_of_dof, fem.assemble_vector(part).array)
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
        width = np.int64(columns.size)
        keys = (rows.cell_entries[:, :, None] * width + columns.cell_entries[:, None, :]).ravel()
        self._matrices = [fem.create_matrix(part) for part in self.rest]
        others = [_keys(matrix, rows, columns) for matrix in self._matrices]
        pattern = np.unique(np.concatenate([keys, *others]))
        starts = np.searchsorted(pattern, np.arange(rows.size + 1) * width)
        self.pattern = csr_array(
            (np.zeros(len(pattern)), (pattern % width).astype(np.int32), starts.astype(np.int32)),
            shape=(rows.size, columns.size),
        )
        self._positions = [np.searchsorted(pattern, some) for some in others]
        by_cell = np.searchsorted(pattern, keys).reshape(len(rows.cell_entries), -1)
        self.loops, self.size = as_loops(self._looped, variables, by_cell), len(pattern)

    def __call__(self, row: Array = _NOTHING, load: float = 1.0) -> csr_array:
        values = self._of_loops(row, load)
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


def _keys(matrix: Any, rows: Space, columns: Space) -> Array:
    """row * columns + column in our order, for each entry of a blocked DOLFINx matrix."""
    block_rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    row = rows.entry_of_dof.reshape(-1, matrix.block_size[0])[block_rows]
    column = columns.entry_of_dof.reshape(-1, matrix.block_size[1])[matrix.indices]
    return np.asarray(row[:, :, None] * np.int64(columns.size) + column[:, None, :]).ravel()
