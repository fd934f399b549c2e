"""Assembling one form many times, straight into our order of values."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.loops import Loop, as_loops, can_loop
from reprolab.fem.forms.calculus import split
from reprolab.fem.forms.compilable import compilable
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.quadrature import by_rule
from reprolab.fem.forms.space import Space
from reprolab.fem.forms.variables import Variables
from reprolab.fem.native.jit import compile_form

_NOTHING = np.zeros(1)


class _Assembler:
    """Calls take a row of `Variables`. A form without them needs none."""

    loops: list[Loop]

    def __init__(self, form: Any, domain: Domain, variables: Variables | None) -> None:
        self._domain, self._variables = domain, variables
        self._looped, rest = split(compilable(form), lambda term: can_loop(term, domain, variables))
        self.rest = [compile_form(part) for part in by_rule(rest)]

    def _add_loops(self, out: Array, row: Array, load: float) -> None:
        for loop in self.loops:
            loop.add_to(out, row, load)
        if self.rest and self._variables:
            self._domain.load.value = load
            self._variables.copy_to_dolfinx(row)


class ScalarAssembler(_Assembler):
    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(form, variables.domain, variables)
        positions = np.zeros((len(self._domain.cell_numbers), 1))
        self.loops = as_loops(self._looped, self._domain, variables, positions)

    def __call__(self, row: Array) -> float:
        total = np.zeros(1)
        self._add_loops(total, row, 1.0)
        return float(total[0] + sum(map(fem.assemble_scalar, self.rest)))


class VectorAssembler(_Assembler):
    def __init__(self, form: Any, space: Space, variables: Variables | None = None) -> None:
        super().__init__(form, space.domain, variables)
        self._space = space
        self.loops = as_loops(self._looped, space.domain, variables, space.cell_entries)

    def __call__(self, row: Array = _NOTHING, load: float = 1.0) -> Array:
        vector = np.zeros(self._space.size)
        self._add_loops(vector, row, load)
        for part in self.rest:
            np.add.at(vector, self._space.entry_of_dof, fem.assemble_vector(part).array)
        return vector


class MatrixAssembler(_Assembler):
    """Every matrix that it gives shares the indices of `pattern`."""

    def __init__(
        self, form: Any, rows: Space, columns: Space, variables: Variables | None = None
    ) -> None:
        super().__init__(form, rows.domain, variables)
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
        self.loops = as_loops(self._looped, rows.domain, variables, by_cell)

    def __call__(self, row: Array = _NOTHING, load: float = 1.0) -> csr_array:
        values = np.zeros(self.pattern.nnz)
        self._add_loops(values, row, load)
        for part, matrix, positions in zip(self.rest, self._matrices, self._positions, strict=True):
            matrix.data[:] = 0
            np.add.at(values, positions, fem.assemble_matrix(matrix, part).data)
        return with_values(self.pattern, values)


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
