"""Opening MLflow: the lab's own SQLite database, or the server in MLFLOW_TRACKING_URI."""

import logging
import os
import platform
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from reprolab.base.files import PARTIAL, exclusive, file_hash, fingerprint, replacing, write_bytes
from reprolab.base.machine import cache_folder
from reprolab.errors import ReprolabError

DATABASE = "mlflow.db"
ARTIFACTS = "mlruns"
QUIET_AND_PRIVATE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "1"}
# The default would retry a server that is down for minutes.
_DEFAULTS = {
    **QUIET_AND_PRIVATE,
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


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


def database_uri(path: Path) -> str:
    return f"sqlite:///{quote(str(path), safe='/ ') if re.search('[%?]', str(path)) else path}"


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
            if embedded:
                _prepare_database(lab)
            yield Store(MlflowClient(uri, uri), lab, embedded)
        except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
            cause = without_passwords(str(error).splitlines()[0][:300])
            where = (
                f"the MLflow store {lab / DATABASE}"
                if embedded
                else f"MLflow at {without_passwords(uri)}"
            )
            cure = "" if embedded else " Or unset MLFLOW_TRACKING_URI."
            if embedded and re.search("malformed|not a database|no such table", str(error)):
                cure = " It is damaged, so delete it: it is rebuilt from the records."
            raise ReprolabError(
                f"{where} failed: {cause}\nNo result is lost. Run the same command again once it "
                f"works.{cure}"
            ) from None


def without_passwords(text: str) -> str:
    return re.sub(r"://[^/@\s]*@", "://", text)


def _prepare_database(lab: Path) -> None:
    database = lab / DATABASE
    if not database.exists():
        for leftover in (*lab.glob(f"{PARTIAL}*.db*"), *lab.glob(f"{DATABASE}-*")):
            leftover.unlink()
        with replacing(database) as scratch:  # a half-migrated database could never be opened
            _create(scratch)
    # MLflow stores absolute paths (mlflow#3144), so they are rewritten if the lab has moved.
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        here = (lab / ARTIFACTS).as_uri()
        moved = "WHERE key = 'reprolab.artifacts' AND value != :here"
        homes = connection.execute(
            f"SELECT DISTINCT value FROM experiment_tags {moved}", {"here": here}
        )
        for (before,) in homes.fetchall():
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :here || substr({column}, length(:before) + 1) "
                    f"WHERE substr({column}, 1, length(:before) + 1) = :before || '/'",
                    {"here": here, "before": before},
                )
        connection.execute(f"UPDATE experiment_tags SET value = :here {moved}", {"here": here})


def _create(path: Path) -> None:
    """Write an empty database. MLflow's migrations take two seconds, so their result is cached."""
    from mlflow import __version__
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    cache, prefix = cache_folder(), f"mlflow-{__version__}-"
    cached = cache.glob(f"{prefix}*.db") if cache else ()
    if intact := [copy for copy in cached if copy.stem == prefix + file_hash(copy)]:
        shutil.copyfile(intact[0], path)
    else:
        SqlAlchemyStore(database_uri(path), f"/{ARTIFACTS}").engine.dispose()
        if cache:
            with suppress(ReprolabError):  # a full cache only costs time
                write_bytes(cache / f"{prefix}{file_hash(path)}.db", path.read_bytes())
    with closing(sqlite3.connect(path)) as connection, connection:
        location = f"{(path.parent / ARTIFACTS).as_uri()}/0"  # of the experiment "Default"
        connection.execute("UPDATE experiments SET artifact_location = ?", [location])
