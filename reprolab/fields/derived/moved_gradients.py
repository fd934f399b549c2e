"""Recover a solution's gradient on a moved mesh, for a batch, and differentiate it by the motion.

The result is that of `recovery.py` on each sample's really moved mesh. That builds a matrix, which
only a fixed mesh repays, so here the cells' gradients are computed and averaged directly.

Arrays have their tensor indices first and the samples last, so that each formula acts on long
contiguous rows. The indices are the physical axis i, the reference axis j, the state's component k,
the element's node a, and n for a cell and a sample together. A *motion* is the displacement of the
mesh's geometry points, of shape (i, points, samples). A vjp is a vector-Jacobian product.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.formulas import CellPoints
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.fields.layout import sparse_matrix
from reprolab.mesh.cells.mapping import lagrange_element

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A smaller interpolation weight is the round-off of a basis function at another node.
_NEGLIGIBLE_WEIGHT = 1e-13
# A ratio of determinants this close to 1 is that of an affine cell. It is a choice above round-off.
_AFFINE_TOLERANCE = 1e-10


class MovedRecovery:
    """The recovered gradient of a field of one degree, at some places of the moving mesh."""

    def __init__(self, recovery: GradientRecovery, degree: int, places: CellPoints) -> None:
        layout = recovery.layout
        maps, split_nodes = layout.maps, recovery.split_nodes(degree)
        matrix = layout.interpolation_matrix(
            split_nodes, places.cells, places.reference_coordinates
        )
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE_WEIGHT] = 0
        matrix.eliminate_zeros()
        # Only the nodes from which the places interpolate are needed, and only the cells at those.
        needed = np.unique(matrix.indices)
        self._to_places = matrix[:, needed]
        cells = np.flatnonzero(np.isin(split_nodes.cells, needed).any(axis=1))
        self._sum_at_nodes = _incidence(split_nodes.cells[cells].T, len(split_nodes.points))[needed]

        element = lagrange_element(layout.mesh.cell_type, degree)
        nodes = np.asarray(element.points)
        self._reference_gradient = _Derivative(
            element, nodes, layout.lagrange_field(degree).cells[cells]
        )
        # A straight simplex has one Jacobian. Other cells have one at each node, and then one at
        # the centre, to which the weights of the average are relative.
        self._is_affine = layout.mesh.is_simplicial and not layout.mesh.is_curved
        centre = maps.reference_centre[None]
        points = centre if self._is_affine else np.vstack([nodes, centre])
        self._jacobian_change = _Derivative(maps.element, points, maps.mesh.all_cells[cells])
        unmoved = np.array([maps.jacobians(cells, point[None]) for point in points])
        self._unmoved_jacobians = np.ascontiguousarray(unmoved.transpose(2, 3, 0, 1))[..., None]

    @property
    def values_per_sample(self) -> int:
        """The number of the cells' nodes, at each of which a gradient is computed."""
        return int(self._sum_at_nodes.shape[1])

    @np.errstate(all="ignore")
    def linearize(
        self, motion: Array, values: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """Return the gradient (k, i, places, samples) of the nodal `values` (k, nodes, samples).

        The second result is its vjp, which returns the parts for the motion and for the values.
        """
        samples = motion.shape[-1]
        jacobians = self._jacobian_change(motion)
        jacobians.reshape(*self._unmoved_jacobians.shape[:-1], -1)[:] += self._unmoved_jacobians
        all_inverses, determinants = inverse_transposes(jacobians)
        if self._is_affine:
            inverses = all_inverses
            ratios = np.ones((len(self._reference_gradient.points), jacobians.shape[-1]))
        else:
            inverses = all_inverses[:, :, :-1]
            ratios = determinants[:-1] / determinants[-1]
        weights = ratios.clip(0, 1) ** 2  # as in `recovery.py`
        inverses[np.isinf(inverses)] = 0  # at a flat corner, which has no weight
        in_cells = np.einsum("ijan,kjan->kian", inverses, self._reference_gradient(values))

        def sum_at_nodes(terms: Array) -> Array:
            return apply(self._sum_at_nodes, terms.reshape(*terms.shape[:-2], -1, samples))

        def spread_to_cells(at_nodes: Array) -> Array:
            return apply(self._sum_at_nodes.T, at_nodes).reshape(in_cells.shape)

        totals = sum_at_nodes(weights)
        totals[totals == 0] = 1
        means = sum_at_nodes(weights * in_cells) / totals

        def vjp(cotangent: Array) -> tuple[Array, Array]:
            by_terms = spread_to_cells(apply(self._to_places.T, cotangent) / totals)
            by_reference = np.einsum("ijan,kian->kjan", inverses, weights * by_terms)
            # The derivative of J^-T is -J^-T dJ^T J^-T.
            by_jacobians = -np.einsum("kian,kjan->ijan", in_cells, by_reference)
            if self._is_affine:
                by_jacobians = by_jacobians.sum(axis=2, keepdims=True)
            else:
                by_weights = (by_terms * (in_cells - spread_to_cells(means))).sum(axis=(0, 1))
                # A weight has a kink at the ratio 1, where its two derivatives are averaged.
                is_kink = np.abs(ratios - 1) < _AFFINE_TOLERANCE
                by_log_ratios = by_weights * np.where(is_kink, 1, 2 * weights * (ratios < 1))
                # The derivative of log det J is J^-T.
                at_nodes = by_jacobians + by_log_ratios * inverses
                at_centres = -by_log_ratios.sum(axis=0) * all_inverses[:, :, -1:]
                by_jacobians = np.concatenate([at_nodes, at_centres], axis=2)
            return (
                self._jacobian_change.transpose(by_jacobians, motion.shape),
                self._reference_gradient.transpose(by_reference, values.shape),
            )

        return apply(self._to_places, means), vjp


class _Derivative:
    """The linear map from nodal values to their derivatives in the reference cell, at `points`.

    `cell_nodes` (cells, nodes per cell) has the numbers of the `element`'s nodes in each cell.
    """

    def __init__(self, element: Any, points: Array, cell_nodes: Array) -> None:
        self.points = points
        self._table = np.asarray(element.tabulate(1, points))[1:, :, :, 0].reshape(-1, element.dim)
        self._nodes = np.ascontiguousarray(cell_nodes.T)

    def __call__(self, values: Array) -> Array:
        """Map (components, nodes, samples) to (components, j, points, n)."""
        by_cell = values.take(self._nodes, axis=1).reshape(len(values), len(self._nodes), -1)
        return np.reshape(self._table @ by_cell, (len(values), *self.points.shape[::-1], -1))

    def transpose(self, cotangent: Array, shape: tuple[int, ...]) -> Array:
        """Apply the transposed map. `shape` is that of the nodal values."""
        by_cell = self._table.T @ cotangent.reshape(shape[0], len(self._table), -1)
        return apply(_incidence(self._nodes, shape[1]), by_cell.reshape(shape[0], -1, shape[2]))


def inverse_transposes(jacobians: Array) -> tuple[Array, Array]:
    """Return J^-T and det J, of matrices whose indices come first, by Cramer's rule."""
    dimension = len(jacobians)
    cofactors = np.ones_like(jacobians)
    for i, j in np.ndindex(dimension, dimension):
        if dimension == 2:
            np.multiply(jacobians[1 - i, 1 - j], (-1) ** (i + j), out=cofactors[i, j])
        elif dimension == 3:
            upper, lower = jacobians[i - 2], jacobians[i - 1]  # the other rows, in cyclic order
            cofactors[i, j] = upper[j - 2] * lower[j - 1] - upper[j - 1] * lower[j - 2]
    determinants = (jacobians[0] * cofactors[0]).sum(axis=0)
    cofactors /= determinants
    return cofactors, determinants


def apply(matrix: csr_array, values: Array) -> Array:
    """Multiply each (rows, samples) matrix in the last two axes of `values` by a sparse matrix."""
    products = [matrix @ block for block in values.reshape(-1, *values.shape[-2:])]
    return np.reshape(products, (*values.shape[:-2], matrix.shape[0], values.shape[-1]))


def _incidence(nodes: Array, node_count: int) -> csr_array:
    """Return the matrix that adds up, for each node, the entries at which `nodes` lists it."""
    entries = np.ones(nodes.size), (nodes.ravel(), np.arange(nodes.size))
    return sparse_matrix(entries, (node_count, nodes.size))
