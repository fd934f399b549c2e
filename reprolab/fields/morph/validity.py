"""Finds the cells that a displacement inverts or distorts.

The Jacobian determinant of a curved or multilinear cell is a polynomial, which may be negative
between any points at which it is sampled. It is no less than the least of its coefficients in the
Bernstein basis, and those converge to it as the cell is divided. So its sign can be decided
(Johnen, Remacle and Geuzaine, Journal of Computational Physics 233, 2013).
"""

import math
from dataclasses import dataclass
from itertools import combinations, product

import basix
import numpy as np
from scipy import sparse

from reprolab.base.arrays import Array
from reprolab.fields.morph.elasticity import gradient_matrices, shape_gradients
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import CellMaps, lagrange_element

# The values below are choices.
MAX_STRETCH_RATIO = 10  # between two directions in a cell, beyond which there is a warning
# There is also one if a part of a cell shrinks to this fraction of what its centre does.
_MIN_UNEVENNESS = 0.1
_MIN_SIZE_RATIO = 1e-9  # A cell that shrinks more has collapsed, up to round-off.
# After so many halvings of each edge, a determinant of undecided sign is zero to about four digits.
_MAX_HALVINGS = 7
_VALUES_PER_CHUNK = 200_000  # bounds the memory
_AFFINE_TOLERANCE = 1e-9  # on the distance of a midside point from its edge's centre


@dataclass(frozen=True)
class Distortion:
    """What a displacement does to the cells that suffer the most."""

    size_ratio: float  # the least volume of a part of a cell, over its unmoved volume
    stretch_ratio: float  # the most that a cell is stretched in one direction, over another
    place: tuple[float, ...]  # the unmoved centre of the worst cell
    is_inverted: bool
    is_bad: bool  # whether it deserves a warning; true if it is inverted


class CellValidity:
    """Examines the cells of one mesh under any displacement, of shape (points, dimension).

    `follows_vertices` marks the points whose displacement is always the mean of their edge's ends.
    """

    def __init__(self, mesh: Mesh, follows_vertices: Array) -> None:
        self._mesh = mesh
        maps = CellMaps(mesh)
        centre = maps.reference_centre[None]
        self._centres = maps.positions(slice(None), centre)
        self._dimension = dimension = mesh.dimension
        is_affine = _stays_affine(mesh, follows_vertices)
        gradients = shape_gradients(maps, slice(None), centre)
        if mesh.is_curved and is_affine.any():  # The vertices alone give the same gradient.
            linear = shape_gradients(CellMaps(mesh.straightened()), is_affine, centre)
            gradients[is_affine] = 0
            gradients[is_affine, : dimension + 1] = linear
        matrices = gradient_matrices(gradients, mesh.all_cells, len(mesh.all_points))
        self._gradient = sparse.csr_array(sparse.vstack(matrices))
        self._gradient.eliminate_zeros()

        self._general = np.flatnonzero(~is_affine)
        self._points = mesh.all_cells[self._general]
        positions = mesh.all_points[:, :dimension][self._points]
        self._offsets = (positions - positions[:, :1]).transpose(2, 1, 0).copy()
        self._scales = 1 / maps.determinants()[self._general]
        self._degree = maps.element.degree
        self._lattice, self._to_bernstein = _bernstein_basis(mesh, self._degree)
        self._whole_cell = np.vstack([np.zeros(dimension), np.eye(dimension)])
        self._table = self._derivative_table(self._whole_cell)
        # A mesh may have cells that are inside out at a corner already, which has its own warning.
        # Those are only required to stay positive at the samples where they were.
        unmoved = self._determinants(self._table, self._offsets, self._scales)
        self._inverse_unmoved = 1 / np.where(unmoved > _MIN_SIZE_RATIO, unmoved, np.nan)
        self._was_valid = ~self._has_zero(unmoved, self._offsets, self._scales, self._whole_cell)

    def examine(self, displacements: Array, is_exact: bool = False) -> Distortion:
        """Return the distortion. Unless `is_exact`, a harmless `stretch_ratio` is only a bound."""
        dimension = self._dimension
        components = np.ascontiguousarray(displacements.T)
        # F is the deformation gradient at the cells' centres: (dimension, dimension, cells).
        F = np.array([self._gradient @ each for each in components])
        F = F.reshape(dimension, dimension, -1)
        for axis in range(dimension):
            F[axis, axis] += 1
        at_centres = sizes = _determinant(F)
        is_uneven = False
        if len(self._general):
            sizes = at_centres.copy()
            least = np.minimum(self._least_size_ratios(components), sizes[self._general])
            is_uneven = bool((least < _MIN_UNEVENNESS * sizes[self._general]).any())
            sizes[self._general] = least
        worst = sizes.argmin()
        size = float(sizes[worst])
        if not size > _MIN_SIZE_RATIO:
            return Distortion(size, math.inf, tuple(self._centres[worst].tolist()), True, True)

        # This bounds the ratio of F's singular values, by the inequality of the means.
        stretches = 2 * (np.einsum("ijc,ijc->c", F, F) / dimension) ** (dimension / 2) / at_centres
        if is_exact or stretches.max() > MAX_STRETCH_RATIO:
            cells = np.flatnonzero(stretches > (0 if is_exact else MAX_STRETCH_RATIO))
            stretches[cells] = np.linalg.cond(F[..., cells].transpose(2, 0, 1))
        stretch = float(stretches.max())
        if stretch > MAX_STRETCH_RATIO:
            worst = stretches.argmax()
        is_bad = is_uneven or stretch > MAX_STRETCH_RATIO
        return Distortion(size, stretch, tuple(self._centres[worst].tolist()), False, is_bad)

    def _least_size_ratios(self, components: Array) -> Array:
        """Return the least sampled ratio in each general cell, or 0 if it vanishes between them."""
        moved = self._offsets + components.take(self._points.T, axis=1)
        values = self._determinants(self._table, moved, self._scales)
        ratios = np.fmin.reduce(values * self._inverse_unmoved, axis=0)
        is_unsure = ((self._to_bernstein @ values).min(axis=0) <= 0) & self._was_valid
        if is_unsure.any() and ratios.min() > 0:
            cells = np.flatnonzero(is_unsure)
            unsure = values[:, cells], moved[..., cells], self._scales[cells]
            ratios[cells[self._has_zero(*unsure, self._whole_cell)]] = 0
        return np.asarray(ratios)

    def _has_zero(
        self, values: Array, points: Array, scales: Array, part: Array, depth: int = 0
    ) -> Array:
        """Return for each cell whether its determinant, sampled in `values`, reaches 0 in a part.

        `part` has an origin in the reference cell, and the ends of the edges that leave it.
        """
        has_zero = values.min(axis=0, initial=np.inf) <= 0
        is_unsure = (self._to_bernstein @ values <= 0).any(axis=0)
        if depth == _MAX_HALVINGS * self._dimension:
            return np.asarray(is_unsure)
        for half in _halves(part, self._mesh.is_simplicial):
            if len(cells := np.flatnonzero(is_unsure & ~has_zero)):
                unsure = points[..., cells], scales[cells]
                inner = self._determinants(self._derivative_table(half), *unsure)
                has_zero[cells] = self._has_zero(inner, *unsure, half, depth + 1)
        return np.asarray(has_zero)

    def _derivative_table(self, part: Array) -> Array:
        """Return the shape functions' derivatives on a part's lattice: (axes, samples, points)."""
        local = part[0] + self._lattice @ (part[1:] - part[0])
        element = lagrange_element(self._mesh.cell_type, self._degree)
        return np.array(element.tabulate(1, local))[1:, ..., 0]

    def _determinants(self, table: Array, points: Array, scales: Array) -> Array:
        """Return the scaled determinants (samples, cells), for `points` (axes, points, cells)."""
        values = np.empty((table.shape[1], len(scales)))
        step = _VALUES_PER_CHUNK // table.shape[1]
        for start in range(0, len(scales), step):
            chunk = slice(start, start + step)
            values[:, chunk] = _determinant(table @ points[:, None, :, chunk]) * scales[chunk]
        return values


