"""The two consequences of enclosing an incompressible medium.

In a *closed* body, a connected part of the mesh whose normal velocity is prescribed all round, the
prescribed inflow must equal the outflow, and the pressure is determined only up to a constant.

A *pin* is a Dirichlet value of the pressure at one point. It replaces the equation div u = 0 at
that point, which is harmless only for one pin in each closed body, where the equations at the other
points imply the missing one. u is the flat vector of all the unknown fields (states), and an
*entry* is an index into it.
"""

from collections.abc import Callable

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError
from reprolab.fem.constraints.dirichlet import DirichletCondition
from reprolab.fem.forms.variables import Variables
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout

# Interpolating balanced boundary values leaves a small net flow. It may be as large as the sum of
# these fractions. They are choices: larger ones hide mistakes, and smaller ones refuse coarse
# meshes.
_CROSSING_TOLERANCE = 0.01  # of all that flows in and out
_SLIDING_TOLERANCE = 1e-4  # of what moves along curved or slanted walls
# These two are fractions of the sum of all prescribed magnitudes, times the largest outflow weight.
_MESH_FILE_TOLERANCE = 1e-7  # for the rounded coordinates of a mesh file
_ROUND_OFF_TOLERANCE = 1e-13  # replaces that tolerance in the stricter test for a pin
# A pin takes the whole net flow through one point. With n pressure nodes, a net flow of (this
# factor / n) times the usual allowance was measured to move the pressure in a channel by 1%.
_PIN_TOLERANCE_FACTOR = 0.08
# An entry whose weight in the outflow is below this fraction of the largest has no part in it. It
# is a choice, well above the round-off of assembling the weights.
_NEGLIGIBLE_WEIGHT = 1e-9


class MassBalance:
    """Checks that the Dirichlet values of a closed body carry no net flow.

    `outflow` maps a row of `variables` to (weights, offset), and the body's net outflow is
    `weights @ u + offset`. Only `dirichlet_entries` contribute to it. The offset comes from a
    source term in a user's weak form. Both depend on the row only through the mesh's coordinates.
    `num_pressures` is the number of the body's pressure nodes.
    """

    def __init__(
        self,
        variables: Variables,
        dirichlet_entries: Array,
        outflow: Callable[[Array], tuple[Array, float]],
        num_pressures: int,
        pin: DirichletCondition | None,
    ) -> None:
        layout = variables.layout
        # The same label for all the components at one point.
        labels = [
            state.start + np.arange(state.size) // state.components for state in layout.states
        ]
        self._point_labels = np.concatenate(labels)[dirichlet_entries]
        self._variables = variables
        self._dirichlet_entries = dirichlet_entries
        self._outflow = outflow
        self._unmoved_outflow = outflow(variables.unmoved_row(np.ones(layout.inputs.size)))
        self._num_pressures = num_pressures
        self._pin = pin

    def check(self, m: Array, dirichlet_values: Array) -> None:
        """Raise an InputError if the values at one sample's inputs m are out of balance."""
        variables = self._variables
        weights, offset = self._unmoved_outflow
        if variables.moving_mesh:  # In a time step, m lacks the earlier states.
            padded = np.pad(m, (0, variables.layout.inputs.size - len(m)))
            weights, offset = self._outflow(variables.row(padded))
        weights = weights[self._dirichlet_entries]
        flows = weights * dirichlet_values
        # Along a slanted wall, the flows of the components at one point cancel.
        crossing = np.abs(np.bincount(self._point_labels, flows)).sum() + abs(offset)
        allowed = _CROSSING_TOLERANCE * crossing + _SLIDING_TOLERANCE * np.abs(flows).sum()
        scale = np.abs(weights).max(initial=0) * np.abs(dirichlet_values).sum()
        net = flows.sum() + offset
        leak = f"a net flow of {abs(net):.3g} {'out of' if net > 0 else 'into'} a closed domain"
        if abs(net) > allowed + _MESH_FILE_TOLERANCE * scale:
            raise InputError(
                f"problem.dirichlet: the velocities carry {leak}. Balance them, or leave an "
                "outflow boundary without a value"
            )
        allowed_at_pin = allowed * _PIN_TOLERANCE_FACTOR / self._num_pressures
        if self._pin and abs(net) > allowed_at_pin + _ROUND_OFF_TOLERANCE * scale:
            raise InputError(
                f"{self._pin.field}: on this mesh the velocities carry {leak}. Through one point, "
                f"that would spoil the level of {self._pin.state.name}. Balance them more closely, "
                "or in navier_stokes leave the point out, for a mean pressure of zero"
            )


def is_closed(outflow: Array, dirichlet_entries: Array) -> bool:
    """Return whether the net outflow, `outflow @ u`, depends on prescribed entries alone."""
    weights = np.abs(outflow)
    largest_free = np.delete(weights, dirichlet_entries).max(initial=0)
    return bool(largest_free <= _NEGLIGIBLE_WEIGHT * weights.max())


def single_pin(
    conditions: list[DirichletCondition], pressure: Field, in_body: Array, closed: bool
) -> DirichletCondition | None:
    """Return the pin of the body whose pressure nodes are the mask `in_body`, if it has one.

    Raise an InputError for a second pin, or for any pin in a body that is not closed.
    """
    # `point` is the node of a condition at one point, and `field` is its place in the YAML file.
    pins = {
        condition.point: condition
        for condition in conditions
        if condition.state is pressure
        and condition.point is not None
        and condition.is_constrained.all()
        and in_body[condition.point]
    }
    if not pins:
        return None
    first, *others = pins.values()
    if not closed:
        raise InputError(
            f"{first.field}: an open boundary already sets the level of {pressure.name}, and a "
            "value at a point would make a source or sink there. Give it on that boundary instead"
        )
    if others:
        raise InputError(
            f"{others[0].field}: {pressure.name} already has a value at "
            f"{format_point(pressure.coordinates[first.point])}, and a second would make a "
            "source and a sink"
        )
    return first


def body_of_each_point(layout: Layout, state: Field) -> Array:
    """Return, for each node of a state, the number of its connected part of the mesh."""
    bodies = np.empty(len(state.points), int)
    bodies[state.cells] = layout.body_of_vertex[layout.mesh.cells[:, :1]]
    return bodies
