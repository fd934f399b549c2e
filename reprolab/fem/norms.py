"""The norms in which errors are measured."""

import math

import numpy as np
import ufl

from reprolab.arrays import Array, ratio
from reprolab.fem.assembly import Fields, MatrixAssembler
from reprolab.fem.domain import Space


class Norm:
    """`nodal` sums over values. In `H1`, lengths count in units of the domain's longest side."""

    def __init__(self, name: str, space: Space) -> None:
        self._gram = None
        if name != "nodal":
            u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
            dx = space.domain.dx(degree=4)
            self._gram = MatrixAssembler(ufl.inner(u, v) * dx, space, space, Fields())()
        if name == "H1":
            stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
            length = np.ptp(space.domain.mesh.points, axis=0).max()
            self._gram += length**2 * MatrixAssembler(stiffness, space, space, Fields())()

    def inner(self, a: Array, b: Array) -> float:
        return float(a @ (b if self._gram is None else self._gram @ b))

    def __call__(self, field: Array) -> float:
        return math.sqrt(abs(self.inner(field, field)))

    def relative(self, value: Array, truth: Array) -> float:
        return ratio(self(value - truth), self(truth))
