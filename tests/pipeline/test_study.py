"""A finished small study: its tables, its report, its predictions, and what a change recomputes.

In `finished_lab`, a user's project folder, the study "tiny" has trained two networks, on 40 and on
80 samples, that map a diffusivity m to the solution u. `lab` is a copy that a test may change. A
plan is one of these cases with the names of its files. In the tables, errors are in percent, "nn"
is the plain network and "corrected" is the network followed by one Newton step.
"""

import re

import meshio
import numpy as np
import pytest
from helpers import TINY, read_rows, relative, run_cli, stamps, write_spec

import reprolab
from reprolab.questions.design.paper.files import minimizer_files
from reprolab.study.loading import load_spec
from reprolab.study.plan import make_plans

pytestmark = pytest.mark.xdist_group("lab")


def plans_of(lab):
    return make_plans(load_spec(lab / "specs" / "tiny.yaml"), lab / "results" / "tiny")


def test_the_accuracy_table_agrees_with_the_public_functions(finished_lab):
    results = finished_lab / "results" / "tiny"
    rows = read_rows(results / "accuracy.csv")
    assert ",".join(rows[0]).startswith(
        "number,input_rank,output_rank,samples,"
        "nn_min,nn_max,nn_mean,corrected_min,corrected_max,corrected_mean,"
    )
    problem = reprolab.load_problem(finished_lab / "specs" / "tiny.yaml")
    for row, plan, test_count in zip(rows, plans_of(finished_lab), (10, 20), strict=True):
        test_samples, _ = plan.tests["test"]
        m = test_samples.first_solved_rows(test_count, "m")
        prediction = reprolab.load_surrogate(results, number=plan.number)(m)
        training_mean = plan.training.first_solved_rows(plan.spec.data.training_rows, "u").mean(
            axis=0
        )
        approximations = {
            "nn": prediction,
            "corrected": problem.correct(m, prediction).u,
            "zero_corrected": problem.correct(m, 0 * training_mean, single_step=True).u,
            "mean_corrected": problem.correct(m, training_mean, single_step=True).u,
        }
        solution = problem.solve(m)
        for name, u in approximations.items():
            mean_error = 100 * relative(u, solution).mean()
            assert float(row[f"{name}_mean"]) == pytest.approx(mean_error, rel=1e-5)
        assert int(row["test_samples"]) == test_count
        assert float(row["floor_mean"]) < float(row["nn_mean"])  # the error of projection alone
        assert float(row["nn_mean_low"]) < float(row["nn_mean"]) < float(row["nn_mean_high"])


def test_optimal_designs_are_scored_with_a_finite_element_solve(finished_lab):
    results = finished_lab / "results" / "tiny"
    row = read_rows(results / "minimizers.csv")[1]
    assert ",".join(row).startswith("number,design_nn,design_corrected,state_nn,state_corrected,")
    design_files = minimizer_files(plans_of(finished_lab)[1])
    true_optimum = design_files["true"].arrays()["m"]
    network_optimum = design_files["nn"].arrays()["m"]
    problem = reprolab.load_problem(results)
    x, y = problem.coordinates.T
    # The compliance is the integral of the flux, 0.1 on the top side, times the solution.
    compliance = 0.1 * np.trapezoid(problem.solve(network_optimum)[y == 1], x[y == 1])
    assert float(row["compliance_nn"]) == pytest.approx(compliance)
    assert float(row["design_nn"]) == pytest.approx(100 * relative(network_optimum, true_optimum))
    assert float(row["design_corrected"]) < 1 < float(row["design_nn"])


def test_error_estimates_bounds_and_tolerances_hold_in_and_out_of_distribution(finished_lab):
    rows = read_rows(finished_lab / "results" / "tiny" / "tables" / "estimates.csv")
    assert [row["set"] for row in rows] == ["test"] * 2 + ["out of distribution"] * 2
    for row in rows:
        assert float(row["nn_estimate_within"]) == float(row["corrected_estimate_within"]) == 100
        assert row["bound_violations"] == "0" and float(row["bound_ratio_min"]) >= 1
        assert float(row["tolerance_error_max"]) < 2e-6  # percent; the tolerance is 1e-8


