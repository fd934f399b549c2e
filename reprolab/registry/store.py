"""Open the MLflow store in which a lab's studies are tracked.

A lab is a user's project folder. Its store is the server in the environment variable
MLFLOW_TRACKING_URI if that is set, and otherwise the embedded one: an SQLite file in the lab.
`DATABASE` is that file's name, and `ARTIFACTS` is the lab's folder for the files of MLflow's runs.
"""

import logging
import os
import platform
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reprolab.base.files import file_lock, fingerprint
from reprolab.errors import ReprolabError
from reprolab.registry.database import ARTIFACTS, ARTIFACTS_TAG, DATABASE, database_uri, lab_client

# These environment variables keep MLflow from sending telemetry and printing hints.
QUIET_AND_PRIVATE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "1"}
_DEFAULT_ENVIRONMENT = {
    **QUIET_AND_PRIVATE,
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # by default it retries a dead server for minutes
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
_MAX_CAUSE_CHARACTERS = 300  # MLflow's errors can quote a whole SQL statement or web page


@dataclass(frozen=True)
class TrackingStore:
    """An open MLflow store, and the lab that is using it."""

    client: Any  # an MlflowClient
    lab: Path
    is_embedded: bool  # whether it is the lab's own database, which no other lab writes to

    @property
    def lab_id(self) -> str:
        """A hash that tells this lab's runs from others' on a shared server."""
        return fingerprint(platform.node(), str(self.lab))


def server_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


@contextmanager
def open_store(lab: Path, ignore_server: bool = False) -> Iterator[TrackingStore]:
    """Yield the lab's store, and turn its failures into errors that say what to do.

    A file lock lets only one process of a lab use the store at a time, so that no run is logged
    twice. With `ignore_server`, the embedded store is used even if MLFLOW_TRACKING_URI is set.
    """
    for name, value in _DEFAULT_ENVIRONMENT.items():
        os.environ.setdefault(name, value)  # MLflow reads some of them when it is imported
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    lab = lab.resolve()
    embedded_uri = database_uri(lab / DATABASE)
    uri = embedded_uri if ignore_server else server_uri() or embedded_uri
    is_embedded = uri == embedded_uri
    with file_lock(lab / ARTIFACTS / ".lock", waiting_for="this lab's MLflow store"):
        try:
            with lab_client(lab) if is_embedded else nullcontext(MlflowClient(uri, uri)) as client:
                yield TrackingStore(client, lab, is_embedded)
        except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
            raise ReprolabError(_describe_failure(error, lab, uri, is_embedded)) from None


def open_experiment(store: TrackingStore, name: str) -> Any:
    """Return a study's experiment, after creating or restoring it if need be."""
    client = store.client
    if (experiment := client.get_experiment_by_name(name)) is None:
        location = None  # a server chooses its own
        tags = {"mlflow.experimentKind": "custom_model_development"}
        if store.is_embedded:
            tags[ARTIFACTS_TAG] = (store.lab / ARTIFACTS).as_uri()
            location = f"{tags[ARTIFACTS_TAG]}/{fingerprint(name)}"
        client.create_experiment(name, location, tags)
        experiment = client.get_experiment_by_name(name)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return experiment


def without_passwords(text: str) -> str:
    """Remove the user name and password from each URL in `text`."""
    return re.sub(r"://[^/@\s]*@", "://", text)


def _describe_failure(error: Exception, lab: Path, uri: str, is_embedded: bool) -> str:
    cause = without_passwords(str(error).splitlines()[0][:_MAX_CAUSE_CHARACTERS])
    store = f"the MLflow store {lab / DATABASE}"
    remedy = "Run the same command again once it works."
    if not is_embedded:
        store = f"MLflow at {without_passwords(uri)}"
        remedy += " Or unset MLFLOW_TRACKING_URI."
    elif re.search("malformed|not a database|no such table", str(error)):
        remedy = (
            f"{DATABASE} is damaged, so delete it and run the same command again, which "
            "rebuilds it from the studies' records."
        )
    return f"{store} failed: {cause}\nNo result is lost. {remedy}"
