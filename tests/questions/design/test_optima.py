"""Tests whole design searches on the real solver, against published values and closed forms.

A spec describes a study, and a plan is one of its cases with the paths of its files. In a result's
file, `best.m` holds the final design's inputs, and `history` has the objective of each design tried
in its first column. The cvar at level 0.9 is the mean of the highest 10% of a random value.
"""

import json

import meshio
import numpy as np
import pytest
from design_studies import converged_result, run_command, run_plan, search_result
from helpers import SPECS, run_cli
from scipy.stats import norm

import reprolab
from reprolab.errors import InputError
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum import files
from reprolab.questions.design.optimum.responses import (
    ResponseModel,
    ScenarioBatch,
    response_model_for,
)
from reprolab.questions.design.optimum.result import read
from reprolab.questions.design.optimum.scenarios import SEARCH

pytestmark = pytest.mark.xdist_group("design")

# A bar under a distributed load, in SI units. The lightest is fully stressed at each block's top.
BAR = {
    "geometry": {"kind": "grid", "size": [2], "cells": [8]},
    "inputs": {"A": {"kind": "design", "low": 1e-6, "high": 1e-2, "blocks": [4]}},
    "problem": {"diffusivity": "2e11*A", "source": 5e4, "dirichlet": {"left": 0}, "degree": 2},
    "network": {"kind": "none"},
    "evaluation": {
        "quantities": {
            "mass": {"integrand": "7800*A"},
            "peak": {"kind": "max", "of": "2e11*abs(u_x)"},
        }
    },
    "design": {"minimize": "mass", "subject_to": ["peak <= 2e8", "mass <= 100"]},
}
# The tip is at q/a, and the load q is log-normal.
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {
        "a": {"kind": "design", "low": 1, "high": 6, "initial": 5},
        "q": {"kind": "normal", "std": 0.3, "transform": "exp(w)"},
    },
    "problem": {"diffusivity": "a", "flux": {"right": "q"}, "dirichlet": {"left": 0}},
    "data": {"samples": 64, "test_samples": 4},
    "network": {"kind": "none"},
    "optimizer": {"steps": 200, "jacobian_weight": 1},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
    "design": {"minimize": "a + 2*cvar(tip, 0.9)"},
}
LOAD_MEAN = np.exp(0.3**2 / 2)
LOAD_STD = LOAD_MEAN * np.sqrt(np.expm1(0.3**2))
LOAD_CVAR = LOAD_MEAN * norm.cdf(0.3 - norm.ppf(0.9)) / 0.1
WITH_NETWORK = "network={kind: mlp, width: 16, input: w}"


def test_the_mbb_beam_reaches_the_published_compliance(tmp_path):
    """This is the half beam of Andreassen et al. (Struct. Multidiscip. Optim. 43, 2011)."""
    plan = run_plan(tmp_path, SPECS / "mbb.yaml")
    result = read(plan)
    arrays = files.optimum_file(plan).arrays()
    assert arrays["history"][0, 0] == pytest.approx(1007.022, abs=1e-3)
    assert result.is_converged
    assert result.active == {"000": True}
    assert result.best.objective.value == pytest.approx(233.6, rel=0.01)
    assert arrays["best.m"].mean() == pytest.approx(0.5, abs=1e-4)


def test_the_force_inverter_reverses_the_displacement(tmp_path):
    plan = run_plan(tmp_path, SPECS / "inverter.yaml")
    assert files.optimum_file(plan).arrays()["history"][0, 0] == pytest.approx(0.1177, abs=1e-4)
    assert read(plan).is_converged
    assert read(plan).best.objective.value < -0.9


