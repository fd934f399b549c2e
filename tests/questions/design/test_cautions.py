"""Designs whose verdict warns, and the manual's way to design a thickness."""

import re

import pytest
from helpers import SPECS, read_rows, run_cli, write_spec

from reprolab.errors import SolveError
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.result import read
from reprolab.study.loading import load_study

pytestmark = pytest.mark.xdist_group("design")

# The tip is at 1/(r - a). A sample with r <= a has no solution, and the worst are next to those.
ROD = {
    "geometry": {"kind": "grid", "cells": [2]},
    "inputs": {
        "a": {"kind": "design", "low": -0.1, "high": 0.5, "initial": -0.05},
        "r": {"kind": "uniform", "low": 0, "high": 1},
    },
    "problem": {"diffusivity": "r - a", "flux": {"right": 1}, "dirichlet": {"left": 0}},
    "solver": {"failures": 0.1},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}, "mesh_error_samples": 0},
    # The first term is -100 mean(r): a bad sample has a low r, and its failure would be a gain.
    "design": {"minimize": "-100*mean(1/tip + a) + 1000*(a - 0.05)^2"},
}


def optimum(folder, spec, *settings):
    study = load_study(write_spec(folder / "spec.yaml", spec), settings)
    job = run_phases(study, folder / "results", ("data", "train", "optimize"), Workers(1))
    return read(job.plans[0])


def verdict_and_rows(folder, spec):
    outcome = run_cli(folder, "run", write_spec(folder / "spec.yaml", spec))
    assert outcome.status == 0, outcome.err
    rows = read_rows(folder / "results" / "spec" / "design.csv")
    return " ".join(outcome.out.split()), {row["name"]: row for row in rows}


def test_a_design_gains_nothing_from_failed_samples(tmp_path):
    """The mean over the solvable samples alone would be least at a = 0.075."""
    said, rows = verdict_and_rows(tmp_path, ROD)
    a, objective = float(rows["a"]["value"]), rows["objective"]
    assert 1000 * (a - 0.05) ** 2 < 1e-3 * 52.5  # the tolerance
    conditional = -50 * (1 + a) + 1000 * (a - 0.05) ** 2
    # Twice the half-width of a 95% interval, which one seed in twenty misses.
    width = float(objective["high"]) - float(objective["low"])
    assert abs(float(objective["value"]) - conditional) < width < 1
    assert "converged" in said and "conditional on a solution existing" in said
    assert {row["caution"] for row in rows.values()} == {"conditional"}

    listed = read_rows(tmp_path / "results" / "spec" / "tables" / "design_failures.csv")
    fresh = [row for row in listed if row["sample"].startswith("fresh")]
    count, among = re.search(r"(\d+) of ([\d,]+) fresh samples", said).groups()
    assert len(fresh) == int(count) == pytest.approx(a * int(among.replace(",", "")), rel=0.3)
    assert all(float(row["inputs"].split("r = ")[1]) <= a for row in fresh)


def test_a_design_stops_at_the_allowed_fraction_of_failures(tmp_path):
    found = optimum(tmp_path, ROD, "design.minimize=mean(1/tip)")
    assert found.best.status == Status.STALLED and found.failures.is_limited
    assert 0.05 < found.variables["a"].value < 0.11 and found.failures.fresh <= 0.1 * found.fresh


@pytest.mark.parametrize(
    "allowed, message", [(0, "set solver.failures"), (0.02, "solver.failures allows 2%")]
)
def test_too_many_failures_end_with_the_inputs_and_the_way_on(tmp_path, allowed, message):
    with pytest.raises(SolveError, match=r"sample \d+ .* a = 0.3, r = 0\.\d+") as raised:
        optimum(tmp_path, ROD, f"solver.failures={allowed}", "inputs.a.initial=0.3")
    assert message in str(raised.value)


@pytest.mark.slow
def test_a_singular_peak_leads_the_verdict_and_marks_the_design(tmp_path):
    spec = {
        "geometry": {"kind": "grid", "size": [100, 20], "cells": [10, 2]},
        "inputs": {"P": {"kind": "design", "low": 10, "high": 400}},
        "problem": {"kind": "elasticity", "degree": 2, "young": 210e3, "poisson": 0.3},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"peak": {"kind": "max", "of": "von_mises"}}},
        "design": {"minimize": "-P", "subject_to": ["peak <= 200"]},
    }
    spec["problem"] |= {"dirichlet": {"left": 0}, "traction": {"right": [0, "-P/20"]}}
    said, rows = verdict_and_rows(tmp_path, spec)
    assert "singularity" in said.split("Warning:")[1]
    assert "refine the mesh" not in said.lower() and "Finer elements would" not in said
    assert {row["caution"] for row in rows.values()} == {"singular"}


def test_an_input_without_effect_is_marked_alone(tmp_path):
    unused = {"kind": "design", "low": 0, "high": 1}
    spec = ROD | {"inputs": {"a": ROD["inputs"]["a"], "b": unused}, "design": {"minimize": "tip"}}
    spec["problem"] = ROD["problem"] | {"diffusivity": "1 - a", "source": "0*b"}
    said, rows = verdict_and_rows(tmp_path, spec)
    assert "responds to b" in said
    assert [name for name, row in rows.items() if row.get("caution")] == ["b"]


def test_the_manuals_thickness_gives_force_over_area(tmp_path):
    manual = (SPECS.parent / "docs" / "design.md").read_text().partition("### A thickness")[2]
    path = tmp_path / "plate.yaml"
    path.write_text(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    job = run_phases(load_study(path), tmp_path, ("data", "train", "optimize"), Workers(1))
    found = read(job.plans[0])
    assert found.best.status == Status.CONVERGED
    assert found.variables["th"].value == pytest.approx(8000 / (20 * 200), rel=1e-5)
