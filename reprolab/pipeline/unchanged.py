"""Recognizing that a run would change nothing, so that it can end at once."""

import json
from collections.abc import Iterable

from reprolab.base.files import file_hash, fingerprint, write_json
from reprolab.base.source import source_fingerprint
from reprolab.errors import warn
from reprolab.questions import run_key
from reprolab.registry.stamps import is_tracked, stamp_path
from reprolab.study.job import Job
from reprolab.study.plan import RETIRED


def mark_as_finished(job: Job, warnings: Iterable[str]) -> None:
    """Remember the inputs, the files and the warnings of a run that has completed every phase."""
    stamp = {"inputs": _inputs(job), "files": _files(job), "warnings": sorted(warnings)}
    write_json(stamp_path(job.root, "finished"), stamp)


def reuse_if_finished(job: Job) -> bool:
    """Tell whether nothing has changed since such a run, and if so raise its warnings again."""
    try:
        stamp = json.loads(stamp_path(job.root, "finished").read_bytes())
        if not (
            stamp["inputs"] == _inputs(job)
            and is_tracked(job.root)
            and stamp["files"] == _files(job)
        ):
            return False
    except (OSError, ValueError, KeyError, TypeError):
        return False
    for message in stamp["warnings"]:
        warn(message)
    return True


def _inputs(job: Job) -> str:
    cases = [[plan.number, plan.labels, plan.portable, run_key(plan)] for plan in job.plans]
    return fingerprint(source_fingerprint(), str(job.study.path), job.study.settings, cases)


def _files(job: Job) -> str:
    """Hash the contents of the results, so that a damaged file is always noticed."""
    names = sorted(path.relative_to(job.root) for path in job.root.rglob("*") if path.is_file())
    kept = [name for name in names if name.parts[0] not in (RETIRED, ".lock")]
    return fingerprint({name.as_posix(): file_hash(job.root / name) for name in kept})
