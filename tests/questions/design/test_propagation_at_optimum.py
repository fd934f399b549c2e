"""Tests that `propagation` in a design study gives the statistics at the optimal design.

A spec describes a study, and a plan is one of its cases with the paths of its files. The references
are closed forms, and the *second spec* that a user would otherwise write, with the optimum typed
in. A statistic's *total* interval includes the discretization error, which is found on finer
meshes.
"""

import numpy as np
import pytest
from design_studies import run_command, run_plan
from helpers import read_rows, run_cli, write_spec
from scipy.stats import norm

from reprolab.questions.design.optimum import files
from reprolab.questions.design.optimum.result import read
from reprolab.questions.propagation import QUESTION as PROPAGATION

pytestmark = pytest.mark.xdist_group("design")

PHASES = ("data", "train", "optimize", "propagate")
LOAD = {"kind": "normal", "mean": 4, "std": 0.5}
# The tip is at (q + r)/a, and q + r has the mean 4 and the variance 0.5^2 + 0.25^2.
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {
        "q": LOAD,
        "a": {"kind": "design", "low": 1, "high": 6, "initial": 5},
        "r": {"kind": "normal", "std": 0.25},
    },
    "problem": {"diffusivity": "a", "flux": {"right": "q + r"}, "dirichlet": {"left": 0}},
    "data": {"samples": 32, "test_samples": 4},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
    "design": {"minimize": "a + mean(tip)"},  # which is least at a = 2
    "propagation": {"relative_error": 0.005},
}
LOAD_STD = np.hypot(0.5, 0.25)


def statistics_of(plan):
    """Return the arrays of the propagation's file."""
    return PROPAGATION.files(plan)["propagation"].arrays()


def assert_covers(value, low, high, exact, max_relative_width):
    """Check a 95% interval, widened twofold so that no seed fails by chance."""
    slack = (high - low) / 2 + 1e-9 * abs(exact)
    assert low - slack <= exact <= high + slack
    assert high - low <= max_relative_width * abs(value)


@pytest.mark.slow
def test_the_command_reports_the_statistics_of_the_optimum(tmp_path):
    asked = {"exceedance": {"tip": 3}, "probability_error": 0.1, "sensitivity": 0.03}
    verdict, design = run_command(tmp_path, ROD | {"propagation": ROD["propagation"] | asked})
    a = float(design["a"]["value"])
    assert a == pytest.approx(2, rel=0.01)
    assert "The statistics hold at the optimal design" in verdict

    results = tmp_path / "results" / "spec"
    rows = {row["statistic"]: row for row in read_rows(results / "propagation.csv")}
    exact = {"mean": 4 / a, "std": LOAD_STD / a, "p>3": norm.sf(3 * a, 4, LOAD_STD)}
    for statistic, value in exact.items():
        interval = [float(rows[statistic][column]) for column in ("value", "low", "high")]
        assert_covers(*interval, value, max_relative_width=0.4)
    indices = read_rows(results / "sensitivity.csv")
    totals = {row["input"]: float(row["value"]) for row in indices if row["order"] == "total"}
    assert totals == pytest.approx({"q": 0.8, "r": 0.2}, abs=0.03)
    assert "What are the statistics at the optimal design?" in (results / "report.html").read_text()
    verification = run_cli(tmp_path, "verify", "spec")
    assert verification.status == 0 and "identical" in verification.out


@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize(
    "placing",
    [
        {},
        {"blocks": [2]},
        {"regions": ["first", "second"]},
        {"at": "cells", "filter": 0.4, "transform": "w^2"},
    ],
    ids=["scalar", "blocks", "regions", "filtered cells"],
)
def test_the_statistics_equal_those_of_a_second_spec(tmp_path, placing, offset):
    """Both studies draw the same samples, so even the intervals agree, on finer meshes too."""
    regions = {"first": "x < 0.5", "second": "x > 0.5"}
    shared = {
        "geometry": {"kind": "grid", "cells": [4], "regions": regions},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"heat": {}}},  # the integral of u, which the mesh affects
        "propagation": {"quantiles": [0.9]},
    }
    problem = {"source": "q", "dirichlet": {"left": offset}}
    design_study = shared | {
        "inputs": {"k": {"kind": "design", "low": 0.2, "high": 3} | placing, "q": LOAD},
        "problem": problem | {"diffusivity": "k"},
        "evaluation": {"quantities": {"heat": {}, "cost": {"integrand": "k"}}},
        "design": {"minimize": "mean(heat) + cost"},
    }
    plan = run_plan(tmp_path / "first", design_study, phases=PHASES)
    assert read(plan).is_converged

    k = files.optimum_file(plan).arrays()["best.m"][:-1]  # the last input is q
    k0, k1, k2, k3 = np.repeat(k, 4 // len(k)).tolist()
    typed_in = f"where(x < 0.5, where(x < 0.25, {k0}, {k1}), where(x < 0.75, {k2}, {k3}))"
    second_spec = shared | {"inputs": {"q": LOAD}, "problem": problem | {"diffusivity": typed_in}}
    expected = statistics_of(run_plan(tmp_path / "second", second_spec, phases=PHASES))

    actual = statistics_of(plan)
    for name in ("statistic.heat/mean", "statistic.heat/q0.9", "total.heat/mean", "field.mean"):
        assert actual[name] - offset == pytest.approx(expected[name] - offset, rel=1e-6, abs=1e-9)
    for name in ("statistic.heat/std", "field.std"):
        assert actual[name] == pytest.approx(expected[name], rel=1e-6, abs=1e-9)
    assert actual["statistic.cost/mean"][0] == pytest.approx(k.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ["network={kind: mlp, width: 16, input: w}", "optimizer={steps: 100}"],
        ["network={kind: linear, input_rank: 3, output_rank: 2}"],
        ["network={kind: deeponet, width: 8}", "optimizer={kind: adamw, steps: 1}"],
    ],
    ids=["trained", "linear", "untrained"],
)
def test_the_statistics_are_exact_with_any_network(tmp_path, settings):
    """With two blocks, the tip is at (q + r) times the mean of 1/a."""
    design = ["inputs.a.blocks=[2]", "design.minimize=cost + mean(tip)"]
    design += ["evaluation.quantities.cost={integrand: (1 + x)*a}", "propagation.sensitivity=0.05"]
    plan = run_plan(tmp_path, ROD, *design, *settings, phases=PHASES)
    flexibility = np.mean([1 / variable.value for variable in read(plan).variables.values()])
    statistics = statistics_of(plan)
    assert_covers(*statistics["statistic.tip/mean"], 4 * flexibility, max_relative_width=0.01)
    assert_covers(*statistics["statistic.tip/std"], LOAD_STD * flexibility, max_relative_width=0.3)
    assert statistics["indices.tip"][:, 0] == pytest.approx([0.8, 0.2, 0.8, 0.2], abs=0.05)


