"""Make a lab with the code of release 0.1 from git's history, and open it with the current code.

A lab is a folder with specs (the YAML settings of studies), their results and an MLflow store.
Stored results must stay usable, and only those that a later correction changes may be replaced.
"""

import json
import shutil

import numpy as np
import pytest
from helpers import QUICK, SMALL, TINY, lab_of_release, read_rows, run_cli, stamps, write_spec
from tracking_checks import assert_is_presented

import reprolab

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("first release")]

RELEASE_COMMIT = "dee0e68"
DISC_SOURCE = "where((x - 0.5)^2 + (y - 0.5)^2 < 0.03, 1, 0)"
PYTHON_PROBLEM = {"kind": "python", "path": "form.py", "dirichlet": {"top": 0, "bottom": 0}}
STUDIES = {
    # No correction affects this study's samples or network.
    "tiny": TINY | {"sweep": {}, "data": {"samples": 40}},
    # The release integrated this discontinuous source with too few quadrature points.
    "wrong": SMALL | QUICK | {"problem": {"source": DISC_SOURCE, "dirichlet": {"everywhere": 0}}},
    # Any Python form is suspect and is computed again, but this one was right.
    "python": SMALL | QUICK | {"problem": PYTHON_PROBLEM, "optimizer": {"jacobian_weight": 1}},
}
PYTHON_FORM = """\
from ufl import grad, inner
def residual(u, v, m, domain):
    return (m * inner(grad(u), grad(v)) + (u**3 - 1) * v) * domain.dx()
"""
SCRIPT_FOR_THE_RELEASE = """\
import numpy, reprolab
from reprolab.cli import main
assert reprolab.__version__ == "0.1.0"
for name in ("tiny", "wrong", "python"):
    assert main(["run", f"specs/{name}.yaml"]) == 0
surrogate = reprolab.load_surrogate("results/tiny")
m = surrogate.problem.sample(2, seed=3)
corrected = surrogate.problem.correct(m, surrogate(m))
numpy.savez("expected.npz", m=m, predicted=surrogate(m), u=corrected.u, error=corrected.error)
"""


@pytest.fixture(scope="module")
def released_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    write_spec(folder / "lab" / "specs" / "form.py", PYTHON_FORM)
    return lab_of_release(RELEASE_COMMIT, folder, STUDIES, SCRIPT_FOR_THE_RELEASE)


@pytest.fixture
def old_lab(released_lab, tmp_path):
    """Return a copy that a test may change."""
    return shutil.copytree(released_lab, tmp_path / "lab")


def test_the_same_calls_give_the_same_numbers(released_lab):
    expected = np.load(released_lab / "expected.npz")
    surrogate = reprolab.load_surrogate(released_lab / "results" / "tiny")
    m = surrogate.problem.sample(2, seed=3)
    corrected = surrogate.problem.correct(m, surrogate(m))
    assert m == pytest.approx(expected["m"], rel=1e-12)
    assert surrogate(m) == pytest.approx(expected["predicted"], rel=1e-6)
    assert corrected.u == pytest.approx(expected["u"], rel=1e-8)
    assert corrected.error == pytest.approx(expected["error"], rel=1e-4)


def test_its_studies_can_be_exported_and_compared(released_lab, tmp_path):
    import torch

    files = ["--model", tmp_path / "a.pt2", "--data", tmp_path / "a.h5"]
    assert "36 in train/" in run_cli(released_lab, "export", "tiny", *files).out
    expected = np.load(released_lab / "expected.npz")
    predicted = torch.export.load(tmp_path / "a.pt2").module()(torch.tensor(expected["m"]))
    assert predicted.numpy() == pytest.approx(expected["predicted"], rel=1e-6)
    outcome = run_cli(released_lab, "compare", "tiny", "wrong")
    assert outcome.status == 0 and "wrong: made by an earlier release" in outcome.err


def test_loading_warns_only_for_an_affected_study(released_lab, recwarn):
    reprolab.load_surrogate(released_lab / "results" / "tiny")
    assert not [warning for warning in recwarn if warning.category is reprolab.ReprolabWarning]
    for load in (reprolab.load_surrogate, reprolab.load_problem):
        with pytest.warns(reprolab.ReprolabWarning, match="earlier release.*quadrature"):
            load(released_lab / "results" / "wrong")


def test_the_tables_command_keeps_the_tables_and_repairs_stored_models(old_lab, monkeypatch):
    import mlflow

    table = old_lab / "results" / "tiny" / "accuracy.csv"
    rows_before = read_rows(table)
    shutil.rmtree(old_lab / "results" / "python")  # its MLflow runs and its model remain
    # The release's models required reprolab as a package. Repaired ones carry its code instead.
    models = list(old_lab.glob("mlruns/*/*/artifacts/model"))
    assert len(models) == 3
    assert all("reprolab==" in (model / "requirements.txt").read_text() for model in models)

    command = run_cli(old_lab, "tables")
    assert command.status == 0
    assert_is_presented(old_lab)
    assert "wrong: made by an earlier release" in command.err
    assert read_rows(table) == rows_before
    for model in models:
        for name in ("requirements.txt", "conda.yaml"):
            requirements = (model / name).read_text()
            assert "reprolab" not in requirements
            assert "torch==" in requirements

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old_lab}/mlflow.db")
    expected = np.load(old_lab / "expected.npz")
    u = mlflow.pyfunc.load_model("models:/tiny@best").predict(expected["m"])
    assert u == pytest.approx(expected["u"], rel=1e-8)
    with pytest.warns(reprolab.ReprolabWarning, match="earlier release"):
        mlflow.pyfunc.load_model("models:/wrong@best")


def test_verify_passes_the_unaffected_study_and_explains_the_other(old_lab):
    command = run_cli(old_lab, "verify", "tiny")
    assert command.status == 0 and "step on 1 out-of-distribution sample(s)" in command.err
    command = run_cli(old_lab, "verify", "wrong")
    assert command.status == 1
    assert "may compute otherwise (integrals" in command.out


def test_running_again_replaces_only_the_wrong_results(old_lab):
    def timings():
        """Return the stored computing times, which change when a file's numbers are replaced."""
        return {
            (study, folder): {
                path: metadata.get("seconds")
                for path, metadata in stamps(old_lab / "results" / study / folder).items()
            }
            for study in STUDIES
            for folder in ("data", "networks", "designs")
        }

    def stage_inputs():
        """Return the files whose change makes DVC run a stage of the study `tiny`."""
        paths = old_lab.glob("results/tiny/plan/*.json")
        return {path.stem: json.loads(path.read_text()) for path in paths}

    def changed_keys(before, after):
        return {key for key in before if after[key] != before[key]}

    timings_before = timings()
    stage_inputs_before = stage_inputs()
    for study in STUDIES:
        assert run_cli(old_lab, "run", f"specs/{study}.yaml", "--until", "optimize").status == 0
    assert changed_keys(timings_before, timings()) == {("wrong", "data"), ("wrong", "networks")}
    assert list(old_lab.glob("results/wrong/retired/revision-1/networks/network-*.npz"))
    assert changed_keys(stage_inputs_before, stage_inputs()) == {"evaluate", "report"}
    # The suspect study has been checked once, so there is nothing left to compute.
    assert run_cli(old_lab, "run", "specs/python.yaml", "--until", "optimize").err == ""
