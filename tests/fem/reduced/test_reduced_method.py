"""The reduced corrector's numerics, against full solves of a strongly nonlinear heated plate.

No network is trained. A guess is a solution with a known error, or something absurd.
"""

import numpy as np
import pytest
from helpers import make_problem

from reprolab.errors import InputError
from reprolab.fem.reduced.basis import fit_basis
from reprolab.fem.reduced.corrector import SteadyReducedCorrector
from reprolab.fem.reduced.regression import KernelRegression
from reprolab.fem.reduced.steps import _anderson_steps
from reprolab.fem.reduced.training import Samples, linearize_samples, train
from reprolab.fem.results import stack_samples

pytestmark = pytest.mark.xdist_group("reduced_method")


def plate(folder, ambient=0.0, length=1.0):
    """Return the model. Its solution is the same for any ambient temperature and unit of length."""
    unit = {"kind": "uniform", "low": 0, "high": 1}
    return make_problem(
        folder,
        prior=None,
        geometry={"kind": "grid", "cells": [16, 16], "size": [length, length]},
        inputs={
            "k": {"kind": "uniform", "low": 0.5, "high": 2},
            "a": unit,
            "b": unit,
            "ambient": {"kind": "uniform", "low": ambient, "high": ambient + 0.2},
            "L": length,
        },
        problem={
            "diffusivity": "k*(1 + (u - ambient)^2)",
            "source": "60*exp(-10*((x/L - a)^2 + (y/L - b)^2))/L^2",
            "dirichlet": {"left": "ambient", "bottom": "ambient"},
        },
        evaluation={"quantities": {"corner": {"kind": "point", "at": [length, length]}}},
    )._model


def solved(model, stream, count):
    m = model.prior.sample(0, stream, range(count))
    return Samples(m, model.solve(m))


def guesses_of(u):
    """Return states that are a tenth of the way to the next sample's."""
    return u + 0.1 * (np.roll(u, 1, axis=0) - u)


def trained(model):
    training, validation = solved(model, "train", 48), solved(model, "test", 16)
    basis, tests = fit_basis(model, training.m, training.u, "nodal")
    linearized = linearize_samples(model, basis, tests, training, None)
    guesses = guesses_of(validation.u)
    arrays, _ = train(
        model, basis, tests, training, linearized, validation, guesses, False, "nodal"
    )
    return SteadyReducedCorrector(model, arrays)


def errors_of(states, u):
    return np.linalg.norm(states - u, axis=1) / np.linalg.norm(u, axis=1)


@pytest.fixture(scope="module")
def corrector(tmp_path_factory):
    return trained(plate(tmp_path_factory.mktemp("plate")))


@pytest.fixture(scope="module")
def fresh(corrector):
    return solved(corrector.model, "user", 80)  # more than one block


def test_the_steps_cut_the_error_and_estimate_what_is_left(corrector, fresh):
    guesses = guesses_of(fresh.u)
    result = corrector.improve(fresh.m, guesses)
    errors = errors_of(result.u, fresh.u)
    assert result.accepted.mean() > 0.9
    assert np.median(errors) < 0.03 * np.median(errors_of(guesses, fresh.u))
    assert (errors <= errors_of(guesses, fresh.u)).all()
    ratios = (result.errors[:, 0] / errors)[result.accepted]
    assert np.mean((ratios > 0.5) & (ratios < 2)) > 0.8


def test_the_learned_adjoint_improves_the_quantity(corrector, fresh):
    model = corrector.model
    result = corrector.improve(fresh.m, guesses_of(fresh.u))
    true = model.quantities_at(fresh.m, fresh.u)
    without = np.abs(model.quantities_at(fresh.m, result.u) - true)
    errors = np.abs(result.quantities - true)
    assert np.median(errors) < 0.2 * np.median(without)
    assert 0.2 < np.median(result.quantity_errors) / np.median(without) < 10
    assert np.mean(errors <= result.quantity_errors) > 0.95


def test_neither_kelvin_nor_millimetres_change_the_result(corrector, fresh, tmp_path):
    other = trained(plate(tmp_path, ambient=300.0, length=1e-3))
    samples = solved(other.model, "user", len(fresh.m))
    assert samples.u - 300 == pytest.approx(fresh.u, abs=1e-6)
    expected, result = (
        each.improve(rows.m, guesses_of(rows.u))
        for each, rows in ((corrector, fresh), (other, samples))
    )
    errors = [np.abs(a.u - b.u).max(axis=1) for a, b in ((expected, fresh), (result, samples))]
    assert np.median(errors[1]) == pytest.approx(np.median(errors[0]), rel=0.1)
    assert result.accepted.mean() == pytest.approx(expected.accepted.mean(), abs=0.03)


def test_the_estimate_follows_a_stiffness_that_varies_by_a_factor_of_thousands(tmp_path):
    slope = {"kind": "uniform", "low": -2, "high": 2}
    model = make_problem(
        tmp_path,
        prior=None,
        geometry={"kind": "grid", "cells": [16, 16]},
        inputs={"a": {"kind": "uniform", "low": -4, "high": 4}, "b": slope, "c": slope},
        problem={
            "diffusivity": "exp(a + b*x + c*y)*(1 + u^2)",
            "source": "exp(a)",
            "dirichlet": {"left": 0},
        },
    )._model
    samples = solved(model, "user", 200)
    result = trained(model).improve(samples.m, guesses_of(samples.u))
    ratios = (result.errors[:, 0] / errors_of(result.u, samples.u))[result.accepted]
    assert len(ratios) > 100
    assert np.mean((ratios > 0.5) & (ratios < 2)) > 0.7
    assert ratios.min() > 0.2


