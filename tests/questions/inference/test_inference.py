"""Whole inference studies of a rod, run by the command line, against closed forms and quadrature.

The rod's displacement u is fixed on the left and observed at four sensors, in SI units. A spec is
the YAML description of a study, and a lab is the folder that holds specs and results. A normal
input's `transform` is a function of its random variable w. The arrays of a posterior's summary file
are listed in reprolab/questions/inference/summary.py.
"""

import shutil

import numpy as np
import pandas as pd
import pytest
import skfem
import xarray
from arviz_stats import summary as arviz_summary
from helpers import results_of, run_cli, stamps, write_spec
from scipy import stats
from skfem.models import laplace, mass

import reprolab
from reprolab.study.records.record import read_record, run_metrics

pytestmark = pytest.mark.xdist_group("inference")

SENSORS = np.array([0.2, 0.45, 0.7, 1.0])
MEASURED = np.array([1.2e-7, 2.9e-7, 3.3e-7, 3.0e-7])
NOISE = 2e-8
# -k u'' = f + g, with a Gaussian field f and a Gaussian number g, so u is linear in them.
LINEAR = {
    "geometry": {"kind": "grid", "cells": [16]},
    "inputs": {
        "f": {"kind": "field", "gamma": 1e-4, "delta": 2e-3, "robin": 0},
        "g": {"kind": "normal", "mean": 500, "std": 200},
    },
    "problem": {"diffusivity": 1e9, "source": "f + g", "dirichlet": {"left": 0}},
    "data": {"samples": 40, "test_samples": 4},
    "network": {"kind": "linear", "input_rank": 18, "output_rank": 16},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
    "inference": {"observations": "gauges.csv", "noise": NOISE, "chains": 4},
}
# In the summary's vectors: the 17 nodal values of f, then g, and the last value of u, at the tip.
F_G_AND_TIP = [*range(18), -1]
NONLINEAR = LINEAR | {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {
        "k": {"kind": "normal", "std": 0.6, "transform": "1e9*exp(w)"},
        "g": {"kind": "uniform", "low": 400, "high": 2000},
    },
    "problem": {
        "diffusivity": "k",
        "reaction": "2e22*u^3",
        "source": "g",
        "dirichlet": {"left": 0},
    },
    "data": {"samples": 100, "test_samples": 4},
    "network": {"kind": "mlp", "width": 16, "input": "w", "output_rank": 3},
    "optimizer": {"steps": 100},
    "inference": LINEAR["inference"] | {"noise": 5e-8, "compare": False},
}
UNTRAINED = {
    "network": {"kind": "mlp", "width": 8},
    "optimizer": {"kind": "adamw", "steps": 1, "learning_rate": 1e-9},
}


def run_study(lab, spec, *flags, measured=MEASURED, **inference):
    """Run the spec, with these changes to its `inference` section. Return the command's outcome."""
    write_spec(lab / "specs" / "rod.yaml", spec | {"inference": spec["inference"] | inference})
    pd.DataFrame({"x": SENSORS, "u": measured}).to_csv(lab / "specs" / "gauges.csv", index=False)
    outcome = run_cli(lab, "run", "specs/rod.yaml", *flags)
    assert outcome.status == 0, outcome.err
    return outcome


def load_summary(lab):
    (path,) = lab.glob("results/rod/inferences/summary-*.npz")
    return np.load(path)


@pytest.fixture(scope="module")
def linear_lab(tmp_path_factory):
    lab = tmp_path_factory.mktemp("linear")
    assert "Warning" not in run_study(lab, LINEAR).out
    return lab


