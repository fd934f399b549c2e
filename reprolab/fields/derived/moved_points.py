"""The variables of a formula that depend on the body's shape: positions, normals and gradients.

The *places* at which they are taken have fixed coordinates in their cells, so they move with the
mesh. `m` and `u` are batches of inputs and states, with one flat row for each sample. A *motion* is
the displacement of the mesh's geometry points, of shape (dimension, points, samples). A vjp is a
vector-Jacobian product.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import basix
import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.moved_gradients import MovedRecovery, apply, inverse_transposes
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout, sparse_matrix
from reprolab.mesh.cells.facets import split_facet_indices
from reprolab.spec.sections.base import NORMAL_NAMES

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A gradient keeps about this many arrays with a value at each node of each cell.
_ARRAYS_PER_GRADIENT = 10


class MovedPlaces:
    """The positions of some places, and the Jacobians of their cells, on any moved mesh."""

    def __init__(self, layout: Layout, places: CellPoints) -> None:
        maps = layout.maps
        self._places = places
        self._maps = maps
        self._positions = layout.positions(places.cells, places.reference_coordinates)
        points = maps.mesh.all_cells[places.cells]
        row_starts = np.arange(len(points) + 1) * points.shape[1]
        shape = len(points), len(maps.mesh.all_points)
        # These interpolate a motion, and its derivative along each axis of the reference cell.
        self.values: csr_array
        self.values, *self.derivatives = (
            sparse_matrix((weights.ravel(), points.ravel(), row_starts), shape)
            for weights in np.asarray(maps.element.tabulate(1, places.reference_coordinates))
        )

    def positions(self, motion: Array) -> Array:
        """Return (samples, places, 3)."""
        positions = np.tile(self._positions, (motion.shape[-1], 1, 1))
        positions[..., : len(motion)] += apply(self.values, motion).T
        return positions

    def jacobians(self, motion: Array) -> Array:
        """Return (physical axes, reference axes, places, samples)."""
        unmoved = self._maps.jacobians(self._places.cells, self._places.reference_coordinates)
        changes = np.stack([apply(matrix, motion) for matrix in self.derivatives], axis=1)
        return np.asarray(unmoved.transpose(1, 2, 0)[..., None] + changes)


class MovedVariables:
    """Computes the variables of some formulas that a morph changes, and their vjp."""

    def __init__(self, formulas: Formulas, places: CellPoints) -> None:
        layout = formulas.recovery.layout
        if layout.morph is None:
            raise ValueError("the layout has no morph")
        self._formulas = formulas
        self._layout = layout
        self._morph = layout.morph
        self._places = places
        self._has_normals = formulas.has_normals and places.sides is not None
        # By state: the names of its derivatives, each with its component and its axis.
        self._gradient_names: dict[str, dict[str, tuple[int, int]]] = {}
        for name, (state, component, axis) in formulas.state_variables.items():
            if axis is not None:
                self._gradient_names.setdefault(state, {})[name] = component, axis
        self._moved_recovery = lru_cache(4)(
            lambda recovery, degree: MovedRecovery(recovery, degree, places)
        )

    @cached_property
    def values_per_sample(self) -> int:
        """A measure of the memory that one sample takes."""
        sizes = [len(self._places.cells), len(self._layout.maps.mesh.all_points)]
        for name in self._gradient_names:
            degree = self._layout.states[name].degree
            recovery = self._moved_recovery(self._formulas.recovery, degree)
            sizes.append(_ARRAYS_PER_GRADIENT * recovery.values_per_sample)
        return max(sizes)

    @np.errstate(all="ignore")
    def __call__(self, m: Array, u: Array) -> dict[str, Array]:
        """Return each variable as (samples, places)."""
        formulas = self._formulas
        if not (formulas.has_positions or self._has_normals or self._gradient_names):
            return {}
        motion = self._motion(m)
        shape = len(m), len(self._places.cells)
        variables = {}
        if formulas.has_positions:
            points = self._moved_places.positions(motion)
            centres = points
            if formulas.names_of_jumps:
                centres = self._centres.positions(motion)[:, self._places.cells]
            values = formulas.position_values(points.reshape(-1, 3), centres.reshape(-1, 3))
            variables = {name: value.reshape(shape) for name, value in values.items()}
        if self._has_normals:
            normals, _ = self._normals(motion)
            variables |= dict(zip(NORMAL_NAMES, normals.mT, strict=False))
        for state_name, names in self._gradient_names.items():
            state = self._layout.states[state_name]
            gradients = np.empty((state.components, len(motion), *shape))
            for recovery, rows in self._by_materials(motion):
                gradients[:, :, rows] = (
                    self._moved_recovery(recovery, state.degree)
                    .linearize(motion[..., rows], _nodal_values(state, u[rows]))[0]
                    .mT
                )
            variables |= {name: gradients[index] for name, index in names.items()}
        return variables

    @np.errstate(all="ignore")
    def vjp(self, m: Array, u: Array, weights: dict[str, Array], by_inputs: bool) -> Array:
        """Return the gradient, by m or else by u, of the variables' sum with these weights.

        `weights` has (samples, places) for any of the variables. Other names in it are ignored.
        """
        motion = self._motion(m)
        zeros = np.zeros((len(m), len(self._places.cells)))

        def weights_of(names: str | tuple[str, ...]) -> Array:
            return np.array([weights.get(name, zeros).T for name in names[: len(motion)]])

        by_motion = np.zeros(motion.shape)
        if by_inputs and self._formulas.has_positions:
            by_motion += apply(self._moved_places.values.T, weights_of("xyz"))
        if by_inputs and self._has_normals:
            # A normal is J^-T N, normalized, and the derivative of J^-T is -J^-T dJ^T J^-T.
            normals, inverses = self._normals(motion)
            tangential = weights_of(NORMAL_NAMES)
            tangential -= normals * (normals * tangential).sum(axis=0)
            by_axis = np.einsum("ijps,ips->jps", inverses, tangential)
            for matrix, factors in zip(self._moved_places.derivatives, by_axis, strict=True):
                by_motion -= apply(matrix.T, normals * factors)
        by_states = np.zeros(u.shape)
        for state_name, names in self._gradient_names.items():
            state = self._layout.states[state_name]
            cotangent = np.zeros((state.components, len(motion), *zeros.T.shape))
            for name, index in names.items():
                cotangent[index] += weights.get(name, zeros).T
            for recovery, rows in self._by_materials(motion):
                _, vjp = self._moved_recovery(recovery, state.degree).linearize(
                    motion[..., rows], _nodal_values(state, u[rows])
                )
                of_motion, of_values = vjp(cotangent[..., rows])
                by_motion[..., rows] += of_motion
                by_states[rows, state.row_slice] = of_values.T.reshape(-1, state.size)
        return self._morph.vjp(m, by_motion.T) if by_inputs else by_states

    @cached_property
    def _moved_places(self) -> MovedPlaces:
        return MovedPlaces(self._layout, self._places)

    @cached_property
    def _centres(self) -> MovedPlaces:
        cells = np.arange(len(self._layout.mesh.cells))
        centres = np.tile(self._layout.maps.reference_centre, (len(cells), 1))
        return MovedPlaces(self._layout, CellPoints(cells, centres))

    def _motion(self, m: Array) -> Array:
        return np.ascontiguousarray(self._morph.displacements(m).T)

    def _normals(self, motion: Array) -> tuple[Array, Array]:
        """Return the unit normals (axes, places, samples), and the cells' J^-T there."""
        _, facets = split_facet_indices(self._layout.mesh, np.asarray(self._places.sides))
        reference = np.asarray(basix.cell.facet_outward_normals(self._layout.maps.reference_cell))
        inverses, _ = inverse_transposes(self._moved_places.jacobians(motion))
        vectors = np.einsum("ijps,pj->ips", inverses, reference[facets])
        return vectors / np.linalg.norm(vectors, axis=0), inverses

    def _by_materials(self, motion: Array) -> Iterator[tuple[GradientRecovery, slice | list[int]]]:
        """Group the samples whose moved cells fall into the same materials."""
        recovery = self._formulas.recovery
        if not recovery.spatial_jumps:
            yield recovery, slice(None)
            return
        groups: dict[GradientRecovery, list[int]] = {}
        for row, centres in enumerate(self._centres.positions(motion)):
            groups.setdefault(recovery.with_centres(centres), []).append(row)
        yield from groups.items()


def _nodal_values(state: Field, u: Array) -> Array:
    """Return a state's values as (components, nodes, samples)."""
    return np.ascontiguousarray(u[:, state.row_slice].reshape(len(u), -1, state.components).T)
