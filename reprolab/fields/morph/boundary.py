"""Moves the points of the boundary, given the values of the user's formulas.

Where faces meet, a point meets the conditions of them all (see `conditions.py`). In the directions
that no condition fixes, points slide as little as they can: they minimize an elastic energy of the
sliding along each face. So a face whose edges stay in place does not slide at all, and the body is
the same on every mesh. A *node* is a point of the boundary, together with its periodic images.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import FieldError
from reprolab.fields.field_sets import FieldSet
from reprolab.fields.morph import elasticity
from reprolab.fields.morph.conditions import (
    NONE,
    BoundaryConditions,
    Conditions,
    build_conditions,
    choose_independent,
)
from reprolab.fields.morph.edges import edge_stretching_energy
from reprolab.fields.morph.faces import find_faces
from reprolab.fields.morph.formulas import FormulaValues
from reprolab.fields.morph.linear_maps import block_diagonal, minimizer, precomputed, selection
from reprolab.fields.morph.sliding import Projection
from reprolab.fields.morph.surfaces import tangent_projectors
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.sets.periodic import PeriodicBoundaries
from reprolab.spec.sections.geometry import DOMAIN, Geometry

# The values below are choices.
# Sliding around a curve costs this much more than sliding straight, so it happens only if it must.
_CURVE_PENALTY = 1e8
_EDGE_PENALTY = 1e8  # likewise for sliding unevenly along the straight edge of a moving face
# This fraction of the energy's diagonal holds an inner face that touches no other one.
_REGULARIZATION = 1e-14
_NEGLIGIBLE = 1e-6  # as a fraction of the greatest displacement
_ROUND_OFF = 1e-13  # as a fraction of the greatest coordinate
# A point may slide around a face that is no quadric by this angle. It then misses the face by 1e-4
# of its radius, which is less than curved cells do at twelve to a circle.
_MAX_SLIDING_ANGLE = 0.014


class BoundaryMotion:
    """The displacements of the boundary's nodes, as a flattened array (nodes, dimension).

    They are `linear @ values.coefficients(m)`, passed through each of the `projections` in turn.

    Attributes
    ----------
    nodes
        A row of the mesh's `all_points` for each node.
    representatives
        For each point of the mesh, the lowest row among it and its periodic images.
    """

    def __init__(
        self, geometry: Geometry, mesh: Mesh, inputs: FieldSet, periodicity: PeriodicBoundaries
    ) -> None:
        self._geometry = geometry
        self._mesh = mesh
        self._periodic_facets = periodicity.facet_indices
        self._round_off = _ROUND_OFF * np.abs(mesh.points).max()
        maps = CellMaps(mesh)
        self._facets = find_faces(maps, geometry)
        given = build_conditions(geometry.morph, mesh, self._facets, periodicity.facet_indices)
        self.values = FormulaValues(given.formulas, mesh, inputs)
        self._conditions = conditions = given.conditions
        self.representatives = periodicity.representatives(mesh.all_points)
        self.nodes, self._node_of = np.unique(
            self.representatives[conditions.points], return_inverse=True
        )
        # The last row, which NONE selects, gives the value 0.
        modes = self.values.modes
        modes = sparse.csr_array(sparse.vstack([modes, sparse.csr_array((1, modes.shape[1]))]))

        self._chosen, self._directions = choose_independent(conditions, self._node_of)
        is_free = self._chosen == NONE
        self._ranks = (~is_free).sum(axis=1)
        inverses = block_diagonal(np.linalg.inv(self._directions))
        self._free = inverses[:, np.flatnonzero(is_free)]
        self._energy = self._sliding_energy(maps, given)
        prescribed = (
            inverses @ modes[np.where(is_free, NONE, conditions.values[self._chosen]).ravel()]
        )
        self.linear = precomputed(
            minimizer(self._energy, self._free) @ aslinearoperator(prescribed)
        )

        is_dragged = self._is_on_dragged_face()
        hessians = conditions.hessians * is_dragged[:, None, None]
        self._conditions = conditions = replace(conditions, hessians=hessians)
        self.projections = self._build_projections()
        self._unchosen = np.setdiff1d(np.arange(len(conditions)), self._chosen)
        self._surplus = conditions[self._unchosen]
        self._surplus_modes = modes[self._surplus.values]
        self._surplus_errors = self._errors_at_nodes()[self._node_of[self._unchosen]]
        self._free_form = conditions[is_dragged & (conditions.unknown_curvatures > 0)]

    def require_consistent(self, coefficients: Array, displacements: Array) -> None:
        """Raise a `FieldError` if one sample's motions cannot all be made.

        `displacements` has a row for each point of the mesh, of which only the nodes' are read.
        """
        if not len(self._surplus) + len(self._free_form):
            return
        negligible = _NEGLIGIBLE * np.abs(displacements[self.nodes]).max() + self._round_off
        if len(surplus := self._surplus):
            d = displacements[self.representatives[surplus.points]]
            g = self._surplus_modes @ coefficients
            misses = _level(surplus, d) - _level(surplus, g[:, None] * surplus.directions)
            excess = np.abs(misses) - self._surplus_errors * np.linalg.norm(d, axis=1)
            if excess.max() > negligible:
                raise self._contradiction(self._unchosen[excess.argmax()], misses[excess.argmax()])
        if len(free_form := self._free_form):
            d = displacements[self.representatives[free_form.points]]
            slides = np.linalg.norm(np.matvec(free_form.curved_directions, d), axis=1)
            slides -= free_form.errors * np.linalg.norm(d, axis=1)
            excess = slides * free_form.unknown_curvatures - _MAX_SLIDING_ANGLE
            if excess.max() > 0:
                raise self._sliding_error(free_form[excess.argmax(keepdims=True)])

    def _sliding_energy(self, maps: CellMaps, given: BoundaryConditions) -> sparse.csr_array:
        conditions, dimension = given.conditions, self._mesh.dimension
        size = dimension * len(self.nodes)
        if not self._free.shape[1]:
            return sparse.csr_array((size, size))
        indices = self._facets.indices[given.sliding_facets]
        gradients = elasticity.weighted_facet_gradients(
            maps, indices, given.sliding_conditions, len(conditions)
        )
        stretching = elasticity.gradient_energy(gradients)
        elastic = elasticity.elastic_energy(gradients)
        to_conditions = selection(self._node_of, len(self.nodes), dimension)
        sliding = block_diagonal(tangent_projectors(conditions.directions)) @ to_conditions
        turning = block_diagonal(conditions.curved_directions) @ to_conditions
        elastic += sparse.diags_array(_REGULARIZATION * elastic.diagonal())
        energy = sliding.T @ elastic @ sliding + _CURVE_PENALTY * turning.T @ stretching @ turning
        if dimension == 3:
            energy += _EDGE_PENALTY * edge_stretching_energy(self._mesh, given, self._node_of)
        return sparse.csr_array(energy)

    def _is_on_dragged_face(self) -> Array:
        """Return for each condition whether some inputs may make points slide around its face."""
        # Random coefficients, scaled to modes of equal size, excite every motion that is possible.
        sizes = abs(self.values.modes).max(axis=0).toarray().ravel()
        random = np.random.default_rng(0).uniform(1, 2, len(sizes))
        d = self.linear @ (random / np.where(sizes > 0, sizes, 1))
        d = d.reshape(len(self.nodes), -1)[self._node_of]
        slides = np.linalg.norm(np.matvec(self._conditions.curved_directions, d), axis=1)
        faces = self._facets.faces[self._conditions.facets]
        return np.isin(faces, faces[slides > _NEGLIGIBLE * np.abs(d).max()])

    def _build_projections(self) -> list[Projection]:
        """Project the corners, then the edges, then the faces. The later ones follow each time."""
        dimension = self._mesh.dimension
        hessians = self._conditions.hessians[self._chosen] * (self._chosen != NONE)[..., None, None]
        rank_of_free_direction = np.repeat(self._ranks, dimension - self._ranks)
        projections = []
        for rank in range(dimension, 0, -1):
            nodes = np.flatnonzero((self._ranks == rank) & hessians.any(axis=(1, 2, 3)))
            if len(nodes):
                spread = selection(nodes, len(self.nodes), dimension).T
                if len(following := np.flatnonzero(rank_of_free_direction < rank)):
                    relaxation = minimizer(self._energy, self._free[:, following])
                    spread = precomputed(relaxation @ aslinearoperator(spread))
                projections.append(
                    Projection(nodes, self._directions[nodes], hessians[nodes], spread)
                )
        return projections

    def _errors_at_nodes(self) -> Array:
        """Return the angle by which two directions at a node may differ, and count as the same."""
        errors = np.zeros(len(self.nodes))
        np.maximum.at(errors, self._node_of, self._conditions.errors)
        return 2 * errors

    def _contradiction(self, unmet: int, miss: float) -> FieldError:
        conditions = self._conditions
        chosen = self._chosen[self._node_of[unmet]]
        chosen = chosen[chosen != NONE]
        # The direction is a combination of the chosen ones. Blame the one with the most weight,
        # and prefer a motion that the user has named.
        weights = np.linalg.lstsq(conditions.directions[chosen].T, conditions.directions[unmet])[0]
        is_named = conditions.motions[chosen] != NONE
        conflicting = chosen[np.argmax(np.abs(weights) * np.where(is_named, 1e3, 1))]
        pair = conditions[np.array([unmet, conflicting])]
        pair = pair[np.argsort(-pair.motions)]
        names = sorted(self._geometry.morph)
        where = f"at {self._place(pair)}, by {abs(miss):.3g}"
        is_periodic = np.isin(self._facets.indices[pair.facets], self._periodic_facets).any()
        if is_periodic or pair.points[0] != pair.points[1]:
            cause = (
                f"would leave the periodic sides unlike each other, or move them, {where}. Make it "
                f"periodic, or move the whole body with {DOMAIN}"
            )
        elif pair.motions[1] != NONE:
            other = "itself" if np.ptp(pair.motions) == 0 else names[pair.motions[1]]
            cause = (
                f"contradicts {other} {where}. Make the motions agree where they meet. At a "
                "corner, {normal: ...} lets each side keep its own"
            )
        else:
            cause = (
                f"pulls {self._name(pair.facets[1])} out of shape {where}. A boundary that is not "
                "named keeps its shape, so give it a motion too, or let this one vanish there"
            )
        key = () if pair.motions[0] == NONE else (names[pair.motions[0]],)
        return FieldError(("geometry", "morph", *key), cause)

    def _sliding_error(self, condition: Conditions) -> FieldError:
        return FieldError(
            ("geometry", "morph"),
            f"points would have to slide along {self._name(condition.facets[0])} at "
            f"{self._place(condition)}, whose curved shape is not known exactly. Give it a vector, "
            f"or move the whole body with {DOMAIN}",
        )

    def _place(self, conditions: Conditions) -> str:
        point = self._mesh.all_points[conditions.points[0], : self._mesh.dimension]
        return format_point(np.where(np.abs(point) > self._round_off, point, 0))

    def _name(self, facet: int) -> str:
        """Return the name of the smallest boundary that has this facet, or else of its CAD face."""
        named = self._facets.named
        if names := [name for name, rows in named.items() if facet in rows]:
            return min(names, key=lambda name: len(named[name]))
        numbers = [name for name, rows in self._facets.known_faces.items() if facet in rows]
        if numbers:
            return f"face{numbers[0]}"
        return "an unnamed boundary" if self._facets.is_exterior[facet] else "a region's border"


def _level(conditions: Conditions, d: Array) -> Array:
    """Return n.d + d.H.d / 2, which is the change of a face's quadric along d."""
    slopes = conditions.directions + np.matvec(conditions.hessians, d) / 2
    return np.asarray(np.vecdot(slopes, d))
