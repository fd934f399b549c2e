"""Differentiates a parsed formula symbolically, by the chain rule.

A formula's tree is a number, a variable's name, or a tuple of an operation and its operands.
"""

from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from reprolab.spec.expressions.parser import (
    ExpressionTree,
    LazyVariables,
    evaluate,
    occurrences,
    parse,
)

# The derivatives of each operation with respect to its first operand, a, and its second, b.
_PARTIAL_DERIVATIVES = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1/b", "-a/b^2"),
    "**": ("b*a^(b - 1)", "a^b*log(a)"),
    "neg": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1/cos(a)^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1/cosh(a)^2",),
    "erf": ("2/sqrt(pi)*exp(-a^2)",),
    "exp": ("exp(a)",),
    "log": ("1/a",),
    "sqrt": ("0.5/sqrt(a)",),
    "abs": ("sign(a)",),
    "sign": ("0",),
    "min": ("where(a < b, 1, 0)", "where(a < b, 0, 1)"),
    "max": ("where(a > b, 1, 0)", "where(a > b, 0, 1)"),
}


class _TreeBuilders(dict[str, Callable[..., ExpressionTree]]):
    """A table of operations in which each one returns its tree, and computes nothing."""

    def __missing__(self, operation: str) -> Callable[..., ExpressionTree]:
        return lambda *operands: (operation, *operands)


# `evaluate(tree, values, operations)` normally computes numbers. With this table of operations, it
# returns the tree with each variable replaced by the tree that `values` has for it.
TREE_BUILDERS = _TreeBuilders()


def differentiate(tree: ExpressionTree, name: str) -> ExpressionTree:
    """Return the derivative with respect to the variable `name`, as an unsimplified tree."""
    if not isinstance(tree, tuple) or name not in occurrences(tree):
        return float(tree == name)
    operation, *operands = tree
    if operation == "where":
        return ("where", operands[0], *(differentiate(part, name) for part in operands[1:]))
    if operation == "**" and not any(occurrences(operands[1])) and evaluate(operands[1], {}) == 0:
        return 0.0  # Otherwise the third derivative of a^2 would be 0/0 at a = 0.
    total: ExpressionTree = 0.0
    for operand, partial in zip(operands, _PARTIAL_DERIVATIVES[operation], strict=True):
        if name in occurrences(operand):
            substitutions = dict(zip("ab", operands, strict=False))
            outer = evaluate(parse(partial), substitutions, TREE_BUILDERS)
            total = ("+", total, ("*", outer, differentiate(operand, name)))
    return total


@np.errstate(all="ignore")
def partial_derivatives(
    tree: ExpressionTree, definitions: Mapping[str, ExpressionTree], values: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the derivative by each variable on which a formula depends, at these `values`.

    `definitions` are named formulas that it may use. They are passed once, in reverse. At the tip
    of a cone, as where a von Mises stress is zero, the derivative is taken to be zero.
    """
    trees = {**definitions, "": tree}
    scope = LazyVariables(values, trees)
    uses = {name: dict.fromkeys(occurrences(formula)) for name, formula in trees.items()}
    derivatives: dict[str, Any] = {"": np.where(np.isfinite(scope[""]), 1.0, np.nan)}
    for name in reversed([*TopologicalSorter(uses).static_order()]):
        if name in derivatives and name not in values:
            outer = derivatives.pop(name)
            for used in uses[name]:
                inner = evaluate(differentiate(trees[name], used), scope)
                term = outer * np.where(np.isnan(inner) | (outer == 0), 0, inner)
                derivatives[used] = derivatives.get(used, 0.0) + term
    return derivatives
