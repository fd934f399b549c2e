"""Carry inputs and states from one mesh to another mesh of the same body.

A continuous field is interpolated with its own shape functions. A field that is constant in each
cell is averaged over each new cell. A scalar, or a value for each block or region, is copied.

Two meshes approximate a curved boundary differently, so a node of one may lie just outside the
other. It takes the value at a nearby point of the boundary. Nothing is extrapolated, so a linear or
cellwise constant input stays within its bounds, as a positive coefficient must.

A *row* holds all inputs or all states of one sample (see `field_sets.py`). *Local coordinates* are
those in the reference cell.
"""

import basix
import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.fields.layout import Layout
from reprolab.mesh.cells.facets import volumes
from reprolab.mesh.cells.mapping import search_tree

# To find its cell, a node is moved this fraction of the way to the centre of a cell of its own. So
# a node on the face of a crack gets the value of its own side. The choice is far above round-off.
_NUDGE = 1e-6
_MAX_DISTANCE_OUTSIDE = 0.5  # in local coordinates; as far as `CellMaps` can follow a point
_AVERAGING_DEGREE = 2  # of the quadrature that measures how cells overlap; a choice


def input_transfer(source: Layout, target: Layout) -> csr_array:
    """Return the matrix (target's row, source's row) that carries the inputs."""
    return _row_transfer(source, source.inputs, target, target.inputs)


def state_transfer(source: Layout, target: Layout) -> csr_array:
    """Return the matrix (target's row, source's row) that carries the states at all times."""
    return _row_transfer(source, source.states, target, target.states)


def _row_transfer(
    source: Layout, source_fields: FieldSet, target: Layout, target_fields: FieldSet
) -> csr_array:
    blocks = []
    for old, new in zip(source_fields, target_fields, strict=True):
        if old.location == "points":
            matrix = _interpolation(source, old, target, new)
        elif old.location == "cells":
            matrix = _cell_averages(source, target)
        else:
            matrix = eye_array(len(old.points))
        blocks += [kron(matrix, eye_array(old.components), format="csr")] * len(old.snapshots)
    return csr_array(block_diag(blocks))


def _interpolation(source: Layout, old: Field, target: Layout, new: Field) -> csr_array:
    nodes = new.coordinates
    cell_of_node = np.empty(len(nodes), int)
    cell_of_node[new.cells] = np.arange(len(new.cells))[:, None]
    centres = target.cell_centres[cell_of_node, : new.dimension]
    cells = _nearest_cells(source, nodes + _NUDGE * (centres - nodes))
    local, _ = source.maps.pull_back(nodes, cells)
    if source.mesh.is_simplicial:  # clip the barycentric coordinates
        barycentric = np.column_stack([1 - local.sum(axis=1), local]).clip(0)
        local = barycentric[:, 1:] / barycentric.sum(axis=1, keepdims=True)
    matrix = source.interpolation_matrix(old, cells, local.clip(0, 1))
    return matrix[new.point_representatives]  # periodic images get exactly the same value


def _cell_averages(source: Layout, target: Layout) -> csr_array:
    """Return the matrix (target's cells, source's cells) of means over the target's cells.

    Where the source is the finer mesh its quadrature measures the overlaps, and elsewhere that of
    the target. So the means are exact if one mesh is a refinement of the other.
    """
    by_target = _overlaps(target, source)
    by_source = csr_array(_overlaps(source, target).T)
    is_source_finer = by_source @ (1 / volumes(source.maps)) > 1  # more than one cell's worth
    overlaps = (
        diags_array(1.0 * is_source_finer) @ by_source
        + diags_array(1.0 * ~is_source_finer) @ by_target
    )
    return csr_array(diags_array(1 / overlaps.sum(axis=1)) @ overlaps)


def _overlaps(layout: Layout, other: Layout) -> csr_array:
    """Return the volume that each cell shares with each of the other mesh, by quadrature."""
    maps = layout.maps
    points, weights = map(np.asarray, basix.make_quadrature(maps.reference_cell, _AVERAGING_DEGREE))
    positions = np.vstack([maps.positions(slice(None), point[None]) for point in points])
    cell_count = len(layout.mesh.cells)
    pairs = np.tile(np.arange(cell_count), len(points)), _nearest_cells(other, positions)
    parts = np.outer(weights / weights.sum(), volumes(maps)).ravel()
    return csr_array((parts, pairs), shape=(cell_count, len(other.mesh.cells)))


def _nearest_cells(layout: Layout, points: Array) -> Array:
    """Return the cell that contains each point, or a near one for a point outside the mesh."""
    cells, _ = layout.maps.locate(points, _MAX_DISTANCE_OUTSIDE)
    if (is_outside := cells < 0).any():
        centres = layout.cell_centres[:, : layout.mesh.dimension]
        cells[is_outside] = search_tree(centres).query(points[is_outside])[1]
    return cells
