"""Statistics do not depend on the solution's offset or unit, and numerical noise is no variance.

The problem is -k u'' = q on the unit interval, with a uniformly distributed k and a normal q. An
*offset* is a reference level such as a wall at 300 K, which relative errors should leave out.

`stored` holds the arrays that a study would store (see `stored_arrays.py`). A `statistic`, like
each row of `indices`, is a value with the two ends of its 95% interval.
"""

import re

import numpy as np
import pytest
from helpers import read_rows, run_cli, write_spec

from benchmarks.repeats import RepeatedPropagation

RIGHT_END = {"end": {"kind": "point", "at": [1]}}


def rod_spec(problem, quantities, cells=8, **propagation):
    return {
        "geometry": {"kind": "grid", "cells": [cells]},
        "inputs": {
            "k": {"kind": "uniform", "low": 1, "high": 3},
            "q": {"kind": "normal", "mean": 4},
        },
        "problem": {"diffusivity": "k", "source": "q"} | problem,
        "data": {"samples": 32},
        "network": {"kind": "linear", "output_rank": 1},
        "evaluation": {"quantities": quantities, "mesh_error_samples": 0},
        "propagation": propagation,
    }


def stored_arrays(spec, folder, network="none", seed=0):
    folder.mkdir(exist_ok=True)
    return RepeatedPropagation(spec, network, folder).arrays(seed)


def printed_by_study(spec, folder):
    """Run the study `s` with no network, and return its output on one line."""
    write_spec(folder / "s.yaml", spec | {"network": {"kind": "none"}})
    return " ".join(run_cli(folder, "run", "s.yaml").out.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "network"), [("dirichlet", "none"), ("dirichlet", "good"), ("flux", "none")]
)
def test_an_offset_and_a_unit_only_shift_and_scale_the_results(tmp_path, condition, network):
    def arrays_with(offset, unit):
        left = offset if condition == "dirichlet" else f"2*({offset} - u)"
        spec = rod_spec(
            {"source": f"{unit}*q", condition: {"left": left}},
            RIGHT_END | {"heat": {"integrand": "u"}},
            relative_error=0.003,
            quantiles=[0.9],
            sensitivity=0.1,
            exceedance={"end": offset + 3.5 * unit},
            probability_error=0.2,
        )
        stored = stored_arrays(spec, tmp_path / str(offset), network)
        return {name.split(">")[0]: array for name, array in stored.items()}  # less the threshold

    offset, unit = 300_000, 1000
    plain, transformed = arrays_with(0, 1), arrays_with(offset, unit)
    assert plain.keys() == transformed.keys()
    assert plain["solves_of_means"] > 128  # so the stopping rule took part
    for name, expected in plain.items():
        if name.endswith(("mean", "q0.9")) or name.startswith("alone"):
            restored = (transformed[name] - offset) / unit
            assert restored == pytest.approx(expected, rel=1e-4, abs=1e-8), name
        elif name.endswith(("std", "mean_error")):
            assert transformed[name] / unit == pytest.approx(expected, rel=1e-4, abs=1e-8), name
        elif not name.startswith(("histogram", "scale", "shift")):  # the rest has no unit
            assert transformed[name] == pytest.approx(expected, rel=1e-3, abs=1e-6), name


@pytest.mark.parametrize("seed", range(4))
def test_the_goal_leaves_out_the_offset_whichever_samples_measure_it(tmp_path, seed):
    problem = {"source": 1, "dirichlet": {"left": 300}}
    spec = rod_spec(problem, RIGHT_END, relative_error=0.01, finer_solves=0)
    spec["inputs"] = {"k": {"kind": "normal", "mean": 1, "std": 0.7, "transform": "exp(w)"}}
    value, low, high = stored_arrays(spec, tmp_path, seed=seed)["statistic.end/mean"]
    assert (high - low) / 2 <= 0.01 * (value - 300)


