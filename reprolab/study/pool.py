"""Solved samples of one stream, in chunks. One pool serves every N of a sweep."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact, array_hash
from reprolab.base.files import fingerprint

CHUNK_ROWS = 32


def facts_of(m: Array, u: Array, seconds: float) -> dict[str, Any]:
    """Of one sample. Its hash begins with that of m."""
    return {
        "hash": array_hash(m) + array_hash(u),
        "norm": float(np.linalg.norm(u)),
        "seconds": seconds,
    }


def chunk_of(m: Array, u: Array, seconds: float) -> tuple[dict[str, Array], dict[str, Any]]:
    return {"m": m, "u": u}, {
        "samples": [facts_of(*pair, seconds) for pair in zip(m, u, strict=True)]
    }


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
        """The first `count` rows of the named arrays (m, u), a chunk at a time."""
        for indices, chunk in self.chunks(count):
            yield [array[: count - indices.start] for array in chunk.arrays(*names).values()]

    def rows(self, count: int, name: str) -> Array:
        return np.concatenate([block for (block,) in self.blocks(count, name)])

    def content_hash(self, count: int) -> str:
        """A hash of the first `count` samples, the same however many follow."""
        return fingerprint(self.per_sample("hash", count))

    def per_sample(self, fact: str, count: int) -> list[Any]:
        return [sample[fact] for sample in self._samples[:count]]

    @cached_property
    def _samples(self) -> list[dict[str, Any]]:
        return [sample for _, chunk in self.chunks() for sample in chunk.facts()["samples"]]

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.folder, self.stream, self.size)  # leaves the cached facts behind
