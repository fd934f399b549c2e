"""Measures the CPU time of solves, of a network's predictions, and of their corrections.

Each of these is a *query*: a way to get the solution for given inputs `m`, which have one row for
each sample. `methods.py` lists them by name. Most are timed in paired rounds, by `time_queries`.
Those that take much longer on a few samples are timed on all test samples, by a `BatchTimer`.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.model.finite_element import FiniteElementModel, SteadyFiniteElementModel

# The rounds give each timing a confidence interval. Each pair is a number of rounds, and the CPU
# seconds after which no more are added. With five rounds, the 97.5% quantile of Student's t is
# below 1.5 times that of a normal distribution. The rest are choices, which trade the precision of
# the timings against the time that they take.
_ENOUGH_ROUNDS = ((3, 30), (5, 5), (10, 0))
_TARGET_SECONDS_PER_ROUND = 0.1  # sets the size of the batches
_QUICK_SECONDS = 1  # of a batch for which a warm-up, or a repetition, is affordable
_REPEATS = 4

type Query = Callable[[Array], object]


class BatchTimer:
    """Times queries while their errors are measured, which takes little further work."""

    def __init__(self) -> None:
        # By query, the seconds per sample in repeated timings of its first batch. They show the
        # scatter. A slow query has one timing alone.
        self.repeats: dict[str, list[float]] = {}
        self._seconds: dict[str, float] = defaultdict(float)
        self._samples: dict[str, int] = defaultdict(int)

    def run[T](self, name: str, query: Callable[[Array], T], m: Array) -> T:
        start = time.process_time()
        result = query(m)
        seconds = time.process_time() - start
        if name not in self.repeats:
            timings = [seconds]
            if seconds < _QUICK_SECONDS:  # and that call was the warm-up
                timings = [_cpu_seconds(query, m) for _ in range(_REPEATS)]
            self.repeats[name] = [timing / len(m) for timing in timings]
            seconds = float(np.mean(timings))
        self._seconds[name] += seconds
        self._samples[name] += len(m)
        return result

    @property
    def means(self) -> dict[str, float]:
        """Each query's seconds per sample, over all of its batches."""
        return {name: seconds / self._samples[name] for name, seconds in self._seconds.items()}


def time_corrections(
    model: FiniteElementModel,
    predictor: Callable[[Array], Array],
    batches: Iterable[Array],
    timer: BatchTimer,
) -> None:
    """Time the corrector on all samples, as is needed if it goes beyond one step for some."""
    with ignore_warnings():  # which were given when the errors were measured
        for m in batches:
            timer.run("corrected", _corrected_query(model, predictor), m)


def time_queries(
    model: FiniteElementModel,
    predictor: Callable[[Array], Array],
    nearest: Callable[[Array], Array],
    tolerance: float | None,
    m: Array,
    timed: BatchTimer,
) -> dict[str, Any]:
    """Time each kind of query in several rounds, and add the times that are already `timed`.

    Within a round, all queries get the same batch, so their timings are paired. Its size is a
    multiple of `model.batch_width`, the number of samples that are solved side by side. The one
    exception is "prediction", which times the network on a single sample.

    If `time_corrections` has timed the corrector, its time does not tell that of a single Newton
    step, which then takes its place in the rounds.

    Returns
    -------
    dict
        "query_rounds" holds each kind's CPU seconds per sample in every round, "query_repeats"
        the repeated timings of `timed`, and "query_seconds" the mean times of both.
    """
    queries = _queries(model, predictor, nearest, tolerance)
    if "corrected" in timed.means:
        del queries["corrected"]
        queries["newton_step"] = lambda m: model.newton_step(m, nearest(m), strict=False)

    def time_round(size: int, index: int) -> dict[str, float]:
        batch = m.take(range(index * size, (index + 1) * size), axis=0, mode="wrap")
        seconds = {name: _cpu_seconds(query, batch) / size for name, query in queries.items()}
        return seconds | {"prediction": _cpu_seconds(predictor, batch[:1])}

    # Warnings are stored with results, and must be reproducible. Those from here are not, because
    # the machine's speed decides which samples are timed.
    with ignore_warnings():
        width = model.batch_width
        nearest(m)  # reads the solutions
        # The first solves include compilation and other one-off work. If they are quick, all
        # queries get such a warm-up. Otherwise the rest of that work is too little to matter.
        if (
            _cpu_seconds(queries["solve"], m.take(range(width), axis=0, mode="wrap"))
            < _QUICK_SECONDS
        ):
            time_round(width, 0)

        start = time.process_time()
        rounds = [time_round(width, 0)]
        seconds_per_sample = max(sum(rounds[0].values()), 1e-9)  # a clock may read zero
        affordable = min(_TARGET_SECONDS_PER_ROUND / seconds_per_sample, len(m))
        batch_size = width * max(1, int(affordable // width))
        if batch_size > width:
            rounds.clear()
        while not any(
            len(rounds) >= count and time.process_time() - start >= seconds
            for count, seconds in _ENOUGH_ROUNDS
        ):
            rounds.append(time_round(batch_size, len(rounds)))

    by_query = {name: [seconds[name] for seconds in rounds] for name in rounds[0]}
    means = {name: float(np.mean(seconds)) for name, seconds in by_query.items()}
    return {
        "query_seconds": means | timed.means,
        "query_rounds": by_query,
        "query_repeats": timed.repeats,
    }


def _queries(
    model: FiniteElementModel,
    predictor: Callable[[Array], Array],
    nearest: Callable[[Array], Array],
    tolerance: float | None,
) -> dict[str, Query]:
    queries: dict[str, Query] = {
        "solve": model.solve_where_possible,
        "corrected": _corrected_query(model, predictor),
        "batched_prediction": predictor,
        "nearest_guess": nearest,
    }
    if model.spec.time:  # Each step starts from the one before, which is nearer than any other.
        return queries
    solve_from = cast(SteadyFiniteElementModel, model).solve_from
    if tolerance is not None:
        queries["tolerance_solve"] = lambda m: solve_from(m, None, tolerance)
    if model.spec.solver.warm_start:  # Otherwise the start may choose among several solutions.
        queries["nearest_solve"] = lambda m: solve_from(m, nearest(m))
        if tolerance is not None:
            queries["tolerance_nearest"] = lambda m: solve_from(m, nearest(m), tolerance)
    return queries


def _corrected_query(model: FiniteElementModel, predictor: Callable[[Array], Array]) -> Query:
    return lambda m: model.correct(m, predictor(m), quantities=False)


def _cpu_seconds(query: Query, batch: Array) -> float:
    start = time.process_time()
    query(batch)
    return time.process_time() - start
