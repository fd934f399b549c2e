"""`Morph`, the displacement of a mesh's points as a function of the inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.field_sets import FieldSet
from reprolab.fields.morph.formulas import Formula, FormulaValues, apply_to_rows
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import CellMaps, with_face_points
from reprolab.mesh.sets.periodic import PeriodicBoundaries
from reprolab.spec.expressions.parser import variables
from reprolab.spec.sections.geometry import DOMAIN, Motion


class Morph:
    """The displacement of every point of a mesh, as a function of the inputs."""

    def __init__(
        self,
        motions: Mapping[str, Motion],
        mesh: Mesh,
        inputs: FieldSet,
        periodicity: PeriodicBoundaries,
    ) -> None:
        vector = motions.get(DOMAIN)
        if not isinstance(vector, tuple):
            raise InputError("geometry.morph: only domain can be moved")
        self.mesh = with_face_points(mesh)
        points = np.arange(len(self.mesh.all_points))
        formulas = [Formula(DOMAIN, text, points) for text in vector]
        self._values = FormulaValues(formulas, self.mesh, inputs)
        self._shape = len(points), mesh.dimension
        self._matrix = self._values.modes[
            (points[:, None] + len(points) * np.arange(len(vector))).ravel()
        ]
        self.input_names = [
            each.name for each in inputs if any(each.name in variables(text) for text in vector)
        ]

    def displacements(self, m: Array) -> Array:
        """Return the displacements, of shape (..., points, dimension)."""
        return self.jvp(m, ())

    def jvp(self, m: Array, directions: Sequence[Array] | Array) -> Array:
        """Differentiate the displacements once along each direction. An array is one direction."""
        directions = [directions] if isinstance(directions, np.ndarray) else directions
        flat = apply_to_rows(self._matrix, self._values.coefficients(m, directions))
        return flat.reshape(*flat.shape[:-1], *self._shape)

    def vjp(self, m: Array, weights: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient by m of the sum of `weights * jvp(m, directions)` over the points."""
        flat = weights.reshape(*weights.shape[:-2], -1)
        return self._values.vjp(m, apply_to_rows(self._matrix.T, flat), directions)

    def check(self, m: Array) -> Array:
        """Return the displacements of one row, or raise an `InputError` if they invert a cell."""
        ratios = CellMaps(self.moved_mesh(m)).determinants() / CellMaps(self.mesh).determinants()
        if not (ratios > 0).all():
            raise InputError("geometry.morph: a cell is inverted")
        return self.displacements(m)

    def moved_mesh(self, m: Array) -> Mesh:
        """Return the mesh of the body that one row of inputs gives."""
        points = self.mesh.all_points.copy()
        points[:, : self.mesh.dimension] += self.displacements(m)
        return replace(self.mesh, all_points=points, curved_geometry=None, geometry_faces={})
