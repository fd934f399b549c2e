"""A spec in which no input varies is one solve, whose results are checked against closed forms.

All values are in SI units, with temperatures in kelvin. A *lab* is the folder in which a study is
run, and the *verdict* is the summary that the study prints.
"""

import json
import re

import meshio
import numpy as np
import pytest
from helpers import read_rows, run_cli, stamps, write_spec

import reprolab
from reprolab.registry.store import open_store

# A wall with a heat source q and both faces at 300 K: T = 300 + q x (L - x) / (2 k).
WALL = {
    "geometry": {"kind": "grid", "cells": [8, 2], "size": ["L", 0.1]},
    "inputs": {"L": 0.2, "k": 1.5, "q": 3000},
    "problem": {"diffusivity": "k", "source": "q", "dirichlet": {"left": 300, "right": 300}},
    "evaluation": {
        "quantities": {
            "middle": {"kind": "point", "at": ["L/2", 0.05]},  # at a node, where it is exact
            "inside": {"kind": "point", "at": [0.0625, 0.05]},  # halfway between two nodes
        }
    },
}
# Linear interpolation between nodes at a distance h misses the parabola by q h^2 / (8 k).
INTERPOLATION_ERROR = 3000 * 0.025**2 / (8 * 1.5)
STATISTICAL_WORDS = re.compile(r"sample|\bmeans?\b(?! square)|network|median", re.IGNORECASE)


def wall_temperature(x, conductivity=1.5):
    return 300 + 3000 * x * (0.2 - x) / (2 * conductivity)


def run_study(lab, spec, *arguments):
    """Run the spec as the study "s", and return its printed text on one line and its results."""
    write_spec(lab / "s.yaml", spec)
    outcome = run_cli(lab, "run", "s.yaml", "--workers", 1, *arguments)
    assert outcome.status == 0, outcome.err
    return " ".join(outcome.out.split()), lab / "results" / "s"


def quantity_rows(root):
    return {row["quantity"]: row for row in read_rows(root / "tables" / "quantities.csv")}


def page_text(root):
    """Return the report's words, without its pictures and its listing of all settings."""
    page = (root / "report.html").read_text().partition('<h2 id="provenance">')[0]
    return re.sub("<[^>]*>", " ", page.partition("<body>")[2])


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    """Return the lab of `WALL`, the printed text, and the results folder."""
    lab = tmp_path_factory.mktemp("wall")
    return lab, *run_study(lab, WALL)


def test_the_verdict_and_the_report_give_each_value_with_its_discretization_error(wall):
    _, printed, root = wall
    for text in (printed, page_text(root)):
        assert "middle = 310 (no discretization error detected)." in text
        assert "inside = 308.44 (discretization error about 0.16)." in text
        assert not STATISTICAL_WORDS.search(text)
    assert (root / "figures" / "solution.png").exists()
    assert "What is the solution?" in page_text(root)


def test_a_value_plus_its_error_is_the_closed_form(wall):
    row = quantity_rows(wall[2])["inside"]
    assert list(row) == ["number", "quantity", "value", "mesh_error", "run"]
    assert float(row["mesh_error"]) == pytest.approx(INTERPOLATION_ERROR)
    exact = wall_temperature(0.0625)
    assert float(row["value"]) == pytest.approx(exact - INTERPOLATION_ERROR, abs=1e-9)


def test_the_values_are_metrics_for_mlflow_and_dvc(wall):
    lab, _, root = wall
    with open_store(lab) as store:
        experiment = store.client.get_experiment_by_name("s")
        metrics = {}
        for run in store.client.search_runs([experiment.experiment_id]):
            metrics |= run.data.metrics
    assert metrics["quantity/middle/value"] == pytest.approx(310)
    assert metrics["quantity/inside/mesh_error"] == pytest.approx(INTERPOLATION_ERROR)
    assert json.loads((root / "metrics.json").read_text())["value"]["middle"] == pytest.approx(310)


