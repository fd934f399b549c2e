"""Recognize that running a study again would change nothing, so that the run can end at once.

A complete run leaves a stamp: a small file with a hash of its inputs (reprolab's code and the
settings), a hash of every file of its results, and its warnings. The `Job` holds the study, its
results folder `root`, and a plan for each case, which is one combination of the settings that the
study varies. A plan holds that case's settings and the paths of its files.
"""

import json
from collections.abc import Iterable

from reprolab.base.files import file_hash, fingerprint, write_json
from reprolab.base.source import source_fingerprint
from reprolab.errors import warn
from reprolab.questions import run_key
from reprolab.registry.stamps import is_tracked, stamp_path
from reprolab.study.job import Job
from reprolab.study.plan import RETIRED_FOLDER


def mark_as_finished(job: Job, warnings: Iterable[str]) -> None:
    """Write the stamp of a run that has completed every phase."""
    stamp = {"inputs": _hash_inputs(job), "files": _hash_results(job), "warnings": sorted(warnings)}
    write_json(stamp_path(job.root, "finished"), stamp)


def reuse_if_finished(job: Job) -> bool:
    """Tell whether the stamp and MLflow are up to date, and if so repeat that run's warnings."""
    try:
        stamp = json.loads(stamp_path(job.root, "finished").read_bytes())
        is_unchanged = (
            stamp["inputs"] == _hash_inputs(job)
            and is_tracked(job.root)  # the local MLflow store already has these results
            and stamp["files"] == _hash_results(job)  # last, since it reads every file
        )
    except (OSError, ValueError, KeyError, TypeError):  # the stamp is missing or damaged
        return False
    if is_unchanged:
        for message in stamp["warnings"]:
            warn(message)
    return bool(is_unchanged)


def _hash_inputs(job: Job) -> str:
    # `labels` are the varied settings, `portable_spec` has all settings as JSON values, and
    # `run_key` is a hash of the names of the case's result files. `study.settings` are the `--set`
    # overrides from the command line, and `fingerprint` hashes its arguments.
    cases = [[plan.number, plan.labels, plan.portable_spec, run_key(plan)] for plan in job.plans]
    study = job.study
    return fingerprint(source_fingerprint(), str(study.path), study.settings, study.warnings, cases)


def _hash_results(job: Job) -> str:
    """Hash the contents of the results, so that a damaged file is always noticed.

    The folder `RETIRED_FOLDER` holds the files of earlier settings, which do not count.
    """
    names = sorted(path.relative_to(job.root) for path in job.root.rglob("*") if path.is_file())
    current = [name for name in names if name.parts[0] not in (RETIRED_FOLDER, ".lock")]
    return fingerprint({name.as_posix(): file_hash(job.root / name) for name in current})
