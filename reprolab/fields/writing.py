"""Write the result of a command to an .npy, .npz or .csv file, or to .vtu or .xdmf for ParaView.

A *field* is one input (a parameter of the PDE) or one state (an unknown). `m` and `u` are batches
of shape (samples, entries), whose *flat rows* hold all the inputs and all the states of a sample.
The `Layout` places the fields on the mesh. `layout.states.named` is true if users address the
states by name, as they do if there are several. Every file is written atomically.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write
from reprolab.errors import InputError
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout, interpolate
from reprolab.fields.moved import displacements_at, moved_coordinates
from reprolab.fields.paraview import MORPH_ARRAY, write_for_paraview, write_series_of_bodies

SUFFIXES = (".npy", ".npz", ".csv", ".vtu", ".xdmf")

type _Batches = dict[str, tuple[Field, Array]]  # by name in the file: a field, and its flat rows


def check_output(path: Path, inputs: Sequence[Path], layout: Layout) -> None:
    """Refuse an output path that cannot hold the result, or would overwrite an input file."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the output's name must end in one of {', '.join(SUFFIXES)}")
    if any(path.resolve() == source.resolve() for source in inputs):
        raise InputError(f"{path}: is an input too; choose another name for the output")
    if path.suffix.lower() == ".npy" and layout.states.named:
        raise InputError(f"{path}: holds one array, and there are several states; use .npz")


def write_fields(
    path: Path, layout: Layout, rows: dict[str, Array], extras: dict[str, Any], single: bool
) -> None:
    """Write batches of flat rows, in the format that the path's suffix names.

    `rows` has "u", and may have "m" and "predicted", a network's states before any Newton step. An
    .npy or .csv file gets u alone, and a ParaView file gets them all. An .npz file also gets the
    coordinates and `extras`, such as error estimates. With `single`, the batches hold one sample,
    which is written without an axis or a number for the samples.

    With a morph, `rows` must have "m". Coordinates stay those of the unmoved mesh, by which the
    file is read back, and the moved ones are added. ParaView's files have the moved body.
    """
    batches: _Batches = {}
    for role, batch in rows.items():
        for field in layout.inputs if role == "m" else layout.states:
            name = field.name
            if role == "predicted":
                name = f"predicted.{name}" if layout.states.named else "predicted"
            batches[name] = field, batch

    suffix = path.suffix.lower()
    if layout.morph is not None and _is_series_of_bodies(path, layout, single):
        series = (
            ({name: (field, batch[sample]) for name, (field, batch) in batches.items()}, m, u)
            for sample, (m, u) in enumerate(zip(rows["m"], rows["u"], strict=True))
        )
        write_series_of_bodies(path, layout, series)
        return
    if suffix in (".vtu", ".xdmf"):
        samples = {
            _sample_name(name, sample, single): (field, row)
            for name, (field, batch) in batches.items()
            for sample, row in enumerate(batch)
        }
        # For a solid, stresses are computed from each pair (m, u). The pair's key, such as "_0", is
        # appended to their names.
        solutions = {
            _sample_name("", sample, single): pair
            for sample, pair in enumerate(zip(rows.get("m", ()), rows["u"], strict=False))
        }
        write_for_paraview(path, suffix, layout, samples, solutions)
        return
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, _shaped_arrays(batches, single)[layout.states.names[0]])
        elif suffix == ".npz":
            if layout.morph is not None:
                fields = {field.name: field for field, _ in batches.values()}
                m = rows["m"][0] if single else rows["m"]
                extras = extras | moved_coordinates(layout, fields, m)
            _write_npz(file, layout, batches, extras, single)
        else:
            _write_csv(file, layout, rows, single)


def describe_bodies(path: Path, layout: Layout, count: int, single: bool) -> list[str]:
    """Return a sentence on how to see the moved bodies of a batch in ParaView, if it needs one."""
    if layout.morph is None or path.suffix.lower() not in (".vtu", ".xdmf"):
        return []
    if _is_series_of_bodies(path, layout, single):
        return ["In ParaView, time i shows sample i on its own body."]
    if count == 1:
        return []
    advice = "" if len(layout.times) else " An .xdmf file shows each sample on its own body."
    return [
        f"The samples share the file's mesh, which is the UNMOVED body. To see that of sample 0, "
        f"apply ParaView's Warp By Vector with {MORPH_ARRAY}_0.{advice}"
    ]


def _is_series_of_bodies(path: Path, layout: Layout, single: bool) -> bool:
    return path.suffix.lower() == ".xdmf" and not single and not len(layout.times)


def _sample_name(name: str, sample: int, single: bool) -> str:
    return name if single else f"{name}_{sample}"


def _shaped_arrays(batches: _Batches, single: bool) -> dict[str, Array]:
    """Take each field out of its flat rows, as ([samples,] [times,] points[, components])."""
    return {
        name: field.extract(batch[0] if single else batch)
        for name, (field, batch) in batches.items()
    }


def _write_npz(
    file: BinaryIO, layout: Layout, batches: _Batches, extras: dict[str, Any], single: bool
) -> None:
    arrays: dict[str, Any] = extras | _shaped_arrays(batches, single)
    for field, _ in batches.values():
        # A field with a value in each cell, or of a higher degree, needs its own coordinates.
        if field.is_distributed and field.degree != 1:
            arrays[f"points.{field.name}"] = field.coordinates
    if len(layout.times):
        arrays["t"] = layout.times
    np.savez(file, coordinates=layout.coordinates, **arrays)


def _write_csv(file: BinaryIO, layout: Layout, rows: dict[str, Array], single: bool) -> None:
    """Write a line for each saved time and each node of the states' highest degree."""
    u = rows["u"]
    nodes = layout.lagrange_field(layout.degree)
    names = list("xyz"[: nodes.dimension])
    columns = [nodes.coordinates]
    if len(layout.times):
        names = ["t", *names]
        columns = [
            np.repeat(layout.times, len(nodes.points)),
            np.tile(nodes.coordinates, (len(layout.times), 1)),
        ]
    line_count = len(columns[0])
    for state in layout.states:
        if state.degree == nodes.degree:
            values = state.extract(u)
        else:
            values = interpolate(layout.transfer_matrix(state, nodes), state, u)
        endings = [f":{i}" for i in range(state.components)] if state.components > 1 else [""]
        for sample in range(len(u)):
            names += [_sample_name(state.name, sample, single) + ending for ending in endings]
        columns += list(values.reshape(len(u), line_count, -1))
    if layout.morph is not None:
        for sample, displacements in enumerate(displacements_at(layout, nodes, rows["m"])):
            axes = "xyz"[: nodes.dimension]
            names += [_sample_name(f"moved.{axis}", sample, single) for axis in axes]
            times = max(len(layout.times), 1)
            columns.append(np.tile(nodes.coordinates + displacements, (times, 1)))
    np.savetxt(
        file,
        np.column_stack(columns),
        fmt="%.17g",  # enough digits to read every float64 back exactly
        delimiter=",",
        header=",".join(names),
        comments="",
        encoding="utf-8",
    )
