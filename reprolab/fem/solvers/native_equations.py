"""Describes a problem's discrete equations to the nonlinear solvers that are written in C++.

Those solvers (native/newton.cpp, corrector.cpp and time_steps.cpp) all take the `Equations` struct
of native/newton.hpp, where each field is explained. It points to the constraints, to work arrays,
and to the routines that assemble, factor and substitute, so a whole solve runs without returning to
Python. The solvers work on several samples at once, one in each lane (element) of a SIMD vector.

A sample has inputs m and a solution u, which consists of one or more unknown fields, the *states*.
A *table* is an array with a row for each sample of a batch. A `System` holds the problem's
assemblers and constraints.
"""

from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import Assembler
from reprolab.fem.engine.batch import LaneBatch
from reprolab.fem.engine.norms import VANISHING_FRACTION
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import MAX_BACKWARD_ERROR, MIN_PIVOT_RATIO
from reprolab.fem.native.calls import AddressList, FieldValue, as_int32
from reprolab.fem.solvers.newton import (
    ANDERSON_DEPTH,
    MAX_FAST_CONTRACTION,
    MAX_STALL_ERROR,
    ROUND_OFF,
)

# The limit for a solve that later steps will improve: about 100 epsilons of single precision.
_MAX_INEXACT_BACKWARD_ERROR = 1e-5


class NativeEquations:
    """The `Equations` struct for one C++ solver, on the arrays of a batch.

    Parameters
    ----------
    batch
        The work arrays and the Jacobian's factors, for one sample in each lane. Its `points` are
        the current m and u, and its `target` makes arrays, structs and calls for that SIMD width.
    file
        The name of the solver's source file, without ".cpp".
    exact
        Whether each linear solve must be accurate to round-off. Otherwise later steps make up for
        its error, and a nonlinear problem uses factors in single precision, which are faster.
    jacobian_rows
        Each lane's m followed by its u, at which the Jacobian is assembled. By default it is
        assembled at `batch.points.rows`, like the residual.
    tolerance
        The relative error at which Newton's method stops, if not the solver's own.
    """

    def __init__(
        self,
        batch: LaneBatch,
        file: str,
        exact: bool,
        jacobian_rows: Array | None = None,
        tolerance: float | None = None,
    ) -> None:
        self._batch = batch
        self._file = file
        system, factors, target = batch.system, batch.factors, batch.target
        states = system.layout.states
        dirichlet_count = len(system.constraints.dirichlet.entries)
        in_float32 = not (exact or system.is_linear)

        shape_loads, other_terms = system.split_residual
        loads = None
        self._assemble_loads: Callable[[], None] | None = None
        if shape_loads:
            loads, self._assemble_loads = batch.points.bind(shape_loads)
        self.dirichlet_values = target.zeros(dirichlet_count)
        self.thresholds = target.struct(
            file,
            "thresholds",
            tolerance=tolerance or system.settings.tolerance,
            max_contraction=MAX_FAST_CONTRACTION,
            round_off_error=ROUND_OFF,
            max_stall_error=MAX_STALL_ERROR,
            vanishing_fraction=VANISHING_FRACTION,
            min_pivot_ratio=MIN_PIVOT_RATIO,
            max_backward_error=MAX_BACKWARD_ERROR if exact else _MAX_INEXACT_BACKWARD_ERROR,
        )
        self.struct = target.struct(
            file,
            "equations",
            size=states.size,
            state_count=len(states),
            state_starts=as_int32([*(state.start for state in states), states.size]),
            state_of=as_int32(states.repeat_per_entry(np.arange(len(states)))),
            row_starts=system.jacobian.pattern.indptr,
            columns=system.jacobian.pattern.indices,
            **_constraint_fields(system),
            dirichlet_values=self.dirichlet_values,
            dirichlet_gaps=target.zeros(dirichlet_count),  # prescribed minus current values
            constant_residual=system.constant_residual(1.0),  # terms without m or u, at full load
            shape_loads=loads,
            add_residual=self.assembly_calls(other_terms, factors.rhs),
            add_jacobian=self.assembly_calls(system.jacobian, factors.matrix, jacobian_rows),
            factor=factors.factor_float32_call if in_float32 else factors.factor_call,
            substitute=factors.substitute_float32_call if in_float32 else factors.substitute_call,
            check_solution=factors.check_call,
            u=batch.points.u,
            jacobian=factors.matrix,
            rhs=factors.rhs,
            solution=factors.solution,
            pivot_ratio=factors.pivot_ratio,
            backward_error=factors.backward_error,
            # Anderson acceleration keeps the recent updates and the recent estimates of u here.
            history=target.zeros(2 * (ANDERSON_DEPTH + 1) * states.size),
            thresholds=self.thresholds,
        )

    def assembly_calls(
        self, assembler: Assembler, out: Array, rows: Array | None = None
    ) -> AddressList:
        """Return the calls that add a form to `out`, at `rows` or else at the current m and u."""
        rows = self._batch.points.rows if rows is None else rows
        return AddressList([adder.call for adder in assembler.adders(out, rows)])

    def move_mesh(self, m: Array) -> None:
        """Give each lane the mesh of its row of m, with the loads that depend on that alone."""
        self._batch.points.move_mesh(slice(None), m)
        if self._assemble_loads:
            self._batch.points.loads[:] = 1
            self._assemble_loads()

    def run(
        self,
        routine: str,
        rows: Sequence[int],
        input_table: Array,
        dirichlet_table: Array,
        **arguments: FieldValue,
    ) -> None:
        """Run a C++ `BatchRoutine` with one of these rows of the tables in each lane.

        If there are fewer rows than lanes, the rows are repeated.
        """
        batch = self._batch
        row_of_lane = np.array(list(islice(cycle(rows), batch.width)), np.int64)
        if batch.system.variables.moving_mesh:  # the C++ code itself loads the inputs
            self.move_mesh(input_table[row_of_lane])
        call = batch.target.call(
            self._file,
            routine,
            equations=self.struct,
            rows=row_of_lane,
            input_size=input_table.shape[1],
            input_table=input_table,
            dirichlet_table=dirichlet_table,
            m=batch.points.m,
            **arguments,
        )
        call()


