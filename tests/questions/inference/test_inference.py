"""Posteriors against a closed form and against quadrature, on rods in SI units."""

import shutil

import numpy as np
import pandas as pd
import pytest
import skfem
import xarray
from arviz_stats import summary
from helpers import results_of, run_cli, stamps, write_spec
from scipy import stats
from skfem.models import laplace, mass

import reprolab
from reprolab.study.record import read_record, run_metrics

pytestmark = pytest.mark.xdist_group("inference")

UNTRAINED = {
    "network": {"kind": "mlp", "width": 8},
    "optimizer": {"kind": "adamw", "steps": 1, "learning_rate": 1e-9},
}
SITES, NOISE = np.array([0.2, 0.45, 0.7, 1.0]), 2e-8
MEASURED = np.array([1.2e-7, 2.9e-7, 3.3e-7, 3.0e-7])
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


def infer(lab, spec, *options, measured=MEASURED, **settings):
    write_spec(lab / "specs" / "rod.yaml", spec | {"inference": spec["inference"] | settings})
    pd.DataFrame({"x": SITES, "u": measured}).to_csv(lab / "specs" / "gauges.csv", index=False)
    outcome = run_cli(lab, "run", "specs/rod.yaml", *options)
    assert outcome.status == 0, outcome.err
    return outcome


def stored(lab):
    (path,) = lab.glob("results/rod/inferences/summary-*.npz")
    return np.load(path)


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    lab = tmp_path_factory.mktemp("linear")
    assert "Warning" not in infer(lab, LINEAR).out
    return lab


