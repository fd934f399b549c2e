"""Find the cells of a moving mesh that hold points which are fixed in space.

Each point starts from a guess and walks from cell to neighbouring cell, for all samples at once
(Devillers, Pion and Teillaud, "Walking in a triangulation", Int. J. Found. Comput. Sci., 2002). A
walk that ends at a boundary, as that of a hole, is replaced by a search of the whole moved mesh.

`displacements` are those of the mesh's geometry points, of shape (samples, points, dimension).
*Local coordinates* are those in the reference cell.
"""

from dataclasses import replace

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError
from reprolab.fields.layout import Layout
from reprolab.mesh.cells import facets as facet_tools
from reprolab.mesh.cells.mapping import CellMaps, search_tree
from reprolab.mesh.mesh import FACETS, cell_facet_keys

# These are choices. The distances are in local coordinates, where 1 is about a cell's size.
_GUESSES = 2  # fixed-point iterations for the first cell
_MAX_STEPS = 12
_ON_FACET = 1e-9
_ROUND_OFF = 1e-6  # as in `CellMaps.locate`
# A point outside the mesh counts as inside if it lies in the gap between a facet and the curved
# surface that the facet approximates, and a field is extrapolated to it. No gap is wider than this.
_MAX_GAP = 0.1
_CREASE_ANGLE = np.radians(35)  # facets that meet at a greater angle belong to different surfaces


