"""Derivatives of the solution with respect to the inputs, by adjoint and tangent solves."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.system import System
from reprolab.fem.linear.petsc import EXACT, LinearFailure
from reprolab.fem.solvers.partials import Partials


class Sensitivity:
    def __init__(self, system: System) -> None:
        self.of_equations = Partials(system)
        self.partials = self.of_equations.by_inputs(0)

    def at(self, equations: Equations, u: Array) -> "Adjoint":
        """At the solution `u`."""
        with _regular():
            equations.linearize(u)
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
        adjoints = self._of_free_rows(outputs)
        jacobian = np.zeros((len(outputs), len(self._m)))
        for partial in self._partials:
            jacobian -= adjoints @ partial(self._row)
        if constraints.dirichlet.varies:
            reactions = self._reactions(outputs, adjoints)
            jacobian += constraints.dirichlet.pull_back(reactions, self._m)
        return jacobian

    def solve(self, outputs: Array) -> Array:
        """The transpose of `tangents`."""
        adjoints = self._of_free_rows(outputs)
        adjoints[:, self._constraints.fixed] = self._reactions(outputs, adjoints)
        return adjoints

    def _of_free_rows(self, outputs: Array) -> Array:
        constraints = self._constraints
        with _regular():
            return constraints.levelled(self._solve(constraints.free_part(outputs.astype(float))))

    def _reactions(self, outputs: Array, adjoints: Array) -> Array:
        return np.asarray(outputs - adjoints @ self._jacobian)[:, self._constraints.fixed]


def tangents(equations: Equations, u: Array, changes: Array) -> Array:
    """(dH/du)^-1 for each row of `changes`, with H as in `Partials`."""
    constraints, solved = equations.constraints, np.zeros(changes.shape)
    solved[:, constraints.fixed] = changes[:, constraints.fixed]
    with _regular():
        equations.linearize(u)
        for change, tangent in zip(changes, solved, strict=True):
            right = constraints.free_part(change - equations.factored @ tangent)
            tangent[:] = equations.engine.solve(right, EXACT)
    solved[:, constraints.fixed] = changes[:, constraints.fixed]
    return constraints.levelled(solved)


@contextmanager
def _regular() -> Iterator[None]:
    try:
        yield
    except LinearFailure as failure:
        raise SolveError(f"the solution has no derivative: {failure}") from None
