"""Recover a continuous gradient from a finite element solution by nodal averaging.

The gradient of a Lagrange function jumps between cells. The recovered gradient at a node is the
mean of the values that the adjacent cells have there. The exact gradient does jump between
*materials*, the connected sets of cells on which no coefficient jumps. So a node on their border is
*split* into one copy per material, and each copy averages over its own material's cells.

A `Layout` holds the problem and its mesh. Here a `Field` is a numbering of nodes: `points` has
their coordinates, and `cells` the numbers of each cell's nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.materials import (
    coefficient_jumps,
    depends_only_on_position,
    label_materials,
)
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout, sparse_matrix
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_CACHED_MATERIALS = 16  # divisions of a moving mesh into materials; a choice that bounds memory


class GradientRecovery:
    """Builds the split nodes and the gradient matrices of a mesh, once for each degree.

    `extra_labels` is called when the materials are first needed. It returns arrays with one value
    per cell, which separate materials in addition to the problem's coefficients. `centres` are
    those of one sample's moved cells, as in `label_materials`.
    """

    def __init__(
        self,
        layout: Layout,
        extra_labels: Callable[[], list[Array]] = list,
        centres: Array | None = None,
    ) -> None:
        self.layout = layout
        self._centres = centres
        self._by_jump_values: dict[bytes, GradientRecovery] = {}
        self._extra_labels = extra_labels
        self.split_nodes = cache(self._build_split_nodes)
        self.gradient_matrices = cache(self._build_gradient_matrices)

    @cached_property
    def materials(self) -> Array:
        """The number of each cell's material."""
        return label_materials(self.layout, self._extra_labels(), self._centres)

    @cached_property
    def spatial_jumps(self) -> list[ExpressionTree]:
        """The coefficients' jumps that stay in place while a morph moves the cells."""
        jumps = coefficient_jumps(self.layout) if self.layout.morph else []
        return list(filter(depends_only_on_position, jumps))

    def with_centres(self, centres: Array) -> GradientRecovery:
        """Return the recovery whose materials are those of cells with these (cells, 3) centres."""
        if not self.spatial_jumps:
            return self
        key = np.array([evaluate_at(jump, centres) for jump in self.spatial_jumps]).tobytes()
        if key not in self._by_jump_values:
            if len(self._by_jump_values) >= _MAX_CACHED_MATERIALS:
                self._by_jump_values.clear()
            self._by_jump_values[key] = GradientRecovery(self.layout, self._extra_labels, centres)
        return self._by_jump_values[key]

    def _build_split_nodes(self, degree: int) -> Field:
        """Return the Lagrange nodes of this degree, with a copy for each material at a node."""
        nodes = self.layout.lagrange_field(degree)
        node_count = len(nodes.points)
        # One integer for each pair of a material and a node, of shape (cells, nodes per cell). In
        # `periodic_cells`, a node and its periodic images have one number.
        keys = self.materials[:, None].astype(np.int64) * node_count + nodes.periodic_cells
        unique_keys, cells = np.unique(keys, return_inverse=True)
        points = nodes.points[unique_keys % node_count]
        return replace(
            nodes, points=points, cells=cells.reshape(keys.shape), periodic_representatives=None
        )

    def _build_gradient_matrices(self, degree: int) -> list[csr_array]:
        """Return a matrix per axis, from nodal values to the derivative at the split nodes."""
        layout = self.layout
        dimension = layout.mesh.dimension
        nodes, split_nodes = layout.lagrange_field(degree), self.split_nodes(degree)
        element = lagrange_element(layout.mesh.cell_type, degree)
        # The shape is (reference axes, element's nodes, basis functions).
        basis_gradients = np.asarray(element.tabulate(1, element.points))[1:, :, :, 0]
        shape = len(split_nodes.points), len(nodes.points)
        matrices = [sparse_matrix(shape, shape) for _ in range(dimension)]  # all zero
        total_weights = np.zeros(len(split_nodes.points))
        # `maps` holds the maps from the reference cell to the mesh's cells.
        determinants_at_centres = layout.maps.determinants()
        for local_node, reference_point in enumerate(element.points):
            jacobians = layout.maps.jacobians(slice(None), reference_point[None])
            # Where a curved cell is nearly degenerate its gradient is unreliable, so it gets
            # little weight. This weighting is our own; it is 1 in every affine cell.
            weights = (np.linalg.det(jacobians) / determinants_at_centres).clip(0, 1) ** 2
            jacobians[weights == 0] = np.eye(dimension)  # only to make them invertible
            # The indices are the cell c, physical axis i, reference axis j and basis function n.
            derivatives = np.einsum(
                "c,cji,jn->icn", weights, np.linalg.inv(jacobians), basis_gradients[:, local_node]
            )
            rows = np.repeat(split_nodes.cells[:, local_node], element.dim)
            for axis, entries in enumerate(derivatives):
                matrices[axis] += sparse_matrix(
                    (entries.ravel(), (rows, nodes.cells.ravel())), shape
                )
            total_weights += np.bincount(split_nodes.cells[:, local_node], weights, shape[0])
        divisors = np.where(total_weights, total_weights, 1)
        for matrix in matrices:
            matrix.data /= np.repeat(divisors, np.diff(matrix.indptr))
        return matrices
