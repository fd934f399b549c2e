"""A CAD file as closed bodies that share the faces at which they touch."""

import re
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.errors import InputError, ReprolabError, warn
from reprolab.mesh.gmsh_model import empty_model
from reprolab.spec import limits
from reprolab.spec.geometry import EVERYWHERE, MILLIMETRES, Cad

type Entity = tuple[int, int]  # Gmsh's dimension and tag

_FORMATS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
_SIGNATURES = {"step": rb"ISO-10303-21", "iges": rb"S[ 0]*1\s", "brep": rb"CASCADE Topology"}
_FLAT, _GAP = 1e-6, 1e-6  # of the part's size; the second is what sewing closes
_PADDING = 1e-6  # that the kernel adds to a box
_SECONDS, _BYTES_A_SECOND = 120, 50_000  # for reading and joining


@dataclass(frozen=True)
class Part:
    gmsh: Any
    dimension: int
    scale: float  # the spec's lengths over the kernel's
    bodies: dict[str, list[int]]

    def place(self, entity: Entity) -> str:
        return place(self.scale * _box(self.gmsh, entity).mean(axis=0).round(6)[: self.dimension])

    @property
    def extent(self) -> Array:
        return np.asarray(self.scale * np.ptp(_box(self.gmsh), axis=0)[: self.dimension])


@contextmanager
def opened(cad: Cad) -> Iterator[Part]:
    """For a process of its own, which an alarm ends."""
    kind, content = _checked(cad.path)
    scale = 1.0 if kind == "brep" else 1 / MILLIMETRES[cad.unit]  # the kernel converts to mm
    signal.alarm(_SECONDS + len(content) // _BYTES_A_SECOND)
    # Alone in a folder, it can name no other file.
    with TemporaryDirectory() as scratch, empty_model() as gmsh:
        (copy := Path(scratch, f"part.{kind}")).write_bytes(content)
        with _blaming(f"cannot be read as {kind.upper()}", "Export it again", copy):
            gmsh.model.occ.importShapes(str(copy), highestDimOnly=False, format=kind)
            gmsh.model.occ.synchronize()
        with _blaming("its faces or bodies cannot be joined", "Repair it in CAD", copy):
            dimension = _closed(gmsh, scale)
            bodies = _joined(gmsh, dimension)
        yield Part(gmsh, dimension, scale, bodies)


def _checked(path: Path) -> tuple[str, bytes]:
    if (kind := _FORMATS.get(path.suffix.lower())) is None:
        raise InputError(f"a part's name ends in {', '.join(_FORMATS)}. A mesh takes kind: file")
    if path.stat().st_size > limits.MESH_BYTES:
        raise InputError(f"larger than the limit of {limits.MESH_BYTES:,} bytes")
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if not re.search(_SIGNATURES[kind], content[:2000]):
        raise InputError(f"is no {kind.upper()} file in plain text. Export it again")
    if kind == "step" and b"END-ISO-10303-21" not in content:
        raise InputError("is cut short: END-ISO-10303-21 is missing")
    if kind == "step" and re.search(rb"=\s*DOCUMENT_FILE\s*\(", content):
        warn("it refers to other files, and any parts in those are left out.")
    return kind, content


@contextmanager
def _blaming(fault: str, cure: str, copy: Path) -> Iterator[None]:
    try:
        yield
    except ReprolabError:
        raise
    except Exception as error:  # Gmsh raises nothing more specific
        cause = str(error).replace(str(copy), copy.name)
        raise InputError(f"{fault} ({cause}). {cure}") from None


def _box(gmsh: Any, entity: Entity = (-1, -1)) -> Array:
    return np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))


def _closed(gmsh: Any, scale: float) -> int:
    """Leaves only the bodies in the model, and gives their dimension."""
    model = gmsh.model
    if not model.getEntities(2):
        raise InputError("holds no solid and no face. Export the body, not its sketch")
    extent = np.ptp(_box(gmsh), axis=0)
    is_flat = extent <= _FLAT * extent.max() + _PADDING
    if is_flat[:2].any():
        raise InputError("is flat, but not at a constant z. Turn it into the plane of x and y")
    dimension = 2 if is_flat[2] else 3
    if dimension == 3 and not model.getEntities(3):  # as IGES files mostly come
        mending = dict.fromkeys(("fixDegenerated", "fixSmallEdges", "fixSmallFaces"), False)
        model.occ.healShapes(tolerance=_GAP * extent.max(), **mending)
        model.occ.synchronize()
    if dimension == 3:
        _refuse_openings(gmsh, scale)
    for lower in range(dimension - 1, -1, -1):
        loose = [one for one in model.getEntities(lower) if not len(model.getAdjacencies(*one)[0])]
        if loose and lower == 2:
            warn(f"{len(loose)} face(s) that bound no solid are left out.")
        model.occ.remove(loose)
        model.occ.synchronize()
    return dimension


def _refuse_openings(gmsh: Any, scale: float) -> None:
    """A closed body uses each of its curves twice, be it on one face."""
    model = gmsh.model
    solids = [model.getBoundary([one], False, False) for one in model.getEntities(3)]
    for faces in solids or [model.getEntities(2)]:
        uses = Counter(model.getBoundary(faces, combined=False, oriented=False))
        rims = {one: model.occ.getMass(*one) for one, count in uses.items() if count == 1}
        longest = max(rims, key=lambda one: rims[one], default=None)
        if longest and rims[longest] > _GAP * np.ptp(_box(gmsh), axis=0).max():
            middle = np.mean(model.getParametrizationBounds(*longest))
            where = place(scale * np.round(model.getValue(*longest, [middle]), 6))
            raise InputError(
                f"is open: {len(rims)} edge(s) have a face on one side only, as at {where}. Close "
                "it in CAD, and export it as a solid"
            )
    if not solids:
        raise InputError("is open: its faces enclose no volume. Export it as a solid")


def _joined(gmsh: Any, dimension: int) -> dict[str, list[int]]:
    model = gmsh.model
    bodies = model.getEntities(dimension)
    paths = (model.getEntityName(*body).partition(" & ")[0] for body in bodies)  # less a material
    labels = [path.rpartition("/")[2].strip() for path in paths]
    pieces = [bodies]
    if len(bodies) > 1:
        pieces = model.occ.fragment(bodies, [])[1] or [[body] for body in bodies]
        model.occ.synchronize()
    found = {f"body{i}": [tag for _, tag in own] for i, own in enumerate(pieces, 1)}
    holders = Counter(tag for tags in found.values() for tag in tags)
    if shared := [name for name, tags in found.items() if any(holders[tag] > 1 for tag in tags)]:
        warn(f"{', '.join(shared)} overlap. What they share is meshed once, and belongs to each.")
    named: dict[str, list[int]] = {}
    for label, tags in zip(labels, found.values(), strict=True):
        if label not in ("", EVERYWHERE) and not label.startswith("Open CASCADE"):
            named[label] = [*named.get(label, ()), *tags]
    return found | {name: tags for name, tags in named.items() if name not in found}
