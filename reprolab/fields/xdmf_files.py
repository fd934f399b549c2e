"""Write XDMF files that both of VTK's readers, Xdmf2 and Xdmf3, read in the same way.

XDMF is an XML format for fields on a mesh, which ParaView opens. A *frame* holds the fields at one
time, and a *data item* is the XML element that stands for one array.

A small file holds its arrays as text. A large one refers to an HDF5 file beside it, whose name
contains a hash of the arrays. The XML file is replaced last, so an interrupted write leaves the old
XML file with the old arrays.
"""

import hashlib
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write, write_bytes

# libxml2, which VTK uses, refuses a text of over 10 MB. A number takes up to 25 characters.
MAX_INLINE_VALUES = 300_000

_ATTRIBUTE_TYPES = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}
# XDMF orders a symmetric tensor as xx, xy, xz, yy, yz, zz, and VTK as xx, yy, zz, xy, yz, xz.
# Xdmf2 converts between the two and Xdmf3 does not, so only a full tensor suits both.
_FULL_TENSOR = [0, 3, 5, 3, 1, 4, 5, 4, 2]
_MESH_OF_FIRST_FRAME = "xpointer(/Xdmf/Domain/Grid/Grid[1]/*[self::Topology or self::Geometry])"
_HASH_DIGITS = 16  # 64 bits, chosen so that two versions of a file never share a name


@dataclass(frozen=True)
class XdmfFrame:
    """The fields at one time. Six components are a symmetric tensor, in VTK's order."""

    point_data: dict[str, Array]  # each of shape (points,) or (points, components)
    cell_data: dict[str, Array]  # each of shape (cells,) or (cells, components)
    time: float | None = None
    points: Array | None = None  # of shape (points, 3), if they are not those of the whole file


def write_xdmf(
    path: Path, points: Array, cell_type: str, cells: Array, frames: Sequence[XdmfFrame]
) -> list[Path]:
    """Write one frame without a time, or a time series. Return the files that make it up.

    `points` has the shape (points, 3). `cells` lists each cell's points in VTK's order, and
    `cell_type` is meshio's name for such cells.
    """
    root, arrays = _build_document(points, cell_type, cells, frames)
    is_small = sum(array.size for array in arrays.values()) <= MAX_INLINE_VALUES
    written = [path]
    # VTK stops reading a text at the first "nan" or "inf".
    if is_small and all(np.isfinite(array).all() for array in arrays.values()):
        for item, array in arrays.items():
            item.set("Format", "XML")
            rows = array.reshape(len(array), -1).tolist()
            item.text = "".join(f"\n{' '.join(map(repr, row))}" for row in rows) + "\n"
    else:
        written.append(_write_arrays(path, arrays))
    _write_document(path, root, keep=written)
    return written


def copy_xdmf(source: Path, target: Path) -> list[Path]:
    """Copy a file that `write_xdmf` wrote, with its arrays. Return the new files."""
    root = ElementTree.parse(source).getroot()
    written = [target]
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        name, _, dataset = (item.text or "").partition(":")
        digest = name.split(".")[-2]
        copied = _array_file(target, digest)
        if copied not in written:
            with atomic_write(copied) as scratch:
                shutil.copyfile(source.with_name(name), scratch)
            written.append(copied)
        item.text = f"{copied.name}:{dataset}"
    _write_document(target, root, keep=written)
    return written


def remove_array_files(path: Path, keep: Sequence[Path] = ()) -> None:
    """Remove the HDF5 files that were written for the XDMF file at `path`."""
    pattern = re.compile(rf"{re.escape(_safe_stem(path))}\.[0-9a-f]{{{_HASH_DIGITS}}}\.h5")
    for file in path.parent.glob("*.h5"):
        if pattern.fullmatch(file.name) and file not in keep:
            file.unlink(missing_ok=True)


def _build_document(
    points: Array, cell_type: str, cells: Array, frames: Sequence[XdmfFrame]
) -> tuple[Element, dict[Element, Array]]:
    """Build the XML tree with empty data items, and return it with the array of each item."""
    from meshio.xdmf.common import meshio_to_xdmf_type

    arrays: dict[Element, Array] = {}

    def add_array(element: Element, array: Array) -> None:
        is_integer = array.dtype.kind == "i"
        item = SubElement(
            element,
            "DataItem",
            DataType="Int" if is_integer else "Float",
            Precision="4" if is_integer else "8",
            Dimensions=" ".join(map(str, array.shape)),
        )
        arrays[item] = np.ascontiguousarray(array, np.int32 if is_integer else np.float64)

    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if frames[0].time is not None:
        parent = SubElement(
            parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    for frame in frames:
        grid = SubElement(parent, "Grid", Name="mesh", GridType="Uniform")
        if frame is frames[0] or frame.points is not None:
            topology = SubElement(
                grid,
                "Topology",
                TopologyType=meshio_to_xdmf_type[cell_type][0],
                NumberOfElements=str(len(cells)),
                NodesPerElement=str(cells.shape[1]),
            )
            add_array(topology, cells)
            geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
            add_array(geometry, points if frame.points is None else frame.points)
        else:
            include = "{http://www.w3.org/2001/XInclude}include"
            SubElement(grid, include, xpointer=_MESH_OF_FIRST_FRAME)
        if frame.time is not None:
            SubElement(grid, "Time", Value=repr(frame.time))
        for centre, fields in (("Node", frame.point_data), ("Cell", frame.cell_data)):
            for name, values in fields.items():
                if values.shape[1:] == (6,):
                    values = values[:, _FULL_TENSOR]
                attribute_type = _ATTRIBUTE_TYPES[values.shape[1:]]
                attribute = SubElement(
                    grid, "Attribute", Name=name, AttributeType=attribute_type, Center=centre
                )
                add_array(attribute, values)
    return root, arrays


def _write_arrays(path: Path, arrays: dict[Element, Array]) -> Path:
    """Write the arrays to an HDF5 file beside `path`, and make their data items refer to it."""
    import h5py

    digest = hashlib.sha256(repr([array.shape for array in arrays.values()]).encode())
    for array in arrays.values():
        digest.update(array.data)
    target = _array_file(path, digest.hexdigest()[:_HASH_DIGITS])
    # h5py gets a file object and not a path, so a full disk is an OSError and HDF5 takes no lock.
    with atomic_write(target) as scratch, scratch.open("w+b") as raw, h5py.File(raw, "w") as file:
        for number, (item, array) in enumerate(arrays.items()):
            file.create_dataset(f"data{number}", data=array, track_times=False)
            item.set("Format", "HDF")
            item.text = f"{target.name}:/data{number}"
    return target


def _write_document(path: Path, root: Element, keep: Sequence[Path]) -> None:
    """Replace the XML file, and then remove its HDF5 files that are not in `keep`."""
    ElementTree.register_namespace("xi", "http://www.w3.org/2001/XInclude")
    ElementTree.indent(root, " ")
    write_bytes(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
    remove_array_files(path, keep)


def _array_file(path: Path, digest: str) -> Path:
    return path.with_name(f"{_safe_stem(path)}.{digest}.h5")


def _safe_stem(path: Path) -> str:
    """Percent-encode the stem, since a reference `file:/dataset` cannot hold a colon or a space."""
    return re.sub(r"[^\w.+-]", lambda match: quote(match[0], safe=""), path.stem)
