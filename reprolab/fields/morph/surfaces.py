"""Recovers the exact surface of a face from its points, to get normals that no facet can give.

Planes, circles, cylinders, cones and spheres are all *quadrics*, the zero sets of quadratic
polynomials q(x). One is fitted by minimizing the sum of q^2 over that of |grad q|^2 (Taubin, IEEE
Transactions on Pattern Analysis and Machine Intelligence 13, 1991). This works alike for mesh
files and CAD parts. A face that is no quadric gets the mean of its facets' normals at each point.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from reprolab.base.arrays import Array

# The values below are choices. The first two allow for coordinates with seven digits.
_EXACT_DISTANCE = 1e-6  # of the points from a surface that they lie on, over the face's size
EXACT_NORMAL_ERROR = 1e-4  # in radians
# Where several quadrics pass through the points, this small weight lets the facets' normals decide.
_NORMAL_WEIGHT = 1e-6
# A quadric is not used if its gradient nearly vanishes at a point, as at the apex of a cone.
_MIN_GRADIENT_RATIO = 1e-3


@dataclass(frozen=True)
class Surface:
    """The shape of one face, at each of its points."""

    normals: Array  # (points, dimension)
    normal_error: float  # a bound, in radians
    # (points, dimension, dimension): q's Hessian over |grad q|, so that a displacement d changes q
    # in proportion to n.d + d.H.d / 2. It is zero on a plane, and on a face that is no quadric.
    hessians: Array
    # (points, dimension, dimension), of norm 1 or 0. It maps to zero the normal, and the directions
    # in which the face is straight.
    curved_directions: Array
    # The greatest curvature of a face that is no quadric, and else 0.
    unknown_curvature: float = 0.0


def fit_surface(points: Array, facets: Array, facet_normals: Array) -> Surface:
    """Return the surface of a face.

    Parameters
    ----------
    points
        The face's points, of shape (points, dimension).
    facets
        The rows of `points` on each facet, of shape (facets, points per facet).
    facet_normals
        Each facet's normal at those points. Their signs may differ between facets.
    """
    means, jump = _mean_normals(len(points), facets, facet_normals)
    zeros = np.zeros((*points.shape, points.shape[1]))
    if points.shape[1] == 1:
        return Surface(means, EXACT_NORMAL_ERROR, zeros, zeros)
    offsets = points - points.mean(axis=0)
    size = np.linalg.norm(offsets, axis=1).max()
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    if np.abs(offsets @ normal).max() <= _EXACT_DISTANCE * size:
        return Surface(np.sign(means @ normal)[:, None] * normal, EXACT_NORMAL_ERROR, zeros, zeros)

    # A short arc has too few points to fix a conic, so a circle is tried first. A sphere is not,
    # because one passes through any two rings of points on a cylinder.
    kinds = (True, False) if points.shape[1] == 2 else (False,)
    fits = [_fit_quadric(offsets / size, means, is_circle) for is_circle in kinds]
    # A refined polygon lies on no quadric, but may still be as close to one as its facets can tell.
    for must_be_exact in (True, False):
        for distance, normals, hessians in filter(None, fits):
            deviation = np.linalg.norm(normals - means, axis=1).max()
            if distance <= _EXACT_DISTANCE if must_be_exact else deviation <= jump:
                error = EXACT_NORMAL_ERROR + (0 if must_be_exact else jump)
                shapes = tangent_projectors(normals) @ hessians @ tangent_projectors(normals)
                norms = np.linalg.norm(shapes, axis=(1, 2), keepdims=True)
                return Surface(normals, error, hessians / size, shapes / norms.clip(1e-300))
    return _free_form_surface(points, facets, means, EXACT_NORMAL_ERROR + jump)


def tangent_projectors(normals: Array) -> Array:
    """Return I - n n^T for each unit normal n."""
    return np.asarray(np.eye(normals.shape[-1]) - normals[..., None] * normals[..., None, :])


def _mean_normals(count: int, facets: Array, facet_normals: Array) -> tuple[Array, float]:
    """Return the mean normal at each point, and the greatest angle between two facets there."""
    rows, normals = facets.ravel(), facet_normals.reshape(facets.size, -1)
    sums = np.zeros((count, normals.shape[1]))
    sums[rows] = normals  # any one of the point's normals
    normals = normals * np.where((normals * sums[rows]).sum(axis=1, keepdims=True) < 0, -1, 1)
    sums[:] = 0
    np.add.at(sums, rows, normals)
    means = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    return means, 2 * float(np.linalg.norm(normals - means[rows], axis=1).max())


def _fit_quadric(
    points: Array, normals: Array, is_circle: bool
) -> tuple[float, Array, Array] | None:
    """Return the points' greatest distance from the best quadric, its normals and its Hessians."""
    count, dimension = points.shape
    identity = np.eye(dimension)
    # q(x) is a constant plus a combination of the coordinates and of x.A.x / 2 for these A.
    matrices = np.array(
        [identity]
        if is_circle
        else [
            np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(identity, 2)
        ]
    )
    quadratic_gradients = np.einsum("kij,pj->pik", matrices, points)
    values = np.hstack([points, np.einsum("pi,pik->pk", points, quadratic_gradients) / 2])
    values -= values.mean(axis=0)  # This eliminates the constant.
    gradients = np.concatenate([np.tile(identity, (count, 1, 1)), quadratic_gradients], axis=2)
    tangential = (tangent_projectors(normals) @ gradients).reshape(count * dimension, -1)
    # In this basis, the sum of |grad q|^2 is the squared norm of the coefficients.
    basis = np.linalg.pinv(np.linalg.qr(gradients.reshape(count * dimension, -1), mode="r"))
    misfits = np.vstack([values, _NORMAL_WEIGHT * tangential]) @ basis
    coefficients = basis @ np.linalg.svd(misfits, full_matrices=False)[2][-1]

    fitted = gradients @ coefficients
    lengths = np.linalg.norm(fitted, axis=1)
    if lengths.min() <= _MIN_GRADIENT_RATIO * lengths.max():
        return None
    lengths *= np.where((fitted * normals).sum(axis=1) < 0, -1, 1)
    hessian = np.tensordot(coefficients[dimension:], matrices, 1)
    distance = float(np.abs(values @ coefficients / lengths).max())
    return distance, fitted / lengths[:, None], hessian / lengths[:, None, None]


def _free_form_surface(points: Array, facets: Array, normals: Array, error: float) -> Surface:
    """Describe a face that is no quadric. It may still be an extrusion, with a straight axis."""
    curved_directions = tangent_projectors(normals)
    axis = np.linalg.svd(normals, full_matrices=False)[2][-1]
    if len(axis) == 3 and np.abs(normals @ axis).max() <= error:
        normals = normals @ tangent_projectors(axis)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        curved_directions = tangent_projectors(normals) - np.outer(axis, axis)
    cosines = np.abs((normals[facets[:, 1:]] * normals[facets[:, :1]]).sum(axis=2))
    distances = np.linalg.norm(points[facets[:, 1:]] - points[facets[:, :1]], axis=2)
    curvature = float((np.arccos(cosines.clip(max=1)) / distances).max())
    return Surface(normals, error, 0 * curved_directions, curved_directions, curvature)