@pytest.mark.parametrize(("checks", "words"), [(0, "without its offset"), (2, "offset of 300")])
def test_the_printed_percentage_leaves_out_the_offset_and_says_so(tmp_path, checks, words):
    spec = rod_spec({"dirichlet": {"left": 300}}, RIGHT_END, finer_solves=0)
    spec["evaluation"]["mesh_error_samples"] = checks  # which also store the offset's value
    output = printed_by_study(spec, tmp_path)
    printed = re.search(rf"is ([\d.]+)% of ([\d.]+), the [^.]* {words}\.", output)
    mean = read_rows(tmp_path / "results/s/propagation.csv")[0]
    half_width = (float(mean["high"]) - float(mean["low"])) / 2
    expected = 100 * half_width / (float(mean["value"]) - 300)
    assert float(printed[1]) == pytest.approx(expected, rel=0.06)
    assert float(printed[2]) == pytest.approx(float(mean["value"]) - 300, rel=0.01)
    assert f"uncertain by ±{half_width:.2g} (95%)" in output


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit", "cells"), [(0, 1, 8), (300, 1, 200), (0, 1e12, 7)])
def test_a_quantity_that_is_zero_by_symmetry_counts_as_constant(tmp_path, offset, unit, cells):
    quantities = {"tilt": {"integrand": "u*(x - 0.5)"}}
    problem = {"source": f"{unit}*max(q, 1)", "dirichlet": {"everywhere": offset}}
    spec = rod_spec(problem, quantities, cells, sensitivity=0.1, exceedance={"tilt": 0})
    stored = stored_arrays(spec, tmp_path)
    solves, _, reached_goal = stored["counts"]
    assert solves == 128  # the first round
    assert reached_goal
    assert "indices.tilt" not in stored
    value, low, high = stored["statistic.tilt/mean"]
    assert low < value == 0 < high < 1e-8 * unit
    assert stored["statistic.tilt/p>0"][0] == 0
    assert np.isfinite(stored["total.tilt/mean"]).all()


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-15), (300, 1e-9)])
def test_a_tiny_but_real_variation_gets_its_sobol_indices(tmp_path, offset, unit):
    """The middle of the rod is at q / (8 k), a product of two independent factors."""
    problem = {"source": f"{unit}*q", "dirichlet": {"everywhere": offset}}
    quantities = {"mid": {"kind": "point", "at": [0.5]}}
    spec = rod_spec(problem, quantities, sensitivity=0.05, finer_solves=0)
    value, low, high = stored_arrays(spec, tmp_path)["indices.mid"].T
    relative_variances = np.array([4 / 3 / np.log(3) ** 2 - 1, 1 / 16])  # of 1 / k and of q
    interaction = relative_variances.prod()
    parts = np.append(relative_variances, relative_variances + interaction)
    exact = parts / (relative_variances.sum() + interaction)
    assert (np.abs(value - exact) < high - low).all()
    assert (high - low < 0.101).all()


def test_a_constant_is_named_and_only_the_mean_that_misses_its_goal_is_marked(tmp_path):
    quantities = {
        "tilt": {"integrand": "q*(x - 0.5)"},
        "easy": {"integrand": "1000 + k"},
        "hard": {"integrand": "u"},
    }
    goals = {"relative_error": 1e-4, "sensitivity": 0.001, "max_solves": 400, "finer_solves": 0}
    spec = rod_spec({"dirichlet": {"everywhere": 0}}, quantities, cells=7, **goals)
    output = printed_by_study(spec, tmp_path)
    assert "tilt is 0 in every sample" in output
    assert "tilt has no Sobol indices" in output
    rows = read_rows(tmp_path / "results/s/propagation.csv")
    marked = [(row["quantity"], row["statistic"], row["caution"]) for row in rows if row["caution"]]
    assert marked == [("hard", "mean", "budget")]
    indices = read_rows(tmp_path / "results/s/sensitivity.csv")
    assert {row["caution"] for row in indices} == {"budget"}
