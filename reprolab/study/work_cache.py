"""A cache of named pieces of work, which lets an interrupted computation resume.

A long computation (sampling, a design search, a Markov chain) is cut into pieces. Each piece has a
name, and returns a dictionary of arrays and a dictionary of JSON metadata. The cache computes a
name only once. A computation that is started again therefore asks for the same names, finds their
results, and goes on from where it stopped. This is correct only if a name identifies everything
that the piece depends on, apart from what all the pieces of one cache share.

`MemoryCache` keeps nothing on disk, and suits tests and benchmarks. `FolderCache` keeps one `.npz`
file per name. `cache_for` returns the `FolderCache` that a study uses, which computes on the
study's workers and recomputes results that have become outdated.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.study.job import (
    ArraysAndMetadata,
    Job,
    Task,
    is_up_to_date,
    repeat_warnings,
    run_task,
)
from reprolab.study.plan import Plan
from reprolab.study.revisions import FIRST_REVISION, oldest_valid_revision


@dataclass(frozen=True)
class Work:
    """One named piece of work.

    `compute` returns the arrays and the metadata, and must be picklable if workers are to run it.
    `cost` is its expected run time, relative to that of the pieces that are computed with it.
    """

    name: str
    compute: Callable[[], ArraysAndMetadata]
    cost: float = 1.0


class WorkCache(ABC):
    """The results of pieces of work, by name.

    Examples
    --------
    >>> cache = MemoryCache()
    >>> squares = Work("squares", lambda: ({"y": np.arange(3) ** 2}, {}))
    >>> cache.complete("squaring", [squares])
    >>> cache.arrays("squares")["y"]
    array([0, 1, 4])
    """

    def __init__(self) -> None:
        self._completed: dict[str, None] = {}  # an ordered set

    @property
    def names(self) -> list[str]:
        """The names that this object has computed or reused, in the order of their first use."""
        return list(self._completed)

    def complete(self, title: str, pieces: Iterable[Work]) -> None:
        """Compute the pieces that have no result yet, in parallel if there are workers.

        The progress bar shows `title`.
        """
        new = {work.name: work for work in pieces if work.name not in self._completed}
        self._compute_missing(title, list(new.values()))
        self._completed |= dict.fromkeys(new)

    def get(self, work: Work) -> dict[str, Array]:
        """Return the arrays of one piece, after computing it in this process if necessary."""
        self._compute_if_missing(work)
        self._completed[work.name] = None
        return self.arrays(work.name)

    def discard(self, name: str) -> None:
        """Delete a result that is no longer needed."""
        self._delete(name)
        self._completed.pop(name, None)

    @abstractmethod
    def arrays(self, name: str, *array_names: str) -> dict[str, Array]:
        """Return the given arrays of a completed piece, or all of its arrays."""

    @abstractmethod
    def metadata(self, name: str) -> dict[str, Any]:
        """Return the metadata of a completed piece.

        Its entry `seconds` is the run time, unless the piece returned such an entry itself.
        """

    def _compute_missing(self, title: str, pieces: Sequence[Work]) -> None:
        for work in pieces:
            self._compute_if_missing(work)

    @abstractmethod
    def _compute_if_missing(self, work: Work) -> None: ...

    @abstractmethod
    def _delete(self, name: str) -> None: ...


class MemoryCache(WorkCache):
    """A cache that computes in this process and keeps its results in memory."""

    def __init__(self) -> None:
        super().__init__()
        self._results: dict[str, ArraysAndMetadata] = {}

    def arrays(self, name: str, *array_names: str) -> dict[str, Array]:
        arrays, _ = self._results[name]
        # Copies, so that a caller may change them, as it may change what it reads from a file.
        return {key: np.array(arrays[key]) for key in array_names or arrays}

    def metadata(self, name: str) -> dict[str, Any]:
        _, metadata = self._results[name]
        return dict(metadata)

    def _compute_if_missing(self, work: Work) -> None:
        if work.name not in self._results:
            start = time.perf_counter()
            arrays, metadata = work.compute()
            self._results[work.name] = arrays, {"seconds": time.perf_counter() - start, **metadata}

    def _delete(self, name: str) -> None:
        del self._results[name]


class FolderCache(WorkCache):
    """A cache that keeps each result in the file `<folder>/<name>.npz`.

    A file is computed again if it is damaged, if it was made from other `sources` (content hashes
    of the files that all pieces read), or if its revision is older than `min_revision`. The
    revision is a number that rises with each change to what reprolab computes (see `revisions.py`).
    Warnings are stored with a result, and raised again when it is reused.

    A `job` is a running study with its worker processes, on which `complete` then runs. `root` is
    the study's results folder, where outdated files are set aside; by default it is `folder`.
    """

    def __init__(
        self,
        folder: Path,
        *,
        job: Job | None = None,
        root: Path | None = None,
        sources: Sequence[str] = (),
        min_revision: int = FIRST_REVISION,
    ) -> None:
        super().__init__()
        self._folder = folder
        self._job = job
        self._root = root or folder
        self._sources = list(sources)
        self._min_revision = min_revision

    def file(self, name: str) -> Artifact:
        return Artifact(self._folder / f"{name}.npz")

    def arrays(self, name: str, *array_names: str) -> dict[str, Array]:
        return self.file(name).arrays(*array_names)

    def metadata(self, name: str) -> dict[str, Any]:
        return self.file(name).metadata()

    def _compute_missing(self, title: str, pieces: Sequence[Work]) -> None:
        if self._job is None:
            super()._compute_missing(title, pieces)
        else:
            # `is_short_round` removes the progress bar when these pieces are done.
            self._job.complete(title, map(self._task, pieces), is_short_round=True)

    def _compute_if_missing(self, work: Work) -> None:
        file = self.file(work.name)
        if file.describe_damage() is None and is_up_to_date(
            file, self._sources, self._min_revision
        ):
            repeat_warnings(file)
        else:
            run_task(self._task(work), self._root)

    def _delete(self, name: str) -> None:
        self.file(name).path.unlink()

    def _task(self, work: Work) -> Task:
        file = self.file(work.name)
        return Task(file, work.compute, self._sources, self._min_revision, work.cost)


def cache_for(
    plan: Plan, folder: Path, job: Job | None = None, min_revision: int = FIRST_REVISION
) -> FolderCache:
    """Return the cache in `folder`, inside the results of the case that `plan` describes.

    A case is one combination of a study's settings. `folder` lies in the folder of one *question*,
    an analysis such as inference or design. The cache's results are recomputed when the case's
    neural network changes (or its mesh, if it has no network), or when a later revision changes
    what the question computes. Without a `job`, all work is done in this process, as it must be on
    a worker.
    """
    question_folder = folder.relative_to(plan.root).parts[0]
    return FolderCache(
        folder,
        job=job,
        root=plan.root,
        sources=plan.source_hashes(),
        min_revision=max(min_revision, oldest_valid_revision(plan.spec, question_folder)),
    )