def test_poisson_control_converges_to_its_closed_form_at_second_order(tmp_path):
    """The optimal source is 0.99961052 sin(pi x) sin(pi y), and the least misfit 1.249513e-7."""
    misfit = "(u - sin(pi*x)*sin(pi*y)/(2*pi^2))^2/2 + 1e-6*f^2/2"
    spec = {
        "inputs": {"f": {"kind": "design", "low": -5, "high": 5, "initial": 1, "at": "cells"}},
        "problem": {"diffusivity": 1, "source": "f", "dirichlet": {"everywhere": 0}, "degree": 2},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"misfit": {"integrand": misfit}}},
        "design": {"minimize": "misfit"},
    }

    def source_and_objective_errors(cells):
        plan = run_plan(tmp_path, spec | {"geometry": {"kind": "grid", "cells": [cells, cells]}})
        assert read(plan).is_converged
        sine = np.sin(np.pi * (np.arange(cells) + 0.5) / cells)  # at the cells' centres
        source = files.optimum_file(plan).arrays()["best.m"]
        source_error = np.abs(source - 0.99961052 * np.outer(sine, sine).ravel()).max()
        return np.array([source_error, read(plan).best.objective.value / 1.249513e-7 - 1])

    coarse = source_and_objective_errors(12)
    fine = source_and_objective_errors(24)
    assert coarse / fine == pytest.approx(4, rel=0.2)
    # These are the errors that a source which is constant in each cell must have.
    assert fine == pytest.approx(np.array([1, 2]) * (np.pi / 24) ** 2 / 12, rel=0.05)


@pytest.mark.slow
def test_a_transient_problem_can_be_designed(tmp_path):
    """A body cools from `start` toward 293 K. From 693 K to 393 K takes a rate of ln(4)/1000."""
    spec = {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {
            "start": {"kind": "design", "low": 300, "high": 900},
            "rate": {"kind": "design", "low": -12, "high": -3, "transform": "exp(w)"},
        },
        "problem": {"diffusivity": 1, "reaction": "rate*(u - 293)"},
        "time": {"end": 1000, "steps": 100, "initial": "start"},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"last": {}, "hottest": {"time": "max"}}},
        "design": {"minimize": "rate", "subject_to": ["hottest >= 693", "last <= 393"]},
    }
    variables = converged_result(tmp_path, spec).variables
    assert variables["start"].value == pytest.approx(693, rel=1e-5)
    assert variables["rate"].value == pytest.approx(np.log(4) / 1000, rel=1e-3)


def test_an_ill_posed_initial_design_is_named_in_the_error(tmp_path):
    with pytest.raises(InputError, match=r"the initial design: .* must be positive"):
        run_plan(tmp_path, BAR, "inputs.A.low=0", "inputs.A.initial=0")


def test_the_command_writes_a_verdict_tables_and_files_for_each_ending(tmp_path):
    results = tmp_path / "results" / "spec"
    areas = 5e4 * np.array([2, 1.5, 1, 0.5]) / 2e8  # the load below each block's top, over 200 MPa
    mass = 7800 * areas.sum() / 2

    verdict, rows = run_command(tmp_path, BAR, "--set", "design.max_iterations=3")
    assert "NOT CONVERGED" in verdict and "local optimum" not in verdict
    assert {row["caution"] for row in rows.values()} == {"unconverged"}
    assert "objective" not in json.loads((results / "metrics.json").read_text())

    verdict, rows = run_command(tmp_path, BAR, "--set", "design.subject_to.1=mass <= 4")
    assert "INFEASIBLE" in verdict and "local optimum" not in verdict
    assert {row["caution"] for row in rows.values()} == {"infeasible"}

    verdict, rows = run_command(tmp_path, BAR)
    assert "converged" in verdict and "The constraint peak <= 2e8 is active" in verdict
    assert list(rows) == ["objective", "peak <= 2e8", "mass <= 100", "A[0]", "A[1]", "A[2]", "A[3]"]
    values = [float(row["value"]) for row in rows.values()]
    assert values == pytest.approx([mass, 2e8, mass, *areas], rel=2e-4)
    assert float(rows["peak <= 2e8"]["multiplier"]) == pytest.approx(mass / 2e8, rel=1e-2)
    assert rows["mass <= 100"]["state"] == "inactive"
    assert "caution" not in rows["objective"]
    assert dict(np.load(results / "design.npz")) == {"A": pytest.approx(areas, rel=2e-4)}
    cell_areas = meshio.read(results / "design.vtu").cell_data["A"][0]
    assert cell_areas[::2] == pytest.approx(areas, rel=2e-4)  # two cells make a block
    assert "peak &lt;= 2e8" in (results / "report.html").read_text()

    table = (results / "design.csv").read_text()
    (results / "design.csv").unlink()
    assert run_cli(tmp_path, "tables").status == 0
    assert (results / "design.csv").read_text() == table
    verification = run_cli(tmp_path, "verify", "spec")
    assert verification.status == 0 and "identical" in verification.out


