"""The integrals that topology optimization needs."""

import math

import numpy as np
import ufl

from reprolab.arrays import Array
from reprolab.fem.assembly import Fields, MatrixAssembler
from reprolab.fem.system import System


class DesignMeasures:
    def __init__(self, system: System) -> None:
        self._system, space, dx = system, system.space, system.domain.dx
        v = ufl.TestFunction(space.dolfinx)
        self._mass = MatrixAssembler(
            ufl.TrialFunction(space.dolfinx) * v * dx(degree=4), space, space, Fields()
        )()
        self._volumes = self._mass.sum(axis=1)
        self._weights = self._volumes / self._volumes.sum()
        self._gradient = system.vector(ufl.inner(ufl.grad(system.u), ufl.grad(system.u)) * v * dx())
        self._loads = system.loads()
        mesh = system.domain.mesh
        self.box = float(np.ptp(mesh.points[:, : mesh.dimension], axis=0).prod())

    def mean(self, m: Array) -> float:
        return float(self._weights @ m)

    def norm(self, m: Array) -> float:
        return math.sqrt(m @ (self._mass @ m))

    def compliance(self, u: Array) -> float:
        return float(self._loads @ u)

    def squared_gradient(self, u: Array) -> Array:
        """|grad u|^2 at each node: its mean over the node's cells, weighted by their size.

        A consistent L2 projection overshoots, and the optimization then drifts.
        """
        self._system.fields[self._system.u][:] = u
        return np.asarray(self._gradient() / self._volumes)
