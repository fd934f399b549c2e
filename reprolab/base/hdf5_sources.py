"""The other files from which an HDF5 file takes its values."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from reprolab.base.file_cache import while_unchanged
from reprolab.errors import InputError

_CURE = "Store the values in the file itself"
_SEARCH_PATHS = ("HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX")


@dataclass(frozen=True)
class _Piece:
    """What a virtual array takes from one source."""

    array: str
    file: str
    source: str
    size: int
    last: tuple[int, ...] | None  # the highest index along each axis; None for the whole source


@dataclass
class _References:
    links: list[str] = field(default_factory=list)
    pieces: list[_Piece] = field(default_factory=list)


def sources(path: Path) -> list[Path]:
    """Those of its virtual arrays and external links, and theirs in turn. None for other formats.

    They are relative to its folder where they would be found beside a copy too, or else absolute.
    """
    files, seen = [Path(path.name)], {path.resolve()}
    for name in files:
        for source in _direct_sources(path.parent / name):
            if (place := (path.parent / name.parent / source).resolve()) not in seen:
                seen.add(place)
                files.append(name.parent / source)
    return sorted(files[1:])


def _direct_sources(path: Path) -> list[Path]:
    found = _references(path)
    # Following a link to nothing fails aloud. A virtual array gives fill values instead.
    names = [name for link in found.links if (name := _find(path, link))]
    for piece in found.pieces:
        name = Path(path.name) if piece.file == "." else _find(path, piece.file)
        if name is None or not _is_held(piece, path.parent / name):
            raise InputError(
                f"{path}: the virtual array {piece.array} takes values from {piece.source} in "
                f"{piece.file}, which is missing or has another size. Restore it"
            )
        names.append(name)
    if (found.links or found.pieces) and (setting := next(filter(os.getenv, _SEARCH_PATHS), None)):
        raise InputError(f"{path}: its sources cannot be tracked while {setting} is set. Unset it")
    return names


def _find(holder: Path, written: str) -> Path | None:
    """Looks where the HDF5 library does, in its order."""
    name = Path(written)
    if name.is_absolute():
        if os.path.isfile(name):
            return name
        name = Path(name.name)
    if os.path.isfile(holder.parent / name):
        return name
    return next(filter(os.path.isfile, (name.absolute(), holder.resolve().parent / name)), None)


def _is_held(piece: _Piece, path: Path) -> bool:
    if (shape := _shape(path, piece.source)) is None:
        return False
    if piece.last is None:
        return math.prod(shape) == piece.size
    return len(shape) == len(piece.last) and all(map(int.__lt__, piece.last, shape))


def _shape(path: Path, array: str) -> tuple[int, ...] | None:
    import h5py

    if array not in (known := _known_shapes(path)):
        try:
            with h5py.File(path, "r") as file:
                known[array] = file[array].shape
        except (OSError, KeyError, AttributeError):
            return None
    return known[array]


@while_unchanged
def _known_shapes(_path: Path) -> dict[str, tuple[int, ...]]:
    return {}


@while_unchanged
def _references(path: Path) -> _References:
    found = _References()
    if not _is_hdf5(path):
        return found
    import h5py

    links: list[tuple[bytes, int]] = []
    try:
        with h5py.File(path, "r") as file:
            file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
            for name, kind in links:
                if kind == h5py.h5l.TYPE_EXTERNAL:
                    found.links.append(os.fsdecode(file.id.links.get_val(name)[0]))
                elif kind == h5py.h5l.TYPE_HARD:
                    item = h5py.h5o.open(file.id, name)
                    if isinstance(item, h5py.h5d.DatasetID):
                        found.pieces += _pieces(path, name.decode(errors="replace"), item)
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    return found


def _pieces(path: Path, array: str, item: Any) -> list[_Piece]:
    from h5py import h5d, h5s

    storage, pieces = item.get_create_plist(), []
    if storage.get_external_count():  # read from the working folder, and padded with zeros
        raise InputError(f"{path}: {array} keeps its values in a raw file outside. {_CURE}")
    if storage.get_layout() != h5d.VIRTUAL:
        return []
    for index in range(storage.get_virtual_count()):
        target, taken = storage.get_virtual_vspace(index), storage.get_virtual_srcspace(index)
        if target.get_select_type() == h5s.SEL_HYPERSLABS and target.is_regular_hyperslab():
            _, _, count, block = target.get_regular_hyperslab()
            if h5s.UNLIMITED in (*count, *block):
                raise InputError(f"{path}: the virtual array {array} has no fixed size. {_CURE}")
        if size := target.get_select_npoints():
            last = None if taken.get_select_type() == h5s.SEL_ALL else taken.get_select_bounds()[1]
            names = storage.get_virtual_filename(index), storage.get_virtual_dsetname(index)
            file, source = (name.replace("%%", "%") for name in names)
            pieces.append(_Piece(array, file, source, size, last))
    if sum(piece.size for piece in pieces) < math.prod(item.shape):
        raise InputError(f"{path}: part of the virtual array {array} has no source. {_CURE}")
    return pieces


def _is_hdf5(path: Path) -> bool:
    """The signature may follow a user's block of 512, 1024, 2048... bytes, as in MATLAB's files."""
    with path.open("rb") as file:
        starts = (0, *(2**power for power in range(9, path.stat().st_size.bit_length())))
        return any(os.pread(file.fileno(), 8, start) == b"\x89HDF\r\n\x1a\n" for start in starts)