def test_a_spurious_root_is_not_accepted(tmp_path):
    # The conductivity changes its sign at 273 K, so the discrete equations have roots with spikes.
    (tmp_path / "form.py").write_text(
        "from ufl import grad, inner\n"
        "def residual(u, v, m, domain):\n"
        "    flux = m['k'] * (1 + (u - 293) / 20) * grad(u)\n"
        "    return (inner(flux, grad(v)) - m['q'] * v) * domain.dx()\n"
    )
    model = make_problem(
        tmp_path,
        prior=None,
        geometry={"kind": "grid", "cells": [12], "size": [0.2]},
        inputs={
            "k": {"kind": "uniform", "low": 5, "high": 60},
            "T": {"kind": "uniform", "low": 280, "high": 310},
            "q": {"kind": "uniform", "low": 1e4, "high": 1e5},
        },
        problem={"kind": "python", "path": "form.py", "dirichlet": {"left": "T", "right": 293}},
        solver={"initial": 293},
    )._model
    corrector, samples = trained(model), solved(model, "user", 16)
    mirrored = samples.u.copy()
    mirrored[:, 1] = 2 * 273 - mirrored[:, 1]  # this solves the equations too
    features = corrector.input_features(model, samples.m)
    tolerance = float(corrector.calibration.step_tolerance)
    roots = corrector.equations.solve(samples.m, features, mirrored, tolerance, 40)
    is_spurious = roots.converged & (np.abs(roots.u - samples.u).max(axis=1) > 1)
    assert is_spurious.any()
    assert not corrector.improve(samples.m, mirrored, extra_steps=True).accepted[is_spurious].any()
    limits = 30 * corrector.calibration.largest_novelty
    assert (corrector.novelty(features, roots)[is_spurious, 1] > limits[1]).all()


def test_a_sample_does_not_depend_on_its_batch(corrector, fresh):
    guesses = guesses_of(fresh.u)
    together = corrector.improve(fresh.m, guesses).u[70]
    assert corrector.improve(fresh.m[[70]], guesses[[70]]).u[0] == pytest.approx(together, abs=1e-6)


def test_samples_that_the_steps_cannot_improve_go_on_to_the_full_equations(corrector, fresh):
    model = corrector.model
    m, guesses = fresh.m[:5].copy(), guesses_of(fresh.u)[:5]
    m[1, 0] = 0.002  # a far lower conductivity gives a solution outside the basis
    u = model.solve(m)
    guesses[1] = 1.02 * u[1]
    guesses[2] = u[2] * (1 + 1e-7)  # better than the basis allows
    guesses[3] = 1e30  # the steps diverge
    assert corrector.improve(m, guesses).accepted.tolist() == [True, False, False, False, True]

    fixed = stack_samples(corrector.correct(m, guesses))
    assert fixed.method.tolist() == ["reduced", "newton", "newton", "solve", "reduced"]
    assert (errors_of(fixed.u, u) < 0.2 * errors_of(guesses, u)).all()
    assert errors_of(fixed.u, u)[3] < 1e-6
    assert fixed.guess_error[:2] == pytest.approx(errors_of(guesses, u)[:2], rel=0.2)


@pytest.mark.parametrize("tolerance", [2e-3, 1e-8])
def test_a_tolerance_is_met(corrector, fresh, tolerance):
    fixed = stack_samples(corrector.correct(fresh.m, guesses_of(fresh.u), tolerance))
    assert errors_of(fixed.u, fresh.u).max() <= tolerance
    assert (fixed.method == "reduced").any() == (tolerance > 1e-4)


def test_a_bad_sample_spoils_no_other_and_is_named(corrector, fresh):
    m, guesses = fresh.m[:3].copy(), guesses_of(fresh.u)[:3]
    m[2, 3] = np.nan
    assert corrector.improve(m, guesses).accepted.tolist() == [True, True, False]
    with pytest.raises(InputError, match="sample 2"):
        corrector.correct(m, guesses)


@pytest.mark.parametrize(("start", "tolerance"), [(1e30, 1e-10), (1e4, 1e-4)])
def test_a_solve_from_an_absurd_start_does_not_stop_early(corrector, fresh, start, tolerance):
    u = corrector.model.solve_from(fresh.m[:1], np.full_like(fresh.u[:1], start), tolerance)
    assert errors_of(u, fresh.u[:1]) < 10 * tolerance


def test_the_regression_reproduces_a_smooth_function_and_ignores_noise():
    random = np.random.default_rng(0)
    x, new = random.uniform(-1, 1, (80, 2)), random.uniform(-0.9, 0.9, (50, 2))

    def function(x):
        return np.column_stack([np.sin(x[:, 0] + x[:, 1]), 1e6 * x[:, 0] ** 2, np.ones(len(x))])

    scales = np.array([1, 1e6, 1])
    fit = KernelRegression.fit(x, function(x), scales, 0.02)
    assert np.abs((fit(new) - function(new)) / scales).max() < 1e-3
    of_noise = KernelRegression.fit(x, random.standard_normal((80, 200)), np.ones(200), 0.02)
    assert of_noise(new).std() < 0.2


def test_anderson_steps_solve_a_linear_system_in_as_many_steps_as_it_has_unknowns():
    random = np.random.default_rng(1)
    matrix, solution = np.diag([0.1, 1, 3, 10]), random.standard_normal((1, 4))
    x, iterates, updates = np.zeros((1, 4)), np.empty((1, 0, 4)), np.empty((1, 0, 4))
    for _ in range(6):
        update = (solution - x) @ matrix  # on its own, this iteration diverges
        step = _anderson_steps(x, update, iterates, updates)
        iterates, updates = np.hstack([iterates, x[None]]), np.hstack([updates, update[None]])
        x = x + step
    assert x == pytest.approx(solution, abs=1e-5)