def test_the_solution_is_exported_for_numpy_and_paraview(wall):
    root = wall[2]
    x = reprolab.load_problem(root).coordinates[:, 0]
    assert np.load(root / "solution.npz")["u"] == pytest.approx(wall_temperature(x), abs=1e-9)
    grid = meshio.read(root / "solution.vtu")
    assert grid.point_data["u"] == pytest.approx(wall_temperature(grid.points[:, 0]), abs=1e-9)


def test_the_study_is_reused_verified_and_tabulated(wall):
    lab, _, root = wall
    before = stamps(root)
    run_study(lab, WALL)
    assert stamps(root) == before
    verification = run_cli(lab, "verify", "s", "--details")
    assert verification.status == 0
    assert re.search(r"identical +case 1, solution", verification.out)
    assert "middle = 310" in run_cli(lab, "tables").out


def test_it_runs_from_python_without_any_inputs_section(tmp_path):
    spec = {
        "geometry": {"kind": "grid", "cells": [4], "size": [0.2]},
        "problem": WALL["problem"] | {"diffusivity": 1.5, "source": 3000},
        "evaluation": {"quantities": {"middle": {"kind": "point", "at": [0.1]}}},
    }
    study = reprolab.run(spec, name="rod", lab=tmp_path, workers=1)
    assert "middle = 310" in study.verdict
    assert study.tables["quantities"]["value"].item() == pytest.approx(310)


def test_it_needs_neither_an_error_estimate_nor_quantities(tmp_path):
    printed, root = run_study(tmp_path, WALL, "--set", "evaluation.mesh_error_samples=0")
    assert "inside = 308.4375 (discretization error unknown)." in printed
    assert "The discretization error was not estimated." in printed
    assert list(quantity_rows(root)["inside"]) == ["number", "quantity", "value", "run"]

    printed, root = run_study(tmp_path, WALL | {"evaluation": {}})
    assert "with 27 unknowns" in printed
    assert "discretization error of the solution field is about" in printed
    assert not (root / "tables" / "quantities.csv").exists()
    assert (root / "solution.vtu").exists()


def test_a_sweep_over_a_constant_has_a_row_and_files_for_each_case(tmp_path):
    conductivities = [1.5, 3.0]
    printed, root = run_study(tmp_path, WALL | {"sweep": {"inputs.k": conductivities}})
    rows = read_rows(root / "tables" / "quantities.csv")
    values = {float(row["inputs.k"]): row["value"] for row in rows if row["quantity"] == "middle"}
    for number, conductivity in enumerate(conductivities, 1):
        exact = wall_temperature(0.1, conductivity)
        assert float(values[conductivity]) == pytest.approx(exact)
        assert np.load(root / f"solution-{number:02}.npz")["u"].max() == pytest.approx(exact)
        assert f"Case {number}: middle = {exact:g}" in printed
    assert not STATISTICAL_WORDS.search(printed + page_text(root))

    run_study(tmp_path, WALL)
    assert {path.name for path in root.glob("solution*")} == {"solution.npz", "solution.vtu"}


def test_a_sweep_may_mix_one_solve_with_a_random_input(tmp_path):
    uncertain = {"inputs": {"q": {"kind": "uniform", "low": 2000, "high": 4000}}}
    variants = {"nominal": {}, "uncertain": uncertain | {"network": {"kind": "none"}}}
    printed, root = run_study(tmp_path, WALL | {"sweep": {"variant": variants}})
    assert "Case 1: middle = 310" in printed
    assert "Case 2: middle" not in printed
    assert {path.stem for path in root.glob("solution*")} == {"solution-01"}


