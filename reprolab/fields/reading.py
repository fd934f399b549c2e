"""Inputs and guesses from .npy, .npz and .csv files, checked and in our order."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, naming
from reprolab.fields.csv_fields import from_table, is_called
from reprolab.fields.csv_table import read_table
from reprolab.fields.layout import Layout
from reprolab.fields.parts import Named, Parts


def read_field(path: Path, role: str, layout: Layout) -> Named:
    """The m or the guess in a file: one sample, or a batch of them."""
    parts = layout.inputs if role == "m" else layout.states
    others = ["guess", *layout.states.names] if role == "m" else layout.inputs.names
    words = {part.name: [role, part.name] if len(parts) == 1 else [part.name] for part in parts}
    words = {name: list(dict.fromkeys(called)) for name, called in words.items()}
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        table = read_table(path)
        with naming(path):
            values, coordinates = from_table(table, parts, words, others)
    elif path.suffix.lower() in (".npy", ".npz"):
        with naming(path):
            values, coordinates = _from_numpy(_arrays(path, role), parts, words, others)
    else:
        raise InputError(f"{path}: fields are read from .npy, .npz and .csv files")
    with naming(path):
        rows, single = parts.rows(values, coordinates, role)
    return parts.shaped(rows[0] if single else rows)


def _arrays(path: Path, role: str) -> dict[str, Array]:
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return {role: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError, BadZipFile):
        raise InputError("is cut short, or is not a NumPy file of plain numbers") from None


def _from_numpy(
    arrays: dict[str, Array], parts: Parts, words: dict[str, list[str]], others: list[str]
) -> tuple[dict[str, Array], dict[str, Array | None]]:
    shared = arrays.pop("coordinates", None)
    if axes := [arrays.pop(axis) for axis in "xyz" if shared is None and axis in arrays]:
        if len({np.shape(axis) for axis in axes}) > 1:
            raise InputError("its x, y and z differ in shape")
        shared = np.column_stack(axes)
    coordinates = {name: arrays.pop(f"points.{name}", shared) for name in parts.names}
    values = {}
    for name, called in words.items():
        found = [word for word in called if word in arrays]
        if not found and len(parts) == len(arrays) == 1:
            found = [key for key in arrays if not any(is_called(key, word) for word in others)]
        if not found:
            raise InputError(
                f"expected an array named {' or '.join(called)}; it holds: {', '.join(arrays)}"
            )
        values[name] = arrays[found[0]]
    return values, coordinates
