"""A geometry's size and boundary names. Only a mesh file has to be read for them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from reprolab.spec.geometry import MeshFile


@dataclass(frozen=True)
class Outline:
    dimension: int
    nodes: int
    boundary_names: list[str]


def outline(geometry: Any) -> Outline:
    if isinstance(geometry, MeshFile):
        return _file_outline(geometry, geometry.path.stat().st_mtime_ns)
    return Outline(geometry.dimension, geometry.nodes, geometry.boundary_names)


@lru_cache(maxsize=64)
def _file_outline(geometry: MeshFile, _modified: int) -> Outline:
    from reprolab.mesh import build_mesh

    mesh = build_mesh(geometry)
    return Outline(mesh.dimension, mesh.nodes, mesh.boundary_names)
