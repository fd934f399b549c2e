"""A lab that the second release made, with its own code, under today's."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import (
    QUICK,
    SMALL,
    SPECS,
    lab_of_release,
    read_rows,
    results_of,
    run_cli,
    stamps,
    write_spec,
)

import reprolab
from reprolab.spec.model import Spec
from reprolab.study.loading import load_study
from reprolab.study.revisions import NUMBERS, changes_since

pytestmark = pytest.mark.xdist_group("second release")

RELEASE, REVISION = "28269a8", 3
LINEAR = {"data": {"samples": 12}, "network": {"kind": "linear", "output_rank": 2}}
WALLS = {"top": 0, "bottom": 0}
CHANNEL = LINEAR | {
    "geometry": {"kind": "grid", "cells": [3, 3]},
    "inputs": {"s": {"kind": "uniform", "low": 0.5, "high": 1.5}},
    "problem": {
        "kind": "navier_stokes",
        "viscosity": "s",
        "dirichlet": WALLS | {"left": {"pressure": 12}, "right": {"pressure": 0}},
    },
    "solver": {"lanes": False},
    "evaluation": {"mesh_error_samples": 0},
}
STUDIES = {
    "sound": SMALL | QUICK | {"design": {"max_iterations": 3}},
    "channel": CHANNEL,
    "rod": LINEAR
    | {
        "geometry": {"kind": "grid", "cells": [4]},
        "inputs": {"q": {"kind": "normal"}},
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "q"}},
        "evaluation": {
            "quantities": {"fails": {"integrand": "where(u > 3.7, 1, 0)", "boundary": "right"}}
        },
        "propagation": {"max_solves": 128, "max_predictions": 1000},
        "inference": {"synthetic": {"grid": [2]}, "noise": 0.2, "max_solves": 1000}
        | {"chains": 4, "compare": False},
    },
}
SCRIPT = """\
import numpy, pathlib, reprolab, subprocess
from reprolab.cli import main
assert reprolab.__version__ == "0.2.0"
assert main(["init", "."]) == 0
pathlib.Path("params.yaml").write_text("studies: [sound]")
subprocess.run(["dvc", "repro"], check=True)
for name in ("channel", "rod"):
    assert main(["run", f"specs/{name}.yaml"]) == 0
surrogate = reprolab.load_surrogate("results/sound")
m = surrogate.problem.sample(2, seed=3)
numpy.savez("then.npz", m=m, u=surrogate.problem.correct(m, surrogate(m)).u)
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return lab_of_release(RELEASE, tmp_path_factory.mktemp("released"), STUDIES, SCRIPT)


@pytest.fixture
def old(released, tmp_path):
    return shutil.copytree(released, tmp_path / "lab")


@pytest.mark.slow
def test_it_opens_whole_and_says_which_results_were_wrong(old, monkeypatch):
    import mlflow

    tables = [path for path in old.glob("results/*/**/*.csv") if "inferences" not in path.parts]
    before = {path: read_rows(path) for path in tables}
    outcome = run_cli(old, "tables")
    after = {path: read_rows(path) for path in tables}
    for row in (row for path in tables for row in after[path]):
        row.pop("caution", None)  # the only column that they gain
    assert outcome.status == 0 and after == before
    said = {line.split(": ")[1]: line for line in outcome.err.splitlines() if "earlier" in line}
    assert said.keys() == {"channel", "rod"}
    assert "a pressure on a boundary lost mass" in said["channel"]
    assert "intervals were too narrow" in said["rod"] and "standard errors" in said["rod"]
    assert run_cli(old, "verify", "sound").status == 0

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{old}/mlflow.db")
    then = np.load(old / "then.npz")
    predicted = mlflow.pyfunc.load_model("models:/sound@best").predict(then["m"])
    assert predicted == pytest.approx(then["u"], rel=1e-10)
    with pytest.warns(reprolab.ReprolabWarning, match="lost mass"):
        mlflow.pyfunc.load_model("models:/channel@best")


