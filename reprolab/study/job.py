"""Bringing a study's files up to date: compute what is missing or outdated, and reuse the rest.

Every result is an `Artifact`, a checksummed `.npz` file of arrays and JSON metadata, whose name
contains a hash of its settings. A `Task` says how to compute one such file. An existing file is
reused if it is undamaged, was made from the same sources (the files that it reads), and has a
recent enough revision (the version number of the package's results; see `revisions.py`).

A `Job` is one execution of a study. It runs tasks on the workers, and remembers which files they
need. Other files are retired: moved to their `retired_path`, from where they return if the user
goes back to an earlier spec (the study's YAML settings). A *case* is one combination of those
settings, and its `Plan` holds them with the paths of its files.
"""

import re
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import atomic_write, fingerprint
from reprolab.errors import show_and_record_warnings, warn
from reprolab.spec.spec_file import StudySpec
from reprolab.study.plan import RETIRED_FOLDER, USER_FILES_FOLDER, Plan
from reprolab.study.revisions import FIRST_REVISION, LATEST_REVISION, oldest_valid_revision

type Call = Callable[[], None]
# an artifact's arrays and metadata
type ArraysAndMetadata = tuple[dict[str, Array], dict[str, Any]]

# The names of exports, which are copies of results in formats for other programs. Each run writes
# them anew, so stale ones are deleted, not retired.
_EXPORT_NAME = re.compile(r"[a-z]+-\d+\.(vtu|xdmf|nc|csv|[0-9a-f]{16}\.h5)|index\.json")
# Differences that count as round-off, relative to an array's largest entry. They are choices: about
# ten machine epsilons in single precision, and a generous margin in double precision.
_FLOAT32_ROUND_OFF = 1e-6
_FLOAT64_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Task:
    """The recipe for one file."""

    file: Artifact
    compute: Callable[[], ArraysAndMetadata]
    sources: list[str]  # the content hashes of the files that `compute` reads
    min_revision: int  # the oldest revision whose result is still valid
    cost: float = 1.0  # the expected run time, relative to that of the tasks that run with it


@dataclass
class Job:
    """One execution of a study, whose results go in the folder `root`."""

    study: StudySpec
    root: Path
    plans: list[Plan]
    # Runs calls in parallel, as `run_on_workers(title, calls, root, is_short_round)`. See `run`.
    run_on_workers: Callable[[str, Sequence[tuple[Call, float]], Path, bool], None]
    needed_files: set[Path] = field(default_factory=set)  # the files that must not be retired

    def complete(self, title: str, tasks: Iterable[Task], is_short_round: bool = False) -> None:
        """Compute the files that cannot be reused, on the workers. See `run` for the arguments."""
        calls = [(partial(run_task, task, self.root), task.cost) for task in self.pending(tasks)]
        self.run(title, calls, is_short_round)

    def complete_in_process(self, tasks: Iterable[Task]) -> None:
        """Compute the files that cannot be reused, in this process.

        This suits tasks that are too short to start workers for, or that use workers themselves.
        """
        for task in self.pending(tasks):
            run_task(task, self.root)

    def run(
        self, title: str, calls: Sequence[tuple[Call, float]], is_short_round: bool = False
    ) -> None:
        """Run pairs of a call and its relative cost on the workers.

        The progress bar shows `title`. If `is_short_round` is true, it disappears when the calls
        are done.
        """
        self.run_on_workers(f"{self.study.name}: {title}", calls, self.root, is_short_round)

    def pending(self, tasks: Iterable[Task]) -> list[Task]:
        """Return the tasks whose files cannot be reused, one task per file."""
        # Cases that share a file may need different revisions of it. The newest requirement wins.
        by_path = {
            task.file.path: task for task in sorted(tasks, key=lambda task: task.min_revision)
        }
        return [
            task
            for task in by_path.values()
            if not self.is_current(task.file, task.sources, task.min_revision)
        ]

    def is_current(self, file: Artifact, sources: list[str], revision: int) -> bool:
        """Tell whether the file can be reused, and if so repeat the warnings that it holds.

        This also marks the file as needed, and restores it if it was retired.
        """
        if not (self._claim(file) and is_up_to_date(file, sources, revision)):
            return False
        repeat_warnings(file)
        return True

    def _claim(self, file: Artifact) -> bool:
        """Mark the file as needed, restore it if it was retired, and tell whether it is intact."""
        self.needed_files.add(file.path)
        if not file.path.exists():
            if not self.retired_path(file.path).exists():
                return False
            _move(self.retired_path(file.path), file.path)
        if damage := file.describe_damage():
            print(f"{damage}; making it again.", file=sys.stderr)
        return damage is None

    def retired_path(self, path: Path) -> Path:
        """Return the path that this file or folder has while it is retired."""
        return self.root / RETIRED_FOLDER / path.relative_to(self.root)

    def retire_unneeded(self, folder: str) -> None:
        """Retire the artifacts in this subfolder that are not needed, and delete stale exports."""
        top = self.root / folder
        # In reverse order, a folder's contents come before the folder.
        for path in sorted({top, *top.rglob("*")} - self.needed_files, reverse=True):
            if path.suffix == ".npz":
                _move(path, self.retired_path(path))
            elif _EXPORT_NAME.fullmatch(path.name):
                path.unlink()
            elif path.is_dir() and not any(path.iterdir()):
                path.rmdir()


