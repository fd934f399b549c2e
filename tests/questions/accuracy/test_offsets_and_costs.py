"""Training and its verdict do not depend on offsets or units, and claim only supported gains.

An *offset* is a constant added to the solution, as between degrees Celsius and kelvin. A solution's
*variation* is its norm once its spatial mean is subtracted. The *verdict* is a study's summary in
words. The *break-even count* is the number of queries after which a network repays its training.
`m` holds inputs and `u` solutions, with one row for each sample.
"""

import math
import re

import numpy as np
import pytest
from helpers import tracked_run, write_spec

from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.recording import describe_run
from reprolab.pipeline.workers import Workers
from reprolab.questions.accuracy import QUESTION
from reprolab.questions.accuracy.result import AccuracyResult
from reprolab.questions.accuracy.statistics import break_even_interval, paired_saving
from reprolab.report.verdict import verdict_text
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.records.record import run_metrics, run_params
from reprolab.study.records.runs import answers_in

P_LAPLACIAN = """import ufl
def residual(u, v, m, domain):
    g = ufl.grad(u)
    return (m * (0.01 + ufl.dot(g, g)) ** 2 * ufl.dot(g, ufl.grad(v)) - v) * domain.dx()
"""


def wall_spec(case, offset=0, length=1):
    """Return the same linear heat conduction problem for any offset and any unit of length."""
    problem = {"diffusivity": f"exp(k)*{length**2}", "source": f"q*sin(9*x/{length})"}
    if case == "convective":
        problem["flux"] = {"left": f"{length}*({offset} - u)"}
    else:
        problem["dirichlet"] = {"left": offset, "right": f"{offset} + 0.01*q"}
    spec = {
        "geometry": {"kind": "grid", "cells": [5], "size": [length]},
        "inputs": {
            "k": {"kind": "uniform", "low": -1, "high": 1, "blocks": [5]},
            "q": {"kind": "uniform", "low": 1, "high": 3},
        },
        "problem": problem,
        "data": {"samples": 30, "test_samples": 6},
        "network": {"kind": "linear", "output_rank": 3},
        "evaluation": {"norm": "L2", "quantities": {"t": {"kind": "point", "at": [0.3 * length]}}},
    }
    if case == "in time":
        spec |= {"time": {"end": 0.1, "steps": 4, "initial": offset}}
    if case == "trained":  # the states span two dimensions, and round-off would pick the others
        del spec["inputs"]["k"]["blocks"]
        spec |= {"network": {}, "optimizer": {"kind": "adamw", "steps": 20}}
    return spec


def train_and_evaluate(folder, spec):
    """Run a study up to its report, and return the plan of its one case."""
    study = load_spec(write_spec(folder / "s.yaml", spec))
    phases = "data", "train", "evaluate"
    return run_phases(study, folder / "results", phases, Workers(1)).plans[0]


def findings(plan, keep=lambda name: True, **overrides):
    """Return the report's contents, from the metrics that `keep` accepts and with `overrides`."""
    run = describe_run(plan)
    metrics = {name: value for name, value in run_metrics(run).items() if keep(name)} | overrides
    return QUESTION.report(answers_in([tracked_run(metrics, **run_params(run))], AccuracyResult))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["trained", "convective", "in time"])
def test_kelvin_and_millimetres_change_neither_the_network_nor_its_warnings(tmp_path, case):
    original = train_and_evaluate(tmp_path / "original", wall_spec(case))
    converted = train_and_evaluate(tmp_path / "converted", wall_spec(case, offset=300, length=1000))
    m = original.tests["test"][0].first_solved_rows(6, "m")
    expected = predictor_for(original)(m)
    predicted = predictor_for(converted)(m) - 300
    assert predicted == pytest.approx(expected, abs=1e-4 * np.ptp(expected))

    original_metrics = run_metrics(describe_run(original))
    converted_metrics = run_metrics(describe_run(converted))
    for name in ("validation_mean", "nn_mean_of_variation", "mesh_error_mean_of_variation"):
        assert converted_metrics[name] == pytest.approx(original_metrics[name], rel=1e-3)
    # Relative to the norm, the offset does hide the error.
    assert converted_metrics["nn_mean"] < 0.01 * original_metrics["nn_mean"]

    def openings(report):  # The answer's last line is left out, because it depends on timings.
        (summary,) = report.summaries
        return [line[:20] for line in (*summary.answer[:-1], *summary.trust)]

    original_report = findings(original)
    converted_report = findings(converted)
    assert "discretization error is about" in original_report.warnings[0]
    assert converted_report.warnings == original_report.warnings
    assert openings(converted_report) == openings(original_report)


