"""Which entries a matrix has, and where each cell adds to them."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from reprolab.base.arrays import Array
from reprolab.fem.forms.variables import Space
from reprolab.fem.native.calls import indices

_CELLS_AT_ONCE = 4096


class CellPattern:
    """All that cells couple. It is found point by point, since a point's components are alike."""

    def __init__(self, rows: Space, columns: Space) -> None:
        self._rows, self._columns = _Points(rows), _Points(columns)
        graph = self._rows.by_cell.T @ self._columns.by_cell
        if rows is columns:  # no cell has a periodic side's repeated points, but PETSc needs them
            graph += eye_array(graph.shape[0], dtype=bool)
        self._graph = graph = graph.tocsr()
        graph.sort_indices()
        widths = self._columns.components[graph.indices]
        before = np.concatenate([[0], np.cumsum(widths)])
        lengths = np.diff(before[graph.indptr])
        # Where each point's columns begin within a row.
        graph.data = indices(
            before[:-1] - np.repeat(before[graph.indptr[:-1]], np.diff(graph.indptr))
        )
        entries = np.repeat(indices(self._columns.first[graph.indices] - before[:-1]), widths)
        entries += np.arange(len(entries), dtype=np.int32)
        by_point = csr_array(
            (np.zeros(len(entries), bool), entries, indices(before[graph.indptr])),
            shape=(len(lengths), columns.size),
        )
        whole = by_point[np.repeat(np.arange(len(lengths)), self._rows.components)]
        start, stop = rows.parts[0].start, rows.parts[-1].span.stop
        starts = np.pad(whole.indptr, (start, rows.size - stop), mode="edge")
        self.matrix = csr_array(
            (np.zeros(whole.nnz), indices(whole.indices), indices(starts)),
            shape=(rows.size, columns.size),
        )

    def positions(self, cells: Array) -> Array:
        """(cells, entries of a cell's matrix)."""
        rows, columns = self._rows, self._columns
        found = np.empty((len(cells), len(rows.point_of), len(columns.point_of)), np.int32)
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            some, own = cells[first : first + _CELLS_AT_ONCE], found[first : first + _CELLS_AT_ONCE]
            pairs = np.broadcast_arrays(rows.cells[some, :, None], columns.cells[some, None, :])
            within = self._graph[pairs[0].ravel(), pairs[1].ravel()].reshape(pairs[0].shape)
            own[:] = (within[:, :, columns.point_of] + columns.component_of)[:, rows.point_of]
            own += self.matrix.indptr[rows.cell_entries[some]][:, :, None]
        return found.reshape(len(cells), found.shape[1] * found.shape[2])


class _Points:
    """A space's points, those of one part after another's."""

    def __init__(self, space: Space) -> None:
        parts, self.cell_entries = space.parts, space.cell_entries
        counts = [len(part.points) for part in parts]
        self.components = np.repeat([part.components for part in parts], counts)
        self.first = parts[0].start + np.cumsum(self.components) - self.components  # entry
        before = np.cumsum([0, *counts])
        self.cells = indices(np.hstack([cells + before[i] for i, cells in enumerate(space.cells)]))
        starts = np.arange(0, self.cells.size + 1, self.cells.shape[1], dtype=np.int32)
        ones = np.ones(self.cells.size, bool), self.cells.ravel(), starts
        self.by_cell = csr_array(ones, shape=(len(self.cells), before[-1]))
        # For each of a cell's entries.
        of_a_cell = self.components[self.cells[0]]
        self.point_of = np.repeat(np.arange(len(of_a_cell)), of_a_cell)
        self.component_of = indices(np.concatenate(list(map(np.arange, of_a_cell))))
