"""Find the maximum of a formula of the solution, such as a stress, between the nodes too.

With elements of higher degree, the maximum need not lie at a node. The formula is evaluated at the
nodes, and then on a fine lattice in the cells around the highest few. `m` and `u` are batches of
shape (samples, entries), with the inputs (the PDE's parameters) and the solution of each sample.
"""

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.pointwise import PointEvaluator
from reprolab.mesh.cells.facets import facet_point_to_cell, facet_type, split_facet_indices

# The lattice's intervals along an edge, by the dimension of the cell or facet. The choice keeps
# the points of one lattice between a few hundred and about two thousand.
_LATTICE_INTERVALS = {1: 240, 2: 30, 3: 12}
# The search covers the cells around this many nodes, chosen to allow for peaks of similar height.
_CANDIDATE_NODES = 4


class MaximumSearch(PointEvaluator):
    """Evaluates one formula at the nodes of a region, and searches between them for its maximum.

    The region is the given boundary `facets`, or else the given `cells`, or else the whole mesh.
    Its facets or cells are called its *elements*.
    """

    def __init__(self, formulas: Formulas, cells: Array | None, facets: Array | None) -> None:
        super().__init__(formulas, formulas.at_nodes(cells, facets))
        layout = formulas.recovery.layout  # the mesh, and the degree of its finite elements
        self._layout = layout
        self._facets = facets
        if facets is not None:
            cells, _ = split_facet_indices(layout.mesh, facets)
        self._cell_of_element = np.arange(len(layout.mesh.cells)) if cells is None else cells
        # This numbers the Lagrange nodes of the mesh, and its `cells` lists those of each cell.
        self._nodes = layout.lagrange_field(layout.degree)
        # `places` are the evaluation points, as cells and reference coordinates. Each lies at a
        # node, which is the one whose basis function is largest there.
        weights = layout.interpolation_matrix(
            self._nodes, self.places.cells, self.places.reference_coordinates
        )
        self._node_of_point = np.asarray(weights.argmax(axis=1))

    def maximum(self, m: Array, u: Array) -> Array:
        """Return the maximum over the region for each sample."""
        maxima = []
        for sample_m, sample_u in zip(m[:, None], u[:, None], strict=True):
            nodal_values = self(sample_m, sample_u)[0, 0]  # (formulas, samples, points)
            lattice = self._lattice_in(self._elements_near_peaks(nodal_values))
            lattice_values = PointEvaluator(self.formulas, lattice)(sample_m, sample_u)
            maxima.append(max(nodal_values.max(), lattice_values.max()))
        return np.array(maxima)

    def cells_near_peaks(self, m: Array, u: Array) -> Array:
        """Return the cells around the nodes at which any of the samples has the highest values."""
        nodal_maxima = self(m, u)[0].max(axis=0)
        return np.asarray(self._cell_of_element[self._elements_near_peaks(nodal_maxima)])

    def _elements_near_peaks(self, nodal_values: Array) -> Array:
        """Return the indices of the elements whose cells have one of the highest nodes."""
        highest = self._node_of_point[np.argsort(-nodal_values, kind="stable")[:_CANDIDATE_NODES]]
        nodes_by_element = self._nodes.cells[self._cell_of_element]
        return np.flatnonzero(np.isin(nodes_by_element, highest).any(axis=1))

    def _lattice_in(self, elements: Array) -> CellPoints:
        maps, dimension = self._layout.maps, self._layout.mesh.dimension
        if self._facets is None:
            lattice = _reference_lattice(maps.reference_cell, dimension)
            cells = np.tile(self._cell_of_element[elements], len(lattice))
            return CellPoints(cells, lattice.repeat(len(elements), axis=0))
        facets = self._facets[elements]
        if dimension == 1:  # a facet is a single point
            lattice = np.zeros((1, 0))
        else:
            lattice = _reference_lattice(facet_type(maps), dimension - 1)
        locations = [facet_point_to_cell(maps, facets, point) for point in lattice]
        cells, reference_points = map(np.concatenate, zip(*locations, strict=True))
        return CellPoints(cells, reference_points, np.tile(facets, len(lattice)))


def _reference_lattice(cell_type: basix.CellType, dimension: int) -> Array:
    """Return evenly spaced points of a reference cell, including its boundary."""
    intervals = _LATTICE_INTERVALS[dimension]
    return np.asarray(
        basix.create_lattice(cell_type, intervals, basix.LatticeType.equispaced, True)
    )
