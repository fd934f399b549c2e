"""The partial derivatives of a UFL form by the state (solution) u and the inputs (parameters) m.

They give the gradients of quantities of interest. Each is compiled when it is first needed, since
most studies never ask for it. `Variables` holds the UFL functions that stand for m and u.
"""

from functools import cached_property
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables

type _Assembler = MatrixAssembler | VectorAssembler


class FormDerivatives:
    """The gradients of a form, for one sample's flat rows `m` and `u`, or for a batch of rows.

    A form with a test function assembles to a vector. It needs `weights` for the vector's
    entries, and the gradients are those of the weighted sum.
    """

    def __init__(self, form: Any, variables: Variables) -> None:
        self._form = form
        self._variables = variables

    def by_state(self, m: Array, u: Array, weights: Array | None = None) -> Array:
        """Return the gradient with respect to the state, shaped like `u`."""
        return self._assemble(self._state_assemblers, m, u, weights, u.shape)

    def by_inputs(self, m: Array, u: Array, weights: Array | None = None) -> Array:
        """Return the gradient with respect to the inputs, shaped like `m`.

        In a time step, the earlier states count as inputs too. The motion of the mesh is included.
        """
        gradients = self._assemble(self._input_assemblers, m, u, weights, m.shape)
        if moving_mesh := self._variables.moving_mesh:
            shape = *m.shape[:-1], moving_mesh.field.size
            gradients += moving_mesh.vjp(
                m, self._assemble(self._shape_assemblers, m, u, weights, shape)
            )
        return gradients

    def _assemble(
        self,
        assemblers: list[_Assembler],
        m: Array,
        u: Array,
        weights: Array | None,
        shape: tuple[int, ...],
    ) -> Array:
        rows = np.atleast_2d(self._variables.row(m, u))  # m and u joined, for each sample
        # Each assembler fills the entries of its own function, so their results add up.
        total = np.zeros(shape)
        for assembler in assemblers:
            if weights is None:
                total += np.reshape(assembler.assemble_rows(rows), shape)
            else:  # `assembler(row)` is the Jacobian matrix of the form's vector
                total += np.reshape([weights @ assembler(row) for row in rows], shape)
        return total

    @cached_property
    def _state_assemblers(self) -> list[_Assembler]:
        return self._compile([self._variables.state])

    @cached_property
    def _input_assemblers(self) -> list[_Assembler]:
        return self._compile(self._variables.differentiable_inputs)

    @cached_property
    def _shape_assemblers(self) -> list[_Assembler]:
        return self._compile([self._variables.coordinates])

    def _compile(self, functions: list[Any]) -> list[_Assembler]:
        """Return an assembler for each of these UFL functions on which the form depends."""
        assemblers: list[_Assembler] = []
        for function in functions:
            differentiated = derivative(self._form, function)
            if differentiated.empty():
                continue
            space = self._variables.spaces[function]
            if self._form.arguments():
                assemblers.append(MatrixAssembler(differentiated, self._variables, columns=space))
            else:
                assemblers.append(VectorAssembler(differentiated, self._variables, space))
        return assemblers
