"""The arrays and operations with which several samples are assembled and solved at once.

Each sample occupies one lane, or element, of a SIMD vector, so arrays have a column for each lane.
A sample has inputs m, a state u, and a load, which is the factor on its external forces during load
stepping. Every operation here works on all lanes. `lane_backend.py` presents one lane to a solver
as if it were a single problem.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import Assembler
from reprolab.fem.engine.structure import JacobianStructure
from reprolab.fem.engine.system import System
from reprolab.fem.native.lanes import SimdTarget

type LaneIndex = int | slice  # one lane, or all of them


class EvaluationPoints:
    """The inputs, the state and the load at which each lane's forms are assembled."""

    def __init__(self, system: System, target: SimdTarget) -> None:
        self._target = target
        input_size = system.layout.inputs.size
        self._moving_mesh = system.variables.moving_mesh
        self.rows = target.zeros(system.variables.row_size)
        self.m, self.u, self._coordinates = np.split(
            self.rows, [input_size, input_size + system.space.size]
        )
        self.loads = np.ones(target.samples)  # `samples` is the number of lanes

    def set_inputs(self, lane: LaneIndex, m: Array) -> None:
        self.m[: m.shape[-1], lane] = m.T
        self.move_mesh(lane, m)

    def move_mesh(self, lane: LaneIndex, m: Array) -> None:
        """Give the lane the coordinates that belong to these inputs, if the mesh moves."""
        if self._moving_mesh:
            self._coordinates[:, lane] = self._moving_mesh.coordinates(m).T

    def set_state(self, lane: LaneIndex, u: Array, load: float) -> None:
        self.u[:, lane] = u.T
        self.loads[lane] = load

    def bind(
        self, assembler: Assembler, out: Array | None = None
    ) -> tuple[Array, Callable[[], None]]:
        """Return an array, and a function that assembles into it at the current m, u and load."""
        values = self._target.zeros(assembler.size) if out is None else out
        adders = assembler.adders(values, self.rows)  # C++ calls that add the form's integrals

        def assemble() -> None:
            values.fill(0)
            for adder in adders:
                adder(self.loads)

        return values, assemble


class LaneBatch:
    """A system's residuals, Jacobians and factors, in all lanes.

    The scheduler, which gathers the lanes' requests, calls `residual`, `jacobian`, `factor`,
    `solve` and `abs_products` by name. They take their arguments from the arrays here, and leave
    their results there. `abs_products` multiplies two vectors by the magnitudes of the factored
    Jacobian's entries. The `structure` holds the sparsity pattern, and `target` the SIMD width.

    Factoring replaces the factors in every lane, including lanes that did not ask for it. So each
    lane keeps the point of its last linearization in `linearization_points`, apart from its current
    one in `points`, and gets the same factors again.
    """

    def __init__(self, structure: JacobianStructure, target: SimdTarget) -> None:
        self.system = system = structure.system
        self.target = target
        self.width = target.samples
        self.factors = structure.factors(target)
        self.points = EvaluationPoints(system, target)
        self.linearization_points = EvaluationPoints(system, target)

        self.bind = cache(self.points.bind)
        # Each plural name is an array, and the singular one is the function that fills it. The
        # residuals leave out the terms that depend on neither m nor u.
        self.residuals, self.residual = self.bind(system.varying_residual)
        self.jacobians, self.jacobian = self.bind(system.jacobian)
        self.abs_products = self.factors.abs_products_call
        _, self._assemble_for_factoring = self.linearization_points.bind(
            system.jacobian, self.factors.matrix
        )

        # A check measures a solve's backward error. If it fails, the solution is refined.
        self.check_next_solve = np.zeros(self.width, bool)
        self.failed_checks = np.zeros(self.width, int)  # in the last solve
        self.has_valid_pivots = np.ones(self.width, bool)  # in the last factorization

    def factor(self) -> None:
        self._assemble_for_factoring()
        self.has_valid_pivots = self.factors.factor()

    def solve(self) -> None:
        self.failed_checks = self.factors.solve(self.check_next_solve)
        self.check_next_solve[:] = False
