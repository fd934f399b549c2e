"""Filling MLflow from a study's record: an experiment per study, a run per network."""

import json
import time
from itertools import batched
from pathlib import Path
from typing import Any

from reprolab.base.files import fingerprint
from reprolab.base.progress import Progress
from reprolab.questions import questions
from reprolab.registry.database import ARTIFACTS
from reprolab.registry.queries import NAMES_TAG, all_runs
from reprolab.registry.run_files import has_files, log_files, repack
from reprolab.registry.store import Store
from reprolab.registry.versions import register
from reprolab.spec.model import flatten, physics
from reprolab.study.published import example_of
from reprolab.study.record import Record, RunRecord, run_metrics, run_params
from reprolab.study.revisions import FIRST
from reprolab.study.stored import find


def track(store: Store, root: Path, record: Record) -> None:
    """Safe to repeat: a run that is there is kept, and older ones stay, marked as not current."""
    client, experiment = store.client, _experiment(store, record)
    revision = record.get("revision", FIRST)
    wanted = {run["id"] for run in record["runs"]}
    finished: dict[str, Any] = {}
    for tracked in all_runs(store, experiment):
        tags, run_id = tracked.data.tags, tracked.info.run_id
        ours = "reprolab.id" in tags and (
            store.embedded or tags.get("reprolab.lab") == store.lab_id
        )
        if tracked.info.status == "FINISHED" and (ours or tags.get("reprolab.id") in wanted):
            repack(client, tracked, record["study"])
        if (
            tracked.info.status == "FINISHED"
            and tags.get("reprolab.id") in wanted - finished.keys()
        ):
            finished[tags["reprolab.id"]] = tracked
        elif ours:
            if tracked.info.status == "RUNNING":  # we hold the lab's lock, so its process is dead
                client.set_terminated(run_id, "KILLED")
            if tags.get("current") != "false":
                client.set_tag(run_id, "current", "false")

    new = [run for run in record["runs"] if run["id"] not in finished]
    progress = Progress(f"{record['study']}: logging runs to MLflow", [1.0] * len(new))
    for task, run in enumerate(new):
        finished[run["id"]] = _log(store, experiment, root, run, revision)
        progress.advance(task)
    for run in record["runs"]:
        tracked = finished[run["id"]]
        if run not in new and not has_files(client, tracked.info, root, run):
            log_files(client, tracked.info, root, run, revision)
        for name, value in _position(run, revision).items():
            if tracked.data.tags.get(name) != value:
                client.set_tag(tracked.info.run_id, name, value)
    register(store, record, finished)


def _experiment(store: Store, record: Record) -> str:
    client, name = store.client, record["study"]
    if (found := client.get_experiment_by_name(name)) is None:
        artifacts = (store.lab / ARTIFACTS).as_uri()
        location = f"{artifacts}/{fingerprint(name)}" if store.embedded else None
        tags = {"mlflow.experimentKind": "custom_model_development"}
        client.create_experiment(
            name, location, tags | ({"reprolab.artifacts": artifacts} if store.embedded else {})
        )
        found = client.get_experiment_by_name(name)
    if found.lifecycle_stage == "deleted":
        client.restore_experiment(found.experiment_id)
    if found.tags.get("reprolab.source") != (source := json.dumps(record["source"])):
        client.set_experiment_tag(found.experiment_id, "reprolab.source", source)
    return str(found.experiment_id)


def _position(run: RunRecord, revision: int) -> dict[str, str]:
    """What can change while a run's results stay the same."""
    return {
        "mlflow.runName": run["name"],
        "number": str(run["number"]),
        "reprolab.labels": json.dumps(run["labels"]),
        "reprolab.problem": physics(run["spec"]),
        "reprolab.revision": str(revision),
        **{f"reprolab.{name}": text[:5000] for name, text in run.get("notes", {}).items()},
        "current": "true",
    }


def _log(store: Store, experiment: str, root: Path, run: RunRecord, revision: int) -> Any:
    from mlflow.entities import Metric, Param, RunTag

    client, now = store.client, int(time.time() * 1000)
    identity = {"reprolab.id": run["id"], "reprolab.key": run["key"], "reprolab.lab": store.lab_id}
    # The run list shows the time from start to end, which should be the training's.
    start = now - round(1000 * run_metrics(run).get("cost_training_s", 0))
    info = client.create_run(experiment, start, identity, run["name"]).info
    run_id = info.run_id
    try:
        facts = {
            "spec_fingerprint": run["spec_fingerprint"],
            "hash": run["hashes"],
            **run["provenance"],
        }
        tags = {name: str(value) for name, value in flatten(facts).items()}
        tags |= {
            "reprolab.published": example_of(run["spec"]) or "",
            "mlflow.source.name": "reprolab",
        }
        if commit := run["provenance"]["git_commit"]:
            tags["mlflow.source.git.commit"] = commit
        params = [Param(_allowed(name), text[:6000]) for name, text in run_params(run).items()]
        metrics = run_metrics(run)
        keys = {name: "/".join(map(_allowed, name.split("/"))) for name in metrics}
        parts = {part for name in metrics for part in name.split("/")}
        if renamed := {_allowed(part): part for part in sorted(parts) if _allowed(part) != part}:
            tags[NAMES_TAG] = json.dumps(renamed, ensure_ascii=False)
        client.log_batch(run_id, tags=[RunTag(*tag) for tag in tags.items()])
        for some in batched({param.key: param for param in params}.values(), 100):
            client.log_batch(run_id, params=some)
        values = [(keys[name], value, 0) for name, value in metrics.items()] + _curves(root, run)
        client.log_batch(
            run_id, metrics=[Metric(name, value, now, step) for name, value, step in values]
        )
        _log_data(client, run_id, root, run)
        log_files(client, info, root, run, revision)
    except KeyboardInterrupt:
        client.set_terminated(run_id, "KILLED")
        raise
    except Exception:
        client.set_terminated(run_id, "FAILED")
        raise
    client.set_terminated(run_id, end_time=now)
    return client.get_run(run_id)


def _log_data(client: Any, run_id: str, root: Path, run: RunRecord) -> None:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    for stream, data in run["data"].items():
        name, digest = f"{stream}-{data['rows']}", run["hashes"][f"data_{stream}"]
        source = json.dumps({"uri": f"results/{root.name}/{data['folder']}"})
        dataset = Dataset(
            name, digest, "local", source, profile=json.dumps({"num_rows": data["rows"]})
        )
        use = InputTag("mlflow.data.context", "training" if stream == "train" else "testing")
        client.log_inputs(run_id, [DatasetInput(dataset, [use])])


def _curves(root: Path, run: RunRecord) -> list[tuple[str, float, int]]:
    files, points = {name: find(root, path) for name, path in run["files"].items()}, []
    if "weights" in files:
        for step, training, validation in files["weights"].arrays("curve")["curve"]:
            points.append(("loss_training", 100 * float(training), int(step)))
            points.append(("loss_validation", 100 * float(validation), int(step)))
    for question in questions():
        for name, curve in question.curves(files).items():
            points += [(name, float(value), step) for step, value in enumerate(curve)]
    return points


def _allowed(name: str) -> str:
    """MLflow takes few characters in a key, and a user's name may hold any."""
    plain = "".join(letter if letter.isalnum() or letter in "_-. " else "_" for letter in name)[
        :200
    ]
    return name if plain == name else f"{plain}_{fingerprint(name)[:6]}"
