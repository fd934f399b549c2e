"""Log a study to MLflow, as an experiment with a run for each case of its sweep.

A case is one combination of the settings that the sweep varies. Everything comes from the results
folder, `root`, and its record (`record.json`), which lists each case's settings, metrics and files.
Here `run` is a case's entry in the record, and `mlflow_run` its counterpart in MLflow. The two are
matched by the tag `reprolab.id`, a hash of the results.

A lab is a user's project folder, and several labs may share an MLflow server. A `store` is
*embedded* if it is instead a database in the lab's own folder, with its files in the subfolder
`ARTIFACTS`. A revision numbers the version of reprolab's numerical methods.
"""

import json
import math
import time
from contextlib import suppress
from itertools import batched
from pathlib import Path
from typing import Any

from reprolab.base.progress import Progress
from reprolab.questions import questions
from reprolab.registry.database import move_runs_in_time
from reprolab.registry.journal import further_curves_path
from reprolab.registry.live_runs import (
    MAX_PARAMS_PER_BATCH,
    end_live_phase,
    live_runs,
    logged_points,
)
from reprolab.registry.metric_names import glossaries, metric_key, valid_key
from reprolab.registry.presentation import present_superseded
from reprolab.registry.queries import NAMES_TAG, all_runs
from reprolab.registry.run_files import has_files, log_files, upgrade_model_code
from reprolab.registry.store import TrackingStore, open_experiment
from reprolab.registry.versions import register_models
from reprolab.spec.model import flatten, problem_hash
from reprolab.study.networks.index import locate_result_file
from reprolab.study.published import example_of
from reprolab.study.records.record import RunRecord, StudyRecord, run_metrics, run_params
from reprolab.study.revisions import FIRST_REVISION

# These keep within the limits in mlflow.utils.validation. Tags may be a little longer there.
_MAX_PARAM_CHARACTERS = 6000
_MAX_TAG_CHARACTERS = 5000


def track(store: TrackingStore, root: Path, record: StudyRecord) -> None:
    """Bring the study's experiment up to date with its record.

    This is safe to repeat. Runs that are there are kept, and those of earlier settings are marked
    as not current.
    """
    client = store.client
    experiment_id = _prepare_experiment(store, record)
    revision = record.get("revision", FIRST_REVISION)
    mlflow_runs = _reconcile_existing_runs(store, experiment_id, record)

    new_runs = [run for run in record["runs"] if run["id"] not in mlflow_runs]
    progress = Progress(f"{record['study']}: logging runs to MLflow", [1.0] * len(new_runs))
    live_run_of = _match_live_runs(store, experiment_id, root, new_runs)
    # The runs start together: with the trainings, or early enough for the longest to have ended.
    starts = [live.info.start_time + number for number, live in live_run_of.items()]
    longest_ms = max(map(_training_ms, new_runs), default=0)
    start_ms = max(starts, default=int(time.time() * 1000) - longest_ms)
    for index, run in enumerate(new_runs):
        mlflow_run = _open_run(store, experiment_id, run, live_run_of.get(run["number"]), start_ms)
        mlflow_runs[run["id"]] = _log_run(store, mlflow_run, root, run, revision)
        progress.advance(index)
    for run in record["runs"]:
        mlflow_run = mlflow_runs[run["id"]]
        if run not in new_runs and not has_files(client, mlflow_run.info, root, run):
            log_files(client, mlflow_run.info, root, run, revision)
        for name, value in _changeable_tags(run, revision).items():
            if mlflow_run.data.tags.get(name) != value:
                client.set_tag(mlflow_run.info.run_id, name, value)
    _keep_order_of_cases(store, [mlflow_runs[run["id"]].info for run in record["runs"]])
    register_models(store, record, mlflow_runs)  # each trained network becomes a model version


def _match_live_runs(
    store: TrackingStore, experiment_id: str, root: Path, runs: list[RunRecord]
) -> dict[int, Any]:
    """Return, by the case's number, the MLflow run that was started when its network trained."""
    matches = {}
    for network, live in live_runs(store, experiment_id).items():
        cases = [run for run in runs if Path(run["files"].get("weights", "")).stem == network]
        # Of cases that share the network, one gets this run, and the others get new ones.
        cases.sort(key=lambda run: str(run["number"]) != live.data.tags.get("number"))
        if cases and _is_training_of(store, live, root, cases[0]):
            matches[cases[0]["number"]] = live
    return matches


