"""A system at given inputs: the one interface of all algorithms, and its back end in PETSc."""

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

NOISE = 1e-14  # of the sizes of a residual's terms


class Unsound(BaseException):
    """This sample needs another back end. No handler in a task may take that for its own fault."""


class Equations(ABC):
    """It holds one Jacobian to solve with. A back end writes the abstract methods."""

    is_iterative = False  # whether a solve stops at the accuracy that it is asked for

    def __init__(self, system: System, m: Array) -> None:
        self.system, self.constraints, self.m = system, system.constraints, m
        self.prescribed = self.constraints.values(m)  # at the full load
        self.load = 1.0
        self._factored_at: float | None = None  # the load

    @property
    def sees_soft_modes(self) -> bool:
        """Whether a loose solve shows what it leaves. Multigrid can miss a nearly singular mode."""
        return not self.is_iterative or self.system.is_definite

    def _varying(self, u: Array) -> Array:
        """The residual's terms that hold m or u."""
        return self.system.varying(self.system.variables.row(self.m, u), self.load)

    def jacobian(self, u: Array) -> csr_array:
        return self.assembled(self.system.jacobian, u)

    @abstractmethod
    def _factor(self, u: Array) -> None:
        """Get ready to solve with the Jacobian at u, or raise a LinearFailure."""

    @property
    @abstractmethod
    def factored(self) -> csr_array:
        """The Jacobian at the last `linearize`, whole."""

    @abstractmethod
    def _solve(self, right: Array, accuracy: Accuracy) -> Array:
        """In the free entries."""

    @abstractmethod
    def transposed(self) -> Callable[[Array], Array]:
        """The same with the transpose, for rows of right-hand sides."""

    def sizes(self, a: Array, b: Array) -> tuple[Array, Array]:
        """|factored| a and |factored| b."""
        sizes = abs(self.factored)
        return sizes @ a, sizes @ b

    def assembled(self, assembler: MatrixAssembler, u: Array) -> csr_array:
        return assembler(self.system.variables.row(self.m, u), self.load)

    def residual(self, u: Array) -> Array:
        """R(m, u), with the Dirichlet rows as assembled."""
        return np.asarray(self._varying(u) + self.system.steady(self.load))

    def linearize(self, u: Array) -> None:
        if self.system.is_linear and self._factored_at == self.load:
            return
        self._factored_at, floating = None, self.constraints.floating
        try:
            self._factor(u)
        finally:  # a cause, if there is one, says more than the solver's failure
            if floating and (cause := floating.why_singular(self.factored)):
                raise LinearFailure(cause)
        self._factored_at = self.load

    def update(self, u: Array, accuracy: Accuracy = EXACT, residual: Array | None = None) -> Array:
        """-J^-1 R(m, u) for the J last factored. Adding it also imposes the constraints."""
        constraints = self.constraints
        gaps = self.load * self.prescribed - constraints.read(u)
        right = self._lifted(-(self.residual(u) if residual is None else residual), gaps)
        if right.ndim == 1 and not np.isfinite(right @ right):  # samples in step fail by NaN
            raise LinearFailure("the residual is not finite")
        return constraints.prolong(constraints.impose(self._solve(right, accuracy), gaps), u)

    def tangent(self, changes: Array) -> Array:
        """(dH/du)^-1 for each row, with H as in `Constraints`."""
        return np.array(list(map(self._tangent, changes)))

    def _tangent(self, change: Array) -> Array:
        gaps = self.constraints.read(change)
        solved = self._solve(self._lifted(change.copy(), gaps), EXACT)
        return self.constraints.prolong(self.constraints.impose(solved, gaps))

    def _lifted(self, right: Array, gaps: Array) -> Array:
        """In place: what is left to balance once the prescribed values have moved by `gaps`."""
        if gaps.any():
            right -= self.factored @ self.constraints.impose(np.zeros_like(right), gaps)
        return self.constraints.restrict(right)

    def advance(self, u: Array, update: Array | float) -> Array:
        """u + update, with Dirichlet and periodic values exact instead of rounded."""
        exact = self.constraints.impose(u + update, self.load * self.prescribed)
        return self.constraints.ties.spread(exact)

    def metric(self, norm: Norm, reference: Array) -> Metric:
        return Metric(norm, self.sizes, reference)

    def errors(self, norm: Norm, u: Array, better: Array) -> list[float]:
        """By state: how far u is from a better one, relative to that."""
        return self.metric(norm, better).errors(u - better, better)

    def levels(self, u: Array, metric: Metric) -> Array:
        """For each entry, its state's largest value: what round-off is relative to."""
        states = self.system.layout.states
        largest = states.spread(np.array([np.abs(u[state.span]).max() for state in states]))
        return np.maximum(largest, metric.noise_levels)

    def beyond_round_off(self, residual: Array, terms: Array) -> Array:
        """How far each row of a residual is above noise, or below. `terms` is |J| levels."""
        return np.asarray(np.abs(self.constraints.restrict(residual.copy())) - NOISE * terms)


class PetscEquations(Equations):
    """Samples use one solver in turn, so `transposed` serves only until the next one's."""

    def __init__(self, system: System, solver: LinearSolver, m: Array) -> None:
        super().__init__(system, m)
        self._solver, self._factored = solver, system.jacobian.pattern
        self.is_iterative = solver.is_iterative

    def _factor(self, u: Array) -> None:
        self._factored = self.jacobian(u)
        self._solver.factor(self._factored)

    @property
    def factored(self) -> csr_array:
        return self._factored

    def _solve(self, right: Array, accuracy: Accuracy) -> Array:
        return self._solver.solve(right, accuracy=accuracy.relative)

    def transposed(self) -> Callable[[Array], Array]:
        return lambda rows: np.array([self._solver.solve(row, True) for row in rows])
