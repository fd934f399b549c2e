"""Solves that start from a caller's guesses.

The solutions of -u'' + u^3 - u = s with insulated ends are the real roots of the cubic. There are
three for |s| < 0.385, so the root that a solve returns shows where it started.
"""

import numpy as np
import pytest
from helpers import make_problem

SOURCES = np.array([[0.1], [0.2], [0.3]])
LOWEST, _, HIGHEST = np.sort([np.roots([1, 0, -1, -s]) for (s,) in SOURCES]).T


def cubic_model(folder, **solver):
    return make_problem(
        folder,
        geometry={"kind": "grid", "cells": [4]},
        prior=None,
        inputs={"s": {"kind": "uniform", "low": 0.1, "high": 0.3}},
        problem={"diffusivity": 1, "reaction": "u**3 - u", "source": "s"},
        solver={"initial": 1, **solver},
        evaluation={"quantities": {"middle": {"kind": "point", "at": [0.5]}}},
    )._model


def test_every_kind_of_solve_starts_from_its_guess_and_otherwise_as_usual(tmp_path):
    model = cubic_model(tmp_path)
    guesses = [np.full(5, -1.0), None, np.full(5, np.nan)]
    guessing = model.with_initial_guesses(lambda m: guesses)
    expected = np.array([LOWEST[0], *HIGHEST[1:]])

    assert guessing.solve(SOURCES)[:, 0] == pytest.approx(expected, rel=1e-9)
    assert guessing.solve_where_possible(SOURCES).u[:, 0] == pytest.approx(expected, rel=1e-9)
    result = guessing.try_solve(SOURCES, initial_guess=np.ones(5))
    assert result.u[:, 0] == pytest.approx(expected, rel=1e-9)
    _, gradients = guessing.evaluate_with_gradients(SOURCES, [0])
    assert gradients.ravel() == pytest.approx(1 / (3 * expected**2 - 1), rel=1e-7)
    assert model.solve(SOURCES)[:, 0] == pytest.approx(HIGHEST, rel=1e-9)


def test_guesses_are_ignored_if_the_load_path_is_to_choose_the_solution(tmp_path):
    model = cubic_model(tmp_path, warm_start=False)
    guessing = model.with_initial_guesses(lambda m: -np.ones((len(m), 5)))
    assert guessing.solve(SOURCES)[:, 0] == pytest.approx(HIGHEST, rel=1e-9)
