"""Finds the facets (sides of cells) of a mesh, and computes their normals and areas.

A *facet index* is `cell * facets per cell + local facet number`, so a facet between two cells has
two indices. Arguments named `facets` are arrays of these. *Local coordinates* are those in Basix's
reference cell, and `maps` maps that cell to each cell of the mesh.

`FACETS[cell_type]` lists the local vertex numbers of each facet of a cell. A facet's *key* is a
sortable value that depends only on its set of vertices, so two cells that share it get one key.
"""

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.mesh import FACETS, Mesh, cell_facet_keys, row_keys

_PROJECTION_STEPS = 4  # One is exact on a flat facet, and a point near a curved one needs a few.


def exterior_facet_indices(mesh: Mesh, cells: Array | None = None) -> Array:
    """Return the indices of the exterior facets of the mesh, or of the part made of `cells`."""
    keys = cell_facet_keys(mesh.cell_type, mesh.cells if cells is None else mesh.cells[cells])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    rows, local_facets = split_facet_indices(mesh, np.sort(first[counts == 1]))
    cell_numbers = rows if cells is None else cells[rows]
    return np.asarray(cell_numbers * len(FACETS[mesh.cell_type]) + local_facets)


def facet_indices_by_name(mesh: Mesh, sets: dict[str, Array]) -> dict[str, Array]:
    """Convert named sets of facets from rows of vertex numbers to facet indices.

    A facet between two cells gets the lower of its two indices.
    """
    keys, first = np.unique(cell_facet_keys(mesh.cell_type, mesh.cells), return_index=True)
    return {name: first[np.searchsorted(keys, row_keys(rows))] for name, rows in sets.items()}


def split_facet_indices(mesh: Mesh, facets: Array) -> tuple[Array, Array]:
    """Split facet indices into cell numbers and local facet numbers."""
    return np.divmod(facets, len(FACETS[mesh.cell_type]))


def vertices_of_facets(mesh: Mesh, facets: Array) -> Array:
    """Return the vertex numbers of the facets, with shape (facets, vertices per facet)."""
    cells, local_facets = split_facet_indices(mesh, facets)
    return np.asarray(mesh.cells[cells[:, None], np.array(FACETS[mesh.cell_type])[local_facets]])


def facet_type(maps: CellMaps) -> basix.CellType:
    """Return the shape of the facets, such as a triangle for tetrahedral cells."""
    # Basix lists the types by dimension. The last entry is the cell, and the one before its facets.
    return basix.cell.subentity_types(maps.reference_cell)[-2][0]


def facet_point_to_cell(maps: CellMaps, facets: Array, point: Array) -> tuple[Array, Array]:
    """Map one point of the reference facet to each facet. Return cells and local coordinates."""
    cells, local_facets = split_facet_indices(maps.mesh, facets)
    vertices = maps.reference_vertices[FACETS[maps.mesh.cell_type]]
    tangents = vertices[:, 1 : maps.mesh.dimension] - vertices[:, :1]
    return cells, (vertices[:, 0] + point @ tangents)[local_facets]


def area_vectors(maps: CellMaps, facets: Array, local: Array) -> Array:
    """Return the outward normal at one local point of each facet, with shape (facets, dimension).

    Its length is the ratio of physical area to area on the reference facet (Nanson's formula).
    """
    cells, local_facets = split_facet_indices(maps.mesh, facets)
    reference_normals = np.asarray(basix.cell.facet_outward_normals(maps.reference_cell))
    if maps.mesh.dimension > 1:
        tangents = np.asarray(basix.cell.facet_jacobians(maps.reference_cell))
        area_ratios = np.sqrt(np.linalg.det(tangents.mT @ tangents))
        reference_normals = reference_normals * area_ratios[:, None]
    jacobians = maps.jacobians(cells, local)
    normals = np.einsum("si,sij->sj", reference_normals[local_facets], np.linalg.inv(jacobians))
    return np.asarray(normals * np.abs(np.linalg.det(jacobians))[:, None])


def unit_normals(maps: CellMaps, facets: Array, local: Array | None = None) -> Array:
    """Return the outward unit normal of each facet, at `local` or else at the facet's centre."""
    if local is None:
        centres = maps.reference_vertices[FACETS[maps.mesh.cell_type]].mean(axis=1)
        _, local_facets = split_facet_indices(maps.mesh, facets)
        local = centres[local_facets]
    vectors = area_vectors(maps, facets, local)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def nearest_on_facets(maps: CellMaps, facets: Array, points: Array) -> Array:
    """Return the local coordinates of each facet's nearest point to the given point.

    Gauss-Newton steps find it. If it lies on a skewed facet's edge, it is only approximate.
    """
    cells, local_facets = split_facet_indices(maps.mesh, facets)
    vertices = maps.reference_vertices[FACETS[maps.mesh.cell_type]][local_facets]
    origins = vertices[:, 0]
    if maps.mesh.dimension == 1:
        return np.asarray(origins)
    edges = (vertices[:, 1 : maps.mesh.dimension] - vertices[:, :1]).mT
    along_edges = np.full((len(facets), edges.shape[2], 1), 0.5)
    local = origins + (edges @ along_edges)[..., 0]
    for _ in range(_PROJECTION_STEPS):
        tangents = maps.jacobians(cells, local) @ edges
        misses = points - maps.positions(cells, local)
        along_edges = (along_edges + np.linalg.pinv(tangents) @ misses[..., None]).clip(0, 1)
        if maps.mesh.is_simplicial:
            along_edges /= np.maximum(along_edges.sum(axis=1, keepdims=True), 1)
        local = origins + (edges @ along_edges)[..., 0]
    return np.asarray(local)


def areas(maps: CellMaps, facets: Array) -> Array:
    """Return the area of each facet in 3D, its length in 2D, and 1 in 1D."""
    if maps.mesh.dimension == 1 or not len(facets):
        return np.ones(len(facets))
    totals = np.zeros(len(facets))
    for point, weight in zip(*basix.make_quadrature(facet_type(maps), 4), strict=True):
        _, local = facet_point_to_cell(maps, facets, point)
        totals += weight * np.linalg.norm(area_vectors(maps, facets, local), axis=1)
    return totals


def volumes(maps: CellMaps) -> Array:
    """Return the volume of each cell in 3D, its area in 2D, and its length in 1D."""
    points, weights = basix.make_quadrature(maps.reference_cell, 0 if maps.mesh.is_affine else 3)
    # `slice(None)` selects all cells.
    determinants = [np.linalg.det(maps.jacobians(slice(None), point[None])) for point in points]
    return np.asarray(np.abs(weights @ np.array(determinants)))
