"""The elimination order and the supernodes of a sparse pattern: all that its matrices share."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from reprolab.base.arrays import Array

WIDEST = 32
_ZEROS = 0.1  # of a supernode's entries: storing a few makes wider ones, which are faster


@dataclass(frozen=True)
class Supernodes:
    """The fields of `Pattern` in sparse.cpp. Unknowns go by their place in `order`."""

    order: Array
    columns: Array  # where each supernode's begin
    row_starts: Array
    rows: Array
    panels: Array  # where each supernode's entries begin
    update_starts: Array
    updates: Array  # rows of (earlier supernode, the range of its rows that are this one's columns)
    load_starts: Array
    load_from: Array  # rows of (an entry of the matrix, its mirror image)
    load_to: Array

    @property
    def operations(self) -> float:
        """The floating-point operations of a symmetric factorization."""
        heights, widths = np.diff(self.row_starts), np.diff(self.columns)
        return float(np.sum(widths * (heights - (widths - 1) / 2) ** 2))


def analyze(pattern: csr_array, free: Array, late: Array, most_entries: float) -> Supernodes | None:
    """None if the factor would be too large. `late` unknowns have no pivot of their own."""
    numbered = csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr))
    order = np.flatnonzero(free)
    graph = numbered[order][:, order]
    order = order[_postponed(graph, _dissection(graph), late[order])]
    if (found := _structures(numbered[order][:, order], most_entries)) is None:
        return None
    sequence, columns, rows = _merged(*found)
    order = order[sequence]
    return _tables(numbered[order][:, order], order, columns, rows)


def _dissection(graph: csr_array) -> Array:
    """Each unknown's place in a nested dissection."""
    graph.sort_indices()
    arrays = graph.indptr.astype(np.int32), graph.indices.astype(np.int32), np.ones(graph.nnz)
    matrix = PETSc.Mat().createAIJWithArrays(graph.shape, arrays, comm=PETSc.COMM_SELF)
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return np.argsort(matrix.getOrdering(method)[0].getIndices())


def _postponed(graph: csr_array, places: Array, late: Array) -> Array:
    """An order in which a pressure follows half of its velocities, which give it a pivot."""
    moved = places.astype(float)
    for unknown in np.flatnonzero(late):
        near = graph.indices[graph.indptr[unknown] : graph.indptr[unknown + 1]]
        if len(earlier := np.sort(places[near[~late[near]]])):
            moved[unknown] = max(moved[unknown], earlier[len(earlier) // 2] + 0.5)
    return np.argsort(moved, kind="stable")


def _structures(graph: csr_array, most: float) -> tuple[list[set[int]], list[list[int]]] | None:
    """Each column's rows below the diagonal, and its children in the elimination tree."""
    size, total = graph.shape[0], 0
    below: list[set[int]] = []
    children: list[list[int]] = [[] for _ in range(size + 1)]  # the last are the roots
    starts, indices = graph.indptr.tolist(), graph.indices.tolist()
    for column in range(size):
        rows = {row for row in indices[starts[column] : starts[column + 1]] if row > column}
        rows.update(*(below[child] for child in children[column]))
        rows.discard(column)
        below.append(rows)
        children[min(rows, default=size)].append(column)
        if (total := total + len(rows)) > most:
            return None
    return below, children


def _merged(below: list[set[int]], children: list[list[int]]) -> tuple[Array, Array, list[Array]]:
    """The columns in postorder, where each supernode begins in it, and each one's rows."""
    sequence, stack = [], list(children[-1])
    while stack:
        sequence.append(column := stack.pop())
        stack += sorted(children[column], key=lambda child: len(below[child]))
    sequence.reverse()
    firsts, exact = [0], 0
    for place, column in enumerate(sequence):
        width, height = place - firsts[-1] + 1, len(below[column]) + 1
        exact += height
        stored = width * height + width * (width - 1) // 2
        joins = place and sequence[place - 1] in children[column] and width <= WIDEST
        if place and not (joins and stored - exact <= _ZEROS * stored + 2):
            firsts.append(place)
            exact = height
    columns, renumbered = np.array([*firsts, len(sequence)]), np.argsort(sequence).tolist()
    rows = [
        np.array([*range(first, end), *sorted(renumbered[row] for row in below[sequence[end - 1]])])
        for first, end in pairwise(columns.tolist())
    ]
    return np.array(sequence), columns, rows


def _tables(numbered: csr_array, order: Array, columns: Array, rows: list[Array]) -> Supernodes:
    widths, heights = np.diff(columns), np.array(list(map(len, rows)))
    row_starts, panels = (np.concatenate([[0], np.cumsum(n)]) for n in (heights, widths * heights))
    nodes, size, every = np.arange(len(widths)), len(order), np.concatenate(rows)
    node_of, holder = np.repeat(nodes, widths), np.repeat(nodes, heights)

    # A supernode's rows fall into runs, one for each later supernode that it updates.
    tops = np.flatnonzero(np.diff(holder * len(nodes) + node_of[every], prepend=-1))
    sources, targets = holder[tops], node_of[every[tops]]
    runs = np.column_stack([tops, [*tops[1:], len(every)]]) - row_starts[sources, None]
    by_target = np.argsort(targets, kind="stable")
    by_target = by_target[(sources != targets)[by_target]]

    entries, mirrored = (matrix.tocsr().sorted_indices() for matrix in (numbered.T, numbered))
    column, row = np.repeat(np.arange(size), np.diff(entries.indptr)), entries.indices
    kept = row >= column
    column, row, node = column[kept], row[kept], node_of[column[kept]]
    within = np.searchsorted(holder * size + every, node * size + row) - row_starts[node]
    tables = (
        *(order, columns, row_starts, every, panels),
        np.searchsorted(targets[by_target], np.arange(len(nodes) + 1)),
        np.column_stack([sources, runs])[by_target],
        np.searchsorted(node, np.arange(len(nodes) + 1)),
        np.column_stack([entries.data[kept], mirrored.data[kept]]) - 1,
        panels[node] + within * widths[node] + column - columns[node],
    )
    return Supernodes(*(np.ascontiguousarray(table, np.int32) for table in tables))