@pytest.fixture(scope="module")
def overshooting(tmp_path_factory):
    """Return the plan of a p-Laplacian, whose Newton step from a poor guess often overshoots."""
    folder = tmp_path_factory.mktemp("overshooting")
    (folder / "p.py").write_text(P_LAPLACIAN)
    spec = {
        "geometry": {"kind": "grid", "cells": [10]},
        "prior": {"length": 0.5, "std": 1, "transform": "exp(w)"},
        "problem": {"kind": "python", "path": "p.py", "dirichlet": {"everywhere": 0}},
        "solver": {"initial": "x*(1 - x)"},
        "data": {"samples": 30, "test_samples": 24},
        "network": {"kind": "linear", "input": "w"},
        "evaluation": {"norm": "L2"},
    }
    return train_and_evaluate(folder, spec)


def test_errors_of_variation_and_the_count_made_worse_are_the_true_ones(overshooting):
    plan = overshooting
    m, u = (plan.tests["test"][0].first_solved_rows(24, name) for name in "mu")
    guesses = predictor_for(plan)(m)

    def squared_l2(rows):  # exact for linear elements
        left, right = rows[:, :-1], rows[:, 1:]
        return (left * left + left * right + right * right).mean(axis=1) / 3

    stepped = model_for(plan).newton_step(m, guesses, strict=False)
    corrected = np.array([each.u for each in model_for(plan).correct(m, guesses, norm="L2")])
    before = squared_l2(guesses - u)
    after = squared_l2(corrected - u)
    variation = squared_l2(u - np.trapezoid(u, dx=0.1)[:, None])
    errors = QUESTION.read(plan).network.test
    assert errors.of_variation.nn_mean == pytest.approx(100 * np.sqrt(before / variation).mean())
    assert errors.of_variation.corrected_mean == pytest.approx(
        100 * np.sqrt(after / variation).mean()
    )
    assert errors.estimates.worse_count == (after >= before).sum() == 0
    assert errors.estimates.continued_count >= (squared_l2(stepped - u) >= before).sum() > 0
    assert "one Newton step was not enough" in " ".join(findings(plan).warnings)
    assert QUESTION.read(plan).network.costs.newton_step_ms > 0


def test_the_verdict_gives_a_break_even_only_for_a_step_that_gains(overshooting):
    def verdict(corrected_error, count, low, high):
        overrides = {"nn_mean_of_variation": 0.61, "corrected_mean_of_variation": corrected_error}
        overrides |= {f"{name}_corrected_mean": 1e9 for name in ("zero", "mean", "nearest")}
        names = (f"cost_break_even_corrected{end}" for end in ("", "_low", "_high"))
        overrides |= zip(names, (count, low, high), strict=True)
        return findings(overshooting, **overrides).summaries[0].answer[-1]

    assert "about 7,400 predictions (95% interval: 6,000 to 9,100)" in verdict(
        0.01, 7412, 6011, 9111
    )
    assert "repays nothing" in verdict(0.60, 7412, 6011, 9111)
    assert "too small" in verdict(0.01, math.inf, 6011, math.inf)
    assert "never repays" in verdict(0.01, math.inf, math.inf, math.inf)


def test_the_tables_of_an_earlier_release_are_built_without_the_new_metrics(overshooting):
    newer_metric = re.compile("variation|break_even_.*_(low|high)|nearest")
    report = findings(overshooting, keep=lambda name: not newer_metric.search(name))
    assert {"accuracy", "tables/sources", "tables/costs"} <= {table.name for table in report.tables}
    assert "variation" not in verdict_text(report)
    assert not re.search("pays .*after", verdict_text(report))


def test_break_even_needs_a_saving_that_the_timings_show():
    random = np.random.default_rng(0)
    covered = []  # whether each interval holds the true count, 100 / (1 - 0.5)
    for _ in range(200):
        solve, equal, faster, slower = random.normal([1, 1, 0.5, 2], 0.1, (10, 4)).T
        count, low, high = break_even_interval([paired_saving(100, solve, faster)])
        covered.append(100 < low <= 200 <= high < 800 and low < count < high)
        assert break_even_interval([paired_saving(100, solve, equal)])[0] == math.inf
        assert break_even_interval([paired_saving(100, solve, slower)]) == (math.inf,) * 3
    assert np.mean(covered) >= 0.95
