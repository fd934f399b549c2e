"""Meshes as plain arrays, in the node order that every field of the lab uses. Gmsh lives here."""

from functools import partial
from importlib import import_module
from typing import Any

from reprolab.mesh.isolation import with_own_gmsh
from reprolab.mesh.mesh import Mesh

__all__ = ["Mesh", "build_mesh"]


def build_mesh(geometry: Any) -> Mesh:
    """Each kind of geometry is the `build` function of the module with its name."""
    build = partial(import_module(f"{__name__}.{geometry.kind}").build, geometry)
    return build() if geometry.kind == "grid" else with_own_gmsh(build)
