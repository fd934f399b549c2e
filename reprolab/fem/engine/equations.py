"""The discrete equations R(m, u) = 0 at one sample's inputs m: the interface of all our solvers.

The state u is a flat vector with the values of all unknown fields ("states"), R is the residual,
and J = dR/du is the Jacobian. Newton solves, Newton corrections of a guess, and adjoints use only
`Equations`, and do not know how its linear systems are solved. That is the job of a back end, which
is a subclass. The one for PETSc is here, and the others are in `lane_backend` and `krylov_backend`.

Entries of u that a Dirichlet or periodic condition fixes are *constrained*, and the rest are
*free*. The *load* scales the external forces and the Dirichlet values during load stepping. A
`System` holds the compiled forms and the constraints, which all samples share.

Of the constraints' methods, `dirichlet_part` reads the Dirichlet entries, and `impose` sets them.
`restrict` reduces a right-hand side to the free equations. `prolong` fills in a solution's periodic
entries, and gives the pressure of an enclosed flow a mean of zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.engine.system import System
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.petsc import LinearFailure, LinearSolver

# The round-off in a row of the residual, relative to the size of its terms. It is 45 machine
# epsilons, which allows for the sums over quadrature points and cells.
RESIDUAL_NOISE = 1e-14


class BackendFailure(BaseException):
    """This back end cannot solve this sample, so the caller must try the next back end.

    It is not an `Exception`, so that no handler within a solver mistakes it for its own failure.
    """


class Equations(ABC):
    """A system at fixed inputs, with the one Jacobian that was last passed to `linearize`.

    A back end implements `_factor`, `_solve`, and the abstract members for the factored matrix and
    its transpose.
    """

    is_iterative = False  # whether a solve stops at the accuracy that it is asked for

    def __init__(self, system: System, m: Array) -> None:
        self.system = system
        self.constraints = system.constraints.at(m)
        self.m = m
        self.dirichlet_values = self.constraints.values(m)  # the Dirichlet values at the full load
        self.load = 1.0
        self._factored_load: float | None = None

    @abstractmethod
    def _factor(self, u: Array) -> None:
        """Prepare to solve with the Jacobian at u, or raise a LinearFailure."""

    @abstractmethod
    def _solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        """Solve with the free rows and columns of the factored Jacobian."""

    @property
    @abstractmethod
    def factored_jacobian(self) -> csr_array:
        """The Jacobian of the last `linearize`, including its constrained rows and columns."""

    @abstractmethod
    def transposed_solver(self) -> Callable[[Array], Array]:
        """Return a function that solves with the transpose, for rows of right-hand sides."""

    @property
    def allows_inexact_solves(self) -> bool:
        """Whether the error that an inexact solve leaves will show in the next solve.

        Multigrid can miss a nearly singular mode, unless the Jacobian is known to be definite.
        """
        return not self.is_iterative or self.system.is_definite

    def residual(self, u: Array) -> Array:
        """Return R(m, u). The constrained rows are as assembled, and so hold the reactions."""
        return np.asarray(self._varying_residual(u) + self.system.constant_residual(self.load))

    def jacobian(self, u: Array) -> csr_array:
        """Assemble the Jacobian at u. The factored Jacobian is not affected."""
        return self.assemble_matrix(self.system.jacobian, u)

    def assemble_matrix(self, assembler: MatrixAssembler, u: Array) -> csr_array:
        """Assemble any matrix at m and u, which assemblers take joined into one `row`."""
        return assembler(self.system.variables.row(self.m, u), self.load)

    def abs_products(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return |J| a and |J| b, where |J| has the absolute values of the factored Jacobian."""
        magnitudes = abs(self.factored_jacobian)
        return magnitudes @ a, magnitudes @ b

    def linearize(self, u: Array) -> None:
        """Assemble and factor the Jacobian at u, or raise a LinearFailure."""
        if self.system.is_linear and self._factored_load == self.load:
            return
        self._factored_load = None
        rigid_modes = self.constraints.rigid_body_modes.at(self.m)
        try:
            self._factor(u)
        finally:
            # A body that can move freely makes J singular, whether or not the solver has noticed.
            # That cause tells the user more than the solver's own error, which it replaces.
            if rigid_modes and (cause := rigid_modes.why_singular(self.factored_jacobian)):
                raise LinearFailure(cause)
        self._factored_load = self.load

    def update(self, u: Array, accuracy: Accuracy = EXACT, residual: Array | None = None) -> Array:
        """Return -J^-1 R(m, u) for the factored Jacobian.

        Adding it to u also imposes the constraints. Pass `residual` if it is already known.
        """
        constraints = self.constraints
        gaps = self.load * self.dirichlet_values - constraints.dirichlet_part(u)
        if residual is None:
            residual = self.residual(u)
        rhs = self._lift(-residual, gaps)
        # With a row for each of several samples, a NaN must not stop the others.
        if rhs.ndim == 1 and not np.isfinite(rhs @ rhs):
            raise LinearFailure("the residual is not finite")
        return constraints.prolong(constraints.impose(self._solve(rhs, accuracy), gaps), u)

    def advance(self, u: Array, update: Array | float) -> Array:
        """Return u + update, with the Dirichlet and periodic values exact instead of rounded."""
        result = self.constraints.impose(u + update, self.load * self.dirichlet_values)
        return self.constraints.periodic.copy_to_repeated(result)

    def solve_linearized(self, rhs: Array) -> Array:
        """Solve the linearized equations for each row of `rhs`.

        In its Dirichlet entries, a row holds the values that the solution must have there. If
        a closed flow's mesh moves, the sum of its pressure entries is that of `MovingMeanPressure`.
        """
        constraints = self.constraints
        solutions = []
        for row in rhs:
            gaps = constraints.dirichlet_part(row)
            solution = self._solve(self._lift(row.copy(), gaps), EXACT)
            solutions.append(constraints.prolong(constraints.impose(solution, gaps)))
        result = np.array(solutions)
        if mean := constraints.moving_mean:
            result[:, mean.span] += mean.total(rhs) / mean.weights(self.m).sum()
        return result

    def metric(self, norm: Norm, reference: Array) -> Metric:
        """Return the norm in which each state counts relative to its size in `reference`."""
        return Metric(norm, self.abs_products, reference)

    def errors(self, norm: Norm, u: Array, reference: Array) -> list[float]:
        """Return the error of u relative to `reference`, for each state."""
        return self.metric(norm, reference).errors(u - reference, reference)

    def round_off_scales(self, u: Array, metric: Metric) -> Array:
        """Return what each entry's round-off is relative to: the largest value of its state.

        For a state that is nearly zero, `metric` derives a scale from the other states instead.
        """
        states = self.system.layout.states
        largest = states.repeat_per_entry(
            np.array([np.abs(u[state.row_slice]).max() for state in states])
        )
        return np.maximum(largest, metric.vanishing_scales)

    def residual_above_noise(self, residual: Array, terms: Array) -> Array:
        """Return by how much each row of the residual exceeds its round-off, which may be negative.

        `terms` is the size of each row's terms, which is |J| times the `round_off_scales`.
        """
        free_residual = self.constraints.restrict(residual.copy())
        return np.asarray(np.abs(free_residual) - RESIDUAL_NOISE * terms)

    def _varying_residual(self, u: Array) -> Array:
        """Assemble the terms of the residual that depend on m or u."""
        return self.system.varying_residual(self.system.variables.row(self.m, u), self.load)

    def _lift(self, rhs: Array, gaps: Array) -> Array:
        """Return the right-hand side of the free unknowns, if the Dirichlet values move by `gaps`.

        It overwrites `rhs`.
        """
        if gaps.any():
            rhs -= self.factored_jacobian @ self.constraints.impose(np.zeros_like(rhs), gaps)
        return self.constraints.restrict(rhs)


class PetscEquations(Equations):
    """The back end that solves with PETSc.

    All samples use one solver in turn. So a solver for the transpose is valid only until the next
    sample is linearized.
    """

    def __init__(self, system: System, solver: LinearSolver, m: Array) -> None:
        super().__init__(system, m)
        self._solver = solver
        self._factored = system.jacobian.pattern
        self.is_iterative = solver.is_iterative

    def _factor(self, u: Array) -> None:
        self._factored = self.jacobian(u)
        self._solver.factor(self._factored)

    def _solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        return self._solver.solve(rhs, tolerance=accuracy.relative)

    @property
    def factored_jacobian(self) -> csr_array:
        return self._factored

    def transposed_solver(self) -> Callable[[Array], Array]:
        return lambda rhs: np.array([self._solver.solve(row, transpose=True) for row in rhs])
