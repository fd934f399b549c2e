"""The data sets of an HDF5 file, under every name that leads to them."""

from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from reprolab.base.hdf5_sources import sources
from reprolab.errors import InputError

_NAMES_OF_A_GROUP = 100  # links to links can multiply them without end


def checked(path: Path) -> h5py.File:
    try:
        sources(path)  # HDF5 would read a virtual data set's lost source as zeros
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    return h5py.File(path, "r")


def data_sets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Their own names come first, and then those by soft, external and further hard links."""
    own: dict[str, Any] = {}
    file.visititems(own.__setitem__)
    return {
        name: item
        for name, item in (own | dict(_linked(file))).items()
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#")
    }


def read(item: h5py.Dataset, index: tuple[slice, ...]) -> Any:
    """Values that the file declares missing, as NetCDF does, come as NaN. Others are unpacked."""
    values = stored = item[index]
    if item.dtype.kind == "i" and np.ravel(item.attrs.get("_Unsigned")).astype(str)[0] == "true":
        values = stored.astype(f"u{item.dtype.itemsize}")
    for name in ("_FillValue", "missing_value"):
        marks = np.asarray(item.attrs.get(name, ()))
        if marks.dtype.kind in "fiu" and item.dtype.kind in "fiu":
            marks = marks.astype(item.dtype) if item.dtype.kind == "f" else marks
            if (missing := np.isin(stored, marks)).any():
                values = np.where(missing, np.nan, values)
    if item.dtype.kind in "fiu" and ("scale_factor" in item.attrs or "add_offset" in item.attrs):
        scale, offset = _number(item, "scale_factor", 1), _number(item, "add_offset", 0)
        return values.astype(float) * scale + offset
    return values


def _number(item: h5py.Dataset, name: str, default: float) -> float:
    value = np.asarray(item.attrs.get(name, default))
    if value.size != 1 or value.dtype.kind not in "fiu" or not np.isfinite(value).all():
        raise InputError(f"the {name} of {item.name.lstrip('/')} is not one finite number")
    return float(value.item())


def _linked(file: h5py.File) -> Iterator[tuple[str, Any]]:
    waiting, visits = deque([("", [file["/"]])]), Counter[Any]()
    while waiting:
        prefix, groups = waiting.popleft()
        for name in groups[-1]:
            try:
                item = groups[-1][name]
            except (KeyError, OSError, RuntimeError):  # a link that leads nowhere
                continue
            if not isinstance(item, h5py.Group):
                yield f"{prefix}{name}", item
            elif item not in groups and visits[item] < _NAMES_OF_A_GROUP:
                visits[item] += 1
                waiting.append((f"{prefix}{name}/", [*groups, item]))
