"""Running tasks that are written for one sample side by side, each in a lane.

A task is a coroutine. When it needs a residual, a factorization or a solve, it waits, and one call
then serves every lane that waits for the same. So each keeps its own damping, stopping and flags.
"""

from collections import Counter
from collections.abc import Callable
from contextvars import copy_context
from functools import partial

import numpy as np
from greenlet import getcurrent, greenlet
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from reprolab.base.arrays import Array
from reprolab.errors import ReprolabError
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.backend import Engine
from reprolab.fem.engine.batch import Batch
from reprolab.fem.linear.factors import REFINEMENTS
from reprolab.fem.linear.petsc import EXACT

# Dear work waits for company. Every other need comes first.
_PATIENCE = {"factor": 2, "jacobian": 1}


class _Unsound(BaseException):
    """This sample needs pivoting. No handler in a task may take this for the sample's own fault."""


def side_by_side[T](
    batch: Batch, task: Callable[[Engine, int], T], count: int, fallback: Callable[[], Engine]
) -> list[T]:
    """`task(engine, row)` for each row. If any fail, the first one's error is raised."""
    results: dict[int, T] = {}
    failures: dict[int, ReprolabError] = {}
    rows = iter(range(count))

    def work(lane: int) -> None:
        while not failures and (row := next(rows, None)) is not None:
            try:
                try:
                    results[row] = task(_Lane(batch, lane), row)
                except _Unsound:
                    results[row] = task(fallback(), row)
            except ReprolabError as error:
                failures[row] = error

    workers = [greenlet(partial(work, lane)) for lane in range(min(batch.width, count))]
    for worker in workers:
        worker.gr_context = copy_context()  # which holds the caller's np.errstate
    waiting = {worker: worker.switch() for worker in workers}
    while waiting := {worker: need for worker, need in waiting.items() if not worker.dead}:
        counts = Counter(waiting.values())
        served = max(counts, key=lambda need: (-_PATIENCE.get(need, 0), counts[need]))
        getattr(batch, served)()
        waiting |= {worker: worker.switch() for worker, need in waiting.items() if need == served}
    if failures:
        raise failures[min(failures)]
    return [results[row] for row in range(count)]


class _Lane:
    """The `Engine` of one sample."""

    def __init__(self, batch: Batch, lane: int) -> None:
        self._batch, self._lane = batch, lane
        self._factored: csr_array | None = None
        self._stable = False  # whether the present factors have passed a check without refining

    def residual(self, m: Array, u: Array, load: float) -> Array:
        self._batch.points.put(self._lane, m, u, load)
        _wait_for("residual")
        return self._batch.residuals[:, self._lane].copy()

    def jacobian(self, m: Array, u: Array, load: float) -> csr_array:
        self._batch.points.put(self._lane, m, u, load)
        _wait_for("jacobian")
        return with_values(self._batch.pattern, self._batch.jacobians[:, self._lane].copy())

    def factor(self, m: Array, u: Array, load: float) -> None:
        self._batch.linearized.put(self._lane, m, u, load)
        self._factored, self._stable = None, False
        _wait_for("factor")
        if not self._batch.sound[self._lane]:
            raise _Unsound

    @property
    def factored(self) -> csr_array:
        if self._factored is None:
            values = self._batch.factors.matrix[:, self._lane].copy()
            self._factored = with_values(self._batch.pattern, values)
        return self._factored

    def solve(self, right: Array, accuracy: float) -> Array:
        batch, lane = self._batch, self._lane
        batch.factors.right[:, lane], batch.checked[lane] = right, not self._stable
        _wait_for("solve")
        if batch.failures[lane] > REFINEMENTS:
            raise _Unsound
        self._stable = self._stable or (not batch.failures[lane] and bool(right.any()))
        return batch.factors.solution[:, lane].copy()

    def sizes(self, a: Array, b: Array) -> tuple[Array, Array]:
        factors = self._batch.factors
        factors.pairs[: len(a), self._lane], factors.pairs[len(a) :, self._lane] = a, b
        _wait_for("sizes")
        return factors.products[: len(a), self._lane].copy(), factors.products[
            len(a) :, self._lane
        ].copy()

    def transposed(self) -> tuple[Callable[[Array], Array], bool]:
        factors = self._batch.factors
        solve = factors.of_lane(self._lane, transposed=True)
        return partial(_solve_transposed, solve, self.factored, factors.free), True


def _solve_transposed(
    solve: Callable[[Array], Array], matrix: csr_array, free: Array, rights: Array
) -> Array:
    solutions, mixture = solve(rights), np.cos(np.arange(len(rights)))
    for _ in range(REFINEMENTS):  # one mixture of them stands for all
        x = mixture @ solutions
        rest, terms = mixture @ rights - x @ matrix, np.abs(x) @ abs(matrix)
        if (np.abs(rest) <= EXACT * terms + 1e-15 * terms.max())[free].all():
            return solutions
        solutions += solve(rights - solutions @ matrix)
    inner = splu(matrix[free][:, free].tocsc())  # with pivoting; the sample has left its lane
    solutions[:, free] = inner.solve(rights[:, free].T, "T").T
    return solutions


def _wait_for(need: str) -> None:
    scheduler = getcurrent().parent
    assert scheduler is not None
    scheduler.switch(need)