def test_the_report_is_self_contained_and_starts_with_the_findings(finished_lab):
    page = (finished_lab / "results" / "tiny" / "report.html").read_text()
    sections = re.findall(r'<h2 id="(\w+)', page)
    assert sections[:5] == ["problem", "design", "accuracy", "sources", "estimates"]
    assert sections[5:] == ["costs", "provenance"]
    assert "-∇·(m ∇u) + u^3 = 0" in page and "inflow 0.1 on the boundary named top" in page
    assert page.index('id="verdict"') < page.index('id="problem"') < page.index("<img")
    assert "Corrected error (%)" in page and not re.search(r"<th[^>]*>[^<]*(_|nn )", page)
    links = re.findall(r'(?:src|href)="(.{1,5})', page)
    assert links.count("data:") == 16 and all(link.startswith(("data:", "#")) for link in links)


def test_predict_matches_rows_by_their_coordinates_and_corrects_on_request(finished_lab, tmp_path):
    results = finished_lab / "results" / "tiny"
    surrogate = reprolab.load_surrogate(results, number=1)
    m = surrogate.problem.sample(1)[0]
    reversed_rows = np.column_stack([surrogate.coordinates, m])[::-1]
    np.savetxt(tmp_path / "m.csv", reversed_rows, delimiter=",", header="x,y,m")

    def predict(*options):
        return run_cli(tmp_path, "predict", results, "m.csv", *options)

    assert predict("--number", 1, "--no-correct", "-o", "plain.npy").status == 0
    assert np.array_equal(np.load(tmp_path / "plain.npy"), surrogate(m))
    assert predict("--tolerance", 1e-8, "-o", "u.vtu").status == 0
    corrected = meshio.read(tmp_path / "u.vtu").point_data["u"]
    assert relative(corrected, surrogate.problem.solve(m)) < 2e-8
    assert "they go from 1 to 2" in predict("--number", 3, "-o", "u.npy").err


def test_a_longer_sweep_computes_only_the_new_case_and_undoing_it_computes_nothing(lab):
    def solve_times():  # they would differ if a sample were solved again
        return plans_of(lab)[0].training.metadata_by_sample("seconds", 80)

    results = lab / "results" / "tiny"
    files_before = stamps(results)  # each file's metadata, which includes its timing
    times_before = solve_times()
    write_spec(lab / "specs" / "tiny.yaml", TINY | {"sweep": {"data.samples": [40, 80, 100]}})
    outcome = run_cli(lab, "run", "specs/tiny.yaml", "--until", "train")
    assert "training networks: 1/1" in outcome.err
    assert solve_times() == times_before

    write_spec(lab / "specs" / "tiny.yaml", TINY)
    assert run_cli(lab, "run", "specs/tiny.yaml", "--until", "optimize").err == ""
    assert files_before.items() <= stamps(results).items()


def test_a_damaged_file_of_samples_is_reported_and_made_again(lab):
    files = [file for _, file in plans_of(lab)[0].training.chunks()]
    hashes = [file.content_hash() for file in files]
    truncated, altered = files[0].path, files[1].path
    truncated.write_bytes(truncated.read_bytes()[:1000])
    with np.load(altered) as stored:
        arrays = dict(stored)
    np.savez(altered, **arrays | {"u": arrays["u"] * 1.001})

    outcome = run_cli(lab, "run", "specs/tiny.yaml", "--until", "optimize")
    assert f"{truncated}: truncated" in outcome.err and f"{altered}: altered" in outcome.err
    assert [file.content_hash() for file in files] == hashes and "training" not in outcome.err
