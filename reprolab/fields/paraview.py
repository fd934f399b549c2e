"""Fields as .vtu and .xdmf files."""

from functools import cache
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.layout import Layout, carried
from reprolab.fields.parts import Part
from reprolab.mesh import vtk
from reprolab.mesh.mapping import basix_order


def write_for_paraview(
    path: Path, suffix: str, layout: Layout, fields: dict[str, tuple[Part, Array]]
) -> None:
    """Each field is a part with one flat row. States of degree 3 are written as of degree 2."""
    import meshio

    grid = layout.continuous(min(layout.degree, 2))
    transfer = cache(lambda part: layout.transfer(part, grid))
    at_points, in_cells = {}, {}
    for name, (part, flat) in fields.items():
        if part.degree == 0:
            in_cells[name] = [flat[part.span][part.cells[:, 0]]]
            continue
        same = part.degree == grid.degree
        field = part.of(flat) if same else carried(transfer(part), part, flat[None])[0]
        if field.ndim == 1:
            at_points[name] = field
        elif field.shape[1] <= 3:  # ParaView warps by vectors of three only
            at_points[name] = np.pad(field, ((0, 0), (0, 3 - field.shape[1])))
        else:
            at_points |= {f"{name}:{index}": component for index, component in enumerate(field.T)}
    cells = [(vtk.names_in(grid.dimension)[grid.cells.shape[1]], _cells(layout, grid))]
    options = {"data_format": "XML"} if suffix == ".xdmf" else {}
    meshio.Mesh(grid.points, cells, at_points, in_cells).write(path, suffix[1:], **options)


def _cells(layout: Layout, grid: Part) -> Array:
    """VTK takes a cell's orientation for the sign of its volume, so some are mirrored."""
    cell_type = layout.mesh.cell_type
    theirs = vtk.reference_points(cell_type, grid.cells.shape[1])
    mirrored = 1 - theirs if grid.dimension == 1 else theirs[:, [1, 0, 2][: grid.dimension]]
    kept = grid.cells[:, np.argsort(basix_order(cell_type, theirs))]
    turned = grid.cells[:, np.argsort(basix_order(cell_type, mirrored))]
    return np.where(layout.maps.determinants()[:, None] > 0, kept, turned).astype(np.int32)
