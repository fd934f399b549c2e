"""Write fields on the mesh as .vtu or .xdmf files, which ParaView opens.

A *field* is one input (a parameter of the PDE) or one state (an unknown). Its values are taken from
a *flat row*, the vector of all the inputs (`m`) or all the states (`u`) of one sample. Continuous
fields become VTK's point data, and piecewise constant ones its cell data. The `Layout` holds the
mesh and the fields on it.
"""

from collections.abc import Iterable
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write, write_bytes
from reprolab.fields.derived.stresses import Stresses, has_stresses
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout, interpolate
from reprolab.fields.moved import displacements_at
from reprolab.fields.xdmf_files import XdmfFrame, copy_xdmf, remove_array_files, write_xdmf
from reprolab.mesh.cells.mapping import basix_order
from reprolab.mesh.formats import vtk_cells

type _Arrays = dict[str, Array]
type NamedFields = dict[str, tuple[Field, Array]]  # by name in the file: a field and a flat row
type Solutions = dict[str, tuple[Array, Array]]  # pairs (m, u), by the ending of their names

# How far the morph has moved each point. No input or state can have a name with a dot.
MORPH_ARRAY = "morph.displacement"


def write_for_paraview(
    path: Path,
    suffix: str,
    layout: Layout,
    fields: NamedFields,
    solutions: Solutions | None = None,
    shapes: dict[str, Array] | None = None,
) -> list[Path]:
    """Write the fields atomically in the format of `suffix`, and return the files that hold them.

    `fields` maps a name in the file to a field and one flat row. States of degree 3 are
    interpolated to degree 2. A time-dependent state makes a time series in an .xdmf file, and one
    array per time in a .vtu file. For a solid, the stresses of each pair (m, u) in `solutions` are
    added, with the pair's key appended to their names.

    With a morph, each row m in `shapes` adds the array `MORPH_ARRAY`, with its key appended. By
    default they are those of `solutions`. If there is just one, the file has its moved body.
    """
    import meshio

    grid = _Grid(layout)
    solutions = solutions or {}
    points, motions = grid.body(shapes or {ending: m for ending, (m, _) in solutions.items()})
    if suffix == ".xdmf" and len(layout.times):
        frames = []
        for time_index, time in enumerate(layout.times.tolist()):
            point_data, cell_data = grid.point_and_cell_data(
                (name, field, time_index, row) for name, (field, row) in fields.items()
            )
            frames.append(XdmfFrame(point_data | motions, cell_data, time))
        return write_xdmf(path, points, grid.cell_type, grid.cells, frames)

    point_data, cell_data = grid.all_data(fields, solutions)
    point_data |= motions
    if suffix == ".xdmf":
        frames = [XdmfFrame(point_data, cell_data)]
        return write_xdmf(path, points, grid.cell_type, grid.cells, frames)
    data_by_cell_block = {name: [values] for name, values in cell_data.items()}
    mesh = meshio.Mesh(points, [(grid.cell_type, grid.cells)], point_data, data_by_cell_block)
    with atomic_write(path) as scratch:
        mesh.write(scratch, "vtu")
    return [path]


def write_series_of_bodies(
    path: Path, layout: Layout, samples: Iterable[tuple[NamedFields, Array, Array]]
) -> list[Path]:
    """Write steady samples as an .xdmf series, whose "time" i is sample i on its moved body.

    Each sample is given as its fields, its m and its u.
    """
    grid = _Grid(layout)
    frames = []
    for number, (fields, m, u) in enumerate(samples):
        points, motions = grid.body({"": m})
        point_data, cell_data = grid.all_data(fields, {"": (m, u)})
        frames.append(XdmfFrame(point_data | motions, cell_data, float(number), points))
    return write_xdmf(path, grid.nodes.points, grid.cell_type, grid.cells, frames)


