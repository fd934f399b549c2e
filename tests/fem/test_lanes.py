"""Tests the solvers that work on several samples at once, one in each lane of a SIMD vector.

A sample is one row m of a PDE's inputs, and u is its solution. The results must agree with those of
PETSc, which `solver.lanes: false` selects, and no bit of them may depend on the other samples in a
batch. `correct` takes one Newton step from a guess, and estimates the error that remains.
"""

import numpy as np
import pytest
from helpers import SMALL, make_problem, relative

import reprolab
from reprolab.fem.native.lanes import target
from reprolab.spec.resources.linear_solvers import LinearMethod

pytestmark = pytest.mark.filterwarnings("error::reprolab.ReprolabWarning")

MANY_FUNCTIONS = (
    "where(m > 0.25, 2, 1) * (1 + abs(u)^1.5 + max(u, 0.1) + min(m, x) + sqrt(m) + tanh(u)^2)"
    " + (2 + sin(u) * cos(m) + atan2(u, 2 + m) / 9 + log(1 + m)) * exp(-m) + (1 + m)^-2"
)
DRIVEN_CAVITY = {"top": [1, 0], "left": 0, "right": 0, "bottom": 0}
PROBLEMS = {  # named after their Jacobians, apart from the hyperelastic solid
    "symmetric": SMALL["problem"],
    "unsymmetric": SMALL["problem"]
    | {"diffusivity": MANY_FUNCTIONS, "flux": {"top": "m*(1 - u^3)"}},
    "indefinite": {"reaction": "-9*u + u^3/100", "source": 1, "dirichlet": {"bottom": "m"}},
    "solid": {
        "kind": "elasticity",
        "law": "neo_hookean",
        "young": "2e11*m",
        "dirichlet": {"bottom": 0},
        "traction": {"top": [4e9, 1e10]},
        "load_steps": 2,
    },
    "saddle": {"kind": "navier_stokes", "viscosity": "m/5", "dirichlet": DRIVEN_CAVITY},
}

# The equation -u'' - 75 m u = 1 on five cells. Its four free nodes have the matrix
# ROD_STIFFNESS - m ROD_MASS, whose diagonal equals minus its off-diagonal at m = 0.4. The matrix is
# then regular, but its second pivot is zero.
ROD = {
    "geometry": {"kind": "grid", "cells": [5]},
    "problem": {
        "diffusivity": 1,
        "reaction": "-75*m*u",
        "source": 1,
        "dirichlet": {"everywhere": 0},
    },
}
OFF_DIAGONALS = np.eye(4, k=1) + np.eye(4, k=-1)
ROD_STIFFNESS = 10 * np.eye(4) - 5 * OFF_DIAGONALS
ROD_MASS = 10 * np.eye(4) + 2.5 * OFF_DIAGONALS
ROD_LOAD = np.full(4, 0.2)


def lanes_and_petsc_models(folder, name):
    sections = {"problem": PROBLEMS[name], "geometry": SMALL["geometry"] | {"cells": [7, 6]}}
    return [
        make_problem(folder, **sections, solver={"lanes": lanes})._model for lanes in (True, False)
    ]


def used_only_lanes(model):
    """Return whether no sample has fallen back to PETSc, whose solver is created on first use."""
    return model.engine.method is LinearMethod.LANES and "_petsc_solver" not in vars(model.engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "width"), [*((name, "") for name in PROBLEMS), ("unsymmetric", "2"), ("saddle", "8")]
)
def test_lanes_agree_with_petsc(tmp_path, monkeypatch, name, width):
    monkeypatch.setenv("REPROLAB_LANES", width)
    lanes, petsc = lanes_and_petsc_models(tmp_path, name)
    m = lanes.prior.sample(0, "user", range(5))
    assert relative(m, petsc.prior.sample(0, "user", range(5))).max() < 1e-13

    u = petsc.solve(m)
    assert relative(lanes.solve(m), u).max() < 1e-9

    guesses = u + 0.05 * (np.roll(u, 1, axis=0) - u)
    corrections = zip(lanes.correct(m, guesses), petsc.correct(m, guesses), guesses, strict=True)
    for actual, expected, guess in corrections:
        assert relative(actual.u - guess, expected.u - guess) < 1e-10
        assert actual.error == pytest.approx(expected.error, rel=1e-5)
        assert actual.reliable == expected.reliable

    outputs = np.random.default_rng(0).standard_normal((19, u.shape[1]))
    jacobians = [np.ravel(model.jacobians(m, u, outputs)) for model in (lanes, petsc)]
    assert relative(*jacobians) < 1e-9

    assert used_only_lanes(lanes)
    assert petsc.engine.method is LinearMethod.PETSC
    assert lanes.batch_width == int(width or target().width)


