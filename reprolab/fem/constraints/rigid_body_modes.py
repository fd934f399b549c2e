"""Detects a singular Jacobian from the rigid motions that no Dirichlet value prevents.

A factorization can succeed on such a matrix through round-off, and then gives an arbitrary
solution. So the candidates for its null space are listed beforehand, and tested against each
Jacobian. For a scalar field the candidate is a constant. For a vector they are the translations and
rotations of each *body* (connected part of the mesh), and its *mechanisms*: motions in which
*blocks* of cells that share only a node or an edge turn against each other.

A *state* is an unknown field, and an *entry* is an index into the flat vector of all states. A
`Layout` holds the mesh and the states. `state.entries(nodes)` has the shape (nodes, components),
and `state.cells` has the nodes of each cell.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self, cast

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import block_diag, csgraph, csr_array, vstack

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import warn
from reprolab.fem.constraints.pressure_nullspace import body_of_each_point
from reprolab.fem.forms.moving_mesh import MovingMesh
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.mesh.mesh import Mesh, cell_facet_keys

# The round-off in the sum of a matrix row, relative to the sum of its magnitudes: about ten times
# the machine epsilon.
_ROW_SUM_ROUND_OFF = 2e-15
# The remaining constants are choices. Rigid motions are scaled to order 1, so the next two are well
# above round-off.
_RANK_TOLERANCE = 1e-10
_NEGLIGIBLE_MOTION = 1e-13
# A mode that is softer than this fraction of the stiffest translation gets a warning. Inexact
# normals of the cells give a free rotation some stiffness, so zero would miss it.
_MIN_RELATIVE_STIFFNESS = 1e-4
# The most blocks in one body. The search for mechanisms is dense, so its cost grows with the cube.
_MAX_BLOCKS = 200


@dataclass(frozen=True)
class _FreeModes:
    """The motions of one state in one body that vanish at all its Dirichlet entries."""

    state: Field
    entries: Array  # the body's unconstrained entries
    modes: Array  # shape (entries, modes)
    # Shape (rigid motions, modes): each mode's coefficients of the translations, and then of the
    # rotations. In a mechanism, each block has its own translations and rotations.
    weights: Array
    round_off: float  # the relative size of the forces that round-off gives to such a motion
    location: str = ""  # words that name the body, if there are several
    is_mechanism: bool = False

    def describe(self, combination: Array) -> str:
        """Return what this combination of the modes is, and how to prevent it."""
        state = self.state
        if self.is_mechanism:
            farthest = self.entries[np.abs(self.modes @ combination).argmax()]
            point = state.coordinates[(farthest - state.start) // state.components]
            return (
                f"the part at {format_point(point)} can turn freely, since it is joined to the "
                "rest only at a node or along an edge. Join it by whole sides, or give it a "
                "Dirichlet value"
            )
        dominant = int(np.abs(self.weights @ combination).argmax())
        if dominant >= state.components:
            motion = "a rotation"
        elif state.components > 1:
            motion = f"a constant added to component {dominant} of {state.name}"
        else:
            motion = f"a constant added to {state.name}"
        return (
            f"{motion}{self.location} changes nothing. Prevent it with a Dirichlet value, at "
            f"least at a point, or with a term in {state.name}"
        )


class RigidBodyModes:
    """The rigid motions that no Dirichlet value prevents. An instance is false if there are none.

    `is_free` masks the entries without a Dirichlet value. It includes entries that a periodic
    boundary repeats, whose columns in the Jacobian are empty.
    """

    def __init__(self, layout: Layout, is_free: Array, moving_mesh: MovingMesh | None) -> None:
        self._layout = layout
        self._is_free = is_free
        self._moving_mesh = moving_mesh
        self._candidates = self._find(list(layout.states))

    def __bool__(self) -> bool:
        return bool(self._candidates)

    def at(self, m: Array) -> Self:
        """Return the modes of the body as one sample's inputs move it, since rotations differ."""
        moving_mesh = self._moving_mesh
        if not (moving_mesh and any(self._can_rotate(each.state) for each in self._candidates)):
            return self
        points = moving_mesh.points(m)
        states = dict.fromkeys(candidate.state for candidate in self._candidates)
        moved = copy(self)
        moved._candidates = self._find(
            [replace(state, points=self._to_nodes[state] @ points) for state in states]
        )
        return moved

    @cached_property
    def _to_nodes(self) -> dict[Field, csr_array]:
        """For each state, the matrix that interpolates from the points of the moving mesh."""
        layout, moving_mesh = self._layout, cast(MovingMesh, self._moving_mesh)
        return {state: layout.transfer_matrix(moving_mesh.field, state) for state in layout.states}

    def _can_rotate(self, state: Field) -> bool:
        return state.components >= self._layout.mesh.dimension > 1

    def _find(self, states: list[Field]) -> list[_FreeModes]:
        layout = self._layout
        candidates = [modes for state in states for modes in self._modes_of_bodies(layout, state)]
        for state in filter(self._can_rotate, states):
            candidates += self._mechanisms(layout.mesh, state)
        return candidates

    def why_singular(self, jacobian: csr_array) -> str | None:
        """Return a message if the Jacobian maps a rigid motion to round-off, or else None."""
        if not np.isfinite(jacobian.data.sum()):
            return None
        magnitudes = abs(jacobian)
        for candidate in self._candidates:
            modes = np.zeros((len(self._is_free), candidate.modes.shape[1]))
            modes[candidate.entries] = candidate.modes
            row_scales = magnitudes @ np.abs(modes).sum(axis=1)
            rows = self._is_free & (row_scales > 0)
            forces = (jacobian @ modes)[rows] / row_scales[rows, None]
            # Rows of zeros make sure that there is a singular value for each mode.
            padded = np.vstack([forces, 0 * candidate.weights])
            _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
            if singular_values[-1] <= candidate.round_off * len(forces) ** 0.5:
                return f"the solution is not unique: {candidate.describe(directions[-1])}"
        return None

    def warn_of_soft_modes(self, jacobian: csr_array) -> None:
        """Warn if a solid's elastic supports give one of its rigid motions almost no stiffness."""
        for candidate in self._candidates:
            state, entries, modes = candidate.state, candidate.entries, candidate.modes
            translations = np.tile(np.eye(state.components), (len(state.points), 1))
            stiffest = np.abs((translations * (jacobian @ translations)).sum(axis=0)).max()
            modal_stiffness = modes.T @ (jacobian[entries][:, entries] @ modes)
            _, singular_values, directions = np.linalg.svd(modal_stiffness)
            if singular_values[-1] < _MIN_RELATIVE_STIFFNESS * stiffest:
                motion = candidate.describe(directions[-1])
                warn(f"the springs hardly hold the solid, so that {motion}.")

    def _modes_of_bodies(self, layout: Layout, state: Field) -> Iterator[_FreeModes]:
        bodies, coordinates = body_of_each_point(layout, state), state.coordinates
        sorted_nodes = np.argsort(bodies, kind="stable")
        for nodes in np.split(sorted_nodes, np.cumsum(np.bincount(bodies))[:-1]):
            entries, points = state.entries(nodes).ravel(), coordinates[nodes]
            motions = _rigid_motions(points, state.components)
            is_free = self._is_free[entries]
            weights = _null_space_of_tall(motions[~is_free])
            if not weights.size:
                continue
            location = f" in the body at {format_point(points[0])}" if bodies.any() else ""
            can_rotate = np.abs(weights[state.components :]).max(initial=0) > _RANK_TOLERANCE
            round_off = _rotation_round_off(points) if can_rotate else _ROW_SUM_ROUND_OFF
            modes = motions[is_free] @ weights
            yield _FreeModes(state, entries[is_free], modes, weights, round_off, location)

    def _mechanisms(self, mesh: Mesh, state: Field) -> Iterator[_FreeModes]:
        block_of_cell = _block_of_each_cell(mesh)
        _, first_cells = np.unique(block_of_cell, return_index=True)
        body_of_block = mesh.component_of_vertex[mesh.cells[first_cells, 0]]
        for body in np.flatnonzero(np.bincount(body_of_block) > 1):
            blocks = np.flatnonzero(body_of_block == body)
            if len(blocks) > _MAX_BLOCKS:
                warn(
                    f"the mesh has {len(blocks)} parts that are joined only at nodes or along "
                    "edges. If one of them can turn freely, the solution is arbitrary there."
                )
                continue
            block_nodes = [np.unique(state.cells[block_of_cell == block]) for block in blocks]
            if mechanism := self._mechanism(state, block_nodes):
                yield mechanism

    def _mechanism(self, state: Field, block_nodes: list[Array]) -> _FreeModes | None:
        """Return the motions in which each block is rigid, and all agree at their shared nodes."""
        block_points = [state.coordinates[nodes] for nodes in block_nodes]
        rigid = [csr_array(_rigid_motions(points, state.components)) for points in block_points]
        motions = block_diag(rigid, format="csr")  # A shared entry has a row for each block.
        entry_of_row = state.entries(np.concatenate(block_nodes)).ravel()
        entries, first_rows, inverse = np.unique(
            entry_of_row, return_index=True, return_inverse=True
        )
        further_rows = np.setdiff1d(np.arange(len(entry_of_row)), first_rows)
        gaps = motions[further_rows] - motions[first_rows[inverse[further_rows]]]
        is_free = self._is_free[entries]
        weights = _null_space_of_tall(vstack([gaps, motions[first_rows[~is_free]]]).toarray())
        if not weights.size:
            return None
        modes = motions[first_rows[is_free]] @ weights
        modes[np.abs(modes) < _NEGLIGIBLE_MOTION] = 0  # Noise in a block at rest looks like strain.
        round_off = max(map(_rotation_round_off, block_points))
        return _FreeModes(state, entries[is_free], modes, weights, round_off, is_mechanism=True)


