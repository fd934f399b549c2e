"""A network's run is in MLflow while it trains, and becomes the run of its case.

A lab is a user's project folder. The studies here train with a callback of the user's, which logs
a curve and a file. At step 120 it obeys files in the lab: it fails if there is one named `fail`,
and waits while there is one named `wait`.
"""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress

import psutil
import pytest
from helpers import SMALL, free_port, read_rows, run_cli, wait_for, write_spec
from mlflow_helpers import mlflow_runs, running_server
from tracking_checks import assert_is_presented

from reprolab.base.artifact import Artifact
from reprolab.registry import journal
from reprolab.registry.lab import finish_tracking
from reprolab.registry.live_runs import Relay
from reprolab.registry.metric_names import training_key
from reprolab.registry.presentation import DESCRIPTION_TAG
from reprolab.registry.store import open_store
from reprolab.study.records.record import read_record

CALLBACKS = """\
import os, time
import lightning

class Watch(lightning.Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        step = trainer.global_step
        if step % 50 == 0:
            trainer.logger.log_metrics({"nn_mean": step / 2})
            trainer.logger.experiment.log_text(trainer.logger.run_id, str(step), "notes/step.txt")
        if step == 120 and os.path.exists(os.environ["LAB"] + "/fail"):
            raise ValueError("no <b>luck")
        while step == 120 and os.path.exists(os.environ["LAB"] + "/wait"):
            time.sleep(0.05)

def callbacks():
    return [Watch()]
"""
SPEC = SMALL | {
    "data": {"samples": 20, "test_samples": 4},
    "network": {"input_rank": 6, "output_rank": 4},
    "optimizer": {"kind": "adamw", "steps": 200, "callbacks": "callbacks.py"},
    "evaluation": {"mesh_error_samples": 0},
}
CALLBACK_CURVE = [(50, 25), (100, 50), (150, 75), (200, 100)]
RUN = ("run", "tiny.yaml")


@pytest.fixture
def new_lab(tmp_path, monkeypatch):
    write_spec(tmp_path / "lab" / "tiny.yaml", SPEC)
    (tmp_path / "lab" / "callbacks.py").write_text(CALLBACKS)
    monkeypatch.setenv("LAB", str(tmp_path / "lab"))
    return tmp_path / "lab"


def curve(lab, run, key):
    with open_store(lab) as store:
        points = store.client.get_metric_history(run.info.run_id, key)
    return sorted((point.step, point.value) for point in points)


def assert_has_whole_curves(lab, run):
    """Check that the run has each point of the stored curves and of the callback's, once."""
    (file,) = lab.glob("results/tiny/networks/network-*.npz")
    stored = Artifact(file).arrays("curve")["curve"]
    for column, key in enumerate(journal.LOSSES, 1):
        assert curve(lab, run, key) == [(row[0], 100 * row[column]) for row in stored]
    assert curve(lab, run, "callback/nn_mean") == CALLBACK_CURVE


def statuses(lab):
    """Read the runs' statuses as MLflow's interface would, with none of reprolab's repairs."""
    if not (lab / "mlflow.db").exists():
        return []
    with closing(sqlite3.connect(lab / "mlflow.db", timeout=60)) as database:
        return [status for (status,) in database.execute("SELECT status FROM runs")]


@contextmanager
def waiting_study(lab, *arguments):
    """Yield the process of a study whose trainings wait at step 120."""
    (lab / "wait").touch()
    command = [sys.executable, "-m", "reprolab", *RUN, *arguments]
    process = subprocess.Popen(command, cwd=lab, start_new_session=True)
    try:
        yield psutil.Process(process.pid)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        (lab / "wait").unlink(missing_ok=True)


@pytest.mark.slow
def test_a_failed_training_resumes_in_its_run_which_then_gets_the_results(new_lab):
    (new_lab / "fail").touch()
    assert run_cli(new_lab, *RUN).status != 0
    (failed,) = mlflow_runs(new_lab)
    assert failed.info.status == "FAILED" and failed.data.params["optimizer.steps"] == "200"
    assert "no &#60;b>luck" in failed.data.tags[DESCRIPTION_TAG]
    assert curve(new_lab, failed, "callback/nn_mean") == CALLBACK_CURVE[:2]

    (new_lab / "fail").unlink()
    assert run_cli(new_lab, *RUN, "--until", "train").status == 0
    (trained,) = mlflow_runs(new_lab)
    assert (trained.info.run_id, trained.info.status) == (failed.info.run_id, "FINISHED")
    assert_has_whole_curves(new_lab, trained)
    assert run_cli(new_lab, "tables").status == 1  # a training is not a result

    # Two cases share the network.
    write_spec(new_lab / "tiny.yaml", SPEC | {"sweep": {"evaluation.norm": ["nodal", "L2"]}})
    assert run_cli(new_lab, *RUN).status == 0
    assert_is_presented(new_lab)
    runs = {run.info.run_name: run for run in mlflow_runs(new_lab)}
    rows = read_rows(new_lab / "results" / "tiny" / "accuracy.csv")
    assert len(runs) == 2 and runs[rows[0]["run"]].info.run_id == failed.info.run_id
    record = read_record(new_lab / "results" / "tiny" / "record.json")
    for row, recorded in zip(rows, record["runs"], strict=True):
        run = runs[row["run"]]
        assert (run.info.status, run.data.tags["current"]) == ("FINISHED", "true")
        assert "failed" not in run.data.tags[DESCRIPTION_TAG]
        assert float(row["nn_mean"]) == recorded["metrics"]["nn_mean"]  # and not the callback's
        assert_has_whole_curves(new_lab, run)
    notes = new_lab.glob("mlruns/*/*/artifacts/training/notes/step.txt")
    assert [path.read_text() for path in notes] == ["200", "200"]
    assert not (new_lab / "results" / "tiny" / journal.JOURNALS_FOLDER).exists()

    database = (new_lab / "mlflow.db").read_bytes()
    assert run_cli(new_lab, "verify", "tiny").status == 0
    assert (new_lab / "mlflow.db").read_bytes() == database
    assert list(new_lab.parent.rglob("mlflow.db")) == [new_lab / "mlflow.db"]