class _Grid:
    """The points and cells that are written, and the conversion of fields to arrays on them."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.nodes = nodes = layout.lagrange_field(min(layout.degree, 2))
        names = vtk_cells.meshio_names_by_point_count(nodes.dimension)
        self.cell_type = names[nodes.cells.shape[1]]
        self.cells = _vtk_connectivity(layout, nodes)
        self._matrix_to_nodes = cache(lambda field: layout.transfer_matrix(field, nodes))

    @cached_property
    def _stresses(self) -> Stresses:
        return Stresses(self._layout)

    def body(self, shapes: dict[str, Array]) -> tuple[Array, _Arrays]:
        """Return the points, which are moved if there is one shape, and each shape's motion."""
        if self._layout.morph is None:
            return self.nodes.points, {}
        assert shapes, "the fields would be shown on the unmoved body"
        displacements = displacements_at(self._layout, self.nodes, np.array(list(shapes.values())))
        vectors = np.pad(displacements, ((0, 0), (0, 0), (0, 3 - self.nodes.dimension)))
        motions = dict(zip((MORPH_ARRAY + ending for ending in shapes), vectors, strict=True))
        return self.nodes.points + (vectors[0] if len(shapes) == 1 else 0), motions

    def point_and_cell_data(
        self, snapshots: Iterable[tuple[str, Field, int, Array]]
    ) -> tuple[_Arrays, _Arrays]:
        """Convert tuples of a name, a field, the index of a saved time and a flat row."""
        point_data: _Arrays = {}
        cell_data: _Arrays = {}
        for name, field, time_index, row in snapshots:
            # A snapshot is the field at one saved time. A field without times has just one.
            snapshot = field.snapshots[time_index if field.times else 0]
            if field.degree == 0:  # `cells[:, 0]` is the index of each cell's value
                cell_data[name] = row[snapshot.row_slice][snapshot.cells[:, 0]]
            elif field.degree == self.nodes.degree:
                point_data |= _as_scalars_or_3d_vectors(name, snapshot.extract(row))
            else:
                values = interpolate(self._matrix_to_nodes(field), snapshot, row[None])[0]
                point_data |= _as_scalars_or_3d_vectors(name, values)
        return point_data, cell_data

    def all_data(self, fields: NamedFields, solutions: Solutions) -> tuple[_Arrays, _Arrays]:
        """Return the point and cell data of the fields at all saved times, and of any stresses."""
        point_data, cell_data = self.point_and_cell_data(
            (f"{name} t={field.times[index]:.10g}" if field.times else name, field, index, row)
            for name, (field, row) in fields.items()
            for index in range(len(field.snapshots))
        )
        if has_stresses(self._layout):
            for ending, (m, u) in solutions.items():
                for name, values in self._stresses.at_points(m, u).items():
                    point_data[name + ending] = values
                for name, values in self._stresses.in_cells(m, u).items():
                    cell_data[name + ending] = values
        return point_data, cell_data


def copy_for_paraview(source: Path, target: Path) -> list[Path]:
    """Copy what `write_for_paraview` wrote, and return the new files."""
    if source.suffix == ".xdmf":
        return copy_xdmf(source, target)
    write_bytes(target, source.read_bytes())
    return [target]


def remove_for_paraview(stem: Path) -> None:
    """Remove the .vtu or .xdmf file of this name, and the files that hold the latter's arrays."""
    for suffix in (".vtu", ".xdmf"):
        stem.with_suffix(suffix).unlink(missing_ok=True)
    remove_array_files(stem.with_suffix(".xdmf"))


def _as_scalars_or_3d_vectors(name: str, values: Array) -> _Arrays:
    """Pad a vector to the three components that ParaView can warp by, or split a longer one."""
    if values.ndim == 1:
        return {name: values}
    if values.shape[1] <= 3:
        return {name: np.pad(values, ((0, 0), (0, 3 - values.shape[1])))}
    return {f"{name}:{index}": component for index, component in enumerate(values.T)}


def _vtk_connectivity(layout: Layout, nodes: Field) -> Array:
    """Return each cell's node numbers in VTK's order.

    VTK gives a cell of negative orientation a negative volume, so such cells are mirrored.
    """
    cell_type = layout.mesh.cell_type
    vtk_points = vtk_cells.reference_points(cell_type, nodes.cells.shape[1])
    if nodes.dimension == 1:
        mirrored_points = 1 - vtk_points
    else:
        mirrored_points = vtk_points[:, [1, 0, 2][: nodes.dimension]]  # swap x and y
    direct = nodes.cells[:, np.argsort(basix_order(cell_type, vtk_points))]
    mirrored = nodes.cells[:, np.argsort(basix_order(cell_type, mirrored_points))]
    return np.where(layout.maps.determinants()[:, None] > 0, direct, mirrored).astype(np.int32)
