"""Selects the boundaries and regions that a spec (a study's YAML file) defines by conditions.

A *condition* is an expression in the position, such as "x < 0.1 and y > 0". An exterior facet (a
side of a cell) belongs to a boundary if all its vertices satisfy the condition. Exterior edges and
vertices that satisfy it but lie on no such facet belong too, and are kept in the mesh's
`edge_sets`. A cell belongs to a region if its centre satisfies the condition. A *set* is a boundary
or a region. Where the mesh cannot represent one well, the user gets a warning. A *face* is a smooth
patch of facets, and `CellMaps` are the maps from the reference cell to each cell.
"""

from dataclasses import replace
from itertools import combinations

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import FieldError, warn
from reprolab.mesh.cells import facets
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.formats.node_sets import NodeSetResolver
from reprolab.mesh.mesh import FACETS, Mesh
from reprolab.spec.expressions.parser import evaluate_at, parse_condition
from reprolab.spec.sections.geometry import Geometry

# These three are choices, which trade missed mistakes against needless warnings and time.
_MAX_MISPLACED_FRACTION = 0.03  # of a set's area or volume, beyond which there is a warning
_MIN_SAME_FACE_COSINE = 0.9  # between the normals of neighbouring facets on one face (26 degrees)
_LATTICE_DIVISIONS = 6  # of each edge, for the points at which a facet or a cell is sampled
# A condition is tested this fraction of the way from a facet to its cell's centre. The choice
# allows for rounded coordinates.
_BESIDE_FACET = 1e-3


def add_sets_from_conditions(mesh: Mesh, geometry: Geometry) -> Mesh:
    """Return the mesh with the spec's sets added. They replace existing sets of the same names."""

    def not_redefined[T](by_name: dict[str, T]) -> dict[str, T]:
        return {name: value for name, value in by_name.items() if name not in geometry.boundaries}

    selector = _SetSelector(mesh)
    boundaries = dict(mesh.boundaries)
    edge_sets = not_redefined(mesh.edge_sets)
    for name, condition in geometry.boundaries.items():
        boundaries[name], edges = selector.select_boundary(name, condition)
        if len(edges):
            edge_sets[name] = edges
    regions = dict(mesh.regions)
    for name, condition in geometry.regions.items():
        regions[name] = selector.select_region(name, condition)
    return replace(
        mesh,
        boundaries=boundaries,
        regions=regions,
        edge_sets=edge_sets,
        # These are the warnings about boundaries that a mesh file gave only by their nodes.
        ambiguous_boundaries=not_redefined(mesh.ambiguous_boundaries),
    )


def has_border_on_facets(mesh: Mesh, region: Array, condition: str) -> bool:
    """Return whether the condition that selected these cells changes exactly at their border.

    It does not if it runs through cells or along a curve, and finer cells then get another border.
    """
    exterior = facets.exterior_facet_indices(mesh)
    others = np.setdiff1d(np.arange(len(mesh.cells)), region)
    if not len(others):
        return True
    for cells, expected in ((region, True), (others, False)):
        border = np.setdiff1d(facets.exterior_facet_indices(mesh, cells), exterior)
        vertices = mesh.points[facets.vertices_of_facets(mesh, border)]
        middles = vertices.mean(axis=1, keepdims=True)
        points = np.concatenate([middles, (vertices + middles) / 2], axis=1)
        owners, _ = facets.split_facet_indices(mesh, border)
        centres = mesh.points[mesh.cells[owners]].mean(axis=1, keepdims=True)
        points += _BESIDE_FACET * (centres - points)
        holds = evaluate_at(parse_condition(condition), points.reshape(-1, 3)) != 0
        if np.any(holds != expected):
            return False
    return True


