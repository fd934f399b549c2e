"""record.json: all that is known of a study's runs. MLflow is filled from it."""

import json
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from reprolab.base.artifact import require_known_format
from reprolab.base.files import file_hash, fingerprint, write_json
from reprolab.errors import DamagedFileError
from reprolab.spec.model import Spec, as_text, flatten, physics
from reprolab.study.plan import USER_FILES
from reprolab.study.published import example_of
from reprolab.study.revisions import FIRST
from reprolab.study.runs import Run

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


def runs_of(record: Record) -> list[Run]:
    """As they will come back from MLflow."""
    return [
        Run(
            run["number"],
            len(record["runs"]),
            run["name"],
            run["labels"],
            run_params(run),
            run_metrics(run),
            run.get("notes", {}),
            physics(run["spec"]),
            example_of(run["spec"]) or "",
            record.get("revision", FIRST),
        )
        for run in record["runs"]
    ]


def run_params(run: RunRecord) -> dict[str, str]:
    return {name: as_text(at) for name, at in flatten(run["spec"]).items() if at is not None}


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
