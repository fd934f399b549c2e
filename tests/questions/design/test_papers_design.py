import numpy as np
import pytest
from helpers import make_problem

from reprolab.errors import SolveError
from reprolab.questions.design.paper.optimality import fit_volume, optimize
from reprolab.questions.design.section import Design


def test_a_heated_rod_gets_the_known_optimum(tmp_path):
    """With flux 1 - x, compliance is the integral of (1 - x)^2 / m, least for m = c (1 - x)."""
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [400]},
        problem={"source": 1, "dirichlet": {"left": 0}},
    )
    x = problem.coordinates[:, 0]
    (optimum,) = optimize(
        lambda m, _: problem.solve(m), problem._model.design_measures, Design(), len(x)
    )
    assert optimum.converged
    assert optimum.m == pytest.approx(0.8 * (1 - x), abs=0.01)
    assert optimum.history[-1, 0] == pytest.approx(0.625, rel=1e-4)


@pytest.mark.parametrize("old_mean", [0.1, 0.9])
@pytest.mark.parametrize("multiplier", [1e-9, 1.0, 1e9])
def test_the_volume_is_met_whichever_side_the_old_design_suggests(old_mean, multiplier):
    energy = np.random.default_rng(0).uniform(size=100) ** 4
    m, found = fit_volume(energy, np.mean, old_mean, multiplier, Design())
    assert m.mean() == pytest.approx(0.4, rel=1e-6)
    assert m == pytest.approx(np.clip(np.sqrt(energy / found), 0.001, 1))


def test_a_volume_that_cannot_be_met_is_an_error():
    with pytest.raises(SolveError, match="no multiplier"):
        fit_volume(np.zeros(10), np.mean, 0.1, 1.0, Design())
