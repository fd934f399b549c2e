"""Make a lab with the third release's code from git's history, and open it with the current code.

A lab is a folder with specs (the YAML settings of studies), their results and an MLflow store.
Stored results must stay usable, and only those that a later correction changes may be replaced.
"""

import shutil

import numpy as np
import pytest
from helpers import lab_of_release, read_rows, run_cli, stamps
from parts import block, write_part
from tracking_checks import assert_is_presented

import reprolab
from reprolab.base.artifact import Artifact

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("third release")]

RELEASE_COMMIT = "e0fa3f5"
UNCERTAIN_LOAD = {"q": {"kind": "uniform", "low": 0.9, "high": 1.1}}
HEATED_ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": UNCERTAIN_LOAD,
    "time": {"end": 100, "steps": 10, "saved": 2},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"heat": {"integrand": "u"}}, "mesh_error_samples": 0},
}
CAD_PART = {
    "inputs": UNCERTAIN_LOAD,
    "problem": {"diffusivity": 1, "source": "q", "dirichlet": {"everywhere": 0}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"volume": {"integrand": "1"}}, "mesh_error_samples": 0},
}
STUDIES = {
    # No correction affects these two.
    "steady_load": HEATED_ROD
    | {
        "problem": {"diffusivity": 1, "flux": {"left": "q"}},
        "data": {"samples": 12},
        "network": {"kind": "linear", "output_rank": 1},
    },
    "means": HEATED_ROD
    | {
        "problem": {"diffusivity": 1, "source": "q^2"},
        "propagation": {"relative_error": 1e-2, "finer_solves": 0},
    },
    # The pulse lasts for 11 units of time. The release sampled it at the steps, and so got 10.
    "pulse": HEATED_ROD
    | {
        "problem": {"diffusivity": 1, "flux": {"left": "where(t > 21 and t < 32, q, 0)"}},
        "propagation": {"finer_solves": 0},
    },
    # Any CAD mesh is suspect. The release meshed the plain block correctly, but filled the pore.
    "block": CAD_PART | {"geometry": {"kind": "cad", "path": "block.step", "mesh_size": 10}},
    "pore": CAD_PART | {"geometry": {"kind": "cad", "path": "pore.iges", "mesh_size": 4}},
}
SCRIPT_FOR_THE_RELEASE = """\
import numpy, pathlib, reprolab
from reprolab.cli import main
assert "site" in reprolab.__file__
for spec in sorted(pathlib.Path("specs").glob("*.yaml")):
    assert main(["run", str(spec)]) == 0
surrogate = reprolab.load_surrogate("results/steady_load")
numpy.save("expected.npy", surrogate.problem.correct({"q": 1.05}, surrogate({"q": 1.05})).u)
"""


def block_with_a_pore(occ):
    """Cut a ball of radius 6 from a cube of side 20, with Gmsh's OpenCASCADE kernel."""
    occ.cut([(3, occ.addBox(0, 0, 0, 20, 20, 20))], [(3, occ.addSphere(10, 10, 10, 6))])


@pytest.fixture(scope="module")
def released_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    specs = folder / "lab" / "specs"
    specs.mkdir(parents=True)
    write_part(specs / "block.step", block)
    write_part(specs / "pore.iges", block_with_a_pore)
    return lab_of_release(RELEASE_COMMIT, folder, STUDIES, SCRIPT_FOR_THE_RELEASE)


@pytest.fixture
def old_lab(released_lab, tmp_path):
    """Return a copy that a test may change."""
    return shutil.copytree(released_lab, tmp_path / "lab")


def volume_of_porous_block(lab):
    problem = reprolab.load_problem(lab / "results" / "pore")
    return problem.quantities({"q": 1.0}, problem.solve({"q": 1.0}))["volume"]


def mean_heat_of_pulse(lab):
    return float(read_rows(lab / "results" / "pulse" / "propagation.csv")[0]["value"])


def test_tables_and_models_open_and_warnings_name_the_suspect_results(old_lab, monkeypatch):
    import mlflow

    rows_before = {path: read_rows(path) for path in old_lab.glob("results/*/**/*.csv")}
    command = run_cli(old_lab, "tables")
    assert command.status == 0
    assert_is_presented(old_lab)
    assert {path: read_rows(path) for path in rows_before} == rows_before
    # A line reads "Warning: <study>: made by an earlier release ...".
    lines = [line for line in command.err.splitlines() if "earlier" in line]
    assert {line.split(": ")[1] for line in lines} == {"pulse", "block", "pore"}
    assert run_cli(old_lab, "verify", "steady_load").status == 0

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old_lab}/mlflow.db")
    model = mlflow.pyfunc.load_model("models:/steady_load@best")
    (u,) = model.predict({"q": np.array([1.05])})
    assert u == pytest.approx(np.load(old_lab / "expected.npy"), rel=1e-10)
    with pytest.warns(reprolab.ReprolabWarning, match="earlier release"):
        assert volume_of_porous_block(old_lab) == pytest.approx(20**3)


def test_running_again_replaces_only_the_wrong_results(old_lab):
    def metadata_by_file():
        """Return the metadata of the files outside retired/, which changes if one is rewritten."""
        return {
            (study, path): metadata
            for study in STUDIES
            for path, metadata in stamps(old_lab / "results" / study, "[!r]*/**/*.npz").items()
        }

    (block_mesh,) = map(Artifact, old_lab.glob("results/block/data/mesh-*.npz"))
    block_mesh_hash = block_mesh.content_hash()
    before = metadata_by_file()
    assert mean_heat_of_pulse(old_lab) == pytest.approx(10, rel=0.02)
    for study in STUDIES:
        last_phase = "report" if study == "pulse" else "propagate"
        assert run_cli(old_lab, "run", f"specs/{study}.yaml", "--until", last_phase).status == 0
    rewritten_folders = {
        (study, path.parts[0])
        for (study, path), metadata in metadata_by_file().items()
        if before.get((study, path)) != metadata
    }
    assert rewritten_folders == {("pulse", "propagations"), ("block", "data"), ("pore", "data")}
    assert mean_heat_of_pulse(old_lab) == pytest.approx(11, rel=1e-3)
    assert volume_of_porous_block(old_lab) == pytest.approx(20**3 - 4 / 3 * np.pi * 6**3, rel=0.02)
    # The block's mesh came out the same, so it only gained the current revision. The wrong one is
    # set aside and not lost.
    assert block_mesh.content_hash() == block_mesh_hash
    assert not list(old_lab.glob("results/block/retired/**/*.npz"))
    assert list(old_lab.glob("results/pore/retired/revision-6/data/mesh-*.npz"))


def test_stored_statistics_can_be_extended_to_a_tighter_tolerance(old_lab):
    options = "--set", "propagation.relative_error=1e-4", "--until", "propagate"
    assert run_cli(old_lab, "run", "specs/means.yaml", *options).status == 0