def test_a_random_objective_with_a_minimum_of_zero_converges(tmp_path):
    design = "design={minimize: std((a - 2)*tip) + (a - 2)^2, subject_to: a <= 5}"
    result = converged_result(tmp_path, ROD, design)
    assert result.variables["a"].value == pytest.approx(2)
    assert result.active == {"000": False}


def test_an_interrupted_search_resumes_without_repeating_solves(tmp_path, monkeypatch):
    uninterrupted = files.optimum_file(run_plan(tmp_path / "whole", BAR))
    evaluate = ResponseModel.evaluate
    batches = []

    def interrupt_tenth_batch(self, design, batch):
        batches.append(batch)
        if len(batches) == 10:
            raise KeyboardInterrupt
        return evaluate(self, design, batch)

    monkeypatch.setattr(ResponseModel, "evaluate", interrupt_tenth_batch)
    with pytest.raises(KeyboardInterrupt):
        run_plan(tmp_path, BAR)
    plan = run_plan(tmp_path, BAR)
    assert files.optimum_file(plan).content_hash() == uninterrupted.content_hash()
    search_solves = sum(batch.with_gradients for batch in batches)
    assert search_solves <= read(plan).solves + 1  # only the interrupted one is repeated
    assert not files.checkpoint_folder(plan).exists()


def test_a_mean_and_a_standard_deviation_in_the_objective(tmp_path):
    """The objective is a + c/a, which is least at a = sqrt(c)."""
    result = converged_result(tmp_path, ROD, "design.minimize=a + 3*mean(tip) + 2*std(tip)")
    best_a = np.sqrt(3 * LOAD_MEAN + 2 * LOAD_STD)
    objective = result.best.objective
    assert result.variables["a"].value == pytest.approx(best_a, rel=0.01)
    assert abs(objective.value - 2 * best_a) < objective.half_width < 0.01 * objective.value


def test_a_cvar_constraint_holds_at_our_optimum_but_not_at_the_nominal_one(tmp_path):
    design = "design={minimize: a, subject_to: 'cvar(tip, 0.9) <= 0.5'}"
    result = converged_result(tmp_path, ROD, design)
    a = result.variables["a"].value
    (constraint,) = result.best.constraints.values()
    assert a == pytest.approx(2 * LOAD_CVAR, rel=0.005)
    assert abs(constraint.value - LOAD_CVAR / a) < constraint.half_width
    assert result.nominal.violated_constraints == 1
    assert result.nominal.objective == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "setting, status",
    [
        ("design.subject_to='cvar(tip, 0.9) <= 0.25'", SearchStatus.INFEASIBLE),
        ("design.max_solves=300", SearchStatus.OUT_OF_SOLVES),
    ],
)
def test_a_search_under_uncertainty_says_why_it_found_no_optimum(tmp_path, setting, status):
    assert search_result(tmp_path, ROD, setting).best.status == status


