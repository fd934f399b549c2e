"""Whole studies with a trained reduced corrector, whose answers must be those without it.

The solution of -u'' + u^3 + u = s with insulated ends is the real root of that cubic.
"""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import read_rows, run_cli, write_spec
from scipy.optimize import brentq, minimize_scalar

from reprolab.fem.reduced.corrector import SteadyReducedCorrector
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.design.optimum.files import optimum_file
from reprolab.questions.design.optimum.predictor_choice import corrector_pays
from reprolab.questions.design.optimum.responses import ResponseModel
from reprolab.questions.design.optimum.result import read
from reprolab.questions.propagation.files import statistics
from reprolab.questions.propagation.means import sample_size
from reprolab.questions.propagation.result import read_result
from reprolab.study.loading import load_spec
from reprolab.study.models import predictor_for

CUBIC = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"s": {"kind": "uniform", "low": 1, "high": 3}},
    "problem": {"diffusivity": 1, "reaction": "u**3 + u", "source": "s"},
    "data": {"samples": 32, "test_samples": 4},
    "network": {"kind": "linear", "output_rank": 1, "reduced_corrector": True},
    "evaluation": {"mesh_error_samples": 0, "quantities": {"q": {"kind": "point", "at": [0.5]}}},
}
# The network is trained for a single step, and so is useless on its own.
DESIGN = CUBIC | {
    "inputs": CUBIC["inputs"] | {"d": {"kind": "design", "low": 0.1, "high": 4}},
    "problem": CUBIC["problem"] | {"source": "s*d"},
    "network": CUBIC["network"] | {"kind": "mlp", "width": 4},
    "optimizer": {"kind": "adamw", "steps": 1},
    "design": {"minimize": "d**2/20 + mean((q - 1.5)**2)"},
}
# For a weak source there are two stable solutions, near u = 1 and u = -1.
BISTABLE = {
    "geometry": {"kind": "grid", "cells": [8, 8]},
    "inputs": {
        "f": {"kind": "uniform", "low": -2, "high": 3},
        "k": {"kind": "uniform", "low": 0.005, "high": 0.01},
    },
    "problem": {
        "diffusivity": "k",
        "reaction": "u**3 - u",
        "source": "0.3*f",
        "dirichlet": {"everywhere": 0},
    },
    "solver": {"failures": 0.2},
    "data": {"samples": 40, "test_samples": 4},
    "network": {"kind": "linear", "reduced_corrector": True},
    "evaluation": {"mesh_error_samples": 0, "quantities": {"q": {}}},
    "propagation": {"relative_error": 0.03, "max_solves": 512, "finer_solves": 0},
}
SOURCES = 1 + (np.arange(400) + 0.5) / 200  # the midpoint rule
root = np.vectorize(lambda s: brentq(lambda u: u**3 + u - s, 0, 3))


def run_plan(folder, spec, *settings, phase="optimize"):
    """Run one phase after the training, and return its plan."""
    study = load_spec(write_spec(folder / "spec.yaml", spec), settings)
    phases = "data", "train", phase
    return run_phases(study, folder / "results" / "spec", phases, Workers(1)).plans[0]


def run(folder, spec):
    """Run the study, and return its output on one line and its results folder."""
    command = run_cli(folder, "run", write_spec(folder / "spec.yaml", spec))
    assert command.status == 0, command.err
    return " ".join(command.out.split()), folder / "results" / "spec"


@pytest.mark.slow
def test_statistics_and_a_posterior_are_right_and_name_the_corrector(tmp_path):
    (tmp_path / "data.csv").write_text("x,u\n0.5,1.05\n")
    questions = {
        "propagation": {"relative_error": 2e-5, "finer_solves": 0},
        "inference": {"observations": "data.csv", "noise": 0.05, "compare": False},
    }
    output, results = run(tmp_path, CUBIC | questions)
    assert "with the network, improved by the reduced corrector, as a control variate" in output

    mean = read_rows(results / "propagation.csv")[0]
    assert float(mean["value"]) == pytest.approx(root(SOURCES).mean(), rel=4e-5)
    costs = read_rows(results / "tables" / "propagation_costs.csv")
    assert costs[0]["method"] == "network, reduced corrector and solves"

    (s,) = read_rows(results / "posterior.csv")
    exact = np.average(SOURCES, weights=np.exp(-(((root(SOURCES) - 1.05) / 0.05) ** 2) / 2))
    assert abs(float(s["mean"]) - exact) < 4 * float(s["mcse"]) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:network.reduced_corrector")  # it does poorly on this problem
