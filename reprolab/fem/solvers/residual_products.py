"""The discrete equations and their derivatives, evaluated for a batch of samples in SIMD lanes.

With inputs m and state u, the equations are H(z) = 0, where z is m followed by u. H is the finite
element residual R, except in the Dirichlet rows, where it is u - g(m). D(H)[d1, d2, ...] is its
derivative along some directions, each of which is as long as z, or as m if it leaves u unchanged.

Every array has one row for each sample. `PartialDerivatives` assembles a matrix, which pays if one
sample has many vectors. Here each sample has one, so UFL contracts it with the form, and only
vectors are assembled.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.solvers.sensitivity import PartialDerivatives


class ResidualProducts:
    """Evaluates D(H)[directions], and the gradients of weights @ D(H)[directions]."""

    def __init__(self, system: System, partials: PartialDerivatives) -> None:
        self._system = system
        self._constraints = system.constraints
        self._partials = partials
        self._input_size = system.layout.inputs.size
        # Forms are compiled when they are first needed, for each number of directions.
        self._derivative_assembler = cache(self._create_derivative_assembler)
        self._gradient_assemblers = cache(self._create_gradient_assemblers)

    def evaluate(self, z: Array, directions: Sequence[Array] = ()) -> Array:
        """Return D(H)[directions] at z. Without directions, that is H(z)."""
        constraints, system = self._constraints, self._system
        m, u = np.split(z, [self._input_size], axis=1)
        if not directions:
            residuals = system.varying_residual.assemble_rows(z) + system.constant_residual(1.0)
            gaps = constraints.dirichlet_part(u) - constraints.dirichlet.values(m)
            return constraints.impose(residuals, gaps)
        *others, last = directions
        products = self._derivative_assembler(len(directions)).assemble_rows(_join(z, directions))
        gaps = -constraints.dirichlet.jvp(m, others, last)
        if not others and last.shape[1] > self._input_size:  # u - g(m) is linear in u
            gaps += constraints.dirichlet_part(last[:, self._input_size :])
        return constraints.impose(products, gaps)

    def input_gradients(self, z: Array, weights: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient of weights @ D(H)[directions] with respect to m."""
        constraints = self._constraints
        m = z[:, : self._input_size]
        by_values = constraints.dirichlet.vjp(m, directions, constraints.dirichlet_part(weights))
        return self._residual_gradients(z, weights, directions, by_state=False) - by_values

    def state_gradients(self, z: Array, weights: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient of weights @ D(H)[directions] with respect to u."""
        constraints = self._constraints
        gradients = self._residual_gradients(z, weights, directions, by_state=True)
        if not directions:  # u - g(m) is linear in u
            gradients[:, constraints.dirichlet.entries] += constraints.dirichlet_part(weights)
        return gradients

    def _residual_gradients(
        self, z: Array, weights: Array, directions: Sequence[Array], by_state: bool
    ) -> Array:
        """Return the part of a gradient that comes from the rows in which H is R."""
        # The weights take the place of the state in one more direction.
        as_direction = np.zeros_like(z)
        as_direction[:, self._input_size :] = weights
        self._constraints.impose(as_direction[:, self._input_size :], 0)
        rows = _join(z, [*directions, as_direction])
        gradients = np.zeros((len(z), weights.shape[1] if by_state else self._input_size))
        for assembler in self._gradient_assemblers(len(directions), by_state):
            gradients += assembler.assemble_rows(rows)
        return gradients

    def _create_derivative_assembler(self, order: int) -> VectorAssembler:
        return VectorAssembler(*self._partials.directional_form(order))

    def _create_gradient_assemblers(self, order: int, by_state: bool) -> list[VectorAssembler]:
        """Return an assembler for the state, or for each input, unless its gradient is zero."""
        form, variables = self._partials.directional_form(order)
        if form.empty():
            return []
        variables, direction = variables.with_direction()
        (test_function,) = form.arguments()
        weighted = ufl.replace(form, {test_function: direction[variables.state]})
        assemblers = []
        for function in [variables.state] if by_state else variables.m.values():
            gradient = derivative(weighted, function)
            if not gradient.empty():
                assemblers.append(VectorAssembler(gradient, variables, variables.spaces[function]))
        return assemblers


def _join(z: Array, directions: Sequence[Array]) -> Array:
    """Return the rows that assemblers take: z, and each direction padded to the length of z."""
    rows = np.zeros((len(z), 1 + len(directions), z.shape[1]))
    for position, part in enumerate([z, *directions]):
        rows[:, position, : part.shape[1]] = part
    return rows.reshape(len(z), -1)
