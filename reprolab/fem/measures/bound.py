"""A guaranteed bound on the error in the energy norm.

With K(m) the stiffness matrix, e = u - solution and a monotone rest of the equation,
e' K e <= e' R(m, u), and so |e|_K <= sqrt(R' K^-1 R).
"""

import math

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.fem.measures.diffusivity import Diffusivity
from reprolab.spec.monotone import why_no_bound
from reprolab.spec.solver import Solver


class EnergyBound:
    def __init__(self, system: System, diffusivity: Diffusivity | None) -> None:
        if reason := why_no_bound(system.equation, frozenset([*system.variables.m, *"xyz"])):
            raise InputError(reason)
        assert diffusivity is not None
        self._system, self._diffusivity = system, diffusivity
        self._stiffness = system.matrix(derivative(diffusivity.form, system.variables.state))
        fixed, mesh = system.constraints.fixed, system.layout.mesh
        # Not the user's solver: an inexact one would give less than the bound.
        self._solver = LinearSolver(self._stiffness.pattern, system.space.parts, fixed, Solver())
        if len(set(mesh.pieces[fixed[fixed < mesh.nodes]])) <= mesh.pieces.max():
            raise InputError("the bound needs a Dirichlet value on each body of the mesh")

    def __call__(self, equations: Equations, u: Array) -> float:
        """For a `u` that has the Dirichlet values."""
        system, m = self._system, equations.m
        if reason := why_no_bound(system.equation, self._diffusivity.nonnegative(m)):
            raise InputError(f"{reason} where m or a coordinate is negative")
        if self._diffusivity.dips(m, u):
            raise InputError(
                f"the bound needs a positive diffusivity, and {self._diffusivity.text} is not "
                "positive between the nodes"
            )
        residual = system.constraints.free_part(equations.residual(u))
        if not np.isfinite(residual).all():
            return math.inf
        self._solver.factor(self._stiffness(system.variables.row(m)))
        return math.sqrt(max(0.0, float(residual @ self._solver.solve(residual))))

    def norms(self, m: Array, *fields: Array) -> list[float]:
        stiffness = self._stiffness(self._system.variables.row(m))
        return [math.sqrt(max(0.0, field @ (stiffness @ field))) for field in fields]
