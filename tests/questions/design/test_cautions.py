"""Tests the warnings about a design: failed samples, singularities, coarse meshes and idle inputs.

A warning appears in the verdict, the summary that a study prints, and its label in the column
`caution` of design.csv. `solver.failures` is the fraction of samples that may have no solution.
*Fresh* samples are those that validate the final design.
"""

import re

import pytest
from design_studies import run_command, search_result
from helpers import read_rows

from reprolab.errors import SolveError
from reprolab.questions.design.optimizers.status import SearchStatus

pytestmark = pytest.mark.xdist_group("design")

# The tip is at 1/(r - a). A sample with r <= a has no solution, and the worst are next to those.
FAILING_ROD = {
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


def test_a_design_gains_nothing_from_failed_samples(tmp_path):
    """The optimum is a = 0.05. The mean over the solvable samples alone is least at a = 0.075."""
    verdict, rows = run_command(tmp_path, FAILING_ROD)
    a = float(rows["a"]["value"])
    assert 1000 * (a - 0.05) ** 2 < 1e-3 * 52.5  # the tolerance times the objective's size

    objective = rows["objective"]
    conditional_objective = -50 * (1 + a) + 1000 * (a - 0.05) ** 2
    # This is twice the half-width of a 95% interval, which one seed in twenty would miss.
    width = float(objective["high"]) - float(objective["low"])
    assert abs(float(objective["value"]) - conditional_objective) < width < 1
    assert "converged" in verdict
    assert "conditional on a solution existing" in verdict
    assert {row["caution"] for row in rows.values()} == {"conditional"}

    listed = read_rows(tmp_path / "results" / "spec" / "tables" / "design_failures.csv")
    fresh_failures = [row for row in listed if row["sample"].startswith("fresh")]
    failed, total = re.search(r"(\d+) of ([\d,]+) fresh samples", verdict).groups()
    expected_failures = a * int(total.replace(",", ""))
    assert len(fresh_failures) == int(failed) == pytest.approx(expected_failures, rel=0.3)
    assert all(float(row["inputs"].split("r = ")[1]) <= a for row in fresh_failures)


def test_a_design_stops_at_the_allowed_fraction_of_failures(tmp_path):
    result = search_result(tmp_path, FAILING_ROD, "design.minimize=mean(1/tip)")
    assert result.best.status == SearchStatus.STALLED
    assert result.failures.is_limited
    assert 0.05 < result.variables["a"].value < 0.11
    assert result.failures.fresh <= 0.1 * result.fresh_samples


@pytest.mark.parametrize(
    "allowed, remedy", [(0, "set solver.failures"), (0.02, "solver.failures allows 2%")]
)
def test_too_many_failures_raise_an_error_with_the_inputs_and_a_remedy(tmp_path, allowed, remedy):
    with pytest.raises(SolveError, match=r"sample \d+ .* a = 0.3, r = 0\.\d+") as raised:
        search_result(tmp_path, FAILING_ROD, f"solver.failures={allowed}", "inputs.a.initial=0.3")
    assert remedy in str(raised.value)


@pytest.mark.slow
def test_a_singular_stress_is_the_first_warning_and_marks_every_row(tmp_path):
    """The stress at the corners of a clamped edge is infinite, so refining is no remedy."""
    cantilever = {
        "geometry": {"kind": "grid", "size": [100, 20], "cells": [10, 2]},
        "inputs": {"P": {"kind": "design", "low": 10, "high": 400}},
        "problem": {
            "kind": "elasticity",
            "degree": 2,
            "young": 210e3,
            "poisson": 0.3,
            "dirichlet": {"left": 0},
            "traction": {"right": [0, "-P/20"]},
        },
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"peak": {"kind": "max", "of": "von_mises"}}},
        "design": {"minimize": "-P", "subject_to": ["peak <= 200"]},
    }
    verdict, rows = run_command(tmp_path, cantilever)
    assert "singularity" in verdict.split("Warning:")[1]
    assert "refine the mesh" not in verdict.lower()
    assert "higher-order elements would" not in verdict
    assert {row["caution"] for row in rows.values()} == {"singular"}


def test_a_constraint_that_holds_only_on_a_coarse_mesh_is_marked(tmp_path):
    """The integral of u is a/16 on two linear cells and a/12 exactly, so heat is 4/3 at a = 16."""
    spec = {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {"a": {"kind": "design", "low": 1, "high": 99}},
        "problem": {"diffusivity": 1, "source": "a", "dirichlet": {"everywhere": 0}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"heat": {}}},
        "design": {"minimize": "-a", "subject_to": "heat <= 1"},
    }
    verdict, rows = run_command(tmp_path, spec)
    assert "-a is -16." in verdict
    assert "higher-order elements would change the optimal value by about +5.3" in verdict
    assert "heat <= 1 holds on this mesh only: higher-order elements give about 1.333" in verdict
    assert rows["heat <= 1"]["caution"] == "mesh"


def test_an_input_without_effect_marks_only_its_own_row(tmp_path):
    spec = FAILING_ROD | {
        "inputs": {"a": FAILING_ROD["inputs"]["a"], "b": {"kind": "design", "low": 0, "high": 1}},
        "problem": FAILING_ROD["problem"] | {"diffusivity": "1 - a", "source": "0*b"},
        "design": {"minimize": "tip"},
    }
    verdict, rows = run_command(tmp_path, spec)
    assert "responds to b" in verdict
    assert [name for name, row in rows.items() if row.get("caution")] == ["b"]
