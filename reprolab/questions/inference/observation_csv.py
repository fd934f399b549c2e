"""Reading point measurements of a PDE's solution from a user's CSV file.

The header gives each column its role: a coordinate (`x`, `y`, `z` or `t`), an observable (a scalar
component of one of the PDE's unknowns, or states, such as `u` or `velocity_0`), a noise level
(`noise` for all observables, or `noise_u` for one), or a label, which is ignored. An empty cell of
an observable was not measured. A `Layout` holds the mesh, the states and the *saved* times, at
which a transient solution is kept.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError, prefix_errors
from reprolab.fields.csv_fields import INDEX_COLUMN_NAMES, coordinate_axis_of, without_unit
from reprolab.fields.csv_table import CsvTable, read_table
from reprolab.fields.layout import Layout
from reprolab.questions.inference.observations import (
    Observations,
    columns_named,
    coordinate_names,
    observable_columns,
)
from reprolab.spec.resources import limits

_NOISE_OF_OBSERVABLE = re.compile(r"noise[_ :](.+)|(.+)[_ :]noise", re.IGNORECASE)
_ALL_OBSERVABLES = -1
# These tolerances allow for numbers that were rounded to about six digits. The first is relative to
# the last saved time, and the second to the size of the mesh.
_TIME_TOLERANCE = 1e-5
_OFF_PLANE_TOLERANCE = 1e-6


@dataclass
class _ColumnRoles:
    """The index of the file's column for each role.

    An observable is identified by its position in `observable_columns`, which lists all that the
    problem has, whether or not the file has them. `columns_named` returns such positions, and not
    columns of the file.
    """

    coordinates: dict[str, int] = field(default_factory=dict)  # by "x", "y", "z" or "t"
    values: dict[int, int] = field(default_factory=dict)  # by observable
    noise: dict[int, int] = field(default_factory=dict)  # by observable, or _ALL_OBSERVABLES


def read_observations(path: Path, layout: Layout) -> Observations:
    """Read and check the file. Noise levels that it does not give are NaN."""
    table = read_table(path)
    with prefix_errors(path):  # puts the path in front of any error's message
        roles = _column_roles(table, layout)
        time_column = roles.coordinates.pop("t", None)
        points = _read_points(table, roles.coordinates, layout)
        if time_column is not None:
            points = np.column_stack([points, _read_times(table, time_column, layout)])
        by_observable = [
            _read_observable(table, roles, observable, points)
            for observable in sorted(roles.values)
        ]
        observations = Observations(*map(np.concatenate, zip(*by_observable, strict=True)))
        count = len(observations.values)
        if not 0 < count <= limits.OBSERVATIONS:
            raise InputError(f"holds {count:,} measurements; give 1 to {limits.OBSERVATIONS:,}")
    return observations


def _read_observable(
    table: CsvTable, roles: _ColumnRoles, observable: int, points: Array
) -> tuple[Array, Array, Array, Array]:
    """Return points, observables' indices, values and noise levels, for the rows with a value."""
    values = table.column_with_missing(roles.values[observable])  # NaN in empty cells
    measured = np.isfinite(values)
    noise_column = roles.noise.get(observable, roles.noise.get(_ALL_OBSERVABLES))
    noise = (
        np.full(len(values), np.nan)
        if noise_column is None
        else table.column_with_missing(noise_column)
    )
    invalid = (noise <= 0) & measured
    if invalid.any():
        row = invalid.argmax()
        raise InputError(f"line {table.lines[row]}: the noise {noise[row]:g} is not positive")
    return points[measured], np.full(measured.sum(), observable), values[measured], noise[measured]


