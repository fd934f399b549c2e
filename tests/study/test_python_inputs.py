"""Files that a user's Python reads are inputs of the study."""

import copy
import json
import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from helpers import CHECKOUT, run_cli, write_spec

import reprolab
from reprolab.base.files import file_hash
from reprolab.base.user_code import load_function
from reprolab.base.user_files import content_hash
from reprolab.study.loading import load_study
from reprolab.study.python_inputs import with_snapshots

ROD = {
    "geometry": {"kind": "grid", "size": [1], "cells": [4]},
    "inputs": {"k": {"kind": "uniform", "low": 0.999, "high": 1.001}},
    "problem": {"kind": "python", "path": "form.py", "dirichlet": {"left": 0}},
    "network": {"kind": "none"},
    "evaluation": {"mesh_error_samples": 0, "quantities": {"T": {"kind": "point", "at": [1]}}},
}
FORM = """\
import glob, os, sys
from pathlib import Path
import numpy as np
from ufl import dot, grad
HERE = Path(__file__).resolve().parent
{on_import}
def residual(u, v, m, domain):
    q = float({load})
    return m["k"] * dot(grad(u), grad(v)) * domain.dx() - q * v * domain.ds("right")
"""


def write_rod(lab, load, on_import="", **sections):
    write_spec(lab / "specs" / "form.py", FORM.format(load=load, on_import=on_import))
    return write_spec(lab / "specs" / "rod.yaml", ROD | sections)