def test_a_transient_solution_is_a_time_series(tmp_path):
    """A sine wave of 10 K on a wall at 300 K decays at the rate a (pi / L)^2."""
    spec = {
        "geometry": {"kind": "grid", "cells": [16], "size": [0.2]},
        "problem": {"diffusivity": 1e-4, "dirichlet": {"left": 300, "right": 300}},
        "time": {"end": 40, "steps": 20, "initial": "300 + 10*sin(pi*x/0.2)"},
        "evaluation": {"quantities": {"middle": {"kind": "point", "at": [0.1]}}},
    }
    printed, root = run_study(tmp_path, spec)
    exact = 300 + 10 * np.exp(-1e-4 * (np.pi / 0.2) ** 2 * 40)
    row = quantity_rows(root)["middle"]
    assert float(row["mesh_error"]) == pytest.approx(exact - float(row["value"]), rel=0.1)
    assert np.load(root / "solution.npz")["u"][-1].max() == pytest.approx(float(row["value"]))
    assert "solution.xdmf" in printed
    assert '"middle" is the value of u at x = 0.1 at t = 40.' in printed
    assert "instantaneous" in page_text(root)
    assert (root / "solution.xdmf").exists()
    assert not STATISTICAL_WORDS.search(printed + page_text(root))


def test_a_solid_is_exported_with_its_stresses(tmp_path):
    """A steel bar of 1 m under a tension of 100 MPa extends by stress over Young's modulus."""
    steel = {"kind": "elasticity", "young": 210e9, "poisson": 0}
    spec = {
        "geometry": {"kind": "grid", "cells": [4, 2, 2], "size": [1, 0.1, 0.1]},
        "problem": steel | {"dirichlet": {"left": 0}, "traction": {"right": [100e6, 0, 0]}},
        "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1, 0, 0]}}},
    }
    printed, root = run_study(tmp_path, spec)
    assert float(quantity_rows(root)["tip"]["value"]) == pytest.approx(100e6 / 210e9)
    assert "Warning" not in printed
    assert meshio.read(root / "solution.vtu").point_data["von_mises"] == pytest.approx(100e6)
    assert not STATISTICAL_WORDS.search(printed + page_text(root))


def test_a_singular_peak_is_flagged_and_gets_no_error(tmp_path):
    """The stress at the edge of a clamp has no finite value."""
    steel = {"kind": "elasticity", "young": 210e9, "poisson": 0.3}
    spec = {
        "geometry": {"kind": "grid", "cells": [8, 4], "size": [0.2, 0.1]},
        "problem": steel | {"dirichlet": {"left": 0}, "traction": {"right": [0, -1e6]}},
        "evaluation": {"quantities": {"peak": {"kind": "max", "of": "von_mises"}}},
    }
    printed, root = run_study(tmp_path, spec)
    assert "Warning: peak is a singularity" in printed
    assert re.search(r"peak = \S+ \(singular", printed)
    row = quantity_rows(root)["peak"]
    assert row["caution"] == "singular"
    assert "mesh_error" not in row
    assert not STATISTICAL_WORDS.search(printed + page_text(root))


def test_a_flow_exports_each_of_its_states(tmp_path):
    """Between a plate at rest and one that slides at 0.01 m/s, the speed of water is linear."""
    shear = ["y", 0]
    walls = {"left": shear, "right": shear, "bottom": shear, "top": shear}
    spec = {
        "geometry": {"kind": "grid", "cells": [4, 2], "size": [0.02, 0.01]},
        "problem": {"kind": "navier_stokes", "viscosity": 1e-3, "dirichlet": walls},
        "evaluation": {"quantities": {"speed": {"kind": "point", "at": [0.01, 0.004]}}},
    }
    printed, root = run_study(tmp_path, spec)
    assert float(quantity_rows(root)["speed"]["value"]) == pytest.approx(0.004)
    assert {"velocity", "pressure"} <= set(np.load(root / "solution.npz"))
    assert not STATISTICAL_WORDS.search(printed + page_text(root))


@pytest.mark.parametrize(
    ("changes", "status", "reason"),
    [
        ({"problem": WALL["problem"] | {"reaction": "-1e5*exp(u - 300)"}}, 1, "Newton"),
        ({"problem": WALL["problem"] | {"diffusivity": "k*(x - 0.1)"}}, 2, "diffusivity"),
    ],
)
def test_a_solve_that_fails_says_why(tmp_path, changes, status, reason):
    write_spec(tmp_path / "s.yaml", WALL | changes)
    outcome = run_cli(tmp_path, "run", "s.yaml", "--workers", 1)
    assert outcome.status == status
    assert reason in outcome.err
    assert not STATISTICAL_WORDS.search(outcome.err)
