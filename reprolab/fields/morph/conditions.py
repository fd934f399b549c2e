"""Turns the motions of named boundaries into conditions on the displacement d of each point.

Every condition has the form direction . d = value. A vector gives one for each axis. A motion along
the normal gives one for each face that the point lies on, and so does a boundary that is not named,
with the value 0. A *facet* is a side of a cell, and a *face* is a smooth part of the boundary.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import FieldError
from reprolab.fields.morph.faces import BoundaryFacets
from reprolab.fields.morph.formulas import Formula
from reprolab.fields.morph.surfaces import fit_surface
from reprolab.mesh import Mesh
from reprolab.spec.sections.geometry import EVERYWHERE, AlongNormal, Motion

NONE = -1  # the motion, or the formula's value, of a condition that only keeps the shape
# Directions that are closer than the sum of their errors count as parallel, up to this sine.
_MAX_PARALLEL_SINE = 0.5


@dataclass(frozen=True)
class Conditions:
    """Arrays with an entry for each condition. `Surface` describes the last four."""

    points: Array  # rows of the mesh's `all_points`
    directions: Array  # unit vectors
    values: Array  # positions among the values of all formulas, or NONE for the value 0
    motions: Array  # positions among the sorted names of the moving boundaries, or NONE
    facets: Array  # the row of a facet that has the point, in `BoundaryFacets`
    errors: Array  # of the directions, in radians
    hessians: Array
    curved_directions: Array
    unknown_curvatures: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{each.name: getattr(self, each.name)[rows] for each in fields(self)})


@dataclass(frozen=True)
class BoundaryConditions:
    """All conditions, the formulas of their values, and the facets on which points may slide."""

    conditions: Conditions
    formulas: list[Formula]
    sliding_facets: Array  # rows in `BoundaryFacets`
    sliding_conditions: Array  # (sliding facets, points per facet): the condition on the normal


def build_conditions(
    motions: Mapping[str, Motion], mesh: Mesh, boundary: BoundaryFacets, periodic_facets: Array
) -> BoundaryConditions:
    """Return the conditions that the motions, and the boundaries without one, put on the points."""
    on_faces, numbers = _shape_conditions(mesh, boundary)
    parts: list[Conditions] = []
    formulas: list[Formula] = []
    sliding_facets, sliding_conditions = [np.zeros(0, int)], [numbers[:0]]

    def on_facets(rows: Array, may_slide: bool) -> Conditions:
        used, first, inverse = np.unique(numbers[rows], return_index=True, return_inverse=True)
        if may_slide:
            sliding_facets.append(rows)
            sliding_conditions.append(sum(map(len, parts)) + inverse.reshape(numbers[rows].shape))
        return replace(on_faces[used], facets=rows[first // numbers.shape[1]])

    def prescribe(part: Conditions, motion: int, formula: Formula) -> None:
        values = sum(len(each.points) for each in formulas) + np.arange(len(part))
        formulas.append(formula)
        parts.append(replace(part, values=values, motions=np.full(len(part), motion)))

    is_unnamed = np.ones(len(boundary.indices), bool)
    for number, (name, motion) in enumerate(sorted(motions.items())):
        if name == EVERYWHERE:
            is_periodic = np.isin(boundary.indices, periodic_facets)
            rows = np.flatnonzero(boundary.is_exterior & ~is_periodic)
        else:
            rows = boundary.named[name]
        is_unnamed[rows] = False
        if isinstance(motion, AlongNormal):
            if not boundary.is_exterior[rows].all():
                cause = "lies inside the body, where no side is outward. Give a vector"
                raise FieldError(("geometry", "morph", name), cause)
            part = on_facets(rows, may_slide=True)
            prescribe(part, number, Formula(motion.normal, part.points))
            continue
        part = on_facets(rows, may_slide=False)
        part = part[np.unique(part.points, return_index=True)[1]]
        for axis, text in zip(np.eye(mesh.dimension), motion, strict=True):
            prescribe(_along(axis, part), number, Formula(text, part.points))
    parts.append(on_facets(np.flatnonzero(is_unnamed), may_slide=True))
    return BoundaryConditions(
        _concatenate(parts),
        formulas,
        np.concatenate(sliding_facets),
        np.concatenate(sliding_conditions),
    )


def choose_independent(conditions: Conditions, nodes: Array) -> tuple[Array, Array]:
    """Choose conditions with independent directions at each node, the most accurate ones first.

    `nodes` numbers the conditions' points from 0, with one number for periodic images.

    Returns
    -------
    chosen
        Of shape (nodes, dimension), filled up with NONE.
    matrices
        Of shape (nodes, dimension, dimension). The rows are the chosen directions, and then an
        orthonormal basis of the directions that remain free.
    """
    count, dimension = nodes.max() + 1, conditions.directions.shape[1]
    parallel_sines = np.zeros(count)
    np.maximum.at(parallel_sines, nodes, (2 * conditions.errors).clip(max=_MAX_PARALLEL_SINE))
    chosen = np.full((count, dimension), NONE)
    free = np.tile(np.eye(dimension), (count, 1, 1))  # projects onto the free directions
    order = np.lexsort((conditions.hessians.any(axis=(1, 2)), conditions.errors, nodes))
    for rank in range(dimension):  # Gram-Schmidt, for all nodes at once
        remainders = np.matvec(free[nodes[order]], conditions.directions[order])
        sines = np.linalg.norm(remainders, axis=1)
        candidates = np.flatnonzero(sines > np.maximum(parallel_sines[nodes[order]], 1e-9))
        taking, first = np.unique(nodes[order[candidates]], return_index=True)
        best = candidates[first]
        chosen[taking, rank] = order[best]
        units = remainders[best] / sines[best, None]
        free[taking] -= units[..., None] * units[:, None]
    free_directions = np.linalg.eigh(free)[1].mT  # The eigenvalue 1 comes last.
    matrices = np.where(chosen[..., None] == NONE, free_directions, conditions.directions[chosen])
    return chosen, matrices


def _shape_conditions(mesh: Mesh, boundary: BoundaryFacets) -> tuple[Conditions, Array]:
    """Return a condition for each point of each face, and their numbers for each facet's points."""
    parts: list[Conditions] = []
    numbers = np.empty_like(boundary.points)
    order = np.argsort(boundary.faces, kind="stable")
    start = 0
    for rows in np.split(order, np.cumsum(np.bincount(boundary.faces))[:-1]):
        points, facets = np.unique(boundary.points[rows], return_inverse=True)
        facets = facets.reshape(len(rows), -1)
        numbers[rows] = start + facets
        start += len(points)
        positions = mesh.all_points[points, : mesh.dimension]
        surface = fit_surface(positions, facets, boundary.normals[rows])
        unset = np.full(len(points), NONE)
        parts.append(
            Conditions(
                points,
                surface.normals,
                values=unset,
                motions=unset,
                facets=unset,
                errors=np.full(len(points), surface.normal_error),
                hessians=surface.hessians,
                curved_directions=surface.curved_directions,
                unknown_curvatures=np.full(len(points), surface.unknown_curvature),
            )
        )
    return _concatenate(parts), numbers


def _along(axis: Array, part: Conditions) -> Conditions:
    """Return conditions on one component of the displacement, at the same points."""
    zeros, zero_matrices = np.zeros(len(part)), np.zeros_like(part.hessians)
    return replace(
        part,
        directions=np.tile(axis, (len(part), 1)),
        errors=zeros,
        hessians=zero_matrices,
        curved_directions=zero_matrices,
        unknown_curvatures=zeros,
    )


def _concatenate(parts: list[Conditions]) -> Conditions:
    names = [each.name for each in fields(Conditions)]
    return Conditions(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
