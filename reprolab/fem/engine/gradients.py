"""A linear problem's solutions and gradients with all lanes in step.

Every sample needs the same few operations, so no coroutine has to wait for another. On a small
mesh, those would take longer than the arithmetic.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.batch import Batch, LaneAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.native.lanes import target


class LinearGradients:
    def __init__(self, system: System, batch: Batch, partials: list[MatrixAssembler]) -> None:
        self._system, self._batch, lanes = system, batch, target()
        self._inputs = system.layout.inputs.size
        self._lifted = np.zeros((system.space.size, 1))
        self._lifted[system.constraints.fixed, 0] = system.constraints.values(np.zeros(0))
        self._partials = []
        for partial in partials:
            rows, columns = partial.pattern.tocoo().coords
            sums = csr_array(
                (np.ones(len(rows)), (columns, np.arange(len(rows)))), (self._inputs, len(rows))
            )
            self._partials.append(
                (LaneAssembler(partial, lanes), lanes.array(len(rows)), rows, sums)
            )

    @staticmethod
    def serves(system: System, batch: Batch, partials: list[MatrixAssembler]) -> bool:
        plain = not (system.floating or system.constraints.dirichlet.varies)
        looped = not any(partial.rest for partial in partials)
        return system.is_linear and batch.factors.symmetric and plain and looped

    @np.errstate(all="ignore")
    def __call__(
        self, m: Array, outputs: Callable[[Array], Array] | None
    ) -> tuple[Array, Array, Array]:
        """For up to a row in each lane: u, d(outputs(u) @ u)/dm at fixed outputs, and success."""
        batch, factors, count = self._batch, self._batch.factors, len(m)
        everyone = m[np.arange(batch.width) % count].T
        for points in (batch.points, batch.linearized):
            points.put_all(everyone, self._lifted)
        batch.factor()
        batch.residual()
        np.subtract(-self._system.steady(1.0)[:, None], batch.residuals, out=factors.right)
        sound = batch.sound & (factors.solve(np.ones(batch.width, bool)) == 0)
        u = factors.solution + self._lifted
        gradients = np.zeros((self._inputs, batch.width))
        if outputs is not None:
            factors.right[:] = outputs(u.T).T
            factors.solve(np.zeros(batch.width, bool))  # these factors have just passed their check
            batch.points.put_all(everyone, u)
            for assemble, values, rows, sums in self._partials:
                assemble(values, batch.points)
                gradients -= sums @ (values * factors.solution.take(rows, axis=0))
        sound &= np.isfinite(gradients.sum(axis=0) + u.sum(axis=0))
        return u.T[:count], gradients.T[:count], sound[:count]
