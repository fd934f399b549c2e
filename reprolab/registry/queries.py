"""Read a study's runs back from MLflow. The study's tables are built from these runs alone.

A study is an MLflow experiment. Its sweep varies some settings, and each combination is a case with
its own run. Runs of earlier settings stay in the store, so these tags tell them apart:

- `reprolab.key` is a hash of the settings that determine the run's results.
- `reprolab.id` is a hash of the results themselves, as in the study's record (`record.json`).
- `current` is "true" for the runs of the record that was logged last.
- `number` is the case's position in the sweep, from 1, and `reprolab.labels` has its swept values.

A plan is one case of the spec (the study's YAML file) as that file is now.
"""

import json
import math
import shlex
from collections.abc import Iterator
from typing import Any

from reprolab.base.arrays import select_by_prefix
from reprolab.errors import ReprolabError
from reprolab.questions import run_key
from reprolab.registry.store import TrackingStore
from reprolab.spec.spec_file import StudySpec
from reprolab.study.plan import Plan
from reprolab.study.records.record import StudyRecord, StudySource
from reprolab.study.records.runs import Run
from reprolab.study.revisions import FIRST_REVISION

# MLflow refuses some characters in a metric's name. This tag maps each substitute to the original.
NAMES_TAG = "reprolab.names"
_MAX_FINITE_METRIC = 1e308  # SQL stores keep an infinity as the largest float, 1.8e308


def all_runs(store: TrackingStore, experiment_id: str, condition: str = "") -> Iterator[Any]:
    """Yield the experiment's MLflow runs that meet the condition, newest first.

    Callers filter by a user's text in Python, so that it never has to be quoted in a query.
    """
    token = None
    while True:
        page = store.client.search_runs(
            [experiment_id], condition, order_by=["attributes.end_time DESC"], page_token=token
        )
        yield from page
        if not (token := page.token):
            return


def finished_runs(store: TrackingStore, name: str) -> list[Any]:
    """List the MLflow runs that reprolab has completely logged for the study, newest first."""
    experiment = store.client.get_experiment_by_name(name)
    runs = all_runs(store, experiment.experiment_id) if experiment else ()
    return [run for run in runs if run.info.status == "FINISHED" and "reprolab.id" in run.data.tags]


def current_runs(
    store: TrackingStore, study: StudySpec, plans: list[Plan], record: StudyRecord | None
) -> list[Run]:
    """Return a finished run for each plan, or raise an error that names the missing ones.

    Of several runs with the same settings, the one in the record is preferred, then a current one,
    then the newest.
    """
    recorded_ids = {run["id"] for run in record["runs"]} if record else set()

    def preference(mlflow_run: Any) -> tuple[bool, bool]:
        tags = mlflow_run.data.tags
        return tags["reprolab.id"] not in recorded_ids, tags.get("current") != "true"

    run_of_key: dict[str, Any] = {}
    for mlflow_run in sorted(finished_runs(store, study.name), key=preference):
        run_of_key.setdefault(mlflow_run.data.tags["reprolab.key"], mlflow_run)
    if missing := [plan for plan in plans if run_key(plan) not in run_of_key]:
        raise ReprolabError(_describe_missing(study, missing))
    mlflow_runs = [run_of_key[run_key(plan)] for plan in plans]
    return from_mlflow(mlflow_runs, [plan.labels for plan in plans])


def _describe_missing(study: StudySpec, missing: list[Plan]) -> str:
    command = ["reprolab", "run", str(study.path)]
    for setting in study.settings:
        command += ["--set", setting]
    listing = "".join(f"\n  network {plan.number} {plan.title}".rstrip() for plan in missing)
    return (
        f"{study.name}: no finished run of the present spec for:{listing}\n"
        f"Make them with: {shlex.join(command)}"
    )


def last_logged_runs(store: TrackingStore, name: str, record: StudyRecord | None) -> list[Run]:
    """Return the runs that are marked as current, for a study whose spec file is gone."""
    current = [run for run in finished_runs(store, name) if run.data.tags.get("current") == "true"]
    if record is not None:  # a shared server also holds other users' runs
        recorded_ids = {run["id"] for run in record["runs"]}
        current = [run for run in current if run.data.tags["reprolab.id"] in recorded_ids]
    run_of_number = {int(run.data.tags["number"]): run for run in current}
    if not current or sorted(run_of_number) != list(range(1, len(current) + 1)):
        raise ReprolabError(
            f"{name}: its spec is gone, and the tracked runs do not make up one study"
        )
    runs = [run_of_number[number] for number in sorted(run_of_number)]
    return from_mlflow(runs, [json.loads(run.data.tags["reprolab.labels"]) for run in runs])


def tracked_sources(store: TrackingStore) -> dict[str, StudySource]:
    """Return each study's spec file and `--set` overrides, or none if the store is a server."""
    experiments = store.client.search_experiments() if store.is_embedded else []
    return {
        experiment.name: json.loads(experiment.tags["reprolab.source"])
        for experiment in experiments
        if "reprolab.source" in experiment.tags
    }


def from_mlflow(mlflow_runs: list[Any], labels: list[dict[str, Any]]) -> list[Run]:
    """Convert MLflow's runs, given in the order of the cases with each one's swept values."""
    runs = []
    for number, mlflow_run in enumerate(mlflow_runs, 1):
        # Keep reprolab's own tags, and remove the prefix from their names.
        tags = select_by_prefix(mlflow_run.data.tags, "reprolab.")
        runs.append(
            Run(
                number,
                len(mlflow_runs),
                mlflow_run.info.run_name,
                labels[number - 1],
                mlflow_run.data.params,
                _original_metrics(mlflow_run),
                notes=tags,
                problem_hash=tags.get("problem", ""),  # equal for runs of the same PDE and inputs
                paper_example=tags.get("published", ""),  # the published example that it repeats
                revision=int(tags.get("revision", FIRST_REVISION)),  # of the numerical methods
            )
        )
    return runs


def _original_metrics(mlflow_run: Any) -> dict[str, float]:
    """Return the run's metrics, with the names and the infinities that MLflow could not store."""
    original_of = json.loads(mlflow_run.data.tags.get(NAMES_TAG, "{}"))
    metrics = {}
    for stored_name, value in mlflow_run.data.metrics.items():
        name = "/".join(original_of.get(part, part) for part in stored_name.split("/"))
        metrics[name] = value * math.inf if abs(value) > _MAX_FINITE_METRIC else value
    return metrics
