"""Whole studies in which the shape varies: a tolerance, a flaw, and a network's files and figures.

A spec describes a study. The rod reaches from 0 to L, with -u'' = 1 and u(0) = 0, so its solution
is u = L x - x^2 / 2. A length that is not positive inverts its cells.
"""

import h5py
import meshio
import numpy as np
import pytest
from helpers import read_rows, run_cli, write_spec

import reprolab

pytestmark = pytest.mark.slow

ROD = {
    "geometry": {"kind": "grid", "cells": [4], "morph": {"right": "L - 1"}},
    "inputs": {"L": {"kind": "uniform", "low": -0.1, "high": 1.9}},
    "problem": {"diffusivity": 1, "source": 1, "dirichlet": {"left": 0}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
}
FEW_DRAWS = {"effective_samples": 50, "chains": 4}


def run(folder, spec, status=0):
    """Return what the study printed, on one line, and its results folder."""
    outcome = run_cli(folder, "run", write_spec(folder / "a.yaml", spec))
    assert outcome.status == status, outcome.err
    return " ".join((outcome.out + outcome.err).split()), folder / "results" / "a"


def test_samples_that_invert_a_cell_end_a_propagation_or_are_listed(tmp_path):
    spec = ROD | {"propagation": {"relative_error": 0.02}}
    out, _ = run(tmp_path, spec, status=1)
    assert "is inverted" in out and "solver.failures" in out

    out, root = run(tmp_path, spec | {"solver": {"failures": 0.1}})
    failures = read_rows(root / "tables" / "propagation_failures.csv")
    assert "(5.0%) had no solution" in out and len(failures) > 50
    assert all(row["inputs"].startswith("L = -") and "inverted" in row["cause"] for row in failures)
    mean = read_rows(root / "propagation.csv")[0]
    assert float(mean["low"]) < 1.9**2 / 6 < float(mean["high"]) < float(mean["low"]) + 0.03
    assert mean["caution"] == "conditional"
    (fields,) = root.glob("*/fields-01.vtu")
    assert meshio.read(fields).points[:, 0].max() == pytest.approx(0.9)  # the median length
    assert "drawn on the body that the median inputs give" in (root / "report.html").read_text()


def test_the_size_of_a_flaw_is_inferred_from_a_closed_form(tmp_path):
    """Heat flows past an insulated hole of radius 0.24, and the mesh is made for the radius 0.2."""
    exact = "(x - 0.5)*(1 + 0.24**2/((x - 0.5)**2 + (y - 0.5)**2))"
    sensors = [(0.1, 0.5), (0.9, 0.5), (0.2, 0.2), (0.8, 0.75)]
    lines = [f"{x},{y},{eval(exact, {'x': x, 'y': y})}" for x, y in sensors]
    (tmp_path / "sensors.csv").write_text("\n".join(["x,y,u", *lines]))
    plate = {"kind": "plate", "holes": [{"center": [0.5, 0.5], "radius": 0.2}], "mesh_size": 0.15}
    spec = {
        "geometry": plate | {"morph": {"holes": {"normal": "0.2 - r"}}},
        "inputs": {"r": {"kind": "uniform", "low": 0.1, "high": 0.3}},
        "problem": {"degree": 2, "diffusivity": 1, "dirichlet": {"outer": exact}},
        "network": {"kind": "none"},
        "evaluation": {"mesh_error_samples": 0},
        "inference": {"observations": "sensors.csv", "noise": 0.003} | FEW_DRAWS,
    }
    _, root = run(tmp_path, spec)
    (row,) = read_rows(root / "posterior.csv")
    assert float(row["mean"]) == pytest.approx(0.24, abs=0.002) and float(row["std"]) < 0.006
    (file,) = root.glob("**/posterior*.vtu")
    radii = np.linalg.norm(meshio.read(file).points[:, :2] - 0.5, axis=1)
    assert radii.min() == pytest.approx(float(row["mean"]))
    assert (root / "figures" / "posterior_shapes.png").exists()


def test_a_posterior_that_is_cut_off_by_inverted_cells_gets_a_warning(tmp_path):
    """The sensor at the fixed end says nothing, so the posterior would be the prior."""
    (tmp_path / "sensors.csv").write_text("x,u\n0,0")
    inference = {"observations": "sensors.csv", "noise": 1} | FEW_DRAWS
    length = {"kind": "normal", "mean": 1, "std": 1}
    out, _ = run(tmp_path, ROD | {"inputs": {"L": length}, "inference": inference})
    assert "of the solves failed, and the posterior gives their inputs zero probability" in out


def test_a_network_is_shown_and_exported_on_each_samples_body(tmp_path):
    spec = ROD | {
        "inputs": {"L": {"kind": "uniform", "low": 2, "high": 3}},
        "data": {"samples": 16, "test_samples": 4},
        "network": {"kind": "linear", "input_rank": 1, "output_rank": 1},
    }
    _, root = run(tmp_path, spec)
    assert "The boundary named right moves by L - 1." in (root / "report.html").read_text()

    (tmp_path / "m.csv").write_text("L\n2.5")
    assert run_cli(tmp_path, "predict", root, "m.csv", "-o", "u.vtu").status == 0
    written = meshio.read(tmp_path / "u.vtu")
    x = written.points[:, 0]
    assert x.max() == 2.5 and written.point_data["u"] == pytest.approx(2.5 * x - x**2 / 2)
    (tmp_path / "m.csv").write_text("L\n2.5\n-1")
    refused = run_cli(tmp_path, "predict", root, "m.csv", "-o", "b.vtu", "--no-correct")
    assert refused.status == 2 and "sample 1: geometry.morph: with L = -1" in refused.err
    assert not (tmp_path / "b.vtu").exists()

    assert run_cli(tmp_path, "export", root, "--data", "data.h5").status == 0
    with h5py.File(tmp_path / "data.h5") as file:
        assert file["test/moved.coordinates"][:, -1, 0] == pytest.approx(file["test/m"][:])

    problem = reprolab.load_problem(root)
    u = problem.solve({"L": 2.5})
    assert problem.plot(u, {"L": 2.5}).axes[0].lines[0].get_xdata().max() > 2.49
    with pytest.raises(reprolab.InputError, match="plot needs m too"):
        problem.plot(u)
    with pytest.raises(reprolab.InputError, match="is inverted"):
        problem.plot(u, {"L": -1})
