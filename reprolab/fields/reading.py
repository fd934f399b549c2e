"""Fields from .npy, .npz and .csv files, checked and in the mesh's node order."""

import re
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import InputError, naming
from reprolab.fields.csv_table import CsvTable, read_table
from reprolab.fields.nodal import Layout

_NAMES = {"m": ("m",), "guess": ("guess", "u")}
_ROW_NUMBERS = ("", "node", "id", "index", "point id")
_AXIS = re.compile(r"([xyz])(\s*[(\[].*)?|points:([012])")


def read_field(path: Path, role: str, layout: Layout) -> Array:
    """The m or the guess in a file: one field, or a batch of them."""
    components = 1 if role == "m" else layout.components
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        table = read_table(path)
        with naming(path):
            values, coordinates = _from_table(table, role, layout, components)
    elif path.suffix.lower() in (".npy", ".npz"):
        values, coordinates = _from_numpy(path, role)
    else:
        raise InputError(f"{path}: fields are read from .npy, .npz and .csv files")
    with naming(path):
        if role == "m":
            rows, single = layout.parameters(values, coordinates)
        else:
            rows, single = layout.states(values, coordinates, role)
            rows = layout.shaped(rows)
    return np.asarray(rows[0] if single else rows)


def _from_numpy(path: Path, role: str) -> tuple[Array, Array | None]:
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays: dict[str, Array] = (
                {role: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError, BadZipFile):
        raise InputError(f"{path}: is cut short, or is not a NumPy file of plain numbers") from None
    coordinates = arrays.pop("coordinates", None)
    if axes := [arrays.pop(axis) for axis in "xyz" if coordinates is None and axis in arrays]:
        if len({np.shape(axis) for axis in axes}) > 1:
            raise InputError(f"{path}: its x, y and z differ in shape")
        coordinates = np.column_stack(axes)
    found = [name for name in _NAMES[role] if name in arrays]
    if not found and (len(arrays) != 1 or _belongs_elsewhere(next(iter(arrays)), role)):
        raise InputError(
            f"{path}: expected an array named {' or '.join(_NAMES[role])}; it holds: "
            f"{', '.join(arrays)}"
        )
    return arrays[(found or list(arrays))[0]], coordinates


def _belongs_elsewhere(name: str, role: str) -> bool:
    return any(
        _is_called(name, word) for other, words in _NAMES.items() if other != role for word in words
    )


def _is_called(name: str, word: str) -> bool:
    return re.fullmatch(rf"{word}([_:\s]?(\d+|[xyz]))*(\s*[(\[].*)?", name) is not None


def _from_table(
    table: CsvTable, role: str, layout: Layout, components: int
) -> tuple[Array, Array | None]:
    if table.header is None:
        columns, coordinates = _untitled(
            table.columns(range(table.values.shape[1])), layout, components
        )
    else:
        columns, coordinates = _titled(table, role, layout)
    if columns.shape[1] % components:
        raise InputError(
            f"has {columns.shape[1]} column(s) of values; each field needs {components}"
        )
    fields = columns.reshape(len(columns), -1, components).transpose(1, 0, 2)
    fields = fields[:, :, 0] if components == 1 else fields
    return fields[0] if len(fields) == 1 else fields, coordinates


def _titled(table: CsvTable, role: str, layout: Layout) -> tuple[Array, Array | None]:
    names, values = [name.lower() for name in table.header or ()], table.values
    axes = {}
    for column, name in enumerate(names):
        if name and names.count(name) > 1:
            raise InputError(f"has two columns named '{name}'")
        if match := _AXIS.fullmatch(name):
            axes[match[1] or "xyz"[int(match[3])]] = column
    needed = "xyz"[: layout.dimension]
    if axes and not set(needed) <= axes.keys():
        raise InputError(f"has the coordinate {', '.join(axes)}, but needs {', '.join(needed)}")
    rest = [column for column in range(len(names)) if column not in axes.values()]
    for column in rest:
        if names[column] in _ROW_NUMBERS and not axes and (np.diff(values[:, column]) != 1).any():
            raise InputError(
                f"its column {column + 1} numbers the rows out of order; add {', '.join(needed)} "
                "columns to match nodes by"
            )
    rest = [column for column in rest if names[column] not in _ROW_NUMBERS]
    numeric = [column for column in rest if np.isfinite(values[:, column]).any()]
    named = (
        [column for column in rest if _is_called(names[column], word)] for word in _NAMES[role]
    )
    chosen = next(
        filter(None, named),
        [column for column in numeric if not _belongs_elsewhere(names[column], role)],
    )
    if not chosen:
        raise InputError(
            f"expected a column named {' or '.join(_NAMES[role])}; it has: {', '.join(names)}"
        )
    if not axes and len(chosen) > 1 and len(values) != len(layout.points):
        return _untitled(table.columns(chosen), layout, 1 if role == "m" else layout.components)
    if (
        not axes
        and len(rest) > layout.dimension
        and _lie_on_nodes(values[:, rest[: layout.dimension]], layout)
    ):
        raise InputError(f"its first columns look like coordinates; name them {', '.join(needed)}")
    return table.columns(chosen), table.columns(axes[axis] for axis in needed) if axes else None


def _untitled(values: Array, layout: Layout, components: int) -> tuple[Array, Array | None]:
    nodes, dimension = len(layout.points), layout.dimension
    if values.shape == (nodes, components):
        return values, None
    if values.shape[1] == nodes * components:  # a row for each field
        return values.reshape(-1, nodes, components).transpose(1, 0, 2).reshape(nodes, -1), None
    if values.shape[1] == dimension + components and _lie_on_nodes(values[:, :dimension], layout):
        return values[:, dimension:], values[:, :dimension]
    raise InputError(
        f"has {values.shape[0]} rows of {values.shape[1]} value(s), and the mesh has {nodes} "
        "nodes. Give a row for each node, "
        f"under a header such as {','.join('xyz'[:dimension])},m, or else a row for each field"
    )


def _lie_on_nodes(points: Array, layout: Layout) -> bool:
    try:
        layout.order_of(points)
    except InputError:
        return False
    return True
