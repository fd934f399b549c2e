"""`reprolab.run`: its arguments, and that it tracks a study exactly as the command does."""

import asyncio
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, SMALL, results_of, run_cli, write_mesh, write_spec

import reprolab
from reprolab.registry.queries import finished_runs
from reprolab.registry.store import open_store
from reprolab.study.records.record import read_record

pytestmark = pytest.mark.xdist_group("python interface")

SPEC = SMALL | QUICK


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mean_error(study):
    return study.tables["accuracy"]["nn_mean"].item()


def write_rod(path, length):
    points = np.linspace(0, length, 5)[:, None]
    cells = np.column_stack([np.arange(4), np.arange(1, 5)])
    path.parent.mkdir(parents=True, exist_ok=True)
    write_mesh(path, "interval", points, cells)


def rod_spec(mesh_file):
    return {
        "geometry": {"kind": "file", "path": mesh_file},
        "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}},
        "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"everywhere": 0}},
        "data": {"samples": 12},
        "network": {"kind": "linear", "output_rank": 1},
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": None}, "^name: a spec that is a dict needs one"),
        ({"name": "../up"}, "^name: .* cannot hold a slash"),
        ({"name": 3}, "^name: expected text"),
        ({"name": "x" * 300}, "^name: is longer than"),
        ({"spec": "missing.yaml"}, "^spec: no such file: missing.yaml"),
        ({"spec": [SPEC]}, "^spec: expected the name of a spec file, or a dict"),
        ({"spec": {}}, "spec: geometry: required"),
        ({"spec": SPEC | {"data": {"sampels": 8}}}, "^spec: data.sampels: .* mean 'samples'"),
        ({"spec": rod_spec("missing.msh")}, "^spec: geometry.*missing.msh"),
        ({"set": {"data.samples": np.int64(-1)}}, r"^set\['data.samples'\]: data.samples: "),
        ({"set": {"data.samples": object()}}, "^set: data.samples: a spec cannot hold"),
        ({"set": {"data.samples=8": 1}}, "^set: 'data.samples=8' is not the name of a field"),
        ({"set": ["data.samples=8"]}, "^set: expected a dict"),
        ({"workers": 0}, "^workers: expected a whole number"),
        ({"workers": 1.5}, "^workers: expected a whole number"),
        ({"lab": __file__}, "^lab: cannot make the folder"),
    ],
)
def test_bad_input_is_refused_by_name_and_writes_nothing(arguments, message):
    with pytest.raises(reprolab.InputError, match=message):
        reprolab.run(**{"spec": SPEC, "name": "a"} | arguments)
    assert not os.listdir()


def test_a_fault_in_a_spec_file_is_named_with_its_line():
    write_spec(Path("specs/a.yaml"), "version: 1\ngeometri: {}\n")
    for name in (None, "another"):
        with pytest.raises(reprolab.InputError, match=r"specs/a\.yaml:2: geometri: unknown key"):
            reprolab.run("specs/a.yaml", name=name)


@pytest.mark.slow
def test_a_file_gives_the_commands_results_and_each_reuses_the_others(tmp_path, capsys):
    for lab in (tmp_path / "command", tmp_path / "python"):
        write_spec(lab / "specs" / "a.yaml", SPEC)
    command = "run", "specs/a.yaml", "--set", "prior.gamma=0.04"
    assert run_cli("command", *command).status == 0
    study = reprolab.run("python/specs/a.yaml", set={"prior.gamma": np.float64(0.04)}, lab="python")
    assert "a: training networks: 1/1" in capsys.readouterr().err
    assert results_of(tmp_path / "python", "a") == results_of(tmp_path / "command", "a")
    assert run_cli("python", *command).err == "a: nothing has changed since the last run\n"
    again = reprolab.run("command/specs/a.yaml", set={"prior.gamma": 0.04}, lab="command")
    assert capsys.readouterr().err == "a: nothing has changed since the last run\n"
    assert mean_error(again) == mean_error(study)