def closed_form():
    """Means and standard deviations of f, g and the tip, from scikit-fem's matrices."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 17)), skfem.ElementLineP1())
    K, M = laplace.assemble(basis).toarray(), mass.assemble(basis).toarray()
    inverse = np.linalg.inv(1e-4 * K + 2e-3 * M)
    covariance, mean = np.zeros((18, 18)), np.append(np.zeros(17), 500)
    covariance[:17, :17], covariance[17, 17] = inverse @ M @ inverse, 200**2
    to_state = np.linalg.solve(1e9 * K[1:, 1:], np.column_stack([M, M.sum(axis=1)])[1:])
    G = basis.probes(SITES[None]).toarray()[:, 1:] @ to_state
    gain = covariance @ G.T @ np.linalg.inv(G @ covariance @ G.T + NOISE**2 * np.eye(4))
    mean, covariance = mean + gain @ (MEASURED - G @ mean), covariance - gain @ G @ covariance
    shown = np.vstack([np.eye(18), to_state[-1]])
    return shown @ mean, np.sqrt(np.diag(shown @ covariance @ shown.T))


def assert_matches(lab, entries, mean, std):
    """Within four standard errors."""
    found = stored(lab)
    error = found["number.exact/ess"] ** -0.5
    assert found["number.exact/converged"] and error <= 0.05
    assert (np.abs(found["mean"][entries] - mean) < 4 * error * std).all()
    assert found["std"][entries] == pytest.approx(std, rel=4 * error)


def test_a_linear_gaussian_posterior_and_its_files(linear):
    root, (mean, std) = linear / "results" / "rod", closed_form()
    assert_matches(linear, [*range(18), -1], mean, std)
    arrays, table = np.load(root / "posterior.npz"), pd.read_csv(root / "posterior.csv")
    assert arrays["f.map"] == pytest.approx(mean[:17], abs=1e-4 * std[0])
    assert arrays["f.laplace_std"] == pytest.approx(std[:17], rel=0.08)
    assert arrays["f.mean"].shape == arrays["u.std"].shape == (17,) and arrays["g.std"].shape == ()
    assert list(table) == ["input", "mean", "std", "mcse", "ess", "r_hat"]
    assert list(table["input"]) == ["g"] and table["mean"][0] == pytest.approx(arrays["g.mean"])
    assert abs(table["mean"][0] - mean[17]) < 4 * table["mcse"][0] < 0.2 * std[17]
    tip = pd.read_csv(root / "tables" / "posterior_quantities.csv").iloc[0]
    assert abs(tip["mean"] - mean[18]) < 4 * tip["mcse"] < 0.2 * std[18]
    with xarray.open_datatree(root / "inferences" / "chains-01.nc") as chains:
        theirs = summary(chains, var_names=["g"], round_to="none")
    assert theirs["ess_bulk"].item() == pytest.approx(table["ess"][0])
    ways = pd.read_csv(root / "tables" / "posteriors.csv").set_index("method")
    assert len(ways) == 4 and ways["solves"]["plain network"] == 0
    assert (ways["mean_error"] < 3 * ways["sampling_error"]).sum() == 3
    assert "accepted 100% of the network's proposals" in (root / "tables/verdict.txt").read_text()


def test_gradients_need_no_network_and_a_poor_ones_own_posterior_is_wrong(tmp_path):
    infer(
        tmp_path,
        LINEAR | {"network": {"kind": "linear", "input_rank": 1}},
        "--until",
        "infer",
        sampler="gradients",
    )
    assert_matches(tmp_path, [*range(18), -1], *closed_form())
    found = stored(tmp_path)
    assert found["number.plain/mean_error"] > 0.3 > 2 * found["number.corrected/mean_error"]


@pytest.mark.slow
def test_delayed_acceptance_of_an_untrained_networks_proposals_is_exact(tmp_path):
    infer(tmp_path, LINEAR | UNTRAINED, "--until", "infer", sampler="delayed", compare=False)
    assert stored(tmp_path)["number.acceptance"] < 0.95
    assert_matches(tmp_path, [*range(18), -1], *closed_form())


@pytest.fixture(scope="module")
def quadrature(tmp_path_factory):
    spec = {name: NONLINEAR[name] for name in ("geometry", "inputs", "problem")}
    problem = reprolab.load_problem(write_spec(tmp_path_factory.mktemp("grid") / "s.yaml", spec))
    nodes, weights = np.polynomial.legendre.leggauss(28)
    w, g = (axis.ravel() for axis in np.meshgrid(2.4 * nodes, 1200 + 800 * nodes))
    inputs = np.array([1e9 * np.exp(w), g])
    u = problem.evaluate(problem.solve(dict(zip("kg", inputs, strict=True))), SITES)
    density = stats.norm.pdf(w, 0, 0.6) * stats.norm.pdf(u, MEASURED, 5e-8).prod(axis=1)
    shares = density * np.outer(weights, weights).ravel()
    mean = np.average(inputs, axis=1, weights=shares)
    return mean, np.sqrt(np.average((inputs.T - mean) ** 2, axis=0, weights=shares))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "sampler"), [({}, "auto"), (UNTRAINED, "delayed"), (UNTRAINED, "gradients")]
)
def test_a_nonlinear_posterior_is_that_of_quadrature(tmp_path, quadrature, network, sampler):
    infer(tmp_path, NONLINEAR | network, "--until", "infer", sampler=sampler)
    assert stored(tmp_path)["number.delayed"] == (sampler != "gradients")
    assert_matches(tmp_path, [0, 1], *quadrature)


def stiff_rod(lab, scale, std, true, chains=4):
    """Measurements near zero barely tell a stiff rod from one that is a thousand times stiffer."""
    spec = LINEAR | {
        "geometry": {"kind": "grid", "cells": [20]},
        "inputs": {"k": {"kind": "normal", "std": std, "transform": f"{scale}*exp(w)"}},
        "problem": {"diffusivity": "k", "source": 100, "dirichlet": {"left": 0}},
        "network": {"kind": "linear"},
    }
    shape, w = SITES * (2 - SITES) * 50, np.linspace(-10, 30, 4001)
    settings = {"sampler": "gradients", "compare": False, "effective_samples": 1000}
    outcome = infer(lab, spec, "--until", "infer", measured=shape / true, chains=chains, **settings)
    assert "1 value(s) have long tails" in outcome.err
    k = scale * np.exp(w)
    likelihood = stats.norm.pdf(shape / k[:, None], shape / true, NOISE).prod(axis=1)
    return stored(lab), np.average(k, weights=stats.norm.pdf(w, 0, std) * likelihood)


@pytest.mark.slow
def test_a_mean_that_rests_on_a_long_tail(tmp_path):
    found, mean = stiff_rod(tmp_path, 1e9, 2.5, 1.2e9, chains=8)
    assert abs(found["mean"][0] - mean) < 4 * found["mcse"][0] < 0.8 * mean
    assert found["mean"][0] != pytest.approx(found["draws.kept"][..., 0].mean(), rel=1e-3)


def test_a_tail_that_no_chain_visits_is_found(tmp_path):
    found, mean = stiff_rod(tmp_path, 3e11, 3, 6.8e8)
    draws = found["draws.kept"][..., 0]
    assert draws.max() < 4 * np.median(draws) and draws.mean() < 0.85 * mean
    assert abs(found["mean"][0] - mean) < 4 * found["mcse"][0] < 0.2 * mean


@pytest.mark.slow
def test_it_resumes_repeats_on_two_workers_and_verifies(linear, tmp_path):
    lab = shutil.copytree(linear, tmp_path / "lab")
    folder = lab / "results" / "rod" / "inferences"
    lost = [*folder.glob("summary-*"), *folder.glob("*/exact/*-warm-1-*")]
    for path in lost:
        path.unlink()
    kept = stamps(folder)
    infer(lab, LINEAR, "--workers", 2)
    assert len(lost) == 2 and kept.items() <= stamps(folder).items()
    assert results_of(lab, "rod") == results_of(linear, "rod")
    outcome = run_cli(lab, "verify", "rod", "--details")
    assert outcome.status == 0 and "identical        network 1, inference" in outcome.out


@pytest.mark.slow
def test_separate_modes_are_said_first_and_so_is_a_model_that_cannot_fit(tmp_path):
    spec = LINEAR | {
        "geometry": {"kind": "grid", "cells": [4]},
        "inputs": {"g": {"kind": "normal", "std": 30}},
        "problem": LINEAR["problem"] | {"source": "g^2"},
        "network": {"kind": "linear"},
    }
    outcome = infer(tmp_path, spec, measured=MEASURED[::-1], max_solves=1000, compare=False)
    first, second = (tmp_path / "results/rod/tables/verdict.txt").read_text().splitlines()[:2]
    assert "NOT CONVERGED" in first and "2 separate modes" in first and "cannot fit" in second
    assert "NOT CONVERGED" in outcome.err and "NOT CONVERGED" in outcome.out.split("\n- ")[1]
    (run,) = read_record(tmp_path / "results" / "rod" / "record.json")["runs"]
    assert not run_metrics(run)["inference/delayed"]
