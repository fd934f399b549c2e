"""Derivatives of any order of the discrete equations, by the inputs and the state."""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables
from reprolab.spec.calculus import differentiate
from reprolab.spec.expressions import evaluate_at, parse


class Partials:
    """Of H(z) = 0, for z = (m, u). H is the residual, but u - g(m) where u has a Dirichlet value.

    Each call takes z and directions d, ..., e in which H was differentiated already. What remains
    is the matrix D(H)[d, ..., e, .], which UFL derives and compiles when it is first needed.
    """

    def __init__(self, system: System) -> None:
        self._system, self._inputs = system, system.layout.inputs.size
        self._directed = cache(self._direct)
        self.by_inputs, self._by_state = cache(self._of_inputs), cache(self._of_state)

    def push(self, z: Array, directions: Sequence[Array], changes: Array) -> Array:
        """The matrix times each row of changes: of z, or of m alone."""
        fixed, count = self._system.constraints.fixed, changes.shape[1]
        pushed = np.zeros((len(changes), self._system.space.size))
        for columns, matrix in self._blocks(z, directions, count):
            pushed += changes[:, columns] @ matrix.T
        moves_state = count > self._inputs and not directions
        pushed[:, fixed] = changes[:, self._inputs + fixed] if moves_state else 0
        for rows, columns, matrix in self._dirichlet_blocks(z, directions):
            pushed[:, rows] -= changes[:, columns] @ matrix.T
        return pushed

    def pull(self, z: Array, directions: Sequence[Array], weights: Array, count: int) -> Array:
        """Each row of weights times the first `count` columns: those of z, or of m alone."""
        fixed, free = self._system.constraints.fixed, weights.copy()
        free[:, fixed] = 0
        pulled = np.zeros((len(weights), count))
        for columns, matrix in self._blocks(z, directions, count):
            pulled[:, columns] += free @ matrix
        if count > self._inputs and not directions:
            pulled[:, self._inputs + fixed] += weights[:, fixed]
        for rows, columns, matrix in self._dirichlet_blocks(z, directions):
            pulled[:, columns] -= weights[:, rows] @ matrix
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

    def _dirichlet_blocks(
        self, z: Array, directions: Sequence[Array]
    ) -> Iterator[tuple[Array, slice, csr_array]]:
        dirichlet, inputs = self._system.constraints.dirichlet, self._system.layout.inputs
        for own, _, transfers in dirichlet._varying:
            values, *changes = (dirichlet._at(transfers, vector) for vector in (z, *directions))
            for *names, last in product(transfers, repeat=len(directions) + 1):
                tree = reduce(differentiate, (*names, last), parse(own.text))
                slopes = evaluate_at(tree, own.state.points[own.points], **values)
                for name, change in zip(names, changes, strict=True):
                    slopes *= change[name]
                yield own.entries, inputs[last].span, transfers[last] * slopes[:, None]

    def _of_inputs(self, order: int) -> list[MatrixAssembler]:
        return self._assemblers(order, list(self._system.variables.m.values()))

    def _of_state(self, order: int) -> list[MatrixAssembler]:
        system = self._system
        return self._assemblers(order, [system.variables.state]) if order else [system.jacobian]

    def _assemblers(self, order: int, functions: list[Any]) -> list[MatrixAssembler]:
        form, variables = self._directed(order)
        return [
            MatrixAssembler(partial, self._system.space, variables.spaces[function], variables)
            for function in functions
            if not (partial := derivative(form, function)).empty()
        ]

    def _direct(self, order: int) -> tuple[Any, Variables]:
        if not order:
            return self._system.form, self._system.variables
        form, earlier = self._directed(order - 1)
        variables = _WithDirection(earlier, self._system.variables, order)
        parts = (derivative(form, *pair) for pair in variables.direction.items())
        return ufl.Form([term for part in parts for term in part.integrals()]), variables


class _WithDirection(Variables):
    """Its rows hold one more direction than the earlier ones', laid out as z is."""

    def __init__(self, earlier: Variables, plain: Variables, order: int) -> None:
        vars(self).update(vars(earlier))
        self.spaces, self._starts = dict(earlier.spaces), {}
        self.direction, self._earlier = {}, earlier
        offset = order * (plain.layout.inputs.size + plain.space.size)
        for function, space in plain.spaces.items():
            change = self.direction[function] = fem.Function(space.dolfinx)
            self.spaces[change], self._starts[change] = space, offset + plain._start(function)

    def _start(self, function: Any) -> int:
        return (
            self._starts[function] if function in self._starts else self._earlier._start(function)
        )
