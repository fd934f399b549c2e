import numpy as np
import pytest
from parts import ONE, pose

from reprolab.drawing.raster import nearest_triangles


def test_a_pixel_sees_the_nearest_triangle():
    far, near = [[0, 0, 5], [8, 0, 5], [0, 8, 5]], [[2, 2, 1], [2, 6, 1], [6, 2, 9]]
    seen, weights, depths = nearest_triangles(np.array([far, near], float), (9, 9))
    assert [seen[3, 3], seen[2, 5], seen[0, 0], seen[8, 8]] == [1, 0, 0, -1]
    assert weights[3, 3] == pytest.approx([0.5, 0.25, 0.25]) and depths[3, 3] == pytest.approx(3)


def test_a_solid_is_drawn_from_both_sides_with_its_stress_and_its_scale(tmp_path):
    bar = {"kind": "elasticity", "young": 1e9, "poisson": 0, "dirichlet": {"left": 0}}
    geometry = {"kind": "grid", "size": [2, 1, 1], "cells": [2, 1, 1]}
    problem = pose(tmp_path, geometry, bar | {"pressure": {"right": "-1e6*p"}})
    figure = problem.plot(problem.solve(ONE), ONE)
    drawn = [axes for axes in figure.axes if axes.images]
    assert [axes.get_title() for axes in drawn] == 2 * [
        "|u|\ndeformation magnified 80 times",
        "von Mises stress\ndeformation magnified 80 times",
    ]
    front, stress, behind, _ = (axes.images[0].get_array().compressed() for axes in drawn)
    assert stress == pytest.approx(1e6)
    # The pulled end faces the viewer, and from behind the held one does.
    assert np.isclose(front, 2e-3).mean() > 0.1 and np.isclose(behind, 0).mean() > 0.1
