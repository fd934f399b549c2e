"""Whole studies with a trained reduced corrector, whose answers must be those without it.

The solution of -u'' + u^3 + u = s with insulated ends is the real root of that cubic.
"""

import numpy as np
import pytest
from helpers import read_rows, run_cli, write_spec
from scipy.optimize import brentq, minimize_scalar

from reprolab.questions.corrected_network import CorrectedNetwork

CUBIC = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"s": {"kind": "uniform", "low": 1, "high": 3}},
    "problem": {"diffusivity": 1, "reaction": "u**3 + u", "source": "s"},
    "data": {"samples": 32, "test_samples": 4},
    "network": {"kind": "linear", "output_rank": 1, "reduced_corrector": True},
    "evaluation": {"mesh_error_samples": 0, "quantities": {"q": {"kind": "point", "at": [0.5]}}},
}
SOURCES = 1 + (np.arange(400) + 0.5) / 200  # the midpoint rule
root = np.vectorize(lambda s: brentq(lambda u: u**3 + u - s, 0, 3))


@pytest.fixture
def guesses(monkeypatch):
    """A list that gets, for each solve, whether it started from a corrected prediction."""
    log, original = [], CorrectedNetwork._safe_guesses

    def logged(self, m):
        states = original(self, m)
        log.extend(state is not None for state in states)
        return states

    monkeypatch.setattr(CorrectedNetwork, "_safe_guesses", logged)
    return log


def run(folder, spec):
    """Run the study, and return its output on one line and its results folder."""
    command = run_cli(folder, "run", write_spec(folder / "spec.yaml", spec))
    assert command.status == 0, command.err
    return " ".join(command.out.split()), folder / "results" / "spec"


@pytest.mark.slow
def test_statistics_and_a_posterior_are_right_and_name_the_corrector(tmp_path, guesses):
    (tmp_path / "data.csv").write_text("x,u\n0.5,1.05\n")
    questions = {
        "propagation": {"relative_error": 2e-5, "finer_solves": 0},
        "inference": {"observations": "data.csv", "noise": 0.05, "compare": False},
    }
    output, results = run(tmp_path, CUBIC | questions)
    assert np.mean(guesses) > 0.9
    assert "with the network, improved by the reduced corrector, as a control variate" in output
    assert output.count("solves started from the reduced corrector's state") == 2

    mean = read_rows(results / "propagation.csv")[0]
    assert float(mean["value"]) == pytest.approx(root(SOURCES).mean(), rel=4e-5)
    costs = read_rows(results / "tables" / "propagation_costs.csv")
    assert costs[0]["method"] == "network, reduced corrector and solves"

    (s,) = read_rows(results / "posterior.csv")
    exact = np.average(SOURCES, weights=np.exp(-(((root(SOURCES) - 1.05) / 0.05) ** 2) / 2))
    assert abs(float(s["mean"]) - exact) < 4 * float(s["mcse"]) < 0.05


@pytest.mark.slow
def test_a_design_under_uncertainty_starts_its_solves_from_the_corrector(tmp_path, guesses):
    spec = CUBIC | {
        "inputs": CUBIC["inputs"] | {"d": {"kind": "design", "low": 0, "high": 2}},
        "problem": CUBIC["problem"] | {"source": "s + d"},
        "design": {"minimize": "d**2/4 - mean(q)"},
    }
    output, results = run(tmp_path, spec)
    assert np.mean(guesses) > 0.9
    assert "solves started from the reduced corrector's state" in output
    exact = minimize_scalar(lambda d: d**2 / 4 - root(SOURCES + d).mean(), bounds=(0, 2))
    design = {row["name"]: row for row in read_rows(results / "design.csv")}
    assert float(design["d"]["value"]) == pytest.approx(exact.x, abs=0.02)
