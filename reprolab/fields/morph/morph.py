"""`Morph`, the displacement of a mesh's points as a function of the inputs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import FieldError, InputError, prefix_errors, warn
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.fields.morph.boundary import BoundaryMotion
from reprolab.fields.morph.crossings import Crossings
from reprolab.fields.morph.elasticity import extend_into_body
from reprolab.fields.morph.formulas import Formula, FormulaValues
from reprolab.fields.morph.linear_maps import LinearMap, apply, precomputed
from reprolab.fields.morph.sliding import Jet, Projection
from reprolab.fields.morph.validity import MAX_STRETCH_RATIO, CellValidity, Distortion
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import with_face_points
from reprolab.mesh.sets.periodic import PeriodicBoundaries
from reprolab.spec.sections.geometry import DOMAIN, Geometry

# Periodic sides may differ by this fraction of the mesh's size, as in a file with seven digits.
_PERIODIC_TOLERANCE = 2e-6
_MAX_INPUTS_NAMED = 12  # in a message

# The text is the same for every sample, so that a study shows it once.
DISTORTION_WARNING = (
    "geometry.morph distorts some cells badly for some of the inputs that were tried, which costs "
    "accuracy there: either a part of a cell nearly collapses, or a cell is stretched over "
    f"{MAX_STRETCH_RATIO} times as much one way as another. Narrow the inputs' range, or let the "
    "unmoved shape lie in its middle."
)


class Morph:
    """The displacement of every point of a mesh, as a function of the inputs.

    A flat row of inputs `m` has the shape (..., inputs), and so has a direction in which to
    differentiate. The leading axes of a method's arguments are broadcast, and no result depends on
    the other rows. A row may go on beyond the user's inputs, as that of a time step does.
    Displacements have the shape (..., points, dimension). Nothing is set up until it is needed.

    Attributes
    ----------
    mesh
        The unmoved mesh, whose `all_points` are the points. Curved quadrilaterals and hexahedra
        have points at their centres, even if those of the layout do not.
    input_names
        The inputs on which the shape depends.
    """

    def __init__(
        self, geometry: Geometry, mesh: Mesh, inputs: FieldSet, periodicity: PeriodicBoundaries
    ) -> None:
        self.mesh = with_face_points(mesh)
        self.input_names = [name for name in inputs.names if name in geometry.morph_variables]
        self._geometry = geometry
        self._inputs = inputs
        self._periodicity = periodicity
        vector = geometry.morph.get(DOMAIN)
        self._domain_formulas = vector if isinstance(vector, tuple) else ()
        # A straightened mesh moves as its curved original does, whose vertices come first too.
        self._true_mesh = (
            self.mesh if self._domain_formulas else with_face_points(mesh.with_curved_cells())
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what was set up, because factorizations cannot be pickled."""
        return {name: value for name, value in vars(self).items() if not hasattr(Morph, name)}

    def field_at_points(self, components: int = 1) -> Field:
        """Return the Lagrange field whose nodes are the points, of the cells' own degree."""
        mesh = self.mesh
        degree = 2 if mesh.is_curved else 1
        return Field(
            "", "points", degree, components, mesh.dimension, mesh.all_points, mesh.all_cells, 0
        )

    def displacements(self, m: Array) -> Array:
        """Return the displacements. They are not checked, and may be NaN."""
        return self.jvp(m, ())

    def jvp(self, m: Array, directions: Sequence[Array] | Array) -> Array:
        """Differentiate the displacements once along each direction. An array is one direction."""
        directions = [directions] if isinstance(directions, np.ndarray) else directions
        if self._projections:
            driving = self._boundary_jets(m, directions)[-1][-1]
        else:
            driving = self._values.coefficients(m, directions)
        return self._extend(driving)[..., : len(self.mesh.all_points), :]

    def vjp(self, m: Array, weights: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient by m of the sum of `weights * jvp(m, directions)` over the points."""
        if extra := len(self._true_mesh.all_points) - weights.shape[-2]:
            weights = np.pad(weights, [*[(0, 0)] * (weights.ndim - 2), (0, extra), (0, 0)])
        weights = weights.reshape(*weights.shape[:-2], weights.shape[-2] * weights.shape[-1])
        for matrix in reversed(self._linear_maps):
            weights = apply(matrix.T, weights)
        if not self._projections:
            return self._values.vjp(m, weights, directions)

        shape = np.broadcast_shapes(*(each.shape[:-1] for each in (m, weights, *directions)))
        jet = list(np.zeros((2 ** len(directions), *shape, weights.shape[-1])))
        jet[0] += weights
        before = self._boundary_jets(m, directions)[:-1]
        for projection, displacements in zip(self._projections[::-1], before[::-1], strict=True):
            jet = projection.backward(displacements, jet)
        # By Leibniz's rule, each direction differentiates either the weights or the formulas.
        terms = (
            self._values.vjp(m, apply(self._boundary.linear.T, entry), _subset(directions, ~bits))
            for bits, entry in enumerate(jet)
        )
        return np.asarray(sum(terms))

    def check(self, m: Array) -> Array:
        """Return the displacements of one row, and warn if they distort cells badly.

        Raises
        ------
        InputError
            If they give no valid body, as for `examine`.
        """
        displacements, is_badly_distorted = self.examine(m)
        if is_badly_distorted:
            warn(DISTORTION_WARNING)
        return displacements

    def check_each(self, m: Array) -> None:
        """Raise or warn like `check` for a batch of rows. An error names the sample."""
        for index, row in enumerate(m):
            with prefix_errors(f"sample {index}"):
                self.check(row)

    def examine(self, m: Array) -> tuple[Array, bool]:
        """Return the displacements of one row, and whether they distort cells badly.

        Raises
        ------
        InputError
            If they give no valid body, as when a cell is inverted. It names the inputs and the
            place, which is a position in the unmoved body.
        """
        return self._examine(m, self._values.coefficients(m))

    def examine_each(self, m: Array) -> list[tuple[Array, bool] | InputError]:
        """Return the result or the error of `examine` for each row, in less time."""
        results: list[tuple[Array, bool] | InputError] = []
        for row, coefficients in zip(m, self._values.coefficients(m), strict=True):
            try:
                results.append(self._examine(row, coefficients))
            except InputError as error:
                results.append(error)
        return results

    def _examine(self, m: Array, coefficients: Array) -> tuple[Array, bool]:
        if not np.isfinite(coefficients).all():
            raise self._error(m, "a displacement is not finite")
        driving = self._boundary_jets(m, ())[-1][0] if self._projections else coefficients
        displacements = self._extend(driving)
        if not np.isfinite(displacements.sum()):
            cause = "faces no longer meet" if self._projections else "a displacement is not finite"
            raise self._error(m, cause)
        self._require_consistent(m, coefficients, displacements)
        displacements = displacements[: len(self.mesh.all_points)]
        distortion = self._validity.examine(displacements)
        if distortion.is_inverted:
            raise self._error(m, f"the cell at {format_point(distortion.place)} is inverted")
        if self.mesh.dimension > 1 and (places := self._crossings.find(displacements)) is not None:
            first, second = map(format_point, places)
            raise self._error(m, f"the boundary at {first} passes through that at {second}")
        return displacements, distortion.is_bad

    def require_consistent(self, m: Array) -> None:
        """Raise a `FieldError` if the motions contradict each other for this row of inputs.

        `examine` does so too. This method is quicker the first time, as it moves no inner point.
        """
        if self._domain_formulas:
            displacements = self.displacements(m)
        else:
            displacements = np.zeros((len(self._true_mesh.all_points), self.mesh.dimension))
            on_boundary = self._boundary_jets(m, ())[-1][0]
            displacements[self._boundary.nodes] = on_boundary.reshape(-1, self.mesh.dimension)
        self._require_consistent(m, self._values.coefficients(m), displacements)

    def distortion(self, m: Array) -> Distortion:
        """Return what one row of inputs does to the worst cells, even if it inverts them."""
        with np.errstate(all="ignore"):
            return self._validity.examine(self.displacements(m), is_exact=True)

    def moved_mesh(self, m: Array) -> Mesh:
        """Return the mesh of the body that one row of inputs gives."""
        points = self.mesh.all_points.copy()
        points[:, : self.mesh.dimension] += self.displacements(m)
        return replace(self.mesh, all_points=points, curved_geometry=None, geometry_faces={})

    def describe_inputs(self, m: Array) -> str:
        """Return the values of the shape's inputs in one row, as in "r = 0.3, f from 0 to 1"."""
        texts = []
        for name in self.input_names[:_MAX_INPUTS_NAMED]:
            values = m[self._inputs[name].row_slice]
            low, high = values.min(), values.max()
            texts.append(
                f"{name} from {low:.4g} to {high:.4g}" if low < high else f"{name} = {low:.4g}"
            )
        return ", ".join(texts + ["..."] * (len(self.input_names) > len(texts)))

    @cached_property
    def _boundary(self) -> BoundaryMotion:
        return BoundaryMotion(self._geometry, self._true_mesh, self._inputs, self._periodicity)

    @cached_property
    def _values(self) -> FormulaValues:
        if not self._domain_formulas:
            return self._boundary.values
        points = np.arange(len(self.mesh.all_points))
        formulas = [Formula(text, points) for text in self._domain_formulas]
        return FormulaValues(formulas, self.mesh, self._inputs)

    @property
    def _projections(self) -> list[Projection]:
        return [] if self._domain_formulas else self._boundary.projections

    @cached_property
    def _linear_maps(self) -> list[LinearMap]:
        """The maps that lead in turn from the last nonlinear step to the flat displacements.

        That step is the last projection, or else the evaluation of the formulas' coefficients.
        """
        if self._domain_formulas:
            by_component = np.arange(self._values.modes.shape[0]).reshape(self.mesh.dimension, -1)
            return [self._values.modes[by_component.T.ravel()]]
        boundary = self._boundary
        extension, to_points = extend_into_body(
            self._true_mesh, boundary.nodes, boundary.representatives
        )
        if not boundary.projections:
            extension = extension @ aslinearoperator(boundary.linear)
        return [precomputed(extension), to_points]

    @cached_property
    def _validity(self) -> CellValidity:
        points = np.arange(len(self.mesh.all_points))
        if self._domain_formulas:
            return CellValidity(self.mesh, np.zeros(len(points), bool))
        boundary = self._boundary
        return CellValidity(self.mesh, ~np.isin(boundary.representatives[points], boundary.nodes))

    @cached_property
    def _crossings(self) -> Crossings:
        return Crossings(self.mesh)

    @cached_property
    def _periodic_images(self) -> tuple[Array, Array, Array]:
        """The points at the periodic ends, their representatives, and the periods between them."""
        points = self.mesh.all_points
        representatives = self._periodicity.representatives(points)
        images = np.flatnonzero(representatives != np.arange(len(points)))
        axes = self._periodicity.axes
        periods = (points[images] - points[representatives[images]])[:, axes]
        return images, representatives[images], np.rint(periods / np.ptp(points[:, axes], axis=0))

    def _extend(self, driving: Array) -> Array:
        for matrix in self._linear_maps:
            driving = apply(matrix, driving)
        shape = len(self._true_mesh.all_points), self.mesh.dimension
        return driving.reshape(*driving.shape[:-1], *shape)

    def _boundary_jets(self, m: Array, directions: Sequence[Array]) -> list[Jet]:
        """Return the jet of the boundary's displacements before each projection, and at the end."""
        coefficients = (
            self._values.coefficients(m, _subset(directions, bits))
            for bits in range(2 ** len(directions))
        )
        jets = [[apply(self._boundary.linear, entry) for entry in coefficients]]
        for projection in self._projections:
            jets.append(projection.forward(jets[-1]))
        return jets

    def _require_consistent(self, m: Array, coefficients: Array, displacements: Array) -> None:
        try:
            if not self._domain_formulas:
                self._boundary.require_consistent(coefficients, displacements)
            elif self._periodicity.axes and np.isfinite(displacements).all():
                self._require_periodic(displacements)
        except FieldError as error:
            raise FieldError(error.location, self._opening(m) + error.cause) from None

    def _require_periodic(self, displacements: Array) -> None:
        """Require that each periodic side stays a translate of the opposite one."""
        images, representatives, periods = self._periodic_images
        differences = displacements[images] - displacements[representatives]
        misses = np.abs(differences - periods @ np.linalg.lstsq(periods, differences)[0]).max(
            axis=1
        )
        if misses.max() > _PERIODIC_TOLERANCE * np.ptp(self.mesh.points, axis=0).max():
            place = format_point(
                self.mesh.all_points[images[misses.argmax()], : self.mesh.dimension]
            )
            raise FieldError(
                ("geometry", "morph", DOMAIN),
                f"would leave the periodic sides unlike each other, as at {place}. Opposite "
                "points' displacements may differ only by a vector that is the same for all",
            )

    def _opening(self, m: Array) -> str:
        return f"with {self.describe_inputs(m)}, " if self.input_names else ""

    def _error(self, m: Array, cause: str) -> InputError:
        return InputError(f"geometry.morph: {self._opening(m)}{cause}")


def _subset(directions: Sequence[Array], bits: int) -> list[Array]:
    return [direction for i, direction in enumerate(directions) if bits >> i & 1]