def linear_posterior():
    """Return the exact means and standard deviations of f, g and the tip, using scikit-fem."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 17)), skfem.ElementLineP1())
    K = laplace.assemble(basis).toarray()
    M = mass.assemble(basis).toarray()
    # The field's covariance is A^-1 M A^-1, with A = gamma K + delta M.
    inverse = np.linalg.inv(1e-4 * K + 2e-3 * M)
    prior_mean = np.append(np.zeros(17), 500)
    prior_covariance = np.zeros((18, 18))
    prior_covariance[:17, :17] = inverse @ M @ inverse
    prior_covariance[17, 17] = 200**2
    # Node 0 is fixed. G maps (f, g) to the observations.
    to_state = np.linalg.solve(1e9 * K[1:, 1:], np.column_stack([M, M.sum(axis=1)])[1:])
    G = basis.probes(SENSORS[None]).toarray()[:, 1:] @ to_state
    gain = prior_covariance @ G.T @ np.linalg.inv(G @ prior_covariance @ G.T + NOISE**2 * np.eye(4))
    mean = prior_mean + gain @ (MEASURED - G @ prior_mean)
    covariance = prior_covariance - gain @ G @ prior_covariance
    with_tip = np.vstack([np.eye(18), to_state[-1]])
    return with_tip @ mean, np.sqrt(np.diag(with_tip @ covariance @ with_tip.T))


def assert_moments(lab, entries, mean, std):
    """Check convergence, and the moments of these entries to four Monte Carlo standard errors."""
    summary = load_summary(lab)
    relative_error = summary["number.exact/ess"] ** -0.5
    assert summary["number.exact/converged"] and relative_error <= 0.05
    assert (np.abs(summary["mean"][entries] - mean) < 4 * relative_error * std).all()
    assert summary["std"][entries] == pytest.approx(std, rel=4 * relative_error)


def test_a_linear_problem_has_the_gaussian_posterior(linear_lab):
    mean, std = linear_posterior()
    assert_moments(linear_lab, F_G_AND_TIP, mean, std)
    fields = np.load(linear_lab / "results/rod/posterior.npz")
    assert fields["f.map"] == pytest.approx(mean[:17], abs=1e-4 * std[0])
    assert fields["f.laplace_std"] == pytest.approx(std[:17], rel=0.08)
    assert fields["f.mean"].shape == fields["u.std"].shape == (17,)
    assert fields["g.std"].shape == ()


def test_the_tables_and_the_chains_file_agree_with_the_posterior(linear_lab):
    root = linear_lab / "results" / "rod"
    mean, std = linear_posterior()
    inputs = pd.read_csv(root / "posterior.csv")
    assert list(inputs) == ["input", "mean", "std", "mcse", "ess", "r_hat"]
    assert list(inputs["input"]) == ["g"]
    assert inputs["mean"][0] == pytest.approx(np.load(root / "posterior.npz")["g.mean"])
    assert abs(inputs["mean"][0] - mean[17]) < 4 * inputs["mcse"][0] < 0.2 * std[17]
    tip = pd.read_csv(root / "tables" / "posterior_quantities.csv").iloc[0]
    assert abs(tip["mean"] - mean[18]) < 4 * tip["mcse"] < 0.2 * std[18]
    with xarray.open_datatree(root / "inferences" / "chains-01.nc") as chains:
        by_arviz = arviz_summary(chains, var_names=["g"], round_to="none")
    assert by_arviz["ess_bulk"].item() == pytest.approx(inputs["ess"][0])


def test_all_methods_agree_when_the_network_is_exact(linear_lab):
    tables = linear_lab / "results" / "rod" / "tables"
    methods = pd.read_csv(tables / "posteriors.csv").set_index("method")
    assert len(methods) == 4 and methods["solves"]["plain network"] == 0
    assert (methods["mean_error"] < 3 * methods["sampling_error"]).sum() == 3
    assert "accepted 100% of the network's proposals" in (tables / "verdict.txt").read_text()


def test_a_poor_network_biases_its_own_posterior_but_not_the_exact_one(tmp_path):
    spec = LINEAR | {"network": {"kind": "linear", "input_rank": 1}}
    run_study(tmp_path, spec, "--until", "infer", sampler="gradients")
    assert_moments(tmp_path, F_G_AND_TIP, *linear_posterior())
    summary = load_summary(tmp_path)
    assert summary["number.plain/mean_error"] > 0.3 > 2 * summary["number.corrected/mean_error"]


@pytest.mark.slow
def test_delayed_acceptance_is_exact_even_with_an_untrained_network(tmp_path):
    run_study(tmp_path, LINEAR | UNTRAINED, "--until", "infer", sampler="delayed", compare=False)
    assert load_summary(tmp_path)["number.acceptance"] < 0.95
    assert_moments(tmp_path, F_G_AND_TIP, *linear_posterior())


@pytest.fixture(scope="module")
def nonlinear_posterior(tmp_path_factory):
    """The means and standard deviations of k and g, by Gauss-Legendre quadrature."""
    spec = {name: NONLINEAR[name] for name in ("geometry", "inputs", "problem")}
    problem = reprolab.load_problem(write_spec(tmp_path_factory.mktemp("grid") / "s.yaml", spec))
    nodes, weights = np.polynomial.legendre.leggauss(28)
    w, g = (axis.ravel() for axis in np.meshgrid(2.4 * nodes, 1200 + 800 * nodes))
    k = 1e9 * np.exp(w)
    predicted = problem.evaluate(problem.solve({"k": k, "g": g}), SENSORS)
    density = stats.norm.pdf(w, 0, 0.6) * stats.norm.pdf(predicted, MEASURED, 5e-8).prod(axis=1)
    masses = density * np.outer(weights, weights).ravel()
    inputs = np.column_stack([k, g])
    mean = np.average(inputs, axis=0, weights=masses)
    return mean, np.sqrt(np.average((inputs - mean) ** 2, axis=0, weights=masses))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "sampler"), [({}, "auto"), (UNTRAINED, "delayed"), (UNTRAINED, "gradients")]
)
def test_a_nonlinear_posterior_agrees_with_quadrature(
    tmp_path, nonlinear_posterior, network, sampler
):
    run_study(tmp_path, NONLINEAR | network, "--until", "infer", sampler=sampler)
    assert load_summary(tmp_path)["number.delayed"] == (sampler != "gradients")
    assert_moments(tmp_path, [0, 1], *nonlinear_posterior)


def infer_stiffness(lab, prior_median, prior_log_std, true_stiffness, chains=4):
    """Infer a stiffness k with a long tail. Return the summary, and k's mean by quadrature.

    Displacements near zero barely distinguish a stiff rod from one a thousand times stiffer.
    """
    stiffness = {"kind": "normal", "std": prior_log_std, "transform": f"{prior_median}*exp(w)"}
    spec = LINEAR | {
        "geometry": {"kind": "grid", "cells": [20]},
        "inputs": {"k": stiffness},
        "problem": {"diffusivity": "k", "source": 100, "dirichlet": {"left": 0}},
        "network": {"kind": "linear"},
    }
    unit_displacements = SENSORS * (2 - SENSORS) * 50  # for k = 1
    measured = unit_displacements / true_stiffness
    settings = {"sampler": "gradients", "compare": False, "effective_samples": 1000}
    outcome = run_study(lab, spec, "--until", "infer", measured=measured, chains=chains, **settings)
    assert "long tails in 1 of its values" in outcome.err
    w = np.linspace(-10, 30, 4001)
    k = prior_median * np.exp(w)
    likelihood = stats.norm.pdf(unit_displacements / k[:, None], measured, NOISE).prod(axis=1)
    density = stats.norm.pdf(w, 0, prior_log_std) * likelihood
    return load_summary(lab), np.average(k, weights=density)


@pytest.mark.slow
def test_a_mean_that_depends_on_a_long_tail_is_integrated(tmp_path):
    summary, mean = infer_stiffness(tmp_path, 1e9, 2.5, 1.2e9, chains=8)
    assert abs(summary["mean"][0] - mean) < 4 * summary["mcse"][0] < 0.8 * mean
    assert summary["mean"][0] != pytest.approx(summary["draws.kept"][..., 0].mean(), rel=1e-3)


def test_a_tail_that_no_chain_visits_is_found(tmp_path):
    summary, mean = infer_stiffness(tmp_path, 3e11, 3, 6.8e8)
    draws = summary["draws.kept"][..., 0]
    assert draws.max() < 4 * np.median(draws) and draws.mean() < 0.85 * mean
    assert abs(summary["mean"][0] - mean) < 4 * summary["mcse"][0] < 0.2 * mean


@pytest.mark.slow
def test_an_interrupted_study_resumes_on_two_workers_with_the_same_results(linear_lab, tmp_path):
    lab = shutil.copytree(linear_lab, tmp_path / "lab")
    folder = lab / "results" / "rod" / "inferences"
    deleted = [*folder.glob("summary-*"), *folder.glob("*/exact/*-warm-1-*")]
    assert len(deleted) == 2
    for path in deleted:
        path.unlink()
    timestamps = stamps(folder)
    run_study(lab, LINEAR, "--workers", 2)
    assert timestamps.items() <= stamps(folder).items()  # no other file was written again
    assert results_of(lab, "rod") == results_of(linear_lab, "rod")
    outcome = run_cli(lab, "verify", "rod", "--details")
    assert outcome.status == 0 and "identical        network 1, inference" in outcome.out


@pytest.mark.slow
def test_the_verdict_opens_with_separate_modes_and_then_a_poor_fit(tmp_path):
    """The data cannot tell g from -g, and no g fits them when they are reversed."""
    spec = LINEAR | {
        "geometry": {"kind": "grid", "cells": [4]},
        "inputs": {"g": {"kind": "normal", "std": 30}},
        "problem": LINEAR["problem"] | {"source": "g^2"},
        "network": {"kind": "linear"},
    }
    outcome = run_study(tmp_path, spec, measured=MEASURED[::-1], max_solves=1000, compare=False)
    first, second = (tmp_path / "results/rod/tables/verdict.txt").read_text().splitlines()[:2]
    assert "NOT CONVERGED" in first and "2 separate modes" in first
    assert "cannot fit" in second
    assert "NOT CONVERGED" in outcome.err and "NOT CONVERGED" in outcome.out.split("\n- ")[1]
    (run,) = read_record(tmp_path / "results" / "rod" / "record.json")["runs"]
    assert not run_metrics(run)["inference/delayed"]
