"""A guaranteed bound on how far an approximation u (a state) is from the finite element solution.

It holds for reaction-diffusion problems with the inputs m. Let K(m) be the stiffness matrix of the
diffusion term, R(m, u) the residual, and e the difference between u and the solution. If all the
other terms are monotone in u, then e' K e <= e' R, and the Cauchy-Schwarz inequality gives

    |e|_K <= sqrt(R' K^-1 R),    where |e|_K = sqrt(e' K e) is the energy norm.

If the mesh moves, K and the norm are those of the sample's moved body.
K must be positive definite, so the diffusivity has to be positive at every quadrature point.
`m` and `u` are one sample's vectors of nodal values, which `variables.row` joins for assembly. A
"tree" is a parsed expression from the spec, the user's YAML description of the problem. A `System`
holds the weak form and the constraints, and `Equations` evaluates them for one sample.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import MatrixAssembler, ScalarAssembler
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.kinds.weak_form import DiffusionTerm
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.spec.expressions.parser import occurrences
from reprolab.spec.monotone import is_never_negative
from reprolab.spec.sections.solver import Solver


class DiffusivityCheck:
    """Checks that the diffusivity is positive at the quadrature points.

    Positive values at the nodes do not ensure it, since an expression may dip between them.

    Attributes
    ----------
    text
        The diffusivity as the user wrote it, for messages.
    """

    def __init__(self, system: System, term: DiffusionTerm) -> None:
        self._system = system
        self._integrand = term.integrand
        self.text = term.text
        # The expressions that must be positive. Those with no variable were checked with the spec.
        self._trees = [tree for tree in term.must_be_positive if any(occurrences(tree))]
        self._is_never_negative = all(is_never_negative(tree, frozenset()) for tree in self._trees)
        self._lowest = dict(zip("xyz", system.domain.mesh.all_points.min(axis=0), strict=True))

    @cached_property
    def diffusion_form(self) -> Any:
        """The diffusion term alone, with the quadrature rule that it has in the residual."""
        return self._system.with_quadrature(self._integrand * self._system.domain.dx())

    def nonnegative_names(self, m: Array) -> frozenset[str]:
        """Return the coordinates and the inputs that are nowhere negative in this sample."""
        inputs = {part.name for part in self._system.layout.inputs if m[part.row_slice].min() >= 0}
        lowest = self._lowest
        if moving_mesh := self._system.variables.moving_mesh:
            lowest = lowest | {name: x.min() for name, x in moving_mesh.positions(m).items()}
        return frozenset({name for name, low in lowest.items() if low >= 0} | inputs)

    def is_violated(self, m: Array, u: Array) -> bool:
        """Return whether the diffusivity is zero or negative at some quadrature point.

        One whose formula cannot be negative is accepted without looking for zeros.
        """
        if self._is_never_negative or all(
            is_never_negative(tree, self.nonnegative_names(m)) for tree in self._trees
        ):
            return False  # known from the expressions, which saves an assembly
        return self._nonpositive_volume(m, u) > 0

    @cached_property
    def _nonpositive_volume(self) -> ScalarAssembler:
        variables = self._system.variables
        degree = self.diffusion_form.integrals()[0].metadata()["quadrature_degree"]
        indicator = sum(
            ufl.conditional(ufl.gt(variables.expression(tree), 0), 0, 1) for tree in self._trees
        )
        return ScalarAssembler(indicator * variables.domain.dx(degree=degree), variables)


class EnergyBound:
    """Computes the bound. Building it raises an InputError if the problem has none."""

    def __init__(self, system: System, diffusivity: DiffusivityCheck | None) -> None:
        # Assume here that no input or coordinate is negative. Each call checks its own sample.
        reason = system.equation.why_no_energy_bound(frozenset([*system.variables.m, *"xyz"]))
        if reason or diffusivity is None:  # a problem without a diffusivity always gives a reason
            raise InputError(reason)
        self._system = system
        self._diffusivity = diffusivity
        stiffness_form = derivative(diffusivity.diffusion_form, system.variables.state)
        self._stiffness = MatrixAssembler(stiffness_form, system.variables)
        # Use the default solver and not the user's: an inexact solve could understate the bound.
        self._solver = LinearSolver(
            self._stiffness.pattern, system.space.fields, system.constraints.free, Solver()
        )
        # A body is a connected part of the mesh. The first entries of u are those of the vertices.
        fixed = system.constraints.dirichlet.entries
        body_of_vertex = system.layout.body_of_vertex
        fixed_bodies = set(body_of_vertex[fixed[fixed < system.layout.mesh.vertex_count]])
        if len(fixed_bodies) <= body_of_vertex.max():  # bodies are numbered from 0
            raise InputError("the bound needs a Dirichlet value on each body of the mesh")

    def __call__(self, equations: Equations, u: Array) -> float:
        """Return the bound for a state `u` that already has the Dirichlet values."""
        system, m = self._system, equations.m
        if reason := system.equation.why_no_energy_bound(self._diffusivity.nonnegative_names(m)):
            raise InputError(f"{reason} where m or a coordinate is negative")
        if self._diffusivity.is_violated(m, u):
            raise InputError(
                f"the bound needs a positive diffusivity, and {self._diffusivity.text} is not "
                "positive between the nodes"
            )
        residual = system.constraints.restrict(equations.residual(u))  # 0 in constrained rows
        if not np.isfinite(residual).all():
            return math.inf
        self._solver.factor(self._stiffness(system.variables.row(m)))
        squared_bound = float(residual @ self._solver.solve(residual))
        # Round-off may make it slightly negative. A NaN must not become a bound of zero.
        return math.inf if math.isnan(squared_bound) else math.sqrt(max(0.0, squared_bound))

    def norms(self, m: Array, *states: Array) -> list[float]:
        """Return the energy norm of each state."""
        stiffness = self._stiffness(self._system.variables.row(m))
        return [math.sqrt(max(0.0, state @ (stiffness @ state))) for state in states]
