"""Numbers the nodes (degrees of freedom) of continuous Lagrange elements on a mesh.

Stored fields list their values in this order. It depends only on the mesh's vertex numbers, so no
new version of DOLFINx can change it. Within one cell, the nodes are in Basix's order.
"""

from dataclasses import replace

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.mesh.cells.mapping import CellMaps, lagrange_element
from reprolab.mesh.mesh import Mesh, row_keys

# A vertex number and an interpolation weight between 0 and 1 are packed into one integer, as
# vertex * _VERTEX_STRIDE + round(weight * _WEIGHT_SCALE). The stride must exceed the scale.
_WEIGHT_SCALE = 1000
_VERTEX_STRIDE = 1024


def number_nodes(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Return the nodes' coordinates (nodes, 3), and their numbers (cells, nodes per cell).

    The vertices come first. The nodes on edges, on faces and inside cells follow, and each of these
    groups is sorted by the vertices that its nodes lie between.
    """
    if degree == 1:
        return mesh.points, mesh.cells
    element = lagrange_element(mesh.cell_type, degree)
    maps = CellMaps(mesh)  # from the reference cell to each cell
    reference_nodes = np.asarray(element.points)
    weights = shape_function_values(mesh.cell_type, 1, reference_nodes)
    weights = np.rint(_WEIGHT_SCALE * weights).astype(np.int64)
    cell_nodes = np.empty((len(mesh.cells), len(reference_nodes)), np.int64)
    cell_nodes[:, : mesh.cells.shape[1]] = mesh.cells
    count = mesh.vertex_count
    for dimension in range(1, mesh.dimension + 1):
        # The local vertex numbers of each edge, of each face, or of the cell itself.
        entities = basix.topology(maps.reference_cell)[dimension]
        columns, keys = [], []
        for vertices, dofs in zip(entities, element.entity_dofs[dimension], strict=True):
            for dof in dofs:
                # Neighbouring cells agree on a shared node's vertices and on the weight of each.
                keys.append(mesh.cells[:, vertices] * _VERTEX_STRIDE + weights[dof, vertices])
                columns.append(dof)
        if columns:
            rows = np.sort(np.stack(keys, axis=1), axis=2).reshape(-1, len(entities[0]))
            distinct, numbers = np.unique(rows, axis=0, return_inverse=True)
            cell_nodes[:, columns] = count + numbers.reshape(len(cell_nodes), -1)
            count += len(distinct)
    # Copying one vertex sets the unused coordinates, such as z in 2D, which all points share.
    points = np.tile(mesh.points[0], (count, 1))
    # Map each reference node into every cell, which is what `slice(None)` selects.
    for dof, local in enumerate(reference_nodes):
        points[cell_nodes[:, dof], : mesh.dimension] = maps.positions(slice(None), local[None])
    points[: mesh.vertex_count] = mesh.points  # exactly, without the round-off of the map
    return points, cell_nodes


def with_second_order_cells(mesh: Mesh) -> Mesh:
    """Return a mesh of the same shape whose cells have midside points, so that they can bend."""
    if mesh.is_curved:
        return mesh
    points, cells = number_nodes(mesh, 2)
    return replace(mesh, all_points=points, all_cells=cells, curved_geometry=None)


def nodes_inside_edges(cell_type: str, degree: int, cell_nodes: Array, edges: Array) -> Array:
    """Return the numbers (edges, degree - 1) of the nodes inside edges, given as vertex pairs.

    `cell_nodes` has the node numbers of each cell, for elements of this degree.
    """
    if degree == 1 or not len(edges):
        return np.zeros((len(edges), degree - 1), int)
    local_edges = basix.topology(basix.CellType[cell_type])[1]
    # `row_keys` gives a pair of vertices the same sortable key in either order.
    keys, first = np.unique(row_keys(cell_nodes[:, local_edges].reshape(-1, 2)), return_index=True)
    edge_nodes = cell_nodes[:, lagrange_element(cell_type, degree).entity_dofs[1]].reshape(
        -1, degree - 1
    )
    return np.asarray(edge_nodes[first[np.searchsorted(keys, row_keys(edges))]])


def nodes_on_facets(cell_type: str, degree: int, cell_nodes: Array, facets: Array) -> Array:
    """Return the numbers (facets, nodes per facet) of the nodes on facets, vertices included.

    Each facet is given as cell * facets per cell + local facet number.
    """
    facet_dofs = np.array(lagrange_element(cell_type, degree).entity_closure_dofs[-2])
    cells, local_facets = np.divmod(facets, len(facet_dofs))
    return np.asarray(cell_nodes[cells[:, None], facet_dofs[local_facets]])


def shape_function_values(cell_type: str, degree: int, local: Array) -> Array:
    """Evaluate the shape functions in the reference cell, with shape (points, shape functions)."""
    return np.asarray(lagrange_element(cell_type, degree).tabulate(0, local))[0, :, :, 0]
