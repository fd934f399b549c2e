"""List and draw a mesh's named sets, for `reprolab check`.

A set is a boundary, which is made of facets (called sides in the output), or a region, which is
made of cells. Users refer to them by name in boundary conditions and materials, and this lets them
see that each name selects what they meant.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.drawing import style
from reprolab.drawing.cad_faces import FacesPicture
from reprolab.drawing.sets import MAX_SETS_DRAWN, Highlight, sets_figure
from reprolab.errors import ReprolabError, ignore_warnings, warn
from reprolab.mesh import Mesh, cad
from reprolab.mesh.cells import facets
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.outline import unrefined_mesh
from reprolab.spec.sections.geometry import Cad, Geometry, Grid

_MAX_LISTED_SETS = 40  # about one screen
_MEASURE_NAMES = {1: "length", 2: "area", 3: "volume"}
_RELATIVE_ROUND_OFF = 1e-9  # a coordinate below this fraction of the extent is printed as 0


def describe_sets(geometry: Geometry, picture: Path) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for the mesh's extent and for each set, and draw the `picture`."""
    mesh = unrefined_mesh(geometry).with_curved_cells()  # undoes any straightening of the cells
    unit = f" {geometry.unit}" if isinstance(geometry, Cad) else ""
    yield "extent", _describe_extent(mesh, unit)

    # A `Highlight` is one panel of the picture: its title, and the set that it shows.
    sets = [Highlight(name, boundary=name) for name in mesh.boundaries]
    sets += [Highlight(name, region=name) for name in mesh.regions]
    # `geometry` lists only the sets that the YAML file defines by conditions on the coordinates.
    defined_by_the_user = {*geometry.boundaries, *geometry.regions}
    sets.sort(key=lambda each: each.title not in defined_by_the_user)  # those come first
    maps = CellMaps(mesh)  # from the reference cell to each cell
    facets_of_boundary = facets.facet_indices_by_name(mesh, mesh.boundaries)
    cell_volumes = facets.volumes(maps)
    for named_set in sets[:_MAX_LISTED_SETS]:
        name = named_set.title
        if named_set.region is None:
            members = facets_of_boundary[name]
            area = facets.areas(maps, members).sum()
            parts = list(_describe_edges_and_vertices(mesh, name))
            if len(members):
                parts.insert(
                    0, _describe_size(len(members), "side", area, mesh.dimension - 1, unit)
                )
            yield "boundary", f"{name}: {' and '.join(parts)}"
        else:
            members = mesh.regions[name]
            volume = cell_volumes[members].sum()
            size = _describe_size(len(members), "cell", volume, mesh.dimension, unit)
            yield "region", f"{name}: {size}"
    if len(sets) > _MAX_LISTED_SETS:
        yield "sets", f"and {len(sets) - _MAX_LISTED_SETS} more"

    vertical_axis = 1 if isinstance(geometry, Grid) else 2  # y or z points up in a 3D picture
    draw = partial(sets_figure, mesh, sets, vertical_axis)
    if sets and mesh.dimension > 1 and _try_to_draw(draw, picture, "sets"):
        remark = f", of the first {MAX_SETS_DRAWN}" if len(sets) > MAX_SETS_DRAWN else ""
        yield "picture", f"{picture}{remark}"


def describe_faces(geometry: Cad, picture: Path) -> Iterator[tuple[str, str]]:
    """Draw the numbers of a CAD part's faces, and describe those that the `picture` hides."""
    with ignore_warnings():  # Building the mesh has given them already.
        mesh = cad.mesh_with_faces(geometry)
    drawing = FacesPicture(mesh, mesh.geometry_faces)
    if _try_to_draw(drawing.figure, picture, "faces"):
        yield "faces", f"{len(mesh.geometry_faces)}, numbered in {picture}"
    maps = CellMaps(mesh)
    indices = facets.facet_indices_by_name(mesh, mesh.geometry_faces)
    for number in drawing.unlabelled[:_MAX_LISTED_SETS]:
        area = facets.areas(maps, indices[number]).sum()
        size = _describe_size(len(indices[number]), "side", area, 2, f" {geometry.unit}")
        extent = _describe_box(mesh.points[np.unique(mesh.geometry_faces[number])], mesh)
        yield "face", f"{number} is hidden: {size}, {extent}"


def _describe_box(points: Array, mesh: Mesh) -> str:
    corners = np.array([points.min(axis=0), points.max(axis=0)])[:, : mesh.dimension]
    extent = np.ptp(mesh.all_points[:, : mesh.dimension], axis=0)
    corners[np.abs(corners) < _RELATIVE_ROUND_OFF * extent] = 0
    return f"{format_point(corners[0])} to {format_point(corners[1])}"


def _describe_extent(mesh: Mesh, unit: str) -> str:
    text = _describe_box(mesh.all_points, mesh) + unit
    if mesh.component_of_vertex.any():  # the numbers of the connected components, from 0
        text += f", in {mesh.component_of_vertex.max() + 1} pieces that do not touch"
    return text


def _describe_size(count: int, noun: str, measure: float, dimension: int, unit: str) -> str:
    text = f"{count:,} {noun}(s)"
    if dimension > 0:
        power = f"^{dimension}" if unit and dimension > 1 else ""
        text += f", {_MEASURE_NAMES[dimension]} {measure:.5g}{unit}{power}"
    return text


def _describe_edges_and_vertices(mesh: Mesh, boundary: str) -> Iterator[str]:
    """Describe what a boundary holds besides whole facets, as for a support at a point."""
    # Each row has the two ends of an edge. A single vertex is listed as both ends.
    vertex_pairs = mesh.edge_sets.get(boundary, np.zeros((0, 2), int))
    edges = vertex_pairs[vertex_pairs[:, 0] != vertex_pairs[:, 1]]
    lone_vertices = np.setdiff1d(vertex_pairs, edges)
    if len(edges):
        yield f"{len(edges):,} edge(s)"
    if len(lone_vertices) == 1:
        yield f"the vertex {format_point(mesh.points[lone_vertices[0], : mesh.dimension])}"
    elif len(lone_vertices):
        yield f"{len(lone_vertices):,} vertices"


def _try_to_draw(draw: Callable[[], style.Figure], picture: Path, subject: str) -> bool:
    try:
        style.save(draw, picture)
    except ReprolabError:
        warn(f"{picture}: cannot be written, so the {subject} are not drawn.")
        return False
    return True
