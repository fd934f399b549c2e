"""Decides which of a design's objective and constraints have an arbitrary zero, like a temperature.

The value of such a function says nothing about its size, since 300 K is also 27 degrees Celsius. So
no tolerance may be relative to it. A stress, a flux or a squared misfit has a true zero.

The decision follows from the expressions in the spec (the study's YAML file) alone, and never from
numbers, so that a problem is judged alike at any offset. An `ExpressionTree` is a parsed formula:
a number, a name, or a tuple of an operation and its operands. The *state* is the PDE's solution.

A `Formulation` has three levels. A *response* is an expression with a value for each random sample.
A *term* is a statistic of a response, such as its mean or "std". An *output* is an expression in
the terms: the objective, or one side of a constraint.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.design.formulation import Formulation, term_name
from reprolab.questions.design.optimum.checks import is_shape_design
from reprolab.spec.expressions.parser import ExpressionTree, parse
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import (
    Compliance,
    Flux,
    Force,
    Integral,
    Quantity,
    expression_of,
    state_names,
)
from reprolab.spec.sections.inputs import design_inputs

_MAX_DIMENSION = 3  # The variables' names in 3D include all others, so no mesh is needed.


class _Dependence(IntEnum):
    """How an expression depends on the design. The two LINEAR values mean an arbitrary zero.

    A sum has the highest value among its summands.
    """

    CONSTANT = 0
    TRUE_ZERO = 1  # It depends on the design, and its zero is not arbitrary.
    LINEAR_IN_INPUT = 2  # in an input that is optimized, which may itself be a temperature
    LINEAR_IN_STATE = 3


def has_arbitrary_zero(formulation: Formulation, spec: Spec) -> Array:
    """Return a flag for the objective, followed by one for each constraint."""

    def classify_name(name: str) -> _Dependence:
        quantity = spec.evaluation.quantities.get(name)
        if quantity is None:
            return _classify_input(name, spec)
        return _classify_quantity(quantity, spec)

    terms = {}
    for index, term in enumerate(formulation.terms):
        if term.kind == "std":  # adding a constant does not change a standard deviation
            terms[term_name(index)] = _Dependence.TRUE_ZERO
        else:
            terms[term_name(index)] = _classify(formulation.responses[term.response], classify_name)
    outputs = np.array([_classify(tree, terms.__getitem__) for tree in formulation.outputs])
    # After the objective, the outputs alternate between the constraints' values and limits.
    functions = np.append(outputs[0], np.maximum(outputs[1::2], outputs[2::2]))
    return np.asarray(functions >= _Dependence.LINEAR_IN_INPUT)


def _classify_input(name: str, spec: Spec) -> _Dependence:
    return (
        _Dependence.LINEAR_IN_INPUT
        if name in design_inputs(spec.distributions)
        else _Dependence.CONSTANT
    )


def _classify_quantity(quantity: Quantity, spec: Spec) -> _Dependence:
    problem = spec.problem
    if isinstance(quantity, Flux | Force):
        return _Dependence.TRUE_ZERO
    if isinstance(quantity, Compliance):  # an energy in a solid, and else loads times state
        return _Dependence.TRUE_ZERO if problem.is_solid else _Dependence.LINEAR_IN_STATE
    # Each name, such as "u_1_x", maps to its state, component, and axis of differentiation or None.
    states = state_names(quantity, problem.unknowns(_MAX_DIMENSION), _MAX_DIMENSION)
    stresses = problem.derived_expressions(_MAX_DIMENSION, spec.distributions)
    body_moves = is_shape_design(spec.geometry, spec.distributions)

    def classify_name(name: str) -> _Dependence:
        if body_moves and name in ("x", "y", "z"):  # the origin is arbitrary
            return _Dependence.LINEAR_IN_INPUT
        if name in states:
            _, _, derivative_axis = states[name]
            return _Dependence.LINEAR_IN_STATE if derivative_axis is None else _Dependence.TRUE_ZERO
        return _Dependence.TRUE_ZERO if name in stresses else _classify_input(name, spec)

    dependence = _classify(parse(expression_of(quantity) or "0"), classify_name)
    if body_moves and isinstance(quantity, Integral):  # even an area depends on the design
        return max(dependence, _Dependence.TRUE_ZERO)
    return dependence


def _classify(tree: ExpressionTree, classify_name: Callable[[str], _Dependence]) -> _Dependence:
    if isinstance(tree, str):
        return classify_name(tree)
    if not isinstance(tree, tuple):
        return _Dependence.CONSTANT
    operation, *operands = tree
    dependences = [_classify(operand, classify_name) for operand in operands]
    highest = max(dependences)
    if highest is _Dependence.CONSTANT or operation in ("+", "-", "neg"):
        return highest
    if operation == "where":  # the first operand is the condition
        return max(dependences[1:])
    if operation in ("min", "max") and 0.0 not in operands:  # max(u - 350, 0) has a true zero
        return highest
    if operation == "log":  # a change of unit adds a constant, so the zero is arbitrary
        return _Dependence.LINEAR_IN_STATE
    is_product = operation == "*" or (operation == "/" and dependences[0] is highest)
    # A weighted mean of a state shifts with that state, whatever the weights.
    is_linear = (
        _Dependence.CONSTANT in dependences or dependences.count(_Dependence.LINEAR_IN_STATE) == 1
    )
    return highest if is_product and is_linear else _Dependence.TRUE_ZERO
