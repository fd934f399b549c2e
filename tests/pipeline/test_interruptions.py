"""A study survives signals, a full disk and lost workers, and still gives the same numbers.

The tests start real processes. A lab is a user's project folder: `new_lab` has only the spec (the
settings file) of the study "tiny", and in `finished_lab` that study has run without interruption.
"""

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

from reprolab.base.files import file_lock
from reprolab.base.progress import Progress
from reprolab.questions.accuracy.files import evaluation
from reprolab.questions.design.paper.files import minimizer_files
from reprolab.registry.queries import all_runs
from reprolab.registry.store import open_store
from reprolab.study.loading import load_spec
from reprolab.study.plan import make_plans

pytestmark = pytest.mark.xdist_group("lab")


@pytest.fixture
def new_lab(tmp_path):
    write_spec(tmp_path / "lab" / "specs" / "tiny.yaml", TINY)
    return tmp_path / "lab"


@pytest.fixture
def launch():
    """Yield a function that starts `python -m command` in a folder. All are killed at the end."""
    started = []

    def start(folder, *command, **options):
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

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for_file(process, root, pattern):
    wait_for(lambda: any(root.glob(pattern)) or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()


def has_an_open_run(lab):
    """Tell whether results are being logged. The run of a training does not yet have their ID."""
    query = "SELECT 1 FROM runs NATURAL JOIN tags WHERE status = 'RUNNING' AND key = 'reprolab.id'"
    with closing(sqlite3.connect(lab / "mlflow.db")) as database:
        return database.execute(query).fetchall()


def wait_until_ended(processes):
    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return wait_for(lambda: not any(map(is_alive, processes)), seconds=30, pause=0.1)


@pytest.mark.slow
def test_a_study_that_is_killed_in_every_phase_keeps_its_finished_files(
    new_lab, finished_lab, launch
):
    root = new_lab / "results" / "tiny"
    finished_files = {}
    # Each has the file whose appearance triggers it, the signal, and the number of workers.
    interruptions = [
        ("results/tiny/data/*/t*.npz", signal.SIGKILL, 2),
        ("results/tiny/networks/basis*.npz", signal.SIGINT, 2),
        ("results/tiny/networks/network*.npz", signal.SIGKILL, 1),
        ("results/tiny/evaluations/[mnz]*.npz", signal.SIGKILL, 1),
        ("results/tiny/designs/[tp]*.npz", signal.SIGTERM, 1),
        ("mlflow.db", signal.SIGKILL, 1),
    ]
    for pattern, signal_number, workers in interruptions:
        process = launch(new_lab, "reprolab", "run", "specs/tiny.yaml", "--workers", str(workers))
        wait_for_file(process, new_lab, pattern)
        if pattern == "mlflow.db":
            wait_for(lambda: has_an_open_run(new_lab), pause=0.02)
        processes = [
            psutil.Process(process.pid),
            *psutil.Process(process.pid).children(recursive=True),
        ]
        listening_addresses = {
            connection.laddr.ip
            for member in processes
            for connection in member.net_connections()
            if connection.status == "LISTEN"
        }
        if signal_number != signal.SIGKILL:  # a terminal sends it to the whole group
            os.killpg(process.pid, signal_number)
            errors = process.communicate()[1]
            assert process.returncode == 130, errors
            assert "Interrupted" in errors and "Traceback" not in errors
        else:
            process.kill()
        assert wait_until_ended(processes) and listening_addresses <= {"127.0.0.1"}
        assert not (root / "record.json").exists()
        files = stamps(root)  # each file's metadata, which would differ if it were made again
        assert finished_files.items() <= files.items()
        finished_files = files

    assert run_cli(new_lab, "run", "specs/tiny.yaml").status == 0
    assert stamps(root) == finished_files and results_of(new_lab) == results_of(finished_lab)
    assert not list(new_lab.rglob(".partial-*"))
    with open_store(new_lab) as store:
        runs = all_runs(store, store.client.get_experiment_by_name("tiny").experiment_id)
        assert sorted(run.info.status for run in runs) == ["FINISHED", "FINISHED", "KILLED"]


class InterruptedInFinalizer:
    """Python discards any exception that a finalizer raises, KeyboardInterrupt included."""

    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def command_that_drops_the_interrupt(**_):
    InterruptedInFinalizer()
    Progress("working", [1]).show()


def command_that_converts_the_interrupt(**_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None  # as an extension module does


@pytest.mark.parametrize(
    "command", [command_that_drops_the_interrupt, command_that_converts_the_interrupt]
)
def test_ctrl_c_ends_a_command_even_if_a_library_hides_it(tmp_path, monkeypatch, command):
    monkeypatch.setattr("reprolab.commands.schema.main", command)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    outcome = run_cli(tmp_path, "schema")
    signal.signal(signal.SIGINT, previous_handler)
    assert outcome.status == 130 and "Interrupted" in outcome.err


def result_hashes(lab):
    """Return the hashes of each case's weights, evaluation and optimal designs."""
    plans = make_plans(load_spec(lab / "specs" / "tiny.yaml"), lab / "results" / "tiny")
    return [
        [
            file.content_hash()
            for file in (plan.network, evaluation(plan), *minimizer_files(plan).values())
        ]
        for plan in plans
    ]


def test_a_full_disk_gives_a_plain_error_and_the_study_resumes(new_lab, finished_lab, launch):
    process = launch(new_lab, "reprolab", "run", "specs/tiny.yaml")
    wait_for_file(process, new_lab, "results/tiny/networks/basis*.npz")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))  # bytes in a file
    errors = process.communicate()[1]
    assert process.returncode == 1
    assert ".npz: cannot be written" in errors and "Traceback" not in errors
    assert not list(new_lab.rglob(".partial-*"))
    assert run_cli(new_lab, "run", "specs/tiny.yaml", "--until", "optimize").status == 0
    assert result_hashes(new_lab) == result_hashes(finished_lab)


