"""The estimate of the discretization error, `Problem.mesh_error`, and how a study reports it.

The verdict is the summary that a study prints and saves.
"""

import numpy as np
import pytest
from helpers import QUICK, SMALL, make_problem, run_cli, write_cooks_membrane, write_spec

# A manufactured solution for m = 40. With X = x / 1 mm and likewise Y, it is
# u = 300 sin(pi X) exp(Y) kelvin.
EXACT = "300*sin(1e3*pi*x)*exp(1e3*y)"
HEAT = {
    "diffusivity": "m",
    "reaction": "u^3",
    "source": f"40e6*(pi^2 - 1)*{EXACT} + ({EXACT})^3",
    "dirichlet": {"everywhere": EXACT},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell_type", "degree"), [("quadrilateral", 1), ("triangle", 2), ("triangle", 3)]
)
def test_the_estimate_is_within_a_factor_of_1_5_of_the_true_error(tmp_path, cell_type, degree):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [5, 4], "size": [1e-3, 1e-3], "cell_type": cell_type},
        problem=HEAT | {"degree": degree},
        solver={"lanes": False},
    )
    m = np.full(30, 40.0)
    midpoints = 1e-3 * (np.arange(150) + 0.5) / 150
    x, y = (axis.ravel() for axis in np.meshgrid(midpoints, midpoints))
    exact = 300 * np.sin(1e3 * np.pi * x) * np.exp(1e3 * y)
    computed = problem.evaluate(problem.solve(m), np.column_stack([x, y]))
    true_error = np.linalg.norm(computed - exact) / np.linalg.norm(exact)
    effectivity = problem.mesh_error(m) / true_error
    print(f"estimate over true error: {effectivity:.3f}")
    assert 1 / 1.5 < effectivity < 1.5
    assert problem.mesh_error(np.array([m, m])).shape == (2,)


@pytest.mark.slow
def test_the_verdict_opens_with_a_warning_of_volumetric_locking(tmp_path):
    """Linear elements are far too stiff for Cook's nearly incompressible membrane."""
    solid = write_cooks_membrane(tmp_path, 8)
    prior = {"length": 30, "std": 0.1, "transform": "exp(w)"}
    write_spec(tmp_path / "cook.yaml", QUICK | solid | {"prior": prior})
    first_item = " ".join(run_cli(tmp_path, "run", "cook.yaml").out.split("\n- ")[1].split())
    assert (
        first_item.startswith("Warning: the discretization error is about")
        and "may have locked" in first_item
    )
    assert float(first_item.split("about ")[1].split("%")[0]) > 33


def test_the_verdict_says_what_dominates_or_that_it_is_unknown(finished_lab, tmp_path, monkeypatch):
    verdict = "results/tiny/tables/verdict.txt"
    dominates = "exceeds the corrected prediction's error. For a more accurate field, refine"
    assert dominates in (finished_lab / verdict).read_text()
    # The quadratic elements have 200 cell matrices of 6 by 6, which then do not fit in memory.
    monkeypatch.setattr("reprolab.spec.resources.peak_memory._MAX_CELL_ENTRIES", 7000)
    write_spec(tmp_path / "tiny.yaml", SMALL | QUICK)
    assert run_cli(tmp_path, "run", "tiny.yaml").status == 0
    assert "The discretization error is unknown" in (tmp_path / verdict).read_text()
