"""Combines a problem's Dirichlet values, periodic boundaries and mean pressure for the solvers.

`u` is the flat vector of all the unknown fields (states), and `m` that of one sample's inputs, the
parameters that vary between samples. An *entry* is an index into `u`. A *side* is a facet of a
cell. A *body* is a connected part of the mesh, and is *closed* if the velocity across its whole
boundary is prescribed. Its pressure is then known only up to a constant, which a *pin* (a value at
one point) can fix. Unless noted, methods also accept a leading batch axis.

`variables` holds the UFL symbols of the weak form, its `domain`, and the `layout` of m and u.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.constraints.dirichlet import (
    check_nulls,
    constrained_sides,
    dirichlet_conditions,
    warn_of_overridden_loads,
)
from reprolab.fem.constraints.flow_boundary import FlowBoundary
from reprolab.fem.constraints.mean_pressure import MovingMeanPressure
from reprolab.fem.constraints.multipliers import check_multiplier_conditions
from reprolab.fem.constraints.periodic import PeriodicConstraints
from reprolab.fem.constraints.prescribed import PrescribedValues
from reprolab.fem.constraints.pressure_nullspace import (
    MassBalance,
    body_of_each_point,
    is_closed,
    single_pin,
)
from reprolab.fem.constraints.rigid_body_modes import RigidBodyModes
from reprolab.fem.forms.variables import Variables
from reprolab.fields.field_sets import Field
from reprolab.spec.sections.problem import ProblemSection


class Constraints:
    """The constraints of one problem, as a map from its true unknowns x to changes of u.

    A change of u is P x plus a change of the Dirichlet values g(m). `prolong` applies P, and
    `restrict` its transpose. Both work in place on full-length vectors, of which linear solvers use
    the entries in the mask `free`. The equations are residual = 0 in those, and u = g(m) in the
    Dirichlet entries. An entry that a periodic boundary repeats has no equation of its own.
    """

    def __init__(self, problem: ProblemSection, variables: Variables, form: ufl.Form) -> None:
        self._variables = variables
        layout, domain = variables.layout, variables.domain
        flow = FlowBoundary(problem, variables) if problem.is_incompressible_flow else None
        self._flow = flow
        self.conditions = flow.conditions if flow else dirichlet_conditions(problem, variables)
        # A component given as `null` is left free, but that cannot undo an earlier condition.
        check_nulls(self.conditions)
        warn_of_overridden_loads(problem, self.conditions, variables)

        assignments = [  # each is one formula for one component of a state, at some points
            assignment
            for condition in self.conditions
            for assignment in condition.assignments(domain)
        ]
        if flow:
            assignments += flow.corner_assignments()
        self.dirichlet = PrescribedValues(assignments, variables)
        self.periodic = PeriodicConstraints(layout.states)
        # Both points of a periodic pair set one entry. With the points in reverse order, the entry
        # gets the other point's value, so the two can be compared.
        self._opposite_dirichlet = None
        if self.periodic and assignments:
            reversed_assignments = [replace(each, points=each.points[::-1]) for each in assignments]
            self._opposite_dirichlet = PrescribedValues(reversed_assignments, variables)

        self._dirichlet_entries = self.dirichlet.entries
        self._eliminated_entries = self.dirichlet.entries  # A closed flow adds one pressure.
        # For a closed flow: the pressure's slice of u, and the weights that give its mean. One
        # pressure is pinned in the matrix, and the projections in `restrict` and `prolong` make
        # that equivalent to a Lagrange multiplier for a mean of zero.
        self.mean_pressure: tuple[slice, Array] | None = None
        # `restrict` spreads any net flow over the pressure's equations with these weights. They are
        # the same, unless the mesh moves: then `at` gives the mean a sample's own weights.
        self._spreading_weights = np.zeros(0)
        self.moving_mean: MovingMeanPressure | None = None
        self._mass_balances: list[MassBalance] = []
        if flow:
            self._constrain_closed_bodies(flow.open_sides)
        elif problem.has_opaque_form:  # A user's own form may have Lagrange multipliers.
            self._mass_balances = check_multiplier_conditions(
                form, variables, self.conditions, self._dirichlet_entries
            )

        self.free = ~np.isin(np.arange(variables.space.size), self._eliminated_entries)
        self.rigid_body_modes = RigidBodyModes(layout, self.free.copy(), variables.moving_mesh)
        self.free[self.periodic.repeated] = False

    def at(self, m: Array) -> Self:
        """Return the constraints whose mean pressure is over the moved body of each row of m."""
        if not self.moving_mean:
            return self
        moved, weights = copy(self), self.moving_mean.weights(m)
        moved.mean_pressure = self.moving_mean.span, weights / weights.sum(axis=-1, keepdims=True)
        return moved

    @property
    def for_adjoint(self) -> Self:
        """The constraints whose `restrict` is the transpose of this `prolong`, and the reverse."""
        if not (self.moving_mean and self.mean_pressure):
            return self
        swapped = copy(self)
        span, swapped._spreading_weights = self.mean_pressure
        swapped.mean_pressure = span, self._spreading_weights
        return swapped

    def dirichlet_sides(self, state: Field, component: int) -> Array:
        """Return the sides on which this component of a state has a Dirichlet value."""
        return constrained_sides(self.conditions, state, component)

    def values(self, m: Array) -> Array:
        """Return g(m). Raise an InputError if it violates a mass balance or the periodicity.

        A morph that tilts a flow's slip wall is refused here too.
        """
        moving_mesh = self._variables.moving_mesh
        if moving_mesh:
            moving_mesh.check(m)
        values = self.dirichlet.values(m)
        if moving_mesh and self._flow:
            for inputs in moving_mesh.distinct(m):
                self._flow.check_slip_walls(moving_mesh.points(inputs))
        for balance in self._mass_balances:
            for inputs, sample_values in zip(*np.atleast_2d(m, values), strict=True):
                balance.check(inputs, sample_values)
        if self._opposite_dirichlet:
            mismatch = self.periodic.why_not_periodic(self.dirichlet, self._opposite_dirichlet, m)
            if mismatch:
                raise InputError(f"problem.dirichlet: {mismatch}")
        return values

    def dirichlet_part(self, u: Array) -> Array:
        """Return the Dirichlet entries of u, in the order of g(m)."""
        return u.T[self._dirichlet_entries].T  # faster than u[..., entries]

    def impose(self, u: Array, values: Array | float) -> Array:
        """Set the Dirichlet entries of u in place, and return it."""
        u[..., self._dirichlet_entries] = values
        return u

    def restrict(self, forces: Array) -> Array:
        """Reduce a residual or right-hand side, in place, to the part that x must balance."""
        self.for_adjoint.prolong_transposed(forces)
        forces.T[self._eliminated_entries] = 0
        return forces

    def prolong(self, change: Array, u: Array | None = None) -> Array:
        """Complete a change in place, so that u + change is periodic and has zero mean pressure.

        Without `u`, this holds for the change itself.
        """
        if self.mean_pressure is not None:
            span, weights = self.mean_pressure
            pressure = change[..., span] + (0 if u is None else u[..., span])
            change[..., span] -= (pressure * weights).sum(axis=-1, keepdims=True)
        return self.periodic.copy_to_repeated(change, u)

    def restrict_transposed(self, weights: Array) -> Array:
        """Apply the transpose of `restrict`, in place."""
        weights.T[self._eliminated_entries] = 0
        return self.for_adjoint.prolong(weights)

    def prolong_transposed(self, forces: Array) -> Array:
        """Apply the transpose of `prolong`, in place."""
        self.periodic.add_to_sources(forces)  # moves each repeated entry onto the one it copies
        if self.mean_pressure is not None:
            span, weights = self.mean_pressure
            forces[..., span] -= forces[..., span].sum(axis=-1, keepdims=True) * weights
        return forces

    def _constrain_closed_bodies(self, open_sides: Array) -> None:
        """For each closed body, check for zero net flow, and fix the constant in its pressure.

        `open_sides` are those across which the velocity is not prescribed.
        """
        variables = self._variables
        domain, layout = variables.domain, variables.layout
        velocity, pressure = layout.states
        v, q = variables.v.values()  # the test functions of the velocity and of the pressure
        # The net outflow through the whole boundary is this vector times u.
        assemble_outflow = VectorAssembler(ufl.dot(v, domain.n) * domain.ds(), variables)
        unmoved_row = variables.unmoved_row(np.zeros(layout.inputs.size))
        velocity_bodies = body_of_each_point(layout, velocity)
        pressure_bodies = body_of_each_point(layout, pressure)
        bodies_with_openings = velocity_bodies[domain.points_on(velocity, open_sides)]
        dirichlet_entries = self._dirichlet_entries

        for body in np.unique(pressure_bodies):
            in_body = pressure_bodies == body
            entries = velocity.entries(np.flatnonzero(velocity_bodies == body))
            outflow_at = partial(_outflow_of_body, assemble_outflow, entries)
            outflow, _ = outflow_at(unmoved_row)
            closed = body not in bodies_with_openings or is_closed(outflow, dirichlet_entries)
            pin = single_pin(self.conditions, pressure, in_body, closed)
            if not closed:
                continue
            self._mass_balances.append(
                MassBalance(variables, dirichlet_entries, outflow_at, in_body.sum(), pin)
            )
            if pin:
                continue
            if not in_body.all():
                raise InputError(
                    "problem.dirichlet: the body at "
                    f"{format_point(pressure.coordinates[in_body][0])} is closed and joined to "
                    "no other. Give its pressure a value at one point"
                )
            if variables.moving_mesh:
                self.moving_mean = MovingMeanPressure(variables, variables.moving_mesh)
                self._spreading_weights = self.moving_mean.unmoved_weights
            else:
                volumes = VectorAssembler(q * domain.dx(), variables)()[pressure.row_slice]
                self._spreading_weights = volumes / volumes.sum()
            self.mean_pressure = pressure.row_slice, self._spreading_weights
            self._eliminated_entries = np.append(dirichlet_entries, pressure.start)


def _outflow_of_body(assemble: VectorAssembler, entries: Array, row: Array) -> tuple[Array, float]:
    """Return the outflow, as `MassBalance` takes it, of the body with these velocity entries."""
    weights = np.zeros(assemble.size)
    weights[entries] = assemble(row)[entries]
    return weights, 0.0
