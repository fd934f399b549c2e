"""The discrete equations and their derivatives, evaluated for a batch of samples in SIMD lanes.

With inputs m and state u, the equations are H(z) = 0, where z is m followed by u. H is the finite
element residual R, except in the Dirichlet rows, where it is u - g(m). D(H)[d1, d2, ...] is its
derivative along some directions, each of which is as long as z, or as m if it leaves u unchanged.

Every array has one row for each sample. `PartialDerivatives` assembles a matrix, which pays if one
sample has many vectors. Here each sample has one, so UFL contracts it with the form, and only
vectors are assembled. If the mesh moves, the derivatives by m include its motion.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.moving_mesh import Change
from reprolab.fem.solvers.sensitivity import PartialDerivatives


class ResidualProducts:
    """Evaluates D(H)[directions], and the gradients of weights @ D(H)[directions]."""

    def __init__(self, system: System, partials: PartialDerivatives) -> None:
        self._system = system
        self._constraints = system.constraints
        self._partials = partials
        self._variables = system.variables
        self._input_size = system.layout.inputs.size
        # Forms are compiled when they are first needed, for each number of directions.
        self._derivative_assembler = cache(self._create_derivative_assembler)
        self._gradient_assembler = cache(self._create_gradient_assembler)

    def evaluate(self, z: Array, directions: Sequence[Array] = ()) -> Array:
        """Return D(H)[directions] at z. Without directions, that is H(z)."""
        constraints, system, variables = self._constraints, self._system, self._variables
        m, u = np.split(z, [self._input_size], axis=1)
        if not directions:
            rows = variables.row(m, u)
            residuals = system.varying_residual.assemble_rows(rows) + system.constant_residual(1.0)
            if mean := constraints.moving_mean:
                mean.replace_total(residuals, np.vecdot(mean.weights(m), u[:, mean.span]))
            gaps = constraints.dirichlet_part(u) - constraints.dirichlet.values(m)
            return constraints.impose(residuals, gaps)
        *others, last = directions
        products = np.zeros(u.shape)
        for order, rows, inner in variables.derivative_rows(z, others):
            moving_mesh = variables.moving_mesh
            change = (
                moving_mesh.change(m, [*inner, last]) if moving_mesh else Change(last, z[:, :0])
            )
            rows = variables.append_changes(rows, [change])
            products += self._derivative_assembler(order + 1).assemble_rows(rows)
        if mean := constraints.moving_mean:
            mean.replace_total(
                products, np.vecdot(mean.gradient(z, others)[:, : last.shape[1]], last)
            )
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
        variables = self._variables
        functions = [variables.state] if by_state else list(variables.m.values())
        moving_mesh = None if by_state else variables.moving_mesh
        gradients = np.zeros((len(z), weights.shape[1] if by_state else self._input_size))
        if mean := self._constraints.moving_mean:
            by_z = mean.split_off(as_direction[:, self._input_size :]) * mean.gradient(
                z, directions
            )
            gradients += by_z[:, self._input_size :] if by_state else by_z[:, : self._input_size]
        for order, rows, inner in variables.derivative_rows(z, directions):
            rows = variables.append_changes(rows, [Change(as_direction, z[:, :0])])
            for function in () if inner else functions:
                if assembler := self._gradient_assembler(order, function):
                    gradients += assembler.assemble_rows(rows)
            if moving_mesh and (
                assembler := self._gradient_assembler(order, variables.coordinates)
            ):
                gradients += moving_mesh.vjp(z, assembler.assemble_rows(rows), inner)
        return gradients

    def _create_derivative_assembler(self, order: int) -> VectorAssembler:
        return VectorAssembler(*self._partials.directional_form(order))

    def _create_gradient_assembler(self, order: int, function: Any) -> VectorAssembler | None:
        """Return the assembler of the gradient by this UFL function, or None if that is zero."""
        form, variables = self._partials.directional_form(order)
        if form.empty():
            return None
        variables, direction = variables.with_direction()
        (test_function,) = form.arguments()
        weighted = ufl.replace(form, {test_function: direction[variables.state]})
        gradient = derivative(weighted, function)
        if gradient.empty():
            return None
        return VectorAssembler(gradient, variables, variables.spaces[function])