def test_a_changed_design_recomputes_the_statistics(tmp_path):
    for weight, best_a in ((1, 2), (4, 4)):
        objective = f"design.minimize=a + {weight}*mean(tip)"
        plan = run_plan(tmp_path, ROD, objective, phases=PHASES)
        assert statistics_of(plan)["statistic.tip/mean"][0] == pytest.approx(4 / best_a, rel=0.01)


def test_a_design_that_is_stored_anew_recomputes_the_statistics(tmp_path):
    """A later release may find another optimum for the same spec, under the same file name."""
    optimum = files.optimum_file(run_plan(tmp_path, ROD, phases=PHASES))
    optimum.write(optimum.arrays() | {"x": np.array([0.6])}, optimum.metadata())  # a = 4
    plan = run_plan(tmp_path, ROD, phases=PHASES)
    assert statistics_of(plan)["statistic.tip/mean"][0] == pytest.approx(1, rel=0.01)


def test_the_propagation_stage_finds_the_design_if_it_runs_first(tmp_path):
    """DVC knows no order between the stages of two questions."""
    plan = run_plan(tmp_path, ROD, phases=("data", "train", "propagate"))
    assert statistics_of(plan)["statistic.tip/mean"][0] == pytest.approx(2, rel=0.01)
    metadata = files.optimum_file(plan).metadata()  # which holds a run time
    assert files.optimum_file(run_plan(tmp_path, ROD)).metadata() == metadata


@pytest.mark.parametrize(
    "setting", ["design.max_iterations=1", "design.subject_to=mean(tip) <= 0.1"]
)
def test_statistics_without_an_optimum_say_so_and_are_marked(tmp_path, setting):
    verdict, design = run_command(tmp_path, ROD, "--set", setting)
    assert "the statistics are NOT those of an optimum" in verdict
    assert "hold at the best design tried" in verdict and "optimal design" not in verdict
    rows = read_rows(tmp_path / "results" / "spec" / "propagation.csv")
    assert all(row["caution"] for row in rows)
    assert float(rows[0]["value"]) == pytest.approx(4 / float(design["a"]["value"]), rel=0.01)


@pytest.mark.slow
def test_each_case_of_a_sweep_has_the_statistics_of_its_own_design(tmp_path):
    """The second limit cannot be met, so that case ends at the upper bound a = 6."""
    sweep = {"design.subject_to": ["mean(tip) <= 1", "mean(tip) <= 0.1"]}
    verdict, _ = run_command(tmp_path, ROD | {"sweep": sweep})
    assert "Each case's statistics hold at the final design" in verdict
    assert "for case 2, the statistics are NOT those of an optimum" in verdict
    rows = read_rows(tmp_path / "results" / "spec" / "propagation.csv")
    means = [row for row in rows if row["statistic"] == "mean"]
    assert [float(row["value"]) for row in means] == pytest.approx([1, 4 / 6], rel=0.01)
    assert [bool(row["caution"]) for row in means] == [False, True]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"inputs": ROD["inputs"] | {"q": 4, "r": 0}}, "propagation: needs a random input"),
        ({"design": None}, "a is a design input. Add design.minimize"),
    ],
)
def test_propagation_is_refused_without_a_random_input_or_an_objective(tmp_path, change, message):
    command = run_cli(tmp_path, "check", write_spec(tmp_path / "rod.yaml", ROD | change))
    assert command.status == 2
    assert message in command.err
