"""A guaranteed bound on the error in the energy norm.

With K(m) the stiffness matrix, e = u - solution and a monotone rest of the equation,
e' K e <= e' R(m, u), and so |e|_K <= sqrt(R' K^-1 R).
"""

import math

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly import MatrixAssembler
from reprolab.fem.diffusivity import Diffusivity
from reprolab.fem.forms import derivative
from reprolab.fem.linear import LinearSolver
from reprolab.fem.system import System
from reprolab.spec.monotone import why_no_bound
from reprolab.spec.problem import Solver


class EnergyBound:
    def __init__(self, system: System, diffusivity: Diffusivity | None) -> None:
        if reason := why_no_bound(system.equation):
            raise InputError(reason)
        assert diffusivity is not None
        self._system, self._diffusivity, space = system, diffusivity, system.space
        stiffness = derivative(diffusivity.form, system.u)
        self._stiffness = MatrixAssembler(stiffness, space, space, system.fields)
        # Not the user's solver: an inexact one would give less than the bound.
        self._solver = LinearSolver(self._stiffness.matrix, space, system.fixed, Solver())
        anchored = set(system.domain.mesh.pieces[system.fixed])
        if len(anchored) <= system.domain.mesh.pieces.max():
            raise InputError("the bound needs a Dirichlet value on each body of the mesh")

    def __call__(self, u: Array) -> float:
        """The bound at the system's m, for a `u` that has the Dirichlet values."""
        system = self._system
        if reason := why_no_bound(system.equation, self._diffusivity.nonnegative()):
            raise InputError(f"{reason} where m or a coordinate is negative")
        if self._diffusivity.dips():
            raise InputError(
                f"the bound needs a positive diffusivity, and {self._diffusivity.text} is not "
                "positive between the nodes"
            )
        self._solver.factor(self._stiffness())
        residual = system.residual(u)
        residual[system.fixed] = 0
        if not np.isfinite(residual).all():
            return math.inf
        return math.sqrt(max(0.0, float(residual @ self._solver.solve(residual))))

    def norm(self, field: Array) -> float:
        """The K-norm of a field, at the m of the last bound."""
        return math.sqrt(max(0.0, field @ (self._stiffness.matrix @ field)))
