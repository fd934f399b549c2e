"""Running a task for each sample of a batch: in vector lanes where they serve, else with PETSc."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import naming, warn
from reprolab.fem.engine.backend import Engine, PetscEngine
from reprolab.fem.engine.batch import Batch, batch_for
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.lanes import side_by_side
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import MOST_UNKNOWNS, factors_for
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.fem.native.lanes import NoLanes, target
from reprolab.fields.parts import Part
from reprolab.spec.solver import Solver

type Labels = Sequence[str] | None  # name the rows of a batch in errors; else their numbers do


class Runner:
    def __init__(self, system: System, typical_m: Array) -> None:
        self._system, self._typical_m = system, typical_m

    @cached_property
    def batch(self) -> Batch | None:
        settings = self._system.settings
        if settings.petsc or settings.linear == "iterative" or not settings.lanes:
            return None
        if self._system.space.size > MOST_UNKNOWNS[self._system.layout.mesh.dimension]:
            return None
        return _unless_uncompiled(lambda: batch_for(self._system, self._typical_m))

    @cached_property
    def _petsc(self) -> Engine:
        return PetscEngine(self._system)

    def __call__[T](
        self, task: Callable[[Equations, int], T], m: Array, labels: Labels = None
    ) -> list[T]:
        """`task(equations, row)` for each row of inputs. It is written as if for one sample."""

        def run(engine: Engine, row: int) -> T:
            with naming(labels[row] if labels else f"sample {row}"):
                return task(Equations(self._system, engine, m[row]), row)

        if self.batch is None:
            return [run(self._petsc, row) for row in range(len(m))]
        return side_by_side(self.batch, run, len(m), lambda: self._petsc)


def definite_solver(matrix: csr_array, part: Part, lanes: bool) -> Callable[[Array], Array]:
    """For one symmetric positive definite matrix, and many rows of right-hand sides."""
    none, zeros = np.zeros(0, int), np.zeros(matrix.shape[0], bool)
    if (
        lanes
        and part.size <= MOST_UNKNOWNS[part.dimension]
        and (
            factors := _unless_uncompiled(
                lambda: factors_for(target(), matrix, none, zeros, zeros, True)
            )
        )
    ):
        factors.matrix[:] = matrix.data[:, None]
        factors.factor()
        return factors.of_lane(0)
    solver = LinearSolver(matrix, [part], none, Solver())
    solver.factor(matrix)
    return lambda rows: np.reshape([solver.solve(row) for row in rows], rows.shape)


def _unless_uncompiled[T](make: Callable[[], T]) -> T | None:
    try:
        return make()
    except NoLanes as reason:
        warn(f"solving one sample at a time with PETSc, which is slower: {reason}.")
        return None