@pytest.mark.slow
def test_a_run_is_live_and_after_kill_9_is_marked_and_then_continued(new_lab):
    with waiting_study(new_lab) as process:
        wait_for(lambda: statuses(new_lab) == ["RUNNING"], pause=0.2)
        wait_for(lambda: "callback/nn_mean" in mlflow_runs(new_lab)[0].data.metrics, pause=0.2)
        run_cli(new_lab, "tables")  # another command leaves a living run alone
        (live,) = mlflow_runs(new_lab)
        assert live.info.status == "RUNNING" and len(curve(new_lab, live, "loss_training")) > 1
        process.kill()
        wait_for(lambda: statuses(new_lab) == ["KILLED"], pause=0.2)

    with waiting_study(new_lab) as process:
        wait_for(lambda: statuses(new_lab) == ["RUNNING"], pause=0.2)
        for member in (*process.children(recursive=True), process):  # as when the power fails
            member.kill()
    assert statuses(new_lab) == ["RUNNING"]
    run_cli(new_lab, "tables")
    assert statuses(new_lab) == ["KILLED"]

    assert run_cli(new_lab, *RUN).status == 0
    (run,) = mlflow_runs(new_lab)
    assert (run.info.run_id, run.info.status) == (live.info.run_id, "FINISHED")
    assert_has_whole_curves(new_lab, run)


@pytest.mark.slow
def test_two_workers_report_to_a_server_and_one_that_is_down_loses_nothing(
    new_lab, tmp_path, monkeypatch
):
    port = free_port()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    outcome = run_cli(new_lab, *RUN, "--until", "train")
    assert outcome.status == 0 and "curves are not in MLflow yet" in outcome.err
    assert len(list(new_lab.glob("results/tiny/networks/network-*.npz"))) == 1

    def live_statuses():
        with suppress(AttributeError):  # there is no experiment yet
            return [run.info.status for run in mlflow_runs(new_lab)]

    write_spec(new_lab / "tiny.yaml", SPEC | {"sweep": {"network.seed": [0, 1, 2]}})
    command = ["mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--backend-store-uri", f"sqlite:///{tmp_path}/team.db"]
    with running_server(command, port, tmp_path):
        with waiting_study(new_lab, "--workers", "2") as process:
            wait_for(lambda: live_statuses() == ["RUNNING"] * 2, pause=0.5)
            (new_lab / "wait").unlink()
            assert process.wait(timeout=300) == 0
        assert live_statuses() == ["FINISHED"] * 3
        assert_is_presented(new_lab)
        for run in mlflow_runs(new_lab):
            assert curve(new_lab, run, "callback/nn_mean") == CALLBACK_CURVE
    assert not (new_lab / "mlflow.db").exists()


@pytest.mark.xdist_group("lab")
def test_the_run_of_another_attempt_does_not_get_the_results(lab):
    root = lab / "results" / "tiny"
    (lab / "mlflow.db").unlink()
    shutil.rmtree(lab / "mlruns")
    path = journal.journal_path(root, next(root.glob("networks/network-*.npz")).stem)
    path.parent.mkdir()
    start = journal.timed(status="RUNNING", case={"number": 1, "name": "other", "params": {}})
    journal.append(path, [start, journal.timed(step=20, values={"loss_validation": 99.0})])
    assert run_cli(lab, "tables").status == 0
    finish_tracking(root, read_record(root / "record.json"))  # as the study's last phase does
    runs = mlflow_runs(lab)
    assert sorted((run.info.status, run.data.tags["current"]) for run in runs) == [
        ("FINISHED", "true"),
        ("FINISHED", "true"),
        ("KILLED", "false"),
    ]


def test_half_a_line_and_any_name_or_value_do_not_stop_the_relay(tmp_path):
    path = journal.journal_path(tmp_path / "results" / "tiny", "network-0")
    path.parent.mkdir(parents=True)
    names = ["a/b", "../a", "/", "", ".", "é>1", "x/" * 200]
    values = {training_key(name): float("nan") for name in names}
    start = journal.timed(status="RUNNING", case={"number": 1, "name": "01", "params": {}})
    path.write_text(json.dumps(start) + '\n{"step": 1, "val')
    journal.append(path, [start, journal.timed(step=1, values=values)])
    relay = Relay(path.parents[1])
    assert relay.has_news()
    with open_store(tmp_path) as store:
        relay.send(store)
    assert not relay.has_news()
    (run,) = mlflow_runs(tmp_path)
    assert len(run.data.metrics) == len(names) and "callback/a/b" in run.data.metrics
