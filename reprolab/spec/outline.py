"""A geometry's size and boundary names. Only a mesh file has to be read for them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from reprolab.spec.geometry import EVERYWHERE, MeshFile


@dataclass(frozen=True)
class Body:
    point: tuple[float, ...]
    boundaries: frozenset[str]


@dataclass(frozen=True)
class Outline:
    dimension: int
    nodes: int
    boundary_names: list[str]
    bodies: tuple[Body, ...] = ()  # listed where there are several


def outline(geometry: Any) -> Outline:
    if isinstance(geometry, MeshFile):
        return _file_outline(geometry, geometry.path.stat().st_mtime_ns)
    return Outline(geometry.dimension, geometry.nodes, geometry.boundary_names)


@lru_cache(maxsize=64)
def _file_outline(geometry: MeshFile, _modified: int) -> Outline:
    from reprolab.mesh import build_mesh

    mesh = build_mesh(geometry)
    touched = {name: set(mesh.pieces[facets].flat) for name, facets in mesh.boundaries.items()}
    bodies = tuple(
        Body(
            tuple(mesh.points[node, : mesh.dimension]),
            frozenset([EVERYWHERE, *(name for name in touched if piece in touched[name])]),
        )
        for piece, node in enumerate(np.unique(mesh.pieces, return_index=True)[1])
    )
    return Outline(mesh.dimension, mesh.nodes, mesh.boundary_names, bodies if bodies[1:] else ())
