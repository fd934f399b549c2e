"""A lab whose MLflow database was made by another version of MLflow."""

import sqlite3
from contextlib import closing

import pytest
from alembic import command
from helpers import read_rows, run_cli
from mlflow.store.db.utils import _get_alembic_config

from reprolab.registry.database import database_uri

pytestmark = pytest.mark.xdist_group("lab")
NOTE = "SELECT value FROM tags WHERE key = 'note'"
REVISION = "SELECT version_num FROM alembic_version"


def execute(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def database(lab):
    path = lab / "mlflow.db"
    execute(
        path, "INSERT INTO tags (key, value, run_uuid) SELECT 'note', 'mine', run_uuid FROM runs"
    )
    return path


def test_an_older_database_is_migrated_with_its_notes(lab, database):
    current = execute(database, REVISION)
    command.downgrade(_get_alembic_config(database_uri(database)), "-1")
    assert execute(database, REVISION) != current
    outcome = run_cli(lab, "tables")
    assert outcome.status == 0 and "later MLflow" not in outcome.err
    assert execute(database, REVISION) == current
    assert execute(database, NOTE) == [("mine",)] * 2


def test_a_newer_database_is_kept_and_rebuilt_from_the_records(lab, database):
    before = read_rows(lab / "results" / "tiny" / "accuracy.csv")
    execute(database, "UPDATE alembic_version SET version_num = 'from_the_future'")
    outcome = run_cli(lab, "run", "specs/tiny.yaml")
    (original,) = lab.glob("mlruns/.databases/*.db")
    assert outcome.status == 0 and "later MLflow" in outcome.err and str(original) in outcome.err
    assert execute(original, NOTE) == [("mine",)] * 2
    assert execute(database, "SELECT alias FROM registered_model_aliases WHERE alias = 'best'")
    assert read_rows(lab / "results" / "tiny" / "accuracy.csv") == before
    assert "later MLflow" not in run_cli(lab, "run", "specs/tiny.yaml").err
