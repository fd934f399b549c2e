"""Fields to .npy, .npz and .csv files, and to .vtu and .xdmf for ParaView."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.files import replacing
from reprolab.mesh import Mesh
from reprolab.mesh.mapping import CellMaps

SUFFIXES = (".npy", ".npz", ".csv", ".vtu", ".xdmf")
_VTK_CELLS = {
    "interval": ("line", [0, 1], [1, 0]),
    "triangle": ("triangle", [0, 1, 2], [0, 2, 1]),
    "quadrilateral": ("quad", [0, 1, 3, 2], [0, 2, 3, 1]),
    "tetrahedron": ("tetra", [0, 1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6], [0, 2, 3, 1, 4, 6, 7, 5]),
}


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the output's name must end in one of {', '.join(SUFFIXES)}")
    if any(path.resolve() == source.resolve() for source in inputs):
        raise InputError(f"{path}: is an input too; choose another name for the output")


def write_fields(
    path: Path, mesh: Mesh, fields: dict[str, Array], numbers: dict[str, Any], single: bool
) -> None:
    """Each field is a batch, of shape (samples, nodes) or (samples, nodes, components).

    An .npy or .csv file gets u alone, a ParaView file all fields, an .npz file the numbers too.
    """
    suffix, coordinates = path.suffix.lower(), mesh.points[:, : mesh.dimension]
    arrays: dict[str, Any] = {name: batch[0] if single else batch for name, batch in fields.items()}
    with replacing(path) as scratch:
        if suffix in (".vtu", ".xdmf"):
            _write_for_paraview(scratch, suffix, mesh, fields, single)
            return
        with scratch.open("wb") as file:
            if suffix == ".npy":
                np.save(file, arrays["u"])
            elif suffix == ".npz":
                np.savez(file, coordinates=coordinates, **arrays, **numbers)
            else:
                states = _by_sample({"u": fields["u"]}, single)
                names = [
                    name + part
                    for name, u in states.items()
                    for part in ([""] if u.ndim == 1 else [f":{i}" for i in range(u.shape[1])])
                ]
                header = ",".join([*"xyz"[: mesh.dimension], *names])
                np.savetxt(
                    file,
                    np.column_stack([coordinates, *states.values()]),
                    "%.17g",
                    ",",
                    header=header,
                    comments="",
                )


def _by_sample(fields: dict[str, Array], single: bool) -> dict[str, Array]:
    return {
        name if single else f"{name}_{index}": field
        for name, batch in fields.items()
        for index, field in enumerate(batch)
    }


def _write_for_paraview(
    path: Path, suffix: str, mesh: Mesh, fields: dict[str, Array], single: bool
) -> None:
    import meshio

    cell_type, order, mirrored = _VTK_CELLS[mesh.cell_type]
    data = {}
    for name, field in _by_sample(fields, single).items():
        if field.ndim == 1:
            data[name] = field
        elif field.shape[1] <= 3:  # ParaView warps by vectors of three only
            data[name] = np.pad(field, ((0, 0), (0, 3 - field.shape[1])))
        else:
            data |= {f"{name}:{index}": component for index, component in enumerate(field.T)}
    # VTK takes a cell's orientation for the sign of its volume.
    positive = CellMaps(mesh).orientations()[:, None] > 0
    cells = np.where(positive, mesh.cells[:, order], mesh.cells[:, mirrored])
    grid = meshio.Mesh(mesh.points, [(cell_type, cells.astype(np.int32))], data)
    grid.write(path, suffix[1:], **({"data_format": "XML"} if suffix == ".xdmf" else {}))
