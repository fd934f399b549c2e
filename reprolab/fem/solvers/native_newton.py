"""Runs the C++ versions of Newton's method and of the corrector on a batch of samples.

A batch m has one row of PDE inputs for each sample, and u has the corresponding states. The
corrector is a single Newton step from a guess, with an estimate of the remaining error. The C++
code (native/newton.cpp and corrector.cpp) takes several samples at once, one in each lane of a SIMD
vector, and needs a sparse factorization for each.

This is the fast path for ordinary samples, and it raises no error for the others. The caller gives
those to `newton` and `corrector` in this package, which have all the safeguards and messages.

An `Engine` holds a problem's compiled forms (its `system`) and chooses its linear solver. A
`LaneBatch` holds the work arrays for `width` samples, and its `target` creates C++ structs for that
width. A *table* has a row for each row of m, such as that sample's Dirichlet values.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.batch import LaneBatch
from reprolab.fem.engine.engine import Engine
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.native.calls import FieldValue
from reprolab.fem.solvers.corrector import RELIABILITY_LIMITS, CorrectorResult, is_worse
from reprolab.fem.solvers.native_equations import NativeEquations, valid_rows_and_dirichlet_table
from reprolab.fem.solvers.newton import MAX_SHRINKAGE

# Each halving of the damping costs a factorization here, so stronger damping is left to Python.
_MIN_DAMPING = 1 / 8


class NewtonStatus(IntEnum):
    """How a sample stands after a round, which is a run of steps with one factorization.

    native/newton.hpp has the same enumeration.
    """

    ITERATING = 0
    CONVERGED = 1
    SLOW = 2  # it needs another factorization
    OVERSHOT = 3  # its first step needs more damping
    STALLED = 4  # it makes no progress near the solution, perhaps because of round-off
    FAILED = 5  # also the status of a sample that was not tried


class NativeNewton:
    """The C++ solvers for the system of one engine."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._system = engine.system
        # This binds a batch to the solver in a named C++ file, whose functions `run` then calls.
        self._equations = cache(NativeEquations)
        self._corrector_fields = cache(self._create_corrector_fields)

    def solve(
        self, m: Array, starts: Sequence[Array | None], tolerance: float | None = None
    ) -> tuple[Array, Array]:
        """Return a state and a `NewtonStatus` for each row of m.

        A row whose start is None begins at the problem's initial guess. If the problem applies its
        load in several steps, such a row is not tried. Neither is a row that is ill-posed. A
        `tolerance` replaces the solver's own.
        """
        system = self._system
        u = np.empty((len(m), system.space.size))
        statuses = np.full(len(m), NewtonStatus.FAILED, np.int64)
        if not self._engine.factors_each_sample:
            return u, statuses
        m = np.ascontiguousarray(m, float)
        valid_rows, dirichlet_table = valid_rows_and_dirichlet_table(system, m)
        queue: deque[int] = deque()
        for row in valid_rows:
            start = starts[row]
            if start is not None or system.equation.load_steps == 1:
                with suppress(InputError):
                    u[row] = system.initial_guess(m[row]) if start is None else start
                    queue.append(row)

        dampings = np.ones(len(m))
        steps_left = np.full(len(m), system.settings.max_iterations, np.int64)
        while queue and (batch := self._engine.lane_batch(len(queue))):
            rows = _pop_rows(queue, batch)
            squares_before = {row: u[row] @ u[row] for row in rows}
            # This updates u, `steps_left` and `statuses` in place. With `exact=False`, the factors
            # of a nonlinear problem are in single precision.
            self._equations(batch, "newton", exact=False, tolerance=tolerance).run(
                "newton_round",
                rows,
                m,
                dirichlet_table,
                dampings=dampings,
                state_table=u,
                steps_left=steps_left,
                statuses=statuses,
            )
            statuses[self._singular_rows(batch, m, rows)] = NewtonStatus.FAILED
            for row in rows:
                has_shrunk = MAX_SHRINKAGE * (u[row] @ u[row]) < squares_before[row]
                if has_shrunk and statuses[row] == NewtonStatus.CONVERGED and not system.is_linear:
                    statuses[row] = NewtonStatus.SLOW
                status = statuses[row]
                dampings[row] = dampings[row] / 2 if status == NewtonStatus.OVERSHOT else 1
                needs_another_round = status in (NewtonStatus.SLOW, NewtonStatus.OVERSHOT)
                if needs_another_round and dampings[row] >= _MIN_DAMPING:
                    queue.append(row)
        # Set the Dirichlet entries, and copy values to the nodes that periodic boundaries repeat.
        constraints = system.constraints
        constraints.periodic.copy_to_repeated(constraints.impose(u, dirichlet_table))
        if constraints.moving_mean:  # The C++ code takes the mean over the unmoved body.
            constraints.at(m).prolong(u)
        return u, statuses

    def correct(self, m: Array, guesses: Array, norm: Norm) -> dict[int, CorrectorResult]:
        """Correct the guesses, and return the results by row for those where that worked.

        The C++ code handles only problems with one unknown field, in the Euclidean norm, which is
        the one without a `gram` matrix.
        """
        if not self._engine.factors_each_sample or len(norm.states) > 1 or norm.gram is not None:
            return {}
        m = np.ascontiguousarray(m, float)
        guesses = np.ascontiguousarray(guesses, float)
        valid_rows, dirichlet_table = valid_rows_and_dirichlet_table(self._system, m)
        u, estimates = np.empty((2, *guesses.shape))  # corrected states, and estimated solutions
        assessments = {}
        queue = deque(valid_rows)
        while queue and (batch := self._engine.lane_batch(len(queue))):
            rows = _pop_rows(queue, batch)
            # The C++ code fills one record for each lane. Its "error" is estimated and relative,
            # and its "contraction" is the norm of the next update over that of the step taken.
            by_lane = np.zeros(batch.width, batch.target.dtype("corrector", "assessment"))
            self._equations(batch, "corrector", exact=True).run(
                "correct",
                rows,
                m,
                dirichlet_table,
                guess_table=guesses,
                corrected_table=u,
                estimate_table=estimates,
                assessments=by_lane,
                **self._corrector_fields(batch),
            )
            singular_rows = self._singular_rows(batch, m, rows)
            for row, assessment in zip(rows, by_lane, strict=False):
                if assessment["is_valid"] and row not in singular_rows:
                    assessments[row] = assessment
        self._system.constraints.periodic.copy_to_repeated(u)  # in place

        results = {}
        for row, assessment in assessments.items():
            error = float(assessment["error"])
            reliable = bool(assessment["is_reliable"])
            worse = is_worse(float(assessment["contraction"]), reliable, error)
            results[row] = CorrectorResult(
                u[row], estimates[row], [error], Metric(norm), reliable, worse
            )
        return results

    def _create_corrector_fields(self, batch: LaneBatch) -> dict[str, FieldValue]:
        """Return the arguments of the corrector that are the same for all samples."""
        system = self._system
        equations = self._equations(batch, "corrector", exact=True)
        return {
            "limits": batch.target.struct("corrector", "reliability_limits", **RELIABILITY_LIMITS),
            "is_linear": system.is_linear,
            "is_free": system.constraints.free,
            "add_corrected_jacobian": equations.assembly_calls(system.jacobian, batch.jacobians),
            "corrected_jacobian": batch.jacobians,
        }

    def _singular_rows(self, batch: LaneBatch, m: Array, rows: list[int]) -> list[int]:
        """Return the rows whose Jacobian lets a body move rigidly, which pivots may not show."""
        rigid_modes = self._system.constraints.rigid_body_modes
        if not rigid_modes:
            return []
        pattern, values = self._system.jacobian.pattern, batch.factors.matrix
        return [
            row
            for lane, row in enumerate(rows)
            if rigid_modes.at(m[row]).why_singular(with_values(pattern, values[:, lane].copy()))
        ]


def _pop_rows(queue: deque[int], batch: LaneBatch) -> list[int]:
    """Take as many rows from the queue as the batch has lanes for."""
    return [queue.popleft() for _ in range(min(batch.width, len(queue)))]
