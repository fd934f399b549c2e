"""Decide whether two meshes fill the same body, and whether their named sets lie in the same place.

Two meshes of one body both have their boundary vertices on its true surface. Between its vertices,
a flat facet departs from a curved surface by an amount that follows from the facet's size and from
the angle to its neighbours. So each boundary vertex of either mesh must lie that near to a facet of
the other. Where the boundary is flat, only the rounding of coordinates is allowed.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.mesh.cells.facets import exterior_facet_indices, unit_normals, vertices_of_facets
from reprolab.mesh.cells.mapping import CellMaps, search_tree
from reprolab.mesh.mesh import Mesh

# Facets that meet at a greater angle form a corner, and not a curve. The choice lies between a
# right angle and the 51 degrees of Gmsh's coarsest circle.
_MAX_CURVE_ANGLE = np.radians(75)
# A chord of length h, at an angle a to its neighbours, is within h a / 8 of its circle, and within
# h a / 4 if it spans a whole fillet. This factor on h a leaves a margin.
_SAG_FACTOR = 0.3
_ROUNDING = 1e-5  # as a fraction of the body's size; mesh files may have only six digits


@dataclass(frozen=True)
class Gap:
    """A point on the boundary of one mesh, and its distance from the boundary of another."""

    point: Array
    distance: float


def find_gap(mesh: Mesh, other: Mesh) -> Gap | None:
    """Return a boundary vertex of `mesh` that cannot lie on the surface that `other` approximates.

    The meshes fill the same body if there is none in either direction.
    """
    dimension = mesh.dimension
    vertices = np.unique(vertices_of_facets(mesh, exterior_facet_indices(mesh)))
    points = mesh.points[vertices, :dimension]
    corners, angles = _boundary_simplices(other)
    rounding = _ROUNDING * np.linalg.norm(np.ptp(other.points, axis=0))

    centres, radii = _bounding_balls(corners)
    sags = _SAG_FACTOR * 2 * radii * angles
    rows, simplices = _pairs_within(points, centres, radii + sags + rounding)
    offsets = corners[simplices] - points[rows, None]
    # At a vertex the facet touches the surface, which leaves it at no more than the angle.
    to_nearest_corner = np.linalg.norm(offsets, axis=2).min(axis=1)
    allowed = np.minimum(sags[simplices], angles[simplices] * to_nearest_corner) + rounding
    strays = np.delete(points, rows[_distances_from_origin(offsets) <= allowed], axis=0)
    if not len(strays):
        return None
    farthest = strays[np.argmax(search_tree(centres).query(strays)[0])]
    return Gap(farthest, float(_distances_from_origin(corners - farthest).min()))


def find_stray_member(members: Array, others: Array) -> Array | None:
    """Return the centre of a facet or cell of one set that is far from all those of another set.

    Both arrays hold corners, with the shape (members, corners, dimension). A mesh resolves a set
    only to the size of its cells, so far means by more than about the larger of the two members.
    """
    if not (len(members) and len(others)):
        return members[0].mean(axis=0) if len(members) else None
    centres, radii = _bounding_balls(members)
    other_centres, other_radii = _bounding_balls(others)
    rounding = _ROUNDING * np.abs(others).max()
    distances, _ = search_tree(other_centres).query(centres)
    is_near = distances <= 3 * radii + rounding
    is_near[_pairs_within(centres, other_centres, 3 * other_radii)[0]] = True
    return None if is_near.all() else np.asarray(centres[np.argmax(distances * ~is_near)])


def _boundary_simplices(mesh: Mesh) -> tuple[Array, Array]:
    """Return the boundary as (simplices, corners, dimension), and how much it turns at each.

    The turn is the greatest angle, short of a corner, to a facet that shares a vertex.
    """
    facets = exterior_facet_indices(mesh)
    vertices = vertices_of_facets(mesh, facets)
    normals = unit_normals(CellMaps(mesh.straightened()), facets)
    row_starts = np.arange(len(facets) + 1) * vertices.shape[1]
    incidence = csr_array((np.ones(vertices.size), vertices.ravel(), row_starts))
    first, second = (incidence @ incidence.T).nonzero()
    pair_angles = np.arccos(np.sum(normals[first] * normals[second], axis=1).clip(-1, 1))
    angles = np.zeros(len(facets))
    np.maximum.at(angles, first, np.where(pair_angles < _MAX_CURVE_ANGLE, pair_angles, 0))
    if mesh.cell_type == "hexahedron":  # a face may be warped, so it is split both ways
        vertices = vertices[:, list(combinations(range(4), 3))].reshape(-1, 3)
        angles = angles.repeat(4)
    return mesh.points[vertices, : mesh.dimension], angles


def _bounding_balls(corners: Array) -> tuple[Array, Array]:
    centres = corners.mean(axis=1)
    return centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)


def _pairs_within(points: Array, centres: Array, radii: Array) -> tuple[Array, Array]:
    """Return the numbers of the point and of the ball, for each point inside each ball."""
    hits = search_tree(points).query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(centres)), [len(rows) for rows in hits])
    return np.concatenate([[], *hits]).astype(int), balls


def _distances_from_origin(corners: Array) -> Array:
    """Return the distance of each point, segment or triangle (simplices, corners, dimension)."""
    count = corners.shape[1]
    if count == 1:
        return np.asarray(np.linalg.norm(corners[:, 0], axis=1))
    # The nearest point is the projection on the simplex's line or plane, or else is on its border.
    edges = corners[:, 1:] - corners[:, :1]
    weights = -np.linalg.pinv(edges.mT) @ corners[:, 0, :, None]
    projections = corners[:, 0] + (weights * edges).sum(axis=1)
    is_inside = (weights.min(axis=(1, 2)) >= 0) & (weights.sum(axis=(1, 2)) <= 1)
    borders = [_distances_from_origin(np.delete(corners, i, axis=1)) for i in range(count)]
    return np.where(is_inside, np.linalg.norm(projections, axis=1), np.min(borders, axis=0))