@pytest.mark.slow
def test_a_dict_with_a_relative_file_is_tracked_and_verifies_after_the_lab_moves(tmp_path):
    write_rod(tmp_path / "lab" / "meshes" / "rod.msh", length=2)
    spec = rod_spec(Path("lab/meshes/rod.msh")) | {"sweep": {"data.samples": np.array([12, 16])}}
    study = reprolab.run(spec, name="o'rod 0.5", lab="lab", set={"problem.source": "-x"})
    assert study.tables["accuracy"]["samples"].tolist() == [12, 16]
    with pytest.raises(reprolab.InputError):  # which must leave the stored spec alone
        reprolab.run({}, name="o'rod 0.5", lab="lab")

    lab = (tmp_path / "lab").rename(tmp_path / "moved")
    verified = run_cli(lab, "verify", "o'rod 0.5")
    assert verified.status == 0 and "no spec file was compared" not in verified.out
    rebuilt = run_cli(lab, "tables")
    assert rebuilt.status == 0 and "Warning" not in rebuilt.err
    with open_store(lab) as store:
        assert len(finished_runs(store, "o'rod 0.5")) == 2
        assert "best" in store.client.get_registered_model("o'rod 0.5").aliases
    assert reprolab.load_problem(lab / "results" / "o'rod 0.5").coordinates.max() == 2
    assert (lab / "results" / "o'rod 0.5" / "report.html").exists()


@pytest.mark.slow
def test_a_file_under_another_name_follows_an_edited_mesh_outside_the_lab(tmp_path):
    write_spec(tmp_path / "rod.yaml", rod_spec("absent.msh"))
    for length in (1, 3):
        write_rod(tmp_path / "rod.msh", length)
        study = reprolab.run("rod.yaml", name="b", lab="lab", set={"geometry.path": "rod.msh"})
        assert study.problem().coordinates.max() == length
    assert read_record(tmp_path / "lab/results/b/record.json")["study"] == "b"
    assert run_cli("lab", "verify", "b").status == 0
    with pytest.raises(reprolab.InputError, match="needs another name"):
        extending = {"extends": "lab/results/b/b.yaml", "geometry": {"path": "rod.msh"}}
        reprolab.run(extending, name="b", lab="lab")


@pytest.mark.slow
def test_trials_with_one_name_share_samples_and_keep_their_own_tables(capsys):
    first = reprolab.run(SPEC, name="trial", set={"network.output_rank": 1})
    capsys.readouterr()
    second = reprolab.run(SPEC, name="trial", set={"network.output_rank": 3})
    assert "solving chunks" not in capsys.readouterr().err
    assert [study.tables["accuracy"]["output_rank"].item() for study in (first, second)] == [1, 3]
    with pytest.raises(reprolab.ReprolabError, match="has been run with other settings"):
        first.surrogate()
    reprolab.run(SPEC, name="trial", set={"network.output_rank": 1})
    assert "training" not in capsys.readouterr().err and first.surrogate()


@pytest.mark.slow
def test_a_lab_that_is_deleted_between_calls_is_made_again(tmp_path):
    for _ in range(2):
        reprolab.run(SPEC, name="a", lab="lab")
        assert run_cli("lab", "run", "results/a/a.yaml").err.startswith("a: nothing has changed")
        shutil.rmtree(tmp_path / "lab")


@pytest.mark.slow
def test_threads_in_an_event_loop_get_their_own_results_under_one_name():
    def rank_in_results(rank):
        spec = SPEC | {"network": SPEC["network"] | {"output_rank": rank}}
        return reprolab.run(spec, name="shared").tables["accuracy"]["output_rank"].item()

    async def notebook_cell():
        with ThreadPoolExecutor(1) as thread:
            other = thread.submit(rank_in_results, 2)
            return rank_in_results(3), other.result()

    assert asyncio.run(notebook_cell()) == (3, 2)


@pytest.mark.slow
def test_warnings_and_failed_solves_reach_the_caller():
    write_rod(Path("rod.msh"), length=1)
    spec, transport = rod_spec("rod.msh"), {"problem.velocity": (100,)}
    for _ in range(2):  # the second call reuses the results
        with pytest.warns(reprolab.ReprolabWarning, match="Peclet") as caught:
            study = reprolab.run(spec, name="a", set=transport)
        assert caught[0].filename == __file__ and "Peclet" in study.verdict
    with warnings.catch_warnings(action="error"), pytest.raises(reprolab.ReprolabWarning):
        reprolab.run(spec, name="a", set=transport)
    with pytest.raises(reprolab.SolveError, match=r"sample \d+"):
        reprolab.run(spec, name="a", set={"problem.diffusivity": "where(k > 1.5, k, -1)"})
