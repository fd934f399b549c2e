"""Tests designs that move the mesh: classical optima, inverted cells, and the verdict's checks.

A spec describes a study. Most use a rod from 0 to L with -u'' = 1, which is fixed at its left end,
so that the tip has u = L^2 / 2 on any mesh. A length that is not positive inverts its cells.
"""

import math

import meshio
import numpy as np
import pytest
from design_studies import converged_result, run_command, run_plan, search_result
from helpers import SPECS, run_cli, write_spec

from reprolab.questions.design.formulation import Formulation
from reprolab.questions.design.optimum import files
from reprolab.questions.design.optimum.result import read
from reprolab.questions.design.optimum.shape_verdict import inversion_cause
from reprolab.questions.design.optimum.shapes import gain

ROD = {
    "geometry": {"kind": "grid", "cells": [4], "morph": {"right": "L - 1"}},
    "inputs": {"L": {"kind": "design", "low": -9, "high": 3, "initial": 1}},
    "problem": {"diffusivity": 1, "source": 1, "dirichlet": {"left": 0}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}, "length": {"integrand": 1}}},
    "design": {"minimize": "tip + 0.001/length", "tolerance": 1e-7},  # least at L = 0.1
}


def sliding_node(low, high):
    """The middle one of three nodes moves, which changes nothing but the discretization error."""
    return ROD | {
        "geometry": {"kind": "grid", "cells": [2], "morph": {"domain": ["s*x*(1 - x)"]}},
        "inputs": {"s": {"kind": "design", "low": low, "high": high, "initial": 0.1}},
        "problem": ROD["problem"] | {"dirichlet": {"everywhere": 0}},
        "evaluation": {"quantities": {"heat": {"integrand": "u"}}},
        "design": {"minimize": "heat"},
    }


@pytest.mark.slow
def test_torsion_ends_at_the_disc(tmp_path):
    plan = run_plan(tmp_path, SPECS / "torsion.yaml", "evaluation.mesh_error_samples=1")
    result = read(plan)
    assert result.is_converged
    assert -result.best.objective.value == pytest.approx(math.pi / 8, rel=1e-4)
    ellipse = math.pi * (1.25 * 0.8) ** 3 / (4 * (1.25**2 + 0.8**2))
    for found in (result.shape.gain, result.shape.finer_gain):
        assert found == pytest.approx(math.pi / 8 - ellipse, rel=1e-3)
    written = meshio.read(files.paraview_stem(plan).with_suffix(".vtu"))
    rim = written.points[written.point_data["u"] == 0]
    assert np.linalg.norm(rim - rim.mean(axis=0), axis=1) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_best_hole_is_the_classical_ellipse(tmp_path):
    coarser = "geometry.mesh_size=8", "geometry.holes.0.mesh_size=0.15", "design.tolerance=1e-3"
    result = converged_result(tmp_path, SPECS / "best-hole.yaml", *coarser)
    assert result.best.objective.value == pytest.approx(3, rel=0.03)
    a = result.variables["a"].value
    assert (1 + a) / (1 - a) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    "extent, subject_to",
    [
        ({}, []),
        ({"at": "cells", "filter": 0.5}, []),
        ({"at": "cells", "filter": 0.5}, ["tip <= 9"]),
    ],
    ids=["SLSQP", "L-BFGS-B", "MMA"],
)
def test_each_optimizer_steps_back_from_inverted_cells(tmp_path, extent, subject_to):
    spec = ROD | {
        "geometry": ROD["geometry"] | {"cells": [120]},
        "inputs": {"L": ROD["inputs"]["L"] | extent},
        "design": ROD["design"] | {"subject_to": subject_to},
    }
    result = converged_result(tmp_path, spec)
    assert result.shape.rejected_designs > 0
    assert result.best.objective.value == pytest.approx(0.015, rel=1e-3)
    assert result.shape.size_ratio == pytest.approx(0.1, rel=0.03)


def test_an_optimum_beyond_an_inversion_is_not_reported_as_found(tmp_path):
    result = search_result(tmp_path, ROD, "design.minimize=length", "design.max_iterations=60")
    assert not result.is_converged and result.shape.is_distorted
    assert 0 < result.variables["L"].value < 1e-3
    assert "is about to be inverted" in inversion_cause(result)


@pytest.mark.slow
def test_the_verdict_tells_a_real_gain_from_an_exploited_error(tmp_path):
    out, rows = run_command(tmp_path, ROD)
    assert "The gain survives on finer elements" in out and "falls by 0.486 on this mesh" in out
    assert "every cell has at least" in out and "caution" not in rows["objective"]

    out, rows = run_command(tmp_path, sliding_node(-0.8, 0.8))
    assert float(rows["s"]["value"]) == 0.8
    assert "The gain does NOT survive" in out and "exploited" in rows["objective"]["caution"]

    # The formula folds the rod near its end, where only the finer elements have a node.
    out, rows = run_command(tmp_path, sliding_node(-1.9, 1.9))
    assert "could not be checked" in out and "unchecked" in rows["objective"]["caution"]


def test_a_gain_from_underestimating_a_constraint_counts_for_nothing():
    """The outputs are the mass, the peak and its limit. A unit of peak is worth 2 of mass."""
    formulation, multipliers = Formulation("mass", ["peak <= 3"]), np.array([2.0])

    def gain_between(initial, final):
        return gain(formulation, np.array([*initial, 3]), np.array([*final, 3]), multipliers)

    assert gain_between((10, 2), (8, 3)) == 2
    assert gain_between((10, 2), (8, 4)) == 0
    assert gain_between((5, 5), (8, 3)) == 1  # the initial design would first have to gain mass


RANDOM_END = {
    "geometry": ROD["geometry"] | {"morph": {"right": "L - 1 + e"}},
    "inputs": ROD["inputs"] | {"e": {"kind": "uniform", "low": 0, "high": 0.1}},
    "design": {"minimize": "mean(tip) + 1/length"},
}


@pytest.mark.parametrize(
    "changes, message",
    [
        (RANDOM_END, "length is random"),
        ({"geometry": {"kind": "grid", "cells": [4], "size": ["L"]}}, "with geometry.morph"),
        (
            {"problem": ROD["problem"] | {"source": "where(x < 0.5, 1, 2)"}},
            "switches on x, which moves with the design",
        ),
        (
            {"geometry": ROD["geometry"] | {"morph": {"right": "where(L > 1, L, 0)"}}},
            "switches on L, which moves with the design",
        ),
        (
            {
                "inputs": {"m": {"kind": "field", "length": 1, "std": 1, "transform": "exp(w)"}},
                "geometry": ROD["geometry"] | {"morph": {"right": 0.5}},
                "problem": ROD["problem"] | {"diffusivity": "m"},
                "design": {},
            },
            "needs a fixed shape",
        ),
    ],
)
def test_what_a_shape_design_cannot_do_is_refused(tmp_path, changes, message):
    outcome = run_cli(tmp_path, "check", write_spec(tmp_path / "a.yaml", ROD | changes))
    assert outcome.status == 2 and message in " ".join(outcome.err.split())
