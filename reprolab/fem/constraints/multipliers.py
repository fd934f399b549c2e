"""Finds the Lagrange multipliers in a user's weak form, and checks their Dirichlet values.

A *multiplier* is an unknown field (state) that does not appear in its own equation, as the pressure
does not in div u = 0. A Dirichlet value replaces that equation at its nodes, and so breaks the
constraint. The one exception is a value at a single point, a *pin*, in a closed body: a connected
part of the mesh where the other equations imply the missing one. See `pressure_nullspace`.
"""

from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.constraints.dirichlet import DirichletCondition
from reprolab.fem.constraints.pressure_nullspace import (
    MassBalance,
    body_of_each_point,
    is_closed,
    single_pin,
)
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables
from reprolab.fields.field_sets import Field


def check_multiplier_conditions(
    form: Any, variables: Variables, conditions: list[DirichletCondition], dirichlet_entries: Array
) -> list[MassBalance]:
    """Refuse Dirichlet values that break a constraint, and return the balances that pins need.

    A balance checks, for each sample, that the Dirichlet values carry no net flow into a closed
    body. `dirichlet_entries` are the prescribed indices of the flat vector of all states.
    """
    if len(variables.layout.states) == 1:
        return []
    split_form = _SplitForm(form, variables)
    balances = []
    for state in variables.layout.states:
        on_state = [
            condition
            for condition in conditions
            if condition.state is state and condition.is_constrained.any()
        ]
        if not on_state or not split_form.is_multiplier(state):
            continue
        on_boundaries = [condition for condition in on_state if condition.point is None]
        # A condition's `point` is a pin's node, and `field` is its place in the user's YAML file.
        if on_boundaries:
            message = (
                f"{on_boundaries[0].field}: {state.name} is a multiplier in this form, and values "
                "on a boundary would take the place of its constraint there. Put them in the form "
                "as a load, such as value * dot(v, domain.n) * domain.ds(name)"
            )
            if not split_form.has_gradient_of(split_form.states[state.name]):
                raise InputError(message)
            # The form has the state's gradient, so it may instead be a first-order system, such as
            # q = grad u, div q = f, which needs such values.
            warn(f"{message}.")
        elif state.components == 1:
            is_affine = split_form.has_fixed_affine_equation(state)
            balances += _check_pins(form, variables, state, on_state, dirichlet_entries, is_affine)
    return balances


class _SplitForm:
    """The form with a separate UFL coefficient for each state and each test function.

    In the original they are components of one mixed function, whose parts cannot be told apart.
    """

    def __init__(self, form: Any, variables: Variables) -> None:
        elements = variables.space.dolfinx.ufl_element().sub_elements
        mesh = variables.domain.dolfinx.ufl_domain()
        spaces = [ufl.FunctionSpace(mesh, element) for element in elements]
        # `variables.u` and `variables.m` hold the states and the inputs by name, and
        # `variables.state` is the mixed function.
        self.states = dict(zip(variables.u, map(ufl.Coefficient, spaces), strict=True))
        self._tests = dict(zip(variables.u, map(ufl.Coefficient, spaces), strict=True))
        replacements = {
            variables.state: _as_mixed_vector(self.states),
            form.arguments()[0]: _as_mixed_vector(self._tests),
        }
        self._form = expand_derivatives(ufl.replace(form, replacements))
        self._inputs = set(variables.m.values())

    def is_multiplier(self, state: Field) -> bool:
        """Return whether its equation has neither the state nor its test function's gradient."""
        test = self._tests[state.name]
        equation = derivative(self._form, test)
        if self.has_gradient_of(test):
            return False
        return self.states[state.name] not in equation.coefficients()

    def has_fixed_affine_equation(self, state: Field) -> bool:
        """Return whether its equation is affine in the states, and the same for every sample."""
        equation = derivative(self._form, self._tests[state.name])
        jacobians = (derivative(equation, function) for function in self.states.values())
        is_affine = not any(jacobian.coefficients() for jacobian in jacobians)
        return is_affine and not self._inputs & set(equation.coefficients())

    def has_gradient_of(self, function: Any) -> bool:
        gradients = extract_type(self._form, ufl.classes.Grad)
        return any(function in extract_coefficients(gradient) for gradient in gradients)


def _as_mixed_vector(functions: dict[str, Any]) -> Any:
    return ufl.as_vector([f[i] for f in functions.values() for i in np.ndindex(f.ufl_shape)])


def _check_pins(
    form: Any,
    variables: Variables,
    multiplier: Field,
    pins: list[DirichletCondition],
    dirichlet_entries: Array,
    is_affine: bool,
) -> list[MassBalance]:
    """Check that each pin is alone in a closed body. An affine constraint also gets a balance.

    The sum of the multiplier's equations over a body gives its net outflow, as `outflow @ u +
    offset`. The body is closed if only prescribed entries of u contribute to that.
    """
    layout = variables.layout
    arguments = variables.unmoved_row(np.ones(layout.inputs.size))  # Inputs are 1, and states 0.
    bodies = body_of_each_point(layout, multiplier)
    assemble_jacobian = MatrixAssembler(derivative(form, variables.state), variables)
    assemble_residual = VectorAssembler(form, variables)
    jacobian = assemble_jacobian(arguments)

    def outflow_at(equations: Array, row: Array) -> tuple[Array, float]:
        weights = -assemble_jacobian(row)[equations].sum(axis=0)
        return weights, -assemble_residual(row)[equations].sum()

    balances = []
    for body in np.unique(bodies[np.array([pin.point for pin in pins])]):
        in_body = bodies == body
        rows = multiplier.start + np.flatnonzero(in_body)
        outflow = -jacobian[rows].sum(axis=0)
        if not np.isfinite(outflow).all():
            continue  # This form cannot be judged at a state of zero.
        # This raises an InputError for a second pin, or for any pin in a body that is not closed.
        pin = single_pin(pins, multiplier, in_body, is_closed(outflow, dirichlet_entries))
        if is_affine:
            of_body = partial(outflow_at, rows)
            balances.append(MassBalance(variables, dirichlet_entries, of_body, len(rows), pin))
    return balances
