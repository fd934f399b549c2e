"""`reprolab ui`: serve MLflow's web interface for the studies in the working folder (the lab).

A finished study has a record, `results/<name>/record.json`, with its settings and metrics. MLflow
is first brought up to date with those. Its server then replaces this process, and listens on
loopback only. If MLFLOW_TRACKING_URI names an HTTP server, none is started. Either way, a link to
each study's runs is printed.
"""

import os
import socket
import sys
from pathlib import Path
from typing import NoReturn

from reprolab.errors import InputError, warn
from reprolab.registry.database import ARTIFACTS, DATABASE, database_uri
from reprolab.registry.lab import recorded_studies, synchronize
from reprolab.registry.links import HOST, WORKFLOW, server_address, study_link
from reprolab.registry.store import QUIET_AND_PRIVATE, open_store, server_uri
from reprolab.registry.web_app import APP_NAME, register_plugin
from reprolab.study.records.record import revision_and_spec_of_runs
from reprolab.study.revisions import outdated_warning


def main(port: int) -> None:
    lab = Path.cwd()
    store_uri = server_uri() or database_uri(lab / DATABASE)
    server = server_address()
    if not server:
        _require_free(port)
    records = recorded_studies(lab)
    with open_store(lab) as store:
        synchronize(store, records)
    for name, record in records.items():
        # Warn if an earlier release made the results, and this one might compute them differently.
        if note := outdated_warning(revision_and_spec_of_runs(record, lab / "results" / name)):
            warn(f"{name}: {note}")
    if server:
        print(f"This lab's runs are on the server in MLFLOW_TRACKING_URI: {server}")
    else:
        print(f"MLflow is starting at http://{HOST}:{port}/#/experiments?{WORKFLOW}")
    for root in sorted(lab.glob("results/*/")):
        if link := study_link(root, port):
            print(f"  {root.name}: {link}")
    if not server:
        print("Ctrl-C stops it.", flush=True)
        _become_mlflow_server(store_uri, lab, port)


def _become_mlflow_server(store_uri: str, lab: Path, port: int) -> NoReturn:
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", HOST, "--port", str(port)]
    command += ["--backend-store-uri", store_uri]
    command += ["--uvicorn-opts", "--log-level warning"]
    command += ["--no-serve-artifacts", "--default-artifact-root", (lab / ARTIFACTS).as_uri()]
    command += ["--app-name", APP_NAME]
    plugins = lab / ARTIFACTS / ".plugins"
    register_plugin(plugins)
    # These variables switch off MLflow's telemetry, its hints and its background jobs.
    environment = os.environ | QUIET_AND_PRIVATE | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    python_path = [str(plugins), os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, python_path))
    os.execve(sys.executable, command, environment)


def _require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(
            f"port {port} cannot be used ({cause}); choose another with --port"
        ) from None
