"""Closed bodies of an incompressible medium: what flows in must flow out, and only differences
of the pressure count. The same holds for any multiplier of a user's own constraint."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.errors import InputError
from reprolab.fem.constraints.conditions import Condition
from reprolab.fields.layout import Layout
from reprolab.fields.parts import Part

# Net flows that interpolating the boundary's values may explain:
_OF_CROSSING = 0.01  # of all that flows in and out
_OF_SLIDING = 1e-4  # of what moves along curved or slanted walls
_OF_ANY = 1e-7  # of all values, for a mesh file's rounding
# A pinned pressure takes the whole net flow through one point. On n pressures, this over n of the
# usual allowance moved a channel's pressure by 1%.
_AT_A_PIN = 0.08
_ROUND_OFF = 1e-13


class Enclosure:
    """The net outflow is `outflow @ u + offset`, and the body has this many `pressures`."""

    def __init__(
        self,
        layout: Layout,
        fixed: Array,
        outflow: Array,
        pressures: int,
        pin: Condition | None,
        offset: float = 0.0,
    ) -> None:
        points = [part.start + np.arange(part.size) // part.components for part in layout.states]
        self.points = np.concatenate(points)[fixed]  # tell which of the values sit at one point
        self.weights, self.pressures, self.pin, self.offset = outflow[fixed], pressures, pin, offset

    def refuse_a_leak(self, values: Array) -> None:
        flows = self.weights * values
        crossing = np.abs(np.bincount(self.points, flows)).sum() + abs(self.offset)
        allowed = _OF_CROSSING * crossing + _OF_SLIDING * np.abs(flows).sum()
        size = np.abs(self.weights).max(initial=0) * np.abs(values).sum()
        net = flows.sum() + self.offset
        leak = f"a net flow of {abs(net):.3g} {'out of' if net > 0 else 'into'} a closed domain"
        if abs(net) > allowed + _OF_ANY * size:
            raise InputError(
                f"problem.dirichlet: the velocities carry {leak}. Balance them, or leave an "
                "outflow boundary without a value"
            )
        if self.pin and abs(net) > allowed * _AT_A_PIN / self.pressures + _ROUND_OFF * size:
            raise InputError(
                f"{self.pin.field}: on this mesh the velocities carry {leak}. Through one point, "
                f"that would spoil the level of {self.pin.state.name}. Balance them more closely, "
                "or in navier_stokes leave the point out, for a mean pressure of zero"
            )


def is_closed(outflow: Array, fixed: Array) -> bool:
    """Whether no unknown has a part in the net outflow."""
    sizes = np.abs(outflow)
    return bool(np.delete(sizes, fixed).max(initial=0) <= 1e-9 * sizes.max())


def only_pin(
    conditions: list[Condition], state: Part, body: Array, closed: bool
) -> Condition | None:
    """The value at a point among those of `body`. Each takes the place of a constraint."""
    pins = {
        one.point: one
        for one in conditions
        if one.state is state and one.point is not None and one.holds.all() and body[one.point]
    }
    if not pins:
        return None
    first, *others = pins.values()
    if not closed:
        raise InputError(
            f"{first.field}: an open boundary already sets the level of {state.name}, and a value "
            "at a point would make a source or sink there. Give it on that boundary instead"
        )
    if others:
        raise InputError(
            f"{others[0].field}: {state.name} already has a value at "
            f"{place(state.coordinates[first.point])}, and a second would make a source and a sink"
        )
    return first


def bodies_of(layout: Layout, state: Part) -> Array:
    """For each of a state's points, the number of its connected body."""
    bodies = np.empty(len(state.points), int)
    bodies[state.cells] = layout.mesh.pieces[layout.mesh.cells[:, :1]]
    return bodies