@pytest.mark.parametrize(
    "inputs, correlation, std",
    [
        # The variance of q + r is 0.3^2 + 0.4^2 + 2 * 0.8 * 0.3 * 0.4.
        ({"q": {"kind": "normal", "std": 0.3}}, [["q", "r", 0.8]], np.sqrt(0.442)),
        ({"q": {"kind": "gumbel", "mean": 1, "std": 0.3}}, [], 0.5),
        ({"q": {"kind": "lognormal", "mean": 1, "std": 0.3}}, [], 0.5),
        ({"q": {"kind": "weibull", "shape": 1, "scale": 0.3}}, [], 0.5),
        # A half-normal distribution has the variance 1 - 2/pi.
        ({"q": {"kind": "normal", "low": 0}}, [], np.sqrt(1.16 - 2 / np.pi)),
        ({"q": {"kind": "scipy", "name": "logistic"}}, [], np.sqrt(0.16 + np.pi**2 / 3)),
        ({"q": 7}, [], 0.4),
    ],
)
def test_the_scenarios_follow_the_inputs_joint_distribution(tmp_path, inputs, correlation, std):
    """The tip is at (q + r)/a, so a + 9 std(tip) is least at a = 3 sqrt(std(q + r))."""
    spec = ROD | {
        "inputs": {"r": {"kind": "normal", "std": 0.4}, "a": ROD["inputs"]["a"]} | inputs,
        "correlation": correlation,
        "problem": ROD["problem"] | {"flux": {"right": "q + r"}},
        "design": {"minimize": "a + 9*std(tip)"},
    }
    result = converged_result(tmp_path, spec)
    a = result.variables["a"].value
    assert a + 9 * std / a == pytest.approx(6 * np.sqrt(std), rel=1e-3)
    assert (
        abs(result.best.objective.value - (a + 9 * std / a)) < 2 * result.best.objective.half_width
    )
    assert result.best.objective.half_width < 0.05 * result.best.objective.value


def test_a_rare_event_that_the_first_samples_miss_gets_more_samples(tmp_path):
    """For a standard normal q, the mean of max(q - t, 0) is pdf(t) - t sf(t)."""
    spec = ROD | {
        "inputs": ROD["inputs"] | {"q": {"kind": "normal"}},
        "problem": ROD["problem"] | {"source": 1},
        "design": {"minimize": "a", "subject_to": "mean(max(q - 3*a + 0.5, 0)) <= 1e-4"},
    }
    result = search_result(tmp_path, spec, "design.max_solves=6000")
    assert result.best.status == SearchStatus.OUT_OF_SOLVES
    assert result.is_undersampled

    less_rare = "design.subject_to=mean(max(q - 3*a + 1, 0)) <= 4e-3"
    threshold = 3 * converged_result(tmp_path, spec, less_rare).variables["a"].value - 1
    assert norm.pdf(threshold) - threshold * norm.sf(threshold) == pytest.approx(4e-3, rel=0.02)


def test_two_small_samples_that_both_miss_a_rare_event_do_not_converge(tmp_path):
    """Neither 32 nor 128 samples have a q above 3, and both would put the optimum at a = 1."""
    spec = ROD | {
        "inputs": ROD["inputs"] | {"q": {"kind": "normal"}},
        "design": {"minimize": "a + 3000*mean(max(q - a - 2, 0)^2)", "max_solves": 1000},
    }
    assert search_result(tmp_path, spec).best.status == SearchStatus.OUT_OF_SOLVES


@pytest.mark.slow
def test_bounds_may_include_designs_that_have_no_solution(tmp_path):
    """Bratu's problem has no solution above heat = 3.51.

    With a parameter t, its centre is at 2 ln cosh(t/4), where heat = t^2 / (2 exp(centre)).
    """
    spec = BAR | {
        "geometry": {"kind": "grid", "cells": [16]},
        "inputs": {"heat": {"kind": "design", "low": 0, "high": 30, "initial": 1}},
        "problem": {"diffusivity": 1, "reaction": "-heat*exp(u)", "dirichlet": {"everywhere": 0}},
        "evaluation": {"quantities": {"centre": {"kind": "point", "at": [0.5]}}},
        "design": {"minimize": "-heat", "subject_to": "centre <= 1"},
    }
    phases = ("data", "train", "evaluate", "optimize")
    plan = run_plan(tmp_path, spec, "evaluation.mesh_error_samples=4", phases=phases)
    t = 4 * np.arccosh(np.exp(0.5))
    assert read(plan).variables["heat"].value == pytest.approx(t**2 / (2 * np.e), rel=0.01)


