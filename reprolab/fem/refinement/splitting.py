"""Split the cells of a mesh with DOLFINx, and move the new points onto the geometry's true shape.

`Mesh` is our own mesh, made of arrays. It may be curved. A `straightened` mesh keeps its curved
cells in `curved_geometry`, and `with_curved_cells` restores them. A fine cell's "parent" is the
coarse cell that it was split from. A `Plate` is a rectangle with circular holes, and a `Layout`
holds a mesh with the finite element fields on it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.forms.domain import create_mesh
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh, cad
from reprolab.mesh.cells.curving import project_onto_geometry
from reprolab.mesh.cells.mapping import search_tree
from reprolab.mesh.generation import plate
from reprolab.mesh.refinement.refinement_maps import build_bisected_mesh
from reprolab.mesh.sets.periodic import PeriodicBoundaries
from reprolab.spec.sections.geometry import Cad, Geometry, Plate

# An edge has been halved if a vertex is within this fraction of its length from its midpoint. It is
# a choice, far above round-off and far below the distance of any other vertex.
_MIDPOINT_TOLERANCE = 1e-3


def split_cells(
    mesh: Mesh, marked: Array | None = None, periodic: Sequence[str] = ()
) -> tuple[Mesh, Array]:
    """Return a finer mesh, and the parent of each of its cells.

    Parameters
    ----------
    marked
        The simplices to split. Their neighbours are split as needed to leave no hanging node. By
        default, every cell of any type is split.
    periodic
        The axes along which the mesh is periodic. An edge on such a side is halved together with
        its image on the opposite side.
    """
    dimension = mesh.dimension
    coarse = create_mesh(mesh.straightened())
    our_cell_numbers = np.asarray(coarse.topology.original_cell_index)  # DOLFINx reorders cells
    for entity_dimension in range(1, dimension):
        coarse.topology.create_entities(entity_dimension)
    if marked is None and dimension > 1:
        fine = dolfinx_mesh.uniform_refine(coarse)
        # Before reordering, the 2**dimension children of each cell are numbered consecutively.
        parents = np.asarray(fine.topology.original_cell_index) // 2**dimension
    else:
        dolfinx_cell_numbers = np.argsort(our_cell_numbers).astype(np.int32)
        cells = dolfinx_cell_numbers if marked is None else dolfinx_cell_numbers[marked]
        coarse.topology.create_connectivity(dimension, 1)
        edges = dolfinx_mesh.compute_incident_entities(coarse.topology, cells, dimension, 1)
        if periodic and dimension > 1:
            edges = _with_periodic_images(coarse, edges, PeriodicBoundaries(mesh, periodic))
        fine, parents_before_reordering, _ = dolfinx_mesh.refine(coarse, edges)
        parents = parents_before_reordering[fine.topology.original_cell_index]
    corners = fine.geometry.x[:, :dimension][fine.geometry.dofmaps[0]]
    # This rebuilds our kind of mesh, with its boundaries and regions, from the fine cells' corners.
    finer, parents = build_bisected_mesh(
        mesh.with_curved_cells(), our_cell_numbers[parents], corners
    )
    return _as_straight_as(mesh, finer), parents


def project_to_geometry(mesh: Mesh, geometry: Geometry) -> Mesh:
    """Move the points of a split mesh, which has its parents' shape, onto the true surfaces."""
    if isinstance(geometry, Cad):
        projected = project_onto_geometry(mesh.with_curved_cells(), partial(cad.project, geometry))
    elif isinstance(geometry, Plate):
        projected = project_onto_geometry(
            mesh.with_curved_cells(), partial(plate.project, geometry)
        )
    else:
        return mesh
    return _as_straight_as(mesh, projected)


def vertex_prolongation(coarse: Layout, fine: Layout, parents: Array) -> csr_array:
    """Return the matrix that interpolates from a mesh's vertices to those of its refinement."""
    coarse_cell_of_vertex = np.empty(fine.mesh.vertex_count, int)
    coarse_cell_of_vertex[fine.mesh.cells] = parents[:, None]
    # A vertex that was moved onto a curved surface may lie just outside its coarse cell.
    # The first result of `pull_back` is its coordinates in the reference cell.
    local = coarse.maps.pull_back(fine.coordinates, coarse_cell_of_vertex)[0].clip(0, 1)
    # `lagrange_field(1)` is a scalar field of degree 1, with one value at each vertex.
    return coarse.interpolation_matrix(coarse.lagrange_field(1), coarse_cell_of_vertex, local)


def _as_straight_as(original: Mesh, curved: Mesh) -> Mesh:
    """Straighten `curved` if the `original` is a straight mesh that remembers a curved shape."""
    return curved if original.curved_geometry is None else curved.straightened()


def _with_periodic_images(coarse: Any, edges: Array, seams: PeriodicBoundaries) -> Array:
    """Return `edges`, with all others that must be halved for the refined mesh to be periodic.

    Refinement halves further edges to stay conforming, so their images must be added in turn.
    """
    all_edges = np.arange(coarse.topology.index_map(1).size_local, dtype=np.int32)
    coarse.topology.create_connectivity(1, coarse.topology.dim)
    ends = coarse.geometry.x[dolfinx_mesh.entities_to_geometry(coarse, 1, all_edges)]
    midpoints = ends.mean(axis=1)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    representatives = seams.representatives(midpoints)  # the same number for an edge and its images
    while True:
        vertices = dolfinx_mesh.refine(coarse, edges)[0].geometry.x
        distances, _ = search_tree(vertices).query(midpoints)
        is_halved = distances < _MIDPOINT_TOLERANCE * lengths
        is_needed = np.isin(representatives, representatives[is_halved])
        if (is_needed == is_halved).all():
            return edges
        edges = all_edges[is_needed]
