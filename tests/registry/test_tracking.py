"""Studies are tracked in MLflow, and `reprolab tables` rebuilds their tables from there.

A lab is a user's project folder. In `finished_lab`, the study "tiny" has trained two networks, on
40 and on 80 samples, and `lab` is a copy that a test may change. Each network is an MLflow run,
which is logged from the study's record, `record.json`.
"""

import json
import shutil
import urllib.request

import pytest
from helpers import QUICK, SMALL, TINY, free_port, read_rows, run_cli, write_spec
from mlflow_helpers import mlflow_runs, running_server

import reprolab
from reprolab.registry.store import open_store
from reprolab.study.records.record import read_record, write_record

pytestmark = pytest.mark.xdist_group("lab")


def table_texts(lab):
    results = lab / "results" / "tiny"
    return {
        path.relative_to(results): path.read_text()
        for suffix in ("csv", "md", "tex")
        for path in results.rglob(f"*.{suffix}")
    }


def model_aliases(lab, study_name):
    with open_store(lab) as store:
        return store.client.get_registered_model(study_name).aliases


def test_a_run_holds_the_spec_errors_provenance_data_sets_curves_and_files(finished_lab):
    row = read_rows(finished_lab / "results" / "tiny" / "accuracy.csv")[1]
    (run,) = [run for run in mlflow_runs(finished_lab) if run.info.run_name == row["run"]]
    params, metrics, tags = run.data.params, run.data.metrics, run.data.tags
    assert params["data.samples"] == "80" and params["problem.reaction"] == "u**3"
    assert metrics["corrected_mean"] == float(row["corrected_mean"])
    assert run.info.end_time - run.info.start_time == round(1000 * metrics["cost_training_s"])
    assert {"hash.mesh", "hash.weights", "spec_fingerprint"} <= tags.keys()
    assert {"git_dirty", "packages.torch", "machine.processor"} <= tags.keys()
    digests = {each.dataset.name: each.dataset.digest for each in run.inputs.dataset_inputs}
    assert digests["train-80"] == tags["hash.data_train"]

    with open_store(finished_lab) as store:
        losses = store.client.get_metric_history(run.info.run_id, "loss_validation")
        files = store.client.list_artifacts(run.info.run_id)
    assert [point.step for point in losses] == [20, 40, 60]
    assert {"fields.png", "study", "model"} <= {file.path for file in files}


def test_tables_are_rebuilt_from_mlflow_without_the_results_folder(lab):
    before = table_texts(lab)
    shutil.rmtree(lab / "results")
    assert run_cli(lab, "tables").status == 0
    assert table_texts(lab) == before


def test_a_deleted_database_is_filled_again_from_the_records(lab):
    before = table_texts(lab)
    (lab / "mlflow.db").unlink()
    shutil.rmtree(lab / "mlruns")
    assert run_cli(lab, "tables").status == 0
    assert table_texts(lab) == before and len(mlflow_runs(lab)) == 2


def test_killed_and_superseded_runs_are_kept_but_left_out_of_the_tables(lab):
    newest = mlflow_runs(lab)[0]
    with open_store(lab) as store:  # leave a run open, as a killed process would
        unfinished = store.client.create_run(newest.info.experiment_id, tags=newest.data.tags)
        store.client.log_metric(unfinished.info.run_id, "nn_mean", 1234)
    record_file = lab / "results" / "tiny" / "record.json"
    record = read_record(record_file)
    record["runs"][0] |= {"id": "again", "name": "01 again"}  # as recomputing it would
    write_record(record_file, record)

    for _ in range(2):
        assert run_cli(lab, "tables").status == 0
    rows = read_rows(record_file.with_name("accuracy.csv"))
    assert [row["run"] for row in rows] == [run["name"] for run in record["runs"]]
    assert sorted((run.info.status, run.data.tags["current"]) for run in mlflow_runs(lab)) == [
        ("FINISHED", "false"),
        ("FINISHED", "true"),
        ("FINISHED", "true"),
        ("KILLED", "false"),
    ]


def test_a_missing_run_is_reported_with_the_command_that_makes_it(lab):
    before = table_texts(lab)
    write_spec(lab / "specs" / "tiny.yaml", TINY | {"sweep": {"data.samples": [40, 60, 80]}})
    outcome = run_cli(lab, "tables")
    assert outcome.status == 1 and table_texts(lab) == before
    assert "for:\n  network 2 N=60\nMake them with: reprolab run specs/tiny.yaml" in outcome.err


@pytest.mark.slow
def test_a_shared_server_may_be_down_and_keeps_two_labs_apart(lab, tmp_path, monkeypatch):
    port = free_port()
    before = table_texts(lab)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    outcome = run_cli(lab, "tables")
    assert outcome.status == 1 and "No result is lost" in outcome.err

    command = ["mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--backend-store-uri", f"sqlite:///{tmp_path}/team.db"]
    with running_server(command, port, tmp_path):
        assert run_cli(lab, "tables").status == 0
        assert table_texts(lab) == before
        schemes = [run.info.artifact_uri.split(":")[0] for run in mlflow_runs(lab)]
        assert schemes == ["mlflow-artifacts"] * 2

        aliases = model_aliases(lab, "tiny")
        other_lab = tmp_path / "other lab"
        write_spec(other_lab / "tiny.yaml", SMALL | QUICK)
        outcome = run_cli(other_lab, "run", "tiny.yaml")
        assert "is another lab's, so this lab's is 'tiny-" in outcome.err
        assert model_aliases(lab, "tiny") == aliases


@pytest.mark.slow
def test_ui_serves_this_labs_runs_on_loopback_only(lab):
    port = free_port()
    url = f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get-by-name?experiment_name=tiny"
    with running_server(["reprolab", "ui", "--port", str(port)], port, lab) as server:
        with urllib.request.urlopen(url) as reply:
            assert json.load(reply)["experiment"]["artifact_location"].startswith(lab.as_uri())
        listening_addresses = {
            connection.laddr.ip
            for process in (server, *server.children(recursive=True))
            for connection in process.net_connections()
            if connection.status == "LISTEN"
        }
        assert listening_addresses == {"127.0.0.1"}
        assert "choose another with --port" in run_cli(lab, "ui", "--port", port).err


@pytest.mark.slow
def test_each_problem_of_a_sweep_has_its_own_best_and_any_quantity_name_survives(tmp_path):
    quantity = "u·n"  # MLflow allows no such character in a metric's name
    spec = SMALL | QUICK | {"sweep": {"problem.source": [1, 50]}}
    write_spec(tmp_path / "two.yaml", spec | {"evaluation": {"quantities": {quantity: {}}}})
    outcome = run_cli(tmp_path, "run", "two.yaml")
    assert outcome.status == 0
    printed = " ".join(outcome.out.split())
    assert "network 1 (problem.source=1)" in printed and "network 2 (problem.source=50)" in printed
    rows = read_rows(tmp_path / "results" / "two" / "tables" / "quantities.csv")
    assert [row["quantity"] for row in rows] == [quantity] * 2

    aliases = model_aliases(tmp_path, "two")
    assert "best" not in aliases and "best-of-problem-2 (network 2)" in outcome.err
    assert all(aliases[f"best-of-problem-{n}"] == aliases[f"number-{n}"] for n in (1, 2))
    with pytest.warns(reprolab.ReprolabWarning, match=r"2 different problems.*problem.source=\d"):
        reprolab.load_surrogate(tmp_path / "results" / "two")
