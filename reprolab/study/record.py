"""record.json: all that is known of a study's runs. MLflow is filled from it."""

import json
import math
import os
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from reprolab.base.artifact import FORMAT_VERSION, require_known_format
from reprolab.base.files import file_hash, fingerprint, write_json
from reprolab.base.source import source_fingerprint
from reprolab.errors import DamagedFileError
from reprolab.spec.model import Spec, identity
from reprolab.spec.study import Study
from reprolab.study.metrics import metrics_of, notes_of
from reprolab.study.plan import USER_FILES, Plan, pools_of
from reprolab.study.revisions import FIRST, LATEST

RECORD = "record.json"


class Source(TypedDict):
    spec: str
    settings: list[str]


class Rows(TypedDict):
    folder: str
    rows: int


class Results(TypedDict):
    """What a run's identity is a hash of."""

    key: str
    spec_fingerprint: str
    spec: dict[str, Any]
    hashes: dict[str, str]
    metrics: dict[str, float | str]  # JSON has no infinity, so such values are kept as text
    provenance: dict[str, Any]


class RunRecord(Results):
    number: int
    name: str
    id: str
    labels: dict[str, Any]
    files: dict[str, str]
    data: dict[str, Rows]
    notes: NotRequired[dict[str, str]]


class Record(TypedDict):
    format: int
    study: str
    source: Source
    code: dict[str, str]
    revision: NotRequired[int]
    runs: list[RunRecord]
    chunks: dict[str, str]
    outputs: dict[str, str]


def make_record(study: Study, plans: list[Plan], root: Path) -> Record:
    return {
        "format": FORMAT_VERSION,
        "study": study.name,
        "source": {"spec": os.path.relpath(study.path), "settings": list(study.settings)},
        "code": {"source": source_fingerprint()},
        "revision": LATEST,
        "runs": [describe_run(plan, root) for plan in plans],
        "chunks": {
            chunk.path.relative_to(root).as_posix(): chunk.content_hash()
            for pool in pools_of(plans)
            for _, chunk in pool.chunks()
        },
        "outputs": {},
    }


def describe_run(plan: Plan, root: Path) -> RunRecord:
    files = {"mesh": plan.mesh, "weights": plan.network, "evaluation": plan.evaluation}
    files |= {f"control_{name}": file for name, file in plan.controls.items()}
    files |= {f"design_{way}": file for way, file in plan.designs.items()}
    files |= {"propagation": plan.propagation.file} if plan.propagation else {}
    files |= {"inference": plan.inference.file} if plan.inference else {}
    optional = {"mesh_error": plan.mesh_error, "audit": plan.audit}
    files |= {name: file for name, file in optional.items() if file and file.path.exists()}
    pools = {"train": (plan.training, plan.spec.data.samples), **plan.tests}
    hashes = {f"data_{stream}": pool.content_hash(rows) for stream, (pool, rows) in pools.items()}
    hashes |= {name: file.content_hash() for name, file in files.items()}
    results: Results = {
        "key": plan.key,
        "spec_fingerprint": identity(plan.portable),
        "spec": plan.portable,
        "hashes": hashes,
        "metrics": {
            name: value if math.isfinite(value) else str(value)
            for name, value in metrics_of(plan).items()
        },
        "provenance": plan.network.facts()["provenance"],
    }
    digest = fingerprint(results)
    return {
        "number": plan.number,
        "name": " ".join(filter(None, (f"{plan.number:02}", plan.title[:150], f"#{digest[:8]}"))),
        "id": digest,
        "labels": plan.labels,
        "files": {name: file.path.relative_to(root).as_posix() for name, file in files.items()},
        "data": {
            stream: {"folder": pool.folder.relative_to(root).as_posix(), "rows": rows}
            for stream, (pool, rows) in pools.items()
        },
        "notes": notes_of(plan),
        **results,
    }


def run_metrics(run: RunRecord) -> dict[str, float]:
    return {name: float(value) for name, value in run["metrics"].items()}


def made(record: Record, root: Path) -> list[tuple[int, Spec]]:
    """The revision and the spec of each run."""
    specs = (Spec.from_portable(run["spec"], root / USER_FILES) for run in record["runs"])
    return [(record.get("revision", FIRST), spec) for spec in specs]


def output_hashes(root: Path, paths: list[Path]) -> dict[str, str]:
    return {path.relative_to(root).as_posix(): file_hash(path) for path in paths}


def write_record(path: Path, record: Record) -> None:
    write_json(path, {**record, "checksum": fingerprint(record)})


def read_record(path: Path) -> Record:
    try:
        values = json.loads(path.read_bytes())
        require_known_format(path, values["format"])
        sound = values.pop("checksum") == fingerprint(values)
    except FileNotFoundError:
        raise DamagedFileError(f"{path}: missing") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedFileError(f"{path}: truncated, or not a reprolab record") from None
    if not sound:
        raise DamagedFileError(f"{path}: altered: it fails its checksum")
    record: Record = values
    return record
