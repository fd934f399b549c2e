"""Assembles one UFL form many times, as a scalar, a vector or a sparse matrix.

An assembler prepares everything that does not change, and is then called with a *row*: one flat
array that holds a sample's inputs m followed by its state u, from which the form's coefficients
take their values. `variables.row` builds it, and appends the coordinates of a mesh that moves.
Results are in reprolab's order of values, which differs from DOLFINx's. The *load* is the factor on
the external forces, which is below 1 only during load stepping.

`variables` holds the problem's mesh, its function spaces and the UFL functions of m and u. In a
`Space`, `entry_of_dof` gives our index of each DOLFINx degree of freedom, and `cell_entries` gives
our indices for each cell. `traces`, where it is given, receives the sum of the absolute diagonal
entries of each element matrix, which measures the cell's stiffness.

Each integral is assembled in the first of three ways that is available:

1. by our C++ loops (`kernels`), which can also put a different row in each lane, or element, of a
   SIMD vector;
2. by our C loop (`loops`), if the C++ code is turned off or cannot be compiled;
3. by DOLFINx, for interior facets and for functions that a user has created.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.kernels import Adder, CellTraces, LaneLoop
from reprolab.fem.assembly.loops import CellLoop, build_loops, fits_our_loops, quadrature_key
from reprolab.fem.assembly.patterns import CellPattern
from reprolab.fem.forms.calculus import group_by, split_integrals, with_float_literals
from reprolab.fem.forms.variables import Space, Variables
from reprolab.fem.native.calls import as_int32
from reprolab.fem.native.jit import compile_form
from reprolab.fem.native.lanes import LaneCompileError, target

_NO_ROW = np.zeros(1)  # for a form that has no coefficients


class Assembler:
    """The base class, which assembles a form into a flat array of `size` values."""

    loops: list[CellLoop]
    size: int

    def __init__(self, form: Any, variables: Variables) -> None:
        self._variables = variables
        self._lane_buffers = cache(self._create_lane_buffers)
        self._form_for_loops, others = split_integrals(
            with_float_literals(form), lambda integral: fits_our_loops(integral, variables)
        )
        by_rule = group_by(others.integrals(), quadrature_key).values()
        # The compiled forms of the integrals that DOLFINx must assemble.
        self.dolfinx_forms = [compile_form(ufl.Form(integrals)) for integrals in by_rule]

    def adders(self, out: Array, rows: Array, traces: CellTraces | None = None) -> list[Adder]:
        """Return the C++ calls that add the form, evaluated at `rows`, to `out`.

        Both arrays have a column for each lane, or hold a single sample. The calls leave out the
        integrals that DOLFINx must assemble. Raises a LaneCompileError if they cannot be compiled.
        """
        self._require_coordinates(rows)
        return [loop.bind(out, rows, traces) for loop in self._lane_loops]

    def assemble_rows(self, rows: Array) -> Array:
        """Assemble for each row at the full load, and return an array of shape (rows, size)."""
        values = np.empty((len(rows), self.size))
        if self.dolfinx_forms or not self._uses_lanes:
            for index, row in enumerate(rows):
                values[index] = self._assemble(row, 1.0)
            return values
        lane_rows, lane_values, adders = self._lane_buffers(rows.shape[1], len(rows) == 1)
        width = lane_rows.shape[1]
        for first in range(0, len(rows), width):
            block = rows[first : first + width]
            lane_rows[:, : len(block)] = block.T
            lane_values[:] = 0
            for adder in adders:
                adder.call()
            values[first : first + width] = lane_values.T[: len(block)]
        return values

    def compile_lanes(self) -> None:
        """Compile the C++ loops, or raise a LaneCompileError."""
        _ = self._lane_loops

    def _assemble(self, row: Array, load: float) -> Array:
        """Return the flat values for one row. Subclasses add the integrals of DOLFINx."""
        return self._run_loops(row, load)

    def _run_loops(
        self, row: Array, load: float, traces: CellTraces | None = None, out: Array | None = None
    ) -> Array:
        """Assemble the integrals of our own loops, and copy the row into DOLFINx's functions.

        The caller then lets DOLFINx assemble the remaining integrals.
        """
        self._require_coordinates(row)
        row = np.ascontiguousarray(row, float)
        values = np.empty(self.size) if out is None else out
        values.fill(0)
        if self._uses_lanes:
            for adder in self.adders(values, row, traces):
                adder(load)
        else:
            for loop in self.loops:
                loop.add_to(values, row, load)
        if self.dolfinx_forms:
            self._variables.domain.load.value = load
            self._variables.copy_to_dolfinx(row)
        return values

    def _require_coordinates(self, row: Array) -> None:
        """Keep the compiled loops from reading past the end of a row."""
        if self._variables.moving_mesh and len(row) < self._variables.row_size:
            raise ValueError("the row lacks the mesh's coordinates; build it with `variables.row`")

    def _create_lane_buffers(
        self, row_size: int, is_single_sample: bool
    ) -> tuple[Array, Array, list[Adder]]:
        # `target()` describes this processor's SIMD vectors. Its `zeros` has a column per lane.
        lanes = target().single_sample if is_single_sample else target()
        rows, values = lanes.zeros(row_size), lanes.zeros(self.size)
        return rows, values, self.adders(values, rows)

    @cached_property
    def _lane_loops(self) -> list[LaneLoop]:
        # A loop's region is its integral type and subdomain. Loops over one region run together.
        by_region = group_by(self.loops, lambda loop: loop.region)
        return [LaneLoop(loops, target()) for loops in by_region.values()]

    @cached_property
    def _uses_lanes(self) -> bool:
        """Whether the C++ loops are turned on (`in_lanes`), exist, and can be compiled."""
        with suppress(LaneCompileError):
            return self._variables.in_lanes and bool(self._lane_loops)
        return False


class ScalarAssembler(Assembler):
    """Assembles a form that has no test function."""

    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(form, variables)
        # The last argument gives each cell's positions in the result. Here all add to entry 0.
        self.loops = build_loops(
            self._form_for_loops, variables, lambda cells: np.zeros((len(cells), 1))
        )
        self.size = 1

    def __call__(self, m: Array, u: Array) -> float:
        return float(self._assemble(self._variables.row(m, u), 1.0)[0])

    def _assemble(self, row: Array, load: float) -> Array:
        return np.asarray(
            self._run_loops(row, load) + sum(map(fem.assemble_scalar, self.dolfinx_forms))
        )


class CellAssembler(Assembler):
    """Computes the element tensors of a form without coefficients, and does not add them up.

    The result is flat, with `tensor_size` entries for each cell in turn.
    """

    def __init__(self, form: Any, variables: Variables, tensor_size: int) -> None:
        super().__init__(form, variables)

        def positions(cells: Array) -> Array:
            return np.asarray(cells[:, None] * tensor_size + np.arange(tensor_size))

        self.loops = build_loops(self._form_for_loops, variables, positions)
        self.size = tensor_size * len(variables.domain.original_cell_numbers)

    def __call__(self) -> Array:
        return self._run_loops(_NO_ROW, 1.0)


class VectorAssembler(Assembler):
    """Assembles a linear form. Its test function is in `space`, by default that of the state."""

    def __init__(self, form: Any, variables: Variables, space: Space | None = None) -> None:
        super().__init__(form, variables)
        self._space = space or variables.space
        cell_entries = self._space.cell_entries
        self.loops = build_loops(self._form_for_loops, variables, lambda cells: cell_entries[cells])
        self.size = self._space.size

    def __call__(self, row: Array = _NO_ROW, load: float = 1.0) -> Array:
        return self._assemble(row, load)

    def _assemble(self, row: Array, load: float) -> Array:
        vector = self._run_loops(row, load)
        for form in self.dolfinx_forms:
            np.add.at(vector, self._space.entry_of_dof, fem.assemble_vector(form).array)
        return vector


class MatrixAssembler(Assembler):
    """Assembles a bilinear form. All its matrices share the index arrays of `pattern`.

    `rows` and `columns` are the test and the trial space, by default that of the state.
    """

    def __init__(
        self,
        form: Any,
        variables: Variables,
        rows: Space | None = None,
        columns: Space | None = None,
    ) -> None:
        super().__init__(form, variables)
        rows = rows or variables.space
        columns = columns or variables.space
        cell_pattern = CellPattern(rows, columns)
        self.pattern = cell_pattern.matrix
        positions = cell_pattern.positions  # maps cells to their entries among the matrix's values
        self._dolfinx_matrices = list(map(_create_dolfinx_matrix, self.dolfinx_forms))
        self._dolfinx_positions: list[Array] = []  # where their values go among ours
        if self.dolfinx_forms:  # interior facets couple neighbouring cells, so the pattern may grow
            keys = [_entry_keys(matrix, rows, columns) for matrix in self._dolfinx_matrices]
            self.pattern, (moved, *self._dolfinx_positions) = _extend_pattern(self.pattern, keys)

            def positions(cells: Array) -> Array:
                return np.asarray(moved[cell_pattern.positions(cells)])

        self.loops = build_loops(self._form_for_loops, variables, positions)
        self.size = self.pattern.nnz

    def __call__(
        self,
        row: Array = _NO_ROW,
        load: float = 1.0,
        traces: CellTraces | None = None,
        out: Array | None = None,
    ) -> csr_array:
        """Return the matrix. Its values are stored in `out`, and `traces` is filled, if given."""
        values = self._run_loops(row, load, traces, out)
        for form, matrix, positions in zip(
            self.dolfinx_forms, self._dolfinx_matrices, self._dolfinx_positions, strict=True
        ):
            np.add.at(values, positions, _assemble_with_dolfinx(form, matrix))
        return with_values(self.pattern, values)

    @cached_property
    def entry_rows_and_column_sums(self) -> tuple[Array, csr_array]:
        """The row index of each stored entry, and the matrix that sums each column's entries."""
        rows, columns = self.pattern.tocoo().coords
        ones = np.ones(self.size), (columns, np.arange(self.size))
        return rows, csr_array(ones, (self.pattern.shape[1], self.size))


