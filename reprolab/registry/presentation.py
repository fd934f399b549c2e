"""Make a tracked study readable in MLflow: its descriptions, its saved view and its report.

A study is an experiment, and each of its cases a run. Here `run` is a case's results, and
`mlflow_run` its counterpart in MLflow. The report, which may have some megabytes, is stored once,
with the first case's run, and all descriptions link to it. `root` is the study's results folder.
"""

import json
from pathlib import Path
from typing import Any

from reprolab.base.files import write_text
from reprolab.registry import descriptions, links
from reprolab.registry.journal import LOSSES, Journal
from reprolab.registry.metric_names import headline_columns, metric_key, valid_key
from reprolab.registry.queries import finished_runs, from_mlflow
from reprolab.registry.run_files import log_if_changed
from reprolab.registry.stamps import stamp_path
from reprolab.registry.store import TrackingStore
from reprolab.registry.user_notes import merge
from reprolab.study.records.record import REPORT_FILE, StudyRecord, revision_and_spec_of_runs
from reprolab.study.records.runs import Run
from reprolab.study.revisions import FIRST_REVISION, LATEST_REVISION, outdated_warning

DESCRIPTION_TAG = "mlflow.note.content"
_METRICS_FILE = "metrics.md"
_MAX_CHARACTERS_ON_A_SERVER = 5000  # of a tag; a server may have an older MLflow than this lab


def present(store: TrackingStore, root: Path, record: StudyRecord) -> None:
    """Describe the record's runs, which must have been tracked, and their experiment."""
    client = store.client
    oldest_first = reversed(finished_runs(store, record["study"]))
    run_of_id = {mlflow_run.data.tags["reprolab.id"]: mlflow_run for mlflow_run in oldest_first}
    mlflow_runs = [run_of_id[run["id"]] for run in record["runs"]]
    holder = mlflow_runs[0]
    experiment = client.get_experiment(holder.info.experiment_id)
    runs = from_mlflow(mlflow_runs, [run["labels"] for run in record["runs"]])
    warnings = []
    if record.get("revision", FIRST_REVISION) < LATEST_REVISION:
        warnings = list(filter(None, [outdated_warning(revision_and_spec_of_runs(record, root))]))

    log_if_changed(client, holder, _METRICS_FILE, descriptions.list_metrics(runs).encode())
    if (root / REPORT_FILE).is_file():
        log_if_changed(client, holder, REPORT_FILE, (root / REPORT_FILE).read_bytes())
    files = {"Open the report": REPORT_FILE, "Meanings of all metrics": _METRICS_FILE}
    routes = {
        text: links.file_route(experiment.experiment_id, holder.info.run_id, name)
        for text, name in files.items()
    }
    routes["Compare the runs"] = links.runs_route(experiment.experiment_id)

    for run, mlflow_run in zip(runs, mlflow_runs, strict=True):
        _set_run_description(store, mlflow_run, descriptions.describe_run(run, routes, warnings))
    blocks = descriptions.describe_experiment(runs, routes, warnings)
    _set_experiment_description(store, experiment, blocks)
    _save_view(store, experiment, runs)
    write_text(stamp_path(root, "route"), links.runs_route(experiment.experiment_id))


def present_superseded(store: TrackingStore, mlflow_run: Any) -> None:
    """Describe a finished run that is not in the study's record, unless that has been done."""
    tags = mlflow_run.data.tags
    if descriptions.SUPERSEDED not in tags.get(DESCRIPTION_TAG, ""):
        (run,) = from_mlflow([mlflow_run], [json.loads(tags.get("reprolab.labels", "{}"))])
        _set_run_description(store, mlflow_run, descriptions.describe_superseded_run(run))


def present_deleted_study(store: TrackingStore, name: str, mlflow_runs: list[Any]) -> None:
    """Describe what has no description in a study whose results folder is gone."""
    for mlflow_run in mlflow_runs:
        if DESCRIPTION_TAG not in mlflow_run.data.tags:
            present_superseded(store, mlflow_run)
    experiment = store.client.get_experiment_by_name(name)
    if DESCRIPTION_TAG not in experiment.tags:
        text = "This study's results folder is gone. Each run describes its own metrics.\n"
        _set_experiment_description(store, experiment, [text])


def present_training(store: TrackingStore, mlflow_run: Any, journal: Journal) -> None:
    """Describe the run of a training, from the journal of its progress."""
    keys = {*LOSSES, *(key for key, _ in journal.points)}
    _set_run_description(store, mlflow_run, descriptions.describe_training(keys, journal.cause))


def present_first_training(store: TrackingStore, root: Path, experiment: Any) -> None:
    """Give a study that has never finished a description, a view of its losses and a link."""
    if links.VIEW_TAG not in experiment.tags and "reprolab.source" not in experiment.tags:
        text = "This study has not finished. Its runs show the training, with errors in percent.\n"
        _set_experiment_description(store, experiment, [text])
        view = links.saved_view({key: [] for key in LOSSES}, [], 1, experiment.creation_time or 0)
        store.client.set_experiment_tag(experiment.experiment_id, links.VIEW_TAG, view)
        write_text(stamp_path(root, "route"), links.runs_route(experiment.experiment_id))


def _set_run_description(store: TrackingStore, mlflow_run: Any, blocks: list[str]) -> None:
    from mlflow.utils.validation import MAX_TAG_VAL_LENGTH

    old = mlflow_run.data.tags.get(DESCRIPTION_TAG, "")
    limit = MAX_TAG_VAL_LENGTH if store.is_embedded else _MAX_CHARACTERS_ON_A_SERVER
    if (new := merge(old, blocks, limit)) != old:
        store.client.set_tag(mlflow_run.info.run_id, DESCRIPTION_TAG, new)


def _set_experiment_description(store: TrackingStore, experiment: Any, blocks: list[str]) -> None:
    from mlflow.utils.validation import MAX_EXPERIMENT_TAG_VAL_LENGTH

    old = experiment.tags.get(DESCRIPTION_TAG, "")
    limit = MAX_EXPERIMENT_TAG_VAL_LENGTH if store.is_embedded else _MAX_CHARACTERS_ON_A_SERVER
    if (new := merge(old, blocks, limit)) != old:
        store.client.set_experiment_tag(experiment.experiment_id, DESCRIPTION_TAG, new)


def _save_view(store: TrackingStore, experiment: Any, runs: list[Run]) -> None:
    metrics = {
        metric_key(name): [run.metrics.get(name, 0) for run in runs]
        for name, *_ in headline_columns(runs)
    }
    old = experiment.tags.get(links.VIEW_TAG, "")
    swept = [valid_key(name) for name in runs[0].labels if name in runs[0].params]
    new = links.saved_view(metrics, swept, len(runs), experiment.creation_time or 0)
    is_too_long = len(new) > _MAX_CHARACTERS_ON_A_SERVER  # as with many very long names
    if is_too_long:
        new = links.saved_view({}, [], len(runs), experiment.creation_time or 0)
    if new != old and not links.is_changed_by_user(old):
        store.client.set_experiment_tag(experiment.experiment_id, links.VIEW_TAG, new)
