"""From a failing sample to the most likely point of its failure region.

This is the supporting hyperplane method. Tangent planes of the region's boundary bound it from
outside, and the point nearest to the origin behind all of them is tried next. Every plane is found
from inside the region, so the descent stays with a region that is narrow, or that another hides.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from reprolab.base.arrays import Array
from reprolab.questions.propagation.rare.boundary import bisect, tangent_plane
from reprolab.questions.propagation.rare.regions import FARTHEST, Region, linear_region
from reprolab.questions.propagation.rare.solving import Event
from reprolab.sampling.directions import Directions, inner, length

_MAX_PLANES = 10
_TOLERANCE = 0.15  # standard deviations, like the next two
_STEP_BACK = 0.4  # a point that still fails so much nearer to the origin is not the nearest
_COVER_SLACK = 0.3  # by which a sample may fall short of a half-space, whose direction is inexact


def is_covered(row: Array, known: Sequence[Region]) -> bool:
    """Return whether the row lies in the half-space behind the point of any known region."""
    return any(one.direction[0] @ row > one.distance - _COVER_SLACK for one in known)


def descend(
    event: Event, inside: Array, known: Sequence[Region], farthest: float, most: int
) -> tuple[Region | None, bool]:
    """Return the region of the failing row `inside`, or None if it leads to a known one.

    With it comes whether the descent ended within `most` solves. A region beyond the distance
    `farthest` is located only roughly.
    """
    (margin,), (gradient,) = event.linearized(inside[None])
    trial = linear_region(inside, margin, gradient) if length(gradient) else Region(gradient, 0)
    planes, has_ended = list[Region](), True
    for _ in range(_MAX_PLANES):
        outside = (trial.distance + _TOLERANCE) * trial.direction[1] * (trial.distance > 0)
        if trial.distance and event.fails(outside):
            if is_covered(outside, known):
                return _side_lobe(event, inside, gradient, known), True
            nearer = (trial.distance - _STEP_BACK) * trial.direction[1]
            if not event.fails(nearer):
                return trial, True
            inside, outside, planes = nearer, 0 * nearer, []  # a concave boundary: start again
        elif planes and trial.is_among(known):
            return None, True
        elif planes and trial.distance > farthest:
            break
        plane = tangent_plane(event, inside, outside, most) if event.solves < most else None
        if plane is None:
            has_ended = False
            break
        if planes and inner(plane.direction, trial.point) > plane.distance - _TOLERANCE:
            break
        planes.append(plane)
        trial = _nearest_behind(planes)
    return trial if planes and 0 < trial.distance < 2 * FARTHEST else None, has_ended


def _side_lobe(event: Event, row: Array, gradient: Array, known: Sequence[Region]) -> Region | None:
    """Return a point that covers a failing row whose descent leads to a known region.

    A concave region reaches outside the half-space of its nearest point. The row is projected onto
    its gradient and that point's direction, which leaves out the variables that do not matter.
    """
    nearest = max(known, key=lambda one: one.direction[0] @ row - one.distance)
    plane = Directions.of([nearest.direction, gradient], len(row))
    point = plane.arrow(plane.coordinates(row))
    if is_covered(point[1], known) or not event.fails(point[1]):
        return None
    inside, _ = bisect(event, point[1], 0 * point[1])
    return Region(point / length(point), float(point[0] @ inside) / length(point))


def _nearest_behind(planes: list[Region]) -> Region:
    """Solve the dual of min |x| subject to direction . x >= distance for every plane."""
    arrows = np.array([plane.direction for plane in planes])
    root = np.linalg.cholesky(arrows[:, 0] @ arrows[:, 1].T + 1e-6 * np.eye(len(planes)))
    distances = solve_triangular(root, [plane.distance for plane in planes], lower=True)
    point = np.tensordot(nnls(root.T, distances, maxiter=1000)[0], arrows, 1)
    return Region(point / (length(point) or 1), length(point), tuple(arrows))
