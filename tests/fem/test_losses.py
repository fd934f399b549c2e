"""The H1 error, the preconditioned residual and the corrected error, and their gradients.

The problems are those of `test_torch_residual`, which have every kind of constraint. m holds the
inputs and u the solutions, with a row for each sample. A *size* is what an error is relative to.
"""

import numpy as np
import pytest
from helpers import make_problem
from test_torch_residual import CASES, FACTOR, Case

from reprolab.fem import CorrectedError, H1Error, PreconditionedResidual


def sizes_of(model, m, u, units=1):
    return np.linalg.norm((u - model.reference_states(m, u)) / units, axis=1)


def solved(problem, count=8):
    model = problem._model
    m = model.prior.sample(0, "user", range(count))
    return model, m, model.solve(m)


def losses_of(model, m, u, units):
    """Return each loss as a function of the predictions alone."""
    sizes = sizes_of(model, m, u, units)
    h1 = H1Error(model, units)
    residual = PreconditionedResidual(model, units, m, u, sizes)
    corrected = CorrectedError(model, units, m, u)
    return {
        "h1": lambda predicted: h1(predicted, u, h1.squared_sizes(m, u, sizes)),
        "residual": lambda predicted: residual(m, predicted, residual.estimate_sizes(m)),
        "corrected": lambda predicted: corrected(m, predicted, u, sizes),
    }


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n == "heat in kelvin" else pytest.mark.slow) for n in CASES],
)
def test_losses_vanish_at_solutions_and_have_exact_gradients(tmp_path, name):
    case = Case(tmp_path, name)
    predicted = case.u + case.ranges * case.noise
    direction = case.ranges * np.random.default_rng(1).standard_normal(case.u.shape)
    for loss in losses_of(case.problem._model, case.m, case.u, case.ranges).values():
        values, gradients = loss(predicted)
        assert loss(case.u)[0].max() < 1e-6 * values.min()
        ahead, behind = (loss(predicted + step * direction)[0] for step in (1e-6, -1e-6))
        assert (gradients * direction).sum(1) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("cells", [8, 200])
def test_the_residual_of_a_scaled_operator_is_the_true_error_on_any_mesh(tmp_path, cells):
    """The conductivity spans orders of magnitude, and the wall's temperature varies too."""
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [cells]},
        prior=None,
        inputs={"k": FACTOR | {"std": 1}, "T": FACTOR},
        problem={"diffusivity": "k", "source": 1, "dirichlet": {"left": "300*T"}},
    )
    model, m, u = solved(problem)
    errors = 1e-3 * np.random.default_rng(0).standard_normal(u.shape)
    errors[:, 0] = 0
    values, _ = losses_of(model, m, u, np.ones(u.shape[1]))["residual"](u + errors)
    ratios = np.sqrt(values) / (np.linalg.norm(errors, axis=1) / sizes_of(model, m, u))
    assert ratios == pytest.approx(np.full(8, np.median(ratios)), rel=1e-4)
    assert ratios[0] == pytest.approx(1, abs=0.02)


def test_the_h1_error_of_a_wave_is_its_integral(tmp_path):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [200], "size": [0.02]},
        prior=None,
        inputs={"k": FACTOR},
        problem={"diffusivity": "k", "dirichlet": {"left": 300, "right": 301}},
    )
    model, m, u = solved(problem, 1)
    wave = 0.01 * np.sin(3 * np.pi * problem.coordinates[:, 0] / 0.02)
    values, _ = losses_of(model, m, u, np.ones(201))["h1"](u + wave)
    assert values[0] == pytest.approx(1e-4 * (1 + 9 * np.pi**2) / 2 / (1 / 3 + 1), rel=1e-3)


def test_no_loss_depends_on_units_or_offsets(tmp_path):
    results = []
    for length, degrees, zero in ((1, 1, 0), (1e-3, 50, 300)):
        scaled = f"((u - {zero})/{degrees})"
        problem = make_problem(
            tmp_path,
            geometry={"kind": "grid", "cells": [12], "size": [length]},
            prior=None,
            inputs={"k": FACTOR | {"at": "cells"}},
            problem={
                "diffusivity": f"{length * 1e4}*k*(1 + {scaled}^2)",
                "source": degrees * 1e4 / length,
                "dirichlet": {"left": zero},
            },
            solver={"initial": zero},
        )
        model, m, u = solved(problem)
        predicted = u + degrees * 0.01 * np.random.default_rng(0).standard_normal(u.shape)
        losses = losses_of(model, m, u, np.ones(13))
        results.append(np.array([loss(predicted)[0] for loss in losses.values()]))
    assert results[1] == pytest.approx(results[0], rel=1e-6)


@pytest.mark.slow
def test_a_pressure_that_is_round_off_does_not_swamp_the_losses(tmp_path):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [3, 2], "cell_type": "triangle", "periodic": ["x"]},
        prior=None,
        inputs={"U": FACTOR},
        problem={
            "kind": "navier_stokes",
            "viscosity": 1,
            "dirichlet": {"bottom": 0, "top": ["U", 0]},
        },
    )
    model, m, u = solved(problem)
    units = model.states.repeat_per_entry(np.array([1, 1e-15]))
    predicted = u + 1e-3 * units * np.random.default_rng(0).standard_normal(u.shape)
    losses = losses_of(model, m, u, units)
    assert 0 < losses["residual"](predicted)[0].max() < 1e-3
    assert 0 < losses["corrected"](predicted)[0].max() < 1e-3


@pytest.mark.slow
def test_a_prediction_that_inverts_cells_does_not_disturb_the_others(tmp_path):
    case = Case(tmp_path, "rubber in pascals")
    losses = losses_of(case.problem._model, case.m, case.u, case.ranges)
    predicted = case.u + case.ranges * case.noise
    inverted = predicted * [[1], [-100], [1]]
    for name in ("residual", "corrected"):
        (values, gradients), (expected, expected_gradients) = map(
            losses[name], (inverted, predicted)
        )
        assert np.isnan(values[1]) and values[::2] == pytest.approx(expected[::2])
        assert gradients[::2] == pytest.approx(expected_gradients[::2])


@pytest.mark.parametrize(("highest", "is_aligned"), [(8, True), (14, False)])
def test_the_simplified_gradient_is_trusted_only_below_a_resonance(tmp_path, highest, is_aligned):
    """The lowest eigenvalue of -u'' is pi^2."""
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [16]},
        prior=None,
        inputs={"k": {"kind": "uniform", "low": 1, "high": highest}},
        problem={"diffusivity": 1, "reaction": "-k*u", "source": 1, "dirichlet": {"everywhere": 0}},
    )
    model, m, u = solved(problem, 16)
    residual = PreconditionedResidual(model, np.ones(17), m, u, sizes_of(model, m, u))
    _, gradients = residual(m, 1.01 * u, residual.estimate_sizes(m), simplified=True)
    assert residual.is_aligned == is_aligned == ((gradients * u).sum(axis=1) > 0).all()


def test_the_h1_error_of_a_trajectory_sums_over_the_saved_times(tmp_path):
    model, m, u = solved(make_problem(tmp_path, time={"end": 1, "steps": 3}), 2)
    errors = 1e-3 * np.random.default_rng(0).standard_normal(u.shape)
    h1 = H1Error(model, np.ones(u.shape[1]))
    values, gradients = h1(u + errors, u, h1.squared_sizes(m, u, sizes_of(model, m, u)))
    expected = list(map(model.norm("H1").max_error, u + errors, u))
    assert np.sqrt(values) == pytest.approx(expected)
    assert (gradients * errors).sum(axis=1) == pytest.approx(2 * values)  # as for any quadratic
