"""Test how users' arrays are checked, put in the order of the mesh's points, written and read.

`m` is a problem's input field and `u` its solution. A *layout* places them on a mesh, and a *row*
lists one sample's values in the order of the mesh's points. `axes` is the user's order of an
array's axes, such as "yx", in which a minus sign reverses a direction and s marks the samples.
"""

import h5py
import meshio
import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of, make_problem, run_cli, write_spec

import reprolab
from reprolab.fields.grids import as_rows
from reprolab.fields.reading import read_field
from reprolab.fields.writing import write_fields

ONE_CELL = {"kind": "grid", "cells": [1, 1]}
SCALAR_LAYOUT = layout_of(geometry=ONE_CELL)
VECTOR_LAYOUT = layout_of(geometry=ONE_CELL, problem={"kind": "elasticity"})
M = [0.5, 1.25, -2.0, 3e-5]  # at the cell's four vertices
ROD = {"geometry": {"kind": "grid", "cells": [2]}, "problem": {"dirichlet": {"left": 0}}}
UNIFORM = {"kind": "uniform", "low": 1, "high": 3}


def rows_of(layout, values, axes=None, role="inputs", coordinates=None):
    """Return the rows that a user's values of the "inputs" or the "states" become, as lists."""
    rows, _ = as_rows(values, getattr(layout, role), layout, coordinates, axes, "m")
    return rows.tolist()


def rod_of_degree(degree):
    return layout_of(**ROD | {"problem": ROD["problem"] | {"degree": degree}})


def test_axes_reverse_and_transpose_arrays_in_1d(tmp_path):
    rod = layout_of(**ROD)
    m = np.arange(9.0).reshape(3, 3)
    assert rows_of(rod, m[0, ::-1], "-x") == rows_of(rod, [2, 1, 0], "-x") == [[0, 1, 2]]
    assert rows_of(rod, m[:, ::-1], "-x") == rows_of(rod, m.T, "xs") == m.tolist()
    _, is_single = as_rows(m[:1], rod.inputs, rod, None, "-x", "m")
    assert not is_single
    np.save(tmp_path / "m.npy", m[0])
    (tmp_path / "m.csv").write_text("m\n0\n1\n2\n")
    for name in ("m.npy", "m.csv"):
        assert read_field(tmp_path / name, "m", rod, "-x").tolist() == [2, 1, 0]


def test_axes_order_the_nodes_of_quadratic_elements():
    quadratic = rod_of_degree(2)
    x = np.linspace(0, 1, 5)
    expected = quadratic.points("u").T.tolist()
    assert rows_of(quadratic, x, "x", "states") == expected
    assert rows_of(quadratic, x[::-1], "-x", "states") == expected


def test_axes_reverse_an_input_that_is_constant_on_blocks():
    inputs = {"m": UNIFORM | {"blocks": [2, 1]}, "c": UNIFORM}
    strip = layout_of(geometry={"kind": "grid", "cells": [2, 2]}, prior=None, inputs=inputs)
    assert rows_of(strip, {"m": np.array([1, 2]), "c": 3}, "-xy") == [[2, 1, 3]]


def test_axes_that_cannot_apply_give_an_error_or_a_warning():
    with pytest.raises(reprolab.InputError, match="cannot have the axes 'x'"):
        rows_of(SCALAR_LAYOUT, np.array(M), "x")
    with pytest.warns(reprolab.ReprolabWarning, match="m is flat.*not as '-yx'"):
        assert rows_of(SCALAR_LAYOUT, M, "-yx") == [M]
    with pytest.warns(reprolab.ReprolabWarning, match="has coordinates"):
        assert rows_of(SCALAR_LAYOUT, M, "xy", coordinates=SCALAR_LAYOUT.coordinates) == [M]
    with pytest.raises(reprolab.InputError, match="not those of a grid"):
        rows_of(rod_of_degree(3), np.ones(7), "-x", "states")
    with pytest.warns(reprolab.ReprolabWarning, match="is taken in the order of its points"):
        assert rows_of(layout_of(**ROD, data={"axes": "-x"}), [0, 1, 2]) == [[0, 1, 2]]


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_masked_and_complex_values_are_refused():
    masked = np.ma.masked_equal(M, -2)
    tensor = torch.tensor(M, dtype=torch.float64)
    for argument, message in [
        (masked, r"1 masked value\(s\), the first at \[2\]"),
        (masked.reshape(2, 2), "masked"),
        ({"m": (M, masked)}, "masked"),
        ([list(masked)], "masked"),
        (torch.masked.masked_tensor(tensor, tensor > 0), "masked"),
        (1j * tensor, "real numbers"),
        ([tensor, 1j * tensor], "real numbers"),
    ]:
        with pytest.raises(reprolab.InputError, match=message):
            rows_of(SCALAR_LAYOUT, argument, "yx")
    with pytest.raises(reprolab.InputError, match="coordinates has 4 masked"):
        rows_of(SCALAR_LAYOUT, M, coordinates=np.ma.masked_equal(SCALAR_LAYOUT.coordinates, 1))
    assert rows_of(SCALAR_LAYOUT, [np.ma.masked_equal(M, 9), tensor.to_sparse()]) == [M, M]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".csv"])
