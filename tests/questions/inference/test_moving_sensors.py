"""Observations of a body whose shape is unknown: sensors stay in place while the mesh moves."""

from collections import Counter

import numpy as np
import pytest
from helpers import write_spec

from reprolab.inputs.latent import LatentGaussian
from reprolab.pipeline.phases import phases_until, run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.inference.moved_forward_maps import (
    MovedNetworkMap,
    MovedParameterToObservable,
)
from reprolab.questions.inference.moving_sensors import MovingSensors
from reprolab.questions.inference.observations import Observations
from reprolab.questions.inference.result import read_result
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for

pytestmark = pytest.mark.filterwarnings("ignore::reprolab.errors.ReprolabWarning")

# A rod of length L, whose solution x (L - x) the quadratic elements hold exactly.
ROD = {
    "geometry": {"kind": "grid", "cells": [8], "morph": {"domain": ["(L - 1)*x"]}},
    "inputs": {"L": {"kind": "normal", "mean": 1.2, "std": 0.1}},
    "problem": {"diffusivity": 1, "source": 2, "dirichlet": {"everywhere": 0}, "degree": 2},
    "network": {"kind": "none"},
}
SHEET = {
    "geometry": {
        "kind": "grid",
        "cells": [6, 6],
        "cell_type": "triangle",
        "morph": {"domain": ["0.8*b*x*(1 - x)", "a*y*(1 + x)"]},
    },
    "inputs": {name: {"kind": "uniform", "low": -0.3, "high": 0.6} for name in "ab"},
    "problem": {"diffusivity": 1, "source": "1 + 3*x", "dirichlet": {"left": 0}},
    "data": {"samples": 20},
    "network": {"kind": "linear", "input_rank": 2, "output_rank": 4},
}
# Inside, on a side along which the nodes slide, on the side that moves, and just below that one.
POINTS = np.array([[0.43, 0.31], [1, 0.27], [0.3, 1], [0.9, 0.9]])


def run(folder, spec, phase):
    study = load_spec(write_spec(folder / "study.yaml", spec))
    return run_phases(study, folder / "results", phases_until(phase), Workers(1)).plans[0]


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    plan = run(tmp_path_factory.mktemp("sheet"), SHEET, "train")
    observations = Observations(POINTS, np.zeros(4, int), np.zeros(4), np.ones(4))
    return plan, MovingSensors(observations, model_for(plan))


def test_only_a_sensor_on_a_moving_boundary_moves(sheet):
    plan, sensors = sheet
    layout = model_for(plan).layout
    m = np.array([[0.5, -0.3], [-0.2, 0.6]])
    x, y = np.moveaxis(layout.coordinates + layout.morph.displacements(m), -1, 0)
    readings = sensors.read(m, x + 10 * y)
    assert readings.values[:, :2] == pytest.approx(np.tile(POINTS[:2] @ [1, 10], (2, 1)))
    assert readings.values[:, 2] == pytest.approx(0.3 + 0.168 * m[:, 1] + 10 + 13 * m[:, 0], 1e-3)
    assert readings.is_inside.tolist() == [[True] * 4, [True, True, True, False]]


@pytest.mark.parametrize("is_network", [False, True])
def test_derivatives_include_the_motion_of_the_mesh(sheet, is_network):
    plan, sensors = sheet
    model = model_for(plan)
    others = LatentGaussian(model.prior), sensors.scaled(np.arange(1, 5)), np.ones(4), Counter()
    if is_network:
        forward = MovedNetworkMap(predictor_for(plan).network, *others)
    else:
        forward = MovedParameterToObservable(model, *others)
    latent = np.array([[0.3, -0.8], [1.1, 0.4]])
    residuals, states, gradients = forward.gradients(latent)
    steps = 1e-6 * np.eye(2)
    jacobians = [(forward(z + steps)[0] - forward(z - steps)[0]).T / 2e-6 for z in latent]
    assert gradients == pytest.approx(np.einsum("so,soi->si", residuals, jacobians), rel=1e-5)
    assert next(forward.jacobian(latent[1], states[1])) == pytest.approx(jacobians[1], rel=1e-5)
    # The last sensor is outside this shape, which only the exact model rules out.
    assert np.isfinite(forward(np.array([[-2.0, 0]]))[0]).all() == is_network
    assert is_network or "(0.9, 0.9) is outside" in forward.last_failure


@pytest.mark.slow
def test_the_posterior_of_a_length_is_the_closed_form(tmp_path):
    # At x = 0.5, u = L/2 - 1/4. A sensor that moved with the rod would read L^2/4 instead.
    write_spec(tmp_path / "sensors.csv", "x,u\n0.5,0.4")
    settings = {"observations": "sensors.csv", "noise": 0.01, "chains": 4, "max_solves": 3000}
    result = read_result(run(tmp_path, ROD | {"inference": settings}, "infer"))
    precision = 1 / 0.1**2 + 1 / 0.02**2
    assert result.inputs["L"].mean == pytest.approx((120 + 1.3 / 0.02**2) / precision, abs=3e-3)
    assert result.inputs["L"].std == pytest.approx(precision**-0.5, rel=0.15)
    assert result.discretization.error < 1e-10