def _is_training_of(store: TrackingStore, live: Any, root: Path, run: RunRecord) -> bool:
    """Tell whether a live run's curve is the stored network's, and not that of another attempt.

    Only the first values must agree, since a GPU does not repeat the steps after a checkpoint.
    """
    history = store.client.get_metric_history(live.info.run_id, "loss_validation")
    logged = {point.step: point.value for point in history}
    stored = {step: y for key, y, step in _history_points(root, run) if key == "loss_validation"}
    if not logged.keys() <= stored.keys():
        return False
    first = min(logged, default=None)
    return first is None or math.isclose(logged[first], stored[first], rel_tol=1e-6)


def _keep_order_of_cases(store: TrackingStore, infos: list[Any]) -> None:
    """Give runs of different days one start, so that MLflow lists them in this order.

    It lists the newest first, so case N starts N milliseconds early. Only in the lab's own database
    can a start be changed.
    """
    starts = [info.start_time for info in infos]
    if store.is_embedded and starts != sorted(set(starts), reverse=True):
        latest = max(starts)
        move_runs_in_time(store.lab, {info.run_id: latest - n for n, info in enumerate(infos)})


def _training_ms(run: RunRecord) -> int:
    return round(1000 * run_metrics(run).get("cost_training_s", 0))


def _prepare_experiment(store: TrackingStore, record: StudyRecord) -> str:
    """Return the ID of the study's experiment, after creating or restoring that if need be."""
    experiment = open_experiment(store, record["study"])
    source = json.dumps(record["source"])  # the study's YAML file, and the values of `--set`
    if experiment.tags.get("reprolab.source") != source:
        store.client.set_experiment_tag(experiment.experiment_id, "reprolab.source", source)
    return str(experiment.experiment_id)


def _reconcile_existing_runs(
    store: TrackingStore, experiment_id: str, record: StudyRecord
) -> dict[str, Any]:
    """Return the MLflow runs that match the record, by ID, and mark this lab's others as old."""
    client = store.client
    recorded_ids = {run["id"] for run in record["runs"]}
    matching: dict[str, Any] = {}
    for mlflow_run in all_runs(store, experiment_id):
        info, tags = mlflow_run.info, mlflow_run.data.tags
        is_from_this_lab = "reprolab.id" in tags and (
            store.is_embedded or tags.get("reprolab.lab") == store.lab_id
        )
        is_finished = info.status == "FINISHED"
        is_recorded = tags.get("reprolab.id") in recorded_ids
        if is_finished and (is_from_this_lab or is_recorded):
            # A stored model carries a copy of reprolab, which is replaced if it is older.
            upgrade_model_code(client, mlflow_run, record["study"])
        if is_finished and is_recorded and tags["reprolab.id"] not in matching:
            matching[tags["reprolab.id"]] = mlflow_run
        elif is_from_this_lab:
            if info.status == "RUNNING":  # we hold the lab's lock, so its process is dead
                client.set_terminated(info.run_id, "KILLED")
            if tags.get("current") != "false":
                client.set_tag(info.run_id, "current", "false")
            if is_finished:
                present_superseded(store, mlflow_run)
    return matching


def _changeable_tags(run: RunRecord, revision: int) -> dict[str, str]:
    """Return the tags that can change while the results stay, as when a sweep gains a value."""
    notes = run.get("notes", {})  # results that are text, such as warnings
    return {
        "mlflow.runName": run["name"],
        "number": str(run["number"]),
        "reprolab.labels": json.dumps(run["labels"]),  # the values that the sweep gave this case
        "reprolab.problem": problem_hash(run["spec"]),
        "reprolab.revision": str(revision),
        **{f"reprolab.{name}": text[:_MAX_TAG_CHARACTERS] for name, text in notes.items()},
        "current": "true",
    }


def _open_run(
    store: TrackingStore, experiment_id: str, run: RunRecord, live_run: Any, start_ms: int
) -> Any:
    """Return an unfinished MLflow run for the case: its live one if it has any, or a new one."""
    # The "key" is a hash of the settings that determine the results.
    identity = {"reprolab.id": run["id"], "reprolab.key": run["key"], "reprolab.lab": store.lab_id}
    if live_run is None:
        start_ms -= run["number"]  # see `_keep_order_of_cases`
        return store.client.create_run(experiment_id, start_ms, identity, run["name"])
    end_live_phase(store, live_run, identity)
    return live_run