def _null_space_of_tall(matrix: Array) -> Array:
    """Return an orthonormal basis. A QR factorization first makes the matrix small."""
    return np.asarray(null_space(np.linalg.qr(matrix, mode="r"), rcond=_RANK_TOLERANCE))


def _rotation_round_off(points: Array) -> float:
    """Return the relative force that round-off gives to a rigid rotation of these points.

    It grows with their distance from the origin, because large coordinates round the cells' shapes.
    """
    remoteness = float(np.abs(points).max() / np.ptp(points, axis=0).max())
    return _ROW_SUM_ROUND_OFF * max(1.0, remoteness)


def _block_of_each_cell(mesh: Mesh) -> Array:
    """Label the connected components of the graph of cells that share a whole facet."""
    facets = cell_facet_keys(mesh.cell_type, mesh.cells)  # cell by cell; equal for a shared facet
    _, first, inverse = np.unique(facets, return_index=True, return_inverse=True)
    num_cells = len(mesh.cells)
    cells = np.arange(len(facets)) // (len(facets) // num_cells)
    neighbours = cells[first[inverse]]
    graph = csr_array((np.ones(len(facets)), (cells, neighbours)), shape=(num_cells, num_cells))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _rigid_motions(points: Array, components: int) -> Array:
    """Return the translations, then a vector's rotations, as (points * components, motions)."""
    translations = np.broadcast_to(np.eye(components), (len(points), components, components))
    motions = list(translations.transpose(2, 0, 1))
    dimension = points.shape[1]
    if components >= dimension:
        arms = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
        for i, j in combinations(range(dimension), 2):
            rotation = np.zeros((len(points), components))
            rotation[:, i] = -arms[:, j]
            rotation[:, j] = arms[:, i]
            motions.append(rotation)
    return np.stack(motions, axis=-1).reshape(-1, len(motions))
