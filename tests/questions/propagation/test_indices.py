"""Sobol indices against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import SPECS, run_cli, write_spec

from benchmarks.known_answers import random_load
from benchmarks.repeats import Repeats
from reprolab.errors import InputError
from reprolab.study.loading import load_study

ROD = {"extends": str(SPECS / "layered-rod.yaml")}
EXACT = {
    "first": [0.691242, 0.166254, 0.084824, 0.030536, 0.003393],
    "total": [0.714993, 0.180109, 0.091892, 0.033081, 0.003676],
}


@pytest.mark.slow
def test_the_layered_rods_are_tabled_ranked_and_dropped_with_the_question(tmp_path):
    spec = ROD | {
        "optimizer": {"steps": 300},
        "evaluation": {"quantities": {"one": {"integrand": 1}}},
    }
    write_spec(tmp_path / "rod.yaml", spec)
    outcome = run_cli(tmp_path, "run", "rod.yaml")
    said, root = " ".join(outcome.out.split()), tmp_path / "results" / "rod"
    assert "to tip on this mesh, by total Sobol index: f 0.7" in said
    assert "one has no Sobol indices" in said
    table = pd.read_csv(root / "sensitivity.csv")
    assert list(table) == ["quantity", "input", "order", "value", "low", "high"]
    for order, rows in table.groupby("order"):
        assert list(rows["input"]) == ["f", "k[0]", "k[1]", "k[2]", "k[3]"]
        assert np.abs(rows[["low", "high"]].sub(rows["value"], axis=0)).max(axis=None) <= 0.01
        assert (np.abs(rows["value"] - EXACT[order]) < rows["high"] - rows["low"]).all()
    assert (root / "figures" / "sensitivity.png").exists()
    costs = pd.read_csv(root / "tables" / "propagation_costs.csv").set_index("method")["solves"]
    assert costs["no network, extrapolated"] > 3 * costs["network and solves"]
    assert (
        run_cli(tmp_path, "run", "rod.yaml", "--set", "propagation.sensitivity=false").status == 0
    )
    assert not list(root.glob("**/sensitivity.*"))


@pytest.mark.parametrize("network", ["untrained", "none"])
def test_a_whole_field_is_one_input(tmp_path, network):
    known = random_load()
    asked = {"optimizer": {"steps": 1}, "propagation": {"sensitivity": 0.03, "finer_solves": 0}}
    value, low, high = Repeats(known.spec | asked, network, tmp_path)(0)["indices.q"].T
    assert (np.abs(value - known.truths["indices.q"]) < high - low).all() and (
        high - low < 0.061
    ).all()


def test_a_variance_that_does_not_exist_is_not_shared_out(tmp_path):
    asked = {"inputs": {"k": {"low": 0}}, "propagation": {"max_solves": 3000, "finer_solves": 0}}
    stored = Repeats(ROD | asked, "none", tmp_path)(0)
    assert (stored["indices.tip"][:, 1:] == [0, 1]).all() and not stored["sensitivity"][1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"propagation": {"max_solves": 500}}, "max_solves: must be at least 576"),
        ({"propagation": {"sensitivity": 2}}, "sensitivity"),
        ({"propagation": {"probability_error": 0.1}}, "needs a threshold"),
        ({"propagation": {"finer_solves": 1}}, "at least 3"),
        ({"geometry": {"cells": [300]}, "inputs": {"k": {"blocks": [300]}}}, "up to 256 inputs"),
    ],
)
def test_what_cannot_be_answered_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_study(write_spec(tmp_path / "s.yaml", ROD | changes))
