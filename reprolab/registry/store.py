"""Opening MLflow: the lab's own SQLite database, or the server in MLFLOW_TRACKING_URI."""

import logging
import os
import platform
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reprolab.base.files import exclusive, fingerprint
from reprolab.errors import ReprolabError
from reprolab.registry.database import ARTIFACTS, DATABASE, client_of_lab, database_uri

QUIET_AND_PRIVATE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "1"}
# The default would retry a server that is down for minutes.
_DEFAULTS = {
    **QUIET_AND_PRIVATE,
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@dataclass(frozen=True)
class Store:
    client: Any
    lab: Path
    embedded: bool

    @property
    def lab_id(self) -> str:
        return fingerprint(platform.node(), str(self.lab))


def server_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


@contextmanager
def open_store(lab: Path, own: bool = False) -> Iterator[Store]:
    """One process of a lab at a time, so that no run is logged twice. `own` ignores any server."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    lab = lab.resolve()
    uri = (None if own else server_uri()) or database_uri(lab / DATABASE)
    embedded = uri == database_uri(lab / DATABASE)
    with exclusive(lab / ARTIFACTS / ".lock", waiting_for="this lab's MLflow store"):
        try:
            yield Store(client_of_lab(lab) if embedded else MlflowClient(uri, uri), lab, embedded)
        except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
            cause = without_passwords(str(error).splitlines()[0][:300])
            where = (
                f"the MLflow store {lab / DATABASE}"
                if embedded
                else f"MLflow at {without_passwords(uri)}"
            )
            cure = "Run the same command again once it works."
            if not embedded:
                cure += " Or unset MLFLOW_TRACKING_URI."
            elif re.search("malformed|not a database|no such table", str(error)):
                cure = (
                    f"{DATABASE} is damaged, so delete it and run the same command again, which "
                    "rebuilds it from the studies' records."
                )
            raise ReprolabError(f"{where} failed: {cause}\nNo result is lost. {cure}") from None


def without_passwords(text: str) -> str:
    return re.sub(r"://[^/@\s]*@", "://", text)
