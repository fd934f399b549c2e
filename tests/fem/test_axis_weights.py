"""Coefficients that vanish on an axis of symmetry."""

import numpy as np
import pytest
from helpers import make_problem

import reprolab

K = {"prior": None, "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}}}


def test_a_cooling_sphere_has_the_series_solution_at_its_centre(tmp_path):
    problem = make_problem(
        tmp_path,
        **K,
        geometry={"kind": "grid", "cells": [40]},
        problem={"diffusivity": "k*x^2", "capacity": "x^2", "dirichlet": {"right": 0}, "degree": 2},
        time={"end": 0.1, "steps": 200, "initial": 1},
    )
    n = np.arange(1, 20)
    exact = -2 * ((-1.0) ** n * np.exp(-0.1 * (np.pi * n) ** 2)).sum()
    assert problem.evaluate(problem.solve({"k": 1}), [[0]]) == pytest.approx(exact, abs=5e-5)
    with pytest.raises(reprolab.InputError, match="must be positive"):
        problem.solve({"k": 0})


def cylinder(folder, diffusivity="k*x", **more):
    return make_problem(
        folder,
        **K,
        geometry={"kind": "grid", "cells": [3, 2], "size": [1e-3, 1e-3]},
        problem={"diffusivity": diffusivity, "source": "4e6*x", "degree": 2}
        | {"dirichlet": {"right": 0}}
        | more,
    )


def test_a_heated_cylinder_has_its_parabola(tmp_path):
    problem = cylinder(tmp_path)
    assert problem.solve({"k": 1}) == pytest.approx(1 - 1e6 * problem.points("u")[:, 0] ** 2)


@pytest.mark.filterwarnings("ignore:.*for less than a cell")
@pytest.mark.parametrize(
    "change",
    [
        {"dirichlet": {"left": 0}},
        {"flux": {"left": 1}},
        {"diffusivity": "k*(x - 1e-9)"},
        {"diffusivity": "k*where(x < 1e-4, 0, x)"},
    ],
)
def test_a_zero_that_is_not_an_axis_is_refused(tmp_path, change):
    with pytest.raises(reprolab.InputError, match="must be positive"):
        cylinder(tmp_path, **change).solve({"k": 1})
