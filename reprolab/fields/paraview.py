"""Fields as .vtu and .xdmf files."""

from functools import cache
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.layout import Layout, carried
from reprolab.fields.parts import Part
from reprolab.mesh.mapping import lagrange

# VTK's order of a cell's points, as digits: twice the reference coordinates. Corners come first.
_POINTS = {
    "interval": ("line", "line3", "0 2 1"),
    "triangle": ("triangle", "triangle6", "00 20 02 10 11 01"),
    "quadrilateral": ("quad", "quad9", "00 20 22 02 10 21 12 01 11"),
    "tetrahedron": ("tetra", "tetra10", "000 200 020 002 100 110 010 001 101 011"),
    "hexahedron": (
        "hexahedron",
        "hexahedron27",
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
        "011 211 101 121 110 112 111",
    ),
}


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
    cells = [(_POINTS[layout.mesh.cell_type][grid.degree - 1], _cells(layout, grid))]
    options = {"data_format": "XML"} if suffix == ".xdmf" else {}
    meshio.Mesh(grid.points, cells, at_points, in_cells).write(path, suffix[1:], **options)


def _cells(layout: Layout, grid: Part) -> Array:
    """VTK takes a cell's orientation for the sign of its volume, so some are mirrored."""
    ours = np.asarray(lagrange(layout.mesh.cell_type, grid.degree).points)
    words = _POINTS[layout.mesh.cell_type][2].split()[: len(ours)]
    theirs = np.array([[int(digit) / 2 for digit in word] for word in words])
    mirrored = 1 - theirs if grid.dimension == 1 else theirs[:, [1, 0, 2][: grid.dimension]]
    kept, turned = (
        grid.cells[:, np.linalg.norm(places[:, None] - ours, axis=2).argmin(axis=1)]
        for places in (theirs, mirrored)
    )
    return np.where(layout.maps.determinants()[:, None] > 0, kept, turned).astype(np.int32)
