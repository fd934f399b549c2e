"""Whole searches on the real solver, against published values and closed forms."""

import json

import meshio
import numpy as np
import pytest
from helpers import SPECS, read_rows, run_cli, write_spec
from scipy.stats import norm

import reprolab
from reprolab.errors import InputError
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum import files, responses
from reprolab.questions.design.optimum.result import read
from reprolab.study.loading import load_study

pytestmark = pytest.mark.xdist_group("design")

NO_MESH_ERROR = "evaluation.mesh_error_samples=0"
# A bar under its own load, in SI units. The lightest is fully stressed at each block's top.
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
# The tip is at q/a, and so is log-normal.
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
MEAN = np.exp(0.3**2 / 2)
STD, CVAR = MEAN * np.sqrt(np.expm1(0.3**2)), MEAN * norm.cdf(0.3 - norm.ppf(0.9)) / 0.1
NETWORK = "network={kind: mlp, width: 16, input: w}"


def planned(folder, spec, *settings, workers=1):
    path = write_spec(folder / "spec.yaml", spec) if isinstance(spec, dict) else spec
    study, phases = load_study(path, [NO_MESH_ERROR, *settings]), ("data", "train", "optimize")
    with Workers(workers) as pool:
        return run_phases(study, folder / "results", phases, pool).plans[0]


def optimum(folder, spec, *settings):
    found = read(planned(folder, spec, *settings))
    assert found.best.status == Status.CONVERGED
    return found


def test_the_mbb_beam(tmp_path):
    plan = planned(tmp_path, SPECS / "mbb.yaml")
    found, stored = read(plan), files.optimum(plan).arrays()
    assert stored["history"][0, 0] == pytest.approx(1007.022, abs=1e-3)
    assert found.best.status == Status.CONVERGED and found.active == {"000": True}
    assert found.best.objective.value == pytest.approx(233.6, rel=0.01)
    assert stored["best.m"].mean() == pytest.approx(0.5, abs=1e-4)


def test_the_force_inverter(tmp_path):
    plan = planned(tmp_path, SPECS / "inverter.yaml")
    assert files.optimum(plan).arrays()["history"][0, 0] == pytest.approx(0.1177, abs=1e-4)
    assert read(plan).best.status == Status.CONVERGED and read(plan).best.objective.value < -0.9


def test_poisson_control_converges_to_its_closed_form(tmp_path):
    misfit = "(u - sin(pi*x)*sin(pi*y)/(2*pi^2))^2/2 + 1e-6*f^2/2"
    spec = {
        "inputs": {"f": {"kind": "design", "low": -5, "high": 5, "initial": 1, "at": "cells"}},
        "problem": {"diffusivity": 1, "source": "f", "dirichlet": {"everywhere": 0}, "degree": 2},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"misfit": {"integrand": misfit}}},
        "design": {"minimize": "misfit"},
    }
    errors = []
    for cells in (12, 24):
        plan = planned(tmp_path, spec | {"geometry": {"kind": "grid", "cells": [cells, cells]}})
        wave = np.sin(np.pi * (np.arange(cells) + 0.5) / cells)
        f = files.optimum(plan).arrays()["best.m"]
        errors.append(
            [
                np.abs(f - 0.99961052 * np.outer(wave, wave).ravel()).max(),
                read(plan).best.objective.value / 1.249513e-7 - 1,
            ]
        )
        assert read(plan).best.status == Status.CONVERGED
    assert np.divide(*errors) == pytest.approx(4, rel=0.2)
    # What a source that is constant in each cell must cost.
    assert errors[1] == pytest.approx(np.array([1, 2]) * (np.pi / 24) ** 2 / 12, rel=0.05)


@pytest.mark.slow
def test_a_design_in_time(tmp_path):
    """A lump that starts at `start` and cools at `rate`. Both are found from two of its values."""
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
    found = optimum(tmp_path, spec).variables
    assert found["start"].value == pytest.approx(693, rel=1e-5)
    assert found["rate"].value == pytest.approx(np.log(4) / 1000, rel=1e-3)


def test_an_initial_design_that_makes_no_sense(tmp_path):
    with pytest.raises(InputError, match=r"the initial design: .* must be positive"):
        planned(tmp_path, BAR, "inputs.A.low=0", "inputs.A.initial=0")


