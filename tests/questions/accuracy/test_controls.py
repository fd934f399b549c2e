"""The controls that start from the nearest training solution, and the reduced corrector's errors.

`m` holds inputs and `u` solutions, with one row for each sample. Metrics of errors are in percent.
"""

import numpy as np
import pytest
from helpers import SMALL, relative, tracked_run, write_spec

from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.recording import describe_run
from reprolab.pipeline.workers import Workers
from reprolab.questions.accuracy import GLOSSARY, QUESTION, files
from reprolab.questions.accuracy.methods import Methods
from reprolab.questions.accuracy.nearest import NearestSolution
from reprolab.report.display import displayed_keys, heading_of
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.records.record import run_metrics, run_params
from reprolab.study.records.runs import answers_in
from reprolab.study.records.training_summary import offline_costs

SAMPLES, TEST_SAMPLES, TOLERANCE = 70, 12, 1e-4
# The temperature T is in kelvin and the conductivity k spans decades, so raw distances mislead.
ROD = {
    "geometry": {"kind": "grid", "cells": [24]},
    "inputs": {
        "k": {"kind": "uniform", "low": -2, "high": 1, "transform": "1e6*exp(w)"},
        "q": {"kind": "uniform", "low": 1e-3, "high": 3e-3},
        "T": {"kind": "uniform", "low": 300, "high": 301},
    },
    "problem": {
        "diffusivity": "k/1e6*(1 + u^2)",
        "source": "1000*q",
        "dirichlet": {"left": 0, "right": "T - 300"},
    },
    "data": {"samples": SAMPLES, "test_samples": TEST_SAMPLES},
    "network": {"kind": "linear", "input": "w", "output_rank": 6},
    "evaluation": {
        "tolerance": TOLERANCE,
        "quantities": {"heat": {"integrand": "u"}},
        "mesh_error_samples": 0,
        "out_of_distribution": {"inputs": {"q": {"low": 3e-3, "high": 5e-3}}, "samples": 4},
    },
}


def evaluate(folder, spec, phases=("data", "train", "evaluate")):
    study = load_spec(write_spec(folder / "s.yaml", spec))
    return run_phases(study, folder / "results", phases, Workers(1)).plans[0]


def rows_of(samples, count):
    return [samples.first_solved_rows(count, name) for name in "mu"]


def findings_of(plan):
    run = describe_run(plan)
    runs = [tracked_run(run_metrics(run), **run_params(run))]
    return QUESTION.report(answers_in(runs, QUESTION.result))


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("rod"), ROD)


def nearest_by_hand(plan, m):
    """Search by brute force, in the raw values w divided by their standard deviations."""
    training_m, training_u = rows_of(plan.training, SAMPLES)
    stored, queries = (np.column_stack([np.log(x[:, 0]), x[:, 1:]]) for x in (training_m, m))
    deviations = stored[: plan.spec.data.training_rows].std(axis=0)
    distances = np.linalg.norm((queries[:, None] - stored) / deviations, axis=2)
    return training_u[distances.argmin(axis=1)]


@pytest.mark.parametrize(("stream", "prefix"), [("test", ""), ("shifted", "ood_")])
def test_the_control_starts_from_the_nearest_sample_in_any_units(rod, stream, prefix):
    m, u = rows_of(*rod.tests[stream])
    guesses = nearest_by_hand(rod, m)
    stepped = model_for(rod).newton_step(m, guesses)
    heat_errors = np.trapezoid(stepped - u, dx=1 / 24)
    metrics = QUESTION.read(rod).metrics()
    assert metrics[f"{prefix}nearest_guess_mean"] == pytest.approx(
        100 * relative(guesses, u).mean()
    )
    assert metrics[f"{prefix}nearest_corrected_mean"] == pytest.approx(
        100 * relative(stepped, u).mean()
    )
    assert metrics[f"{prefix}quantity/heat/nearest_corrected_error"] == pytest.approx(
        np.abs(heat_errors).mean()
    )


@pytest.mark.parametrize("transform", ["exp(w)", "1 + w^2"])  # the second has no inverse
def test_a_training_sample_is_its_own_nearest_among_long_fields(tmp_path, transform):
    spec = SMALL | {
        "prior": SMALL["prior"] | {"transform": transform},
        "geometry": {"kind": "grid", "cells": [9, 9]},
        "data": {"samples": 80, "test_samples": 2},
    }
    plan = evaluate(tmp_path, spec, ["data"])
    m, u = rows_of(plan.training, 80)
    assert m.shape[1] == 100  # more values than the search has coordinates
    assert np.array_equal(NearestSolution(plan)(m[::-1]), u[::-1])


def test_the_timed_solves_reach_their_tolerance(rod):
    model = model_for(rod)
    m, u = rows_of(*rod.tests["test"])
    guesses = nearest_by_hand(rod, m)
    guesses[0] = np.nan
    guesses[1] *= -3
    for start in (guesses, None):
        assert relative(model.solve_from(m, start), u).max() < 1e-9
        assert 1e-9 < relative(model.solve_from(m, start, TOLERANCE), u).max() < TOLERANCE
    assert relative(model.solve(m), u).max() < 1e-12  # the looser tolerance has not stuck


def test_each_method_is_timed_and_tabulated(rod):
    tables = {table.name: table for table in findings_of(rod).tables}
    times = {row["method"]: row["query_ms"] for row in tables["tables/methods"].rows}
    expected = {"nearest_solve", "tolerance_solve", "tolerance_nearest", "tolerance_corrected"}
    assert expected < times.keys() and min(times.values()) > 0
    assert "nearest_corrected_mean" in displayed_keys(tables["accuracy"])


