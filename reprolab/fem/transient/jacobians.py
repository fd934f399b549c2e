"""Solve linear systems with the Jacobian of one time step, for a group of samples at once.

The Newton step that corrects a guessed trajectory and the forward derivative (tangent) need the
Jacobian, and the adjoint needs its transpose. The samples are factorized side by side in the
processor's SIMD lanes, one per lane. A sample falls back on PETSc if our SIMD solver is
unavailable, or if the factors in its lane are not accurate.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.assembly.kernels import Adder
from reprolab.fem.constraints.constraints import Constraints
from reprolab.fem.engine.structure import JacobianStructure
from reprolab.fem.linear.factors import MAX_REFINEMENTS, Factors
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.native.lanes import SimdTarget
from reprolab.fem.transient.stepping import TimeStepper


class _Workspace(NamedTuple):
    """The memory and the compiled kernels for one number of lanes."""

    factors: Factors
    points: Array  # (row size, lanes): where the Jacobian is evaluated
    kernels: list[Adder]  # they read `points` and add to `factors.matrix`


class StepJacobians:
    """Call `linearize` at each time step, and then `solve` as often as needed.

    `stepper` holds the equations of one step and their solvers. With `transposed`, the systems have
    the Jacobian's transpose.
    """

    def __init__(self, stepper: TimeStepper, transposed: bool) -> None:
        self._stepper = stepper
        self._system = stepper.system
        self._transposed = transposed
        self._workspaces: dict[SimdTarget, _Workspace] = {}
        self._points = np.zeros((0, 0))
        self._factors: Factors | None = None
        self._has_valid_factors = np.zeros(0, bool)  # by sample

    def linearize(self, points: Array, rate: float, previous_rate: float | None) -> None:
        """Assemble and factorize the Jacobians, unless the last factors still hold.

        Parameters
        ----------
        points : (samples, row size) array
            The rows, from `variables.row`, of the step's inputs (parameters, time and earlier
            states) and the new state.
        rate
            The time scheme's coefficient of the new state in du/dt.
        previous_rate
            The `rate` of the last call, or None if that was not for the same samples.
        """
        self._points = points
        if rate == previous_rate and self._stepper.has_constant_jacobian:
            return
        count = len(points)
        self._factors = None
        self._has_valid_factors = np.zeros(count, bool)
        lanes = self._stepper.lanes_for(count)
        structure = self._stepper.engine.structure
        # `lanes` is the SIMD configuration, and `structure` the sparsity pattern with its symbolic
        # factorization. If either is None, `solve` uses PETSc.
        if not (lanes and structure):
            return
        if lanes not in self._workspaces:
            self._workspaces[lanes] = self._build_workspace(structure, lanes)
        workspace = self._workspaces[lanes]
        workspace.points[:, :count] = points.T
        workspace.factors.matrix[:] = 0
        for kernel in workspace.kernels:
            kernel.call()
        self._factors = workspace.factors
        # `factor` returns whether each lane's factorization can be used.
        self._has_valid_factors = workspace.factors.factor()[:count]

    def solve(self, rhs: Array) -> Array:
        """Solve for right-hand sides of shape (samples, state size).

        The solutions are zero in the Dirichlet entries, and NaN for a sample whose solve fails.
        """
        constraints, factors = self._constraints_at(self._points), self._factors
        count = len(rhs)
        solutions = np.full(rhs.shape, np.nan)
        is_solved = self._has_valid_factors
        if factors is not None:
            # `restrict` removes the constrained equations (Dirichlet, periodic, mean pressure), and
            # `prolong` makes the solution periodic, with a mean pressure of zero.
            factors.rhs[:, :count] = constraints.restrict(rhs.copy()).T
            is_lane_used = np.arange(factors.rhs.shape[1]) < count
            # Each lane reports how many accuracy checks it failed. Each failure is followed by a
            # step of iterative refinement, up to `MAX_REFINEMENTS` of them.
            is_solved = is_solved & (factors.solve(is_lane_used)[:count] <= MAX_REFINEMENTS)
            solutions = constraints.prolong(factors.solution.T[:count].copy())
        for sample in np.flatnonzero(~is_solved):
            solutions[sample] = self._solve_with_petsc(
                self._points[sample], rhs[sample, None].copy()
            )
        return solutions

    def _constraints_at(self, points: Array) -> Constraints:
        constraints = self._system.constraints.at(points[..., : self._system.layout.inputs.size])
        return constraints.for_adjoint if self._transposed else constraints

    def _solve_with_petsc(self, point: Array, rhs: Array) -> Array | float:
        constraints = self._constraints_at(point)
        input_size = self._system.layout.inputs.size
        inputs, state, _ = np.split(point, [input_size, input_size + self._system.space.size])
        with suppress(LinearFailure, InputError):
            if np.isfinite(point.sum() + rhs.sum()):
                equations = self._stepper.engine.petsc_equations(inputs)
                equations.linearize(state)
                if self._transposed:
                    return constraints.prolong(
                        equations.transposed_solver()(constraints.restrict(rhs))
                    )
                if mean := constraints.moving_mean:
                    mean.replace_total(rhs, np.zeros(1))  # for a mean pressure of zero
                # `impose` sets the Dirichlet entries to 0.
                return equations.solve_linearized(constraints.impose(rhs, 0))
        return np.nan

    def _build_workspace(self, structure: JacobianStructure, lanes: SimdTarget) -> _Workspace:
        factors = structure.factors(lanes)
        points = lanes.zeros(self._system.variables.row_size)
        assembler = self._transpose_assembler if self._transposed else self._system.jacobian
        return _Workspace(factors, points, assembler.adders(factors.matrix, points))

    @cached_property
    def _transpose_assembler(self) -> MatrixAssembler:
        return MatrixAssembler(ufl.adjoint(self._system.jacobian_form), self._system.variables)
