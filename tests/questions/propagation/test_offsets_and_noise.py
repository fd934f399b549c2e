"""Statistics do not depend on a state's offset or unit, and numerical noise is not a variance."""

import re

import numpy as np
import pytest
from helpers import read_rows, run_cli, write_spec

from benchmarks.repeats import Repeats

INPUTS = {"k": {"kind": "uniform", "low": 1, "high": 3}, "q": {"kind": "normal", "mean": 4}}


def rod(problem, quantities, cells=8, **propagation):
    return {
        "geometry": {"kind": "grid", "cells": [cells]},
        "inputs": INPUTS,
        "problem": {"diffusivity": "k", "source": "q"} | problem,
        "data": {"samples": 32},
        "network": {"kind": "linear", "output_rank": 1},
        "evaluation": {"quantities": quantities, "mesh_error_samples": 0},
        "propagation": propagation,
    }


def stored_by(spec, folder, network="none"):
    folder.mkdir(exist_ok=True)
    return Repeats(spec, network, folder)(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "network"), [("dirichlet", "none"), ("dirichlet", "good"), ("flux", "none")]
)
def test_an_offset_and_a_unit_only_shift_and_scale_the_results(tmp_path, side, network):
    def stored(offset, unit):
        condition = offset if side == "dirichlet" else f"2*({offset} - u)"
        quantities = {"end": {"kind": "point", "at": [1]}, "heat": {"integrand": "u"}}
        asked = {"relative_error": 0.003, "quantiles": [0.9], "sensitivity": 0.1}
        asked |= {"exceedance": {"end": offset + 3.5 * unit}, "probability_error": 0.2}
        spec = rod({"source": f"{unit}*q", side: {"left": condition}}, quantities, **asked)
        found = stored_by(spec, tmp_path / str(offset), network)
        return {name.split(">")[0]: values for name, values in found.items()}

    plain, moved = stored(0, 1), stored(300_000, 1000)
    assert plain.keys() == moved.keys() and plain["solves_of_means"] > 128
    for name, values in plain.items():
        is_level = name.endswith(("mean", "q0.9")) or name.startswith("alone")
        if is_level or name.endswith(("std", "mean_error")):
            restored = (moved[name] - 300_000 * is_level) / 1000
            assert restored == pytest.approx(values, rel=1e-4, abs=1e-8), name
        elif not name.startswith(("histogram", "scale", "shift")):
            assert moved[name] == pytest.approx(values, rel=1e-3, abs=1e-6), name


@pytest.mark.parametrize("seed", range(4))
def test_the_goal_leaves_out_the_offset_whatever_samples_measure_it(tmp_path, seed):
    spec = rod(
        {"source": 1, "dirichlet": {"left": 300}},
        {"end": {"kind": "point", "at": [1]}},
        relative_error=0.01,
        finer_solves=0,
    )
    spec["inputs"] = {"k": {"kind": "normal", "mean": 1, "std": 0.7, "transform": "exp(w)"}}
    value, low, high = Repeats(spec, "none", tmp_path)(seed)["statistic.end/mean"]
    assert (high - low) / 2 <= 0.01 * (value - 300)


def test_the_verdict_says_that_its_percentage_leaves_out_the_offset(tmp_path):
    quantities = {"end": {"kind": "point", "at": [1]}}
    spec = rod({"dirichlet": {"left": 300}}, quantities, finer_solves=0)
    write_spec(tmp_path / "s.yaml", spec | {"network": {"kind": "none"}})
    said = " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    stated = re.search(r"known to ([\d.]+)% of their departure from the reference level", said)
    mean = read_rows(tmp_path / "results/s/propagation.csv")[0]
    half_width = (float(mean["high"]) - float(mean["low"])) / 2
    expected = 100 * half_width / (float(mean["value"]) - 300)
    assert float(stated[1]) == pytest.approx(expected, rel=0.06)
    assert f"that is ±{half_width:.2g})" in said


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit", "cells"), [(0, 1, 8), (300, 1, 200), (0, 1e12, 7)])
def test_a_quantity_that_is_zero_by_symmetry_has_no_indices(tmp_path, offset, unit, cells):
    quantities = {"tilt": {"integrand": "u*(x - 0.5)"}}
    problem = {"source": f"{unit}*max(q, 1)", "dirichlet": {"everywhere": offset}}
    spec = rod(problem, quantities, cells, sensitivity=0.1, exceedance={"tilt": 0})
    stored = stored_by(spec, tmp_path)
    value, low, high = stored["statistic.tilt/mean"]
    assert stored["counts"][0] == 128 and stored["counts"][2] and "indices.tilt" not in stored
    assert low < value == 0 < high < 1e-8 * unit and stored["statistic.tilt/p>0"][0] == 0
    assert np.isfinite(stored["total.tilt/mean"]).all()


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-15), (300, 1e-9)])
def test_a_tiny_variation_is_resolved(tmp_path, offset, unit):
    """The middle of the rod is at q / 8k, a product of two independent factors."""
    problem = {"source": f"{unit}*q", "dirichlet": {"everywhere": offset}}
    spec = rod(problem, {"mid": {"kind": "point", "at": [0.5]}}, sensitivity=0.05, finer_solves=0)
    value, low, high = stored_by(spec, tmp_path)["indices.mid"].T
    own = np.array([4 / 3 / np.log(3) ** 2 - 1, 1 / 16])
    exact = np.append(own, own + own.prod()) / (own.sum() + own.prod())
    assert (np.abs(value - exact) < high - low).all() and (high - low < 0.101).all()


def test_the_verdict_names_a_constant_and_the_table_marks_only_the_mean_that_fell_short(tmp_path):
    quantities = {
        "tilt": {"integrand": "q*(x - 0.5)"},
        "easy": {"integrand": "1000 + k"},
        "hard": {"integrand": "u"},
    }
    asked = {"relative_error": 1e-4, "sensitivity": 0.001, "max_solves": 400, "finer_solves": 0}
    spec = rod({"dirichlet": {"everywhere": 0}}, quantities, 7, **asked)
    write_spec(tmp_path / "s.yaml", spec | {"network": {"kind": "none"}})
    said = " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    assert "tilt is 0 in every sample" in said and "tilt has no Sobol indices" in said
    rows = read_rows(tmp_path / "results/s/propagation.csv")
    marked = [(row["quantity"], row["statistic"], row["caution"]) for row in rows if row["caution"]]
    assert marked == [("hard", "mean", "budget")]
    indices = read_rows(tmp_path / "results/s/sensitivity.csv")
    assert {row["caution"] for row in indices} == {"budget"}
