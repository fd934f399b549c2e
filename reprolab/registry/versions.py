"""MLflow's model registry: a version for each run, with the aliases `number-N` and `best`."""

import re
from itertools import batched
from typing import Any

from reprolab.errors import warn
from reprolab.registry.store import Store
from reprolab.study.record import Record, runs_of
from reprolab.study.runs import leaders

_RUNS_IN_A_REQUEST = 50  # the filter travels in a URL
_DESCRIPTION = "predict(m, params={'correct': ..., 'tolerance': ...}) gives u."


def register(store: Store, record: Record, tracked: dict[str, Any]) -> None:
    """`tracked` holds MLflow's run for each of the record's."""
    client, run_ids = store.client, [run.info.run_id for run in tracked.values()]
    networks, plain_name = (
        [run for run in record["runs"] if "weights" in run["files"]],
        re.sub("[/:%]", "_", record["study"]),
    )
    if not networks and _aliases(client, plain_name) is None:
        return
    name, aliases = _registered_model(store, plain_name, run_ids)
    versions = {
        found.run_id: found.version
        for some in batched(run_ids, _RUNS_IN_A_REQUEST)
        for found in client.search_model_versions(f"run_id IN ({', '.join(map(repr, some))})")
        if found.name == name
    }
    wanted: dict[str, str] = {}
    for run in networks:
        info = tracked[run["id"]].info
        if info.run_id not in versions:
            created = client.create_model_version(
                name, f"{info.artifact_uri}/model", info.run_id, description=run["name"]
            )
            versions[info.run_id] = created.version
        wanted[f"number-{run['number']}"] = str(versions[info.run_id])
    best = _best_numbers(record)
    wanted |= {alias: wanted[f"number-{number}"] for alias, number in best.items()}
    if len(best) > 1 and ("best" in aliases or not aliases):
        listed = ", ".join(f"{alias} (network {number})" for alias, number in best.items())
        warn(f"'{name}' solves {len(best)} problems, so in place of MLflow's best it has {listed}.")
    for alias, version in wanted.items():
        if str(aliases.get(alias)) != version:
            client.set_registered_model_alias(name, alias, version)
    for alias in aliases.keys() - wanted.keys():
        if re.fullmatch(r"best|(number|best-of-problem)-\d+", alias):
            client.delete_registered_model_alias(name, alias)


def _best_numbers(record: Record) -> dict[str, int]:
    """By alias. Errors on different problems cannot be ranked, so each has a best of its own."""
    numbers = [run.number for run in leaders(runs_of(record)) if run.training]
    if len(numbers) == 1:
        return {"best": numbers[0]}
    return {f"best-of-problem-{place}": number for place, number in enumerate(numbers, 1)}


def _registered_model(store: Store, study: str, run_ids: list[str]) -> tuple[str, dict[str, str]]:
    """On a shared server a name is its first lab's. Other labs add their own mark to it."""
    client, marked = store.client, f"{study}-{store.lab_id[:8]}"
    if (aliases := _aliases(client, study)) is None:
        client.create_registered_model(study, description=_DESCRIPTION)
        return study, {}
    first = min((alias for alias in aliases if alias.startswith("number-")), default=None)
    if store.embedded or first is None:
        return study, aliases
    holder = client.get_run(client.get_model_version(study, aliases[first]).run_id)
    if holder.data.tags.get("reprolab.lab") == store.lab_id:
        return study, aliases
    if (own := _aliases(client, marked)) is None:
        if _runs_behind(client, study, aliases) == set(run_ids):
            return study, aliases  # a clone with the same results
        client.create_registered_model(marked, description=_DESCRIPTION)
    warn(f"on this server the model '{study}' is another lab's, so this lab's is '{marked}'.")
    return marked, own or {}


def _runs_behind(client: Any, name: str, aliases: dict[str, str]) -> set[str]:
    versions = {version for alias, version in aliases.items() if alias.startswith("number-")}
    return {client.get_model_version(name, version).run_id for version in versions}


def _aliases(client: Any, name: str) -> dict[str, str] | None:
    from mlflow.exceptions import MlflowException

    try:
        return dict(client.get_registered_model(name).aliases)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
