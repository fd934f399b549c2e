"""Solving with a sparse matrix whose values change and whose pattern does not."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.linear.method import LinearMethod
from reprolab.fields.parts import Part
from reprolab.spec.solver import Solver

EXACT = 1e-11  # the relative residual at which an iterative solve stands in for a direct one

_prefixes = (f"reprolab{number}_" for number in itertools.count())


class LinearFailure(Exception):
    """The matrix is singular or not finite, or the iteration did not converge."""


class LinearSolver:
    """Cholesky while the matrix is symmetric positive definite, else LU with pivoting.

    Large systems get CG or GMRES with multigrid. Rows and columns of `fixed` are left out.
    """

    def __init__(
        self, pattern: csr_array, parts: Sequence[Part], fixed: Array, settings: Solver
    ) -> None:
        size = pattern.shape[0]
        self._method = LinearMethod(settings, size, parts[0].dimension, mixed=len(parts) > 1)
        block = 1 if parts[1:] else parts[0].components
        self.iterative = self._method.iterative

        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        on_fixed = np.isin(rows, fixed) | np.isin(pattern.indices, fixed)
        self._zeroed = np.flatnonzero(on_fixed)
        self._diagonal = np.flatnonzero(rows == pattern.indices)
        self._fixed = fixed
        self._values = np.zeros(pattern.nnz)
        self._scale = 1.0
        keys = rows * np.int64(size) + pattern.indices
        self._upper = np.flatnonzero((rows < pattern.indices) & ~on_fixed)
        self._ends = rows[self._upper], pattern.indices[self._upper]
        self._lower = np.searchsorted(keys, self._ends[1] * np.int64(size) + self._ends[0])
        self._matrix = PETSc.Mat().createAIJWithArrays(
            pattern.shape,
            (pattern.indptr, pattern.indices, self._values),
            block,
            comm=PETSc.COMM_SELF,
        )
        if self.iterative and block == parts[0].dimension > 1:
            coordinates = PETSc.Vec().createWithArray(
                parts[0].coordinates, bsize=block, comm=PETSc.COMM_SELF
            )
            self._matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        self._right, self._solution = self._matrix.createVecs()
        self._solvers: dict[bool, Any] = {}
        self._definite = True

    def factor(self, matrix: csr_array) -> None:
        if not np.isfinite(matrix.data.sum()):
            raise LinearFailure("the Jacobian is not finite")
        self._values[:] = matrix.data
        self._values[self._zeroed] = 0
        # PETSc's thresholds are absolute, and the fixed rows are ones: so are these, about.
        self._scale = _inverse_size(self._values)
        self._values *= self._scale
        self._values[self._diagonal[self._fixed]] = 1
        self._matrix.stateIncrease()
        if self.iterative:
            # Or multigrid would keep its first coarsening, and results would depend on order.
            self._forget_solvers()
        self._definite = self._may_be_definite() and self._set_up(definite=True)
        if not self._definite and not self._set_up(definite=False):
            raise LinearFailure("the Jacobian is singular")

    def solve(self, right: Array, transpose: bool = False, accuracy: float = EXACT) -> Array:
        solver = self._solvers[self._definite]
        if self.iterative:
            solver.setTolerances(rtol=min(accuracy, float(self._method.own.get("ksp_rtol", 1))))
        unit = _inverse_size(right)
        np.multiply(right, unit, out=self._right.array)
        solve = solver.solveTranspose if transpose and not self._definite else solver.solve
        solve(self._right, self._solution)
        if (reason := solver.getConvergedReason()) >= 0:
            return np.asarray(self._solution.array_r * (self._scale / unit))
        if self.iterative and self._definite and self._set_up(definite=False):
            self._definite = False
            return self.solve(right, transpose, accuracy)
        raise LinearFailure(f"the linear solver failed with PETSc's reason {reason}")

    def _may_be_definite(self) -> bool:
        """Entry by entry, so that no part of the matrix hides behind a larger one."""
        if (diagonal := self._values[self._diagonal]).min() <= 0:
            return False
        roots = np.sqrt(diagonal)
        skew = np.abs(self._values[self._upper] - self._values[self._lower])
        return bool((skew <= 1e-13 * roots[self._ends[0]] * roots[self._ends[1]]).all())

    def _set_up(self, definite: bool) -> bool:
        if definite not in self._solvers:
            self._solvers[definite] = self._create(definite)
        preconditioner = self._solvers[definite].getPC()
        preconditioner.setUp()  # the KSP's own setUp would leave this to the first solve
        if preconditioner.getFailedReason():
            self._solvers.pop(definite).destroy()  # PETSc remembers a failure
            return False
        if preconditioner.getType() != "cholesky":
            return True
        if not definite:
            raise InputError(
                "solver.petsc: the Jacobian is not symmetric positive definite; use lu"
            )
        negative, zero, _ = preconditioner.getFactorMatrix().getInertia()
        return bool(negative == zero == 0)

    def _forget_solvers(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _create(self, definite: bool) -> Any:
        solver = PETSc.KSP().create(PETSc.COMM_SELF)
        solver.setOptionsPrefix(prefix := next(_prefixes))
        solver.setOperators(self._matrix)
        database, options = PETSc.Options(prefix), self._method.options(definite)
        for name, value in options.items():
            database[name] = value
        try:
            solver.setFromOptions()
            solver.setUp()
        except PETSc.Error as error:
            if not self._method.own:
                raise
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(f"solver.petsc: PETSc refused the options: {cause}") from None
        finally:
            for name in options:
                del database[name]
        return solver


def _inverse_size(values: Array) -> float:
    """A power of two, by which scaling rounds nothing."""
    return float(np.ldexp(1.0, -np.clip(np.frexp(np.abs(values).max())[1], -500, 500)))
