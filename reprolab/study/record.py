"""record.json: all that is known of a study's runs. MLflow is filled from it."""

import json
import math
import os
from pathlib import Path
from typing import Any

from reprolab.artifact import FORMAT_VERSION, require_known_format
from reprolab.errors import DamagedFileError
from reprolab.files import fingerprint, write_json
from reprolab.spec.study import Study
from reprolab.study.code import code_fingerprints
from reprolab.study.metrics import metrics_of
from reprolab.study.plan import Plan, pools_of

RECORD = "record.json"

type Record = dict[str, Any]


def make_record(study: Study, plans: list[Plan], root: Path) -> Record:
    return {
        "format": FORMAT_VERSION,
        "study": study.name,
        "source": {"spec": os.path.relpath(study.path), "settings": list(study.settings)},
        "code": code_fingerprints(),
        "runs": [describe_run(plan, root) for plan in plans],
        "chunks": {
            chunk.path.relative_to(root).as_posix(): chunk.content_hash()
            for pool in pools_of(plans)
            for _, chunk in pool.chunks()
        },
    }


def describe_run(plan: Plan, root: Path) -> Record:
    files = {"mesh": plan.mesh, "weights": plan.network, "evaluation": plan.evaluation}
    files |= {f"control_{name}": file for name, file in plan.controls.items()}
    files |= {f"design_{way}": file for way, file in plan.designs.items()}
    pools = {"train": (plan.training, plan.spec.data.samples), **plan.tests}
    hashes = {f"data_{stream}": pool.content_hash(rows) for stream, (pool, rows) in pools.items()}
    hashes |= {name: file.content_hash() for name, file in files.items()}
    content = {
        "key": plan.key,
        "spec_fingerprint": fingerprint(plan.portable),
        "spec": plan.portable,
        "hashes": hashes,
        # JSON has no infinity, so such values are kept as text.
        "metrics": {
            name: value if math.isfinite(value) else str(value)
            for name, value in metrics_of(plan).items()
        },
        "provenance": plan.network.facts()["provenance"],
    }
    identity = fingerprint(content)
    return {
        "number": plan.number,
        "name": " ".join(filter(None, (f"{plan.number:02}", plan.title[:150], f"#{identity[:8]}"))),
        "id": identity,
        "labels": plan.labels,
        "files": {name: file.path.relative_to(root).as_posix() for name, file in files.items()},
        "data": {
            stream: {
                "folder": pool.folder.relative_to(root).as_posix(),
                "rows": rows,
            }
            for stream, (pool, rows) in pools.items()
        },
        **content,
    }


def run_metrics(run: Record) -> dict[str, float]:
    return {name: float(value) for name, value in run["metrics"].items()}


def write_record(path: Path, record: Record) -> None:
    write_json(path, record | {"checksum": fingerprint(record)})


def read_record(path: Path) -> Record:
    try:
        record: Record = json.loads(path.read_bytes())
        require_known_format(path, record["format"])
        sound = record.pop("checksum") == fingerprint(record)
    except FileNotFoundError:
        raise DamagedFileError(f"{path}: missing") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedFileError(f"{path}: truncated, or not a reprolab record") from None
    if not sound:
        raise DamagedFileError(f"{path}: altered: it fails its checksum")
    return record