def write_load(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["q"] = value
    elif path.suffix == ".pt":
        torch.save(torch.tensor(value), path)
    else:
        path.write_text(f"Q = {value}" if path.suffix == ".py" else str(value))


def snapshot(lab):
    with chdir(lab):
        return with_snapshots(load_study(Path("specs/rod.yaml"))).cases[0].spec.problem.path


def tip(problem):
    """The rod's tip is at q/k."""
    return pytest.approx(problem.solve({"k": 1.0})[-1])


def stored_results(lab):
    outcome = run_cli(lab, "run", "specs/rod.yaml", "--until", "train")
    assert outcome.status == 0, outcome.err
    return lab / "results" / "rod"


WAYS_TO_READ = {
    "on import": ("load.csv", "Q", "Q = np.loadtxt('load.csv')"),
    "in the function": ("load.csv", "open('load.csv').read()", ""),
    "from __file__": ("data/load.csv", "(HERE / '..' / 'data' / 'load.csv').read_text()", ""),
    "beside the script": ("specs/load.csv", "np.loadtxt('load.csv')", ""),
    "through cwd": ("load.csv", "np.loadtxt(Path.cwd() / 'load.csv')", ""),
    "h5py": ("q1.h5", "h5py.File(f'q{1}.h5')['q'][()]", "import h5py"),
    "torch": ("specs/q.pt", "torch.load(HERE / 'q.pt')", "import torch"),
    "glob": ("loads/a.csv", "sum(map(np.loadtxt, glob.glob('loads/*.csv')))", ""),
    "module": ("specs/helper.py", "helper.Q", "import helper"),
    "package": ("specs/physics/loads.py", "__import__('physics.loads').loads.Q", ""),
    "sys.path": ("lib/helper.py", "helper.Q", "sys.path.insert(0, 'lib'); import helper"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "load", "on_import"), WAYS_TO_READ.values(), ids=WAYS_TO_READ)
def test_a_changed_file_gives_new_results_that_outlive_it(tmp_path, name, load, on_import):
    lab = tmp_path / "lab"
    write_rod(lab, load, on_import)
    write_load(lab / name, 100)
    first = shutil.copytree(stored_results(lab), tmp_path / "first")
    write_load(lab / name, 200)  # of the same size, and maybe within the same second
    second = shutil.move(stored_results(lab), tmp_path / "second")
    shutil.rmtree(lab)
    assert tip(reprolab.load_problem(first)) == 100
    assert tip(reprolab.load_problem(second)) == 200


def test_code_that_reads_nothing_keeps_its_key_and_check_runs_no_code(tmp_path):
    log = tmp_path / "log.txt"
    write_rod(tmp_path, "100", f"import colorsys; print('ran', file=open({str(log)!r}, 'a'))")
    assert run_cli(tmp_path, "check", "specs/rod.yaml").status == 0 and not log.exists()
    hashes = {content_hash(snapshot(tmp_path)) for _ in range(2)}
    assert hashes == {file_hash(tmp_path / "specs" / "form.py")} and log.exists()


def test_the_key_is_the_same_in_a_clone_and_after_unrelated_changes(tmp_path):
    lab = tmp_path / "lab"
    write_rod(
        lab, "helper.Q + sum(np.loadtxt(one) for one in Path().glob('*.csv'))", "import helper"
    )
    write_load(lab / "specs" / "helper.py", 1)
    write_load(lab / "a.csv", 2)
    clone = shutil.copytree(lab, tmp_path / "elsewhere" / "clone")
    write_load(clone / "notes.txt", 3)
    assert content_hash(snapshot(clone)) == content_hash(snapshot(lab))
    write_load(clone / "b.csv", 3)
    assert content_hash(snapshot(clone)) != content_hash(snapshot(lab))


@pytest.mark.parametrize(
    "load",
    [
        "100 + (np.loadtxt('more/a.csv') if os.path.exists('more/a.csv') else 0)",
        "100 + 100 * (HERE.parent / 'more' / 'a.csv').exists()",
        "100 + 100 * len(os.listdir('more'))",
    ],
)
def test_a_file_that_did_not_exist_before(tmp_path, monkeypatch, load):
    write_rod(tmp_path, load)
    (tmp_path / "more").mkdir()
    results = stored_results(tmp_path)
    write_load(tmp_path / "more" / "a.csv", 100)
    monkeypatch.chdir(tmp_path)
    assert tip(reprolab.load_problem(results)) == 100
    assert tip(reprolab.load_problem(stored_results(tmp_path))) == 200


@pytest.mark.parametrize("read", ["np.loadtxt(D + '/q.csv')", "h5py.File(D + '/q.h5')['q'][()]"])
def test_a_file_with_an_absolute_path_is_tracked_and_never_stale(tmp_path, read):
    lab, path = tmp_path / "lab", tmp_path / "far" / ("q.h5" if "h5" in read else "q.csv")
    write_rod(lab, read, f"import h5py; D = {str(path.parent)!r}")
    write_load(path, 100)
    assert "absolute path" in run_cli(lab, "run", "specs/rod.yaml", "--until", "train").err
    assert tip(reprolab.load_problem(lab / "results" / "rod")) == 100
    write_load(path, 200)
    with pytest.raises(reprolab.InputError, match="missing or has changed"):
        reprolab.load_problem(lab / "results" / "rod")
    assert tip(reprolab.load_problem(stored_results(lab))) == 200


def test_modules_of_one_name_stay_apart_and_edits_take_effect(tmp_path, monkeypatch):
    specs = [write_rod(tmp_path / name, "helper.Q", "import helper") for name in "ab"]
    for value, spec in enumerate(specs, 1):
        write_load(spec.with_name("helper.py"), value)
    monkeypatch.syspath_prepend(specs[0].parent)
    monkeypatch.setitem(sys.modules, "helper", callers_own := __import__("helper"))
    first, second = map(reprolab.load_problem, specs)
    write_load(specs[0].with_name("helper.py"), 3)
    assert [tip(first), tip(second), tip(reprolab.load_problem(specs[0]))] == [1, 2, 3]
    assert tip(pickle.loads(pickle.dumps(first))) == 1
    assert first.mesh_error({"k": 1.0}) < 1e-9  # which runs the form again
    assert sys.modules["helper"] is callers_own
    monkeypatch.undo()
    del sys.modules["helper"]


def test_what_cannot_be_tracked_is_said(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_load(tmp_path / "load.csv", 100)
    spec = write_rod(tmp_path, f"os.popen('cat {tmp_path}/load.csv').read()")
    with pytest.warns(reprolab.ReprolabWarning, match="form.py starts another program"):
        reprolab.load_problem(spec)
    write_rod(tmp_path, "Q", "Q = np.loadtxt('load.csv'); np.savetxt('load.csv', [Q + 1])")
    with pytest.raises(reprolab.InputError, match=r"changes .*load\.csv after reading it"):
        reprolab.load_problem(spec)


def test_an_altered_copy_is_refused_and_an_untracked_one_warns(tmp_path, monkeypatch):
    write_rod(tmp_path, "np.loadtxt('load.csv')")
    write_load(tmp_path / "load.csv", 100)
    results = stored_results(tmp_path)
    write_load(next(results.rglob("load.csv")), 200)
    with pytest.raises(reprolab.ReprolabError, match="missing or altered"):
        reprolab.load_problem(results)
    assert tip(reprolab.load_problem(stored_results(tmp_path))) == 100

    source = write_spec(tmp_path / "own.py", "def load(): return open('load.csv').read()")
    (tmp_path / file_hash(source)).mkdir()  # as earlier releases stored it
    monkeypatch.chdir(tmp_path)
    with pytest.warns(reprolab.ReprolabWarning, match="reads load.csv, which the release"):
        assert load_function(Path(shutil.copy(source, file_hash(source))), "load")() == "100"


NETWORK = """\
import numpy as np, torch
from blocks import Block
class Net(Block):
    def forward(self, x):
        from blocks import GAIN
        if self.training: np.loadtxt("training.csv")
        return GAIN * float(np.loadtxt("gain.csv")) * super().forward(x)
def build(inputs, outputs):
    net = Net(inputs, outputs)
    net.load_state_dict(torch.load("start.pt"))
    return net
"""
TRAINED = {
    "data": {"samples": 10},
    "network": {"kind": "python", "path": "net.py", "input_rank": 1, "output_rank": 1},
    "optimizer": {"steps": 20},
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    lab = tmp_path_factory.mktemp("trained") / "lab"
    write_rod(lab, "np.loadtxt('load.csv')", **TRAINED)
    write_spec(lab / "specs" / "net.py", NETWORK)
    write_spec(
        lab / "specs" / "blocks.py", "import torch\nGAIN = 2\nclass Block(torch.nn.Linear): ..."
    )
    torch.save(torch.nn.Linear(1, 1).state_dict(), lab / "start.pt")
    for name, value in (("load.csv", 100), ("gain.csv", 3), ("training.csv", 0)):
        write_load(lab / name, value)
    outcome = run_cli(lab, "run", "specs/rod.yaml")
    assert outcome.status == 0, outcome.err
    return lab


def test_a_network_and_its_model_need_none_of_the_originals(trained, tmp_path, monkeypatch):
    import mlflow

    monkeypatch.chdir(tmp_path)
    write_load(tmp_path / "gain.csv", 300)  # another file of that name
    results = shutil.copytree(trained / "results" / "rod", tmp_path / "moved")
    surrogate, m = reprolab.load_surrogate(results), {"k": 1.001}
    module, k = surrogate.as_torch(), {"k": torch.tensor(1.001, dtype=torch.float64)}
    shutil.rmtree(results)
    predicted = surrogate(m)
    assert predicted[-1] == pytest.approx(100 / 1.001, abs=1e-3) and tip(surrogate.problem) == 100

    folder = next(trained.glob("mlruns/**/MLmodel")).parent
    model = mlflow.pyfunc.load_model(shutil.copytree(folder, tmp_path / "model"))
    assert np.array_equal(model.predict(m, params={"correct": False}), predicted)
    assert model.predict(m)[-1] == pytest.approx(100 / 1.001)

    assert torch.equal(copy.deepcopy(module)(k), module(k))
    (tmp_path / "surrogate.pickle").write_bytes(pickle.dumps(surrogate))
    script = "import pickle; print(pickle.load(open('surrogate.pickle', 'rb'))({'k': 1.001})[-1])"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == predicted[-1]


def test_a_read_that_no_trial_made_is_refused(tmp_path):
    write_load(tmp_path / "late.csv", 1)
    write_rod(tmp_path, "100", **TRAINED)
    write_spec(
        tmp_path / "specs" / "net.py",
        "import torch\nclass build(torch.nn.Linear):\n    def forward(self, x):\n"
        "        if len(x) > 2: open('late.csv').read()\n        return super().forward(x)\n",
    )
    outcome = run_cli(tmp_path, "run", "specs/rod.yaml", "--until", "train")
    assert outcome.status == 2 and "net.py:4: reads" in outcome.err and "late.csv" in outcome.err


def test_verify_and_tables_follow_the_spec_and_its_files(trained, tmp_path):
    lab = shutil.copytree(trained, tmp_path / "lab")
    spec = lab / "specs" / "rod.yaml"
    spec.write_text("# a comment\n" + spec.read_text())
    assert run_cli(tmp_path, "verify", "lab/results/rod").status == 0
    assert run_cli(lab, "tables").status == 0

    write_load(lab / "load.csv", 200)
    assert "no finished run of the present spec" in run_cli(lab, "tables").err
    write_spec(lab / "specs" / "net.py", NETWORK + "# edited")
    write_spec(spec, ROD | TRAINED | {"optimizer": {"steps": 40}})
    outcome = run_cli(tmp_path, "verify", "lab/results/rod")
    assert outcome.status == 1 and "recomputed with their data: identical" in outcome.out
    for line in ("steps: 20 -> 40", "load.csv, which form.py reads, has", "net.py has changed"):
        assert line in outcome.out


def test_the_checkouts_pipeline_sees_a_change_or_refuses_the_file(tmp_path, monkeypatch):
    shutil.copy(CHECKOUT / "dvc.yaml", tmp_path)
    monkeypatch.setenv("DVC_STAGE", "plan@rod")
    write_rod(tmp_path, "np.loadtxt('load.csv')")
    plans = []
    for value in (100, 200, 100):
        write_load(tmp_path / "specs" / "load.csv", value)
        assert run_cli(tmp_path, "stage", "plan").status == 0
        plans.append(json.loads((tmp_path / "results/.stages/rod/plan/data.json").read_text()))
    assert plans[0] == plans[2] != plans[1]
    os.rename(tmp_path / "specs" / "load.csv", tmp_path / "load.csv")
    assert "uses load.csv, which DVC does not watch" in run_cli(tmp_path, "stage", "plan").err


@pytest.mark.parametrize("link", ["virtual", "external"])
def test_the_files_that_an_hdf5_file_refers_to_are_inputs_too(tmp_path, link):
    spec = write_rod(tmp_path, "h5py.File(HERE / 'a.h5')['q'][0]", "import h5py")
    write_load(tmp_path / "specs" / "b.h5", [3.0])
    with h5py.File(tmp_path / "specs" / "a.h5", "w") as file:
        if link == "virtual":
            layout = h5py.VirtualLayout((1,), float)
            layout[:] = h5py.VirtualSource("b.h5", "q", shape=(1,))
            file.create_virtual_dataset("q", layout)
        else:
            file["q"] = h5py.ExternalLink("b.h5", "q")
    assert tip(reprolab.load_problem(spec)) == 3
    before = content_hash(snapshot(tmp_path))
    write_load(tmp_path / "new.h5", [5.0])
    (tmp_path / "new.h5").replace(tmp_path / "specs" / "b.h5")
    assert content_hash(snapshot(tmp_path)) != before


def test_code_that_takes_the_newest_file_gets_it(tmp_path):
    spec = write_rod(tmp_path, "max(HERE.glob('*.txt'), key=os.path.getmtime).read_text()")
    for newest in (3, 7):
        for load in (3, 5, 7):
            write_load(path := tmp_path / "specs" / f"{load}.txt", load)
            os.utime(path, (0, 2e9 if load == newest else 1e9))
        assert tip(reprolab.load_problem(spec)) == newest


def test_a_database_with_commits_in_its_log_is_refused(tmp_path):
    query = "sqlite3.connect(HERE / 'a.db').execute('select q from loads').fetchone()[0]"
    spec = write_rod(tmp_path, query, "import sqlite3")
    writer = sqlite3.connect(tmp_path / "specs" / "a.db")
    writer.executescript("pragma journal_mode=wal; create table loads as select 2 as q")
    with pytest.raises(reprolab.InputError, match=r"still in a\.db-wal"):
        reprolab.load_problem(spec)
    writer.close()
