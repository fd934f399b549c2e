"""Derivatives of the equations to any order, and of the solution by adjoints and tangents."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables
from reprolab.fem.linear.petsc import LinearFailure


class Partials:
    """Of H(z) = 0, for z = (m, u) and H as in `Constraints`.

    Each call takes z and directions d, ..., e in which H was differentiated already. What remains
    is the matrix D(H)[d, ..., e, .], which UFL derives and compiles when it is first needed.
    """

    def __init__(self, system: System) -> None:
        self._system, self._constraints = system, system.constraints
        self._inputs, self._directed = system.layout.inputs.size, cache(self._direct)
        self.by_inputs, self._by_state = cache(self._of_inputs), cache(self._of_state)

    def push(self, z: Array, directions: Sequence[Array], changes: Array) -> Array:
        """The matrix times each row of changes: of z, or of m alone."""
        constraints, count = self._constraints, changes.shape[1]
        pushed = np.zeros((len(changes), self._system.space.size))
        for columns, matrix in self._blocks(z, directions, count):
            pushed += changes[:, columns] @ matrix.T
        gaps = -constraints.dirichlet.push(z, directions, changes)
        if count > self._inputs and not directions:
            gaps += constraints.read(changes[:, self._inputs :])
        return constraints.impose(pushed, gaps)

    def pull(self, z: Array, directions: Sequence[Array], weights: Array, count: int) -> Array:
        """Each row of weights times the first `count` columns: those of z, or of m alone."""
        constraints, pulled = self._constraints, np.zeros((len(weights), count))
        of_gaps, of_residual = constraints.read(weights), constraints.impose(weights.copy(), 0)
        if count > self._inputs and not directions:
            constraints.impose(pulled[:, self._inputs :], of_gaps)
        for columns, matrix in self._blocks(z, directions, count):
            pulled[:, columns] += of_residual @ matrix
        pulled[:, : self._inputs] -= constraints.dirichlet.pull(z, directions, of_gaps)
        return pulled

    def _blocks(
        self, z: Array, directions: Sequence[Array], count: int
    ) -> Iterator[tuple[slice, csr_array]]:
        row = np.concatenate([z, *(np.pad(one, (0, len(z) - len(one))) for one in directions)])
        for assemble in self.by_inputs(len(directions)):
            yield slice(self._inputs), assemble(row)
        if count > self._inputs:
            for assemble in self._by_state(len(directions)):
                yield slice(self._inputs, None), assemble(row)

    def _of_inputs(self, order: int) -> list[MatrixAssembler]:
        return self._assemblers(order, list(self._system.variables.m.values()))

    def _of_state(self, order: int) -> list[MatrixAssembler]:
        system = self._system
        return self._assemblers(order, [system.variables.state]) if order else [system.jacobian]

    def _assemblers(self, order: int, functions: list[Any]) -> list[MatrixAssembler]:
        form, variables = self._directed(order)
        return [
            MatrixAssembler(partial, variables, columns=variables.spaces[function])
            for function in functions
            if not (partial := derivative(form, function)).empty()
        ]

    def _direct(self, order: int) -> tuple[Any, Variables]:
        if not order:
            return self._system.form, self._system.variables
        form, earlier = self._directed(order - 1)
        variables, direction = earlier.with_direction()
        parts = (derivative(form, *pair) for pair in direction.items())
        return ufl.Form([term for part in parts for term in part.integrals()]), variables


class Adjoint:
    """At a solution u: Q du/dm = -(J^-T Q')' dR/dm, and what comes through the Dirichlet values."""

    def __init__(self, equations: Equations, u: Array) -> None:
        with _regular():
            equations.linearize(u)
        self._equations, self._constraints, self._u = equations, equations.constraints, u
        self._jacobian, self._solve = equations.factored, equations.transposed()

    def jacobian(self, outputs: Array, partials: Partials) -> Array:
        """That of `outputs @ u`: (len(outputs), inputs)."""
        m, dirichlet = self._equations.m, self._constraints.dirichlet
        adjoints, jacobian = self._of_residual(outputs), np.zeros((len(outputs), m.shape[-1]))
        for partial in partials.by_inputs(0):
            jacobian -= adjoints @ self._equations.assembled(partial, self._u)
        if dirichlet.varies:
            jacobian += dirichlet.pull(m, [], self._reactions(outputs, adjoints))
        return jacobian

    def solve(self, outputs: Array) -> Array:
        """The transpose of `tangents`."""
        adjoints = self._of_residual(outputs)
        return self._constraints.impose(adjoints, self._reactions(outputs, adjoints))

    def _of_residual(self, outputs: Array) -> Array:
        constraints = self._constraints
        with _regular():
            return constraints.prolong(self._solve(constraints.restrict(outputs.astype(float))))

    def _reactions(self, outputs: Array, adjoints: Array) -> Array:
        return self._constraints.read(
            self._constraints.ties.fold(outputs - adjoints @ self._jacobian)
        )


def tangents(equations: Equations, u: Array, changes: Array) -> Array:
    """(dH/du)^-1 for each row of `changes`."""
    with _regular():
        equations.linearize(u)
        return equations.tangent(changes)


@contextmanager
def _regular() -> Iterator[None]:
    try:
        yield
    except LinearFailure as failure:
        raise SolveError(f"the solution has no derivative: {failure}") from None
