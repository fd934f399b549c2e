"""A system's residuals, Jacobians and factors, for all lanes at once."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler, with_values
from reprolab.fem.assembly.kernels import LaneLoop
from reprolab.fem.assembly.loops import Loop
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import Factors, factors_for
from reprolab.fem.native.lanes import Target, target


class Points:
    """Each lane's inputs, state and load."""

    def __init__(self, system: System, lanes: Target) -> None:
        self._inputs = system.layout.inputs.size
        self.row = lanes.array(self._inputs + system.space.size)
        self.loads = [1.0] * lanes.width
        self._given: list[Array | None] = [None] * lanes.width

    def put(self, lane: int, m: Array, u: Array, load: float) -> None:
        if m is not self._given[lane]:
            self.row[: self._inputs, lane] = self._given[lane] = m
        self.row[self._inputs :, lane], self.loads[lane] = u, load

    def put_all(self, m: Array, u: Array) -> None:
        """A column for each lane, at the full load."""
        self.row[: self._inputs], self.row[self._inputs :] = m, u
        self.loads, self._given = [1.0] * len(self.loads), [None] * len(self.loads)


class LaneAssembler:
    def __init__(self, assembler: VectorAssembler | MatrixAssembler, lanes: Target) -> None:
        groups: dict[object, list[Loop]] = {}
        for loop in assembler.loops:
            groups.setdefault(loop.over, []).append(loop)
        self._loops = [LaneLoop(loops, lanes) for loops in groups.values()]

    def __call__(self, out: Array, points: Points) -> None:
        out.fill(0)
        for loop in self._loops:
            loop.add_to(out, points.row, points.loads)


class Batch:
    """Factoring remakes every lane's factors, so each lane keeps the point of its own."""

    def __init__(
        self, system: System, lanes: Target, jacobian: LaneAssembler, factors: Factors
    ) -> None:
        self.width, self.pattern, self.factors = lanes.width, system.jacobian.pattern, factors
        self.points, self.linearized = Points(system, lanes), Points(system, lanes)
        self.residuals, self.jacobians = (
            lanes.array(system.space.size),
            lanes.array(self.pattern.nnz),
        )
        self._residual, self._jacobian = LaneAssembler(system.varying, lanes), jacobian
        self.checked = np.zeros(self.width, bool)  # the lanes whose next solve is to be checked
        self.sound = np.ones(self.width, bool)  # the pivots of the last factorization
        self.failures = np.zeros(self.width, int)  # of the last solve's checks
        self.sizes = factors.sizes

    def residual(self) -> None:
        self._residual(self.residuals, self.points)

    def jacobian(self) -> None:
        self._jacobian(self.jacobians, self.points)

    def factor(self) -> None:
        self._jacobian(self.factors.matrix, self.linearized)
        self.sound = self.factors.factor()

    def solve(self) -> None:
        self.failures = self.factors.solve(self.checked)
        self.checked[:] = False


def batch_for(system: System, typical_m: Array) -> Batch | None:
    """None where PETSc serves better. A NoLanes says why they cannot be compiled."""
    if system.varying.rest or system.jacobian.rest:
        return None
    lanes, pattern, states = target(), system.jacobian.pattern, system.layout.states
    jacobian = LaneAssembler(system.jacobian, lanes)
    # One matrix at a small, rough state shows the structure. Should it mislead, checks will tell.
    random, points = np.random.default_rng(0), Points(system, lanes)
    shortest = np.ptp(system.layout.coordinates, axis=0).max() / states.size
    for lane in range(lanes.width):
        points.put(lane, typical_m, 0.01 * shortest * random.random(states.size), 1.0)
    jacobian(values := lanes.array(pattern.nnz), points)
    matrix = with_values(pattern, values[:, 0].copy())
    roots = np.sqrt(np.abs(matrix.diagonal()))
    skew = abs(matrix - matrix.T).tocoo()
    symmetric = bool((skew.data <= 1e-13 * roots[skew.row] * roots[skew.col]).all())
    late = (roots == 0) & (len(states) > 1)
    held, state_of = system.constraints.held, states.spread(np.arange(len(states)))
    factors = factors_for(lanes, pattern, held, state_of, late, symmetric)
    return None if factors is None else Batch(system, lanes, jacobian, factors)
