"""The table of errors in the stress, and a perceptron that is trained for them in the H1 norm."""

import numpy as np
import pytest
from helpers import read_rows, relative, run_cli, write_spec

import reprolab
from reprolab.fem import build_model
from reprolab.fields.derived.stresses import Stresses
from reprolab.fields.layout import Layout
from reprolab.pipeline.derivatives import _output_jacobians, input_basis_file, jacobian_chunks
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for

pytestmark = pytest.mark.filterwarnings("ignore::reprolab.errors.ReprolabWarning")

GRID = {"kind": "grid", "cells": [5, 4], "cell_type": "triangle"}
SHEET = {
    "geometry": GRID | {"morph": {"domain": ["b*x*y", "a*y*sin(3*x)"]}},
    "inputs": {
        "a": {"kind": "uniform", "low": -0.3, "high": 0.3},
        "b": {"kind": "normal", "mean": -2, "std": 0.4, "transform": "exp(w)"},
    },
    "problem": {
        "kind": "elasticity",
        "young": 210e9,
        "dirichlet": {"left": 0},
        "traction": {"right": [1e8, 0]},
    },
    "data": {"samples": 30, "test_samples": 4},
    "network": {"kind": "mlp", "input": "w", "width": 16, "output_rank": 8, "output_norm": "H1"},
    "optimizer": {"steps": 100, "jacobian_weight": 1},
    "evaluation": {"stress_errors": True},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    lab = tmp_path_factory.mktemp("stress")
    path = write_spec(lab / "sheet.yaml", SHEET)
    outcome = run_cli(lab, "run", "sheet.yaml")
    assert outcome.status == 0, outcome.err
    results = lab / "results" / "sheet"
    return results, run_phases(load_spec(path), results, ["data"], Workers(1)).plans[0]


@pytest.mark.slow
def test_the_table_has_the_errors_on_really_moved_meshes(study):
    results, plan = study
    rows = {row["method"]: row for row in read_rows(results / "tables" / "stress_errors.csv")}
    errors = {method: float(row["mean"]) for method, row in rows.items()}
    geometry = plan.spec.geometry.model_copy(update={"morph": {}})
    fixed = plan.spec.model_copy(update={"geometry": geometry})
    m, u = next(plan.tests["test"][0].blocks(4, "m", "u"))
    quadratic = fixed.model_copy(update={"problem": fixed.problem.with_higher_degree()})
    truth, of_mesh = [], []
    for inputs, *states in zip(m, u, predictor_for(plan)(m), strict=True):
        mesh = model_for(plan).layout.morph.moved_mesh(inputs)
        stresses = Stresses(Layout(fixed, mesh))
        solved, predicted = (stresses.von_mises(inputs, state)[1] for state in states)
        truth.append(100 * relative(predicted, solved))
        finer = build_model(quadratic, Layout(quadratic, mesh))
        _, exact = Stresses(finer.layout).von_mises(inputs, finer.solve(inputs[None])[0])
        of_mesh.append(100 * relative(solved, exact[: len(solved)]))
    assert errors["nn"] == pytest.approx(np.mean(truth))
    assert errors["corrected"] < 1e-8 and errors["nearest_corrected"] < 1e-8
    assert errors["nn"] < errors["nearest_guess"] < errors["mean_guess"]
    assert errors["mesh_error"] == pytest.approx(np.mean(of_mesh), rel=0.1)


@pytest.mark.slow
def test_the_stored_network_has_the_h1_error_that_training_measured(study):
    _, plan = study
    m, u = (plan.training.first_solved_rows(30, name)[27:] for name in "mu")
    errors = list(map(model_for(plan).norm("H1").max_error, predictor_for(plan)(m), u))
    assert plan.network.metadata()["validation_error"] == pytest.approx(np.mean(errors), rel=0.1)


@pytest.mark.slow
def test_jacobians_from_tangents_are_those_from_adjoints(study):
    _, plan = study
    basis = input_basis_file(plan).arrays()
    directions = basis["vectors"] * basis["units"]
    indices, file = next(jacobian_chunks(plan))
    truth = np.array(list(_output_jacobians(plan, plan.output_basis.file, indices))) @ directions.T
    assert file.arrays()["jacobians"] == pytest.approx(truth, abs=1e-5 * np.abs(truth).max())


def test_stress_errors_need_a_solid(tmp_path):
    path = write_spec(
        tmp_path / "heat.yaml", SHEET | {"problem": {"diffusivity": 1, "reaction": "u"}}
    )
    with pytest.raises(reprolab.InputError, match="stress_errors: needs a solid"):
        load_spec(path)
