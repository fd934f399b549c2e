"""Test that pictures show the body that `geometry.morph` has moved.

Each state is set to the unmoved x, so a picture's values tell which point a pixel shows.
"""

import numpy as np
import pytest
from helpers import layout_of

from reprolab.drawing.outlines import boundary_loops
from reprolab.drawing.shapes import shapes_figure
from reprolab.drawing.states import states_figure

LENGTH = {"prior": None, "inputs": {"L": {"kind": "uniform", "low": 0.5, "high": 3}}}
PLATE = {"kind": "plate", "mesh_size": 0.1, "holes": [{"center": [0.5, 0.5], "radius": 0.1}]}


def stretched(dimension, **sections):
    morph = {"domain": ["(L - 1)*x", 0, 0][:dimension]}
    geometry = {"kind": "grid", "cells": [2] * dimension, "morph": morph}
    return layout_of(geometry=geometry, problem={"dirichlet": {"left": 0}}, **LENGTH, **sections)


def plot(layout, *lengths):
    x = np.tile(layout.coordinates[:, 0], (len(lengths), max(len(layout.times), 1)))
    return states_figure(layout, x, len(lengths) == 1, np.array(lengths)[:, None])


def images_of(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_each_sample_is_drawn_on_its_own_body_with_the_unmoved_outline():
    images = images_of(plot(stretched(2), 3.0, 0.5))
    assert [image.get_extent() for image in images] == [[0, 3, 0, 1], [0, 0.5, 0, 1]]
    for image in images:
        row = image.get_array()[0]
        assert row.filled() == pytest.approx((np.arange(len(row)) + 0.5) / len(row))
        assert np.nanmax(image.axes.lines[0].get_xdata()) == 1
        assert "dashed: unmoved" in image.axes.get_title()


def test_curves_snapshots_and_surfaces_are_drawn_on_the_moved_body():
    x, values = plot(stretched(1), 3.0).axes[0].lines[0].get_data()
    assert x == pytest.approx(3 * values)
    in_time = stretched(2, time={"end": 1, "steps": 2, "saved": 2})
    assert [image.get_extent()[1] for image in images_of(plot(in_time, 3.0))] == [3, 3]
    (rows, columns), (cube_rows, cube_columns) = (
        images_of(plot(stretched(3), length))[0].get_array().shape for length in (3.0, 1.0)
    )
    assert columns / rows > 1.5 * cube_columns / cube_rows


def test_the_outline_of_a_plate_is_two_closed_loops():
    path = boundary_loops(layout_of(geometry=PLATE | {"curved": True}))
    loops = np.split(path, np.flatnonzero(np.isnan(path[:, 0]))[:-1] + 1)
    lengths = [np.linalg.norm(np.diff(loop[:-1], axis=0), axis=1).sum() for loop in loops]
    assert sorted(lengths) == pytest.approx([0.2 * np.pi, 4], rel=3e-3)


def test_a_small_moving_boundary_gets_a_close_up():
    bump = "0.05*(L - 1)*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.02)"
    layout = layout_of(geometry=PLATE | {"morph": {"domain": [bump, 0]}}, **LENGTH)
    whole, close_up = shapes_figure(layout, {"new": np.array([2.0]), "old": None}).axes
    assert np.ptp(whole.get_xlim()) > 1
    assert close_up.get_xlim() == pytest.approx((0.35, 0.69), abs=0.02)


def test_a_surface_is_coloured_by_its_distance_from_the_other_shape():
    figure = shapes_figure(stretched(3), {"new": np.array([3.0]), "old": np.array([2.5])})
    assert images_of(figure)[0].get_array().max() == pytest.approx(0.5)
