"""Independent scrambles of Sobol's points, and the error that their spread shows.

Sample i is point i // SCRAMBLES of scramble i % SCRAMBLES.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from reprolab.base.arrays import Array

SCRAMBLES = 16
_BITS = 30
_LONGEST = 128  # first chunks, so that a cluster has tasks to share
_RATES = 1, 2.2  # between these powers of the count, variances are taken to fall
_QUICKENING = 0.15  # the power grows with the count


@dataclass(frozen=True)
class Chunk:
    scramble: int
    points: range

    @property
    def name(self) -> str:
        return f"{self.scramble:02}-{self.points.start:09}-{len(self.points)}"

    def normals(self, random: np.random.Generator, dimensions: int, most: int) -> Iterator[Array]:
        """Blocks of its points. `random` must be the same for all chunks of the scramble."""
        from scipy.stats import qmc  # slow to import

        sobol = qmc.Sobol(dimensions, bits=_BITS, rng=random)
        if self.points.start:
            sobol.fast_forward(self.points.start)
        for start in range(0, len(self.points), most):
            with warnings.catch_warnings(action="ignore"):  # of a count that is no power of 2
                points = sobol.random(min(most, len(self.points) - start))
            yield ndtri(points + 0.5 ** (_BITS + 1))


@dataclass(frozen=True)
class Foreseen:
    """The variance that a mean would have from many more samples."""

    count: float
    variance: float


def rung(points: float, first: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12... times `first`, at which the points are well balanced."""
    power = 1 << math.ceil(math.log2(max(points / first, 1)) - 1e-9)
    return first * (3 * power // 4 if power > 2 and points <= 0.75 * power * first else power)


def chunks(count: int, first: int) -> list[Chunk]:
    """Of the first `count` samples. A larger count keeps all that ended on a rung."""
    found = []
    for scramble in range(SCRAMBLES):
        start, end = 0, len(range(scramble, count, SCRAMBLES))
        while start < end:
            stop = min(rung(start + 1, first), start + _LONGEST * first, end)
            found.append(Chunk(scramble, range(start, stop)))
            start = stop
    return found


def interleaved(some: Sequence[Chunk], values: Sequence[Array]) -> Array:
    """Each chunk's rows, in the order of the samples."""
    numbers = [SCRAMBLES * np.array(chunk.points) + chunk.scramble for chunk in some]
    return np.asarray(np.concatenate(values)[np.argsort(np.concatenate(numbers))])


def deviations(values: Array) -> Array:
    """Each scramble's, scaled so that their squares add up to the variance of the samples' mean."""
    sums = [values[scramble::SCRAMBLES].sum(axis=0) for scramble in range(SCRAMBLES)]
    counts = [len(values[scramble::SCRAMBLES]) for scramble in range(SCRAMBLES)]
    return deviations_of_sums(np.array(sums), np.array(counts))


def deviations_of_sums(sums: Array, counts: Array) -> Array:
    expected = np.multiply.outer(counts / counts.sum(), sums.sum(axis=0))
    return np.asarray((sums - expected) / counts.sum() * (SCRAMBLES / (SCRAMBLES - 1)) ** 0.5)


def variance_of_mean(values: Array) -> float:
    return float(np.square(deviations(values - values.mean())).sum())


def needed(values: Array, allowed: float, far: Foreseen | None = None) -> float:
    """How many such samples would bring the variance of their mean to `allowed`. It is rough."""
    points = 2 ** int(math.log2(len(values) // SCRAMBLES))
    whole = values[: points * SCRAMBLES]
    if (variance := variance_of_mean(whole)) <= 0:
        return 0.0
    parts = min(points, 8)
    shorter = np.mean([variance_of_mean(part) for part in np.split(whole, parts)])
    rate = math.log(shorter / variance, parts) + _QUICKENING
    if far and far.count > 2 * len(whole) and far.variance > 0:
        rate = max(rate, math.log(variance / far.variance, far.count / len(whole)))
    rate = float(np.clip(rate, *_RATES))
    return float(len(whole) * (variance / max(allowed, 1e-30 * variance)) ** (1 / rate))
