"""Divides the boundary of a mesh into smooth faces, which in 2D are curves and in 1D points.

A CAD part knows its faces, and a plate its holes. Elsewhere a face ends at a crease, or where a
flat part runs into a curved one. A *facet* is a side of a cell, and two facets are neighbours if
they share a *ridge*, which is an edge in 3D and a vertex in 2D.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.mesh import Mesh
from reprolab.mesh.cells import facets as facet_tools
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.cells.numbering import nodes_on_facets
from reprolab.mesh.sets.conditions import has_border_on_facets
from reprolab.spec.sections.geometry import DOMAIN, Geometry, Plate

# The values below are choices. Straight cells with twelve sides to a circle turn by 30 degrees at
# each vertex, and curved cells with only four by 11 degrees. A greater angle is a crease.
_CREASE_ANGLE = {"straight": np.radians(35), "curved": np.radians(15)}
_COPLANAR_ANGLE = 1e-4  # allows for coordinates with seven digits
# Straight facets stand for a curved face only if they lie in more planes than this.
_MAX_FLAT_FACES_IN_A_ROW = 4
# A plane that is so many times as large as the others is a flat face next to a curved one.
_FLAT_FACE_SIZE_RATIO = 4
_MIN_FLAT_FACE_SIZE = 1e-3  # in a curved mesh, as a fraction of its extent
# The Jacobian may be singular exactly at a vertex, so normals are taken this far inside the facet.
_VERTEX_OFFSET = 1e-10
# The local vertex numbers of a facet's ridges, by the number of its vertices.
RIDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


@dataclass(frozen=True)
class BoundaryFacets:
    """The exterior facets, and the inner ones of named boundaries and between materials."""

    indices: Array  # sorted; each is cell * facets per cell + local facet number
    is_exterior: Array
    points: Array  # (facets, points per facet): rows of the mesh's `all_points`, vertices first
    normals: Array  # (facets, points per facet, dimension), out of each facet's cell
    faces: Array  # the number of each facet's face
    named: dict[str, Array]  # the rows of each named boundary
    known_faces: dict[str, Array]  # the rows of each face of the exact geometry


def find_faces(maps: CellMaps, geometry: Geometry) -> BoundaryFacets:
    """Return the boundary's facets, sorted into faces."""
    mesh = maps.mesh
    exterior = facet_tools.exterior_facet_indices(mesh)
    named = facet_tools.facet_indices_by_name(mesh, mesh.boundaries)
    known = facet_tools.facet_indices_by_name(mesh, _known_faces(mesh, geometry))
    indices = np.unique(
        np.concatenate([exterior, _interfaces(mesh, geometry), *named.values(), *known.values()])
    )
    is_exterior = np.isin(indices, exterior)
    normals = _normals_at_points(maps, indices)
    faces = (
        np.arange(len(indices))
        if mesh.dimension == 1
        else _split_at_creases(maps, indices, normals, is_exterior)
    )
    known = {name: np.searchsorted(indices, members) for name, members in known.items()}
    for number, rows in enumerate(known.values(), int(faces.max()) + 1):
        faces[rows] = number
    return BoundaryFacets(
        indices,
        is_exterior,
        nodes_on_facets(mesh.cell_type, maps.element.degree, mesh.all_cells, indices),
        normals,
        np.unique(faces, return_inverse=True)[1],
        {name: np.searchsorted(indices, members) for name, members in named.items()},
        known,
    )


def _known_faces(mesh: Mesh, geometry: Geometry) -> dict[str, Array]:
    """Return the facets of the faces that are known to be smooth, however coarse their mesh."""
    if isinstance(geometry, Plate) and not mesh.geometry_faces:
        holes = {f"hole{number}" for number in range(1, len(geometry.holes) + 1)}
        return {name: mesh.boundaries[name] for name in sorted(holes - geometry.boundaries.keys())}
    return mesh.geometry_faces


def _interfaces(mesh: Mesh, geometry: Geometry) -> Array:
    """Return the facets around the regions, unless a condition gives a ragged border."""
    names = set(mesh.regions)
    for name, condition in geometry.regions.items():
        if not has_border_on_facets(mesh, mesh.regions[name], condition):
            names.remove(name)
            warn(
                f"geometry.regions.{name}: its border is curved or runs through cells, so "
                "geometry.morph cannot hold it in place, and the region stretches with the body. "
                f"To choose its motion, move the whole body with {DOMAIN}."
            )
    around = (facet_tools.exterior_facet_indices(mesh, mesh.regions[name]) for name in names)
    indices = np.concatenate([np.zeros(0, int), *around])
    # Of the two indices of an inner facet, this gives the lower one, as for any named set.
    vertices = facet_tools.vertices_of_facets(mesh, indices)
    return facet_tools.facet_indices_by_name(mesh, {"": vertices})[""] if names else indices


