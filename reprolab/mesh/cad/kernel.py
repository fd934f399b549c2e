"""Small queries on the model in Gmsh's OpenCASCADE kernel."""

from typing import Any

import numpy as np

from reprolab.base.arrays import Array

type Entity = tuple[int, int]  # Gmsh's dimension and tag

# Faces closer than this fraction of a body's size count as coincident. It is well above the
# rounding of coordinates in CAD files, and far below any cell that could be meshed.
COINCIDENCE_TOLERANCE = 1e-6


def bounding_box(model: Any, entity: Entity = (-1, -1)) -> Array:
    """Return the lowest and the highest corner of an entity, or of the whole model."""
    return np.reshape(model.getBoundingBox(*entity), (2, 3))


def boundary_of(model: Any, entities: list[Entity]) -> list[Entity]:
    """List the entities that bound these, once for each use."""
    return list(model.getBoundary(entities, combined=False, oriented=False))


def fragments(gmsh: Any, bodies: list[Entity]) -> list[list[int]]:
    """Cut bodies into pieces that share their common faces, and list the pieces of each body."""
    model = gmsh.model
    if len(bodies) == 1:
        return [[bodies[0][1]]]
    smallest = min(np.linalg.norm(np.ptp(bounding_box(model, body), axis=0)) for body in bodies)
    gmsh.option.setNumber("Geometry.ToleranceBoolean", COINCIDENCE_TOLERANCE * smallest)
    pieces = model.occ.fragment(bodies, [])[1] or [[body] for body in bodies]
    model.occ.synchronize()
    return [[tag for _, tag in own] for own in pieces]
