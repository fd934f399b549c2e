"""Turn each quantity of interest in the user's spec into a `Functional` Q(m, u).

`m` holds a sample's inputs and `u` its state, each as a flat row. A `System` holds the problem's
weak form and function spaces. Integrals and the compliance are built here, point values and maxima
in `points`, and fluxes and forces in `reactions`.

A spec is a study's YAML file, and a state is the PDE's solution. A `Functional` is made from three
functions of (m, u): Q for a batch of samples, dQ/du and dQ/dm.
"""

from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fem.assembly.assemblers import ScalarAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.quadrature import rule_degree
from reprolab.fem.functionals.derivatives import FormDerivatives
from reprolab.fem.functionals.functional import Functional
from reprolab.fem.functionals.points import build_pointwise
from reprolab.fem.functionals.reactions import build_reaction
from reprolab.spec.sections.evaluation import (
    Flux,
    Force,
    Integral,
    Maximum,
    PointValue,
    Quantity,
    state_names,
)


def build_functional(name: str, quantity: Quantity, system: System, signs: Array) -> Functional:
    """Build the functional of the quantity that the spec calls `name`.

    Fluxes, forces and the compliance are read from the residual, which a user may have written with
    either sign. `signs` holds the +1 or -1 that turns each of its entries into a(u, v) - L(v).
    """
    spec_field = f"evaluation.quantities.{name}"
    if isinstance(quantity, Integral):
        return _build_integral(quantity, system)
    if isinstance(quantity, PointValue | Maximum):
        # A point value is treated as the maximum over a single point.
        pointwise = build_pointwise(spec_field, quantity, system)
        return Functional(
            pointwise.maximum,
            pointwise.maximum_state_gradient,
            pointwise.maximum_input_gradient,
            pointwise=pointwise,
            gradients_take_batches=True,
        )
    if isinstance(quantity, Flux) and system.equation.is_incompressible_flow:
        # A `Flux` is the reaction on the boundary. In a flow that is a flux of momentum, not mass.
        warn(
            f"{spec_field}: a flow's flux is its force with the other sign. For a "
            "flow rate, integrate velocity_0*n_x + velocity_1*n_y over the boundary."
        )
    if isinstance(quantity, Flux | Force):
        return build_reaction(spec_field, quantity, system, signs)
    return _build_compliance(system, signs)


def integral_form(quantity: Integral, system: System) -> Any | None:
    """Return the quantity as a UFL form, or None if its integrand is zero."""
    variables, mesh = system.variables, system.layout.mesh
    # The names by which an integrand refers to a state's components and their derivatives.
    names = state_names(quantity, system.equation.unknowns(mesh.dimension), mesh.dimension)
    state_expressions = {}
    for name, (state, component, axis) in names.items():
        field = variables.u[state]
        value = field[component] if field.ufl_shape else field
        state_expressions[name] = value if axis is None else value.dx(axis)
    derived = system.equation.derived_expressions(mesh.dimension, variables.m)  # like von_mises
    integrand = variables.expression(quantity.integrand, derived, **state_expressions)
    if isinstance(integrand, ufl.classes.Zero):  # UFL would drop it, and leave no form
        return None
    min_degree = max(system.settings.quadrature_degree, 2 * system.layout.degree + 2)
    degree = rule_degree(mesh.cell_type, min_degree, integrand)
    if quantity.boundary is None:
        return integrand * system.domain.dx(quantity.region, degree)
    return integrand * system.domain.ds(quantity.boundary, degree)


def _build_integral(quantity: Integral, system: System) -> Functional:
    form = integral_form(quantity, system)
    if form is None:
        return Functional(lambda m, u: np.zeros(len(m)), lambda m, u: 0 * u, lambda m, u: 0 * m)
    variables = system.variables
    assembler = ScalarAssembler(form, variables)
    derivatives = FormDerivatives(form, variables)
    return Functional(
        lambda m, u: assembler.assemble_rows(variables.row(m, u))[:, 0],
        derivatives.by_state,
        derivatives.by_inputs,
        gradients_take_batches=True,
    )


def _build_compliance(system: System, signs: Array) -> Functional:
    """Build the compliance: the work of the loads, f(m) @ u, where f is the load vector."""
    derivatives = FormDerivatives(system.load_terms, system.variables)

    def load_vector(m: Array, _: Array) -> Array:
        return np.asarray(signs * system.loads(m))

    def evaluate(m: Array, u: Array) -> Array:
        samples = zip(m, u, strict=True)
        return np.array([load_vector(inputs, state) @ state for inputs, state in samples])

    def input_gradient(m: Array, u: Array) -> Array:
        # `by_inputs` differentiates the dot product of its third argument with the assembled load
        # terms. At the zero state those are -signs * f(m), so the product is f(m) @ u.
        return derivatives.by_inputs(m, 0 * u, -signs * u)

    return Functional(evaluate, load_vector, input_gradient)