def _normals_at_points(maps: CellMaps, indices: Array) -> Array:
    _, local_facets = facet_tools.split_facet_indices(maps.mesh, indices)
    local = np.asarray(maps.element.points)[np.array(maps.element.entity_closure_dofs[-2])]
    local += _VERTEX_OFFSET * (local.mean(axis=1, keepdims=True) - local)
    normals = np.stack(
        [facet_tools.unit_normals(maps, indices, at[local_facets]) for at in local.swapaxes(0, 1)],
        axis=1,
    )
    # A cell that is inside out at a corner has the wrong sign there.
    at_centres = facet_tools.unit_normals(maps, indices)
    return np.asarray(normals * np.sign(normals @ at_centres[..., None]))


def _split_at_creases(maps: CellMaps, indices: Array, normals: Array, is_exterior: Array) -> Array:
    """Return a label for each facet, which it shares with the others of its face."""
    pairs, angles = _neighbours(maps, indices, normals, is_exterior)
    is_flat = np.linalg.norm(normals - normals[:, :1], axis=2).max(axis=1) < _COPLANAR_ANGLE
    # Cells of second order may still be straight, as those of an enriched model are.
    is_curved = maps.mesh.is_curved and not is_flat.all()
    is_smooth = angles < _CREASE_ANGLE["curved" if is_curved else "straight"]
    planes = _components(pairs[(angles < _COPLANAR_ANGLE) & is_flat[pairs].all(axis=1)], is_flat)
    pairs = pairs[is_smooth]
    plane_areas = np.bincount(planes, facet_tools.areas(maps, indices))
    if is_curved:  # The tiny facets that local refinement puts on a curve only seem to be flat.
        extent = np.ptp(maps.mesh.points, axis=0).max()
        is_flat &= plane_areas[planes] > (_MIN_FLAT_FACE_SIZE * extent) ** (maps.mesh.dimension - 1)
    else:
        is_flat = _on_flat_faces(pairs, planes, plane_areas)
    curved_faces = _components(pairs[~is_flat[pairs].any(axis=1)], is_flat)
    return np.where(is_flat, planes, len(indices) + curved_faces)


def _neighbours(
    maps: CellMaps, indices: Array, normals: Array, is_exterior: Array
) -> tuple[Array, Array]:
    """Return the pairs of neighbours, and the angle between their normals where they meet.

    Exterior and inner facets are never neighbours, and nor are three that meet in one ridge.
    """
    vertices = facet_tools.vertices_of_facets(maps.mesh, indices)
    local_ridges = np.array(RIDGES[vertices.shape[1]])
    ridges = vertices[:, local_ridges].reshape(-1, local_ridges.shape[1])
    rows, local = np.divmod(np.arange(len(ridges)), len(local_ridges))
    at_lowest_vertex = normals[rows, local_ridges[local, ridges.argmin(axis=1)]]
    keys = np.column_stack([np.sort(ridges), is_exterior[rows]])
    _, numbers, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(numbers, kind="stable")
    sides = order[counts[numbers[order]] == 2].reshape(-1, 2)
    cosines = at_lowest_vertex[sides].prod(axis=1).sum(axis=1)
    # The normal of an inner facet may point either way.
    cosines = np.where(is_exterior[rows[sides[:, 0]]], cosines, np.abs(cosines))
    return rows[sides], np.arccos(cosines.clip(-1, 1))


def _on_flat_faces(smooth_pairs: Array, planes: Array, plane_areas: Array) -> Array:
    """Tell the straight facets of flat faces from those that stand for a curved face.

    Only whole planes are compared, so the answer is the same after the mesh is refined.
    """
    joints = planes[smooth_pairs]
    joints = joints[joints[:, 0] != joints[:, 1]]
    least_neighbours = np.full(len(plane_areas), np.inf)
    np.minimum.at(least_neighbours, joints, plane_areas[joints[:, ::-1]])
    patches = _components(joints, plane_areas)
    is_flat = np.bincount(patches)[patches] <= _MAX_FLAT_FACES_IN_A_ROW
    for patch in np.unique(patches[~is_flat]):
        members = np.flatnonzero(patches == patch)
        typical = np.maximum(np.median(plane_areas[members]), least_neighbours[members])
        is_flat[members] = plane_areas[members] > _FLAT_FACE_SIZE_RATIO * typical
    return np.asarray(is_flat[planes])


def _components(pairs: Array, items: Array) -> Array:
    """Label the items so that the two of each pair have the same label."""
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(items), len(items)))
    return np.asarray(connected_components(graph, directed=False)[1])
