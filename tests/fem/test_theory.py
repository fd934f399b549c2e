"""The paper's theorems on its section 2.3 model, in 1D, where the constants are known.

On (0, 1) with zero ends: |v|_L2 <= |v'|_L2 / pi, and |v|_L4 <= max|v| <= |v'|_L2 / 2.
The norm of U is that of H1, and operator norms come from generalized eigenvalues.
"""

import numpy as np
import pytest
from helpers import equations_at, make_problem
from scipy.linalg import eigh

CELLS, KAPPA, ALPHA = 24, 0.5, 3.0
POINCARE, SOBOLEV = 1 / np.pi, 0.5


class Model:
    def __init__(self, folder):
        self.problem = make_problem(
            folder,
            geometry={"kind": "grid", "cells": [CELLS]},
            problem={
                "diffusivity": f"{KAPPA}*m",
                "reaction": f"{ALPHA}*u**3",
                "source": 4,
                "dirichlet": {"everywhere": 0},
            },
            prior={"gamma": 0.1, "delta": 3, "transform": "0.5 + exp(w)"},
        )
        self.m = self.problem.sample(1)[0]
        self.u = self.problem.solve(self.m)
        same, next_to = np.eye(CELLS - 1), np.eye(CELLS - 1, k=1) + np.eye(CELLS - 1, k=-1)
        self.gram = CELLS * (2 * same - next_to) + (4 * same + next_to) / (6 * CELLS)
        self.coercivity = KAPPA * self.m.min() / 2 * min(1, POINCARE**-2)

    def norm(self, v):
        return np.sqrt(v[1:-1] @ self.gram @ v[1:-1])

    def jacobian(self, u):
        return equations_at(self.problem, self.m).jacobian(u).toarray()[1:-1, 1:-1]

    def gains(self, matrix):
        """The least and greatest |matrix v|_U* / |v|_U."""
        values = np.abs(eigh(matrix, self.gram, eigvals_only=True))
        return values.min(), values.max()

    def fields(self, count, seed):
        random, x = np.random.default_rng(seed), self.problem.coordinates[:, 0]
        modes = np.arange(1, 6)
        return random.standard_normal((count, 5)) / modes**2 @ np.sin(np.pi * modes[:, None] * x)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return Model(tmp_path_factory.mktemp("theory"))


def test_theorem_3_bounds_the_derivatives(model):
    for u, q in zip(model.fields(20, 0), model.fields(20, 1), strict=True):
        least, greatest = model.gains(model.jacobian(u))
        assert model.coercivity <= least  # (i), and so (ii)
        assert greatest <= KAPPA * model.m.max() + 3 * ALPHA * SOBOLEV**4 * model.norm(u) ** 2
        second = (model.jacobian(u + q) - model.jacobian(u - q)) / 2  # exact: J is quadratic in u
        assert 0 < model.gains(second)[1] <= 6 * ALPHA * SOBOLEV**4 * model.norm(u) * model.norm(q)


def test_the_corrected_error_obeys_the_bound_that_follows(model):
    constant = 3 * ALPHA * SOBOLEV**4 / model.coercivity  # with the alpha that the paper omits
    for error in model.fields(20, 2) * np.logspace(-3, 0, 20)[:, None]:
        guess = model.u - error
        corrected = model.norm(model.u - model.problem.correct(model.m, guess).u)
        assert (
            corrected <= constant * (model.norm(guess) + model.norm(error)) * model.norm(error) ** 2
        )


def test_newton_kantorovich(model):
    start = model.u + 0.01 * model.fields(1, 3)[0]
    iterates = [start]
    for _ in range(3):
        iterates.append(model.problem.correct(model.m, iterates[-1]).u)
    radius = 2 * model.norm(iterates[1] - start)
    lipschitz = (
        6
        * ALPHA
        * SOBOLEV**4
        * (model.norm(start) + radius)
        / model.gains(model.jacobian(start))[0]
    )
    assert lipschitz <= 1 / radius  # the theorem's hypothesis
    errors = [model.norm(model.u - u) for u in iterates]
    for k, u in enumerate(iterates):
        assert model.norm(u - start) < radius and errors[k] <= radius / 2**k
    assert np.log(errors[2] / errors[1]) / np.log(errors[1] / errors[0]) == pytest.approx(
        2, abs=0.35
    )
