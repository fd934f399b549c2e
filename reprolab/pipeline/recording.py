"""Build the record of a finished study, `record.json`, from its stored files.

The record has an entry for each case of the sweep, called a run: its full settings, the hashes of
its files, its metrics and its warnings. MLflow is filled from it, and `reprolab verify` checks
against it. A plan is a case with the names of its files, and is `TrainedCase` if it has a network.
A question is an analysis that a case can ask for, such as accuracy or inference. A spec is the
user's settings, and its portable form is JSON in which each file is named by its content. A
revision is a version of reprolab's numerical methods, and `fingerprint` hashes JSON values.
"""

import math
import os
from contextlib import suppress
from pathlib import Path

from reprolab.base.artifact import FORMAT_VERSION, Artifact
from reprolab.base.files import fingerprint
from reprolab.base.source import source_fingerprint
from reprolab.errors import ReprolabError, capture_result_warnings
from reprolab.pipeline.importing import data_leak_warnings
from reprolab.questions import asked_by, run_key
from reprolab.spec.model import settings_hash
from reprolab.spec.spec_file import StudySpec
from reprolab.study.job import revision_of, warnings_of
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, TrainedCase, sample_sets_of
from reprolab.study.records.record import RunRecord, RunResults, StudyRecord
from reprolab.study.records.results import Metrics
from reprolab.study.records.runs import WARNING_NOTE_PREFIX
from reprolab.study.records.training_summary import read_training_summary
from reprolab.study.revisions import FIRST_REVISION_WITH_WARNINGS, LATEST_REVISION

_MAX_TITLE_CHARACTERS = 150  # MLflow limits a run's whole name to 250


def make_record(study: StudySpec, plans: list[Plan], root: Path) -> StudyRecord:
    """Return the record of the results in `root`. The caller fills in `outputs` later."""
    return {
        "format": FORMAT_VERSION,
        "study": study.name,
        # `study.settings` are the `--set` overrides from the command line.
        "source": {"spec": os.path.relpath(study.path), "settings": list(study.settings)},
        "code": {"source": source_fingerprint()},  # a hash of reprolab's own code
        "revision": LATEST_REVISION,
        "runs": [describe_run(plan) for plan in plans],
        "chunks": {  # a pool (a set of training or test samples) is stored in files called chunks
            chunk.path.relative_to(root).as_posix(): chunk.content_hash()
            for pool in sample_sets_of(plans)
            for _, chunk in pool.chunks()
        },
        "outputs": {},
    }


def read_metrics(plan: Plan) -> Metrics:
    """Read the metrics of the case's training and of each of its questions."""
    metrics = read_training_summary(plan).metrics() if isinstance(plan, TrainedCase) else {}
    for question in asked_by(plan.spec):
        metrics |= question.read(plan).metrics()
    return metrics


def describe_run(plan: Plan) -> RunRecord:
    """Return the case's entry in the record. Its ID is a hash of its results and warnings."""
    files = {"mesh": plan.mesh}
    sample_sets = {}  # by stream ("train", "test"...): the stored samples, and how many are used
    notes = {}  # results that are text, not numbers
    if isinstance(plan, TrainedCase):
        files["weights"] = plan.network
        if plan.reduced_corrector:
            files["reduced_corrector"] = plan.reduced_corrector
        sample_sets = {"train": (plan.training, plan.spec.data.samples), **plan.tests}
        if plan.audit:  # a comparison of the user's solutions with ours; "cause" explains any gap
            files["audit"] = plan.audit
            notes["cause"] = plan.audit.metadata()["cause"]
    for question in asked_by(plan.spec):
        files |= question.files(plan)
        notes |= question.notes(plan)
    hashes = {
        f"data_{stream}": pool.content_hash(count) for stream, (pool, count) in sample_sets.items()
    }
    results: RunResults = {
        "key": run_key(plan),  # equal for cases whose results come from the same files
        "spec_fingerprint": settings_hash(plan.portable_spec),
        "spec": plan.portable_spec,
        "hashes": hashes | {name: file.content_hash() for name, file in files.items()},
        "metrics": {
            name: value if math.isfinite(value) else str(value)  # JSON has no infinity
            for name, value in read_metrics(plan).items()
        },
        "provenance": plan.provenance_file.metadata()["provenance"],  # the code and the machine
    }
    chunks = [chunk for pool, count in sample_sets.values() for _, chunk in pool.chunks(count)]
    warnings = _stored_warnings(plan, [*files.values(), *chunks])
    notes |= {f"{WARNING_NOTE_PREFIX}{number:03}": text for number, text in enumerate(warnings, 1)}
    run_id = fingerprint(results, *warnings)
    name_parts = f"{plan.number:02}", plan.title[:_MAX_TITLE_CHARACTERS], f"#{run_id[:8]}"

    def relative(path: Path) -> str:
        return path.relative_to(plan.root).as_posix()

    return {
        "number": plan.number,
        "name": " ".join(part for part in name_parts if part),
        "id": run_id,
        "labels": plan.labels,  # the value of each swept setting
        "files": {name: relative(file.path) for name, file in files.items()},
        "data": {
            stream: {"folder": relative(pool.folder), "rows": count}
            for stream, (pool, count) in sample_sets.items()
        },
        "notes": {name: text for name, text in notes.items() if text},
        **results,
    }


def _stored_warnings(plan: Plan, files: list[Artifact]) -> list[str]:
    """Return the distinct warnings that were raised while the case's files were computed."""
    warnings = {text for file in files for text in warnings_of(file)}
    if isinstance(plan, TrainedCase):
        warnings.update(data_leak_warnings(plan))  # of test samples that repeat training samples
    if any(revision_of(file) < FIRST_REVISION_WITH_WARNINGS for file in files):
        # Files of earlier releases hold no warnings. Building the model raises most of them again.
        with capture_result_warnings() as raised, suppress(ReprolabError):
            model_for(plan)
        warnings.update(raised)
    return sorted(warnings)