@pytest.mark.parametrize("name", ["unsymmetric", "solid", "saddle"])
def test_no_bit_of_a_result_depends_on_its_batch(tmp_path, name):
    model, _ = lanes_and_petsc_models(tmp_path, name)
    m = model.prior.sample(0, "user", range(11))
    assert np.array_equal(m[7:9], model.prior.sample(0, "user", [7, 8]))

    m[2] *= 0.4  # makes this sample harder than the others
    u = model.solve(m)
    assert np.array_equal(u, np.vstack([model.solve(row[None]) for row in m]))
    assert np.array_equal(u[::-1], model.solve(m[::-1]))

    guesses = 1.02 * u
    guesses[1] = np.nan
    guesses[4] = 1e150 * u[4]
    batch = model.correct(m, guesses)
    assert [row for row, correction in enumerate(batch) if correction.fell_back] == [1, 4]
    for row, correction in enumerate(batch):
        (single,) = model.correct(m[[row]], guesses[[row]])
        assert np.array_equal(correction.u, single.u, equal_nan=True)
        assert correction.error == single.error


@pytest.mark.parametrize("name", PROBLEMS)
def test_ordinary_samples_are_solved_without_the_python_solver(tmp_path, monkeypatch, name):
    model, petsc = lanes_and_petsc_models(tmp_path, name)
    m = model.prior.sample(0, "user", range(9))
    expected = petsc.solve(m)
    # the starting state of all solves, which the Python solver computes once
    _ = model.warm_start_state
    monkeypatch.setattr("reprolab.fem.solvers.continuation.converge", None)
    assert relative(model.solve(m), expected).max() < 1e-9


def test_a_sample_with_a_zero_pivot_falls_back_to_petsc(tmp_path):
    problem = make_problem(tmp_path, **ROD)
    values = np.array([0.1, 0.4, 0.2])
    corrected = problem.correct(values[:, None] * np.ones(6), np.zeros(6)).u
    for m, u in zip(values, corrected, strict=True):
        expected = np.linalg.solve(ROD_STIFFNESS - m * ROD_MASS, ROD_LOAD)
        assert u[1:-1] == pytest.approx(expected, rel=1e-12)
    assert not used_only_lanes(problem._model)


def test_the_error_names_the_first_sample_that_fails(tmp_path):
    bratu = {"reaction": "-m*exp(u)", "diffusivity": 1, "dirichlet": {"bottom": 0}}
    problem = make_problem(tmp_path, problem=bratu)
    m = np.array([0.1, 0.2, 50, 0.1, 900, 0.1])[:, None] * np.ones(121)  # 50 and 900 have no u
    with pytest.raises(reprolab.SolveError, match=r"^sample 2: "):
        problem.solve(m)
    assert np.isfinite(problem.solve(m[:2])).all()


@pytest.mark.parametrize("lanes", [True, False])
def test_try_solve_loses_only_the_rows_that_fail(tmp_path, lanes):
    """The sample with a zero pivot fails beside the others, and must be solved again on its own."""
    model = make_problem(tmp_path, **ROD, solver={"lanes": lanes})._model
    values = np.array([0.1, 0.4, np.nan, 1e308, *np.linspace(0.2, 0.3, 7)])
    m = values[:, None] * np.ones(6)
    result = model.try_solve(m, lambda m, u: np.ones_like(u))  # the gradient of sum(u)
    assert np.flatnonzero(~result.done).tolist() == [2, 3]
    assert list(result.failed) == [3]
    assert np.isnan(result.u[2:4]).all()
    assert np.isnan(result.gradients[2:4]).all()
    for row in np.flatnonzero(result.done):
        inverse = np.linalg.inv(ROD_STIFFNESS - values[row] * ROD_MASS)
        u = inverse @ ROD_LOAD
        du_dm = inverse @ ROD_MASS @ u
        assert result.u[row, 1:-1] == pytest.approx(u, rel=1e-11)
        assert result.gradients[row].sum() == pytest.approx(du_dm.sum(), rel=1e-10)


def test_petsc_is_used_if_there_is_no_cpp_compiler(tmp_path, monkeypatch):
    problem = make_problem(tmp_path)
    m = problem.sample(2)
    expected = problem.solve(m)
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.warns(reprolab.ReprolabWarning, match=r"with PETSc.*no C\+\+ compiler"):
        assert relative(make_problem(tmp_path).solve(m), expected).max() < 1e-9