def _log_run(
    store: TrackingStore, mlflow_run: Any, root: Path, run: RunRecord, revision: int
) -> Any:
    """Fill an MLflow run, and return it. It is marked as finished only once all of it is logged."""
    client, info = store.client, mlflow_run.info
    try:
        _log_tags(client, info.run_id, run)
        _log_params(client, info.run_id, run)
        _log_metrics(store, mlflow_run, root, run)
        _log_datasets(client, info.run_id, root, run)
        log_files(client, info, root, run, revision)
    except KeyboardInterrupt:
        client.set_terminated(info.run_id, "KILLED")
        raise
    except Exception:
        client.set_terminated(info.run_id, "FAILED")
        raise
    # MLflow's list of runs shows the time from start to end, which should be the training's.
    client.set_terminated(info.run_id, end_time=info.start_time + _training_ms(run))
    return client.get_run(info.run_id)


def _log_tags(client: Any, run_id: str, run: RunRecord) -> None:
    from mlflow.entities import RunTag

    metadata = {
        "spec_fingerprint": run["spec_fingerprint"],  # a hash of all the case's settings
        "hash": run["hashes"],
        **run["provenance"],
    }
    tags = {name: str(value) for name, value in flatten(metadata).items()}
    # The name of the example in Jha (CMAME 419, 2024) that the run repeats, if any.
    tags["reprolab.published"] = example_of(run["spec"]) or ""
    tags["mlflow.source.name"] = "reprolab"
    if commit := run["provenance"]["git_commit"]:
        tags["mlflow.source.git.commit"] = commit
    # A tag keeps the original of each part of a metric's name that MLflow would refuse.
    name_parts = sorted({part for name in run["metrics"] for part in name.split("/")})
    if original_of := {valid_key(part): part for part in name_parts if valid_key(part) != part}:
        tags[NAMES_TAG] = json.dumps(original_of, ensure_ascii=False)
    client.log_batch(run_id, tags=[RunTag(name, value) for name, value in tags.items()])


def _log_params(client: Any, run_id: str, run: RunRecord) -> None:
    from mlflow.entities import Param

    texts = {valid_key(name): text for name, text in run_params(run).items()}
    params = [Param(key, text[:_MAX_PARAM_CHARACTERS]) for key, text in texts.items()]
    for batch in batched(params, MAX_PARAMS_PER_BATCH):
        client.log_batch(run_id, params=batch)


def _log_metrics(store: TrackingStore, mlflow_run: Any, root: Path, run: RunRecord) -> None:
    from mlflow.entities import Metric

    metrics = run_metrics(run)
    # A run's page lists its metrics in the order in which they were logged.
    headlines = [name for glossary in glossaries() for name, _ in glossary.headlines_of(metrics)]
    points = [
        (metric_key(name), metrics[name], 0) for name in dict.fromkeys([*headlines, *metrics])
    ]
    logged = logged_points(store, mlflow_run)  # during the training
    points += [point for point in _history_points(root, run) if (point[0], point[2]) not in logged]
    now_ms = int(time.time() * 1000)
    batch = [Metric(key, value, now_ms, step) for key, value, step in points]
    store.client.log_batch(mlflow_run.info.run_id, metrics=batch)


def _history_points(root: Path, run: RunRecord) -> list[tuple[str, float, int]]:
    """List the (name, value, step) of the losses in percent, and of curves such as an objective."""
    files = {name: locate_result_file(root, path) for name, path in run["files"].items()}
    points = []
    if "weights" in files:  # the file of a trained neural network
        for step, training, validation in files["weights"].arrays("curve")["curve"]:
            points.append(("loss_training", 100 * float(training), int(step)))
            points.append(("loss_validation", 100 * float(validation), int(step)))
        # The curves of users' callbacks are not results, so a run can do without them.
        with suppress(OSError, ValueError):
            further = json.loads(further_curves_path(root, files["weights"].path.stem).read_bytes())
            points += [(key, value, step) for key, value, step in further]
    for question in questions():  # the kinds of analysis, such as design or inference
        for name, curve in question.curves(files).items():
            points += [(name, float(value), step) for step, value in enumerate(curve)]
    return points


def _log_datasets(client: Any, run_id: str, root: Path, run: RunRecord) -> None:
    """Log the place, size and hash of the training set and of each test set."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    for stream, data in run["data"].items():  # "train", "test" or "shifted" (out of distribution)
        dataset = Dataset(
            name=f"{stream}-{data['rows']}",
            digest=run["hashes"][f"data_{stream}"],
            source_type="local",
            source=json.dumps({"uri": f"results/{root.name}/{data['folder']}"}),
            profile=json.dumps({"num_rows": data["rows"]}),
        )
        context = InputTag("mlflow.data.context", "training" if stream == "train" else "testing")
        client.log_inputs(run_id, [DatasetInput(dataset, [context])])
