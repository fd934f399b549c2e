"""The condition that a closed flow's pressure has a mean of zero over a body that moves.

On a fixed mesh the condition is linear and the same for all samples, so `Constraints` imposes it by
projections alone. If the mesh moves, it depends on the inputs m, and derivatives must see it. So it
becomes one of the equations H(z) = 0, where z is m followed by the state u. The pressure's rows
have one to spare, since their sum is the net flow, which the Dirichlet values fix. In H, that sum
is replaced by

    c(z) = (the integral of p over the moved body) / (the volume of the unmoved body).

All arrays may have a leading batch axis.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.forms.calculus import derivative, directional_derivative
from reprolab.fem.forms.moving_mesh import MovingMesh
from reprolab.fem.forms.variables import Variables


class MovingMeanPressure:
    """Evaluates and differentiates c. `span` is the pressure's slice of u."""

    def __init__(self, variables: Variables, moving_mesh: MovingMesh) -> None:
        self._variables = variables
        self._moving_mesh = moving_mesh
        self._input_size = variables.layout.inputs.size
        self.span = variables.layout.states["pressure"].row_slice
        self._form = cache(self._create_form)
        self._assembler = cache(self._create_assembler)
        unmoved_row = variables.unmoved_row(np.zeros(self._input_size))
        volumes = self._assembler(0, variables.state)(unmoved_row)[self.span]
        self._unmoved_volume = volumes.sum()
        self.unmoved_weights = volumes / volumes.sum()

    def weights(self, m: Array) -> Array:
        """Return w, such that c = w @ p. Their sum is the ratio of the moved volume to the unmoved.

        In a time step, `m` may hold the user's inputs alone.
        """
        z = np.zeros((*m.shape[:-1], self._input_size + self._variables.space.size))
        z[..., : m.shape[-1]] = m
        rows = self._variables.row(*np.split(z, [self._input_size], axis=-1))
        return self._assemble(0, self._variables.state, rows)[..., self.span]

    def gradient(self, z: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient by z of the derivative of c along the `directions`."""
        variables = self._variables
        gradient = np.zeros(z.shape)
        by_inputs, by_state = np.split(gradient, [self._input_size], axis=-1)
        for order, rows, inner in variables.derivative_rows(z, directions):
            if not inner:
                by_state += self._assemble(order, variables.state, rows)
            by_coordinates = self._assemble(order, variables.coordinates, rows)
            by_inputs += self._moving_mesh.vjp(z, by_coordinates, inner)
        return gradient

    def level_gradient(self, m: Array, u: Array) -> Array:
        """Return the derivative by m of the constant that is added to p to keep its mean zero."""
        gradient = self.gradient(np.concatenate([m, u], axis=-1))
        by_inputs, by_state = np.split(gradient, [self._input_size], axis=-1)
        return np.asarray(-by_inputs / by_state.sum(axis=-1, keepdims=True))

    def total(self, vectors: Array) -> Array:
        """Return the sum of each vector's pressure entries, with a last axis of length 1."""
        return np.asarray(vectors[..., self.span].sum(axis=-1, keepdims=True))

    def replace_total(self, residuals: Array, c: Array) -> None:
        """Make c the sum of the pressure's rows, in place."""
        residuals[..., self.span] += self.unmoved_weights * (c[..., None] - self.total(residuals))

    def split_off(self, weights: Array) -> Array:
        """Apply the transpose of `replace_total` in place, and return the weight of c."""
        weight_of_c = (weights[..., self.span] @ self.unmoved_weights)[..., None]
        weights[..., self.span] -= weight_of_c
        return np.asarray(weight_of_c)

    def _assemble(self, order: int, function: Any, rows: Array) -> Array:
        vectors = self._assembler(order, function).assemble_rows(np.atleast_2d(rows))
        return np.asarray(vectors.reshape(*rows.shape[:-1], -1) / self._unmoved_volume)

    def _create_assembler(self, order: int, function: Any) -> VectorAssembler:
        form, variables = self._form(order)
        return VectorAssembler(derivative(form, function), variables, variables.spaces[function])

    def _create_form(self, order: int) -> tuple[Any, Variables]:
        """Return the integral of p, differentiated in `order` directions, and its variables."""
        if order == 0:
            variables = self._variables
            degree = 2 * variables.layout.degree + 2  # exact also on curved cells
            return variables.u["pressure"] * variables.domain.dx(degree=degree), variables
        form, previous_variables = self._form(order - 1)
        variables, direction = previous_variables.with_direction()
        return directional_derivative(form, direction), variables