def test_a_study_from_its_spec_to_its_files(tmp_path):
    write_spec(tmp_path / "bar.yaml", BAR)
    root, areas = tmp_path / "results" / "bar", 5e4 * np.array([2, 1.5, 1, 0.5]) / 2e8

    outcome = run_cli(tmp_path, "run", "bar.yaml", "--set", "design.max_iterations=3")
    assert "NOT CONVERGED" in outcome.out and "local optimum" not in outcome.out
    assert {row["caution"] for row in read_rows(root / "design.csv")} == {"unconverged"}
    assert "objective" not in json.loads((root / "metrics.json").read_text())

    outcome = run_cli(tmp_path, "run", "bar.yaml", "--set", "design.subject_to.1=mass <= 4")
    assert "INFEASIBLE" in outcome.out and "local optimum" not in outcome.out
    assert {row["caution"] for row in read_rows(root / "design.csv")} == {"infeasible"}

    outcome = run_cli(tmp_path, "run", "bar.yaml")
    assert "converged" in outcome.out and "Active: peak <= 2e8." in outcome.out
    rows = {row["name"]: row for row in read_rows(root / "design.csv")}
    assert list(rows) == ["objective", "peak <= 2e8", "mass <= 100", *map("A[{}]".format, range(4))]
    mass = 7800 * areas.sum() / 2
    values = [float(row["value"]) for row in rows.values()]
    assert values == pytest.approx([mass, 2e8, mass, *areas], rel=2e-4)
    assert float(rows["peak <= 2e8"]["multiplier"]) == pytest.approx(mass / 2e8, rel=1e-2)
    assert rows["mass <= 100"]["state"] == "inactive" and "caution" not in rows["objective"]
    assert dict(np.load(root / "design.npz")) == {"A": pytest.approx(areas, rel=2e-4)}
    assert meshio.read(root / "design.vtu").cell_data["A"][0][::2] == pytest.approx(areas, rel=2e-4)
    assert "peak &lt;= 2e8" in (root / "report.html").read_text()

    before = (root / "design.csv").read_text()
    (root / "design.csv").unlink()
    assert run_cli(tmp_path, "tables").status == 0 and (root / "design.csv").read_text() == before
    assert "identical" in (outcome := run_cli(tmp_path, "verify", "bar")).out and not outcome.status


def test_finer_elements_move_an_optimum_through_its_constraint(tmp_path):
    """Two linear cells hold 1/16 of the source as heat, and the rod itself 1/12."""
    spec = ROD | {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {"a": {"kind": "design", "low": 1, "high": 99}},
        "problem": {"diffusivity": 1, "source": "a", "dirichlet": {"everywhere": 0}},
        "evaluation": {"quantities": {"heat": {}}},
        "design": {"minimize": "-a", "subject_to": "heat <= 1"},
    }
    said = " ".join(run_cli(tmp_path, "run", write_spec(tmp_path / "rod.yaml", spec)).out.split())
    assert "-a is -16. Finer elements would move that optimum by about +5.3" in said
    assert "heat <= 1 holds on this mesh only: finer elements give about 1.333" in said
    assert read_rows(tmp_path / "results" / "rod" / "design.csv")[1]["caution"] == "mesh"


def test_an_objective_that_reaches_zero(tmp_path):
    goal = "design={minimize: std((a - 2)*tip) + (a - 2)^2, subject_to: a <= 5}"
    found = optimum(tmp_path, ROD, goal)
    assert found.variables["a"].value == pytest.approx(2) and found.active == {"000": False}


def test_an_interrupted_search_goes_on_where_it_was(tmp_path, monkeypatch):
    whole, solved = files.optimum(planned(tmp_path / "whole", BAR)), []
    at = responses.Responses.at

    def interrupting(self, design, batch):
        solved.append(batch.has_slopes)
        if len(solved) == 10:
            raise KeyboardInterrupt
        return at(self, design, batch)

    monkeypatch.setattr(responses.Responses, "at", interrupting)
    with pytest.raises(KeyboardInterrupt):
        planned(tmp_path, BAR)
    plan = planned(tmp_path, BAR)
    assert files.optimum(plan).content_hash() == whole.content_hash()
    assert sum(solved) <= read(plan).solves + 1 and not files.journal(plan).exists()


def test_a_spread_in_the_objective_and_a_tail_in_a_constraint(tmp_path):
    found = optimum(tmp_path, ROD, "design.minimize=a + 3*mean(tip) + 2*std(tip)")
    best, objective = np.sqrt(3 * MEAN + 2 * STD), found.best.objective
    assert found.variables["a"].value == pytest.approx(best, rel=0.01)
    assert abs(objective.value - 2 * best) < objective.half < 0.01 * objective.value

    found = optimum(tmp_path, ROD, "design={minimize: a, subject_to: 'cvar(tip, 0.9) <= 0.5'}")
    (bound,), a = found.best.constraints.values(), found.variables["a"].value
    assert a == pytest.approx(2 * CVAR, rel=0.005) and abs(bound.value - CVAR / a) < bound.half
    assert found.nominal.broken == 1 and found.nominal.objective == pytest.approx(2, rel=1e-4)

    found = read(planned(tmp_path, ROD, "design.subject_to='cvar(tip, 0.9) <= 0.25'"))
    assert found.best.status == Status.INFEASIBLE
    assert read(planned(tmp_path, ROD, "design.max_solves=300")).best.status == Status.OUT_OF_SOLVES


def test_an_event_that_the_first_samples_miss(tmp_path):
    spec = ROD | {"inputs": ROD["inputs"] | {"q": {"kind": "normal"}}}
    spec["design"] = {"minimize": "a", "subject_to": "mean(max(q - 3*a + 0.5, 0)) <= 1e-4"}
    spec["problem"] = ROD["problem"] | {"source": 1}
    found = read(planned(tmp_path, spec, "design.max_solves=6000"))
    assert found.best.status == Status.OUT_OF_SOLVES and found.is_sparse

    found = optimum(tmp_path, spec, "design.subject_to=mean(max(q - 3*a + 1, 0)) <= 4e-3")
    edge = 3 * found.variables["a"].value - 1
    assert norm.pdf(edge) - edge * norm.sf(edge) == pytest.approx(4e-3, rel=0.02)


