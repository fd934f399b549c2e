"""The steps that the evaluations of networks and of controls share.

Test samples come in the *streams* "test" and, optionally, "shifted" (out of distribution). `m`
holds inputs and `u` finite element solutions, with one flat row for each sample.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.progress import task_progress
from reprolab.errors import SolveError
from reprolab.model.finite_element import StateNorm
from reprolab.model.results import Correction
from reprolab.study.plan import TrainedCase


def sample_count(plan: TrainedCase) -> int:
    """Return the number of test samples in all streams."""
    return sum(count for _, count in plan.tests.values())


def stream_batches(plan: TrainedCase) -> Iterator[tuple[str, Array, Array]]:
    """Yield the stream, `m` and `u` of each batch of test samples, and report the progress."""
    total = sample_count(plan)
    done = 0
    for stream, (samples, count) in plan.tests.items():
        for m, u in samples.blocks(count, "m", "u"):
            task_progress.get()(done / total)
            done += len(m)
            yield stream, m, u


def state_errors(norm: StateNorm, approximations: Array, u: Array) -> Array:
    """Return the relative errors, with a row for each sample and a column for each state."""
    return np.array([norm.errors(*pair) for pair in zip(approximations, u, strict=True)])


def worst_state_errors(norm: StateNorm, approximations: Array, u: Array) -> list[float]:
    """Return each sample's relative error in the state where that error is largest."""
    return [max(norm.errors(*pair)) for pair in zip(approximations, u, strict=True)]


def correct_where_possible(
    correct: Callable[[Array], Sequence[Correction]], m: Array
) -> list[Correction | None]:
    """Return `correct(m)`, with None for each sample on which it raises a SolveError."""
    try:
        return list(correct(m))
    except SolveError:
        if len(m) == 1:
            return [None]
        # One failure stops the whole batch, so the samples are retried one at a time.
        return [correct_where_possible(correct, row[None])[0] for row in m]
