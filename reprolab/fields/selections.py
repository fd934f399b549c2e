"""Arrays of a file by a pattern and NumPy's slices, as in `*/data[:, 0, ::4]`."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.array_files import Index, StoredArray

_INDEXED = re.compile(r"(.+?)\s*\[([^\[\]]*)\]")
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(\d+)?)?")


def selected(arrays: Mapping[str, StoredArray], text: str) -> StoredArray | None:
    """None if no array has that name. Those that fit a pattern are stacked along a first axis."""
    if text in arrays:
        return arrays[text]
    if found := _INDEXED.fullmatch(text):
        whole = selected(arrays, found[1])
        return whole and sliced(whole, _index(text, found[2], whole.shape))
    names = sorted(
        (name for name in arrays if "*" in text and fnmatchcase(name, text)), key=_natural
    )
    if len(shapes := {arrays[name].shape for name in names}) > 1:
        raise InputError(
            f"the arrays {text} differ in shape: {', '.join(map(str, sorted(shapes)))}"
        )
    if not names:
        return None

    def read(index: Index) -> Array:
        return np.array([arrays[name].take(index[1:]) for name in names[index[0]]])

    return StoredArray((len(names), *min(shapes)), read)


def sliced(whole: StoredArray, index: list[int | range]) -> StoredArray:
    """An entry for each axis. A number takes its axis away."""
    kept = [axis for axis, entry in enumerate(index) if isinstance(entry, range)]
    ranges = [entry if isinstance(entry, range) else range(entry, entry + 1) for entry in index]

    def read(inner: Index) -> Array:
        narrowed = dict(zip(kept, inner, strict=True))
        wanted = [own[narrowed.get(axis, slice(None))] for axis, own in enumerate(ranges)]
        values = whole.take(tuple(slice(own.start, own.stop, own.step) for own in wanted))
        return values.reshape([len(wanted[axis]) for axis in kept])

    return StoredArray(tuple(len(ranges[axis]) for axis in kept), read)


def _index(text: str, written: str, shape: tuple[int, ...]) -> list[int | range]:
    entries = ["".join(entry.split()) for entry in written.split(",")]
    at = entries.index("...") if "..." in entries else len(entries)
    rest = entries[at + 1 :]
    if (missing := len(shape) - at - len(rest)) < 0:
        raise InputError(f"{text} has more indices than the array of shape {shape} has axes")
    index: list[int | range] = []
    for entry, size in zip([*entries[:at], *[":"] * missing, *rest], shape, strict=True):
        if re.fullmatch(r"-?\d+", entry) and -size <= int(entry) < size:
            index.append(int(entry) % size)
            continue
        parts: Any = _SLICE.fullmatch(entry)
        ends = parts and [part and int(part) for part in parts.groups()]
        if not parts or ends[2] == 0 or not (chosen := range(size)[slice(*ends)]):
            raise InputError(
                f"{text}: '{entry}' picks nothing from an axis of {size}. Give a number, or a "
                "slice that runs forward, such as 1::10"
            )
        index.append(chosen)
    return index


def _natural(name: str) -> list[tuple[int, str]]:
    """Sample 10 comes after sample 2."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]
