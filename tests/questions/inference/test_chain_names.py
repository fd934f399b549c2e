"""The chains' file holds every input and quantity, whatever its name."""

import numpy as np
import pytest
import xarray
from arviz_base import extract
from arviz_stats import summary
from helpers import run_cli, write_spec


def test_names_that_arviz_or_the_file_use_keep_their_draws(tmp_path):
    scalars = [
        "draw",
        "draw_",
        "sample",
        "summary",
        "noise",
        "observed",
        "misfit_value",
        "posterior",
    ]
    # Their means tell the inputs apart, since the observations say next to nothing of them.
    inputs = {
        name: {"kind": "normal", "mean": mean, "std": 0.01} for mean, name in enumerate(scalars)
    }
    inputs["misfit"] = {"kind": "normal", "mean": -1, "std": 0.01, "blocks": [2]}
    at = {"chain": 1.0, "noise": 0.5}
    spec = {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": inputs,
        "problem": {"diffusivity": 1, "source": " + ".join(inputs), "dirichlet": {"left": 0}},
        "network": {"kind": "none"},
        "evaluation": {
            "quantities": {name: {"kind": "point", "at": [x]} for name, x in at.items()}
        },
        "inference": {"synthetic": {"grid": [2]}, "noise": 10, "effective_samples": 50},
    }
    outcome = run_cli(tmp_path, "run", write_spec(tmp_path / "s.yaml", spec))
    assert outcome.status == 0, outcome.err
    assert "input 'draw' is named 'draw__'" in outcome.err

    with xarray.open_datatree(tmp_path / "results/s/inferences/chains-01.nc") as chains:
        renamed = {"draw": "draw__", "sample": "sample_", "summary": "summary_"}
        means, stacked = summary(chains, round_to="none")["mean"], extract(chains)
        for mean, name in enumerate(scalars):
            assert means[renamed.get(name, name)] == pytest.approx(mean, abs=0.01)
        assert stacked["misfit"].values == pytest.approx(-1, abs=0.1)
        assert chains["posterior/misfit"].dims == ("chain", "draw", "misfit_value_")
        assert np.array_equal(chains["posterior"]["draw"], range(chains["posterior"].sizes["draw"]))
        source = sum(range(len(scalars))) - 1
        for name, x in zip(("chain_", "noise"), at.values(), strict=True):
            expected = source * (x - x**2 / 2)
            assert chains["predictions"][name].values == pytest.approx(expected, rel=0.01)
