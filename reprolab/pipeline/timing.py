"""What a query costs, against our own fastest solve."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array

if TYPE_CHECKING:
    from reprolab.fem.model import Model
    from reprolab.study.surrogate import Predictor

_SAMPLES = 16
_BUDGET_SECONDS = 5


def time_queries(model: Model, surrogate: Predictor, m: Array) -> dict[str, float]:
    """Mean seconds per field. The three take turns, so that the machine's load hits all alike."""

    def corrected(row: Array) -> None:
        model.correct(row, surrogate(row), quantities=False)

    _ = model.start  # one-off work is not a query's
    calls: dict[str, Callable[[Array], object]] = {
        "solve": model.solve,
        "prediction": surrogate,
        "corrected": corrected,
    }
    times: list[list[float]] = []
    for row in m[:_SAMPLES, None]:
        times.append([_seconds(partial(call, row)) for call in calls.values()])
        if np.sum(times) > _BUDGET_SECONDS:
            break
    means = dict(zip(calls, map(float, np.mean(times, axis=0)), strict=True))
    return means | {"batched_prediction": _seconds(partial(surrogate, m)) / len(m)}


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
