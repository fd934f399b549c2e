"""What holds a state in place: Dirichlet values, and a closed flow's mean pressure."""

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.errors import InputError
from reprolab.fem.assembly import ScalarAssembler, VectorAssembler
from reprolab.fem.prescribed import Assignment, Prescribed, assignments
from reprolab.fem.variables import Variables
from reprolab.fields.parts import Part
from reprolab.mesh.mapping import lagrange
from reprolab.spec.expressions import parse
from reprolab.spec.problem import Equation, NavierStokes, by_state, point_of

_LEAK = 0.01  # of the integral of the speed on the boundary; interpolation alone stays far below


class Constraints:
    def __init__(self, equation: Equation, variables: Variables) -> None:
        self._variables, layout = variables, variables.layout
        self._sides: dict[tuple[str, int], list[Array]] = {}
        given: list[Assignment] = []
        for key, value in equation.dirichlet.items():
            is_point = key not in layout.mesh.boundary_names
            for name, values in by_state(value, layout.states.names[0]).items():
                state, field = layout.states[name], f"problem.dirichlet.{key}"
                sides = np.zeros(0, int) if is_point else variables.domain.sides(key)
                points = _nearest(state, key, field) if is_point else self.points_on(state, sides)
                for assignment in assignments(field, state, values, points):
                    given.append(assignment)
                    self._sides.setdefault((name, assignment.component), []).append(sides)
        if isinstance(equation, NavierStokes):
            given += self._walls(equation)
        self.dirichlet = Prescribed(given, layout)
        self.fixed = self.held = self.dirichlet.entries
        self._level: _PressureLevel | None = None
        if isinstance(equation, NavierStokes) and self._is_enclosed():
            self._level = _PressureLevel(variables)
            self.held = np.append(self.fixed, self._level.span.start)

    def sides_of(self, state: str, component: int) -> Array:
        """Those on which a component has a Dirichlet value."""
        return np.unique(
            np.concatenate([np.zeros(0, int), *self._sides.get((state, component), [])])
        )

    def points_on(self, state: Part, sides: Array) -> Array:
        element = lagrange(self._variables.layout.mesh.cell_type, state.degree)
        cells, facets = self._variables.domain.cells_and_facets(sides)
        return np.unique(
            state.cells[cells[:, None], np.array(element.entity_closure_dofs[-2])[facets]]
        )

    def values(self, m: Array) -> Array:
        values = self.dirichlet.values(m)
        if self._level is not None:
            u = np.zeros(self._variables.space.size)
            u[self.fixed] = values
            self._level.refuse_a_leak(self._variables.row(m, u))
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

    def _walls(self, equation: NavierStokes) -> list[Assignment]:
        """A wall at rest keeps the corners that it shares with a lid, or the flow would leak."""
        layout, walls = self._variables.layout, np.zeros(0, int)
        for key, value in equation.dirichlet.items():
            values = by_state(value, "velocity").get("velocity")
            if values and key in layout.mesh.boundary_names:
                at_rest = all(text and parse(text) == 0.0 for text in values)
                walls = (np.union1d if at_rest else np.setdiff1d)(
                    walls, self._variables.domain.sides(key)
                )
        velocity = layout.states["velocity"]
        return assignments("problem.dirichlet", velocity, ("0",), self.points_on(velocity, walls))

    def _is_enclosed(self) -> bool:
        """Whether nothing can flow out freely, so that only differences of pressure count."""
        variables, pressure = self._variables, self._variables.layout.states["pressure"]
        outflow = ufl.dot(variables.v["velocity"], variables.domain.n) * variables.domain.ds()
        openings = np.abs(VectorAssembler(outflow, variables.space)())
        free = np.delete(openings, self.fixed)
        return bool(free.max() <= 1e-9 * openings.max() and self.fixed.max() < pressure.start)


class _PressureLevel:
    """One value is pinned in the matrix. Two projections make that a Lagrange multiplier."""

    def __init__(self, variables: Variables) -> None:
        domain, u = variables.domain, variables.u["velocity"]
        self.span = variables.layout.states["pressure"].span
        volumes = VectorAssembler(variables.v["pressure"] * domain.dx(), variables.space)()[
            self.span
        ]
        self.weights = volumes / volumes.sum()
        self._outflow, self._speed = (
            ScalarAssembler(integrand * domain.ds(degree=4), variables)
            for integrand in (ufl.dot(u, domain.n), ufl.sqrt(ufl.dot(u, u)))
        )

    def refuse_a_leak(self, row: Array) -> None:
        if abs(net := self._outflow(row)) > _LEAK * self._speed(row):
            raise InputError(
                f"problem.dirichlet: the velocities carry a net flow of {abs(net):.3g} "
                f"{'out of' if net > 0 else 'into'} a closed domain. Balance them, or leave an "
                "outflow boundary without a value"
            )


def _nearest(state: Part, key: str, field: str) -> Array:
    distances = np.linalg.norm(state.coordinates - point_of(key), axis=1)
    first, second = np.argsort(distances)[:2]
    if distances[first] > 0.01 * distances[second]:
        raise InputError(
            f"{field}: {state.name} has no value there; the nearest is at "
            f"{place(state.coordinates[first])}"
        )
    return np.array([first])
