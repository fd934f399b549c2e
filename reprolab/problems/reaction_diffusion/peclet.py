"""Warns when the cells are too coarse for the velocity of an advection-diffusion problem.

The cell Peclet number is |v| h / (2 p k), for the velocity v, the element degree p, and the cell's
length h and diffusivity k along v. Above 1, a Galerkin solution oscillates near layers and fronts
(Brooks and Hughes, Computer Methods in Applied Mechanics and Engineering, 1982).

`m` is the flat vector of one sample's inputs (the parameters that vary between samples), and `u`
that of its solution. A `Layout` says which entries belong to which field, and where they sit.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import warn
from reprolab.fem.forms.variables import Variables
from reprolab.problems.reaction_diffusion.diffusivity import matrix_rows
from reprolab.problems.reaction_diffusion.section import ReactionDiffusion
from reprolab.spec.expressions.parser import evaluate_at, occurrences, parse

# Linear elements in one dimension are monotone up to exactly 1. The excess allows for round-off.
_MAX_PECLET_NUMBER = 1 + 1e-9


class PecletCheck:
    """Call it with a sample's (m, u) to warn if a cell's Peclet number exceeds 1.

    The warning has the same text for all samples, so that it is shown only once. It quotes the
    number at `central_inputs` (a typical m), unless the number depends on u or on the time.
    """

    def __init__(
        self, problem: ReactionDiffusion, variables: Variables, central_inputs: Array
    ) -> None:
        layout, mesh = variables.layout, variables.layout.mesh
        self._mesh = mesh
        self._moving_mesh = variables.moving_mesh
        self._degree = layout.degree
        self._velocity = problem.velocity
        self._diffusivity = matrix_rows(problem.diffusivity, mesh.dimension)
        self._centres = layout.cell_centres
        self._corners = self._corners_at(mesh.points)

        expressions = (*problem.velocity, *problem.coefficients)
        used = {name for text in expressions for name in occurrences(parse(text))}
        cells = np.arange(len(mesh.cells))
        reference_centres = np.tile(layout.maps.reference_centre, (len(cells), 1))
        # Each field that the expressions use, with the matrix that evaluates it at the centres.
        self._inputs, self._states = (
            [
                (field, layout.interpolation_matrix(field, cells, reference_centres))
                for field in fields
                if field.name in used
            ]
            for fields in (layout.inputs, layout.states)
        )

        self._finding = "passes 1 for some samples"
        self._is_always_resolved = False
        # A time step appends t to the inputs, so an input past the end of a sample's is the time.
        needs_time = any(field.row_slice.stop > len(central_inputs) for field, _ in self._inputs)
        if self._states or needs_time:
            return
        numbers = self._peclet_numbers(central_inputs, np.zeros(0))
        worst = numbers.argmax()
        varies = bool(self._inputs or self._moving_mesh)
        self._is_always_resolved = not varies and numbers[worst] <= _MAX_PECLET_NUMBER
        if numbers[worst] > _MAX_PECLET_NUMBER:
            position = format_point(self._centres[worst, : mesh.dimension])
            qualifier = " for typical inputs" if varies else ""
            self._finding = f"reaches {numbers[worst]:.3g} at {position}{qualifier}"

    def __call__(self, m: Array, u: Array) -> None:
        if not self._is_always_resolved and self._peclet_numbers(m, u).max() > _MAX_PECLET_NUMBER:
            warn(
                "problem.velocity: the cells are too coarse for it. Their Peclet number "
                f"{self._finding}, and above 1 a layer or a front makes the solution oscillate. "
                "Refine the mesh, or check that the estimated discretization error is small."
            )

    def _corners_at(self, points: Array) -> Array:
        """Return the cells' corners, of shape (dimension, corners of a cell, cells)."""
        return np.ascontiguousarray(points[self._mesh.cells, : self._mesh.dimension].T)

    @np.errstate(all="ignore")
    def _peclet_numbers(self, m: Array, u: Array) -> Array:
        """Return the number at the centre of each cell. It is 0 where the velocity vanishes."""
        values = {field.name: matrix @ m[field.row_slice] for field, matrix in self._inputs}
        values |= {field.name: matrix @ u[field.row_slice] for field, matrix in self._states}
        corners = self._corners
        if self._moving_mesh:
            corners = self._corners_at(self._moving_mesh.points(m))
            values |= dict(zip("xyz", corners.mean(axis=1), strict=False))  # the moved centres
        v = np.array([evaluate_at(text, self._centres, **values) for text in self._velocity])
        v_k_v = sum(  # |v|^2 k
            v[i] * v[j] * evaluate_at(text, self._centres, **values)
            for i, row in enumerate(self._diffusivity)
            for j, text in enumerate(row)
            if text != "0"
        )
        v_h = np.ptp((corners * v[:, None]).sum(axis=0), axis=0)  # |v| h
        return np.asarray(np.fmax(v_h * np.square(v).sum(axis=0) / (2 * self._degree * v_k_v), 0))
