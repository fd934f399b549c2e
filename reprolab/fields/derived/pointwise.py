"""Evaluates formulas of a solution, such as a stress, at given points inside cells, with NumPy.

`formulas.py` says what a formula may use. The derivatives of the *states* (unknown fields) are
*recovered*: averaged at the nodes over the cells of one material. `m` is the flat vector of a
sample's inputs, and `u` that of its states. The *places* are the points of evaluation.

If the shape varies, the places move with the body, and `moved_points.py` supplies the variables
that depend on the shape.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.moved_points import MovedVariables
from reprolab.fields.field_sets import Field
from reprolab.spec.expressions.derivatives import partial_derivatives
from reprolab.spec.expressions.parser import LazyVariables, evaluate

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    # (matrix, entries) by variable: its values at the places are matrix @ m[entries], or so for u.
    type Interpolations = dict[str, tuple[csr_array, slice]]

# Samples are evaluated in blocks of about this many values, which is chosen to bound the memory.
_VALUES_PER_BLOCK = 200_000
# The step of central differences, relative to a variable's largest value, and for one that is zero.
# The first is near the cube root of the machine epsilon, which balances truncation and round-off.
_RELATIVE_STEP = 1e-6
_STEP_AT_ZERO = 1e-9
# A smaller interpolation weight is the round-off of a basis function at another node.
_NEGLIGIBLE_WEIGHT = 1e-13


class PointEvaluator:
    """Formulas at fixed places, for any batch of samples."""

    def __init__(self, formulas: Formulas, places: CellPoints) -> None:
        self.formulas = formulas
        self.places = places
        self._moved = MovedVariables(formulas, places) if formulas.recovery.layout.morph else None
        self._geometric_values = {} if self._moved else formulas.geometric_values(places)
        self._matrices: dict[tuple[str, int | None], csr_array] = {}
        self._from_inputs: Interpolations = {
            field.name: (self._interpolation(field, None), field.row_slice)
            for field in formulas.inputs
        }
        self._from_states: Interpolations = {}
        for name, (state_name, component, axis) in formulas.state_variables.items():
            if self._moved and axis is not None:
                continue
            state = formulas.recovery.layout.states[state_name]
            entries = slice(state.start + component, state.row_slice.stop, state.components)
            self._from_states[name] = self._interpolation(state, axis), entries

    def __call__(self, m: Array, u: Array) -> Array:
        """Return (formulas, samples, places), for m and u with a leading batch axis."""
        return self._evaluate(self._interpolate(m, u), len(u))

    def maximum(self, m: Array, u: Array) -> Array:
        """Return the maximum of the first formula over the places, for each sample of a batch."""
        maxima = (self(m[block], u[block])[0].max(axis=1) for block in self.blocks(len(u)))
        return np.concatenate([[], *maxima])

    def maximum_state_gradient(self, m: Array, u: Array) -> Array:
        """Return the gradient of that maximum by u, to about six digits, in the shape of u."""
        if self._moved:
            return self._gradients_on_moved_body(m, u, by_inputs=False).reshape(u.shape)
        return self._gradient_of_maximum(m, u, self._from_states, u.shape)

    def maximum_input_gradient(self, m: Array, u: Array) -> Array:
        """Return the gradient of that maximum by m at a fixed u, in the shape of m."""
        if self._moved:
            return self._gradients_on_moved_body(m, u, by_inputs=True).reshape(m.shape)
        return self._gradient_of_maximum(m, u, self._from_inputs, m.shape)

    def blocks(self, num_samples: int) -> list[slice]:
        """Divide a batch into parts whose evaluation takes little memory."""
        values = self._moved.values_per_sample if self._moved else len(self.places.cells)
        size = 1 + _VALUES_PER_BLOCK // values
        return [slice(start, start + size) for start in range(0, num_samples, size)]

    @np.errstate(all="ignore")
    def _gradient_of_maximum(
        self, m: Array, u: Array, interpolations: Interpolations, shape: tuple[int, ...]
    ) -> Array:
        """Differentiate the first formula at the place of its maximum, by central differences.

        The chain rule then leads from each interpolated variable to the entries of m or u.
        """
        if not interpolations:
            return np.zeros(shape)
        m, u = np.atleast_2d(m, u)
        gradients = np.atleast_2d(np.zeros(shape))
        for block in self.blocks(len(u)):
            variables = self._interpolate(m[block], u[block])
            peaks = self._evaluate(variables, len(u[block]))[0].argmax(axis=1)
            samples = np.arange(len(peaks))
            at_peaks = {name: values[peaks] for name, values in self._geometric_values.items()}
            at_peaks |= {name: values[samples, peaks] for name, values in variables.items()}
            for name, (matrix, entries) in interpolations.items():
                steps = _RELATIVE_STEP * np.abs(variables[name]).max(axis=1)
                steps[steps == 0] = _STEP_AT_ZERO
                perturbed = at_peaks | {name: at_peaks[name] + [steps, -steps]}
                scope = LazyVariables(perturbed, self.formulas.definitions)
                above, below = evaluate(self.formulas.trees[0], scope) + np.zeros((2, len(peaks)))
                derivatives = (above - below) / (2 * steps)
                gradients[block, entries] += derivatives[:, None] * matrix[peaks].toarray()
        return gradients.reshape(shape)

    @np.errstate(all="ignore")
    def _gradients_on_moved_body(self, m: Array, u: Array, by_inputs: bool) -> Array:
        """Differentiate the first formula exactly, at the place of its maximum, by m or by u."""
        m, u = np.atleast_2d(m, u)
        gradients = np.zeros(m.shape if by_inputs else u.shape)
        interpolations = self._from_inputs if by_inputs else self._from_states
        for block in self.blocks(len(u)):
            variables = self._interpolate(m[block], u[block])
            peaks = self._evaluate(variables, len(u[block]))[0].argmax(axis=1)
            samples = np.arange(len(peaks))
            at_peaks = {name: values[samples, peaks] for name, values in variables.items()}
            partials = partial_derivatives(
                self.formulas.trees[0], self.formulas.definitions, at_peaks
            )
            # Only the cells around the peaks take part in the derivative.
            distinct, columns = np.unique(peaks, return_inverse=True)
            is_peak = columns[:, None] == np.arange(len(distinct))
            weights = {name: is_peak * np.reshape(d, (-1, 1)) for name, d in partials.items()}
            moved = MovedVariables(self.formulas, self.places[distinct])
            gradients[block] = moved.vjp(m[block], u[block], weights, by_inputs)
            for name, (matrix, entries) in interpolations.items():
                if name in weights:
                    gradients[block, entries] += weights[name] @ matrix[distinct]
        return gradients

    def _interpolate(self, m: Array, u: Array) -> dict[str, Array]:
        """Return each variable that differs between samples, of shape (samples, places)."""
        return (self._moved(m, u) if self._moved else {}) | {
            name: _product(matrix, vectors[:, entries])
            for vectors, interpolations in ((m, self._from_inputs), (u, self._from_states))
            for name, (matrix, entries) in interpolations.items()
        }

    @np.errstate(all="ignore")
    def _evaluate(self, variables: dict[str, Array], num_samples: int) -> Array:
        scope = LazyVariables(self._geometric_values | variables, self.formulas.definitions)
        zeros = np.zeros((num_samples, len(self.places.cells)))  # It broadcasts a constant formula.
        return np.array([evaluate(tree, scope) + zeros for tree in self.formulas.trees])

    def _interpolation(self, field: Field, axis: int | None) -> csr_array:
        """Return the matrix from one component's nodal values to its values at the places.

        With an `axis`, the matrix gives the derivative along that axis instead.
        """
        key = field.name, axis
        if key not in self._matrices:
            recovery = self.formulas.recovery
            source = field if axis is None else recovery.split_nodes(field.degree)
            matrix = recovery.layout.interpolation_matrix(
                source, self.places.cells, self.places.reference_coordinates
            )
            matrix.data[np.abs(matrix.data) < _NEGLIGIBLE_WEIGHT] = 0
            matrix.eliminate_zeros()
            if axis is not None:
                matrix = matrix @ recovery.gradient_matrices(field.degree)[axis]
            self._matrices[key] = matrix
        return self._matrices[key]


def _product(matrix: csr_array, vectors: Array) -> Array:
    """Return vectors @ matrix.T."""
    rows, columns = matrix.shape
    if matrix.nnz < columns:  # as at one point, for which SciPy would copy the whole batch
        compact = matrix.data, np.arange(matrix.nnz), matrix.indptr
        matrix, vectors = type(matrix)(compact, (rows, matrix.nnz)), vectors[:, matrix.indices]
    return np.asarray(matrix @ vectors.T).T