@pytest.mark.slow
def test_a_range_of_designs_that_is_partly_unsolvable(tmp_path):
    """Bratu's problem has no solution above 3.51. Its centre is 2 ln cosh(t/4)."""
    spec = BAR | {
        "geometry": {"kind": "grid", "cells": [16]},
        "inputs": {"heat": {"kind": "design", "low": 0, "high": 30, "initial": 1}},
        "problem": {"diffusivity": 1, "reaction": "-heat*exp(u)", "dirichlet": {"everywhere": 0}},
        "evaluation": {"quantities": {"centre": {"kind": "point", "at": [0.5]}}},
        "design": {"minimize": "-heat", "subject_to": "centre <= 1"},
    }
    study = load_study(write_spec(tmp_path / "spec.yaml", spec))
    job = run_phases(study, tmp_path, ("data", "train", "evaluate", "optimize"), Workers(1))
    found, t = read(job.plans[0]), 4 * np.arccosh(np.exp(0.5))
    assert found.variables["heat"].value == pytest.approx(t**2 / (2 * np.e), rel=0.01)


def test_the_optimum_is_the_finite_elements_however_poor_the_network(tmp_path, monkeypatch):
    best, alone = np.sqrt(2 * CVAR), optimum(tmp_path, ROD)
    good = optimum(tmp_path, ROD, NETWORK)
    assert good.is_guided and good.solves < alone.solves

    poor = optimum(tmp_path, ROD, NETWORK, "optimizer={kind: adamw, steps: 1}")
    assert not poor.is_guided and poor.plain.objective > 1.05 * poor.best.objective.value

    def biased(self, design, batch):
        """It follows the samples well, and is wrong about the design."""
        found = at(self, design, batch)
        if batch.is_predicted:
            found.values[:, 1] += 0.3 * design[0]
            found.slopes[:, 1] += 0.3
        return found

    at = responses.Responses.at
    monkeypatch.setattr(responses.Responses, "at", biased)
    misled = optimum(tmp_path, ROD, NETWORK, "design.max_solves=100000")
    assert misled.is_guided and misled.plain.objective > 1.02 * misled.best.objective.value
    for found in (alone, good, poor, misled):
        a = found.variables["a"].value
        assert a + best**2 / a == pytest.approx(2 * best, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind, given", [("mlp", "m"), ("deeponet", "w"), ("fno", "m")])
def test_a_networks_gradients_agree_with_differences(tmp_path, kind, given):
    spec = ROD | {
        "inputs": ROD["inputs"] | {"a": ROD["inputs"]["a"] | {"transform": "w^3", "blocks": [2]}},
        "time": {"end": 0.01, "steps": 4, "saved": 2, "initial": "x*a"},
        "network": {"kind": kind, "width": 8, "input": given},
        "optimizer": {"steps": 5},
        "evaluation": {"quantities": {"heat": {"integrand": "a*u^2", "time": "mean"}}},
        "design": {"minimize": "mean(q*heat)"},
    }
    study = load_study(write_spec(tmp_path / "spec.yaml", spec))
    (plan,) = run_phases(study, tmp_path, ("data", "train"), Workers(1)).plans
    design, step = np.array([2.0, 4.0]), np.array([0.01, -0.02])
    for is_predicted in (True, False):
        batch = responses.Batch("design", np.arange(3), is_predicted)
        above, at, below = (
            responses.responses_for(plan).at(design + sign * step, batch) for sign in (1, 0, -1)
        )
        assert at.slopes @ step == pytest.approx((above.values - below.values) / 2, rel=2e-3)


@pytest.mark.slow
def test_workers_change_no_digit_under_a_random_field(tmp_path):
    """The tip is linear in the field, and so is normal."""
    spec = ROD | {
        "inputs": ROD["inputs"] | {"q": {"kind": "field", "length": 0.5, "std": 0.2}},
        "problem": {"diffusivity": "a", "source": "8 + 8*q", "dirichlet": {"left": 0}},
        "design": {"minimize": "a + cvar(tip, 0.9)", "fresh_solves": 4096},
    }
    one, two = (planned(tmp_path / str(count), spec, workers=count) for count in (1, 2))
    assert files.optimum(one).content_hash() == files.optimum(two).content_hash()

    problem = reprolab.load_problem(tmp_path / "1" / "spec.yaml")
    tips = problem.solve({"a": 1.0, "q": np.eye(5) / 8})[:, -1] - 4
    variance = tips @ problem._model.prior.fields["q"].covariance(tips[None])[0] * 64
    tail = 4 + np.sqrt(variance) * norm.pdf(norm.ppf(0.9)) / 0.1
    objective = read(one).best.objective
    assert abs(objective.value - 2 * np.sqrt(tail)) < objective.half < 0.005 * objective.value