@dataclass(frozen=True)
class LaneMatrices:
    """One matrix in each lane. `vectors @ matrices` multiplies row i by the matrix in lane i."""

    assembler: MatrixAssembler
    values: Array  # (entries, lanes)
    __array_ufunc__ = None  # makes NumPy leave the product to __rmatmul__

    def __rmatmul__(self, vectors: Array) -> Array:
        entry_rows, column_sums = self.assembler.entry_rows_and_column_sums
        return np.asarray(column_sums @ (self.values * vectors.T.take(entry_rows, axis=0))).T


def with_values(pattern: csr_array, values: Array) -> csr_array:
    """Return the matrix with this pattern and these values, without copying either."""
    matrix = csr_array(pattern)
    matrix.data = values
    return matrix


def _has_square_blocks(form: Any) -> bool:
    return len({space.dofmaps[0].bs for space in form.function_spaces}) == 1


def _create_dolfinx_matrix(form: Any) -> Any:
    return fem.create_matrix(form, None if _has_square_blocks(form) else la.BlockMode.expanded)


def _assemble_with_dolfinx(form: Any, matrix: Any) -> Array:
    """Return the values of a compiled form, in the order of `matrix.data`."""
    if _has_square_blocks(form):
        matrix.data[:] = 0
        return np.asarray(fem.assemble_matrix(matrix, form).data)
    # DOLFINx assembles a vector field against a scalar one only into PETSc's matrices.
    assembled = petsc.assemble_matrix(form)
    assembled.assemble()
    values = np.array(assembled.getValuesCSR()[2])
    assembled.destroy()
    return values


