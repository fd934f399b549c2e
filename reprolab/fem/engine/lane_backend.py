"""The back end that gives each sample its own sparse factorization, in the lanes of SIMD vectors.

A sample is one value m of the PDE's inputs, and u is its state. A lane is one element of a SIMD
vector, and so one column of the arrays of a `LaneBatch`, whose operations serve all lanes at once.

`LaneEquations` is one sample in one lane. It writes its arguments into its column, waits until the
scheduler has run the operation for all lanes, and reads its column of the result.
`LockstepEquations` holds a sample in every lane, and needs no scheduler.

The factorization does not pivot, so its pivots and its solves' backward errors are checked. Each
failed check of a solve leads to a step of iterative refinement. If a pivot is too small or
refinement does not help, `BackendFailure` sends the sample to another back end.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import LaneMatrices, MatrixAssembler, with_values
from reprolab.fem.engine.batch import LaneBatch, LaneIndex
from reprolab.fem.engine.equations import BackendFailure, Equations
from reprolab.fem.engine.scheduler import WaitFor, serve_immediately
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.factors import MAX_REFINEMENTS

# A residual this small beside the largest row's terms is round-off: a few machine epsilons.
_RESIDUAL_FLOOR = 1e-15


class LaneEquations(Equations):
    """One sample's equations. `wait_for(name)` returns once the batch has run that operation."""

    def __init__(self, batch: LaneBatch, lane: LaneIndex, wait_for: WaitFor, m: Array) -> None:
        super().__init__(batch.system, m)
        self._batch = batch
        self._lane = lane
        self._wait_for = wait_for
        # A point is m, u and `load`, the factor on the loads. Residuals and Jacobians are assembled
        # at `points`, and the Jacobian that gets factored at `linearization_points`.
        batch.points.set_inputs(lane, m)
        batch.linearization_points.set_inputs(lane, m)
        self._factored: csr_array | None = None
        # Solves are checked until the current factors have passed once without refinement.
        self._is_verified = False

    def _factor(self, u: Array) -> None:
        self._batch.linearization_points.set_state(self._lane, u, self.load)
        self._factored = None
        self._is_verified = False
        self._wait_for("factor")
        self._require(self._batch.has_valid_pivots[self._lane])

    def _solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        batch, lane = self._batch, self._lane
        batch.factors.rhs[:, lane] = rhs.T
        batch.check_next_solve[lane] = not self._is_verified
        self._wait_for("solve")
        self._record_checks(batch.failed_checks[lane], rhs)
        return self._read_lane(batch.factors.solution)

    @property
    def factored_jacobian(self) -> csr_array:
        if self._factored is None:
            self._factored = self._read_matrix(self._batch.factors.matrix)
        return self._factored

    def transposed_solver(self) -> Callable[[Array], Array]:
        """Return a solver with a copy of the factors, which stays valid if the lane is reused."""
        solve = partial(self._batch.factors.inverse_of_lane(self._lane), transposed=True)
        return partial(_solve_transposed, solve, self.factored_jacobian, self.constraints.free)

    def jacobian(self, u: Array) -> csr_array:
        self._batch.points.set_state(self._lane, u, self.load)
        self._wait_for("jacobian")
        return self._read_matrix(self._batch.jacobians)

    def abs_products(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return |J| a and |J| b, where |J| has the absolute values of the factored Jacobian."""
        factors, size = self._batch.factors, self.system.space.size
        factors.abs_input[:size, self._lane] = a.T
        factors.abs_input[size:, self._lane] = b.T
        self._wait_for("abs_products")
        return self._read_lane(factors.abs_output[:size]), self._read_lane(
            factors.abs_output[size:]
        )

    def _varying_residual(self, u: Array) -> Array:
        """Return the residual without the terms that depend on neither m nor u."""
        self._batch.points.set_state(self._lane, u, self.load)
        self._wait_for("residual")
        return self._read_lane(self._batch.residuals)

    def _read_lane(self, values: Array) -> Array:
        return values[:, self._lane].copy().T

    def _read_matrix(self, values: Array) -> csr_array:
        return with_values(self.system.jacobian.pattern, self._read_lane(values))

    def _require(self, is_valid: Array) -> None:
        if not is_valid:
            raise BackendFailure

    def _record_checks(self, failed_checks: Array, rhs: Array) -> None:
        self._require(failed_checks <= MAX_REFINEMENTS)
        if not self._is_verified:  # a zero right-hand side passes whatever the factors
            self._is_verified = not failed_checks and bool(rhs.any())


class LockstepEquations(LaneEquations):
    """The equations of one sample in each lane. The Jacobian must be symmetric.

    The inputs m and all other vectors have a row for each lane, and a matrix is a `LaneMatrices`,
    which multiplies each such row by its own lane's matrix. This suits a task that does the
    same few operations for every sample. On a small mesh, the scheduler's switching between samples
    would take longer than their arithmetic. A sample that fails a check raises nothing, but becomes
    False in `is_valid`.
    """

    def __init__(self, batch: LaneBatch, m: Array) -> None:
        super().__init__(batch, slice(None), serve_immediately(batch), m)
        self.is_valid = np.ones(batch.width, bool)

    def transposed_solver(self) -> Callable[[Array], Array]:
        return partial(self._solve, accuracy=EXACT)

    def assemble_matrix(self, assembler: MatrixAssembler, u: Array) -> csr_array:
        self._batch.points.set_state(self._lane, u, self.load)
        values, assemble = self._batch.bind(assembler)  # an array, and a function that fills it
        assemble()
        return LaneMatrices(assembler, values)

    def _read_matrix(self, values: Array) -> csr_array:
        return LaneMatrices(self.system.jacobian, values)

    def _require(self, is_valid: Array) -> None:
        self.is_valid &= is_valid

    def _record_checks(self, failed_checks: Array, rhs: Array) -> None:
        self._require(failed_checks == 0)
        self._is_verified = True


def _solve_transposed(
    solve: Callable[[Array], Array], matrix: csr_array, free: Array, rhs: Array
) -> Array:
    """Solve x @ matrix = row for each row of `rhs`, by `solve` with iterative refinement.

    Only the entries that `free` marks count. To save time, the residual is checked for one generic
    linear combination of the rows instead of for each.
    """
    solutions = solve(rhs)
    combination = np.cos(np.arange(len(rhs)))
    for _ in range(MAX_REFINEMENTS):
        x = combination @ solutions
        residual = combination @ rhs - x @ matrix
        terms = np.abs(x) @ abs(matrix)
        # EXACT is the accuracy that is asked of a direct solve.
        allowed = EXACT.relative * terms + _RESIDUAL_FLOOR * terms.max()
        if (np.abs(residual) <= allowed)[free].all():
            return solutions
        solutions += solve(rhs - solutions @ matrix)
    # This may run after the sample has left its lane, when `BackendFailure` could no longer move it
    # to another back end. So it is solved here by SuperLU, which pivots.
    factors = splu(matrix[free][:, free].tocsc())
    solutions[:, free] = factors.solve(rhs[:, free].T, "T").T
    return solutions
