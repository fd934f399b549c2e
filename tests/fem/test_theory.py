"""Checks the theorems on the corrector in Jha (CMAME, 2024, doi:10.1016/j.cma.2023.116595).

The corrector is one Newton step from a guess. The problem is that of the paper's section 2.3,

    -(KAPPA m u')' + ALPHA u^3 = 4  on (0, 1),  u(0) = u(1) = 0,

with a positive random field m. It is posed in 1D, where the constants of the inequalities are
known: |v|_L2 <= |v'|_L2 / pi (Poincare), and |v|_L4 <= max |v| <= |v'|_L2 / 2 (Sobolev). Functions
are measured in the H1 norm, and operator norms come from generalized eigenvalues.
"""

import numpy as np
import pytest
from helpers import equations_at, make_problem
from scipy.linalg import eigh

CELLS = 24
KAPPA = 0.5
ALPHA = 3.0
POINCARE = 1 / np.pi
SOBOLEV = 0.5


class ModelProblem:
    """The problem at one sample m, with its solution u. Vectors include the two end nodes."""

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
        identity = np.eye(CELLS - 1)
        off_diagonals = np.eye(CELLS - 1, k=1) + np.eye(CELLS - 1, k=-1)
        stiffness = CELLS * (2 * identity - off_diagonals)
        mass = (4 * identity + off_diagonals) / (6 * CELLS)
        self.h1_gram = stiffness + mass  # of the interior nodes
        self.coercivity = KAPPA * self.m.min() / 2 * min(1, POINCARE**-2)

    def norm(self, v):
        return np.sqrt(v[1:-1] @ self.h1_gram @ v[1:-1])

    def jacobian(self, u):
        return equations_at(self.problem, self.m).jacobian(u).toarray()[1:-1, 1:-1]

    def singular_range(self, matrix):
        """Return the least and the greatest ratio of the dual norm of matrix @ v to |v|."""
        values = np.abs(eigh(matrix, self.h1_gram, eigvals_only=True))
        return values.min(), values.max()

    def random_functions(self, count, seed):
        """Return rows of nodal values of random sine series, which vanish at both ends."""
        x = self.problem.coordinates[:, 0]
        modes = np.arange(1, 6)
        amplitudes = np.random.default_rng(seed).standard_normal((count, len(modes))) / modes**2
        return amplitudes @ np.sin(np.pi * modes[:, None] * x)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return ModelProblem(tmp_path_factory.mktemp("theory"))


def test_the_derivatives_of_the_residual_obey_the_bounds_of_theorem_3(model):
    states, directions = model.random_functions(20, seed=0), model.random_functions(20, seed=1)
    for u, q in zip(states, directions, strict=True):
        least, greatest = model.singular_range(model.jacobian(u))
        assert model.coercivity <= least  # the theorem's (i), which implies its (ii)
        assert greatest <= KAPPA * model.m.max() + 3 * ALPHA * SOBOLEV**4 * model.norm(u) ** 2

        # This difference is the exact second derivative, as the Jacobian is quadratic in u.
        second_derivative = (model.jacobian(u + q) - model.jacobian(u - q)) / 2
        _, greatest = model.singular_range(second_derivative)
        assert 0 < greatest <= 6 * ALPHA * SOBOLEV**4 * model.norm(u) * model.norm(q)


def test_the_corrected_error_is_bounded_by_the_square_of_the_error_before(model):
    constant = 3 * ALPHA * SOBOLEV**4 / model.coercivity  # the paper omits the factor ALPHA
    for error in model.random_functions(20, seed=2) * np.logspace(-3, 0, 20)[:, None]:
        guess = model.u - error
        corrected_error = model.norm(
            model.u - model.problem.correct(model.m, guess, single_step=True).u
        )
        bound = constant * (model.norm(guess) + model.norm(error)) * model.norm(error) ** 2
        assert corrected_error <= bound


def test_repeated_corrections_obey_the_newton_kantorovich_theorem(model):
    start = model.u + 0.01 * model.random_functions(1, seed=3)[0]
    iterates = [start]
    for _ in range(3):
        iterates.append(model.problem.correct(model.m, iterates[-1], single_step=True).u)

    # The hypothesis: J(start)^-1 J has a small Lipschitz constant in a ball around the start.
    radius = 2 * model.norm(iterates[1] - start)
    least, _ = model.singular_range(model.jacobian(start))
    lipschitz = 6 * ALPHA * SOBOLEV**4 * (model.norm(start) + radius) / least
    assert lipschitz <= 1 / radius

    errors = [model.norm(model.u - u) for u in iterates]
    for k, u in enumerate(iterates):
        assert model.norm(u - start) < radius
        assert errors[k] <= radius / 2**k
    order = np.log(errors[2] / errors[1]) / np.log(errors[1] / errors[0])
    assert order == pytest.approx(2, abs=0.35)