def test_a_second_run_says_why_it_waits(new_lab, launch):
    with file_lock(new_lab / "results" / "tiny" / ".lock"):
        process = launch(new_lab, "reprolab", "run", "specs/tiny.yaml", "--until", "data")
        first_line = process.stderr.readline()
        assert "Waiting: another reprolab process is using the study 'tiny'" in first_line
        assert not (new_lab / "results" / "tiny" / "data").exists()
    assert process.wait() == 0


@pytest.mark.slow
def test_a_dask_cluster_may_lose_a_worker_during_training(new_lab, finished_lab, tmp_path, launch):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    quiet = {"stderr": subprocess.DEVNULL}
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    launch(tmp_path / "scheduler", "dask", "scheduler", "--port", str(port), *loopback, **quiet)
    workers = [
        launch(tmp_path / name, "dask", "worker", address, "--no-nanny", *loopback, **quiet)
        for name in "ab"
    ]
    wait_for(lambda: is_listening(port), pause=0.1)

    from distributed import Client

    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        environment = os.environ | {"REPROLAB_SCHEDULER": address}
        process = launch(
            new_lab, "reprolab", "run", "specs/tiny.yaml", "--until", "optimize", env=environment
        )

        def both_are_training():
            has_bases = len(list(new_lab.glob("results/tiny/networks/basis*.npz"))) == 4
            return process.poll() is not None or (has_bases and all(client.processing().values()))

        wait_for(both_are_training, pause=0.2)
        assert process.poll() is None, process.stderr.read()
        workers[0].kill()
    assert process.wait() == 0, process.stderr.read()
    assert result_hashes(new_lab) == result_hashes(finished_lab)
    assert run_cli(new_lab, "run", "specs/tiny.yaml", "--until", "optimize").err == ""


@pytest.mark.slow
@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_training_is_reported_as_an_interruption(tmp_path, launch, signal_number):
    (tmp_path / "net.py").write_text(
        "import os, torch\nclass Net(torch.nn.Linear):\n    def forward(self, x):\n"
        f"        if self.training and len(x) > 2: os.kill(os.getpid(), {signal_number})\n"
        "        return super().forward(x)\n"
    )
    network = {"kind": "python", "path": "net.py", "function": "Net"}
    write_spec(tmp_path / "s.yaml", SMALL | {"data": {"samples": 10}, "network": network})
    process = launch(tmp_path, "reprolab", "run", "s.yaml")
    assert "Interrupted" in process.communicate()[1] and process.returncode == 130


def test_several_mpi_ranks_are_refused(new_lab):
    launcher = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    command = [launcher, "-n", "2", sys.executable, "-m", "reprolab", "run", "specs/tiny.yaml"]
    done = subprocess.run(command, cwd=new_lab, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "give --workers" in done.stderr


def test_a_study_too_large_for_the_disk_gets_a_warning_from_check_and_an_error_from_run(tmp_path):
    huge = {"geometry": {"kind": "grid", "cells": [2000, 2000]}, "data": {"samples": 1_000_000}}
    write_spec(tmp_path / "s.yaml", SMALL | huge)
    checked = run_cli(tmp_path, "check", "s.yaml")
    run = run_cli(tmp_path, "run", "s.yaml")
    assert (checked.status, run.status) == (0, 2) and "80.1 TB" in checked.out
    assert all("need 80.1 TB more, and the disk has" in outcome.err for outcome in (checked, run))
