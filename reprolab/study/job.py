"""Bringing a study's files up to date: make what is missing, keep what is sound."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from reprolab.arrays import Array
from reprolab.artifact import Artifact
from reprolab.files import fingerprint
from reprolab.spec.study import Study
from reprolab.study.plan import Plan
from reprolab.study.workers import Workers

RETIRED = "retired"

type Product = tuple[dict[str, Array], dict[str, Any]]  # an artifact's arrays and facts


@dataclass(frozen=True)
class Task:
    file: Artifact
    compute: Callable[[], Product]
    sources: list[str]  # content hashes of what it reads
    cost: float = 1.0


@dataclass
class Job:
    study: Study
    root: Path
    plans: list[Plan]
    workers: Workers
    needed: set[Path] = field(default_factory=set)

    def complete(self, title: str, tasks: Iterable[Task]) -> None:
        unique = {task.file.path: task for task in tasks}
        calls = [
            (partial(_make, task), task.cost)
            for task in unique.values()
            if not (
                self.has(task.file) and task.file.facts()["sources"] == fingerprint(task.sources)
            )
        ]
        self.workers.run(f"{self.study.name}: {title}", calls, self.root)

    def has(self, file: Artifact) -> bool:
        """Whether the file is here and sound, after fetching it back if it was retired."""
        self.needed.add(file.path)
        if not file.path.exists():
            if not self.retired(file.path).exists():
                return False
            _move(self.retired(file.path), file.path)
        if damage := file.damage():
            print(f"{damage}; making it again.", file=sys.stderr)
        return damage is None

    def retired(self, path: Path) -> Path:
        return self.root / RETIRED / path.relative_to(self.root)

    def retire_unneeded(self, folder: str) -> None:
        """Set aside what only an earlier spec or code needed, so that going back costs nothing."""
        (self.root / folder).mkdir(exist_ok=True)
        for path in sorted((self.root / folder).rglob("*"), reverse=True):
            if path.suffix == ".npz" and path not in self.needed:
                _move(path, self.retired(path))
            elif path.is_dir() and not any(path.iterdir()):
                path.rmdir()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _make(task: Task) -> None:
    start = time.perf_counter()
    arrays, facts = task.compute()
    task.file.write(
        arrays,
        {"seconds": time.perf_counter() - start, **facts, "sources": fingerprint(task.sources)},
    )
