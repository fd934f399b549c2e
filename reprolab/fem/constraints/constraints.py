"""What holds a state in place: Dirichlet values, and a closed flow's mean pressure."""

from dataclasses import dataclass

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.errors import InputError
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.constraints.conditions import (
    check_nulls,
    conditions_of,
    held_sides,
    warn_of_idle_loads,
)
from reprolab.fem.constraints.enclosures import Enclosure, bodies_of, enclosure, is_closed, only_pin
from reprolab.fem.constraints.flow_boundary import FlowBoundary
from reprolab.fem.constraints.multipliers import pinned_multipliers
from reprolab.fem.constraints.prescribed import Prescribed
from reprolab.fem.forms.variables import Variables
from reprolab.fields.parts import Part
from reprolab.spec.problem import Equation, NavierStokes, PythonProblem


@dataclass(frozen=True)
class _PressureLevel:
    """One value is pinned in the matrix. Two projections make that a Lagrange multiplier."""

    span: slice
    weights: Array


class Constraints:
    def __init__(self, equation: Equation, variables: Variables, form: ufl.Form) -> None:
        self._variables = variables
        flow = FlowBoundary(equation, variables) if isinstance(equation, NavierStokes) else None
        self._conditions = flow.conditions if flow else conditions_of(equation, variables)
        check_nulls(self._conditions)
        warn_of_idle_loads(equation, self._conditions, variables)
        given = [part for one in self._conditions for part in one.assignments(variables.domain)]
        self.dirichlet = Prescribed(given + (flow.corners() if flow else []), variables.layout)
        self.fixed = self.held = self.dirichlet.entries
        self._level: _PressureLevel | None = None
        self._enclosures: list[Enclosure] = []
        if flow:
            self._enclose(flow.open_sides)
        elif isinstance(equation, PythonProblem):
            self._enclosures = pinned_multipliers(form, variables, self._conditions, self.fixed)

    def sides_of(self, state: Part, component: int) -> Array:
        """Those on which a component has a Dirichlet value."""
        return held_sides(self._conditions, state, component)

    def values(self, m: Array) -> Array:
        values = self.dirichlet.values(m)
        for closed in self._enclosures:
            closed.refuse_a_leak(values)
        return values

    def free_part(self, forces: Array) -> Array:
        """Of residuals or other right-hand sides, in place: what the unknowns must balance."""
        if self._level is not None:
            rows = forces[..., self._level.span]
            rows -= rows.sum(axis=-1, keepdims=True) * self._level.weights
        forces[..., self.held] = 0
        return forces

    def levelled(self, change: Array, u: Array | None = None) -> Array:
        """In place: the change with which u, or else zero, gets a mean pressure of zero."""
        if (level := self._level) is not None:
            pressure = change[..., level.span] + (0 if u is None else u[level.span])
            change[..., level.span] -= (pressure * level.weights).sum(axis=-1, keepdims=True)
        return change

    def _enclose(self, open_sides: Array) -> None:
        """Find the bodies of a flow that nothing can leave freely."""
        variables, domain, layout = self._variables, self._variables.domain, self._variables.layout
        (velocity, pressure), (v, q) = layout.states, variables.v.values()
        outflows = VectorAssembler(ufl.dot(v, domain.n) * domain.ds(), variables.space)()
        of_velocity, of_pressure = bodies_of(layout, velocity), bodies_of(layout, pressure)
        with_openings = of_velocity[domain.points_on(velocity, open_sides)]
        for body in np.unique(of_pressure):
            own, outflow = of_pressure == body, np.zeros_like(outflows)
            entries = velocity.entries(np.flatnonzero(of_velocity == body))
            outflow[entries] = outflows[entries]
            closed = body not in with_openings or is_closed(outflow, self.fixed)
            pin = only_pin(self._conditions, pressure, own, closed)
            if closed:
                self._enclosures.append(enclosure(layout, self.fixed, outflow, own.sum(), pin))
            if not closed or pin:
                continue
            if not own.all():
                raise InputError(
                    f"problem.dirichlet: the body at {place(pressure.coordinates[own][0])} is "
                    "closed and joined to no other. Give its pressure a value at one point"
                )
            volumes = VectorAssembler(q * domain.dx(), variables.space)()[pressure.span]
            self._level = _PressureLevel(pressure.span, volumes / volumes.sum())
            self.held = np.append(self.fixed, pressure.start)
