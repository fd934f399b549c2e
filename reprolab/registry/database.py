"""The SQLite database of a lab's own MLflow store: creating, moving and converting it."""

import re
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from reprolab.base.files import PARTIAL, file_hash, replacing, write_bytes
from reprolab.base.machine import cache_folder
from reprolab.errors import ReprolabError, SetupWarning, warn

DATABASE = "mlflow.db"
ARTIFACTS = "mlruns"
_EARLIER_DATABASES = ".databases"
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def database_uri(path: Path) -> str:
    return f"sqlite:///{quote(str(path), safe='/ ') if re.search('[%?]', str(path)) else path}"


def client_of_lab(lab: Path) -> Any:
    """Return an MLflow client of the lab's database, whichever version of MLflow made that."""
    from alembic.util import CommandError
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    _prepare(lab)
    uri = database_uri(lab / DATABASE)
    try:
        return MlflowClient(uri, uri)
    except (MlflowException, CommandError) as error:
        if isinstance(error, MlflowException) and "database schema" not in str(error):
            raise
    _convert(lab)
    return MlflowClient(uri, uri)


def _convert(lab: Path) -> None:
    """Give the database the schema of the installed MLflow, and keep a copy of the original.

    MLflow can migrate an older database. A newer one is replaced with an empty one, which the
    caller fills from the studies' records.
    """
    from alembic.util import CommandError
    from mlflow import __version__
    from mlflow.db import upgrade

    database = lab / DATABASE
    original = lab / ARTIFACTS / _EARLIER_DATABASES / f"{file_hash(database)[:12]}.db"
    with replacing(original) as copy:
        _copy(database, copy)
    scratch = shutil.copyfile(original, lab / f"{PARTIAL}converted.db")
    try:
        upgrade([database_uri(scratch)], standalone_mode=False)
    except CommandError:  # the schema's revision is unknown to this MLflow
        scratch.unlink()
        _create(scratch)
        warn(
            f"{database} was made by a later MLflow than the installed {__version__}, so it is "
            "rebuilt from the studies' records. The original, with any older runs and your "
            f"notes, is kept as {original}.",
            SetupWarning,
        )
    _copy(scratch, database)
    scratch.unlink()


def _copy(source: Path, target: Path) -> None:
    """Copy in one transaction, so that other connections to either database stay valid."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _prepare(lab: Path) -> None:
    """Create the database if it is missing, and repair its paths."""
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
