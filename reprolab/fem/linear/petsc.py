"""PETSc's solvers, for a sparse matrix whose values change and whose pattern does not."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.parts import Part
from reprolab.spec.solver import Solver

# Unknowns, by dimension, from which the next method is the faster one.
_MULTIFRONTAL_FROM = {1: math.inf, 2: 50_000, 3: 2_000}
_MULTIGRID_FROM = {1: math.inf, 2: 1_000_000, 3: 15_000}
_FACTORIZATIONS = ("lu", "cholesky")
EXACT = 1e-11  # the relative residual at which an iterative solve stands in for a direct one

_prefixes = (f"reprolab{number}_" for number in itertools.count())


class LinearFailure(Exception):
    """The matrix is singular or not finite, or the iteration did not converge."""


class LinearSolver:
    """Cholesky while the matrix is symmetric positive definite, else LU with pivoting.

    Large systems get CG or GMRES with multigrid. Only the `free` rows and columns count.
    """

    def __init__(
        self, pattern: csr_array, parts: Sequence[Part], free: Array, settings: Solver
    ) -> None:
        size = pattern.shape[0]
        self._own = {name.lstrip("-"): value for name, value in settings.petsc.items()}
        self._multifrontal = size >= _MULTIFRONTAL_FROM[parts[0].dimension]
        self._iterative = _is_iterative(settings, self._own, size, parts)
        if self._iterative and self._own.get("ksp_type") == "preonly":
            raise InputError(
                "solver.petsc: preonly solves nothing unless pc_type is lu or cholesky"
            )
        block = parts[0].components if len(parts) == 1 else 1

        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        left_out = ~(free[rows] & free[pattern.indices])
        self._zeroed = np.flatnonzero(left_out)
        self._diagonal = np.flatnonzero(rows == pattern.indices)
        self._ones = self._diagonal[~free]
        self._values = np.zeros(pattern.nnz)
        self._scale = 1.0
        keys = rows * np.int64(size) + pattern.indices
        self._upper = np.flatnonzero((rows < pattern.indices) & ~left_out)
        self._ends = rows[self._upper], pattern.indices[self._upper]
        self._lower = np.searchsorted(keys, self._ends[1] * np.int64(size) + self._ends[0])
        self._matrix = PETSc.Mat().createAIJWithArrays(
            pattern.shape,
            (pattern.indptr, pattern.indices, self._values),
            block,
            comm=PETSc.COMM_SELF,
        )
        if self._iterative and block == parts[0].dimension > 1:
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
        # PETSc's thresholds are absolute, and the rows left out are ones: so are these, about.
        self._scale = _inverse_size(self._values)
        self._values *= self._scale
        self._values[self._ones] = 1
        self._matrix.stateIncrease()
        if self._iterative:
            # Or multigrid would keep its first coarsening, and results would depend on order.
            while self._solvers:
                self._solvers.popitem()[1].destroy()
        self._definite = self._may_be_definite() and self._set_up(definite=True)
        if not self._definite and not self._set_up(definite=False):
            raise LinearFailure("the Jacobian is singular")

    def solve(self, right: Array, transpose: bool = False, accuracy: float = EXACT) -> Array:
        solver = self._solvers[self._definite]
        if self._iterative:
            solver.setTolerances(rtol=min(accuracy, float(self._own.get("ksp_rtol", 1))))
        unit = _inverse_size(right)
        np.multiply(right, unit, out=self._right.array)
        solve = solver.solveTranspose if transpose and not self._definite else solver.solve
        solve(self._right, self._solution)
        if (reason := solver.getConvergedReason()) >= 0:
            return np.asarray(self._solution.array_r * (self._scale / unit))
        if self._iterative and self._definite and self._set_up(definite=False):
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

    def _create(self, definite: bool) -> Any:
        solver = PETSc.KSP().create(PETSc.COMM_SELF)
        solver.setOptionsPrefix(prefix := next(_prefixes))
        solver.setOperators(self._matrix)
        database, options = PETSc.Options(prefix), self._defaults(definite) | self._own
        for name, value in options.items():
            database[name] = value
        try:
            solver.setFromOptions()
            solver.setUp()
        except PETSc.Error as error:
            if not self._own:
                raise
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(f"solver.petsc: PETSc refused the options: {cause}") from None
        finally:
            for name in options:
                del database[name]
        return solver

    def _defaults(self, definite: bool) -> dict[str, Any]:
        metis = PETSc.Sys.hasExternalPackage("metis")
        if self._iterative:
            return {
                "ksp_type": "cg" if definite else "gmres",
                "pc_type": "gamg",
                "ksp_max_it": 1000,
                "ksp_gmres_restart": 100,
            }
        direct = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
        if definite and not self._multifrontal and "pc_type" not in self._own:
            return direct | {"pc_factor_mat_ordering_type": "metisnd" if metis else "nd"}
        return direct | {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 5 if metis else 2,  # ordering
            "mat_mumps_icntl_14": 50,  # percent of room for pivoting
            "mat_mumps_icntl_24": int(definite),  # counts zero pivots
            # An analysis that looked at values would tie results to the first matrix seen.
            "mat_mumps_icntl_6": 0,
            "mat_mumps_icntl_8": 0 if definite else 7,
            "mat_mumps_icntl_12": 1,
        }


def _is_iterative(settings: Solver, own: dict[str, Any], size: int, parts: Sequence[Part]) -> bool:
    if "pc_type" in own:
        return own["pc_type"] not in _FACTORIZATIONS
    if settings.linear == "auto":  # multigrid fails on saddle points
        return size >= _MULTIGRID_FROM[parts[0].dimension] and len(parts) == 1
    return settings.linear == "iterative"


def _inverse_size(values: Array) -> float:
    """A power of two, by which scaling rounds nothing."""
    return float(np.ldexp(1.0, -np.clip(np.frexp(np.abs(values).max())[1], -500, 500)))
