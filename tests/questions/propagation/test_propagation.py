"""A whole study's statistics, with a neural network as control variate, against exact ones.

The problem is the rod -k u'' = f on the unit interval, fixed at x = 0. Both k and f are log-normal,
so the tip's displacement u(1) = f / (2 k) is too. In an input's `transform`, w is its normal random
variable, and m is the transformed value. A *lab* is a folder with specs and their results.
"""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coverage_checks import covers, nearly_covers
from helpers import CHECKOUT, results_of, run_cli, stamps, write_spec
from scipy import stats

from benchmarks.repeats import RepeatedPropagation
from reprolab.questions.propagation.allocation import CostModel
from reprolab.questions.propagation.means import chunks
from reprolab.questions.propagation.means.procedure import MeansSampling
from reprolab.questions.propagation.section import Propagation
from reprolab.sampling.scrambles import Chunk

pytestmark = pytest.mark.xdist_group("propagation")  # so that one process builds the shared lab

TIP = stats.lognorm(s=0.5, scale=1e-6 / 2)  # in metres: k is near 1e9, and f near 1e3
TIP_QUANTITY = {"tip": {"kind": "point", "at": [1]}}
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {
        "k": {"kind": "normal", "std": 0.4, "transform": "1e9*exp(w)"},
        "f": {"kind": "normal", "std": 0.3, "transform": "1e3*exp(w)"},
    },
    "problem": {"diffusivity": "k", "source": "f", "dirichlet": {"left": 0}},
    "data": {"samples": 200},
    "network": {"kind": "mlp", "width": 16, "input": "w", "output_rank": 1},
    "optimizer": {"steps": 200, "jacobian_weight": 1},
    "evaluation": {"quantities": TIP_QUANTITY | {"root": {"integrand": "abs(u_x)^0.5"}}},
    "propagation": {"relative_error": 0.01, "quantiles": [0.05, 0.9], "exceedance": {"tip": 1e-6}},
}


@pytest.fixture(scope="module")
def finished_lab(tmp_path_factory):
    lab = tmp_path_factory.mktemp("rod")
    write_spec(lab / "specs" / "rod.yaml", ROD)
    outcome = run_cli(lab, "run", "specs/rod.yaml")
    assert outcome.status == 0, outcome.err
    assert "The mean of tip is between" in " ".join(outcome.out.split())
    return lab


def row_nearly_covers(row, exact, max_width):
    return nearly_covers(row["value"], row["low"], row["high"], exact, max_width)


def test_the_table_covers_the_exact_statistics(finished_lab):
    table = pd.read_csv(finished_lab / "results" / "rod" / "propagation.csv")
    assert list(table)[:6] == ["quantity", "statistic", "value", "low", "high", "solves"]
    assert table["total_low"].notna().eq(table["statistic"].isin(["mean", "std"])).all()
    rows = table.set_index(["quantity", "statistic"])
    exact_and_max_width = {
        "mean": (TIP.mean(), 0.02),
        "std": (TIP.std(), 0.3),
        "q0.05": (TIP.ppf(0.05), 0.3),
        "q0.9": (TIP.ppf(0.9), 0.3),
        "p>1e-06": (TIP.sf(1e-6), 0.8),
    }
    assert list(rows.loc["tip"].index) == list(exact_and_max_width)
    for name, (exact, max_width) in exact_and_max_width.items():
        assert row_nearly_covers(rows.loc["tip", name], exact, max_width), rows.loc["tip", name]

    # The integral of the root of the strain is 0.9% higher on four cells than in the exact PDE.
    root_mean, log_normal_factor = rows.loc["root", "mean"], np.exp(0.5**2 / 8)
    on_mesh = log_normal_factor * np.sqrt(1e-6 * np.array([1, 3, 5, 7]) / 8).mean()
    assert row_nearly_covers(root_mean, on_mesh, 0.02)
    assert covers(*root_mean[["total_low", "total_high"]], log_normal_factor * 2e-3 / 3, 0.05)

    means = table[table["statistic"] == "mean"]
    assert (means["high"] / means["value"] - 1).max() <= 0.01
    monte_carlo_solves = (1.96 * TIP.std() / TIP.mean() / 0.01) ** 2
    assert table["solves"][0] < 0.1 * monte_carlo_solves
    assert "What the statistics cost" in (finished_lab / "results/rod/report.html").read_text()


