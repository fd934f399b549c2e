"""Measures the CPU time of a solve, of a network's prediction, and of a corrected prediction.

Each of these is a *query*: a way to get the solution for given inputs `m`, which have one row for
each sample. A corrected prediction is the network's, followed by one Newton step on the PDE.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.model.finite_element import FiniteElementModel

if TYPE_CHECKING:
    from reprolab.study.networks.predictor import Predictor

# The rounds give each timing a confidence interval. With five, the 97.5% quantile of Student's t is
# below 1.5 times that of a normal distribution.
_MIN_ROUNDS = 5
# These three are choices, which trade the precision of the timings against the time that they take.
_MAX_ROUNDS = 10
_TARGET_SECONDS_PER_ROUND = 0.1  # sets the size of the batches
_MAX_SECONDS = 5  # after this time, no round is added beyond the minimum


def time_queries(model: FiniteElementModel, predictor: Predictor, m: Array) -> dict[str, Any]:
    """Time each kind of query in several rounds.

    Within a round, "solve", "corrected" and "batched_prediction" get the same batch, so their
    timings are paired. Its size is a multiple of `model.batch_width`, the number of samples that
    are solved side by side. The fourth kind, "prediction", times the network on a single sample.

    Returns
    -------
    dict
        "query_rounds" holds each kind's CPU seconds per sample in every round, and "query_seconds"
        holds their means.
    """
    queries: dict[str, Callable[[Array], object]] = {
        "solve": model.solve_where_possible,
        "corrected": lambda batch: model.correct(batch, predictor(batch), quantities=False),
        "batched_prediction": predictor,
    }

    def time_round(size: int, index: int) -> dict[str, float]:
        batch = m.take(range(index * size, (index + 1) * size), axis=0, mode="wrap")
        seconds = {name: _cpu_seconds(query, batch) / size for name, query in queries.items()}
        return seconds | {"prediction": _cpu_seconds(predictor, batch[:1])}

    # Warnings are stored with results, and must be reproducible. Those from here are not, because
    # the machine's speed decides which samples are timed.
    with ignore_warnings():
        width = model.batch_width
        time_round(width, 0)  # gets compilation and other one-off work out of the way
        seconds_per_sample = max(sum(time_round(width, 0).values()), 1e-9)  # a clock may read zero
        affordable = min(_TARGET_SECONDS_PER_ROUND / seconds_per_sample, len(m))
        batch_size = width * max(1, int(affordable // width))

        rounds: list[dict[str, float]] = []
        deadline = time.process_time() + _MAX_SECONDS
        for index in range(_MAX_ROUNDS):
            if index >= _MIN_ROUNDS and time.process_time() >= deadline:
                break
            rounds.append(time_round(batch_size, index))

    by_query = {name: [seconds[name] for seconds in rounds] for name in rounds[0]}
    means = {name: float(np.mean(seconds)) for name, seconds in by_query.items()}
    return {"query_seconds": means, "query_rounds": by_query}


def _cpu_seconds(query: Callable[[Array], object], batch: Array) -> float:
    start = time.process_time()
    query(batch)
    return time.process_time() - start
