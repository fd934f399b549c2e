"""The elimination order and the supernodes of a sparse pattern: all that its matrices share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.native.calls import Record, indices
from reprolab.fem.native.lanes import target


@dataclass(frozen=True)
class Supernodes:
    """The fields of `Pattern` in solvers.hpp. Unknowns go by their place in `order`."""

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
    def entries(self) -> int:
        return int(self.panels[-1])

    @property
    def operations(self) -> float:
        """The floating-point operations of a symmetric factorization."""
        heights, widths = np.diff(self.row_starts), np.diff(self.columns)
        return float(np.sum(widths * (heights - (widths - 1) / 2) ** 2))

    @cached_property
    def record(self) -> Record:
        return Record(len(self.order), len(self.columns) - 1, *vars(self).values())


def analyze(pattern: csr_array, free: Array, late: Array, most_entries: float) -> Supernodes | None:
    """None if the factor would be too large. `late` unknowns have no pivot of their own."""
    numbers = np.arange(1, pattern.nnz + 1, dtype=np.int32)
    numbered, order = csr_array((numbers, pattern.indices, pattern.indptr)), np.flatnonzero(free)
    graph = numbered[order][:, order]
    order = order[_postponed(graph, _dissection(graph), late[order])]
    parents, counts = np.zeros((2, len(order)), np.int32)
    _on_graph("tree", numbered[order][:, order], int(most_entries), parents, counts)
    if counts.sum() > most_entries:
        return None
    sequence, columns = _merged(parents, counts)
    lasts, widths = sequence[columns[1:] - 1], np.diff(columns)
    heights = widths + counts[lasts]
    if widths @ heights > most_entries:
        return None
    order, row_starts = order[sequence], np.cumsum([0, *heights])
    graph, node_of = numbered[order][:, order], np.repeat(np.arange(len(widths)), widths)
    node_above = np.append(node_of[np.argsort(sequence)], len(widths))[parents[lasts]]
    rows = np.empty(row_starts[-1], np.int32)
    _on_graph("rows", graph, *map(indices, (node_of, node_above, row_starts)), rows)
    return _tables(graph, order, columns, row_starts, rows)


def _on_graph(name: str, graph: csr_array, *arguments: Array | int) -> None:
    size = graph.shape[0]
    own = size, indices(graph.indptr), indices(graph.indices), np.full(size, -1, np.int32)
    target().call("symbolic", name, *own, *arguments)()


def _dissection(graph: csr_array) -> Array:
    """Each unknown's place in a nested dissection."""
    graph.sort_indices()
    arrays = indices(graph.indptr), indices(graph.indices), np.ones(graph.nnz)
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


def _merged(parents: Array, counts: Array) -> tuple[Array, Array]:
    """The columns in postorder, and where each supernode begins in it."""
    size, children = len(parents), np.lexsort((counts, parents))
    starts = np.searchsorted(parents[children], np.arange(size + 2))
    (stack, sequence), begins = np.zeros((2, size), np.int32), np.zeros(size, bool)
    tree = parents, counts, indices(starts), indices(children)
    target().call("symbolic", "merge", size, *tree, stack, sequence, begins)()
    return sequence, np.append(np.flatnonzero(begins), size)


def _tables(
    numbered: csr_array, order: Array, columns: Array, row_starts: Array, rows: Array
) -> Supernodes:
    widths, heights = np.diff(columns), np.diff(row_starts)
    panels = np.concatenate([[0], np.cumsum(widths * heights)])
    nodes, size = np.arange(len(widths)), len(order)
    node_of, holder = np.repeat(nodes, widths), np.repeat(nodes, heights)

    # A supernode's rows fall into runs, one for each later supernode that it updates.
    tops = np.flatnonzero(np.diff(holder * len(nodes) + node_of[rows], prepend=-1))
    sources, targets = holder[tops], node_of[rows[tops]]
    runs = np.column_stack([tops, np.append(tops[1:], len(rows))]) - row_starts[sources, None]
    by_target = np.argsort(targets, kind="stable")
    by_target = by_target[(sources != targets)[by_target]]

    entries = numbered.T.tocsr()
    mirrored = entries.T.tocsr()  # turning sorts
    column, row = np.repeat(np.arange(size), np.diff(entries.indptr)), entries.indices
    kept = row >= column
    column, row, node = column[kept], row[kept], node_of[column[kept]]
    within = np.searchsorted(holder * size + rows, node * size + row) - row_starts[node]
    tables = (
        *(order, columns, row_starts, rows, panels),
        np.searchsorted(targets[by_target], np.arange(len(nodes) + 1)),
        np.column_stack([sources, runs])[by_target],
        np.searchsorted(node, np.arange(len(nodes) + 1)),
        np.column_stack([entries.data[kept], mirrored.data[kept]]) - 1,
        panels[node] + within * widths[node] + column - columns[node],
    )
    return Supernodes(*map(indices, tables))
