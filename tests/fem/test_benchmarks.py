"""Published problems, against their reference values."""

import numpy as np
import pandas as pd
import pytest
from helpers import CHECKOUT, SPECS, make_problem, write_cooks_membrane

import reprolab

# Ghia, Ghia and Shin (1982): the horizontal velocity at x = 0.5 and y = n/128, good to about 0.01.
GHIA = {
    "n": [125, 122, 109, 94, 79, 64, 58, 36, 22, 13, 7],
    100: [84123, 68717, 23151, 332, -13641, -20581, -21090, -15662, -10150, -6434, -3717],
    1000: [65928, 46604, 33304, 18719, 5702, -6080, -10648, -27805, -38289, -29730, -18109],
}


def test_flow_past_a_cylinder():
    """Schäfer and Turek (1996), case 2D-1."""
    problem, m = reprolab.load_problem(SPECS / "cylinder.yaml"), {"speed": 0.3}
    found = problem.quantities(m, problem.solve(m))
    assert 500 * found["drag"] == pytest.approx(5.57953523, rel=0.002)
    assert 500 * found["lift"] == pytest.approx(0.0106189, rel=0.03)
    assert found["front"] - found["back"] == pytest.approx(0.11752017, rel=0.005)


def test_the_lid_driven_cavity():
    problem = reprolab.load_problem(SPECS / "cavity.yaml")
    u = problem.solve({"Re": [100, 1000], "lid": np.zeros(len(problem.coordinates))})
    line = problem.evaluate(u, [[0.5, n / 128] for n in GHIA["n"]])["velocity"][..., 0]
    assert line == pytest.approx(np.array([GHIA[100], GHIA[1000]]) / 1e5, abs=0.015)


def test_cooks_membrane_does_not_lock_at_degree_two(tmp_path):
    problem = make_problem(tmp_path, **write_cooks_membrane(tmp_path, 32, degree=2))
    u = problem.solve(np.ones(33**2))
    assert problem.evaluate(u, [[48, 60]])[0, 1] == pytest.approx(7.72, rel=0.015)


def test_the_likelihoods_of_aristoff_and_bangerth():
    problem = reprolab.load_problem(SPECS / "aristoff-bangerth.yaml")
    data = pd.read_csv(SPECS / "aristoff-bangerth.csv", comment="#")
    blocks = pd.read_csv(CHECKOUT / "tests" / "data" / "aristoff-bangerth-blocks.csv", comment="#")
    u = problem.solve({"a": blocks[["input_8", "input_9"]].T})
    misfits = (problem.evaluate(u, data[["x", "y"]]) - data["u"].to_numpy()) / 0.05
    expected = [-559.110935921, -972.509198444]
    assert -(misfits**2).sum(axis=1) / 2 == pytest.approx(expected, rel=1e-8)
