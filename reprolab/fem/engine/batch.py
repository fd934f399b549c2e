"""A system's residuals, Jacobians and factors, for all lanes at once."""

from collections.abc import Callable
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import Assembler, with_values
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import Factors, factors_for
from reprolab.fem.native.lanes import Target, target

type Lanes = int | slice  # one, or all


class Points:
    """Each lane's inputs, state and load."""

    def __init__(self, system: System, lanes: Target) -> None:
        self._rows = lanes.array(system.layout.inputs.size + system.space.size)
        self.m, self.u = np.split(self._rows, [system.layout.inputs.size])
        self._lanes, self._loads = lanes, np.ones(lanes.width)

    def put(self, lanes: Lanes, u: Array, load: float) -> None:
        self.u[:, lanes], self._loads[lanes] = u.T, load

    def assembly(
        self, assembler: Assembler, out: Array | None = None
    ) -> tuple[Array, Callable[[], None]]:
        """An array, and the call that assembles into it at the points of that moment."""
        out = self._lanes.array(assembler.size) if out is None else out
        return out, assembler.in_lanes(out, self._rows, self._loads)


class Batch:
    """Factoring remakes every lane's factors, so each lane keeps the point of its own."""

    def __init__(self, system: System, lanes: Target, factors: Factors) -> None:
        self.system, self.width, self.factors = system, lanes.width, factors
        self.points, self.linearized = Points(system, lanes), Points(system, lanes)
        self.assembly, self.sizes = cache(self.points.assembly), factors.sizes
        self.residuals, self.residual = self.assembly(system.varying)
        self.jacobians, self.jacobian = self.assembly(system.jacobian)
        _, self._linearize = self.linearized.assembly(system.jacobian, factors.matrix)
        self.checked = np.zeros(self.width, bool)  # the lanes whose next solve is to be checked
        self.sound = np.ones(self.width, bool)  # the pivots of the last factorization
        self.failures = np.zeros(self.width, int)  # of the last solve's checks

    def factor(self) -> None:
        self._linearize()
        self.sound = self.factors.factor()

    def solve(self) -> None:
        self.failures = self.factors.solve(self.checked)
        self.checked[:] = False


def batch_for(system: System, typical_m: Array) -> Batch | None:
    """None where PETSc serves better. A NoLanes says why they cannot be compiled."""
    lanes, pattern, states = target(), system.jacobian.pattern, system.layout.states
    # One matrix at a small, rough state shows the structure. Should it mislead, checks will tell.
    points = Points(system, lanes)
    values, assemble = points.assembly(system.jacobian)
    shortest = np.ptp(system.layout.coordinates, axis=0).max() / states.size
    points.m[:, 0] = typical_m
    points.u[:, 0] = 0.01 * shortest * np.random.default_rng(0).random(states.size)
    assemble()
    matrix = with_values(pattern, values[:, 0].copy())
    roots = np.sqrt(np.abs(matrix.diagonal()))
    skew = abs(matrix - matrix.T).tocoo()
    symmetric = bool((skew.data <= 1e-13 * roots[skew.row] * roots[skew.col]).all())
    late, state_of = (roots == 0) & (len(states) > 1), states.spread(np.arange(len(states)))
    factors = factors_for(lanes, pattern, system.constraints.free, state_of, late, symmetric)
    return None if factors is None else Batch(system, lanes, factors)