def test_an_earlier_releases_evaluation_is_reused_without_the_control(tmp_path):
    plan = evaluate(tmp_path, ROD)
    file = files.evaluation(plan)
    metadata = file.metadata()
    del metadata["query_repeats"]
    for key in ("query_seconds", "query_rounds"):
        released = "solve", "corrected", "batched_prediction", "prediction"
        metadata[key] = {name: metadata[key][name] for name in released}
    file.write(file.arrays(), metadata)
    files.nearest_control(plan).path.unlink()

    plan = evaluate(tmp_path, ROD)
    assert not [name for name in QUESTION.read(plan).metrics() if "nearest" in name]
    assert "and a full solve" in " ".join(findings_of(plan).summaries[0].answer)
    file.path.unlink()
    assert "nearest_guess_mean" in QUESTION.read(evaluate(tmp_path, ROD)).metrics()


def test_a_poor_network_gets_no_credit_for_the_correctors_further_steps(tmp_path):
    spec = ROD | {
        "inputs": ROD["inputs"] | {"k": ROD["inputs"]["k"] | {"low": -5}},
        "data": {"samples": SAMPLES, "test_samples": 40},  # which are two batches
        "network": ROD["network"] | {"output_rank": 1},
    }
    plan = evaluate(tmp_path, spec)
    m, u = rows_of(*plan.tests["test"])
    stepped = model_for(plan).newton_step(m, predictor_for(plan)(m), strict=False)
    network = QUESTION.read(plan).network
    errors = network.test
    assert errors.single_step_mean == pytest.approx(100 * relative(stepped, u).mean())
    assert errors.quantities["heat"].single_step_error == pytest.approx(
        np.abs(np.trapezoid(stepped - u, dx=1 / 24)).mean()
    )
    assert errors.corrected_mean < errors.controls.nearest_corrected_mean < errors.single_step_mean
    assert not errors.beats_controls and network.costs.break_even_corrected_low == np.inf
    methods = Methods.of(errors, network.costs, offline_costs(plan))
    assert methods.by_name["nearest_corrected"] in methods.baselines(methods.by_name["corrected"])
    # The rounds use the first batch alone, and so would miss the further steps of the second.
    timings = files.evaluation(plan).metadata()
    assert "corrected" in timings["query_repeats"].keys() - timings["query_rounds"].keys()

    findings = findings_of(plan)
    assert "as accurate as one from the prediction" in " ".join(findings.summaries[0].answer)
    tables = {table.name: table for table in findings.tables}
    assert "single_step_mean" in displayed_keys(tables["tables/headline"])
    assert [name for name in QUESTION.read(plan).metrics() if not GLOSSARY.meaning_of(name)] == []


@pytest.fixture(scope="module")
def reduced_rod(tmp_path_factory):
    spec = ROD | {"network": ROD["network"] | {"reduced_corrector": True}}
    return evaluate(tmp_path_factory.mktemp("reduced"), spec)


@pytest.mark.slow
@pytest.mark.parametrize(("stream", "prefix"), [("test", ""), ("shifted", "ood_")])
def test_the_reduced_correctors_metrics_are_those_of_its_results(reduced_rod, stream, prefix):
    m, u = rows_of(*reduced_rod.tests[stream])
    predictor = predictor_for(reduced_rod)
    corrector = predictor.reduced_corrector_for(model_for(reduced_rod))
    results = corrector.correct(m, predictor(m))
    errors = relative(np.array([result.u for result in results]), u)
    methods = np.array([result.method for result in results])
    heat = [result.quantities["heat"].corrected for result in results]
    control = corrector.correct(m, nearest_by_hand(reduced_rod, m), extra_steps=True)
    expected = {
        "reduced_mean": 100 * errors.mean(),
        "reduced_median": 100 * np.median(errors),
        "reduced_max": 100 * errors.max(),
        "reduced_newton_percent": 100 * np.mean(methods == "newton"),
        "reduced_solve_percent": 100 * np.mean(methods == "solve"),
        "quantity/heat/reduced_error": np.abs(heat - np.trapezoid(u, dx=1 / 24)).mean(),
        "nearest_reduced_mean": 100 * relative(np.array([each.u for each in control]), u).mean(),
    }
    if (estimated := (methods == "reduced") & (errors > 1e-9)).any():
        ratios = (np.array([result.error for result in results]) / errors)[estimated]
        expected["reduced_estimate_within"] = 100 * np.mean(np.abs(np.log2(ratios)) <= 1)
        expected["reduced_estimate_too_low"] = 100 * np.mean(ratios < 0.5)
    metrics = QUESTION.read(reduced_rod).metrics()
    assert {name: metrics[prefix + name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert metrics[f"{prefix}reduced_tolerance_error_max"] < 100 * TOLERANCE


@pytest.mark.slow
def test_the_reduced_corrector_leads_the_report_and_changes_no_other_error(rod, reduced_rod):
    without, metrics = (QUESTION.read(plan).metrics() for plan in (rod, reduced_rod))
    errors = {name: value for name, value in without.items() if not name.startswith("cost_")}
    assert {name: metrics[name] for name in errors} == pytest.approx(errors)
    assert [name for name in metrics if not GLOSSARY.meaning_of(name)] == []

    findings = findings_of(reduced_rod)
    assert findings.summaries[0].answer[0].startswith("With the reduced corrector, the error is")
    assert "tables/reduced" in {table.name for table in findings.tables}
    assert all(heading_of(table, key) for table in findings.tables for key in displayed_keys(table))
