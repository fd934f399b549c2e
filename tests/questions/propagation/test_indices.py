"""Sobol indices of PDE problems, against closed forms.

The main example is specs/layered-rod.yaml: the tip's displacement of a rod with a uniformly
distributed load f, and a stiffness k that has an independent value in each of four blocks. A study
stores a quantity's indices as rows of a value and its 95% interval, first-order and then total.
"""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import SPECS, run_cli, write_spec

from benchmarks.known_answers import random_load
from benchmarks.repeats import RepeatedPropagation
from reprolab.errors import InputError
from reprolab.study.loading import load_spec

LAYERED_ROD = {"extends": str(SPECS / "layered-rod.yaml")}
EXACT = {
    "first": [0.691242, 0.166254, 0.084824, 0.030536, 0.003393],
    "total": [0.714993, 0.180109, 0.091892, 0.033081, 0.003676],
}


@pytest.mark.slow
def test_a_study_tabulates_and_ranks_the_indices_and_removes_them_when_no_longer_asked(tmp_path):
    spec = LAYERED_ROD | {
        "optimizer": {"steps": 300},
        "evaluation": {"quantities": {"one": {"integrand": 1}}},
    }
    write_spec(tmp_path / "rod.yaml", spec)
    output = " ".join(run_cli(tmp_path, "run", "rod.yaml").out.split())
    assert re.search(r"indices of tip are 0\.7\d for f;", output)
    assert "one has no Sobol indices" in output

    results = tmp_path / "results" / "rod"
    table = pd.read_csv(results / "sensitivity.csv")
    assert list(table) == ["quantity", "input", "order", "value", "low", "high"]
    for order, rows in table.groupby("order"):
        assert list(rows["input"]) == ["f", "k[0]", "k[1]", "k[2]", "k[3]"]
        assert np.abs(rows[["low", "high"]].sub(rows["value"], axis=0)).max(axis=None) <= 0.01
        assert (np.abs(rows["value"] - EXACT[order]) < rows["high"] - rows["low"]).all()
    assert (results / "figures" / "sensitivity.png").exists()
    solves = pd.read_csv(results / "tables" / "propagation_costs.csv").set_index("method")["solves"]
    assert solves["no network, extrapolated"] > 3 * solves["network and solves"]

    rerun = run_cli(tmp_path, "run", "rod.yaml", "--set", "propagation.sensitivity=false")
    assert rerun.status == 0
    assert not list(results.glob("**/sensitivity.*"))


@pytest.mark.parametrize("network", ["untrained", "none"])
def test_a_whole_random_field_counts_as_one_input(tmp_path, network):
    known = random_load()
    changes = {"optimizer": {"steps": 1}, "propagation": {"sensitivity": 0.03, "finer_solves": 0}}
    stored = RepeatedPropagation(known.spec | changes, network, tmp_path).arrays(seed=0)
    value, low, high = stored["indices.q"].T
    assert (np.abs(value - known.exact["indices.q"]) < high - low).all()
    assert (high - low < 0.061).all()


@pytest.mark.slow
def test_correlated_inputs_share_one_row_of_the_table_with_a_network(tmp_path):
    """The tip is at a + b + c, and a + b has the variance 1 + 1 + 2 * 0.5 of a total of 4."""
    spec = {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {name: {"kind": "normal", "mean": 5} for name in "acb"},
        "correlation": [["a", "b", 0.5]],
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "a + b + c"}},
        "data": {"samples": 32},
        "network": {"kind": "linear", "output_rank": 1},
        "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
        "propagation": {"sensitivity": True, "finer_solves": 0},
    }
    write_spec(tmp_path / "s.yaml", spec)
    output = " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    assert "are 0.75 for a and b;" in output
    table = pd.read_csv(tmp_path / "results" / "s" / "sensitivity.csv")
    assert list(table["input"]) == ["a and b", "a and b", "c", "c"]
    assert list(table["value"]) == pytest.approx([0.75, 0.75, 0.25, 0.25], abs=0.01)


def test_a_quantity_with_infinite_variance_gets_intervals_from_0_to_1(tmp_path):
    """The tip moves like 1 / k, and k reaches 0."""
    changes = {"inputs": {"k": {"low": 0}}, "propagation": {"max_solves": 3000, "finer_solves": 0}}
    stored = RepeatedPropagation(LAYERED_ROD | changes, "none", tmp_path).arrays(seed=0)
    assert (stored["indices.tip"][:, 1:] == [0, 1]).all()
    _, reached_goal, _ = stored["sensitivity"]
    assert not reached_goal


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"propagation": {"max_solves": 500}}, "max_solves: must be at least 576"),
        ({"propagation": {"sensitivity": 2}}, "sensitivity"),
        ({"propagation": {"probability_error": 0.1}}, "needs a threshold"),
        ({"propagation": {"finer_solves": 1}}, "at least 3"),
        ({"geometry": {"cells": [300]}, "inputs": {"k": {"blocks": [300]}}}, "up to 256 inputs"),
        ({"correlation": [["f", "typo", 0.5]]}, "typo"),
    ],
)
def test_unusable_settings_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_spec(write_spec(tmp_path / "s.yaml", LAYERED_ROD | changes))
