"""A guaranteed bound on the error in the energy norm.

With K(m) the stiffness matrix, e = u - solution and a monotone rest of the equation,
e' K e <= e' R(m, u), and so |e|_K <= sqrt(R' K^-1 R).
"""

import math

import numpy as np
import ufl

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly import MatrixAssembler
from reprolab.fem.forms import derivative, to_ufl, with_quadrature
from reprolab.fem.linear import LinearSolver
from reprolab.fem.system import System
from reprolab.spec.monotone import why_no_bound
from reprolab.spec.problem import ReactionDiffusion


class EnergyBound:
    def __init__(self, system: System) -> None:
        if reason := why_no_bound(system.equation):
            raise InputError(reason)
        assert isinstance(system.equation, ReactionDiffusion)
        self._system, space, domain = system, system.space, system.domain
        diffusivity = to_ufl(system.equation.diffusivity, m=system.m, **domain.position)
        diffusion = (
            diffusivity
            * ufl.inner(ufl.grad(system.u), ufl.grad(ufl.TestFunction(space.dolfinx)))
            * domain.dx()
        )
        # The residual's own quadrature: with another, the inequality could fail.
        form = with_quadrature(diffusion, system.settings.quadrature_degree, {system.m, system.u})
        self._stiffness = MatrixAssembler(derivative(form, system.u), space, space, system.fields)
        self._solver = LinearSolver(self._stiffness.matrix, space, system.fixed, system.settings)
        lowest = domain.mesh.all_points.min(axis=0)
        self._nonnegative = frozenset(
            name for name, low in zip("xyz", lowest, strict=True) if low >= 0
        )

    def __call__(self, u: Array) -> float:
        """The bound at the system's m, for a `u` that has the Dirichlet values."""
        system = self._system
        of_m = {"m"} if system.fields[system.m].min() >= 0 else set()
        if reason := why_no_bound(system.equation, self._nonnegative | of_m):
            raise InputError(f"{reason} where m or a coordinate is negative")
        self._solver.factor(self._stiffness())
        residual = system.residual(u)
        residual[system.fixed] = 0
        if not np.isfinite(residual).all():
            return math.inf
        return math.sqrt(max(0.0, float(residual @ self._solver.solve(residual))))

    def norm(self, field: Array) -> float:
        """The K-norm of a field, at the m of the last bound."""
        return math.sqrt(max(0.0, field @ (self._stiffness.matrix @ field)))
