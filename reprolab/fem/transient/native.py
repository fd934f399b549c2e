"""Drives the C++ time stepper, native/time_steps.cpp, for a group of samples.

A sample is one value m of the PDE's inputs. The samples of a group take the same implicit BDF2
steps side by side, each in one lane (element) of a SIMD vector, so arrays have a last axis of
lanes. The C++ code runs until a sample is *stuck*, which means that its step did not converge. The
caller then solves that step with the safeguarded solver in Python, and resumes.
"""

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.batch import LaneBatch
from reprolab.fem.engine.structure import JacobianStructure
from reprolab.fem.native.lanes import SimdTarget
from reprolab.fem.solvers.native_equations import NativeEquations
from reprolab.fem.transient.bdf2 import Bdf2Scheme

_FILE = "time_steps"
# The fields of a `TimeStep` in C++. With a, b and c the last three states, latest first,
#   du/dt = rate * (u - a - lag * (a - b)) at the time t,
# which defines rate and lag. a and b belong to last_t and before_last_t. The initial guess is
#   a + guess_last * (a - b) + guess_earlier * (b - c).
# `Bdf2Scheme.clock` has the first five as its columns, and `extrapolation_weights` the last two.
_STEP_FIELDS = ("t", "rate", "lag", "last_t", "before_last_t", "guess_last", "guess_earlier")

# A rough model of what a new factorization costs, in iterations: a fixed amount for assembling the
# Jacobian, and one more for every 25 operations of the factorization per entry of the factor.
_JACOBIAN_COST = 3
_OPERATIONS_PER_ENTRY_AND_ITERATION = 25


class NativeTimeStepper:
    """The C++ time stepper. It keeps its factored Jacobians from one call to the next.

    `structure` describes the sparse Jacobian and its factors, and `target` the SIMD vectors.
    `is_constant` says that the Jacobian changes only with the size of the time step.
    """

    def __init__(self, structure: JacobianStructure, target: SimdTarget, is_constant: bool) -> None:
        self._batch = LaneBatch(structure, target)
        # Linear solves need not be exact, because later iterations make up for their error.
        self._equations = NativeEquations(
            self._batch, _FILE, exact=False, jacobian_rows=self._batch.linearization_points.rows
        )
        self._statuses = np.zeros(target.samples, target.dtype(_FILE, "lane_status"))
        self._is_constant = is_constant
        operations_per_entry = structure.sizes.operations / structure.sizes.factor_entries
        factoring_cost = int(operations_per_entry / _OPERATIONS_PER_ENTRY_AND_ITERATION)
        self._factorization_cost = _JACOBIAN_COST + factoring_cost
        self._input_size = 0

    def start_group(self, m: Array, tolerance: float) -> None:
        """Start a new group, with one row of m for each lane and this relative tolerance."""
        self._input_size = m.shape[1]
        self._batch.points.m[: self._input_size] = m.T
        self._equations.move_mesh(m)
        self._batch.linearization_points.move_mesh(slice(None), m)
        self._equations.thresholds.fields.tolerance = tolerance
        self._statuses[:] = 0

    def run(
        self,
        scheme: Bdf2Scheme,
        steps: range,
        first: int,
        states: Array,
        dirichlet_values: Array,
        active_lanes: list[int],
    ) -> tuple[int, list[int]]:
        """Take the steps from `steps[first]` on in `active_lanes`, until they end or one is stuck.

        `states` is (3 + steps, unknowns, lanes). It starts with the three solutions before `steps`,
        and receives the new ones. `dirichlet_values` is (steps, values, lanes), or has a single
        row if they do not change.

        Returns the index in `steps` after the last that was tried, and the lanes stuck in that one.
        """
        batch, statuses = self._batch, self._statuses
        statuses["is_stuck"] = 0
        statuses["is_active"] = 0
        statuses["is_active"][active_lanes] = 1
        self._equations.dirichlet_values[:] = dirichlet_values[0]
        next_step = np.zeros(1, np.int64)
        take_steps = batch.target.call(
            _FILE,
            "take_steps",
            equations=self._equations.struct,
            row=batch.points.rows,  # the inputs and states from which the residual is assembled
            jacobian_row=batch.linearization_points.rows,  # the same, at the last factorization
            input_size=self._input_size,
            is_constant=self._is_constant,
            factorization_cost=self._factorization_cost,
            statuses=statuses,
            states=states,
            steps=self._step_table(scheme, steps),
            dirichlet_table=dirichlet_values if len(dirichlet_values) > 1 else None,
            step_offset=steps.start,
            first_step=first,
            step_count=len(steps),
            next_step=next_step,
        )
        take_steps()
        stuck_lanes = np.flatnonzero(statuses["is_stuck"])
        # This is the `rate` in a lane's factored Jacobian. With 0, its next step factors again.
        statuses["factored_rate"][stuck_lanes] = 0
        return int(next_step[0]), stuck_lanes.tolist()

    def factored_jacobian(self, lane: int) -> csr_array:
        """Return the Jacobian that this lane last factored."""
        batch = self._batch
        return with_values(batch.system.jacobian.pattern, batch.factors.matrix[:, lane].copy())

    def _step_table(self, scheme: Bdf2Scheme, steps: range) -> Array:
        columns = [
            *scheme.clock[steps.start : steps.stop].T,
            *scheme.extrapolation_weights(steps).T,
        ]
        table = np.zeros(len(steps), self._batch.target.dtype(_FILE, "time_step"))
        for name, column in zip(_STEP_FIELDS, columns, strict=True):
            table[name] = column
        return table