def test_a_mean_does_not_change_where_the_corrector_finds_other_solutions(tmp_path, monkeypatch):
    """Newton's method from the prediction stands in for the reduced steps.

    Those often reject this problem's samples, in a way that depends on round-off in the training.
    """

    def improve(self, m, guesses):
        u = self.model.solve_from(m, guesses)
        quantities = self.model.quantities_at(m, u)
        return SimpleNamespace(u=u, quantities=quantities, accepted=np.isfinite(u).all(axis=1))

    def mean_and_error(*settings):
        plan = run_plan(tmp_path, BISTABLE, *settings, phase="propagate")
        result = read_result(statistics(plan), plan.spec)
        mean = result.quantities["q"].mean
        return mean.value, mean.width / 4, bool(result.corrected_predictions)

    predictor = predictor_for(run_plan(tmp_path, BISTABLE, phase="train"))
    monkeypatch.setattr(SteadyReducedCorrector, "improve", improve)
    m = predictor.model.prior.sample(0, "user", range(200))
    result = predictor.reduced_corrector.improve(m, predictor(m))
    is_other_solution = np.abs(result.quantities - predictor.model.evaluate(m))[:, 0] > 0.3
    assert np.mean(is_other_solution & result.accepted) > 0.05

    # The first round has no middle level, so one solve on another branch would show.
    no_corrector, one_round = "network.reduced_corrector=false", "propagation.relative_error=0.5"
    assert mean_and_error(one_round) == pytest.approx(mean_and_error(one_round, no_corrector))

    plain, plain_error, _ = mean_and_error(no_corrector)
    monkeypatch.setattr(sample_size, "_MAX_COST_FRACTION", np.inf)  # forces the middle level
    corrected, error, has_middle_level = mean_and_error()
    assert has_middle_level
    assert abs(corrected - plain) < 3 * np.hypot(plain_error, error)


@pytest.mark.slow
def test_the_corrector_leads_a_design_that_a_poor_network_cannot(tmp_path, monkeypatch):
    plain = read(run_plan(tmp_path, DESIGN, "network.reduced_corrector=false"))
    plan = run_plan(tmp_path, DESIGN)
    corrected = read(plan)
    exact = minimize_scalar(
        lambda d: d**2 / 20 + ((root(SOURCES * d) - 1.5) ** 2).mean(), bounds=(0.1, 4)
    )
    for result in (plain, corrected):
        assert result.is_converged
        assert result.variables["d"].value == pytest.approx(exact.x, abs=0.02)
        assert result.best.objective.value == pytest.approx(exact.fun, rel=1e-3)
    assert corrected.is_network_led
    assert corrected.corrector.is_used
    assert corrected.solves < 0.7 * plain.solves

    evaluate, calls = ResponseModel.evaluate, count()

    def interrupt_once(self, design, batch):
        if not batch.is_predicted and next(calls) == 3:
            raise KeyboardInterrupt
        return evaluate(self, design, batch)

    monkeypatch.setattr(ResponseModel, "evaluate", interrupt_once)
    optimum_file(plan).path.unlink()
    with pytest.raises(KeyboardInterrupt):
        run_plan(tmp_path, DESIGN)
    assert read(run_plan(tmp_path, DESIGN)) == corrected

    output, _ = run(tmp_path, DESIGN)
    assert f"{corrected.corrector.predictions:,} predictions with the reduced corrector" in output
    assert "The network, improved by the reduced corrector, proposed the search's steps" in output


@pytest.mark.parametrize(
    ("cost", "network_misfit", "corrector_misfit", "pays"),
    [
        (0.03, 2, 0.01, True),
        (0.03, np.inf, 0.01, True),
        (0.03, 0.1, 0, False),  # the network is good enough
        (0.5, 2, 0, False),
        (0.001, 2, 0.8, False),
        (0.03, 2, np.nan, False),
        (np.inf, 2, 0, False),  # there is no corrector
    ],
)
def test_a_design_uses_the_corrector_only_if_it_pays(cost, network_misfit, corrector_misfit, pays):
    assert corrector_pays(cost, network_misfit, corrector_misfit) == pays
