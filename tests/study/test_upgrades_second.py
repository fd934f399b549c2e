"""Make a lab with the code of release 0.2 from git's history, and open it with the current code.

A lab is a folder with specs (the YAML settings of studies), their results, an MLflow store and a
DVC pipeline. Stored results must stay usable, and only those that a later correction changes may be
replaced.
"""

import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import QUICK, SMALL, lab_of_release, read_rows, results_of, run_cli, stamps, write_spec
from tracking_checks import assert_is_presented

import reprolab

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("second release")]

RELEASE_COMMIT = "28269a8"
LINEAR_NETWORK = {"data": {"samples": 12}, "network": {"kind": "linear", "output_rank": 2}}
# The release lost mass in a flow that a prescribed pressure drives.
CHANNEL = {
    "geometry": {"kind": "grid", "cells": [3, 3]},
    "inputs": {"s": {"kind": "uniform", "low": 0.5, "high": 1.5}},
    "problem": {
        "kind": "navier_stokes",
        "viscosity": "s",
        "dirichlet": {"top": 0, "bottom": 0, "left": {"pressure": 12}, "right": {"pressure": 0}},
    },
    "solver": {"lanes": False},
    "evaluation": {"mesh_error_samples": 0},
}
# The tip's u equals the standard normal q, so `fails` has the probability 1.08e-4. The release saw
# no such sample, and gave an interval of width zero.
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"q": {"kind": "normal"}},
    "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "q"}},
    "evaluation": {
        "quantities": {"fails": {"integrand": "where(u > 3.7, 1, 0)", "boundary": "right"}}
    },
    "propagation": {"max_solves": 128, "max_predictions": 1000},
    "inference": {
        "synthetic": {"grid": [2]},
        "noise": 0.2,
        "max_solves": 1000,
        "chains": 4,
        "compare": False,
    },
}
STUDIES = {
    "unaffected": SMALL | QUICK | {"design": {"max_iterations": 3}},
    "channel": LINEAR_NETWORK | CHANNEL,
    "rod": LINEAR_NETWORK | ROD,
}
SCRIPT_FOR_THE_RELEASE = """\
import numpy, pathlib, reprolab, subprocess
from reprolab.cli import main
assert reprolab.__version__ == "0.2.0"
assert main(["init", "."]) == 0
pathlib.Path("params.yaml").write_text("studies: [unaffected]")
subprocess.run(["dvc", "repro"], check=True)
for name in ("channel", "rod"):
    assert main(["run", f"specs/{name}.yaml"]) == 0
surrogate = reprolab.load_surrogate("results/unaffected")
m = surrogate.problem.sample(2, seed=3)
numpy.savez("expected.npz", m=m, u=surrogate.problem.correct(m, surrogate(m)).u)
"""


@pytest.fixture(scope="module")
def released_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    return lab_of_release(RELEASE_COMMIT, folder, STUDIES, SCRIPT_FOR_THE_RELEASE)


@pytest.fixture
def old_lab(released_lab, tmp_path):
    """Return a copy that a test may change."""
    return shutil.copytree(released_lab, tmp_path / "lab")


def test_tables_and_models_open_and_warnings_name_the_wrong_results(old_lab, monkeypatch):
    import mlflow

    tables = [path for path in old_lab.glob("results/*/**/*.csv") if "inferences" not in path.parts]
    rows_before = {path: read_rows(path) for path in tables}
    # A control matches the rod's corrected predictions, so they never pay. The release said so only
    # if it happened to time them as slower than a solve.
    (rod_costs,) = rows_before[old_lab / "results" / "rod" / "tables" / "costs.csv"]
    rod_costs["break_even_corrected"] = "never"
    command = run_cli(old_lab, "tables")
    assert command.status == 0
    assert_is_presented(old_lab)
    for path in tables:
        rows = read_rows(path)
        for row in rows:
            row.pop("caution", None)  # the only column that tables gain
        assert rows == rows_before[path]

    # A line reads "Warning: <study>: made by an earlier release ...".
    lines = [line for line in command.err.splitlines() if "earlier" in line]
    warning_by_study = {line.split(": ")[1]: line for line in lines}
    assert warning_by_study.keys() == {"channel", "rod"}
    assert "a pressure on a boundary lost mass" in warning_by_study["channel"]
    assert "intervals were too narrow" in warning_by_study["rod"]
    assert "standard errors" in warning_by_study["rod"]
    assert run_cli(old_lab, "verify", "unaffected").status == 0

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old_lab}/mlflow.db")
    expected = np.load(old_lab / "expected.npz")
    u = mlflow.pyfunc.load_model("models:/unaffected@best").predict(expected["m"])
    assert u == pytest.approx(expected["u"], rel=1e-10)
    with pytest.warns(reprolab.ReprolabWarning, match="lost mass"):
        mlflow.pyfunc.load_model("models:/channel@best")


def test_running_again_replaces_only_the_wrong_results(old_lab):
    def metadata_by_folder():
        """Return the metadata of the files outside retired/, which changes if one is rewritten."""
        folders = {}
        for study in STUDIES:
            for path, metadata in stamps(old_lab / "results" / study, "[!r]*/**/*.npz").items():
                folders.setdefault((study, path.parts[0]), {})[path] = metadata
        return folders

    def upper_bound_of_failure_probability():
        return float(read_rows(old_lab / "results" / "rod" / "propagation.csv")[0]["high"])

    before = metadata_by_folder()
    assert upper_bound_of_failure_probability() == 0
    for study in STUDIES:
        last_phase = "report" if study == "rod" else "optimize"
        assert run_cli(old_lab, "run", f"specs/{study}.yaml", "--until", last_phase).status == 0
    after = metadata_by_folder()
    assert {folder for folder in before if after[folder] != before[folder]} == {
        ("channel", "data"),
        ("channel", "networks"),
        ("channel", "evaluations"),
        ("rod", "propagations"),
        ("rod", "inferences"),
    }
    assert upper_bound_of_failure_probability() > 1.08e-4

    # Poiseuille flow has the speed 1.5 in the middle. The network is only a linear fit in s.
    surrogate = reprolab.load_surrogate(old_lab / "results" / "channel")
    velocity = surrogate.problem.evaluate(surrogate({"s": 1.0}), [1, 0.5])["velocity"]
    assert velocity[0, 0] == pytest.approx(1.5, rel=0.15)


def test_the_old_dvc_pipeline_keeps_working_and_recomputes_nothing(old_lab):
    results = old_lab / "results" / "unaffected"

    def stages_run_by_dvc():
        output = subprocess.check_output(["dvc", "repro"], cwd=old_lab, text=True)
        return set(re.findall(r"Running stage '(\w+)", output)) - {"plan"}  # which always runs

    before = results_of(old_lab, "unaffected"), stamps(results)
    assert stages_run_by_dvc() == {"report", "summary"}
    assert (results_of(old_lab, "unaffected"), stamps(results)) == before
    assert stages_run_by_dvc() == set()

    # The old pipeline declares outputs that a study with no network or design does not have.
    write_spec(old_lab / "specs" / "unaffected.yaml", SMALL | {"network": {"kind": "none"}})
    assert "optimize" in stages_run_by_dvc()
    assert not read_rows(results / "minimizers.csv")
