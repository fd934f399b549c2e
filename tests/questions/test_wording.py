"""The words in which summaries state a question, from the settings that a run has tracked."""

import pytest
from helpers import tracked_run, write_spec

from reprolab.questions import findings_of
from reprolab.questions.design.formulation import statistics_in_words
from reprolab.questions.wording import described_runs, quantity_definitions, summary_of
from reprolab.report.verdict import verdict_text
from reprolab.study.loading import load_spec
from reprolab.study.records.record import run_params

ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2, "blocks": [2]}, "f": 3},
    "problem": {"diffusivity": "k", "source": "f", "dirichlet": {"left": 0}},
}
IN_TIME = ROD | {"time": {"end": 2, "steps": 4}}
BEAM = ROD | {
    "geometry": {"kind": "grid", "cells": [2, 2]},
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}},
    "problem": {"kind": "elasticity", "young": "k", "dirichlet": {"left": [0, 0]}},
}


def params_of(spec, quantity, folder):
    path = write_spec(folder / "s.yaml", spec | {"evaluation": {"quantities": {"q": quantity}}})
    (case,) = load_spec(path).cases
    return run_params({"spec": case.spec.portable()})


@pytest.mark.parametrize(
    ("spec", "quantity", "words"),
    [
        (ROD, {"integrand": "u**2"}, "the integral of u^2 over the domain"),
        (ROD, {"kind": "flux", "boundary": "left"}, 'the inflow of u through the boundary "left"'),
        (IN_TIME, {"kind": "point", "at": [1]}, "the value of u at x = 1 at t = 2"),
        (
            IN_TIME,
            {"kind": "max", "time": "mean"},
            "the time average of the maximum of u over the domain",
        ),
        (
            BEAM,
            {"kind": "point", "at": [1, 0.5]},
            "the value of the displacement along x at (1, 0.5)",
        ),
        (
            BEAM,
            {"integrand": "abs(u)", "component": 1, "boundary": "right"},
            'the integral of abs(u) over the boundary "right", with u for the displacement along y',
        ),
    ],
)
def test_a_quantity_is_defined_with_its_component_place_and_time(tmp_path, spec, quantity, words):
    run = tracked_run({}, **params_of(spec, quantity, tmp_path))
    assert quantity_definitions(run, ["q"]) == [f'Here "q" is {words}.']


def test_a_cvar_is_said_in_words():
    assert statistics_in_words(["mean(a)", "cvar(sqrt(b), 0.99) <= 1"]) == {
        "cvar(sqrt(b), 0.99)": "the mean of the largest 1% of the values of sqrt(b) (its "
        "conditional value at risk)"
    }


def test_a_sweep_is_summarized_once_for_each_question_that_it_asks():
    noises = {1: "0.1", 2: "0.1", 3: "0.5"}
    runs = [
        tracked_run({"validation_mean": 1 / number}, number, 3, **{"inference.noise": noise})
        for number, noise in noises.items()
    ]
    summary = summary_of(
        "Posterior",
        described_runs(runs, "inference"),
        lambda run: ["Same."],
        lambda run: [f"Noise {run.params['inference.noise']}.", "Shared."],
        lambda run: [],
    )
    assert summary.question[0] == "Same." and "network 2 and network 3" in summary.question[1]
    assert summary.answer == ["Network 2: Noise 0.1.", "Network 3: Noise 0.5.", "Shared."]


def statistics_run(folder, mean, half_width, std, **changes):
    """Return a run with a network, in which the quantity q has this mean and standard deviation."""
    ends = {"value": 0, "low": -half_width, "high": half_width}
    metrics = {
        f"propagation/q/{statistic}/{end}": round(value + distance, 12)
        for statistic, value in (("mean", mean), ("std", std))
        for end, distance in ends.items()
    }
    names = "reached", "predictions", "plain_solves"
    metrics |= {f"propagation_{name}": 1 for name in names}
    metrics |= {"propagation_solves": 128, "propagation_probes": 6}
    metrics |= {"cost_propagation_s": 1, "cost_plain_monte_carlo_s": 1}
    return tracked_run(metrics | changes, **params_of(ROD, {"kind": "max"}, folder))


def test_each_cost_stands_beside_the_error_that_it_buys(tmp_path):
    """With std / mean = 1/2, Monte Carlo needs (1.96 / 2 / 0.01)^2 = 9,604 solves to reach 1%."""
    forecasts = {"propagation_no_network_solves": 2000, "cost_no_network_s": 1}
    run = statistics_run(tmp_path, 2, 0.001, 1, propagation_plain_solves=9604, **forecasts)
    (costs,) = (each for each in findings_of([run]).tables if each.name.endswith("_costs"))
    errors = {row["method"]: row["error"] for row in costs.rows}
    assert errors["network and solves"] == pytest.approx(0.05)
    assert errors["plain Monte Carlo"] == pytest.approx(1)
    assert errors["no network, extrapolated"] is None


def test_a_mean_near_zero_gets_no_percentage_and_the_solves_match_the_table(tmp_path):
    findings = findings_of([statistics_run(tmp_path, 0.01, 0.06, 1.01)])

    (summary,) = (item for item in findings.summaries if item.title == "Statistics")
    assert "if the input k (one value in each of 2 blocks) is random?" in summary.question[0]
    assert summary.answer[0] == "The mean of q is 0.01 on this mesh (95% interval: -0.05 to 0.07)."
    trust = " ".join(summary.trust)
    assert "±0.06 (95%), which is more than that mean" in trust
    assert "rest on 128 finite element solves" in trust
    assert findings.tables[0].rows[0]["solves"] == 128
    assert "390 solves on this mesh: 128 for the statistics; 256 to train" in verdict_text(findings)