@pytest.mark.parametrize("shape", [(1, 4), (3, 4), (1, 4, 2), (3, 4, 2)])
def test_a_written_solution_reads_back_exactly(tmp_path, suffix, shape):
    u = np.random.default_rng(0).standard_normal(shape)
    layout = VECTOR_LAYOUT if len(shape) == 3 else SCALAR_LAYOUT
    is_single = len(u) == 1
    path = tmp_path / f"u{suffix}"
    write_fields(path, layout, {"u": u.reshape(len(u), -1)}, {}, single=is_single)
    assert np.array_equal(read_field(path, "guess", layout), u[0] if is_single else u)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_paraview_files_hold_the_field_on_untwisted_cells(tmp_path, suffix):
    u = VECTOR_LAYOUT.coordinates.reshape(1, -1)
    write_fields(tmp_path / f"u{suffix}", VECTOR_LAYOUT, {"u": u}, {}, single=True)
    grid = meshio.read(tmp_path / f"u{suffix}")
    assert np.array_equal(grid.point_data["u"], grid.points)
    assert grid.points[grid.cells_dict["quad"][0], :2].tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert len(list(tmp_path.iterdir())) == 1


def test_the_error_for_an_invalid_array_says_what_and_where(tmp_path):
    problem = make_problem(tmp_path)
    m = problem.sample(3)
    with_nan = m.copy()
    with_nan[2, 7] = np.nan
    negative = m.copy()
    negative[1, 5] = -1
    for arguments, message in [
        ((m.T, m), r"m has shape \(121, 3\).*transpose"),
        ((m, m[:, :5]), r"guess has shape \(3, 5\)"),
        ((m, m[:2]), "m holds 3 field.* guess holds 2"),
        ((m, with_nan), "guess is NaN at node 7 of sample 2"),
        ((negative, m), "sample 1: the diffusivity m must be positive.*node 5"),
        ((m * 1j, m), "real numbers"),
    ]:
        with pytest.raises(reprolab.InputError, match=message):
            problem.correct(*arguments)


def test_the_correct_command_matches_nodes_by_coordinates_and_reports_failures(tmp_path):
    problem = reprolab.load_problem(write_spec(tmp_path / "s.yaml", SMALL))
    m = problem.sample(2)
    guess = 0.9 * problem.solve(m)
    order = np.random.default_rng(0).permutation(m.shape[1])
    np.save(tmp_path / "m.npy", m)
    np.savez(
        tmp_path / "guess.npz",
        u=guess[:, order],
        coordinates=problem.coordinates[order].astype(np.float32),
    )
    outcome = run_cli(
        tmp_path, "correct", "s.yaml", "m.npy", "guess.npz", "-o", "out.npz", "--bound"
    )
    assert outcome.status == 0 and "sample 1: 10% ->" in outcome.out
    expected = problem.correct(m, guess, bound=True)
    with np.load(tmp_path / "out.npz") as written:
        assert all(
            np.array_equal(written[name], getattr(expected, name))
            for name in ("u", "error", "bound")
        )

    # It refuses to overwrite one of its input files.
    assert run_cli(tmp_path, "correct", "s.yaml", "m.npy", "guess.npz", "-o", "m.npy").status == 2
    assert np.array_equal(np.load(tmp_path / "m.npy"), m)

    np.save(tmp_path / "huge.npy", 1e200 * m)
    outcome = run_cli(tmp_path, "correct", "s.yaml", "m.npy", "huge.npy", "-o", "out.csv")
    assert outcome.status == 0 and outcome.out.count("by solving without the guess") == 2


def test_packed_hdf5_values_are_unpacked(tmp_path):
    """NetCDF stores small integers, with attributes for their scale, offset and missing value."""

    def unpacked(values, **attributes):
        with h5py.File(tmp_path / "m.h5", "w") as file:
            file["m"] = np.array(values, "i1")
            file["m"].attrs.update(attributes)
        return read_field(tmp_path / "m.h5", "m", SCALAR_LAYOUT).tolist()

    packing = {"scale_factor": np.float32([0.25]), "add_offset": 293}
    assert unpacked([-4, 0, 2, 120], **packing, _FillValue=-128) == [292, 293, 293.5, 323]
    assert unpacked([-4, 0, 2, 120], scale_factor=np.int8(2)) == [-8, 0, 4, 240]
    assert unpacked([-4, 0, 2, 120], add_offset=1, _Unsigned=np.bytes_("true")) == [253, 1, 3, 121]
    with pytest.raises(reprolab.InputError, match="NaN at node 2"):
        unpacked([-4, 0, 2, 120], **packing, _FillValue=2)
    with pytest.raises(reprolab.InputError, match="scale_factor of m is not one finite number"):
        unpacked([-4, 0, 2, 120], scale_factor=[1, 2])
