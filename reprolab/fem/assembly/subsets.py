"""Assembles a few entries of a vector, from only the cells that touch them.

A *row* is the flat array from which a form's coefficients take their values for one sample. The
loops here get a short copy of it, so that the cost does not grow with the rest of the mesh.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import Assembler, VectorAssembler
from reprolab.fem.assembly.loops import CellLoop
from reprolab.fem.native.calls import as_int32


class EntryAssembler(Assembler):
    """Gives some `entries` of a linear form's vector, with the same bits as the whole assembly."""

    def __init__(self, whole: VectorAssembler, entries: Array) -> None:
        self._whole, self._entries = whole, entries
        self._variables = whole._variables
        self._lane_buffers = cache(self._create_lane_buffers)
        self.dolfinx_forms = []
        loops = [
            _on_cells(loop, is_needed)
            for loop in whole.loops
            if (is_needed := np.isin(loop.positions, entries).any(axis=1)).any()
        ]
        tables = [table for loop in loops for table in _row_tables(loop)]
        self._row_entries = np.unique(np.concatenate([[0], *map(np.ravel, tables)]))
        # The entries that are not wanted all add to one more, which is then dropped.
        self.size = len(entries) + 1
        positions = np.full(whole.size, len(entries))
        positions[entries] = np.arange(len(entries))
        self.loops = [self._renumbered(loop, positions) for loop in loops]

    def __call__(self, m: Array, u: Array) -> Array:
        """Return the entries for a batch of inputs and states, as (samples, entries)."""
        variables, wanted = self._variables, self._row_entries
        if self._whole.dolfinx_forms:  # DOLFINx assembles over all of its cells
            return self._whole.assemble_rows(variables.row(m, u)).take(self._entries, axis=1)
        if variables.moving_mesh:
            short_rows = variables.row(m, u).take(wanted, axis=1)
        else:  # the same, without a copy of the whole batch
            of_inputs, of_state = np.split(wanted, [np.searchsorted(wanted, m.shape[1])])
            short_rows = np.hstack([m[:, of_inputs], u[:, of_state - m.shape[1]]])
        return self.assemble_rows(short_rows)[:, :-1]

    def _require_coordinates(self, row: Array) -> None:
        """Check nothing, since taking the short row has checked the length of the whole one."""

    def _renumbered(self, loop: CellLoop, positions: Array) -> CellLoop:
        def in_short_row(indices: Array) -> Array:
            return as_int32(np.searchsorted(self._row_entries, indices))

        coordinates = loop.coordinate_indices
        return replace(
            loop,
            coefficient_indices={
                function: in_short_row(indices)
                for function, indices in loop.coefficient_indices.items()
            },
            coordinate_indices=None if coordinates is None else in_short_row(coordinates),
            positions=as_int32(positions[loop.positions]),
        )


def _on_cells(loop: CellLoop, mask: Array) -> CellLoop:
    coordinates = loop.coordinate_indices
    return replace(
        loop,
        cells=loop.cells[mask],
        facets=loop.facets[mask],
        cell_points=loop.cell_points[mask],
        coefficient_indices={
            function: indices[mask] for function, indices in loop.coefficient_indices.items()
        },
        coordinate_indices=None if coordinates is None else coordinates[mask],
        positions=loop.positions[mask],
    )


def _row_tables(loop: CellLoop) -> list[Array]:
    """Return the loop's tables of indices into a row."""
    coordinates = [] if loop.coordinate_indices is None else [loop.coordinate_indices]
    return [*loop.coefficient_indices.values(), *coordinates]
