"""Keeps the points on the straight edges of a moving face in 3D from sliding unevenly.

A face that moves along its normal drags the faces beside it. Their elasticity would pull the points
of the common edge along it. Each point moves by the formula's value at its unmoved position, so
such sliding would give the face another shape than the formula describes. A curved edge needs no
care, because sliding around a curve is penalized already.
"""

import numpy as np
from scipy import sparse

from reprolab.base.arrays import Array
from reprolab.fields.morph.conditions import NONE, BoundaryConditions
from reprolab.fields.morph.faces import RIDGES
from reprolab.fields.morph.linear_maps import selection
from reprolab.mesh import Mesh

# An edge is straight where this little of its tangent lies in any face's curved directions. The
# choice allows for the error of directions that are estimated from the mesh.
_MAX_CURVED_COMPONENT = 0.1


def edge_stretching_energy(
    mesh: Mesh, given: BoundaryConditions, node_of: Array
) -> sparse.csr_array:
    """Return the matrix of the integral of the squared strain along the moving faces' edges.

    It acts on the nodes' flattened displacements, and `node_of` has the node of each condition.
    Like an energy on the faces, it does not depend on the unit of length.
    """
    conditions, count = given.conditions, node_of.max() + 1
    positions = mesh.all_points[conditions.points]
    first, second = _segments_around_moving_faces(mesh, given).T
    chords = positions[second] - positions[first]
    lengths = np.linalg.norm(chords, axis=1)
    tangents = chords / lengths[:, None]

    curved = np.zeros((count, 3, 3))  # at each node, summed over its faces
    np.add.at(curved, node_of, conditions.curved_directions)
    # At one end there may be a corner, with a third face that is curved along the edge.
    components = np.linalg.norm(np.matvec(curved[node_of[[first, second]]], tangents), axis=2)
    is_straight = components.min(axis=0) < _MAX_CURVED_COMPONENT
    weights = is_straight * np.sqrt(np.ptp(mesh.points, axis=0).max() / lengths)

    differences = selection(node_of[second], count, 3) - selection(node_of[first], count, 3)
    entries = (weights[:, None] * tangents).ravel(), np.arange(tangents.size)
    row_starts = 3 * np.arange(len(tangents) + 1)
    along = sparse.csr_array((*entries, row_starts), shape=(len(tangents), tangents.size))
    strains = along @ differences
    return sparse.csr_array(strains.T @ strains)


def _segments_around_moving_faces(mesh: Mesh, given: BoundaryConditions) -> Array:
    """Return the conditions (segments, 2) at each pair of neighbouring points on those edges."""
    facets = given.sliding_conditions
    facets = facets[given.conditions.motions[facets[:, 0]] != NONE]
    ridges = RIDGES[3 if mesh.is_simplicial else 4]
    # Each face has conditions of its own, so only a ridge on its border is listed just once.
    pairs = np.sort(facets[:, ridges].reshape(-1, 2), axis=1)
    pairs, rows, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
    pairs, owners = pairs[counts == 1], facets[rows[counts == 1] // len(ridges)]
    if not mesh.is_curved:
        return np.asarray(pairs)
    positions = mesh.all_points[given.conditions.points]
    distances = np.linalg.norm(positions[owners] - positions[pairs].mean(axis=1)[:, None], axis=2)
    middles = owners[np.arange(len(owners)), distances.argmin(axis=1)]
    return np.vstack([np.column_stack([ends, middles]) for ends in pairs.T])
