"""Sorts the boundary of an incompressible flow into walls, inlets and openings.

Users give velocities and pressures alike under `problem.dirichlet`, where later entries take
precedence. A velocity is a true Dirichlet value. A pressure on a boundary becomes a load in the
weak form, because as a Dirichlet value it would replace the equation div u = 0 there.

A *side* is a facet of a cell. It is *shut* if the velocity across it is prescribed, and otherwise
*open*. Components are prescribed along the coordinate axes only. A `DirichletCondition` has the
`values` of one `state` (the velocity or the pressure) from one entry: a formula for each component
that `is_constrained`, and else None. Its `key` names its boundary or point, and its `field` is the
entry's place in the user's YAML file.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.constraints.dirichlet import DirichletCondition, dirichlet_conditions
from reprolab.fem.constraints.prescribed import Assignment
from reprolab.fem.forms.variables import Variables
from reprolab.spec.expressions.parser import parse
from reprolab.spec.sections.geometry import EVERYWHERE
from reprolab.spec.sections.problem import ProblemSection

# A smaller component of a unit normal counts as zero. Chosen to allow for mesh files that store
# coordinates in single precision.
_NORMAL_TOLERANCE = 1e-6


class FlowBoundary:
    """The boundary conditions of a flow. Contradictory ones raise an InputError.

    Attributes
    ----------
    conditions
        The true Dirichlet conditions: velocities, and pressures at single points.
    pressures
        The pressures that act as loads, each on those of its sides that remain open.
    open_sides
        All the open sides, with or without a pressure.
    """

    def __init__(self, problem: ProblemSection, variables: Variables) -> None:
        self._domain = variables.domain
        self._velocity = variables.layout.states["velocity"]
        self._boundary = self._domain.sides(EVERYWHERE)  # the numbers of all the boundary's sides
        # Shape (boundary sides, components): whether that component carries flow across the side.
        self._crosses = np.abs(self._domain.unit_normals(self._boundary)) > _NORMAL_TOLERANCE
        self.conditions: list[DirichletCondition] = []
        self.pressures: list[DirichletCondition] = []

        written = dirichlet_conditions(problem, variables)
        for condition in written:
            self._check_location(condition)
            if condition.state is self._velocity or condition.point is not None:
                self.conditions.append(condition)
            elif condition.is_constrained.all():
                same_entry = [other for other in written if other.key == condition.key]
                self._add_opening(condition, same_entry)
        self.open_sides = self._boundary[~self._is_shut(self.conditions)]
        self.pressures = [self._on_open_sides(pressure) for pressure in self.pressures]
        self._refuse_slanted_slip_walls()
        # On these sides, some components are prescribed and no pressure is.
        is_prescribed = self._is_prescribed(self.conditions)
        is_partial = is_prescribed.any(axis=1) & ~is_prescribed.all(axis=1)
        for pressure in self.pressures:
            is_partial &= ~np.isin(self._boundary, pressure.sides)
        self._slip_sides = self._boundary[is_partial]
        self._may_cross_slip_sides = self._crosses[is_partial]

    def check_slip_walls(self, points: Array) -> None:
        """Raise an InputError if a slip wall is tilted when the mesh has moved to these points."""
        if not len(self._slip_sides):
            return
        crosses = np.abs(self._domain.unit_normals(self._slip_sides, points)) > _NORMAL_TOLERANCE
        tilted = self._slip_sides[(crosses & ~self._may_cross_slip_sides).any(axis=1)]
        for condition in reversed(self._velocity_conditions(self.conditions)):
            if np.isin(condition.sides, tilted).any():
                raise InputError(
                    f"geometry.morph tilts '{condition.key}'. A slip wall must stay at right "
                    "angles to an axis, or the free component would flow through it"
                )

    def corner_assignments(self) -> list[Assignment]:
        """Return zero velocities for the walls, which override a lid or inlet at shared corners.

        Otherwise fluid would leak through the wall next to such a corner.
        A wall at rest sets every component. A sliding or slip wall sets the one across it.
        """
        is_zero = np.zeros_like(self._crosses)
        for condition in self._velocity_conditions(self.conditions):
            rows = np.flatnonzero(np.isin(self._boundary, condition.sides))
            zeros = [parse(text) == 0.0 for text in condition.values if text]
            is_zero[np.ix_(rows, condition.is_constrained)] = zeros
        is_at_rest = is_zero.all(axis=1, keepdims=True)
        is_impermeable = (is_zero | ~self._crosses).all(axis=1, keepdims=True)
        stays_zero = is_at_rest | (is_impermeable & self._crosses)
        assignments = []
        for axis, on_side in enumerate(stays_zero.T):
            points = self._domain.points_on(self._velocity, self._boundary[on_side])
            # This sets the velocity's component `axis` to the formula "0" at these points.
            assignments.append(Assignment("problem.dirichlet", "0", self._velocity, axis, points))
        return assignments

    def _check_location(self, condition: DirichletCondition) -> None:
        if not np.isin(condition.sides, self._boundary).all():
            raise InputError(
                f"{condition.field}: lies inside the flow, where the pressure cannot jump, so "
                "that a wall would leak. Give the wall a thickness, or cut the mesh along it"
            )
        # `extra_points` are the nodes of a boundary that lie on none of its sides.
        if condition.point is None and condition.extra_points and not len(condition.sides):
            raise InputError(
                f"{condition.field}: has only edges or vertices. Give a flow's values on whole "
                "sides of cells, or at one point"
            )

    def _add_opening(
        self, pressure: DirichletCondition, same_entry: list[DirichletCondition]
    ) -> None:
        """Add a pressure, which opens the sides that earlier entries have shut.

        `same_entry` are the conditions under the same key, such as a tangential velocity.
        """
        if np.isin(pressure.sides, self._boundary[self._is_shut(same_entry)]).any():
            raise InputError(
                f"{pressure.field}: takes a pressure or the velocity across it, not both. To set "
                "only the level of a closed flow's pressure, give it at a point"
            )
        earlier = [condition for condition in self.conditions if condition not in same_entry]
        opened = np.intersect1d(pressure.sides, self._boundary[self._is_shut(earlier)])
        self.conditions = [
            condition if condition in same_entry else _without_sides(condition, opened)
            for condition in self.conditions
        ]
        self.pressures = [_without_sides(other, pressure.sides) for other in self.pressures]
        self.pressures.append(pressure)

    def _on_open_sides(self, pressure: DirichletCondition) -> DirichletCondition:
        sides = np.intersect1d(pressure.sides, self.open_sides)
        if not len(sides):
            raise InputError(
                f"{pressure.field}: later entries cover all of it, so its pressure would do "
                "nothing. Put it after them"
            )
        return replace(pressure, sides=sides)

    def _refuse_slanted_slip_walls(self) -> None:
        """Prescribing some components makes a slip wall only if the free ones are tangential."""
        is_partly_shut = (self._is_prescribed(self.conditions) & self._crosses).any(axis=1)
        leaking = np.intersect1d(self._boundary[is_partly_shut], self.open_sides)
        for pressure in self.pressures:
            leaking = np.setdiff1d(leaking, pressure.sides)
        for condition in self.conditions:
            if condition.is_constrained.any() and np.isin(condition.sides, leaking).any():
                raise InputError(
                    f"{condition.field}: a slip wall must be at right angles to an axis, or the "
                    "free component would flow through it. If it is an opening, give it a pressure "
                    "too"
                )

    def _velocity_conditions(
        self, conditions: list[DirichletCondition]
    ) -> list[DirichletCondition]:
        return [condition for condition in conditions if condition.state is self._velocity]

    def _is_prescribed(self, conditions: list[DirichletCondition]) -> Array:
        """Return a mask of the prescribed velocities, of shape (boundary sides, components)."""
        mask = np.zeros_like(self._crosses)
        for condition in self._velocity_conditions(conditions):
            mask[np.isin(self._boundary, condition.sides)] |= condition.is_constrained
        return mask

    def _is_shut(self, conditions: list[DirichletCondition]) -> Array:
        """Return for each boundary side whether these conditions give the velocity across it."""
        return np.asarray((self._is_prescribed(conditions) | ~self._crosses).all(axis=1))


def _without_sides(condition: DirichletCondition, sides: Array) -> DirichletCondition:
    return replace(condition, sides=np.setdiff1d(condition.sides, sides))
