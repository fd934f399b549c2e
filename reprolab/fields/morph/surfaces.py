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
# The points of a refined curved mesh lie on its first cells, and so only this close to the surface.
_CLOSE_DISTANCE = 3e-4
_CLOSE_ANGLE = 0.02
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


@dataclass(frozen=True)
class _Quadric:
    normals: Array
    hessians: Array
    distances: Array  # of the points
    deviation: float  # the greatest angle between its normal and the facets' mean normal

    @property
    def is_exact(self) -> bool:
        return bool(self.distances.max() <= _EXACT_DISTANCE)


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
    means, spreads = _mean_normals(len(points), facets, facet_normals)
    zeros = np.zeros((*points.shape, points.shape[1]))
    if points.shape[1] == 1:
        return Surface(means, EXACT_NORMAL_ERROR, zeros, zeros)
    offsets = points - points.mean(axis=0)
    size = np.linalg.norm(offsets, axis=1).max()
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    if np.abs(offsets @ normal).max() <= _EXACT_DISTANCE * size:
        return Surface(np.sign(means @ normal)[:, None] * normal, EXACT_NORMAL_ERROR, zeros, zeros)

    jump = float(2 * np.sqrt(spreads[:, -1].max()))  # about the greatest angle between two facets
    if fit := _best_quadric(offsets / size, means, spreads, jump):
        error = EXACT_NORMAL_ERROR + (0 if fit.is_exact else max(jump, fit.deviation))
        projectors = tangent_projectors(fit.normals)
        shapes = projectors @ fit.hessians @ projectors
        norms = np.linalg.norm(shapes, axis=(1, 2), keepdims=True)
        return Surface(fit.normals, error, fit.hessians / size, shapes / norms.clip(1e-300))
    return _free_form_surface(points, facets, means, EXACT_NORMAL_ERROR + jump)


def tangent_projectors(normals: Array) -> Array:
    """Return I - n n^T for each unit normal n."""
    return np.asarray(np.eye(normals.shape[-1]) - normals[..., None] * normals[..., None, :])


def _mean_normals(count: int, facets: Array, facet_normals: Array) -> tuple[Array, Array]:
    """Return the mean of the facets' normals at each point, and their principal variances."""
    rows, normals = facets.ravel(), facet_normals.reshape(facets.size, -1)
    sums = np.zeros((count, normals.shape[1]))
    sums[rows] = normals  # any one of the point's normals
    normals = normals * np.where((normals * sums[rows]).sum(axis=1, keepdims=True) < 0, -1, 1)
    sums[:] = 0
    np.add.at(sums, rows, normals)
    counts = np.bincount(rows)[:, None]
    differences = normals - (sums / counts)[rows]
    squares = np.zeros((*sums.shape, sums.shape[1]))
    np.add.at(squares, rows, differences[..., None] * differences[:, None])
    variances = np.linalg.eigvalsh(squares).clip(0) / counts
    return sums / np.linalg.norm(sums, axis=1, keepdims=True), variances


def _best_quadric(points: Array, normals: Array, spreads: Array, jump: float) -> _Quadric | None:
    """Return a quadric that the points lie on, or else one that fits as well as the facets do."""
    # A short arc has too few points to fix a conic, so a circle is tried first. A sphere is not,
    # because one passes through any two rings of points on a cylinder.
    kinds = (True, False) if points.shape[1] == 2 else (False,)

    def fit(used: Array) -> list[_Quadric]:
        fits = (_fit_quadric(points, normals, used, is_circle) for is_circle in kinds)
        return [each for each in fits if each]

    to_all = fit(np.ones(len(points), bool))
    if exact := [each for each in to_all if each.is_exact]:
        return exact[0]
    # Of a polyhedron that was refined, only the points on its edges or at its corners are exact.
    for used in (spreads[:, :0:-1] > EXACT_NORMAL_ERROR**2).T:
        if used.sum() > points.shape[1] ** 2:
            for each in fit(used):
                if each.distances[used].max() <= _EXACT_DISTANCE and each.deviation <= jump:
                    return each
    for each in to_all:
        is_close = each.distances.max() <= _CLOSE_DISTANCE and each.deviation <= _CLOSE_ANGLE
        if is_close or each.deviation <= jump:
            return each
    return None


def _fit_quadric(points: Array, normals: Array, used: Array, is_circle: bool) -> _Quadric | None:
    """Fit a quadric to the points that are `used`, and evaluate it at all of them."""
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
    values -= values[used].mean(axis=0)  # This eliminates the constant.
    gradients = np.concatenate([np.tile(identity, (count, 1, 1)), quadratic_gradients], axis=2)
    tangential = (tangent_projectors(normals) @ gradients).reshape(count * dimension, -1)
    # In this basis, the sum of |grad q|^2 is the squared norm of the coefficients.
    basis = np.linalg.pinv(np.linalg.qr(gradients.reshape(count * dimension, -1), mode="r"))
    misfits = np.vstack([values[used], _NORMAL_WEIGHT * tangential]) @ basis
    coefficients = basis @ np.linalg.svd(misfits, full_matrices=False)[2][-1]

    fitted = gradients @ coefficients
    lengths = np.linalg.norm(fitted, axis=1)
    if lengths.min() <= _MIN_GRADIENT_RATIO * lengths.max():
        return None
    lengths *= np.where((fitted * normals).sum(axis=1) < 0, -1, 1)
    hessian = np.tensordot(coefficients[dimension:], matrices, 1)
    fitted /= lengths[:, None]
    deviation = float(np.linalg.norm(fitted - normals, axis=1).max())
    distances = np.abs(values @ coefficients / lengths)
    return _Quadric(fitted, hessian / lengths[:, None, None], distances, deviation)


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