def _entry_keys(matrix: Any, rows: Space, columns: Space) -> Array:
    """Return the key of each entry of a blocked DOLFINx matrix.

    The key of the entry (i, j), in our order of values, is i * (the number of columns) + j.
    """
    block_rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    i = rows.entry_of_dof.reshape(-1, matrix.block_size[0])[block_rows]
    j = columns.entry_of_dof.reshape(-1, matrix.block_size[1])[matrix.indices]
    return np.asarray(i[:, :, None] * np.int64(columns.size) + j[:, None, :]).ravel()


def _extend_pattern(pattern: csr_array, new_keys: list[Array]) -> tuple[csr_array, list[Array]]:
    """Add the entries that have these keys to a pattern.

    Returns the new pattern, and the positions in it of the old entries and of each array of keys.
    """
    height, width = pattern.shape[0], np.int64(pattern.shape[1])
    old_keys = np.repeat(np.arange(height), np.diff(pattern.indptr)) * width + pattern.indices
    all_keys = np.unique(np.concatenate([old_keys, *new_keys]))
    row_starts = np.searchsorted(all_keys, np.arange(height + 1) * width)
    arrays = np.zeros(len(all_keys)), as_int32(all_keys % width), as_int32(row_starts)
    positions = [np.searchsorted(all_keys, keys) for keys in (old_keys, *new_keys)]
    return csr_array(arrays, pattern.shape), positions
