"""Statistics when some samples have no solution, which makes them conditional on one existing.

The problem is a rod with the diffusivity k - limit, for a normal k. It has no solution where that
is negative. The flux that enters at the tip is proportional to the diffusivity, so u at the tip is
exactly k. `solver.failures` is the *allowance*, the fraction of samples that may fail.

`stored` holds the arrays that a study would store (see `stored_arrays.py`). A `statistic` is a
value with the two ends of its 95% interval.
"""

import numpy as np
import pytest
from coverage_checks import nearly_covers
from helpers import read_rows, run_cli, write_spec
from scipy import stats

from benchmarks.repeats import RepeatedPropagation
from reprolab.errors import SolveError
from reprolab.questions.propagation.means.middle_level import MiddleLevel
from reprolab.questions.propagation.means.procedure import MeansSampling


def rod_spec(failure_rate, allowance, **propagation):
    diffusivity = f"(k - {5 + stats.norm.ppf(failure_rate)})"
    return {
        "geometry": {"kind": "grid", "cells": [4]},
        "inputs": {"k": {"kind": "normal", "mean": 5}},
        "problem": {
            "diffusivity": diffusivity,
            "dirichlet": {"left": 0},
            "flux": {"right": f"k*{diffusivity}"},
        },
        "solver": {"failures": allowance},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
        "propagation": propagation,
    }


def force_coarse_mesh(sampling, levels):
    """Accept the coarser mesh as the control variate without the trial, which failures rule out."""
    return MiddleLevel(
        kind="coarser",
        relative_cost=0.1,
        probe_values=sampling.read_probes("true")["true"],
        pilot_values=np.array([[4.0], [7.0]]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("control_variate", ["none", "network", "coarser"])
def test_statistics_are_conditional_and_a_probability_allows_for_unsolved_samples(
    tmp_path, monkeypatch, control_variate
):
    spec = rod_spec(0.2, 0.3, relative_error=0.004, quantiles=[0.1], exceedance={"tip": 6})
    if control_variate == "network":
        spec |= {"network": {"kind": "linear", "output_rank": 1}, "data": {"samples": 32}}
    if control_variate == "coarser":
        monkeypatch.setattr(MeansSampling, "_choose_middle_level", force_coarse_mesh)
    network = "good" if control_variate == "network" else "none"
    stored = RepeatedPropagation(spec, network, tmp_path).arrays(seed=0)
    assert ("coarser" in stored) == (control_variate == "coarser")

    exact = stats.truncnorm(stats.norm.ppf(0.2), np.inf, 5)
    assert nearly_covers(*stored["statistic.tip/mean"], exact.mean(), max_width=0.01)
    assert nearly_covers(*stored["statistic.tip/std"], exact.std(), max_width=0.2)
    assert nearly_covers(*stored["statistic.tip/q0.1"], exact.ppf(0.1), max_width=0.05)
    assert abs(stored["field.mean"][-1] - exact.mean()) < 2 * stored["field.mean_error"][-1] < 0.1
    assert stored["total.tip/mean"][0] < stored["statistic.tip/mean"][0]
    _, _, reached_goal = stored["counts"]
    assert reached_goal

    value, low, high = stored["statistic.tip/p>6"]
    assert abs(value - stats.norm.sf(1)) < 2 * (value - low) < 0.06
    assert high == pytest.approx(stats.norm.sf(1) + 0.2, abs=0.04)


def test_bad_luck_in_the_first_round_leads_to_more_samples_instead_of_an_error(tmp_path):
    spec = rod_spec(0.01, 0.02, relative_error=0.5, finer_solves=0)
    propagation = RepeatedPropagation(spec, "none", tmp_path)
    counts = [propagation.estimates(seed).failure_counts for seed in range(25)]
    failed, attempts = np.transpose(counts)
    assert (failed <= 0.02 * attempts).all()
    assert attempts.max() > 140  # the first round has 128 solves


@pytest.mark.parametrize(
    ("failure_rate", "allowance", "message"),
    [
        (0.05, 0, r"propagation sample \d+ \(seed 0\), with k = \d\.\d+: .*set solver.failures"),
        (0.05, 0.02, "solver.failures allows 2%"),
        (0.999, 0.02, "solver.failures allows 2%"),
    ],
)
def test_too_many_failures_end_the_study_with_advice(tmp_path, failure_rate, allowance, message):
    spec = rod_spec(failure_rate, allowance, relative_error=0.5)
    with pytest.raises(SolveError, match=message):
        RepeatedPropagation(spec, "none", tmp_path).arrays(seed=0)


@pytest.mark.slow
def test_a_study_lists_its_failures_marks_its_rows_and_refuses_sobol_indices(tmp_path):
    spec = rod_spec(0.04, 0.1, sensitivity=True, exceedance={"tip": 9}, probability_error=0.2)
    write_spec(tmp_path / "s.yaml", spec)
    output = " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    assert "are conditional on a solution" in output
    assert "sensitivity is refused" in output

    results = tmp_path / "results" / "s"
    failures = read_rows(results / "tables" / "propagation_failures.csv")
    assert failures
    assert all(float(row["inputs"].removeprefix("k = ")) < 3.25 for row in failures)
    rows = read_rows(results / "propagation.csv")
    assert [row["caution"] for row in rows] == ["conditional", "conditional", "unsolved"]
    probability = rows[-1]
    assert float(probability["value"]) == pytest.approx(stats.norm.sf(4), rel=0.3)
    assert 0.04 < float(probability["high"]) < 0.1
    assert run_cli(tmp_path, "verify", "s").status == 0
