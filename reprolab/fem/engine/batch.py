"""A system's residuals, Jacobians and factors, for all lanes at once."""

from collections.abc import Callable
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import Assembler
from reprolab.fem.engine.structure import Structure
from reprolab.fem.engine.system import System
from reprolab.fem.native.lanes import Target

type Lanes = int | slice  # one, or all


class Points:
    """Each lane's inputs, state and load."""

    def __init__(self, system: System, lanes: Target) -> None:
        self.rows = lanes.array(system.layout.inputs.size + system.space.size)
        self.m, self.u = np.split(self.rows, [system.layout.inputs.size])
        self._lanes, self._loads = lanes, np.ones(lanes.samples)

    def put(self, lanes: Lanes, u: Array, load: float) -> None:
        self.u[:, lanes], self._loads[lanes] = u.T, load

    def assembly(
        self, assembler: Assembler, out: Array | None = None
    ) -> tuple[Array, Callable[[], None]]:
        """An array, and the call that assembles into it at the points of that moment."""
        values = self._lanes.array(assembler.size) if out is None else out
        adders = assembler.adders(values, self.rows)

        def assemble() -> None:
            values.fill(0)
            for add in adders:
                add(self._loads)

        return values, assemble


class Batch:
    """Factoring remakes every lane's factors, so each lane keeps the point of its own."""

    def __init__(self, structure: Structure, lanes: Target) -> None:
        self.system, self.lanes, self.width = structure.system, lanes, lanes.samples
        system, self.factors = structure.system, structure.factors(lanes)
        self.points, self.linearized = Points(system, lanes), Points(system, lanes)
        self.assembly, self.sizes = cache(self.points.assembly), self.factors.sizes
        self.residuals, self.residual = self.assembly(system.varying)
        self.jacobians, self.jacobian = self.assembly(system.jacobian)
        _, self._linearize = self.linearized.assembly(system.jacobian, self.factors.matrix)
        self.checked = np.zeros(self.width, bool)  # the lanes whose next solve is to be checked
        self.sound = np.ones(self.width, bool)  # the pivots of the last factorization
        self.failures = np.zeros(self.width, int)  # of the last solve's checks

    def factor(self) -> None:
        self._linearize()
        self.sound = self.factors.factor()

    def solve(self) -> None:
        self.failures = self.factors.solve(self.checked)
        self.checked[:] = False
