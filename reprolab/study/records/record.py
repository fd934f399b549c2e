"""Read and write record.json, which holds all that is known about a finished study.

A study is one spec (a YAML file of settings), which a sweep may expand into several cases. A run is
the outcome of one case. The record lists each run's settings, metrics and file hashes. The MLflow
store is filled from it and can be rebuilt from it, and `reprolab verify` checks results against it.

The classes here describe the JSON, so the names of their fields must not change. Paths are relative
to the study's results folder unless a comment says otherwise.
"""

import json
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from reprolab.base.artifact import require_known_format
from reprolab.base.files import file_hash, fingerprint, write_json
from reprolab.errors import DamagedFileError
from reprolab.spec.model import Spec, as_text, flatten, problem_hash
from reprolab.study.plan import USER_FILES_FOLDER
from reprolab.study.published import example_of
from reprolab.study.records.runs import Run
from reprolab.study.revisions import FIRST_REVISION

RECORD_FILE = "record.json"
REPORT_FILE = "report.html"


class StudySource(TypedDict):
    """How the study was started."""

    spec: str  # the path of the YAML file, relative to the working folder
    settings: list[str]  # the command line's `--set` overrides, such as "data.samples=64"


class SampleUse(TypedDict):
    """A folder of stored samples, of which a run used the first `rows`."""

    folder: str
    rows: int


class RunResults(TypedDict):
    """The results of a run. The run's `id` is a hash of these fields and of its warnings."""

    key: str  # a hash of only those settings that determine the results
    spec_fingerprint: str  # a hash of all the settings
    spec: dict[str, Any]  # as plain values, with the user's files named by their content
    hashes: dict[str, str]  # of the contents of the run's samples and files
    metrics: dict[str, float | str]  # JSON has no infinity or NaN, so those are kept as text
    provenance: dict[str, Any]  # the git commit, the packages and the machine


class RunRecord(RunResults):
    number: int  # of the case, counted from 1
    name: str
    id: str
    labels: dict[str, Any]  # the values that the sweep gave this case
    files: dict[str, str]  # paths by role, such as "mesh" and the neural network's "weights"
    data: dict[str, SampleUse]  # by the name of the set of samples, such as "train" and "test"
    notes: NotRequired[dict[str, str]]  # results that are text, such as warnings


class StudyRecord(TypedDict):
    """The whole file, apart from its checksum."""

    format: int  # the version of this file's layout
    study: str  # its name
    source: StudySource
    code: dict[str, str]  # hashes of reprolab's source code
    # A number that rises whenever a release changes what reprolab computes (see
    # `study/revisions.py`). The first release wrote none.
    revision: NotRequired[int]
    runs: list[RunRecord]
    chunks: dict[str, str]  # the content hash of each file of samples, by its path
    outputs: dict[str, str]  # the hash of each table and report, by its path


def write_record(path: Path, record: StudyRecord) -> None:
    write_json(path, {**record, "checksum": fingerprint(record)})


def read_record(path: Path) -> StudyRecord:
    """Return the record, or raise a DamagedFileError if it is missing or fails its checksum."""
    try:
        contents = json.loads(path.read_bytes())
        require_known_format(path, contents["format"])
        checksum = contents.pop("checksum")
        is_intact = checksum == fingerprint(contents)
    except FileNotFoundError:
        raise DamagedFileError(f"{path}: missing") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedFileError(f"{path}: truncated, or not a reprolab record") from None
    if not is_intact:
        raise DamagedFileError(f"{path}: altered: it fails its checksum")
    record: StudyRecord = contents
    return record


def runs_of(record: StudyRecord) -> list[Run]:
    """Return the record's runs, in the same form as those that are read from MLflow."""
    return [
        Run(
            number=run["number"],
            run_count=len(record["runs"]),
            name=run["name"],
            labels=run["labels"],
            params=run_params(run),
            metrics=run_metrics(run),
            notes=run.get("notes", {}),
            problem_hash=problem_hash(run["spec"]),  # equal for runs with the same PDE and inputs
            # The name of an example in Jha (2024), the paper that reprolab reproduces, or "".
            paper_example=example_of(run["spec"]) or "",
            revision=record.get("revision", FIRST_REVISION),
        )
        for run in record["runs"]
    ]


def run_params(run: RunRecord) -> dict[str, str]:
    """Return the run's settings as MLflow parameters: texts by dotted name, as "data.samples"."""
    settings = flatten(run["spec"])
    return {name: as_text(value) for name, value in settings.items() if value is not None}


def run_metrics(run: RunRecord) -> dict[str, float]:
    return {name: float(value) for name, value in run["metrics"].items()}


def revision_and_spec_of_runs(record: StudyRecord, root: Path) -> list[tuple[int, Spec]]:
    """Return the revision and the spec of each run. `root` is the study's results folder.

    The specs' paths point to the copies of the user's files that the study keeps in that folder.
    """
    revision = record.get("revision", FIRST_REVISION)
    return [
        (revision, Spec.from_portable(run["spec"], root / USER_FILES_FOLDER))
        for run in record["runs"]
    ]


def output_hashes(root: Path, paths: list[Path]) -> dict[str, str]:
    """Return the record's `outputs` for these files in the results folder `root`."""
    return {path.relative_to(root).as_posix(): file_hash(path) for path in paths}
