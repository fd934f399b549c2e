"""Reading a study's runs back from MLflow. Tables are built from these alone."""

import json
import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from reprolab.errors import ReprolabError
from reprolab.registry.store import Store
from reprolab.spec.study import Study
from reprolab.study.plan import Plan
from reprolab.study.record import Record, Source
from reprolab.study.revisions import FIRST

NAMES_TAG = "reprolab.names"  # quantities whose names MLflow would refuse, by their stand-ins


@dataclass(frozen=True)
class Run:
    number: int
    name: str
    labels: dict[str, Any]
    params: dict[str, str]
    metrics: dict[str, float]
    published: str | None  # the paper's example that it repeats, if any
    problem: str = ""  # the same for runs that learn the same problem
    revision: int = FIRST


def all_runs(store: Store, experiment: str) -> Iterator[Any]:
    """Newest first. Nothing that a user wrote goes into a filter: the callers sift."""
    token = None
    while True:
        page = store.client.search_runs(
            [experiment], order_by=["attributes.start_time DESC"], page_token=token
        )
        yield from page
        if not (token := page.token):
            return


def current_runs(store: Store, study: Study, plans: list[Plan], record: Record | None) -> list[Run]:
    """One finished run for each network of the present spec, the recorded one if there is one."""
    recorded = {run["id"] for run in record["runs"]} if record else set()
    by_key: dict[str, Any] = {}
    for tracked in sorted(
        finished_runs(store, study.name),
        key=lambda run: (
            run.data.tags["reprolab.id"] not in recorded,
            run.data.tags.get("current") != "true",
        ),
    ):
        by_key.setdefault(tracked.data.tags["reprolab.key"], tracked)
    if missing := [plan for plan in plans if plan.key not in by_key]:
        command = [
            "reprolab",
            "run",
            str(study.path),
            *(word for setting in study.settings for word in ("--set", setting)),
        ]
        listed = "".join(f"\n  network {plan.number} {plan.title}".rstrip() for plan in missing)
        raise ReprolabError(
            f"{study.name}: no finished run of the present spec for:{listed}\n"
            f"Make them with: {shlex.join(command)}"
        )
    return [_run(by_key[plan.key], plan.number, plan.labels) for plan in plans]


def last_runs(store: Store, name: str, record: Record | None) -> list[Run]:
    """The runs that were current when the study was last logged, for when its spec is gone."""
    current = [run for run in finished_runs(store, name) if run.data.tags.get("current") == "true"]
    if record is not None:  # a shared server holds other labs' too
        recorded = {run["id"] for run in record["runs"]}
        current = [run for run in current if run.data.tags["reprolab.id"] in recorded]
    runs = [
        _run(run, int(run.data.tags["number"]), json.loads(run.data.tags["reprolab.labels"]))
        for run in current
    ]
    if not runs or sorted(run.number for run in runs) != list(range(1, len(runs) + 1)):
        raise ReprolabError(
            f"{name}: its spec is gone, and the tracked runs do not make up one study"
        )
    return sorted(runs, key=lambda run: run.number)


def tracked_sources(store: Store) -> dict[str, Source]:
    """The spec and settings of each study in the lab's own database."""
    experiments = store.client.search_experiments() if store.embedded else []
    return {
        found.name: json.loads(found.tags["reprolab.source"])
        for found in experiments
        if "reprolab.source" in found.tags
    }


def finished_runs(store: Store, name: str) -> list[Any]:
    experiment = store.client.get_experiment_by_name(name)
    runs = all_runs(store, experiment.experiment_id) if experiment else ()
    return [run for run in runs if run.info.status == "FINISHED" and "reprolab.id" in run.data.tags]


def _run(tracked: Any, number: int, labels: dict[str, Any]) -> Run:
    tags = tracked.data.tags
    names = json.loads(tags.get(NAMES_TAG, "{}"))
    # SQL stores keep an infinity as the largest float.
    metrics = {
        "/".join(names.get(part, part) for part in name.split("/")): value * math.inf
        if abs(value) > 1e308
        else value
        for name, value in tracked.data.metrics.items()
    }
    return Run(
        number,
        tracked.info.run_name,
        labels,
        tracked.data.params,
        metrics,
        tags.get("reprolab.published") or None,
        tags.get("reprolab.problem", ""),
        int(tags.get("reprolab.revision", FIRST)),
    )