def valid_rows_and_dirichlet_table(system: System, m: Array) -> tuple[list[int], Array]:
    """Return the rows of m where the problem is well posed, and the table of Dirichlet values."""
    if system.variables.moving_mesh:
        system.variables.moving_mesh.prepare(m)
    rows = []
    dirichlet_table = np.zeros((len(m), len(system.constraints.dirichlet.entries)))
    for row, inputs in enumerate(m):
        try:
            system.check(inputs)  # raises if a coefficient is out of its range
            dirichlet_table[row] = system.constraints.values(inputs)
        except InputError:  # the Python solver will raise it again, with the sample's name
            continue
        rows.append(row)
    return rows, dirichlet_table


def _constraint_fields(system: System) -> dict[str, FieldValue]:
    """Return the fields that describe the Dirichlet, periodic and mean pressure conditions."""
    constraints = system.constraints
    dirichlet_entries = constraints.dirichlet.entries
    # If the pressure's level is free, its mean is set to zero. The weights compute that mean.
    pressure_span, pressure_weights = constraints.mean_pressure or (slice(0, 0), np.zeros(0))
    lifts = _lifts(system)
    return {
        "dirichlet_count": len(dirichlet_entries),
        "dirichlet_entries": as_int32(dirichlet_entries),
        "lift_count": len(lifts),
        "lifts": lifts,
        "periodic_count": len(constraints.periodic.repeated),
        "periodic_copies": as_int32(constraints.periodic.repeated),
        "periodic_sources": as_int32(constraints.periodic.sources),
        "pressure_start": pressure_span.start,
        "pressure_size": len(pressure_weights),
        "pressure_weights": pressure_weights,
    }


def _lifts(system: System) -> Array:
    """List the Jacobian's entries that lie in a Dirichlet column, but not in a Dirichlet row.

    Each has its row, its index among the matrix's values, and its index among the Dirichlet values.
    The solver uses them to move ("lift") the Dirichlet values to the right-hand side.
    """
    pattern = system.jacobian.pattern
    size = system.space.size
    dirichlet_entries = system.constraints.dirichlet.entries
    dirichlet_index = np.full(size, -1)
    dirichlet_index[dirichlet_entries] = np.arange(len(dirichlet_entries))
    rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
    column_indices = dirichlet_index[pattern.indices]
    entries = np.flatnonzero((column_indices >= 0) & (dirichlet_index[rows] < 0))
    return as_int32(np.column_stack([rows[entries], entries, column_indices[entries]]))
