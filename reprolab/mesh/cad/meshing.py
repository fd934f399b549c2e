"""Meshes a CAD part with Gmsh, in second-order triangles or tetrahedra if it has curved faces.

This runs in a subprocess, which an alarm signal ends if Gmsh takes too long. A *body* is a solid of
the CAD file, or a face in 2D. Bodies that overlap were cut into *fragments*, which Gmsh meshes.
Gmsh works in the length unit of its CAD kernel, OpenCASCADE, and `part.scale` converts that to the
user's. `cad` holds the user's settings, such as the file's path and the cell size `mesh_size`. A
`Mesh` has its vertices in `points` and `cells`; `all_points` and `all_cells` add the midside nodes.
"""

import signal
from contextlib import suppress
from dataclasses import replace
from typing import Any

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import FieldError, InputError
from reprolab.mesh.cad.gaps import warn_of_gaps, warn_of_point_contacts
from reprolab.mesh.cad.grading import grade_cell_sizes
from reprolab.mesh.cad.kernel import boundary_of
from reprolab.mesh.cad.part import CadPart, open_part
from reprolab.mesh.cad.quality_warnings import (
    MESHING_ADVICE,
    warn_of_long_cells,
    warn_of_tight_curves,
    warn_of_volume_errors,
)
from reprolab.mesh.cells.curving import move_without_inverting
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.cells.validity import degenerate_cells
from reprolab.mesh.generation.gmsh_model import extract_mesh
from reprolab.mesh.mesh import Mesh
from reprolab.spec.resources import limits
from reprolab.spec.sections.geometry import Cad

# These are choices, which trade accuracy on small features against the size of the mesh.
_MIN_CELLS_PER_CIRCLE = 12
_MIN_SIZE_FRACTION = {2: 1e-4, 3: 0.05}  # the smallest cell over `mesh_size`, by dimension
# These are choices too. The time limit is generous, as it only has to catch a hang.
_TIMEOUT_BASE_SECONDS = 120
_MIN_NODES_PER_SECOND = 1000
_TANGLED_JACOBIAN = 0.1  # A cell whose minimum scaled Jacobian is lower counts as tangled.
_MAX_CELLS_TO_UNTANGLE = 100  # More would take minutes.
_ROUND_OFF = 1e-9  # A length or a curvature counts as zero below this fraction of a typical one.

_MESH_ADAPT = 1  # Gmsh's number for its MeshAdapt surface algorithm


def mesh_cad_file(cad: Cad, untangle: bool) -> Mesh:
    """Return the mesh, with the bodies as named regions (sets of cells). Warn of likely faults.

    With `untangle`, Gmsh optimizes the cells that curving has distorted.
    """
    with open_part(cad) as part:
        model = part.gmsh.model
        dimension = part.dimension
        _generate(part, cad)
        if untangle:
            _untangle(part)
        # Physical groups make each fragment a region of the mesh, and each face a boundary.
        for _, tag in model.getEntities(dimension):
            model.addPhysicalGroup(dimension, [tag], name=f"fragment {tag}")
        for _, tag in model.getEntities(dimension - 1):
            model.addPhysicalGroup(dimension - 1, [tag], name=f"face {tag}")
        mesh, _ = extract_mesh(model)
        exact_volumes = [
            part.scale**dimension
            * sum(abs(model.occ.getMass(dimension, tag)) for tag in body.fragments)
            for body in part.bodies
        ]
    # For the warnings: each body's name in messages, and its cells.
    bodies = [(body.title, _cells_in(mesh, body.fragments)) for body in part.bodies]
    mesh = replace(
        mesh,
        all_points=part.scale * mesh.all_points,
        boundaries={},  # The spec selects these later, by position or by the faces' numbers.
        regions={name: _cells_in(mesh, fragments) for name, fragments in part.regions.items()},
        geometry_faces={  # the facets on each CAD face, onto which refinement projects new nodes
            name.removeprefix("face "): facets
            for name, facets in mesh.boundaries.items()
            if name.startswith("face ")
        },
    )
    degenerate = degenerate_cells(CellMaps(mesh.straightened()))
    if len(degenerate):
        where = format_point(mesh.points[mesh.cells[degenerate[0], 0], :dimension])
        raise InputError(f"cannot be meshed: a cell at {where} has no volume. {MESHING_ADVICE}")
    warn_of_tight_curves(mesh)
    mesh = _with_valid_curving(mesh)
    warn_of_volume_errors(mesh, bodies, exact_volumes)
    warn_of_gaps(mesh, bodies, cad.unit)
    warn_of_point_contacts(mesh, bodies)
    return mesh


def _cells_in(mesh: Mesh, fragments: list[int]) -> Array:
    return np.unique(np.concatenate([mesh.regions[f"fragment {tag}"] for tag in fragments]))


