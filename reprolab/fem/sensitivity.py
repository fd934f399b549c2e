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
    """P du/dm = -(J^-T P')' dR/dm, and the part that comes through the Dirichlet values."""

    def __init__(self, system: System) -> None:
        variables = system.variables
        self.partials = [
            MatrixAssembler(form, system.space, variables.spaces[function], variables)
            for function in variables.m.values()
            if not (form := derivative(system.form, function)).empty()
        ]

    def __call__(self, equations: Equations, u: Array, outputs: Array) -> Array:
        """The Jacobian of `outputs @ u` at the solution u: (len(outputs), inputs)."""
        constraints, m = equations.constraints, equations.m
        try:
            equations.linearize(u)
            rights = constraints.free_part(outputs.astype(float))
            adjoints = constraints.levelled(equations.engine.solve_transposed(rights))
        except LinearFailure as failure:
            raise SolveError(f"the solution has no derivative: {failure}") from None
        row, jacobian = equations.system.variables.row(m, u), np.zeros((len(outputs), len(m)))
        for partial in self.partials:
            jacobian -= adjoints @ partial(row)
        if constraints.dirichlet.varies:
            reactions = (outputs - adjoints @ equations.factored)[:, constraints.fixed]
            jacobian += constraints.dirichlet.pull_back(reactions, m)
        return jacobian
