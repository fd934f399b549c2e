"""Solved samples of one stream, in chunks. One pool serves every N of a sweep.

A sample that has no solution keeps its place in its chunk, with NaN for its states, so a sample's
index never depends on the others. A `count` of samples includes such failures, and the rows that
are read leave them out.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact, array_hash
from reprolab.base.files import fingerprint
from reprolab.study.failures import FailedSample, describe_inputs, require_allowed

if TYPE_CHECKING:
    from reprolab.fem import Model

CHUNK_ROWS = 32

type Chunk = tuple[dict[str, Array], dict[str, Any]]  # the arrays m and u, and the metadata


def facts_of(m: Array, u: Array, seconds: float) -> dict[str, Any]:
    """Of one sample. Its hash begins with that of m."""
    return {
        "hash": array_hash(m) + array_hash(u),
        "norm": float(np.linalg.norm(u)),
        "seconds": seconds,
    }


def chunk_of(m: Array, u: Array, seconds: float) -> Chunk:
    return {"m": m, "u": u}, {
        "samples": [facts_of(*pair, seconds) for pair in zip(m, u, strict=True)]
    }


def solve_chunk(model: Model, m: Array, labels: Sequence[str]) -> Chunk:
    """Solve the rows of `m`, and record those that have no solution.

    If the spec allows no failures, the first one is raised at once. Any other allowance is a
    fraction of a whole set of samples, so the caller checks it when all chunks are solved.
    """
    _ = model.start  # one-off work is not a sample's
    start = time.process_time()
    found = model.solve_where_possible(m)
    arrays, facts = chunk_of(m, found.u, (time.process_time() - start) / len(m))
    failed = []
    for row, cause in sorted(found.failures.items()):
        failed.append(FailedSample(labels[row], describe_inputs(model.layout, m[row]), cause))
        facts["samples"][row]["failure"] = asdict(failed[-1])
        del facts["samples"][row]["norm"]
    if not model.spec.solver.failures:
        require_allowed(model.spec, failed, len(m))
    return arrays, facts


@dataclass(frozen=True)
class Pool:
    folder: Path
    stream: str
    size: int

    def chunks(self, count: int | None = None) -> Iterator[tuple[range, Artifact]]:
        """The chunks that hold the first `count` samples, each with all the indices in it."""
        for start in range(0, self.size if count is None else count, CHUNK_ROWS):
            indices = range(start, min(start + CHUNK_ROWS, self.size))
            yield indices, Artifact(self.folder / f"{self.stream}-{start:07}-{len(indices):02}.npz")

    def blocks(self, count: int, *names: str) -> Iterator[list[Array]]:
        """Yield the named arrays (m, u) of the solved samples among the first `count`, by chunk."""
        for indices, chunk in self.chunks(count):
            samples = chunk.facts()["samples"][: count - indices.start]
            if rows := [row for row, sample in enumerate(samples) if "failure" not in sample]:
                yield [array[rows] for array in chunk.arrays(*names).values()]

    def rows(self, count: int, name: str) -> Array:
        """Return the array m or u of the first `count` samples that have a solution."""
        end = self.solved(self.size)[:count][-1] + 1
        return np.concatenate([block for (block,) in self.blocks(end, name)])

    def solved(self, count: int) -> list[int]:
        """Return the indices of the samples that have a solution, among the first `count`."""
        return [at for at, sample in enumerate(self._samples[:count]) if "failure" not in sample]

    def failures(self, count: int) -> list[FailedSample]:
        return [FailedSample(**fields) for fields in self.per_sample("failure", count)]

    def content_hash(self, count: int) -> str:
        """A hash of the first `count` samples, the same however many follow."""
        return fingerprint(self.per_sample("hash", count))

    def per_sample(self, fact: str, count: int) -> list[Any]:
        """Return this fact for each of the first `count` samples that has it."""
        return [sample[fact] for sample in self._samples[:count] if fact in sample]

    @cached_property
    def _samples(self) -> list[dict[str, Any]]:
        return [sample for _, chunk in self.chunks() for sample in chunk.facts()["samples"]]

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.folder, self.stream, self.size)  # leaves the cached facts behind
