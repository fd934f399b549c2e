"""Gradients from the reduced corrector's learned adjoints, against those from adjoint solves."""

import numpy as np
import pytest
from helpers import make_problem

from reprolab.fem.reduced.basis import fit_basis
from reprolab.fem.reduced.corrector import SteadyReducedCorrector
from reprolab.fem.reduced.training import Samples, linearize_samples, train


def solved(model, stream, count):
    m = model.prior.sample(0, stream, range(count))
    return Samples(m, model.solve(m))


@pytest.mark.slow
@pytest.mark.parametrize("moves", [False, True])
def test_the_gradients_include_dirichlet_values_and_a_moving_mesh(tmp_path, moves):
    unit = {"kind": "uniform", "low": 1, "high": 1.5}
    model = make_problem(
        tmp_path,
        prior=None,
        geometry={"kind": "grid", "cells": [24]} | ({"morph": {"right": "a - 1"}} if moves else {}),
        inputs={"a": unit, "s": unit, "wall": unit},
        problem={
            "diffusivity": 1,
            "reaction": "u**3 + u",
            "source": "s" if moves else "s*a",
            "dirichlet": {"left": "wall**2"},
        },
        evaluation={"quantities": {"mean": {}, "energy": {"integrand": "s*u**2"}}},
    )._model
    training, validation = solved(model, "train", 48), solved(model, "test", 16)
    basis, tests = fit_basis(model, training.m, training.u, "nodal")
    linearized = linearize_samples(model, basis, tests, training, None)
    arrays, _ = train(
        model, basis, tests, training, linearized, validation, 1.05 * validation.u, False, "nodal"
    )
    corrector = SteadyReducedCorrector(model, arrays)

    fresh = solved(model, "user", 20)
    u = corrector.improve(fresh.m, 1.05 * fresh.u).u
    _, exact = model.evaluate_with_gradients(fresh.m, [1, 0])
    errors = corrector.quantity_gradients(fresh.m, u, [1, 0]) - exact
    # Each quantity's derivative by each input is judged by its own size.
    assert (np.linalg.norm(errors, axis=1) < 1e-3 * np.linalg.norm(exact, axis=1)).all()