class _SetSelector:
    """Evaluates conditions on one mesh.

    In its methods, `satisfied` is a mask over the vertices and `selected` one over the exterior
    facets. A facet's index is its cell's number times the facets per cell, plus its local number.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._maps = CellMaps(mesh.with_curved_cells())
        self._exterior = facets.exterior_facet_indices(mesh)
        self._facet_vertices = facets.vertices_of_facets(mesh, self._exterior)

    def select_boundary(self, name: str, condition: str) -> tuple[Array, Array]:
        """Return the vertices of the boundary's facets, and its further edges and vertices."""
        satisfied = self._evaluate(condition, self._mesh.points)
        selected = satisfied[self._facet_vertices].all(axis=1)
        if not satisfied[self._facet_vertices].any():
            raise self._empty_set_error("boundaries", name, "no vertex of the boundary")
        if self._mesh.dimension > 1:
            if selected.any():
                self._warn_of_cut_facets(name, condition, satisfied, selected)
                self._warn_of_unintended_facets(name, condition, selected)
            else:
                self._warn_if_facets_were_intended(name, condition, satisfied)
        return self._facet_vertices[selected], self._remaining_edges(satisfied, selected)

    def select_region(self, name: str, condition: str) -> Array:
        """Return the numbers of the cells whose centres satisfy the condition."""
        maps = self._maps
        centres = maps.positions(np.arange(len(self._mesh.cells)), maps.reference_centre[None])
        in_region = self._evaluate(condition, centres)
        if not in_region.any():
            raise self._empty_set_error("regions", name, "no cell's centre")

        # Sample the cells that the region's border cuts, to estimate the misplaced volume.
        at_vertices = self._evaluate(condition, self._mesh.points)[self._mesh.cells]
        cut = np.flatnonzero((at_vertices != in_region[:, None]).any(axis=1))
        is_misplaced = [
            self._evaluate(condition, maps.positions(cut, point[None])) != in_region[cut]
            for point in _interior_lattice(maps.reference_cell)
        ]
        volumes = facets.volumes(maps)
        fraction = np.mean(is_misplaced, axis=0) @ volumes[cut] / volumes[in_region].sum()
        if fraction > _MAX_MISPLACED_FRACTION:
            warn(
                f"geometry.regions.{name}: its edge runs through cells, which misplaces about "
                f"{fraction:.0%} of its size. The estimated discretization error leaves that out. "
                "Start from a finer mesh, or model the region as a separate body in CAD."
            )
        return np.flatnonzero(in_region)

    def _evaluate(self, condition: str, points: Array) -> Array:
        """Return where the condition holds. An omitted z (or y) is the one that the mesh has."""
        xyz = np.tile(self._mesh.points[0], (len(points), 1))
        xyz[:, : points.shape[1]] = points
        return np.asarray(evaluate_at(parse_condition(condition), xyz) != 0)

    def _sample_facets(self, condition: str, facet_indices: Array) -> Array:
        """Evaluate the condition inside these facets. The shape is (lattice points, facets)."""
        maps = self._maps
        samples = []
        for point in _interior_lattice(facets.facet_type(maps)):
            cells, local = facets.facet_point_to_cell(maps, facet_indices, point)
            samples.append(self._evaluate(condition, maps.positions(cells, local)))
        return np.array(samples)

    def _remaining_edges(self, satisfied: Array, selected: Array) -> Array:
        """Return the satisfying vertices that lie on no selected facet, and the edges from them.

        The shape is (edges, 2). A vertex is listed as an edge from itself to itself.
        """
        is_remaining = satisfied.copy()
        is_remaining[self._facet_vertices[selected]] = False
        count = self._facet_vertices.shape[1]
        # In a quadrilateral facet, the pairs (0, 3) and (1, 2) are diagonals.
        pairs = [pair for pair in combinations(range(count), 2) if count < 4 or sum(pair) != 3]
        pairs += [(i, i) for i in range(count)]
        edges = self._facet_vertices[:, pairs].reshape(-1, 2)
        edges = edges[satisfied[edges].all(axis=1) & is_remaining[edges].any(axis=1)]
        return np.unique(np.sort(edges, axis=1), axis=0)

    def _warn_of_cut_facets(
        self, name: str, condition: str, satisfied: Array, selected: Array
    ) -> None:
        """Warn if the set ends in the middle of facets, as a load then acts on too little area."""
        maps = self._maps
        vertices = self._facet_vertices
        cut = np.flatnonzero(satisfied[vertices].any(axis=1) & ~selected)
        if not len(cut):
            return
        # Count only the facets that continue a selected face, and not those around a corner.
        selected_facets = self._exterior[selected]
        vertex_normals = np.zeros((self._mesh.vertex_count, self._mesh.dimension))
        vertex_normals[vertices[selected]] = facets.unit_normals(maps, selected_facets)[:, None]
        cut_normals = facets.unit_normals(maps, self._exterior[cut])
        cosines = vertex_normals[vertices[cut]] @ cut_normals[..., None]
        cut_facets = self._exterior[cut[cosines.max(axis=(1, 2)) > _MIN_SAME_FACE_COSINE]]
        if not len(cut_facets):
            return
        covered = self._sample_facets(condition, cut_facets).mean(axis=0)
        missed_area = covered @ facets.areas(maps, cut_facets)
        fraction = missed_area / (missed_area + facets.areas(maps, selected_facets).sum())
        if fraction > _MAX_MISPLACED_FRACTION:
            warn(
                f"geometry.boundaries.{name}: its edge runs through cells' sides, so it lacks "
                f"about {fraction:.0%} of the size that its condition describes. The estimated "
                "discretization error leaves that out. Give the mesh an edge there, or pick a "
                "whole face."
            )

    def _warn_if_facets_were_intended(self, name: str, condition: str, satisfied: Array) -> None:
        """Warn of a set of only edges or vertices whose condition seems to describe an area."""
        mesh = self._mesh
        opening = f"geometry.boundaries.{name}: holds only edges or vertices"
        touched_facets = self._exterior[satisfied[self._facet_vertices].any(axis=1)]
        if satisfied[mesh.cells[:, FACETS[mesh.cell_type]]].all(axis=2).any():
            warn(
                f"{opening} on the outside. Sides inside the body meet its condition too, and are "
                "not picked."
            )
        elif self._sample_facets(condition, touched_facets).any():
            warn(
                f"{opening}, though its condition covers parts of sides. If a patch is meant, give "
                "the mesh an edge there."
            )

    def _warn_of_unintended_facets(self, name: str, condition: str, selected: Array) -> None:
        """Warn of a facet on another face whose vertices all happen to lie on intended faces."""
        mesh = self._mesh
        vertices = self._facet_vertices[selected]
        if self._evaluate(condition, mesh.points[vertices].mean(axis=1)).all():
            return
        # The resolver finds the facets whose nodes are all selected. That can include one by
        # accident, such as the end of a strip one cell thick whose long faces were meant.
        # `ambiguity` describes such facets in words, and is empty if there are none.
        resolver = NodeSetResolver(mesh.cell_type, mesh.points, mesh.cells)
        _, ambiguity = resolver.covering_facets(np.unique(vertices))
        if ambiguity:
            warn(
                f"geometry.boundaries.{name}: {ambiguity}. If not meant, make a set for each face."
            )

    def _empty_set_error(self, section: str, name: str, subject: str) -> FieldError:
        points = self._mesh.points[:, : self._mesh.dimension]
        return FieldError(
            ("geometry", section, name),
            f"{subject} meets this condition. The mesh spans {format_point(points.min(axis=0))} to "
            f"{format_point(points.max(axis=0))}. Check the unit, and leave room for round-off",
        )


def _interior_lattice(cell: basix.CellType) -> Array:
    """Return evenly spaced points strictly inside the reference cell."""
    spacing = basix.LatticeType.equispaced
    return np.asarray(basix.create_lattice(cell, _LATTICE_DIVISIONS, spacing, exterior=False))
