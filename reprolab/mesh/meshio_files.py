"""VTU, XDMF and MED files through meshio, with the sets that their tags stand for."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.mesh.listing import Listing, dimension_of

_MOST_TAGS = 1000
_NOT_TAGS = ("gmsh:geometrical", "gmsh:dim_tags", "vtk")  # the last: ghosts and original numbers


def read(path: Path) -> Listing:
    try:
        match path.suffix.lower():
            case ".vtu":
                return _tagged([meshio.vtu.read(path)])
            case ".med":
                return _families(meshio.med.read(path))
        return _tagged(list(_grids(path)))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # meshio raises whatever its parsing runs into
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(f"meshio cannot read it ({cause[:200]}). Export it again") from None


def _grids(path: Path) -> Iterator[Any]:
    """meshio reads a file of one grid. DOLFINx adds one for each set of tags, on the same nodes."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids or (geometry := grids[0].find("Geometry")) is None:
        raise InputError("holds no grid with a topology and a geometry")
    for item in root.iter("DataItem"):
        if item.get("Format") == "Binary":
            raise InputError("keeps its arrays in raw files. Export it with HDF5 or XML data")
        if item.get("Format") == "HDF":
            item.text = str(path.resolve().parent / (item.text or "").strip())
    for grid in grids:
        alone = ElementTree.Element("Xdmf", Version="3.0")
        own = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
        own.append(deepcopy(geometry))
        own.extend(part for part in grid if part.tag in ("Topology", "Attribute", "Information"))
        if grid.find("Geometry") is not None:
            own[0] = grid.findall("Geometry")[0]
        for topology in own.findall("Topology"):
            for key in {"Type", "TopologyType"} & topology.attrib.keys():
                topology.set(key, topology.attrib[key].capitalize())
        with TemporaryDirectory(prefix="reprolab-") as scratch:
            ElementTree.ElementTree(alone).write(file := Path(scratch, "grid.xdmf"))
            yield meshio.xdmf.read(file)


def _tagged(grids: list[Any]) -> Listing:
    first = grids[0]
    listing = Listing(first.points, [(block.type, block.data) for block in first.cells])
    for grid in grids:
        if not np.array_equal(grid.points, first.points):
            raise InputError("holds several meshes. Export one")
        for array, by_block in grid.cell_data.items():
            values = np.concatenate([np.ravel(part) for part in by_block])
            if len(values) != sum(map(len, grid.cells)):
                continue
            for tag, names in _sets_in(array, values).items():
                for block, part in zip(grid.cells, by_block, strict=True):
                    called = [
                        name
                        for name, meant in grid.field_data.items()
                        if np.array_equal(meant, [tag, dimension_of(block.type)])
                    ]
                    for name in (*called, *names):
                        rows = block.data[np.ravel(part) == tag]
                        listing.cell_sets.setdefault(name, []).append((block.type, rows))
        for array, values in grid.point_data.items():
            for tag, names in _sets_in(array, values).items() if values.size == len(values) else ():
                listing.point_sets |= dict.fromkeys(names, np.flatnonzero(values == tag))
    _add_bare_numbers(listing)
    return listing


def _sets_in(array: str, values: Array) -> dict[int, list[str]]:
    """`<array>:<value>`, and the names of a flag, or of sets that meshio joined in one array."""
    tags = np.unique(values)
    if array.startswith(_NOT_TAGS) or len(tags) > _MOST_TAGS or (tags != np.round(tags)).any():
        return {}
    sets = {int(tag): [f"{array}:{int(tag)}"] for tag in tags}
    joined = array.split("-")
    if {*sets} - {-1} == {*range(len(joined))}:
        for tag, name in enumerate(joined):
            sets[tag].append(name)
    elif {*sets} == {0, 1}:
        sets[1].append(array)
    return sets


def _add_bare_numbers(listing: Listing) -> None:
    """A tag goes by its number too, in each dimension where one array alone has tags."""
    tagged = [
        (dimension_of(block[0]), *name.rpartition(":")[::2], block)
        for name, blocks in listing.cell_sets.items()
        for block in blocks
        if ":" in name and len(block[1])
    ]
    arrays: dict[int, set[str]] = {}
    for dimension, array, _, _ in tagged:
        arrays.setdefault(dimension, set()).add(array)
    for dimension, _, tag, block in tagged:
        if len(arrays[dimension]) == 1:
            listing.cell_sets.setdefault(tag, []).append(block)


def _families(mesh: Any) -> Listing:
    """MED gives each element one family, and each family its groups."""
    listing = Listing(mesh.points, [(block.type, block.data) for block in mesh.cells])
    by_block = list(mesh.cell_data.get("cell_tags", ()))
    for block, tags in zip(mesh.cells, by_block, strict=bool(by_block)):
        for family, names in mesh.cell_tags.items():
            for name in map(_utf8, names):
                listing.cell_sets.setdefault(name, []).append(
                    (block.type, block.data[tags == family])
                )
    for family, names in mesh.point_tags.items():
        members = np.flatnonzero(mesh.point_data.get("point_tags", np.zeros(0)) == family)
        for name in map(_utf8, names):
            listing.point_sets[name] = np.append(listing.point_sets.get(name, members[:0]), members)
    return listing


def _utf8(name: str) -> str:
    """meshio takes each byte for a letter."""
    return name.encode("latin-1", "replace").decode(errors="replace").strip(" \0")
