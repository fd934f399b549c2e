"""Accidents to real processes. Each ends with the numbers of an undisturbed run."""

import os
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import psutil
import pytest
from helpers import (
    SMALL,
    TINY,
    free_port,
    is_listening,
    results_of,
    run_cli,
    stamps,
    wait_for,
    write_spec,
)

from reprolab.base.files import exclusive
from reprolab.base.progress import Progress
from reprolab.questions.accuracy.files import evaluation
from reprolab.questions.design.paper.files import designs
from reprolab.registry.queries import all_runs
from reprolab.registry.store import open_store
from reprolab.study.loading import load_study
from reprolab.study.plan import make_plans

pytestmark = pytest.mark.xdist_group("lab")


@pytest.fixture
def fresh(tmp_path):
    write_spec(tmp_path / "lab" / "specs" / "tiny.yaml", TINY)
    return tmp_path / "lab"


@pytest.fixture
def start():
    started = []

    def launch(folder, *command, **options):
        folder.mkdir(exist_ok=True)
        options = {"stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL} | options
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", *command],
                cwd=folder,
                text=True,
                start_new_session=True,
                **options,
            )
        )
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for_file(process, root, pattern):
    wait_for(lambda: any(root.glob(pattern)) or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()


def has_an_open_run(lab):
    with closing(sqlite3.connect(lab / "mlflow.db")) as database:
        return database.execute("SELECT 1 FROM runs WHERE status = 'RUNNING'").fetchall()


def all_gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return wait_for(lambda: not any(map(alive, processes)), seconds=30, pause=0.1)


@pytest.mark.slow
def test_a_kill_in_every_phase(fresh, finished_lab, start):
    root, kept = fresh / "results" / "tiny", {}
    accidents = [
        ("results/tiny/data/*/t*.npz", signal.SIGKILL, 2),
        ("results/tiny/networks/basis*.npz", signal.SIGINT, 2),
        ("results/tiny/networks/network*.npz", signal.SIGKILL, 1),
        ("results/tiny/evaluations/[mnz]*.npz", signal.SIGKILL, 1),
        ("results/tiny/designs/[tp]*.npz", signal.SIGTERM, 1),
        ("mlflow.db", signal.SIGKILL, 1),
    ]
    for pattern, accident, workers in accidents:
        process = start(fresh, "reprolab", "run", "specs/tiny.yaml", "--workers", str(workers))
        wait_for_file(process, fresh, pattern)
        if pattern == "mlflow.db":
            wait_for(lambda: has_an_open_run(fresh), pause=0.02)
        family = [
            psutil.Process(process.pid),
            *psutil.Process(process.pid).children(recursive=True),
        ]
        listening = {
            link.laddr.ip
            for member in family
            for link in member.net_connections()
            if link.status == "LISTEN"
        }
        if accident != signal.SIGKILL:  # a terminal sends it to the whole group
            os.killpg(process.pid, accident)
            errors = process.communicate()[1]
            assert process.returncode == 130, errors
            assert "Interrupted" in errors and "Traceback" not in errors
        else:
            process.kill()
        assert all_gone(family) and listening <= {"127.0.0.1"}
        assert not (root / "record.json").exists()
        assert kept.items() <= (kept := stamps(root)).items()

    assert run_cli(fresh, "run", "specs/tiny.yaml").status == 0
    assert stamps(root) == kept and results_of(fresh) == results_of(finished_lab)
    assert not list(fresh.rglob(".partial-*"))
    with open_store(fresh) as store:
        runs = all_runs(store, store.client.get_experiment_by_name("tiny").experiment_id)
        assert sorted(run.info.status for run in runs) == ["FINISHED", "FINISHED", "KILLED"]


class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def dropping(**_):
    Finalized()
    Progress("working", [1]).show()


def converting(**_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None  # as an extension module does


@pytest.mark.parametrize("command", [dropping, converting])
def test_an_interrupt_that_lands_in_a_library(tmp_path, monkeypatch, command):
    monkeypatch.setattr("reprolab.commands.schema.main", command)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    outcome = run_cli(tmp_path, "schema")
    signal.signal(signal.SIGINT, before)
    assert outcome.status == 130 and "Interrupted" in outcome.err


def contents(lab):
    plans = make_plans(load_study(lab / "specs" / "tiny.yaml"), lab / "results" / "tiny")
    return [
        [file.content_hash() for file in (plan.network, evaluation(plan), *designs(plan).values())]
        for plan in plans
    ]


def test_a_write_that_finds_no_room(fresh, finished_lab, start):
    process = start(fresh, "reprolab", "run", "specs/tiny.yaml")
    wait_for_file(process, fresh, "results/tiny/networks/basis*.npz")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
    errors = process.communicate()[1]
    assert (
        process.returncode == 1
        and ".npz: cannot be written" in errors
        and "Traceback" not in errors
    )
    assert not list(fresh.rglob(".partial-*"))
    assert run_cli(fresh, "run", "specs/tiny.yaml", "--until", "optimize").status == 0
    assert contents(fresh) == contents(finished_lab)


def test_a_second_run_says_why_it_waits(fresh, start):
    with exclusive(fresh / "results" / "tiny" / ".lock"):
        process = start(fresh, "reprolab", "run", "specs/tiny.yaml", "--until", "data")
        assert (
            "Waiting: another reprolab process is using the study 'tiny'"
            in process.stderr.readline()
        )
        assert not (fresh / "results" / "tiny" / "data").exists()
    assert process.wait() == 0


@pytest.mark.slow
def test_a_real_cluster_that_loses_a_worker(fresh, finished_lab, tmp_path, start):
    port = free_port()
    address, quiet = f"tcp://127.0.0.1:{port}", {"stderr": subprocess.DEVNULL}
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start(tmp_path / "scheduler", "dask", "scheduler", "--port", str(port), *loopback, **quiet)
    workers = [
        start(tmp_path / name, "dask", "worker", address, "--no-nanny", *loopback, **quiet)
        for name in "ab"
    ]
    wait_for(lambda: is_listening(port), pause=0.1)

    from distributed import Client

    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        environment = os.environ | {"REPROLAB_SCHEDULER": address}
        process = start(
            fresh, "reprolab", "run", "specs/tiny.yaml", "--until", "optimize", env=environment
        )

        def both_are_training():
            trained = len(list(fresh.glob("results/tiny/networks/basis*.npz"))) == 4
            return process.poll() is not None or (trained and all(client.processing().values()))

        wait_for(both_are_training, pause=0.2)
        assert process.poll() is None, process.stderr.read()
        workers[0].kill()
    assert process.wait() == 0, process.stderr.read()
    assert contents(fresh) == contents(finished_lab)
    assert run_cli(fresh, "run", "specs/tiny.yaml", "--until", "optimize").err == ""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_inside_lightning_says_so(tmp_path, start, number):
    (tmp_path / "net.py").write_text(
        "import os, torch\nclass Net(torch.nn.Linear):\n    def forward(self, x):\n"
        f"        if self.training and len(x) > 2: os.kill(os.getpid(), {number})\n"
        "        return super().forward(x)\n"
    )
    network = {"kind": "python", "path": "net.py", "function": "Net"}
    write_spec(tmp_path / "s.yaml", SMALL | {"data": {"samples": 10}, "network": network})
    process = start(tmp_path, "reprolab", "run", "s.yaml")
    assert "Interrupted" in process.communicate()[1] and process.returncode == 130


def test_several_mpi_ranks_are_refused(fresh):
    launcher = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    command = [launcher, "-n", "2", sys.executable, "-m", "reprolab", "run", "specs/tiny.yaml"]
    done = subprocess.run(command, cwd=fresh, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "give --workers" in done.stderr


def test_a_study_that_cannot_fit_on_the_disk(tmp_path):
    huge = {"geometry": {"kind": "grid", "cells": [2000, 2000]}, "data": {"samples": 1_000_000}}
    write_spec(tmp_path / "s.yaml", SMALL | huge)
    checked, run = run_cli(tmp_path, "check", "s.yaml"), run_cli(tmp_path, "run", "s.yaml")
    assert (checked.status, run.status) == (0, 2) and "80.1 TB" in checked.out
    assert all("need 80.1 TB more, and the disk has" in outcome.err for outcome in (checked, run))
