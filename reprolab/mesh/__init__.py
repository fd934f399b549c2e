"""Builds the mesh that the `geometry` section of a spec (a study's YAML file) describes.

A `Mesh` is a set of plain arrays, and values on the mesh follow its node order. The package
needs no DOLFINx. `generation`, `formats` and `cad` make meshes, `sets` picks named boundaries and
regions, `cells` computes the geometry of cells, and `refinement` relates fine meshes to coarse.
"""

from functools import partial
from importlib import import_module
from typing import Any, Protocol, cast

from reprolab.mesh.generation.gmsh_process import run_with_fresh_gmsh
from reprolab.mesh.mesh import Mesh
from reprolab.spec.sections.geometry import Geometry, Plate

__all__ = ["Mesh", "build_mesh", "with_true_shape"]

# The module that builds each `geometry.kind`. It is imported on demand, as it may load Gmsh.
_BUILDER_MODULES = {
    "grid": "generation.grid",
    "plate": "generation.plate",
    "file": "formats.reading",
    "cad": "cad",
}


class MeshBuilder(Protocol):
    """The interface of a module that builds the mesh for one kind of geometry."""

    def build(self, geometry: Any) -> Mesh: ...


def build_mesh(geometry: Geometry) -> Mesh:
    """Return the mesh with its named boundaries and regions, before any refinement."""
    builder = cast(MeshBuilder, import_module(f"{__name__}.{_BUILDER_MODULES[geometry.kind]}"))
    if geometry.kind in ("grid", "cad"):  # A grid needs no Gmsh, and CAD starts its own process.
        mesh = builder.build(geometry)
    else:
        # This starts a subprocess if Gmsh is already in use in this process.
        mesh = run_with_fresh_gmsh(partial(builder.build, geometry))
    # These are further boundaries and regions, which the user defines by conditions on position.
    if not (geometry.boundaries or geometry.regions):
        return mesh
    # This imports Basix, which is slow to load and which a plain grid does not need.
    from reprolab.mesh.sets.conditions import add_sets_from_conditions

    return add_sets_from_conditions(mesh, geometry)


def with_true_shape(mesh: Mesh, geometry: Geometry) -> Mesh:
    """Return the same cells, but with a plate's holes known as circles and not only as polygons."""
    if not isinstance(geometry, Plate) or geometry.refine or not geometry.holes:
        return mesh
    # Asking for refinement makes the mesher record the circles. `build_mesh` itself splits nothing.
    return build_mesh(geometry.model_copy(update={"refine": 1}))
