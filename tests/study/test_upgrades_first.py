"""A lab that the first release made, with its own code, under today's."""

import json
import shutil

import numpy as np
import pytest
from helpers import QUICK, SMALL, TINY, lab_of_release, read_rows, run_cli, stamps, write_spec

import reprolab
from reprolab.spec.model import Spec

pytestmark = pytest.mark.xdist_group("upgrades")

RELEASE = "dee0e68"
DISC = "where((x - 0.5)^2 + (y - 0.5)^2 < 0.03, 1, 0)"
STUDIES = {
    "tiny": TINY | {"sweep": {}, "data": {"samples": 40}},
    "wrong": SMALL | QUICK | {"problem": {"source": DISC, "dirichlet": {"everywhere": 0}}},
    "own": SMALL
    | QUICK
    | {
        "problem": {"kind": "python", "path": "own.py", "dirichlet": {"top": 0, "bottom": 0}},
        "optimizer": {"jacobian_weight": 1},
    },
}
OWN = """\
from ufl import grad, inner
def residual(u, v, m, domain):
    return (m * inner(grad(u), grad(v)) + (u**3 - 1) * v) * domain.dx()
"""
SCRIPT = """\
import numpy, reprolab
from reprolab.cli import main
assert reprolab.__version__ == "0.1.0"
for name in ("tiny", "wrong", "own"):
    assert main(["run", f"specs/{name}.yaml"]) == 0
surrogate = reprolab.load_surrogate("results/tiny")
m = surrogate.problem.sample(2, seed=3)
fixed = surrogate.problem.correct(m, surrogate(m))
numpy.savez("then.npz", m=m, guess=surrogate(m), u=fixed.u, error=fixed.error)
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    write_spec(folder / "lab" / "specs" / "own.py", OWN)
    return lab_of_release(RELEASE, folder, STUDIES, SCRIPT)


@pytest.fixture
def old(released, tmp_path):
    return shutil.copytree(released, tmp_path / "lab")


@pytest.mark.slow
def test_the_same_calls_give_the_same_numbers(released):
    then, surrogate = (
        np.load(released / "then.npz"),
        reprolab.load_surrogate(released / "results/tiny"),
    )
    m = surrogate.problem.sample(2, seed=3)
    fixed = surrogate.problem.correct(m, surrogate(m))
    assert m == pytest.approx(then["m"], rel=1e-12)
    assert surrogate(m) == pytest.approx(then["guess"], rel=1e-6)
    assert fixed.u == pytest.approx(then["u"], rel=1e-8)
    assert fixed.error == pytest.approx(then["error"], rel=1e-4)


@pytest.mark.slow
def test_loading_says_when_this_release_would_compute_otherwise(released, recwarn):
    reprolab.load_surrogate(released / "results" / "tiny")
    assert not [found for found in recwarn if found.category is reprolab.ReprolabWarning]
    for load in (reprolab.load_surrogate, reprolab.load_problem):
        with pytest.warns(reprolab.ReprolabWarning, match="earlier release.*quadrature"):
            load(released / "results" / "wrong")


@pytest.mark.slow
def test_tables_open_and_repair_the_stored_models(old, monkeypatch):
    import mlflow

    before = read_rows(old / "results" / "tiny" / "accuracy.csv")
    shutil.rmtree(old / "results" / "own")  # its runs and its model remain
    requirements = list(old.glob("mlruns/*/*/artifacts/model/requirements.txt"))
    assert len(requirements) == 3 and all("reprolab==" in path.read_text() for path in requirements)
    outcome = run_cli(old, "tables")
    assert outcome.status == 0 and "wrong: made by an earlier release" in outcome.err
    after = read_rows(old / "results" / "tiny" / "accuracy.csv")
    assert after == before
    for path in (*requirements, *old.glob("mlruns/*/*/artifacts/model/conda.yaml")):
        assert "reprolab" not in path.read_text() and "torch==" in path.read_text()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old}/mlflow.db")
    then = np.load(old / "then.npz")
    predicted = mlflow.pyfunc.load_model("models:/tiny@best").predict(then["m"])
    assert predicted == pytest.approx(then["u"], rel=1e-8)
    with pytest.warns(reprolab.ReprolabWarning, match="earlier release"):
        mlflow.pyfunc.load_model("models:/wrong@best")


@pytest.mark.slow
def test_verify_agrees_where_it_should_and_explains_where_it_does_not(old):
    assert run_cli(old, "verify", "tiny").status == 0
    outcome = run_cli(old, "verify", "wrong")
    assert outcome.status == 1 and "may compute otherwise (integrals" in outcome.out


@pytest.mark.slow
def test_running_again_keeps_what_holds_and_replaces_what_was_wrong(old):
    def timings(name, folder):
        found = stamps(old / "results" / name / folder)
        return {path: facts.get("seconds") for path, facts in found.items()}

    folders = ("data", "networks", "designs")
    before = {(name, folder): timings(name, folder) for name in STUDIES for folder in folders}
    plans = {path: json.loads(path.read_text()) for path in old.glob("results/tiny/plan/*.json")}
    for name in STUDIES:
        assert run_cli(old, "run", f"specs/{name}.yaml", "--until", "optimize").status == 0
    redone = {key for key, then in before.items() if timings(*key) != then}
    assert redone == {("wrong", "data"), ("wrong", "networks")}
    assert list(old.glob("results/wrong/retired/revision-1/networks/network-*.npz"))
    stages = {path.stem for path, then in plans.items() if json.loads(path.read_text()) != then}
    assert stages == {"evaluate", "report"}  # all that DVC would run
    assert run_cli(old, "run", "specs/own.yaml", "--until", "optimize").err == ""


def test_a_later_field_counts_only_once_it_is_set():
    plain, told = (
        Spec.model_validate(SMALL | {"solver": solver}).portable()
        for solver in ({}, {"initial": 2})
    )
    assert "initial" not in json.dumps(plain) and told["solver"]["initial"] == ["2"]
    assert plain["solver"]["warm_start"] is True
