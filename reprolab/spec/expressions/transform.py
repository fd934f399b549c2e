"""Inverts and differentiates the transform of a random input.

A random input m is given as a *transform* of a Gaussian variable w: a formula in w and the
position, such as `0.25*exp(w)`. It applies to each node of the mesh separately. A neural network
that takes w as its input needs the inverse, since its callers pass m.

A formula's *tree* is a number, a variable's name, or a tuple of an operation and its operands.

Arrays of m and w have shape (samples, nodes), and `points` has shape (nodes, 3).
"""

import operator
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.spec.expressions.derivatives import differentiate
from reprolab.spec.expressions.parser import (
    ExpressionTree,
    Operations,
    evaluate,
    evaluate_at,
    occurrences,
    parse,
)


def _inverse_erf(value: Array) -> Any:
    from scipy.special import erfinv  # SciPy would double the time that commands take to start

    return erfinv(value)


# The inverse of each function of one argument, by the name of that function.
INVERSE_FUNCTIONS: Operations = {
    "erf": _inverse_erf,
    "neg": np.negative,
    "exp": np.log,
    "log": np.exp,
    "sinh": np.arcsinh,
    "tanh": np.arctanh,
    "atan": np.tan,
    "sqrt": np.square,
}
# The steps that undo arithmetic, as functions of a value and a constant.
INVERSE_ARITHMETIC: Operations = {
    "add": operator.add,
    "subtract": operator.sub,
    "subtract from": lambda value, constant: constant - value,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "divide into": lambda value, constant: constant / value,
    "signed power": lambda value, exponent: np.sign(value) * np.abs(value) ** exponent,
}


def is_invertible(transform: str) -> bool:
    """Return whether w occurs exactly once, and only under operations that have an inverse."""
    if list(occurrences(parse(transform))).count("w") != 1:
        return False
    try:
        _solve_for_w(transform, np.ones(1), np.ones((1, 3)))  # a trial with arbitrary values
    except KeyError:
        return False
    return True


def invert(transform: str, m: Array, points: Array, name: str = "m") -> Array:
    """Return the w that the transform maps to `m`. An error calls the input by its `name`."""
    if transform == "w":
        return m
    w = _solve_for_w(transform, m, points)
    recovered_m = evaluate_at(transform, points, w=w)
    tolerance = 1e-8 * np.abs(m).max(initial=0)
    is_in_range = np.isfinite(w) & (np.abs(recovered_m - m) <= tolerance)
    if not is_in_range.all():
        sample, node = np.argwhere(~is_in_range)[0]
        raise InputError(
            f"{name} is {m[sample, node]:g} at node {node} of sample {sample}, outside the range "
            f"of the prior's transform {transform}. This network takes w, and no w gives that."
        )
    return w


def transform_derivative(transform: str, w: Array, points: Array) -> Array:
    """Return the derivative of m with respect to w, in the shape of `w`."""
    return np.asarray(evaluate_at(_derivative(transform), points, w=w) + np.zeros(w.shape))


@cache
def _derivative(transform: str) -> ExpressionTree:
    return differentiate(parse(transform), "w")


def inverse_steps(transform: str, points: Array) -> Iterator[tuple[str, Any]]:
    """Yield the steps that lead from m back to w, which undo the outermost operation first.

    A step is a key of `INVERSE_FUNCTIONS` with None, or a key of `INVERSE_ARITHMETIC` with its
    constant, a number or an array of shape (nodes,). An operation that has no inverse raises a
    `KeyError`.
    """
    position = dict(zip("xyz", points.T, strict=True))
    tree: ExpressionTree = parse(transform)
    while isinstance(tree, tuple):
        operation, *operands = tree
        if len(operands) != 2:
            if operation not in INVERSE_FUNCTIONS:
                raise KeyError(operation)
            yield operation, None
            tree = operands[0]
            continue
        w_is_left = "w" in occurrences(operands[0])
        tree, other = operands if w_is_left else reversed(operands)
        never_negative = isinstance(tree, tuple) and tree[0] in ("exp", "sqrt")
        with np.errstate(all="ignore"):
            steps = _binary_steps(operation, evaluate(other, position), w_is_left, never_negative)
        yield from steps


def _solve_for_w(transform: str, value: Array, points: Array) -> Array:
    with np.errstate(all="ignore"):
        for step, constant in inverse_steps(transform, points):
            if constant is None:
                value = INVERSE_FUNCTIONS[step](value)
            else:
                value = INVERSE_ARITHMETIC[step](value, constant)
    return value


def _binary_steps(
    operation: str, other: Any, w_is_left: bool, never_negative: bool
) -> list[tuple[str, Any]]:
    """Return the steps from an operation's result to the operand that contains w.

    A power can be inverted only if its exponent is odd, or its base is `never_negative`.
    """
    match operation:
        case "+":
            return [("subtract", other)]
        case "-":
            return [("add" if w_is_left else "subtract from", other)]
        case "*":
            return [("divide", other)]
        case "/":
            return [("multiply" if w_is_left else "divide into", other)]
        case "**" if not w_is_left:
            return [("exp", None), ("divide", np.log(other))]
        case "**" if np.all(other != 0) and (never_negative or np.all(other % 2 == 1)):
            return [("signed power", 1 / other)]
    raise KeyError(operation)
