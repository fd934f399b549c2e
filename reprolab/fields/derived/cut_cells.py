"""Detect a discontinuity of a coefficient that runs through cells, and not along their edges.

Quadrature misplaces such a discontinuity in much the same way for every polynomial degree. The
estimate of the discretization error compares two degrees, so it misses part of this error, and the
user must be told.

A *jump* is a condition or a sign() in a formula, such as `x < 0.51`, and an `ExpressionTree` is a
parsed formula. Only jumps that depend on the position alone are examined, along with the edges of
PDE parameters (inputs) that are constant on each block of a coarse grid over the domain. The *spec*
is the parsed YAML description of a study, and the `Layout` holds its problem and its mesh.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.fields.derived.materials import depends_only_on_position, jumps_in
from reprolab.fields.layout import Layout
from reprolab.spec.checks.singular_peaks import peak_quantities
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at, parse
from reprolab.spec.model import Spec

# The settings of the spec's `problem` section that are integrated over cells.
_VOLUME_COEFFICIENTS = {
    "diffusivity",
    "reaction",
    "source",
    "capacity",
    "velocity",
    "young",
    "poisson",
    "force",
    "viscosity",
}
# Jumps are sought on rays from each cell's centre to its vertices. This last fraction of a ray is
# left out, chosen so that a jump along an edge with rounded coordinates does not count.
_RAY_END_MARGIN = 1e-4
# Limits on the points of all rays together, and on the intervals of one ray. These choices trade
# time and memory against the thinnest feature that is found.
_POINT_BUDGET = 500_000
_MAX_INTERVALS_PER_RAY = 256
_BISECTIONS = 30  # which locate a jump to 1e-9 of an interval


@dataclass(frozen=True)
class JumpInsideCell:
    """A jump that runs through a cell. Its string is the warning for the user."""

    setting: str  # the spec's key that has the jump, such as "problem.diffusivity"
    point: Array  # where it crosses a cell
    is_narrow: bool  # whether it encloses a feature so thin that it holds no cell's centre

    def is_serious(self, spec: Spec) -> bool:
        """Return whether results may be badly off, and not just somewhat less accurate.

        That holds for a narrow feature, for a mesh that is adapted by the error estimate, and for
        a study that asks for a point value or maximum of a gradient.
        """
        return self.is_narrow or bool(spec.geometry.adaptive or peak_quantities(spec))

    def __str__(self) -> str:
        advice = "Give the mesh an edge there."
        if self.is_narrow:
            return (
                f"{self.setting} jumps at {format_point(self.point)} for less than a cell, "
                f"which the solution and its estimated error may both miss entirely. {advice}"
            )
        return (
            f"{self.setting} jumps inside cells, as at {format_point(self.point)}. The estimate "
            "of the discretization error includes only part of the error that this causes. "
            f"{advice}"
        )


def find_jump_inside_cell(layout: Layout) -> JumpInsideCell | None:
    """Return a jump that runs through a cell, preferably a narrow one, or None if there is none."""
    cuts = []
    for setting, jump in dict.fromkeys(_position_jumps(layout)):
        point = _find_crossing(layout, jump)
        if point is not None:
            is_same_at_all_centres = not np.ptp(evaluate_at(jump, layout.cell_centres))
            cuts.append(JumpInsideCell(setting, point, is_narrow=is_same_at_all_centres))
    return max(cuts, key=lambda cut: cut.is_narrow, default=None)


def may_jump_inside_cells(layout: Layout) -> bool:
    """Return whether a jump runs through a cell, or stays in place while a morph moves cells."""
    is_in_space = any(setting.startswith("problem.") for setting, _ in _position_jumps(layout))
    return bool(layout.morph and is_in_space) or find_jump_inside_cell(layout) is not None


def _position_jumps(layout: Layout) -> Iterator[tuple[str, ExpressionTree]]:
    """Yield (the spec's key, the jump) for each jump that depends on the position alone."""
    for (_, name, *_), formula in layout.problem.expressions("problem"):
        if name in _VOLUME_COEFFICIENTS:
            for jump in filter(depends_only_on_position, jumps_in(parse(formula))):
                yield f"problem.{name}", jump
    for name, counts in layout.blocks.items():  # an input, and its number of blocks on each axis
        for axis, count, coordinates in zip("xyz", counts, layout.coordinates.T, strict=False):
            for edge in np.linspace(coordinates.min(), coordinates.max(), count + 1)[1:-1]:
                yield f"inputs.{name}", ("<", axis, float(edge))


def _comparisons(jump: ExpressionTree) -> Iterator[ExpressionTree]:
    """Yield the operands that `and`, `or` and `not` combine."""
    if isinstance(jump, tuple) and jump[0] in ("and", "or", "not"):
        for operand in jump[1:]:
            yield from _comparisons(operand)
    else:
        yield jump


def _find_crossing(layout: Layout, jump: ExpressionTree) -> Array | None:
    """Return a point inside a cell at which the jump changes its value, or None.

    Each comparison is bisected by itself. Two of them may enclose a layer that is too thin to hold
    any of the sampled points, at which the whole condition would then never change.
    """
    mesh = layout.mesh
    centres = layout.cell_centres.repeat(mesh.cells.shape[1], axis=0)
    vertices = mesh.points[mesh.cells.ravel()]
    intervals = int(np.clip(_POINT_BUDGET // len(centres), 1, _MAX_INTERVALS_PER_RAY))
    fractions = np.linspace(0, 1 - _RAY_END_MARGIN, intervals + 1)
    points = centres + fractions[:, None, None] * (vertices - centres)  # (intervals + 1, rays, 3)
    for comparison in _comparisons(jump):
        values = evaluate_at(comparison, points.reshape(-1, 3)).reshape(intervals + 1, -1)
        changes = values[1:] != values[:-1]
        inner, outer = points[:-1][changes], points[1:][changes]
        inner_values = values[:-1][changes]
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            is_like_inner = (evaluate_at(comparison, middle) == inner_values)[:, None]
            inner = np.where(is_like_inner, middle, inner)
            outer = np.where(is_like_inner, outer, middle)
        crossings = inner[evaluate_at(jump, inner) != evaluate_at(jump, outer)]
        if len(crossings):
            return np.asarray(crossings[0, : mesh.dimension])
    return None
