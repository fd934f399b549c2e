"""A lab that the third release made, with its own code, under today's."""

import shutil

import numpy as np
import pytest
from helpers import SPECS, lab_of_release, read_rows, run_cli, stamps
from parts import block, write_part

import reprolab
from reprolab.study.loading import load_study
from reprolab.study.revisions import NUMBERS, changes_since

pytestmark = pytest.mark.xdist_group("third release")

RELEASE, REVISION = "e0fa3f5", 6
LOAD = {"q": {"kind": "uniform", "low": 0.9, "high": 1.1}}
NETWORK = {"data": {"samples": 12}, "network": {"kind": "linear", "output_rank": 1}}
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": LOAD,
    "time": {"end": 100, "steps": 10, "saved": 2},
    "evaluation": {"quantities": {"heat": {"integrand": "u"}}, "mesh_error_samples": 0},
}
PART = {
    "inputs": LOAD,
    "problem": {"diffusivity": 1, "source": "q", "dirichlet": {"everywhere": 0}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"volume": {"integrand": "1"}}, "mesh_error_samples": 0},
}
STUDIES = {
    "steady_load": ROD | NETWORK | {"problem": {"diffusivity": 1, "flux": {"left": "q"}}},
    "pulse": ROD
    | {
        "problem": {"diffusivity": 1, "flux": {"left": "where(t > 21 and t < 32, q, 0)"}},
        "network": {"kind": "none"},
        "propagation": {"finer_solves": 0},
    },
    "means": ROD
    | {"problem": {"diffusivity": 1, "source": "q^2"}, "network": {"kind": "none"}}
    | {"propagation": {"relative_error": 1e-2, "finer_solves": 0}},
    "block": PART | {"geometry": {"kind": "cad", "path": "block.step", "mesh_size": 10}},
    "pore": PART | {"geometry": {"kind": "cad", "path": "pore.iges", "mesh_size": 4}},
}
SCRIPT = """\
import numpy, pathlib, reprolab
from reprolab.cli import main
assert "site" in reprolab.__file__
for spec in sorted(pathlib.Path("specs").glob("*.yaml")):
    assert main(["run", str(spec)]) == 0
surrogate = reprolab.load_surrogate("results/steady_load")
numpy.save("then.npy", surrogate.problem.correct({"q": 1.05}, surrogate({"q": 1.05})).u)
"""


def block_with_a_pore(occ):
    occ.cut([(3, occ.addBox(0, 0, 0, 20, 20, 20))], [(3, occ.addSphere(10, 10, 10, 6))])


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    (specs := folder / "lab" / "specs").mkdir(parents=True)
    write_part(specs / "block.step", block)
    write_part(specs / "pore.iges", block_with_a_pore)
    return lab_of_release(RELEASE, folder, STUDIES, SCRIPT)


@pytest.fixture
def old(released, tmp_path):
    return shutil.copytree(released, tmp_path / "lab")


def volume(lab):
    problem = reprolab.load_problem(lab / "results" / "pore")
    return problem.quantities({"q": 1.0}, problem.solve({"q": 1.0}))["volume"]


def mean_heat(lab):
    return float(read_rows(lab / "results" / "pulse" / "propagation.csv")[0]["value"])


@pytest.mark.slow
def test_it_opens_whole_and_says_which_results_were_wrong(old, monkeypatch):
    import mlflow

    before = {path: read_rows(path) for path in old.glob("results/*/**/*.csv")}
    outcome = run_cli(old, "tables")
    assert outcome.status == 0 and {path: read_rows(path) for path in before} == before
    said = {line.split(": ")[1]: line for line in outcome.err.splitlines() if "earlier" in line}
    assert said.keys() == {"pulse", "pore"}
    assert run_cli(old, "verify", "steady_load").status == 0

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old}/mlflow.db")
    predicted = mlflow.pyfunc.load_model("models:/steady_load@best").predict(
        {"q": np.array([1.05])}
    )
    assert predicted[0] == pytest.approx(np.load(old / "then.npy"), rel=1e-10)
    with pytest.warns(reprolab.ReprolabWarning, match="earlier release"):
        assert volume(old) == pytest.approx(8000)


@pytest.mark.slow
def test_running_again_redoes_only_what_was_wrong(old):
    def made():
        return {name: stamps(old / "results" / name, "[!r]*/**/*.npz") for name in STUDIES}

    before = made()
    assert mean_heat(old) == pytest.approx(10, rel=0.02)
    for name in STUDIES:
        until = "report" if name == "pulse" else "propagate"
        assert run_cli(old, "run", f"specs/{name}.yaml", "--until", until).status == 0
    redone = {
        (name, path.parts[0])
        for name, files in made().items()
        for path, facts in files.items()
        if before[name].get(path) != facts
    }
    assert redone == {("pulse", "propagations"), ("pore", "data")}
    assert mean_heat(old) == pytest.approx(11, rel=1e-3)
    assert volume(old) == pytest.approx(8000 - 4 / 3 * np.pi * 6**3, rel=0.02)


@pytest.mark.slow
def test_statistics_that_were_right_can_be_taken_further(old):
    tighter = "--set", "propagation.relative_error=1e-4", "--until", "propagate"
    assert run_cli(old, "run", "specs/means.yaml", *tighter).status == 0


@pytest.mark.parametrize("name", ["square", "topology", "cavity", "cylinder", "beam"])
def test_the_corrections_do_not_reach_what_was_right(name):
    assert not changes_since(REVISION, load_study(SPECS / f"{name}.yaml").cases[0].spec, NUMBERS)
