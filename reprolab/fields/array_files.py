"""Named arrays in NumPy, HDF5, MATLAB and torch files, read a slice at a time. No code runs."""

import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabError

SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat", ".pt", ".pth")

type Index = tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]
    _read: Callable[[Index], Any]

    @classmethod
    def of(cls, array: Any) -> "StoredArray":
        return cls(tuple(array.shape), lambda index: array[index])

    def read(self, axis: int = 0, rows: slice = slice(None)) -> Array:
        return self.take(
            tuple(rows if own == axis else slice(None) for own in range(len(self.shape)))
        )

    def take(self, index: Index) -> Array:
        with _reading():
            return np.array(self._read(index))


@contextmanager
def open_arrays(path: Path, lone_name: str) -> Iterator[dict[str, StoredArray]]:
    """An array that the file does not name gets `lone_name`. Errors do not name the file."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise InputError(f"arrays are read from {', '.join(SUFFIXES)} files")
    with ExitStack() as resources:
        with _reading():
            file = resources.enter_context(path.open("rb"))
            start = file.read(520)
            if suffix in (".pt", ".pth"):
                arrays = dict(_tensors(_load_tensors(path), "", lone_name))
            elif start.startswith(b"\x93NUMPY"):
                arrays = {
                    lone_name: StoredArray.of(np.load(path, mmap_mode="r", allow_pickle=False))
                }
            elif start.startswith(b"PK"):
                arrays = _zipped(path, resources)
            elif b"\x89HDF" in (start[:4], start[512:516]):
                arrays = _hdf5(path, resources, start.startswith(b"MATLAB"))
            elif suffix == ".mat":
                arrays = _matlab(path)
            else:
                raise ValueError
        yield arrays


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (ReprolabError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except Exception:  # each library has its own dozen, on broken bytes
        raise InputError("is cut short, or is not a file of plain numbers in this format") from None


def _zipped(path: Path, resources: ExitStack) -> dict[str, StoredArray]:
    archive, arrays = resources.enter_context(zipfile.ZipFile(path)), {}

    @cache
    def mapped(member: zipfile.ZipInfo) -> Array:
        """A member is unpacked to disk, which checks its sum and lets any row be read."""
        scratch = resources.enter_context(TemporaryFile(prefix="reprolab-"))  # noqa: SIM115
        with archive.open(member) as file:
            shape, by_columns, kind = _header(file)
            if kind.hasobject:
                raise ValueError
            if member.file_size < 200_000_000:
                values = np.frombuffer(file.read(), kind)
                return values.reshape(shape, order="F" if by_columns else "C")
            shutil.copyfileobj(file, scratch, 2**24)
        return np.memmap(scratch, kind, "r", 0, shape, "F" if by_columns else "C")

    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                read = partial(lambda own, index: mapped(own)[index], member)
                arrays[member.filename.removesuffix(".npy")] = StoredArray(_header(file)[0], read)
    return arrays


def _header(file: IO[bytes]) -> Any:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    return (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)


def _hdf5(path: Path, resources: ExitStack, is_matlab: bool) -> dict[str, StoredArray]:
    from reprolab.fields import hdf5_files  # h5py is slow to import

    @cache
    def stored(item: Any) -> StoredArray:
        """One for all the names of a data set."""
        read = partial(hdf5_files.read, item)
        if is_matlab:  # it writes its axes in reverse, and users know them as it shows them
            return StoredArray(item.shape[::-1], lambda index: read(index[::-1]).T)
        return StoredArray(item.shape, read)

    found = hdf5_files.data_sets(resources.enter_context(hdf5_files.checked(path)))
    return {name: stored(item) for name, item in found.items()}


def _matlab(path: Path) -> dict[str, StoredArray]:
    """Before 7.3, a variable can only be read whole."""
    from scipy.io import loadmat, whosmat

    @cache
    def whole(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    return {
        name: StoredArray(shape, partial(lambda own, index: whole(own)[index], name))
        for name, shape, _ in whosmat(path)
    }


def _load_tensors(path: Path) -> Any:
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except UnpicklingError:
        raise InputError(
            "holds more than tensors, and loading the rest could run its code. Save a dict of "
            "tensors alone"
        ) from None


def _tensors(value: Any, name: str, lone_name: str) -> Iterator[tuple[str, StoredArray]]:
    if isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(item, f"{name}/{key}".lstrip("/"), lone_name)
    elif hasattr(value, "detach"):

        def read(index: Index) -> Any:
            rows = value.detach()[index]
            return (rows.double() if rows.is_floating_point() else rows).numpy()

        yield name or lone_name, StoredArray(tuple(value.shape), read)
