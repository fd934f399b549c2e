"""The integrals that topology optimization of a heat conductor needs.

They serve the design problem of Jha (CMAME, 2024), in which the design `m` is the conductivity and
the state `u` is the temperature. Both use linear elements on the same mesh, so each has one value
per node.
"""

import math

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.engine.system import System


class TopologyIntegrals:
    """An implementation of the `DesignIntegrals` protocol. Each method takes one sample.

    `system` holds the problem's mesh, function space and weak form.

    Attributes
    ----------
    box
        The volume of the mesh's bounding box.
    """

    def __init__(self, system: System) -> None:
        if system.layout.morph:
            raise InputError(
                "geometry.morph: the paper's topology optimization needs a fixed shape. Remove "
                "the morph, or pose the design with an objective of your own"
            )
        self._variables = variables = system.variables
        space, dx = system.space, system.domain.dx
        v = ufl.TestFunction(space.dolfinx)
        mass_form = ufl.TrialFunction(space.dolfinx) * v * dx(degree=4)
        self._mass = MatrixAssembler(mass_form, variables)()
        self._nodal_volumes = self._mass.sum(axis=1)
        self._mean_weights = self._nodal_volumes / self._nodal_volumes.sum()
        gradient = ufl.grad(variables.state)
        squared_gradient_form = ufl.inner(gradient, gradient) * v * dx()
        self._squared_gradient = VectorAssembler(squared_gradient_form, variables)
        self._loads = system.loads(np.ones(space.size))  # the load vector; any m would do here
        mesh = system.domain.mesh
        self.box = float(np.ptp(mesh.points[:, : mesh.dimension], axis=0).prod())

    def mean(self, m: Array) -> float:
        """Return the mean of `m` over the domain."""
        return float(self._mean_weights @ m)

    def norm(self, m: Array) -> float:
        """Return the L2 norm of `m`."""
        return math.sqrt(m @ (self._mass @ m))

    def compliance(self, u: Array) -> float:
        """Return the work of the loads on `u`."""
        return float(self._loads @ u)

    def squared_gradient(self, u: Array) -> Array:
        """Return |grad u|^2 at each node, as the volume-weighted mean over the node's cells.

        This is an L2 projection with a lumped mass matrix. The consistent projection overshoots,
        and can even be negative.
        """
        row = self._variables.row(np.ones_like(u), u)  # joins m and u; this form does not use m
        return np.asarray(self._squared_gradient(row) / self._nodal_volumes)
