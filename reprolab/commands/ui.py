"""reprolab ui"""

import os
import socket
import sys
from pathlib import Path

from reprolab.errors import InputError, warn
from reprolab.registry.database import ARTIFACTS, DATABASE, database_uri
from reprolab.registry.lab import recorded_studies, synchronize
from reprolab.registry.store import QUIET_AND_PRIVATE, open_store, server_uri, without_passwords
from reprolab.study.record import made
from reprolab.study.revisions import outdated

_HOST = "127.0.0.1"


def main(port: int) -> None:
    lab, server = Path.cwd(), server_uri()
    served_elsewhere = server is not None and server.startswith(("http:", "https:"))
    if not served_elsewhere:
        _require_free(port)
    records = recorded_studies(lab)
    with open_store(lab) as store:
        synchronize(store, records)
    for name, record in records.items():
        if note := outdated(made(record, lab / "results" / name)):
            warn(f"{name}: {note}")
    if served_elsewhere:
        print(
            "This lab's runs are on the server in MLFLOW_TRACKING_URI: "
            f"{without_passwords(str(server))}"
        )
        return
    page = f"http://{_HOST}:{port}/#/experiments?workflowType=machine_learning"
    print(f"MLflow is starting at {page}\nCtrl-C stops it.", flush=True)
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        _HOST,
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    command += ["--backend-store-uri", server or database_uri(lab / DATABASE)]
    command += ["--uvicorn-opts", "--log-level warning"]
    command += ["--no-serve-artifacts", "--default-artifact-root", (lab / ARTIFACTS).as_uri()]
    os.execve(
        sys.executable,
        command,
        os.environ | QUIET_AND_PRIVATE | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
    )


def _require_free(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"port {port} cannot be used ({getattr(error, 'strerror', error)}); choose another "
            "with --port"
        ) from None
