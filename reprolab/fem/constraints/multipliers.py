"""States of a user's form that only enforce a constraint, as a pressure does.

A Dirichlet value takes the place of the constraint at its points. That is harmless only at one
point of a closed body, where the others imply it.
"""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.constraints.conditions import Condition
from reprolab.fem.constraints.enclosures import Enclosure, bodies_of, is_closed, only_pin
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables
from reprolab.fields.parts import Part


def pinned_multipliers(
    form: Any, variables: Variables, conditions: list[Condition], fixed: Array
) -> list[Enclosure]:
    """Refuse values that would break a constraint, and list the balances that the rest need."""
    if len(variables.layout.states) == 1:
        return []
    apart, found = _Apart(form, variables), []
    for state in variables.layout.states:
        own = [one for one in conditions if one.state is state and one.holds.any()]
        if not own or not apart.is_multiplier(state):
            continue
        if on_sides := [one for one in own if one.point is None]:
            message = (
                f"{on_sides[0].field}: {state.name} is a multiplier in this form, and values on a "
                "boundary would take the place of its constraint there. Put them in the form as a "
                "load, such as value * dot(v, domain.n) * domain.ds(name)"
            )
            if not apart.has_gradient(apart.u[state.name]):
                raise InputError(message)
            warn(f"{message}.")  # a system of first order looks the same, and needs such values
        elif state.components == 1:
            found += _enclosures(form, variables, state, own, fixed, apart.is_plain(state))
    return found


class _Apart:
    """The form with a function of its own for each state and each test function."""

    def __init__(self, form: Any, variables: Variables) -> None:
        elements = variables.space.dolfinx.ufl_element().sub_elements
        mesh = variables.domain.dolfinx.ufl_domain()
        spaces = [ufl.FunctionSpace(mesh, element) for element in elements]
        self.u = dict(zip(variables.u, map(ufl.Coefficient, spaces), strict=True))
        self.v = dict(zip(variables.u, map(ufl.Coefficient, spaces), strict=True))
        whole = {variables.state: _joined(self.u), form.arguments()[0]: _joined(self.v)}
        self._form = expand_derivatives(ufl.replace(form, whole))
        self._inputs = set(variables.m.values())

    def is_multiplier(self, state: Part) -> bool:
        """Whether its equation holds neither the state itself nor its test function's gradient."""
        test = self.v[state.name]
        equation = derivative(self._form, test)
        return not self.has_gradient(test) and self.u[state.name] not in equation.coefficients()

    def is_plain(self, state: Part) -> bool:
        """Whether its equation is linear in the states, and holds no input."""
        equation = derivative(self._form, self.v[state.name])
        slopes = (derivative(equation, function) for function in self.u.values())
        is_linear = not any(slope.coefficients() for slope in slopes)
        return is_linear and not self._inputs & set(equation.coefficients())

    def has_gradient(self, function: Any) -> bool:
        gradients = extract_type(self._form, ufl.classes.Grad)
        return any(function in extract_coefficients(gradient) for gradient in gradients)


def _joined(functions: dict[str, Any]) -> Any:
    return ufl.as_vector([f[i] for f in functions.values() for i in np.ndindex(f.ufl_shape)])


def _enclosures(
    form: Any, variables: Variables, state: Part, pins: list[Condition], fixed: Array, plain: bool
) -> list[Enclosure]:
    layout, found = variables.layout, []
    row, bodies = variables.row(np.ones(layout.inputs.size)), bodies_of(layout, state)
    jacobian = MatrixAssembler(derivative(form, variables.state), variables)(row)
    for body in np.unique(bodies[np.array([pin.point for pin in pins])]):
        rows = state.start + np.flatnonzero(own := bodies == body)
        outflow = -jacobian[rows].sum(axis=0)
        if not np.isfinite(outflow).all():
            continue  # this form cannot be judged at a state of zero
        pin = only_pin(pins, state, own, is_closed(outflow, fixed))
        if plain:
            offset = -VectorAssembler(form, variables)(row)[rows].sum()
            found.append(Enclosure(layout, fixed, outflow, len(rows), pin, offset))
    return found