def _column_roles(table: CsvTable, layout: Layout) -> _ColumnRoles:
    required = coordinate_names(layout)  # such as x and y, and t if the problem depends on time
    example = next(iter(observable_columns(layout)))
    if table.header is None:
        raise InputError(
            f"needs a header that names its columns, such as {','.join(required)},{example}"
        )
    roles = _ColumnRoles()
    for column, name in enumerate(map(without_unit, table.header)):
        if axis := coordinate_axis_of(name):
            _assign(roles.coordinates, [axis], column)
        elif "t" in required and _is_time(name, layout):
            _assign(roles.coordinates, ["t"], column)
        elif name.lower() == "noise":
            _assign(roles.noise, [_ALL_OBSERVABLES], column)
        elif match := _NOISE_OF_OBSERVABLE.fullmatch(name):
            _assign(roles.noise, columns_named(match[1] or match[2], layout), column)
        elif not _is_label(table, column, name, layout):
            observables = columns_named(name, layout)
            if len(observables) > 1:
                raise InputError(
                    f"{name} has {len(observables)} components; name one, as in {name}_0"
                )
            _assign(roles.values, observables, column)
    if missing := [axis for axis in required if axis not in roles.coordinates]:
        raise InputError(f"has no column {missing[0]}; it has: {', '.join(table.header)}")
    if not roles.values:
        raise InputError(f"observes nothing: expected a column such as {example}")
    return roles


def _assign[K](columns: dict[K, int], keys: Iterable[K], column: int) -> None:
    """Record that `column` holds each of `keys`, unless another column already does."""
    for key in keys:
        if columns.setdefault(key, column) != column:
            raise InputError(f"its columns {columns[key] + 1} and {column + 1} mean the same")


def _is_time(name: str, layout: Layout) -> bool:
    """Tell whether this header means time. "T" does not if it is the name of a state."""
    return name == "t" or (name.lower() in ("t", "time") and name not in layout.states.names)


def _is_label(table: CsvTable, column: int, name: str, layout: Layout) -> bool:
    """Tell whether the column holds row numbers or text, such as the sensors' names."""
    try:
        columns_named(name, layout)  # This raises an error if no observable has the name.
    except InputError:
        return name.lower() in INDEX_COLUMN_NAMES or not np.isfinite(table.values[:, column]).any()
    return False  # an observable's column, even if it holds no number


def _read_times(table: CsvTable, column: int, layout: Layout) -> Array:
    """Return the saved time that each row means, allowing for rounding in the file."""
    times = table.columns([column])[:, 0]
    saved = layout.times
    nearest = saved[np.searchsorted((saved[1:] + saved[:-1]) / 2, times)]
    shortest_interval = np.diff(saved).min(initial=np.inf)
    tolerance = min(_TIME_TOLERANCE * saved[-1], shortest_interval / 100)
    not_saved = np.abs(times - nearest) > tolerance
    if not_saved.any():
        row = int(not_saved.argmax())
        all_times = ", ".join(f"{time:.10g}" for time in np.unique(times))
        raise InputError(
            f"line {table.lines[row]}: the time {times[row]:g} is not saved. Set time.saved: "
            f"[{all_times}]"
        )
    return np.asarray(nearest)


def _read_points(table: CsvTable, columns_by_axis: dict[str, int], layout: Layout) -> Array:
    """Return each row's coordinates, after checking that they lie in the mesh."""
    mesh = layout.mesh
    dimension = mesh.dimension
    # A mesh's points always have three coordinates. The file may give more than `dimension` of
    # them, and those must then be the mesh's constant ones.
    points = np.tile(mesh.points[0], (len(table.values), 1))
    axes = ["xyz".index(axis) for axis in columns_by_axis]
    points[:, axes] = table.columns(columns_by_axis.values())
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    off_plane = np.abs(points - low)[:, dimension:] > _OFF_PLANE_TOLERANCE * (high - low).max()
    outside = off_plane.any(axis=1)
    if not layout.morph:  # A moved body may contain a point that the unmoved one does not.
        outside |= layout.maps.locate(points[:, :dimension])[0] < 0
    if outside.any():
        row = int(np.argmax(outside))
        shown = slice(max(dimension, len(axes)))
        message = (
            f"line {table.lines[row]}: the point {format_point(points[row, shown])} is outside "
            f"the mesh, which lies within {format_point(low[shown])} to {format_point(high[shown])}"
        )
        if outside.sum() > 1:
            message += f"; so are {outside.sum() - 1} more"
        raise InputError(message)
    return points[:, :dimension]