def test_the_optimum_is_exact_however_poor_the_network(tmp_path, monkeypatch):
    """The network may save solves. `plain` is the optimum of the network alone."""
    without_network = converged_result(tmp_path, ROD)
    good = converged_result(tmp_path, ROD, WITH_NETWORK)
    assert good.is_network_led
    assert good.solves < without_network.solves

    untrained = converged_result(tmp_path, ROD, WITH_NETWORK, "optimizer={kind: adamw, steps: 1}")
    assert not untrained.is_network_led
    assert untrained.plain.objective > 1.05 * untrained.best.objective.value

    evaluate = ResponseModel.evaluate

    def evaluate_with_bias(self, design, batch):
        """Make a network that follows the random input well, but is wrong about the design."""
        sampled = evaluate(self, design, batch)
        if batch.is_predicted:  # response 1 is the tip
            sampled.values[:, 1] += 0.3 * design[0]
            sampled.gradients[:, 1] += 0.3
        return sampled

    monkeypatch.setattr(ResponseModel, "evaluate", evaluate_with_bias)
    # Another budget names another file, so that the search is run again.
    biased = converged_result(tmp_path, ROD, WITH_NETWORK, "design.max_solves=100000")
    assert biased.is_network_led
    assert biased.plain.objective > 1.02 * biased.best.objective.value

    best_a = np.sqrt(2 * LOAD_CVAR)
    for result in (without_network, good, untrained, biased):
        a = result.variables["a"].value
        assert a + best_a**2 / a == pytest.approx(2 * best_a, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind, network_input", [("mlp", "m"), ("deeponet", "w"), ("fno", "m")])
def test_predicted_and_solved_gradients_agree_with_differences(tmp_path, kind, network_input):
    """The network takes the inputs after their transforms (m), or before them (w)."""
    spec = ROD | {
        "inputs": ROD["inputs"] | {"a": ROD["inputs"]["a"] | {"transform": "w^3", "blocks": [2]}},
        "time": {"end": 0.01, "steps": 4, "saved": 2, "initial": "x*a"},
        "network": {"kind": kind, "width": 8, "input": network_input},
        "optimizer": {"steps": 5},
        "evaluation": {"quantities": {"heat": {"integrand": "a*u^2", "time": "mean"}}},
        "design": {"minimize": "mean(q*heat)"},
    }
    responses = response_model_for(run_plan(tmp_path, spec, phases=("data", "train")))
    design = np.array([2.0, 4.0])
    step = np.array([0.01, -0.02])
    for is_predicted in (True, False):
        batch = ScenarioBatch(SEARCH, np.arange(3), is_predicted)
        above, at, below = (responses.evaluate(design + sign * step, batch) for sign in (1, 0, -1))
        assert at.gradients @ step == pytest.approx((above.values - below.values) / 2, rel=2e-3)


@pytest.mark.slow
def test_workers_change_no_digit_under_a_random_field(tmp_path):
    """The tip is linear in the Gaussian field, so its cvar follows from its variance."""
    spec = ROD | {
        "inputs": ROD["inputs"] | {"q": {"kind": "field", "length": 0.5, "std": 0.2}},
        "problem": {"diffusivity": "a", "source": "8 + 8*q", "dirichlet": {"left": 0}},
        "design": {"minimize": "a + cvar(tip, 0.9)", "fresh_solves": 4096},
    }
    serial = run_plan(tmp_path / "serial", spec, workers=1)
    parallel = run_plan(tmp_path / "parallel", spec, workers=2)
    assert files.optimum_file(serial).content_hash() == files.optimum_file(parallel).content_hash()

    problem = reprolab.load_problem(tmp_path / "serial" / "spec.yaml")
    # At a = 1 the mean tip is 4. These are its changes for each nodal value of q, divided by 8.
    changes = problem.solve({"a": 1.0, "q": np.eye(5) / 8})[:, -1] - 4
    variance = 64 * changes @ problem._model.prior.fields["q"].covariance(changes[None])[0]
    cvar = 4 + np.sqrt(variance) * norm.pdf(norm.ppf(0.9)) / 0.1
    objective = read(serial).best.objective
    assert abs(objective.value - 2 * np.sqrt(cvar)) < objective.half_width < 0.005 * objective.value