@pytest.mark.slow
def test_running_again_redoes_only_what_was_wrong(old):
    def made(name):
        by_folder = {}
        for path, facts in stamps(old / "results" / name, "[!r]*/**/*.npz").items():
            by_folder.setdefault((name, path.parts[0]), {})[path] = facts
        return by_folder

    before = {key: files for name in STUDIES for key, files in made(name).items()}
    assert read_rows(old / "results" / "rod" / "propagation.csv")[0]["high"] == "0.0"
    for name in STUDIES:
        until = "report" if name == "rod" else "optimize"
        assert run_cli(old, "run", f"specs/{name}.yaml", "--until", until).status == 0
    redone = {key for key, files in before.items() if made(key[0])[key] != files}
    assert redone == {
        *(("channel", folder) for folder in ("data", "networks", "evaluations")),
        ("rod", "propagations"),
        ("rod", "inferences"),
    }
    assert float(read_rows(old / "results" / "rod" / "propagation.csv")[0]["high"]) > 1.08e-4
    surrogate = reprolab.load_surrogate(old / "results" / "channel")
    middle = surrogate.problem.evaluate(surrogate({"s": 1.0}), [1, 0.5])["velocity"]
    assert middle[0, 0] == pytest.approx(1.5, rel=0.15)  # Poiseuille's, by a linear fit in s


@pytest.mark.slow
def test_its_pipeline_keeps_working_and_computes_nothing_again(old):
    def repro():
        output = subprocess.check_output(["dvc", "repro"], cwd=old, text=True)
        return set(re.findall(r"Running stage '(\w+)", output)) - {"plan"}

    before = results_of(old, "sound"), stamps(old / "results" / "sound")
    assert repro() == {"report", "summary"}
    assert (results_of(old, "sound"), stamps(old / "results" / "sound")) == before
    assert repro() == set()
    write_spec(old / "specs" / "sound.yaml", SMALL | {"network": {"kind": "none"}})
    assert "optimize" in repro() and not read_rows(old / "results" / "sound" / "minimizers.csv")


def reached(spec):
    return {part for change in changes_since(REVISION, spec, NUMBERS) for part in change.parts}


@pytest.mark.parametrize("name", ["square", "topology", "cube", "cylinder"])
def test_the_corrections_do_not_reach_what_was_right(name):
    assert not reached(load_study(SPECS / f"{name}.yaml").cases[0].spec)


def test_an_own_forms_compliance_is_measured_again_but_not_solved_again():
    found = reached(load_study(SPECS / "neo-hookean.yaml").cases[0].spec)
    assert "evaluations" in found and not found & {"data", "networks"}


TETRAHEDRA = {"geometry": {"kind": "grid", "cells": [2, 2, 2], "cell_type": "tetrahedron"}}
JUMP = "where(x < 0.5, 1, 100)"


def flow(**dirichlet):
    return CHANNEL | {"problem": CHANNEL["problem"] | {"dirichlet": dirichlet}}


def asking(**quantity):
    return {"evaluation": {"quantities": {"q": quantity}}}


@pytest.mark.parametrize(
    ("spec", "first"),
    [
        (SMALL | {"geometry": {"kind": "file", "path": "deck.INP"}}, "mesh"),
        (flow(left=[0, None], top=[1, 0]), "data"),
        (SMALL | TETRAHEDRA | {"problem": {"diffusivity": JUMP}}, "data"),
        (SMALL | {"problem": {"kind": "python", "path": "unread.py"}}, "data"),
        (SMALL | {"data": {"path": "pairs.npz", "axes": "-yx"}}, "data"),
        (SMALL | {"data": {"path": "pairs.npz", "arrays": {"u": "u"}}}, "audits"),
        (SMALL | TETRAHEDRA | asking(integrand=JUMP), "evaluations"),
        (flow(everywhere=0, top=[1, 0]) | asking(kind="force", boundary="top"), "evaluations"),
        (SMALL | asking(kind="flux", boundary="left"), "evaluations"),
    ],
)
def test_the_corrections_reach_what_was_wrong(spec, first):
    order = ["mesh", "data", "audits", "evaluations"]
    found = reached(Spec.model_validate(spec))
    assert [part for part in order if part in found][:1] == [first]


@pytest.mark.parametrize(
    ("line", "is_reached"),
    [
        ("dx = domain.dx()", True),
        ("return f * v * domain.ds()(2)", True),
        ("k = conditional(x < 1, 1, 2)", True),
        ("return (a - f * v) * domain.dx(1)", False),
    ],
)
def test_a_form_is_read_for_what_was_wrong(tmp_path, line, is_reached):
    path = write_spec(tmp_path / "form.py", line)
    spec = Spec.model_validate(SMALL | {"problem": {"kind": "python", "path": path}})
    assert ("data" in reached(spec)) == is_reached