def test_the_fields_cover_the_exact_mean_and_standard_deviation(finished_lab):
    fields = np.load(finished_lab / "results" / "rod" / "propagations" / "fields-01.npz")
    x = np.linspace(0, 1, 5)
    shape = x * (2 - x)  # of u, relative to the tip
    assert (np.abs(fields["u.mean"] - TIP.mean() * shape) <= 2 * fields["u.mean_error"]).all()
    assert fields["u.mean_error"].max() < 0.02 * TIP.mean()
    assert fields["u.std"] == pytest.approx(TIP.std() * shape, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "goal", "max_median_widths"),
    [("good", 0.01, [0.2, 0.2, 0.8]), ("untrained", 0.09, [1.3, 0.4, 1.3])],
)
def test_intervals_cover_as_often_as_they_claim(tmp_path, network, goal, max_median_widths):
    spec = ROD | {"evaluation": {"quantities": TIP_QUANTITY}}
    propagation = RepeatedPropagation(spec, network, tmp_path)
    problem = replace(propagation.problem, settings=Propagation(relative_error=goal))
    costs = CostModel(solve=400, prediction=1, predictions_per_chunk=256)
    ends = []
    for seed in range(200):
        cache = propagation.new_cache(seed)
        sampling = MeansSampling(cache, problem, costs, cache.sampler.calibration["edges"])
        result = sampling.run(budget=1000)
        assert result.reached
        (tip,) = result.estimators
        intervals = tip.mean(), tip.std(), tip.quantile(0.9), tip.exceedance(1e-6)
        ends.append([(interval.low, interval.high) for interval in intervals])

    exact = np.array([TIP.mean(), TIP.std(), TIP.ppf(0.9), TIP.sf(1e-6)])
    low, high = np.moveaxis(ends, -1, 0)  # each is (seeds, statistics)
    coverage = np.mean((low <= exact) & (exact <= high), axis=0)
    assert coverage.min() >= 0.9
    assert coverage[0] <= 0.99  # the mean's interval is not needlessly wide
    widths = (high - low) / exact
    assert np.isfinite(widths).all()
    assert widths[:, 0].max() < 2.2 * goal
    assert (np.median(widths[:, 1:], axis=0) < max_median_widths).all()


@pytest.mark.slow
def test_a_study_resumes_on_two_workers_with_identical_results(finished_lab, tmp_path):
    lab = shutil.copytree(finished_lab, tmp_path / "lab")
    folder = lab / "results" / "rod" / "propagations"
    # The final statistics, and the first chunks of solves and of predictions in Sobol scramble 3.
    deleted = [*folder.glob("statistics-*"), *folder.glob("*/*s-03-000000000-*.npz")]
    assert len(deleted) == 3
    for path in deleted:
        path.unlink()
    kept = stamps(folder)
    assert run_cli(lab, "run", "specs/rod.yaml", "--workers", 2).status == 0
    assert kept.items() <= stamps(folder).items()  # no other file was computed again
    assert results_of(lab, "rod") == results_of(finished_lab, "rod")
    verification = run_cli(lab, "verify", "rod", "--details")
    assert verification.status == 0
    assert "identical        network 1, propagation" in verification.out


def test_an_exhausted_budget_is_reported_even_if_the_lab_has_no_propagate_stage(
    finished_lab, tmp_path, monkeypatch
):
    """A lab from an older release lacks that DVC stage, so its report stage does the sampling."""
    lab = shutil.copytree(finished_lab, tmp_path / "lab")
    unreachable = {"relative_error": 1e-6, "max_solves": 150, "max_predictions": 20_000}
    write_spec(lab / "specs" / "rod.yaml", ROD | {"propagation": unreachable})
    pipeline = (CHECKOUT / "dvc.yaml").read_text()
    (lab / "dvc.yaml").write_text(pipeline.replace("  propagate:", "  unknown:"))
    monkeypatch.setenv("DVC_STAGE", "report@rod")
    assert run_cli(lab, "stage", "report").status == 0
    results = lab / "results" / "rod"
    assert set(pd.read_csv(results / "propagation.csv")["solves"]) == {150}
    assert "the budget ran out" in (results / "tables" / "verdict.txt").read_text()


@pytest.mark.parametrize("network_input", ["w", "m"])
def test_predictions_have_the_same_distribution_with_and_without_a_solve(tmp_path, network_input):
    """A control variate is unbiased only if so.

    For a network on w, the unsolved samples skip the Gaussian field and draw its coordinates.
    """
    field = {"kind": "field", "length": 0.5, "std": 0.5, "transform": "1e9*exp(w)"}
    spec = ROD | {
        "inputs": ROD["inputs"] | {"k": field},
        "network": {"kind": "linear", "input": network_input},
    }
    sampler = RepeatedPropagation(spec, "good", tmp_path).new_cache(seed=0).sampler
    solved = chunks.solve_chunk(Chunk(0, range(1500)), sampler)
    unsolved = chunks.predict_chunk(Chunk(0, range(6000)), sampler)
    for column, edges in enumerate(sampler.calibration["edges"]):
        solved_cdf = np.searchsorted(np.sort(solved["control"][:, column]), edges, "right") / 1500
        assert np.abs(solved_cdf - unsolved["below"][column] / 6000).max() < 0.05
    # Both entries are the sums of the squares of the predicted solutions.
    assert solved["fields"][1, 1] / 1500 == pytest.approx(unsolved["fields"][1] / 6000, rel=0.15)
    costs = CostModel.from_array(sampler.calibration["costs"], cost_ratio=None)
    assert (costs.solve / costs.prediction > 100) == (network_input == "w")
