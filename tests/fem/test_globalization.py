"""Where one Newton step fails, `Problem.correct` goes on until it has gained, or else warns.

The truth is a converged solve. The guesses are off by a few percent in their values and by far more
in their gradients, as a network's predictions are.
"""

from pathlib import Path

import numpy as np
import pytest
from helpers import make_problem, relative, run_cli

import reprolab
from reprolab.errors import ignore_warnings

P_LAPLACIAN = Path(__file__).parents[2] / "benchmarks" / "p_laplacian.py"


def single_steps(problem, m, guesses):
    with ignore_warnings():
        return problem.correct(m, guesses, single_step=True)


def errors_of(states, u):
    return relative(states.reshape(len(u), -1), u.reshape(len(u), -1))


def assert_repaired(problem, m, u, guesses):
    """Check that single steps do harm, and that the safeguards gain without a fresh solve."""
    before = errors_of(guesses, u)
    assert (errors_of(single_steps(problem, m, guesses).u, u) > before).sum() >= 2
    correction = problem.correct(m, guesses)
    after = errors_of(correction.u, u)
    assert correction.reliable.all() and not correction.fell_back.any()
    assert (after < before / 4).all()
    assert (correction.error > after / 2 - 1e-9).all() and (
        correction.error < 2 * after + 1e-9
    ).all()
    assert correction.guess_error == pytest.approx(before, rel=0.3)
    # A loose tolerance is no excuse for a result that is worse than the guess.
    for tolerance in (0.9, 1e-7):
        correction = problem.correct(m, guesses, tolerance=tolerance)
        assert (errors_of(correction.u, u) < np.minimum(before / 4, tolerance)).all()
        assert not correction.fell_back.any()


@pytest.mark.parametrize("offset", [0, 300])
def test_damping_repairs_the_p_laplacian_also_in_kelvin(tmp_path, offset):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [40]},
        problem={
            "kind": "python",
            "path": str(P_LAPLACIAN),
            "parameters": {"p": 6, "eps": 1e-4},
            "dirichlet": {"everywhere": offset},
        },
        solver={"initial": f"{offset} + x*(1 - x)"},
    )
    x = problem.coordinates[:, 0]
    m = np.exp(np.outer([-1, -0.5, 0.5, 1], x))
    u = problem.solve(m)
    # The peak is flattened, and there the Jacobian nearly vanishes.
    shoulder = offset + 0.93 * (u - offset).max(axis=1, keepdims=True)
    guesses = u - 0.7 * np.maximum(u - shoulder, 0)
    assert_repaired(problem, m, u, guesses)


@pytest.mark.parametrize(("length", "stress"), [(1, 1), (1e-3, 2e9)])
def test_acceleration_repairs_a_bent_beam_in_any_units(tmp_path, length, stress):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "size": [length, 0.1 * length], "cells": [12, 2]},
        problem={
            "kind": "elasticity",
            "law": "neo_hookean",
            "young": f"{stress}*m",
            "dirichlet": {"left": 0},
            "traction": {"right": [0, -1e-3 * stress]},
        },
    )
    x = problem.coordinates[:, 0]
    m = np.ones((4, len(x)))
    u = problem.solve(m)
    # The beam is 0.2% too short, and this false compression nearly buckles it.
    guesses = 0.99 * u - np.multiply.outer([1.8e-3, 1.9e-3, 2e-3, 2.1e-3], np.outer(x, [1, 0]))
    assert_repaired(problem, m, u, guesses)


@pytest.mark.parametrize("norm", ["nodal", "L2"])  # corrected in C++, and in Python
def test_a_reliable_step_is_kept_exactly_beside_one_that_is_not(tmp_path, norm):
    problem = make_problem(tmp_path)
    m = problem.sample(2)
    u = problem.solve(m)
    guesses = u * [[1.05], [30]]
    with pytest.warns(reprolab.ReprolabWarning, match=r"too far off .* 1 sample\(s\): 1\."):
        single = problem.correct(m, guesses, single_step=True, norm=norm)
    correction = problem.correct(m, guesses, norm=norm)
    assert np.array_equal(correction.u[0], single.u[0]) and correction.error[0] == single.error[0]
    assert correction.steps[0] == 1 < correction.steps[1] and correction.reliable.all()
    with pytest.raises(reprolab.InputError, match="not both"):
        problem.correct(m, guesses, single_step=True, tolerance=0.1)


def test_without_a_solution_the_guess_is_returned_with_a_warning(tmp_path):
    """Bratu's problem, -u'' = c exp(u), has no solution for c above 3.51."""
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [10]},
        problem={"reaction": "-3*exp(u)", "dirichlet": {"everywhere": 0}},
    )
    m = np.outer([1, 0.5], np.ones(11))
    guesses = np.zeros_like(m)
    with pytest.warns(reprolab.ReprolabWarning, match=r"failed .* 1 sample\(s\): 1\."):
        correction = problem.correct(m, guesses)
    assert correction.reliable.tolist() == [True, False] and correction.worse[1]
    assert not correction.u[1].any() and correction.error[1] == np.inf

    np.save(tmp_path / "m.npy", m)
    np.save(tmp_path / "guess.npy", guesses)
    outcome = run_cli(tmp_path, "correct", "problem.yaml", "m.npy", "guess.npy", "-o", "out.csv")
    assert outcome.status == 1 and "made things worse for 1 sample(s): 1." in outcome.err
