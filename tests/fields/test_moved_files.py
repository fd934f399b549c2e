"""Test that the files which users open have each sample's moved body.

The morph stretches the unit square to the length L and bends it, so every point's place is known.
`m` is a sample's inputs, here just L, and `u` its solution.
"""

import meshio
import numpy as np
import pytest
from helpers import layout_of, read_rows
from test_xdmf_in_vtk import read_with_vtk, reader  # noqa: F401

from reprolab.fields.reading import read_field
from reprolab.fields.writing import describe_bodies, write_fields

LENGTHS = np.array([[2.0], [0.5], [3.0]])


def stretched(degree=2, **sections):
    return layout_of(
        geometry={"kind": "grid", "cells": [3, 2], "morph": {"domain": ["(L - 1)*x", "0.1*L*x"]}},
        prior=None,
        inputs={"L": {"kind": "uniform", "low": 0.5, "high": 3}},
        problem={"dirichlet": {"left": 0}, "degree": degree},
        **sections,
    )


def moved(points, length):
    x, y = points[:, :2].T
    return np.column_stack([length * x, y + 0.1 * length * x])


def write(path, layout, m):
    u = np.random.default_rng(0).random((len(m), layout.states.size))
    write_fields(path, layout, {"u": u, "m": m}, {}, single=len(m) == 1)
    return u


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_one_sample_is_written_on_its_body(tmp_path, degree):
    layout = stretched(degree)
    write(tmp_path / "a.vtu", layout, LENGTHS[:1])
    file = meshio.read(tmp_path / "a.vtu")
    unmoved = layout.lagrange_field(min(degree, 2)).points
    assert file.points[:, :2] == pytest.approx(moved(unmoved, 2))
    assert file.points - file.point_data["morph.displacement"] == pytest.approx(unmoved)


def test_a_trajectory_is_written_on_its_body(tmp_path, reader):  # noqa: F811
    layout = stretched(time={"end": 0.3, "steps": 3, "saved": 3})
    write(tmp_path / "a.xdmf", layout, LENGTHS[:1])
    frames = read_with_vtk(reader, tmp_path / "a.xdmf")
    assert len(frames) == 3
    for frame in frames.values():
        assert frame["points"][:, :2] == pytest.approx(moved(layout.states["u"].points, 2))


def test_a_batch_is_a_series_of_bodies_in_xdmf(tmp_path, reader):  # noqa: F811
    layout = stretched()
    u = write(tmp_path / "a.xdmf", layout, LENGTHS)
    frames = read_with_vtk(reader, tmp_path / "a.xdmf")
    assert list(frames) == [0, 1, 2]
    for frame, length, values in zip(frames.values(), LENGTHS, u, strict=True):
        assert frame["points"][:, :2] == pytest.approx(moved(layout.states["u"].points, length))
        assert frame["u"] == pytest.approx(values)


def test_a_batch_in_vtu_has_a_vector_to_warp_by_and_says_so(tmp_path):
    layout, path = stretched(), tmp_path / "a.vtu"
    write(path, layout, LENGTHS)
    file = meshio.read(path)
    warped = file.points + file.point_data["morph.displacement_2"]
    assert warped[:, :2] == pytest.approx(moved(layout.states["u"].points, 3))
    (note,) = describe_bodies(path, layout, len(LENGTHS), single=False)
    assert "UNMOVED" in note and "morph.displacement_0" in note


def test_arrays_and_tables_have_the_moved_points_and_are_read_back(tmp_path):
    layout = stretched()
    nodes = layout.states["u"].points
    for name in ("a.npz", "a.csv"):
        u = write(tmp_path / name, layout, LENGTHS)
        assert read_field(tmp_path / name, "guess", layout) == pytest.approx(u)
    arrays = np.load(tmp_path / "a.npz")
    assert arrays["moved.coordinates"][1] == pytest.approx(moved(layout.coordinates, 0.5))
    assert arrays["moved.points.u"][2] == pytest.approx(moved(nodes, 3))
    table = [[row["moved.x_2"], row["moved.y_2"]] for row in read_rows(tmp_path / "a.csv")]
    assert np.array(table, float) == pytest.approx(moved(nodes, 3))
