"""Helpers for the tests of tracking and of stored models."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
from helpers import is_listening, wait_for

from reprolab.registry.queries import all_runs
from reprolab.registry.store import open_store


def mlflow_runs(lab):
    """List the MLflow runs of the study "tiny" in the project folder `lab`, newest first."""
    with open_store(lab) as store:
        return list(all_runs(store, store.client.get_experiment_by_name("tiny").experiment_id))


@contextmanager
def running_server(command, port, folder, stdout=subprocess.DEVNULL):
    """Run `python -m command` in `folder`, and yield its process once it listens on `port`."""
    server = subprocess.Popen(
        [sys.executable, "-m", *command],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
        stdout=stdout,
        stderr=subprocess.DEVNULL,
    )
    try:
        wait_for(lambda: is_listening(port) or server.poll() is not None, pause=0.2)
        yield psutil.Process(server.pid)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
