"""Refuses a sample for which a coefficient of the PDE leaves its physical range.

A coefficient, such as Young's modulus, is a formula in the spec (the study's YAML file). It may use
the position, the inputs m (the parameters that vary between samples) and perhaps the solution u. It
is evaluated at the mesh's vertices. m and u are flat vectors, and a `Layout` says which of their
entries belong to which field.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError
from reprolab.fem.forms.variables import Variables
from reprolab.fields.layout import TIME
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at, occurrences, parse

# A coefficient that vanishes at a vertex is evaluated again this fraction of the way to the centre
# of a cell. The choice is small enough to be local, and large enough that r^2 is well above zero.
_INWARD_FRACTION = 1e-3
# The value at the vertex counts as zero below this fraction of that inward value. It is a choice
# that allows for the rounding of the vertex's coordinates.
_ZERO_TOLERANCE = 1e-6


@dataclass(frozen=True)
class CoefficientRange:
    """A parsed formula that must lie strictly between `low` and `high`. Messages call it `label`.

    At the vertices `may_vanish_at` it may be zero if it is positive just inside the domain, as the
    weight r or r^2 of cylindrical or spherical coordinates is on the axis.
    """

    label: str
    tree: ExpressionTree
    low: float = 0.0
    high: float = math.inf
    may_vanish_at: Array | None = None

    @classmethod
    def of(cls, name: str, text: str, low: float = 0.0, high: float = math.inf) -> Self:
        """Return the range of the coefficient `name`, whose formula in the spec is `text`."""
        return cls(f"{name} {text}", parse(text), low, high)


class VertexCheck:
    """Checks one `CoefficientRange` at every vertex.

    If an input jumps between cells, each vertex is checked once for each of its cells.
    `needs_state` and `needs_time` say whether the formula uses u and t.
    """

    def __init__(self, allowed: CoefficientRange, variables: Variables) -> None:
        self._allowed = allowed
        layout = variables.layout
        mesh = layout.mesh
        names = set(occurrences(allowed.tree))
        self._moving_mesh = variables.moving_mesh if names & set("xyz") else None
        self.needs_state = "u" in names
        # In a steady problem, which has no time steps, t could only be the name of an input.
        self.needs_time = layout.is_time_step and TIME in names

        inputs = [field for field in layout.inputs if field.name in names]
        # A zone is a group of cells with one value. Inputs in cells or zones, and scalars, have the
        # polynomial degree 0. Any other input has values at the vertices, from m[field.start] on.
        has_jumps = any(field.location in ("cells", "zones") for field in inputs)
        self._vertices = mesh.cells.ravel() if has_jumps else np.arange(mesh.vertex_count)
        self._indices_in_m = {}  # by input: its entry of m at each checked vertex
        for field in inputs:
            if field.degree:
                indices = self._vertices
            else:
                # `field.cells` gives the index of the input's value in each cell.
                indices = np.repeat(field.cells, mesh.cells.shape[1])[: len(self._vertices)]
            self._indices_in_m[field.name] = field.start + indices
        if inputs and names <= {field.name for field in inputs if not field.degree}:
            self._drop_repeated_values()
        self._points = mesh.points[self._vertices]

        self._inward_steps = None
        if allowed.may_vanish_at is not None and names & set("xyz"):
            cell_of_vertex = np.zeros(mesh.vertex_count, int)
            cell_of_vertex[mesh.cells] = np.arange(len(mesh.cells))[:, None]
            to_centres = layout.cell_centres[cell_of_vertex[self._vertices]] - self._points
            may_vanish = np.isin(self._vertices, allowed.may_vanish_at)[:, None]
            self._inward_steps = _INWARD_FRACTION * may_vanish * to_centres

    def __call__(self, m: Array, u: Array | None) -> None:
        """Raise an InputError if a value is out of range. m and u may have a leading batch axis."""
        allowed = self._allowed
        arguments = {name: m.T[indices].T for name, indices in self._indices_in_m.items()}
        if u is not None:
            arguments["u"] = u.T[self._vertices].T
        position = dict(zip("xyz", self._points.T, strict=True))
        if self._moving_mesh:
            position |= {
                name: x[..., self._vertices] for name, x in self._moving_mesh.positions(m).items()
            }
        values = evaluate_at(allowed.tree, self._points, **position, **arguments)
        is_valid = (values > allowed.low) & (values < allowed.high)
        if self._inward_steps is not None and not is_valid.all():
            steps = zip(position.items(), self._inward_steps.T, strict=True)
            inside = {name: x + step for (name, x), step in steps}
            inward = evaluate_at(allowed.tree, self._points, **inside, **arguments)
            is_valid |= (inward > 0) & (np.abs(values) < _ZERO_TOLERANCE * inward)
        if is_valid.all():
            return

        first = np.unravel_index(np.argmin(is_valid), is_valid.shape)
        wanted = "positive and finite"
        if (allowed.low, allowed.high) != (0, math.inf):
            wanted = f"between {allowed.low:g} and {allowed.high:g}"
        causes = " and ".join(f"{name} is {value[first]:g}" for name, value in arguments.items())
        where = f", where {causes}" if causes else ""
        point = np.array([np.broadcast_to(x, values.shape)[first] for x in position.values()])
        raise InputError(
            f"{allowed.label} must be {wanted}, but is {values[first]:g} at node "
            f"{self._vertices[first[-1]]} {format_point(point)}{where}"
        )

    def _drop_repeated_values(self) -> None:
        """Keep one vertex for each combination of entries of the piecewise constant inputs."""
        combinations = np.column_stack(list(self._indices_in_m.values()))
        kept = np.sort(np.unique(combinations, axis=0, return_index=True)[1])
        self._vertices = self._vertices[kept]
        self._indices_in_m = {name: indices[kept] for name, indices in self._indices_in_m.items()}
