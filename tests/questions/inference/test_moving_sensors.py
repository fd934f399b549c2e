"""Observations of a body whose shape is unknown: sensors stay in place while the mesh moves."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import layout_of, write_spec

from reprolab.errors import InputError, ReprolabWarning
from reprolab.inputs.latent import LatentGaussian
from reprolab.pipeline.phases import phases_until, run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.inference import QUESTION
from reprolab.questions.inference.attached_sensors import describe_attachments
from reprolab.questions.inference.moved_forward_maps import (
    MovedNetworkMap,
    MovedParameterToObservable,
)
from reprolab.questions.inference.moving_sensors import MovingSensors
from reprolab.questions.inference.observations import Observations
from reprolab.questions.inference.posterior_warnings import posterior_warnings
from reprolab.questions.inference.result import read_result
from reprolab.spec.model import Spec
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.networks.surrogate import Surrogate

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


@pytest.mark.parametrize("degree", [1, 2])
def test_a_sensor_on_the_true_circle_is_attached_and_a_near_miss_is_reported(degree):
    hole = {"center": [0.5, 0.5], "radius": 0.2}
    morph = {"holes": {"normal": "0.2 - r"}}
    sections = {
        "geometry": {"kind": "plate", "mesh_size": 0.1, "holes": [hole], "morph": morph},
        "inputs": {"r": {"kind": "uniform", "low": 0.1, "high": 0.2}},
        "problem": {"diffusivity": 1, "degree": degree},
        "prior": None,
    }
    layout, m = layout_of(**sections), np.array([[0.12]])
    prior = SimpleNamespace(sample=lambda *_: m)  # no form needs compiling
    model = SimpleNamespace(spec=Spec.model_validate(sections), layout=layout, prior=prior)
    angles = np.linspace(0, 6, 12)
    on_circle = 0.5 + 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([on_circle, on_circle.round(4), [[0.5, 0.705], [0.5, 0.8]]])
    observations = Observations(points, *np.zeros((3, len(points)), int))
    # This state is 0 on the hole's boundary, and 1 at all other nodes.
    u = 1.0 * (np.linalg.norm(layout.states["u"].coordinates - 0.5, axis=1) > 0.2001)
    (values,) = MovingSensors(observations, model).read(m, u[None]).values
    assert values[:-2] == pytest.approx(0, abs=1e-12) and (values[-2:] > 0.5).all()
    sentence, warning = describe_attachments(observations, model)
    assert "and 19 more. The others stay" in sentence
    assert "but not on it, at (0.5, 0.705). It stays" in warning


def test_a_network_gives_no_number_for_an_inverted_shape(sheet):
    surrogate = Surrogate(sheet[0])
    module = surrogate.as_torch()
    a = torch.tensor([0.2, -0.9], dtype=torch.float64)

    def predict(a):
        return module({"a": a, "b": 0 * a})

    assert torch.func.jacrev(predict)(a[0]).isfinite().all()
    for call in (
        lambda a: surrogate({"a": a.numpy(), "b": 0}),
        predict,
        torch.func.vmap(predict),
        torch.func.jacfwd(predict),
    ):
        with pytest.raises(InputError, match=r"sample 1: geometry.morph: with a = -0.9.*inverted"):
            call(a)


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


@pytest.mark.slow
def test_a_sensor_beyond_the_unmoved_rod_rules_out_all_shorter_rods(tmp_path):
    # The noise is so large that the posterior is the prior's upper half.
    write_spec(tmp_path / "sensors.csv", "x,u\n1.2,0")
    settings = {"observations": "sensors.csv", "noise": 100, "chains": 4, "max_solves": 3000}
    plan = run(tmp_path, ROD | {"inference": settings}, "infer")
    result = read_result(plan)
    assert result.inputs["L"].mean == pytest.approx(1.2 + 0.1 * np.sqrt(2 / np.pi), abs=0.015)
    assert any("most often that at (1.2)" in text for text in posterior_warnings(result))
    assert QUESTION.notes(plan)["attached_sensors"].startswith("Every sensor stays")


def test_a_sensor_that_no_trial_shape_contains_gets_a_warning(tmp_path):
    write_spec(tmp_path / "sensors.csv", "x,u\n1.3,0\n500,0")
    settings = {"observations": "sensors.csv", "noise": 1}
    path = write_spec(tmp_path / "study.yaml", ROD | {"inference": settings})
    with pytest.warns(ReprolabWarning, match=r"the sensor at \(500\) lies outside the body"):
        QUESTION.check_on_mesh(load_spec(path).cases[0].spec, path)
