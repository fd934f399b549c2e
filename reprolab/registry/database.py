"""Create, move and convert the SQLite database in which MLflow tracks a lab's studies.

A lab is a user's project folder. Its database is `mlflow.db`, and the files of its runs (MLflow's
artifacts) are in `mlruns/`. A study is the computation that one YAML file describes. Its record is
the file `record.json` in its results, from which the database can be filled again.
"""

import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from reprolab.base.files import PARTIAL_FILE_PREFIX, atomic_write, file_hash, write_bytes
from reprolab.base.machine import cache_folder
from reprolab.errors import ReprolabError, SetupWarning, warn

DATABASE = "mlflow.db"
ARTIFACTS = "mlruns"
# This tag of an experiment says where `mlruns/` was when the database was last opened.
ARTIFACTS_TAG = "reprolab.artifacts"
_BACKUP_FOLDER = ".databases"
# The tables and columns in which MLflow stores absolute paths (mlflow#3144).
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_SECONDS_TO_WAIT_FOR_WRITERS = 60  # a generous choice; MLflow's UI may be writing too


def database_uri(path: Path) -> str:
    """Return the URI of an SQLite file. Only a path that a URI would misread is escaped."""
    needs_escaping = re.search("[%?]", str(path))
    return f"sqlite:///{quote(str(path), safe='/ ') if needs_escaping else path}"


@contextmanager
def lab_client(lab: Path) -> Iterator[Any]:
    """Yield an MLflow client of the lab's database, after creating or converting it if needed."""
    _create_if_missing(lab)
    _repair_paths(lab)
    client = _connect(lab)
    try:
        yield client
    finally:
        # MLflow keeps its connections for as long as the process lives. If the user deleted the
        # database meanwhile, they would go on using the deleted file.
        client._tracking_client.store.engine.dispose()
        client._get_registry_client().store.engine.dispose()


def move_runs_in_time(lab: Path, start_ms_of_run: dict[str, int]) -> None:
    """Change the starts of runs, which MLflow's client cannot do, and keep their durations."""
    connection = sqlite3.connect(lab / DATABASE, timeout=_SECONDS_TO_WAIT_FOR_WRITERS)
    with closing(connection), connection:
        connection.executemany(
            "UPDATE runs SET end_time = end_time + :start - start_time, start_time = :start "
            "WHERE run_uuid = :id",
            [{"id": run_id, "start": start} for run_id, start in start_ms_of_run.items()],
        )


def _connect(lab: Path) -> Any:
    from alembic.util import CommandError
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    uri = database_uri(lab / DATABASE)
    try:
        return MlflowClient(uri, uri)  # one database for both tracking and the model registry
    except (MlflowException, CommandError) as error:
        if isinstance(error, MlflowException) and "database schema" not in str(error):
            raise
    _convert(lab)
    return MlflowClient(uri, uri)


def _convert(lab: Path) -> None:
    """Give the database the schema of the installed MLflow, and keep a copy of the original.

    MLflow can migrate an older database. A newer one is replaced with an empty one, which the code
    that calls `lab_client` fills from the studies' records.
    """
    from alembic.util import CommandError
    from mlflow import __version__
    from mlflow.db import upgrade

    database = lab / DATABASE
    backup = lab / ARTIFACTS / _BACKUP_FOLDER / f"{file_hash(database)[:12]}.db"
    with atomic_write(backup) as copy:
        _copy_database(database, copy)
    scratch = shutil.copyfile(backup, lab / f"{PARTIAL_FILE_PREFIX}converted.db")
    try:
        upgrade([database_uri(scratch)], standalone_mode=False)
    except CommandError:  # the schema's revision is unknown to this MLflow
        scratch.unlink()
        _create_empty(scratch)
        warn(
            f"{database} was made by a later MLflow than the installed {__version__}, so it is "
            "rebuilt from the studies' records. The original, with any older runs and your "
            f"notes, is kept as {backup}.",
            SetupWarning,
        )
    _copy_database(scratch, database)
    scratch.unlink()


def _copy_database(source: Path, target: Path) -> None:
    """Copy in one transaction, so that other connections to either database stay valid."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _create_if_missing(lab: Path) -> None:
    if (lab / DATABASE).exists():
        return
    # SQLite would apply the journal of a deleted database to the new one.
    for leftover in (*lab.glob(f"{PARTIAL_FILE_PREFIX}*.db*"), *lab.glob(f"{DATABASE}-*")):
        leftover.unlink()
    with atomic_write(lab / DATABASE) as scratch:  # a half-migrated database could never be opened
        _create_empty(scratch)


def _repair_paths(lab: Path) -> None:
    """Rewrite the absolute paths in the database, if the lab has been moved or copied."""
    connection = sqlite3.connect(lab / DATABASE, timeout=_SECONDS_TO_WAIT_FOR_WRITERS)
    new = (lab / ARTIFACTS).as_uri()
    if_moved = f"WHERE key = '{ARTIFACTS_TAG}' AND value != :new"
    with closing(connection), connection:  # `with connection` makes the block one transaction
        old_locations = connection.execute(
            f"SELECT DISTINCT value FROM experiment_tags {if_moved}", {"new": new}
        ).fetchall()
        for (old,) in old_locations:
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old) + 1) = :old || '/'",
                    {"new": new, "old": old},
                )
        connection.execute(f"UPDATE experiment_tags SET value = :new {if_moved}", {"new": new})


def _create_empty(path: Path) -> None:
    """Write an empty database. MLflow's migrations take two seconds, so their result is cached."""
    from mlflow import __version__
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    cache = cache_folder()
    prefix = f"mlflow-{__version__}-"  # in a cached copy's name, the file's hash follows this
    cached = cache.glob(f"{prefix}*.db") if cache else ()
    if intact := [copy for copy in cached if copy.stem == prefix + file_hash(copy)]:
        shutil.copyfile(intact[0], path)
    else:
        SqlAlchemyStore(database_uri(path), f"/{ARTIFACTS}").engine.dispose()
        if cache:
            with suppress(ReprolabError):  # a full cache only costs time
                write_bytes(cache / f"{prefix}{file_hash(path)}.db", path.read_bytes())
    with closing(sqlite3.connect(path)) as connection, connection:
        location = f"{(path.parent / ARTIFACTS).as_uri()}/0"  # of MLflow's experiment "Default"
        connection.execute("UPDATE experiments SET artifact_location = ?", [location])