def _stays_affine(mesh: Mesh, follows_vertices: Array) -> Array:
    """Return for each cell whether it is a straight simplex under every displacement."""
    if not (mesh.is_simplicial and mesh.is_curved):
        return np.full(len(mesh.cells), mesh.is_simplicial)
    ends = mesh.points[mesh.cells[:, basix.topology(basix.CellType[mesh.cell_type])[1]]]
    midsides = mesh.all_cells[:, mesh.cells.shape[1] :]
    bulges = np.linalg.norm(mesh.all_points[midsides] - ends.mean(axis=2), axis=2)
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    is_straight = (bulges <= _AFFINE_TOLERANCE * lengths) & follows_vertices[midsides]
    return np.asarray(is_straight.all(axis=1))


def _determinant(a: Array) -> Array:
    """Return the determinant over the first two axes. LAPACK is far slower on tiny matrices."""
    if len(a) == 1:
        return np.asarray(a[0, 0])
    if len(a) == 2:
        return np.asarray(a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    cyclic = (0, 1, 2), (1, 2, 0), (2, 0, 1)
    return np.asarray(sum(a[0, i] * (a[1, j] * a[2, k] - a[1, k] * a[2, j]) for i, j, k in cyclic))


def _bernstein_basis(mesh: Mesh, geometry_degree: int) -> tuple[Array, Array]:
    """Return a lattice in the reference cell, and the map from a determinant's values on it.

    The map gives the coefficients in the Bernstein basis.
    """
    dimension = mesh.dimension
    degree = max(1, dimension * geometry_degree - (dimension if mesh.is_simplicial else 1))
    powers = np.array(list(product(range(degree + 1), repeat=dimension)))
    if mesh.is_simplicial:
        powers = powers[powers.sum(axis=1) <= degree]
        exponents = np.column_stack([powers, degree - powers.sum(axis=1)])
    else:
        exponents = np.hstack([powers, degree - powers])
    # On the lattice, the barycentric coordinates are the exponents over the degree.
    factorials = np.array([math.factorial(count) for count in range(degree + 1)])
    numerator = factorials[degree] ** (1 if mesh.is_simplicial else dimension)
    basis = ((exponents[:, None] / degree) ** exponents).prod(axis=2)
    return powers / degree, np.linalg.inv(basis * numerator / factorials[exponents].prod(axis=1))


def _halves(part: Array, is_simplex: bool) -> tuple[Array, Array]:
    """Halve the longest edge of a simplex, or of a box that is given by a corner's edges."""
    edges = combinations(range(len(part)), 2) if is_simplex else product([0], range(1, len(part)))
    i, j = max(edges, key=lambda edge: math.dist(part[edge[0]], part[edge[1]]))
    first, second = part.copy(), part.copy()
    first[j] = second[i] = (part[i] + part[j]) / 2
    return first, second if is_simplex else first + (part[j] - part[i]) / 2