def _generate(part: CadPart, cad: Cad) -> None:
    """Mesh the curves, faces and solids in turn, and check the expected size after each."""
    model = part.gmsh.model
    mesh_size = cad.mesh_size / part.scale

    def measure_in_cells(dimension: int) -> float:
        """Return the total length, area or volume of the entities, in units of the cell size."""
        total = sum(abs(model.occ.getMass(*entity)) for entity in model.getEntities(dimension))
        return float(total / mesh_size**dimension)

    volume = measure_in_cells(part.dimension)
    area = measure_in_cells(part.dimension - 1)
    _check_size_and_set_timeout(0.8 * volume + 0.6 * area, part, cad)  # a rough count of nodes
    options = {
        "MeshSizeMax": mesh_size,
        "MeshSizeMin": _MIN_SIZE_FRACTION[part.dimension] * mesh_size,
        "MeshSizeFromCurvature": _MIN_CELLS_PER_CIRCLE,
        "MeshSizeFromPoints": 0,
    }
    for name, value in options.items():
        part.gmsh.option.setNumber(f"Mesh.{name}", value)
    for _, face in model.getEntities(2):
        # On a free-form face, Gmsh's default algorithm can leave cells that span all of it.
        if _is_free_form(model, face):
            model.mesh.setAlgorithm(2, face, _MESH_ADAPT)
    try:
        for meshed_dimension in range(1, part.dimension + 1):
            model.mesh.generate(meshed_dimension)
            _check_size_and_set_timeout(volume + _estimate_nodes(part, meshed_dimension), part, cad)
            if meshed_dimension == 1:
                grade_cell_sizes(part.gmsh, mesh_size)  # limits the size near short mesh edges
        _require_cells(part)
        warn_of_long_cells(part, mesh_size)
        model.mesh.setOrder(2)
    except InputError:
        raise
    except Exception as error:  # Gmsh raises nothing more specific.
        failed_entities = model.mesh.getLastEntityError()
        where = f" near {part.format_location(failed_entities[0])}" if failed_entities else ""
        raise InputError(f"cannot be meshed{where} ({error}). {MESHING_ADVICE}") from None


def _is_free_form(model: Any, face: int) -> bool:
    """Return whether a face is anything but a plane, a cylinder or a cone."""
    surface_type = model.getType(2, face)
    if surface_type != "Surface of Revolution":
        return surface_type not in ("Plane", "Cylinder", "Cone")
    # IGES writes a cone as a surface of revolution, and MeshAdapt fails at its apex.
    lengths = [model.occ.getMass(*curve) for curve in boundary_of(model, [(2, face)])]
    has_apex = min(lengths) <= _ROUND_OFF * max(lengths)
    centre = np.mean(model.getParametrizationBounds(2, face), axis=0)
    curvatures = np.abs(model.getPrincipalCurvatures(face, centre)[:2])
    is_cone = has_apex and curvatures.min() <= _ROUND_OFF * curvatures.max()
    return not is_cone


def _untangle(part: CadPart) -> None:
    """Let Gmsh bend interior edges too, where curving the boundary has squeezed cells."""
    gmsh_mesh = part.gmsh.model.mesh
    _, tags_by_type, _ = gmsh_mesh.getElements(part.dimension)
    scaled_jacobians = gmsh_mesh.getElementQualities(tags_by_type[0], "minSJ")
    if 0 < (scaled_jacobians < _TANGLED_JACOBIAN).sum() <= _MAX_CELLS_TO_UNTANGLE:
        with suppress(Exception):  # `_with_valid_curving` handles any cells that stay tangled.
            gmsh_mesh.optimize("HighOrder")


def _estimate_nodes(part: CadPart, meshed_dimension: int) -> float:
    """Estimate the final number of nodes from the entities that are meshed so far."""
    model = part.gmsh.model
    if meshed_dimension > 1 or part.dimension == 2:
        # Double the nodes so far if the interior is still to be meshed.
        return float((part.dimension - meshed_dimension + 1) * len(model.mesh.getNodes()[0]))
    # Only the curves are meshed. A face's cells will be about as small as those on its curves.
    total = 0.0
    for face in model.getEntities(2):
        perimeter = sum(model.occ.getMass(*curve) for curve in boundary_of(model, [face]))
        if perimeter:
            count = len(model.mesh.getNodes(*face, includeBoundary=True)[0])
            total += abs(model.occ.getMass(*face)) * (count / perimeter) ** 2
    return total


def _check_size_and_set_timeout(expected_nodes: float, part: CadPart, cad: Cad) -> None:
    max_nodes = limits.CAD_NODES[part.dimension]
    if expected_nodes > max_nodes:
        extent = " by ".join(f"{length:.4g}" for length in part.extent)
        raise FieldError(
            ("geometry", "mesh_size"),
            f"{cad.path} measures {extent} {cad.unit}, and would get about {expected_nodes:.2g} "
            f"nodes; the limit is {max_nodes:,}. Check the unit, or raise mesh_size",
        )
    signal.alarm(_TIMEOUT_BASE_SECONDS + int(expected_nodes) // _MIN_NODES_PER_SECOND)


def _require_cells(part: CadPart) -> None:
    """Require cells in every body, because Gmsh may silently skip one that it cannot fill."""
    model = part.gmsh.model
    for body in model.getEntities(part.dimension):
        if not len(model.mesh.getElementTypes(*body)):
            where = part.format_location(body)
            raise InputError(f"cannot be meshed: the body at {where} stays empty. {MESHING_ADVICE}")


def _with_valid_curving(mesh: Mesh) -> Mesh:
    """Return a first-order mesh if no edge is curved, and else one with no inverted cell.

    Midside nodes move from the straight edges toward Gmsh's positions, as far as cells stay valid.
    """
    edges = mesh.cells[:, basix.topology(basix.CellType[mesh.cell_type])[1]]
    midside_nodes = mesh.all_cells[:, mesh.cells.shape[1] :]
    straight_points = mesh.all_points.copy()
    straight_points[midside_nodes] = mesh.points[edges].mean(axis=2)
    lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=2)[:, :, 0], axis=2)
    bulges = np.linalg.norm(mesh.all_points - straight_points, axis=1)[midside_nodes]
    if (bulges <= _ROUND_OFF * lengths).all():
        return replace(mesh, all_points=mesh.points, all_cells=mesh.cells)
    return move_without_inverting(replace(mesh, all_points=straight_points), mesh.all_points)
