"""Assembling one form many times, straight into our node order."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from reprolab.arrays import Array
from reprolab.fem.domain import Domain, Space
from reprolab.fem.forms import coefficients_of, split
from reprolab.fem.jit import compile_c, compile_form
from reprolab.fem.quadrature import by_rule

_DECLARATION = """void cell_loop(uintptr_t, int64_t, const double *, const double *,
    const int32_t *, int, const double *, const int32_t *, int, double *, const int32_t *, int);"""


class Fields:
    """The UFL coefficients that change between assemblies, with their values in our order."""

    def __init__(self, *spaces: Space) -> None:
        self.functions = [fem.Function(space.dolfinx) for space in spaces]
        self.spaces = dict(zip(self.functions, spaces, strict=True))
        starts = np.cumsum([0, *(space.size for space in spaces)])
        self.starts = dict(zip(self.functions, map(int, starts), strict=False))
        self.values = np.zeros(starts[-1])

    def __getitem__(self, function: Any) -> Array:
        start = self.starts[function]
        return self.values[start : start + self.spaces[function].size]

    def copy_to_dolfinx(self) -> None:
        for function, space in self.spaces.items():
            function.x.array[:] = self[function][space.entry_of_dof]


class CellLoop:
    """Integrals over all cells, by FFCx's kernels, with everything but the values prepared."""

    def __init__(self, form: Any, domain: Domain, fields: Fields, positions: Array) -> None:
        self._c = compile_c(Path(__file__).with_name("cell_loop.c"), _DECLARATION)
        self._form = compile_form(form)
        compiled, ffi = self._form.ufcx_form, self._form.module.ffi
        self._kernels = [
            int(ffi.cast("uintptr_t", compiled.form_integrals[i].tabulate_tensor_float64))
            for i in range(compiled.form_integral_offsets[1])
        ]
        used = [
            form.coefficients()[compiled.original_coefficient_positions[i]]
            for i in range(compiled.num_coefficients)
        ]
        gathered = [
            fields.starts[function] + fields.spaces[function].cell_entries for function in used
        ]
        geometry = domain.dolfinx.geometry
        self._constants = form.constants()
        self._arguments = (
            self._pointer("double", geometry.x),
            *self._table(geometry.dofmaps[0]),
            self._pointer("double", fields.values),
            *self._table(np.hstack([positions[:, :0], *gathered])),
        )
        self._cells, self._positions = len(positions), self._table(positions)

    def add_to(self, out: Array) -> None:
        values = np.concatenate([[], *(np.ravel(constant.value) for constant in self._constants)])
        constants, target = self._pointer("double", values), self._pointer("double", out)
        for kernel in self._kernels:
            self._c.lib.cell_loop(
                kernel, self._cells, constants, *self._arguments, target, *self._positions
            )

    def _pointer(self, c_type: str, array: Array) -> Any:
        return self._c.ffi.from_buffer(f"{c_type}[]", array)  # keeps the array alive

    def _table(self, rows: Array) -> tuple[Any, int]:
        return self._pointer("int32_t", np.ascontiguousarray(rows, np.int32)), rows.shape[1]


def _split_for_loop(form: Any, fields: Fields) -> tuple[list[Any], list[Any]]:
    """The forms that the cell loop takes, and the compiled rest for DOLFINx."""
    looped, rest = split(
        form,
        lambda integral: (
            integral.integral_type() == "cell"
            and integral.subdomain_id() == "everywhere"
            and coefficients_of(integral) <= set(fields.functions)
        ),
    )
    return by_rule(looped), [compile_form(part) for part in by_rule(rest)]


class VectorAssembler:
    def __init__(self, form: Any, space: Space, fields: Fields) -> None:
        self._space, self._fields = space, fields
        looped, self._rest = _split_for_loop(form, fields)
        self._loops = [CellLoop(part, space.domain, fields, space.cell_entries) for part in looped]

    def __call__(self) -> Array:
        vector = np.zeros(self._space.size)
        for part in self._rest:
            self._fields.copy_to_dolfinx()
            vector[self._space.entry_of_dof] += fem.assemble_vector(part).array
        for loop in self._loops:
            loop.add_to(vector)
        return vector


class MatrixAssembler:
    """Each call refills and returns the same matrix, whose pattern never changes."""

    def __init__(self, form: Any, rows: Space, columns: Space, fields: Fields) -> None:
        self._fields = fields
        looped, self._rest = _split_for_loop(form, fields)
        width = np.int64(columns.size)
        keys = (rows.cell_entries[:, :, None] * width + columns.cell_entries[:, None, :]).ravel()
        self._rest_matrices = [fem.create_matrix(part) for part in self._rest]
        others = [_keys(matrix, rows, columns) for matrix in self._rest_matrices]
        pattern = np.unique(np.concatenate([keys, *others]))
        starts = np.searchsorted(pattern, np.arange(rows.size + 1) * width)
        self.matrix = csr_array(
            (np.zeros(len(pattern)), (pattern % width).astype(np.int32), starts.astype(np.int32)),
            shape=(rows.size, columns.size),
        )
        self._rest_positions = [np.searchsorted(pattern, some) for some in others]
        by_cell = np.searchsorted(pattern, keys).reshape(len(rows.cell_entries), -1)
        self._loops = [CellLoop(part, rows.domain, fields, by_cell) for part in looped]

    def __call__(self) -> csr_array:
        self.matrix.data[:] = 0
        for part, matrix, positions in zip(
            self._rest, self._rest_matrices, self._rest_positions, strict=True
        ):
            self._fields.copy_to_dolfinx()
            matrix.data[:] = 0
            self.matrix.data[positions] += fem.assemble_matrix(matrix, part).data
        for loop in self._loops:
            loop.add_to(self.matrix.data)
        return self.matrix


def _keys(matrix: Any, rows: Space, columns: Space) -> Array:
    """row * columns + column in our order, for each entry of a blocked DOLFINx matrix."""
    block_rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    row = rows.entry_of_dof.reshape(-1, rows.components)[block_rows]
    column = columns.entry_of_dof.reshape(-1, columns.components)[matrix.indices]
    return np.asarray(row[:, :, None] * np.int64(columns.size) + column[:, None, :]).ravel()
