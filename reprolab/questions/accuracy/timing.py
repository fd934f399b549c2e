"""What a query costs, against our own fastest solve."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array

if TYPE_CHECKING:
    from reprolab.fem import Model
    from reprolab.study.surrogate import Predictor

_SAMPLES = 16
_BUDGET_SECONDS = 3


def time_queries(model: Model, surrogate: Predictor, m: Array) -> dict[str, float]:
    """Seconds for each sample, with the lanes full. Taking turns spreads the machine's load."""

    def corrected(rows: Array) -> None:
        model.correct(rows, surrogate(rows), quantities=False)

    _ = model.start  # one-off work is not a query's
    width = model.width
    times: list[list[float]] = []
    for rows in np.resize(m, (_SAMPLES // width, width, m.shape[1])):
        calls = partial(model.solve, rows), partial(corrected, rows)
        times.append(
            [*(_seconds(call) / width for call in calls), _seconds(partial(surrogate, rows[:1]))]
        )
        if width * np.sum(times) > _BUDGET_SECONDS:
            break
    medians = dict(
        zip(("solve", "corrected", "prediction"), map(float, np.median(times, axis=0)), strict=True)
    )
    return medians | {"batched_prediction": _seconds(partial(surrogate, m)) / len(m)}


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
