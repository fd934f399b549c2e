"""Newton's method in native code, for the samples on which it needs no safeguard but damping."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from itertools import cycle, islice

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.engine.batch import Batch
from reprolab.fem.engine.engine import Engine
from reprolab.fem.engine.norms import VANISHING
from reprolab.fem.linear.factors import LEAST_PIVOT
from reprolab.fem.native.calls import Record, indices, listed
from reprolab.fem.solvers.newton import CONTRACTING, ILL_CONDITIONED, ROUND_OFF

_KEPT = 6  # iterates, as in newton.hpp
_LEAST_DAMPING = 1 / 8  # each halving costs a factorization here
_BACKWARD_ERROR = 1e-5  # the steps that follow make up for it


class Outcome(IntEnum):
    """Of a turn with one factorization."""

    GOING = 0
    SOLVED = 1
    SLOW = 2  # it needs another factorization
    OVERSHOT = 3
    STALLED = 4  # near the solution, perhaps by round-off
    FAILED = 5


class PlainNewton:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._system = engine, engine.system
        self._records: dict[int, Record] = {}  # by a batch's width

    def __call__(self, m: Array, starts: Sequence[Array | None]) -> tuple[Array, Array]:
        """A state and an outcome for each row. A row without a start has `solver.initial`."""
        system, constraints = self._system, self._system.constraints
        u, outcomes = np.empty((len(m), system.space.size)), np.full(len(m), Outcome.FAILED)
        if constraints.floating or self._engine.batch(len(m)) is None:
            return u, outcomes
        m, waiting = np.ascontiguousarray(m, float), deque[int]()
        prescribed = np.zeros((len(m), len(constraints.dirichlet.entries)))
        for row, start in enumerate(starts):
            if start is not None or system.equation.load_steps == 1:
                with suppress(InputError):
                    system.check(m[row])
                    prescribed[row] = constraints.values(m[row])
                    u[row] = system.initial(m[row]) if start is None else start
                    waiting.append(row)
        dampings, steps_left = np.ones(len(m)), np.full(len(m), system.settings.max_iterations)
        tables = m, prescribed, dampings, u, steps_left, outcomes
        while waiting and (batch := self._engine.batch(len(waiting))):
            rows = [waiting.popleft() for _ in range(min(batch.width, len(waiting)))]
            chosen = np.array(list(islice(cycle(rows), batch.width)))
            own = self._record(batch), m.shape[1], batch.points.m, chosen
            batch.lanes.call("newton", "turn", *own, *tables)()
            for row in rows:
                dampings[row] = dampings[row] / 2 if outcomes[row] == Outcome.OVERSHOT else 1
                if outcomes[row] in (Outcome.SLOW, Outcome.OVERSHOT):
                    waiting += [row] * bool(dampings[row] >= _LEAST_DAMPING)
        return constraints.impose(u, prescribed), outcomes

    def _record(self, batch: Batch) -> Record:
        if batch.width not in self._records:
            self._records[batch.width] = _equations(batch)
        return self._records[batch.width]


def _equations(batch: Batch) -> Record:
    """The fields of `Equations` in newton.hpp."""
    system, factors, lanes = batch.system, batch.factors, batch.lanes
    states, constraints, pattern = system.layout.states, system.constraints, system.jacobian.pattern
    fixed = constraints.read(np.arange(states.size))
    place = constraints.impose(np.full(states.size, -1), np.arange(len(fixed)))
    rows = np.repeat(np.arange(states.size), np.diff(pattern.indptr))
    lifted = np.flatnonzero((place[pattern.indices] >= 0) & (place[rows] < 0))
    span, weights = constraints.level or (slice(0, 0), np.zeros(0))
    residual, jacobian = (
        listed([adder.call for adder in assembler.adders(out, batch.points.rows)])
        for assembler, out in ((system.varying, factors.right), (system.jacobian, factors.matrix))
    )
    exact = factors.decompose, factors.substitute
    rough = factors.decompose_roughly, factors.substitute_roughly  # chord steps are inexact anyway
    rules = system.settings.tolerance, CONTRACTING, ROUND_OFF, ILL_CONDITIONED, VANISHING
    return Record(
        *(states.size, len(states), len(fixed), len(lifted), span.start, len(weights)),
        indices([*(state.start for state in states), states.size]),
        *map(indices, (states.spread(np.arange(len(states))), fixed)),
        indices(np.column_stack([rows[lifted], lifted, place[pattern.indices[lifted]]])),
        *(weights, system.steady(1.0), pattern.indptr, pattern.indices),
        *(*residual, *jacobian, *(exact if system.is_linear else rough), factors.check),
        *(batch.points.u, lanes.array(len(fixed)), lanes.array(len(fixed))),
        *(factors.matrix, factors.right, factors.solution, factors.worst),
        lanes.array(2 * _KEPT * states.size),
        np.array([*rules, LEAST_PIVOT, _BACKWARD_ERROR]),
    )
