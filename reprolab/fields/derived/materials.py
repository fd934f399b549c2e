"""Divide a mesh into *materials*: connected sets of cells on which no coefficient jumps.

The exact solution's gradient is continuous within a material, but not across its border, so
`recovery.py` averages gradients within each material only.

A *jump* is a condition or a sign() in a coefficient's formula, and an `ExpressionTree` is a parsed
formula: a number, a name, or a tuple of an operator and its operands. *Inputs* are the parameters
of the PDE that vary between samples. A `Layout` holds the problem, its mesh and its inputs.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.layout import Layout, sparse_matrix
from reprolab.mesh.mesh import FACETS, cell_facet_keys, row_keys
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at, occurrences, parse


def jumps_in(tree: ExpressionTree) -> Iterator[ExpressionTree]:
    """Yield the condition of each where() in a formula, and each call of sign()."""
    if not isinstance(tree, tuple):
        return
    if tree[0] == "where":
        yield tree[1]
    elif tree[0] == "sign":
        yield tree
    for operand in tree[1:]:
        yield from jumps_in(operand)


def depends_only_on_position(jump: ExpressionTree) -> bool:
    """Return whether a jump depends on the position alone, and so is the same in every sample."""
    return set(occurrences(jump)) <= set("xyz")


def coefficient_jumps(layout: Layout) -> list[ExpressionTree]:
    """Return the jumps in all the coefficients of the problem."""
    return [jump for formula in layout.problem.coefficients for jump in jumps_in(parse(formula))]


def label_materials(
    layout: Layout, extra_labels: Sequence[Array] = (), centres: Array | None = None
) -> Array:
    """Return the number of each cell's material.

    Each of `extra_labels` has a value per cell, and also separates cells whose values differ. If a
    jump moves from sample to sample, then every cell is a material of its own.

    A morph moves the cells past a jump that is fixed in space. So that counts as a moving jump,
    unless the (cells, 3) `centres` of one sample's moved cells are given.
    """
    cell_count = len(layout.mesh.cells)
    labels = [np.zeros(cell_count), *extra_labels]
    formulas = layout.problem.coefficients
    used_names = {name for formula in formulas for name in occurrences(parse(formula))}
    for field in layout.inputs:
        if field.degree == 0 and field.name in used_names:  # a piecewise constant input
            labels.append(field.cells[:, 0])  # which of the input's values each cell takes
    scalar_inputs = {field.name for field in layout.inputs if field.location == "scalar"}
    for jump in coefficient_jumps(layout):
        if depends_only_on_position(jump) and not (layout.morph and centres is None):
            labels.append(evaluate_at(jump, layout.cell_centres if centres is None else centres))
        elif not set(occurrences(jump)) <= scalar_inputs:  # A jump in scalars alone is uniform.
            return np.arange(cell_count)
    return _connect_equal_neighbours(layout, labels)


def _connect_equal_neighbours(layout: Layout, labels: list[Array]) -> Array:
    """Number the connected components of cells that share a facet and agree in every label."""
    from scipy.sparse.csgraph import connected_components

    mesh = layout.mesh
    # One key for each facet of each cell. Two cells that share a facet have the same key for it.
    facet_keys = cell_facet_keys(mesh.cell_type, mesh.cells)
    _, first_occurrence, facet_numbers = np.unique(
        facet_keys, return_index=True, return_inverse=True
    )
    facets_per_cell = len(FACETS[mesh.cell_type])
    cells = np.arange(len(facet_keys)) // facets_per_cell
    neighbours = first_occurrence[facet_numbers] // facets_per_cell
    is_joined = np.all([label[cells] == label[neighbours] for label in labels], axis=0)
    # The gradient also jumps across a Dirichlet boundary that lies inside the mesh.
    for name in layout.problem.dirichlet.keys() & mesh.boundaries.keys():
        is_joined &= ~np.isin(facet_keys, row_keys(mesh.boundaries[name]))
    edges = cells[is_joined], neighbours[is_joined]
    graph = sparse_matrix((np.ones(is_joined.sum()), edges), (len(mesh.cells), len(mesh.cells)))
    return np.asarray(connected_components(graph, directed=False)[1])