def task_of(
    plan: Plan, file: Artifact, compute: Callable[[], ArraysAndMetadata], cost: float = 1.0
) -> Task:
    """Return the task for a file that depends on a case's neural network, or else on its mesh.

    It depends on any reduced corrector too. The top folder of `file` in the results says what kind
    of result it is, and so which revisions can make it outdated.
    """
    folder = file.path.relative_to(plan.root).parts[0]
    return Task(file, compute, plan.source_hashes(), oldest_valid_revision(plan.spec, folder), cost)


def revision_of(file: Artifact) -> int:
    """Return the revision that made the file. The first release did not store it."""
    return int(file.metadata().get("revision", FIRST_REVISION))


def is_made_from(file: Artifact, sources: list[str]) -> bool:
    """Tell whether the file was computed from files with these content hashes."""
    return bool(file.metadata().get("sources", fingerprint([])) == fingerprint(sources))


def is_up_to_date(file: Artifact, sources: list[str], revision: int) -> bool:
    """Tell whether the file was computed from these sources, by this revision or a later one."""
    return is_made_from(file, sources) and revision_of(file) >= revision


def warnings_of(file: Artifact) -> list[str]:
    """Return the warnings that were raised while the file was computed."""
    return list(file.metadata().get("warnings", []))


def repeat_warnings(file: Artifact) -> None:
    """Raise the file's warnings again, so that whatever is computed from it holds them too."""
    for message in warnings_of(file):
        warn(message)


def run_task(task: Task, root: Path) -> None:
    """Compute the task's file, and store it with its run time and its warnings."""
    start = time.perf_counter()
    with show_and_record_warnings() as warnings:
        arrays, metadata = task.compute()
    store_result(
        task, root, (arrays, {"seconds": time.perf_counter() - start, **metadata}), warnings
    )


def store_result(
    task: Task, root: Path, product: ArraysAndMetadata, warnings: Iterable[str] = ()
) -> None:
    """Write the task's file, in the results folder `root`.

    If an older revision made the existing file and the new arrays agree with it, the old arrays are
    kept. Its content hash then stays the same, and nothing that depends on it is computed again.
    If they differ, a copy of the old file is retired.
    """
    file = task.file
    arrays, metadata = product
    if file.describe_damage() is None and (old_revision := revision_of(file)) < LATEST_REVISION:
        if is_made_from(file, task.sources) and _agree_to_round_off(arrays, file.arrays()):
            arrays, metadata = file.arrays(), file.metadata()
        else:
            backup = (
                root / RETIRED_FOLDER / f"revision-{old_revision}" / file.path.relative_to(root)
            )
            with atomic_write(backup) as scratch:
                shutil.copyfile(file.path, scratch)
            metadata["supersedes"] = old_revision  # records that the values have changed since then
    # A warning may name the study's copy of a user's file. The copy's folder is removed from the
    # text, because it would be wrong once the results are moved.
    copy_folder = re.compile(re.escape(f"{root / USER_FILES_FOLDER}/") + "[0-9a-f]+/")
    metadata["warnings"] = sorted({copy_folder.sub("", message) for message in warnings})
    file.write(
        arrays, metadata | {"sources": fingerprint(task.sources), "revision": LATEST_REVISION}
    )


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _agree_to_round_off(new: dict[str, Array], old: dict[str, Array]) -> bool:
    def agree(a: Array, b: Array) -> bool:
        if a.shape != b.shape or a.dtype.kind != "f":
            return np.array_equal(a, b)
        round_off = _FLOAT32_ROUND_OFF if a.dtype == np.float32 else _FLOAT64_ROUND_OFF
        tolerance = round_off * np.abs(b[np.isfinite(b)]).max(initial=0)
        return np.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True)

    return new.keys() == old.keys() and all(agree(new[name], old[name]) for name in new)
