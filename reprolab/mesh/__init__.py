"""Meshes as plain arrays, in the node order that every field of the lab uses. Gmsh lives here."""

from importlib import import_module
from typing import Any

from reprolab.mesh.mesh import Mesh

__all__ = ["Mesh", "build_mesh"]


def build_mesh(geometry: Any) -> Mesh:
    """Each kind of geometry is the `build` function of the module with its name."""
    mesh: Mesh = import_module(f"{__name__}.{geometry.kind}").build(geometry)
    return mesh