class FixedPoints:
    """Locates (points, dimension) positions in the moved meshes of a batch of samples."""

    def __init__(self, layout: Layout, points: Array) -> None:
        self._points = points
        self._mesh = mesh = layout.maps.mesh
        self._tree = search_tree(layout.cell_centres[:, : mesh.dimension])
        facets = np.array(FACETS[mesh.cell_type])
        self._normals = np.asarray(basix.cell.facet_outward_normals(layout.maps.reference_cell))
        self._heights = (self._normals * layout.maps.reference_vertices[facets[:, 0]]).sum(axis=1)
        keys = cell_facet_keys(mesh.cell_type, mesh.cells)
        order = np.argsort(keys)
        is_pair = keys[order[1:]] == keys[order[:-1]]
        first, second = order[:-1][is_pair], order[1:][is_pair]
        neighbours = np.full(len(keys), -1)
        neighbours[first], neighbours[second] = second // len(facets), first // len(facets)
        self._neighbours = neighbours.reshape(-1, len(facets))  # -1 across a boundary
        self._exterior = np.flatnonzero(neighbours < 0)
        self._exterior_vertices = facet_tools.vertices_of_facets(mesh, self._exterior)

    def _distances_outside_facets(self, local: Array) -> Array:
        """Return (points, facets of a cell), which is negative on the inner side of a facet."""
        return np.asarray(local @ self._normals.T - self._heights)

    def locate(self, displacements: Array) -> tuple[Array, Array, Array]:
        """Return the cells, the local coordinates, and whether each point is in the moved body.

        Each has the leading axes (samples, points). A point outside gets a cell near it.
        """
        mesh = self._mesh
        shape = len(displacements), len(self._points)
        if not len(self._points):
            return np.zeros(shape, int), np.zeros((*shape, mesh.dimension)), np.ones(shape, bool)
        samples = np.repeat(np.arange(shape[0]), shape[1])
        points = np.tile(self._points, (shape[0], 1))
        cells = self._tree.query(points)[1]
        for _ in range(_GUESSES):
            shifts = displacements[samples[:, None], mesh.cells[cells]].mean(axis=1)
            cells = self._tree.query(points - shifts)[1]

        local = np.empty_like(points)
        distances = np.empty(len(points))
        walking = np.arange(len(points))
        for step in range(_MAX_STEPS):
            maps = self.moved_cells(displacements, samples[walking], cells[walking])
            local[walking], distances[walking] = maps.pull_back(
                points[walking], np.arange(len(walking))
            )
            neighbours = self._neighbours[cells[walking]]
            beyond = np.where(neighbours < 0, 0, self._distances_outside_facets(local[walking]))
            goes_on = beyond.max(axis=1) > _ON_FACET
            if not goes_on.any() or step == _MAX_STEPS - 1:
                break
            walking = walking[goes_on]
            cells[walking] = neighbours[goes_on, beyond[goes_on].argmax(axis=1)]

        is_found = distances <= _ROUND_OFF
        for row in np.flatnonzero(~is_found & (distances <= _MAX_GAP)):
            is_found[row] = self._is_in_gap(points[row], cells[row], displacements[samples[row]])
        all_cells = np.arange(len(mesh.cells))
        for sample in np.unique(samples[~is_found]):
            lost = np.flatnonzero(~is_found & (samples == sample))
            maps = self.moved_cells(displacements, np.full_like(all_cells, sample), all_cells)
            found_cells, found_local = maps.locate(points[lost], _MAX_GAP)
            is_near = found_cells >= 0
            near = lost[is_near]
            cells[near], local[near] = found_cells[is_near], found_local[is_near]
            is_found[near] = maps.pull_back(points[near], cells[near])[1] <= _ROUND_OFF
            for row in near[~is_found[near]]:
                is_found[row] = self._is_in_gap(points[row], cells[row], displacements[sample])
        return cells.reshape(shape), local.reshape(*shape, -1), is_found.reshape(shape)

    def _is_in_gap(self, point: Array, cell: int, displacements: Array) -> bool:
        """Return whether a point just outside a cell may be inside the true, curved boundary.

        The curvature is estimated from the angles between the moved facets, so a flat boundary has
        no gap. Nor have straight facets around a hole, which reach beyond the true body.
        """
        mesh, vertices = self._mesh, self._exterior_vertices
        corners = vertices[np.isin(vertices, mesh.cells[cell]).any(axis=1)]
        rows = np.flatnonzero(np.isin(vertices, corners).any(axis=1))  # two rings of facets
        if mesh.dimension == 1 or not len(rows):
            return False
        cells, local_facets = facet_tools.split_facet_indices(mesh, self._exterior[rows])
        maps = self.moved_cells(displacements[None], np.zeros_like(cells), cells)
        own_cells = np.arange(len(cells))
        facets = own_cells * len(self._normals) + local_facets
        nearest = facet_tools.nearest_on_facets(maps, facets, point)
        distances = np.linalg.norm(maps.positions(own_cells, nearest) - point, axis=1)
        facet = distances.argmin()

        positions = mesh.points[vertices[rows], : mesh.dimension] + displacements[vertices[rows]]
        width = np.linalg.norm(positions[facet][:, None] - positions[facet], axis=2).max()
        normals = facet_tools.unit_normals(maps, facets)
        turns = normals - normals[facet]
        angles = np.linalg.norm(turns, axis=1)  # the chord, which is close to a small angle
        is_neighbour = np.isin(vertices[rows], vertices[rows[facet]]).any(axis=1)
        angles[~is_neighbour | (angles > _CREASE_ANGLE)] = 0
        if mesh.is_curved:  # A parabola misses an arc by width * angle^3 / 512, if evenly spaced.
            return bool(distances[facet] <= width * angles.max() ** 3 / 64)
        # A chord misses a circle by width * angle / 8, and a triangle a sphere by a third more.
        is_convex = (turns * (positions - positions[facet]).mean(axis=1)).sum(axis=1) > 0
        return bool(distances[facet] <= width * (angles * is_convex).max() / 6)

    def moved_cells(self, displacements: Array, samples: Array, cells: Array) -> CellMaps:
        """Return the maps of a mesh whose cell number i is `cells[i]` of `samples[i]`."""
        mesh = self._mesh
        numbers = mesh.all_cells[cells]
        points = mesh.all_points[numbers]
        points[..., : mesh.dimension] += displacements[samples[:, None], numbers]
        separate_cells = np.arange(numbers.size).reshape(numbers.shape)
        return CellMaps(replace(mesh, all_points=points.reshape(-1, 3), all_cells=separate_cells))


def locate_in_moved_bodies(
    layout: Layout, points: Array, displacements: Array
) -> list[tuple[Array, Array]]:
    """Return the points' cells and local coordinates in each sample. All must be inside."""
    cells, local, is_found = FixedPoints(layout, points).locate(displacements)
    if not is_found.all():
        sample, point = np.argwhere(~is_found)[0]
        raise InputError(
            f"sample {sample}: {format_point(points[point])} is outside the moved body"
        )
    return list(zip(cells, local, strict=True))
