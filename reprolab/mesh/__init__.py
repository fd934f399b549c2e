"""Meshes as plain arrays, in the node order that every field of the lab uses. Gmsh lives here."""

from functools import partial
from importlib import import_module
from typing import Any, Protocol, cast

from reprolab.mesh.isolation import with_own_gmsh
from reprolab.mesh.mesh import Mesh
from reprolab.spec.geometry import Geometry

__all__ = ["Mesh", "build_mesh"]


class Kind(Protocol):
    """A kind of geometry is a spec model, and the module here of its name."""

    def build(self, geometry: Any) -> Mesh: ...


def build_mesh(geometry: Geometry) -> Mesh:
    build = partial(cast(Kind, import_module(f"{__name__}.{geometry.kind}")).build, geometry)
    return build() if geometry.kind == "grid" else with_own_gmsh(build)
