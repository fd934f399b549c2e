"""Derivatives of the solution with respect to the inputs, by adjoint solves."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.assembly import MatrixAssembler
from reprolab.fem.equations import Equations
from reprolab.fem.forms import derivative
from reprolab.fem.linear import LinearFailure
from reprolab.fem.system import System


class Sensitivity:
    def __init__(self, system: System) -> None:
        variables = system.variables
        self.partials = [
            MatrixAssembler(form, system.space, variables.spaces[function], variables)
            for function in variables.m.values()
            if not (form := derivative(system.form, function)).empty()
        ]

    def at(self, equations: Equations, u: Array) -> "Adjoint":
        """At the solution `u`."""
        try:
            equations.linearize(u)
        except LinearFailure as failure:
            raise SolveError(f"the solution has no derivative: {failure}") from None
        return Adjoint(equations, u, self.partials)


class Adjoint:
    """P du/dm = -(J^-T P')' dR/dm, and the part that comes through the Dirichlet values."""

    def __init__(self, equations: Equations, u: Array, partials: list[MatrixAssembler]) -> None:
        self._constraints, self._m, self._partials = equations.constraints, equations.m, partials
        self._row, self._jacobian = equations.system.variables.row(self._m, u), equations.factored
        self._solve, self.lasts = equations.engine.transposed()

    def __call__(self, outputs: Array) -> Array:
        """The Jacobian of `outputs @ u`: (len(outputs), inputs)."""
        constraints = self._constraints
        try:
            adjoints = constraints.levelled(
                self._solve(constraints.free_part(outputs.astype(float)))
            )
        except LinearFailure as failure:
            raise SolveError(f"the solution has no derivative: {failure}") from None
        jacobian = np.zeros((len(outputs), len(self._m)))
        for partial in self._partials:
            jacobian -= adjoints @ partial(self._row)
        if constraints.dirichlet.varies:
            reactions = (outputs - adjoints @ self._jacobian)[:, constraints.fixed]
            jacobian += constraints.dirichlet.pull_back(reactions, self._m)
        return jacobian
