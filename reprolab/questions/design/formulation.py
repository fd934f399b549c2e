"""Parses the objective and the constraints that a user writes in the `design` section of a spec.

A spec is the YAML file that describes a study. An objective such as `mass + 2*std(tip^2)` is split
into three levels, so that each can be evaluated and differentiated by itself:

- A *response* is an expression that has a value for each sample of the random inputs. Here the
  responses are `mass` and `tip^2`.
- A *term* is a statistic of one response: its mean, its standard deviation, or its conditional
  value at risk (`cvar`, the mean of the values above a quantile). A name outside any statistic,
  such as `mass`, is a *bare* term, which is evaluated as a mean.
- An *output* is an expression in the terms, in which term i has the name `_i`. Here the objective
  is the output `_0 + 2*_1`.

An `ExpressionTree` is a parsed expression: a float, a variable's name, or a tuple of an operation
and its operands.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import suggest
from reprolab.spec.expressions.derivatives import differentiate
from reprolab.spec.expressions.parser import (
    FUNCTIONS,
    RESERVED_NAMES,
    ExpressionTree,
    evaluate,
    occurrences,
    parse,
    parse_python_syntax,
)
from reprolab.spec.resources.limits import EXPRESSION_DEPTH

_STATISTIC_EXAMPLES = {"mean": "mean(q)", "std": "std(q)", "cvar": "cvar(q, 0.95)"}
_COMPARISON_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}
# A choice that limits the cost: at this level, 100 samples in the tail already take 100,000 solves.
_MAX_CVAR_LEVEL = 0.999


@dataclass(frozen=True)
class Term:
    """A statistic of one response."""

    kind: str  # "mean", "std", "cvar" or "bare"
    response: int  # an index into `Formulation.responses`
    level: float = 0  # the quantile level of a cvar


@dataclass(frozen=True)
class DesignConstraint:
    """One comparison of a value with its limit."""

    text: str
    sign: int  # 1 if the value must stay below its limit, and -1 if above


class Formulation:
    """An objective and its constraints, parsed. Invalid text raises a ValueError.

    `outputs` is the list [objective, value 0, limit 0, value 1, limit 1, ...], with one pair for
    each of the `constraints`. So `outputs[1::2]` are the values, and `outputs[2::2]` the limits.
    """

    def __init__(self, objective: str, constraints: Sequence[str]) -> None:
        self.responses: list[ExpressionTree] = []
        self.terms: list[Term] = []
        self.constraints: list[DesignConstraint] = []
        self.outputs = [self._in_terms(_checked_syntax(objective))]
        for text in constraints:
            self._add_constraint(" ".join(text.split()))

    @property
    def names(self) -> list[str]:
        """The names that the responses use: quantities of interest, and inputs of the PDE."""
        return sorted({name for tree in self.responses for name in occurrences(tree)})

    @property
    def tail_fraction(self) -> float:
        """The fraction of the samples in the smallest tail of a cvar, or 1 if there is no cvar."""
        return 1 - max(term.level for term in self.terms)

    def evaluate_outputs(self, terms: Array) -> Array:
        """Return the outputs for these values of the terms."""
        return _evaluate_all(self.outputs, terms)

    def output_jacobian(self, terms: Array) -> Array:
        """Return the derivatives of the outputs by the terms, with the shape (outputs, terms)."""
        return np.array([_evaluate_all(trees, terms) for trees in self._output_derivatives]).T

    def standard_form(self, outputs: Array) -> Array:
        """Return the objective, followed by one function g for each constraint g <= 0.

        The first axis of `outputs` runs over the outputs. The map is linear, so it also converts
        their gradients.
        """
        signs = np.array([constraint.sign for constraint in self.constraints])
        excesses = (signs * (outputs[1::2] - outputs[2::2]).T).T
        return np.concatenate([outputs[:1], excesses])

    def add_term(self, kind: str, response: ExpressionTree, level: float = 0) -> str:
        """Add a term unless it is there already, and return its name in the outputs."""
        if response not in self.responses:
            self.responses.append(response)
        term = Term(kind, self.responses.index(response), level)
        if term not in self.terms:
            self.terms.append(term)
        return term_name(self.terms.index(term))

    @cached_property
    def _output_derivatives(self) -> list[list[ExpressionTree]]:
        return [
            [differentiate(tree, term_name(index)) for tree in self.outputs]
            for index in range(len(self.terms))
        ]

    def _add_constraint(self, text: str) -> None:
        """Add a comparison. A chain such as `1 <= q <= 2` adds two constraints."""
        node = _checked_syntax(text)
        if not isinstance(node, ast.Compare):
            raise ValueError(
                "expected one comparison, such as volume <= 1. In a list, quote one with a comma"
            )
        if not all(type(operator) in _COMPARISON_SIGNS for operator in node.ops):
            raise ValueError("compare with <= or >=. For an equality, give the side that binds")
        sides = pairwise([node.left, *node.comparators])
        for (left, right), operator in zip(sides, node.ops, strict=True):
            is_chain = len(node.ops) > 1
            label = ast.unparse(ast.Compare(left, [operator], [right])) if is_chain else text
            value = self._in_terms(left)
            limit = self._in_terms(right)
            sign = _COMPARISON_SIGNS[type(operator)]
            if isinstance(value, float) and isinstance(limit, float):
                raise ValueError(f"{label} compares two numbers")
            if isinstance(value, float):  # the constant side is the limit
                value, limit = limit, value
                sign = -sign
            self.outputs += [value, limit]
            self.constraints.append(DesignConstraint(label, sign))

    def _in_terms(self, node: ast.expr) -> ExpressionTree:
        """Return the expression as an output, and add the terms that it uses."""
        # The substitution changes nodes in place, so it works on a copy. In `1 <= q <= 2`, both
        # comparisons share the node q.
        copy = parse_python_syntax(ast.unparse(node))
        return parse(ast.unparse(_TermSubstitution(self).visit(copy)))


def statistics_in_words(expressions: Sequence[str]) -> dict[str, str]:
    """Return the meaning of each `std` and `cvar` in these valid expressions, by its text.

    >>> statistics_in_words(["mass + 2*std(tip^2)"])
    {'std(tip^2)': 'the standard deviation of tip^2'}
    """

    def text_of(node: ast.expr) -> str:
        return ast.unparse(node).replace(" ** ", "^")

    meanings = {}
    for expression in expressions:
        for node in ast.walk(parse_python_syntax(" ".join(expression.split()))):
            if not isinstance(node, ast.Call):
                continue
            kind = _function_name(node)
            if kind == "cvar":
                tail = 1 - float(evaluate(parse(ast.unparse(node.args[1])), {}))
                meanings[text_of(node)] = (
                    f"the mean of the largest {100 * tail:.6g}% of the values of "
                    f"{text_of(node.args[0])} (its conditional value at risk)"
                )
            elif kind == "std":
                meanings[text_of(node)] = f"the standard deviation of {text_of(node.args[0])}"
    return meanings


def term_name(index: int) -> str:
    """Return the name that stands for a term in the outputs."""
    return f"_{index}"


class _TermSubstitution(ast.NodeTransformer):
    """Replaces each statistic and each bare name by the name of its term."""

    def __init__(self, formulation: Formulation) -> None:
        self._add_term = formulation.add_term

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return node if node.id == "pi" else ast.Name(self._add_term("bare", node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        kind = _function_name(node)
        if kind not in _STATISTIC_EXAMPLES:
            node.args = [self.visit(argument) for argument in node.args]
            return node
        if node.keywords or len(node.args) != (2 if kind == "cvar" else 1):
            raise ValueError(f"write {kind} as in {_STATISTIC_EXAMPLES[kind]}")
        nested = (inner for argument in node.args for inner in ast.walk(argument))
        if any(_function_name(inner) in _STATISTIC_EXAMPLES for inner in nested):
            raise ValueError(f"{kind} cannot hold another statistic")
        response = parse(ast.unparse(node.args[0]))
        if kind != "cvar":
            return ast.Name(self._add_term(kind, response))
        level = parse(ast.unparse(node.args[1]))
        if not isinstance(level, float) or not 0 < level <= _MAX_CVAR_LEVEL:
            raise ValueError(f"cvar's level is a number above 0 and up to {_MAX_CVAR_LEVEL}")
        return ast.Name(self._add_term(kind, response, level))


def _function_name(node: ast.AST) -> str:
    """Return the name of the function that the node calls, or "" if it is no such call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return ""


def _checked_syntax(text: str) -> ast.expr:
    """Return the syntax tree. Refuse a deep one, and unknown or discontinuous functions."""
    node = parse_python_syntax(text)
    for name in filter(None, map(_function_name, ast.walk(node))):
        if name in ("where", "sign"):
            raise ValueError(
                f"{name} is discontinuous, and gradients do not see a jump. Use min, max or tanh; "
                "for a probability of failure, bound the cvar"
            )
        # `RESERVED_NAMES` includes the names of built-in functions, such as exp.
        if name not in (*_STATISTIC_EXAMPLES, *FUNCTIONS, *RESERVED_NAMES):
            hint = suggest(name, [*_STATISTIC_EXAMPLES, *FUNCTIONS])
            raise ValueError(f"unknown function '{name}'; {hint}")
    if _depth(node) > EXPRESSION_DEPTH:
        raise ValueError(f"nested deeper than the limit of {EXPRESSION_DEPTH}")
    return node


def _depth(root: ast.AST) -> int:
    """Count the levels below the root without recursion, which a deep tree would overflow."""
    depth = 0
    nodes = [root]
    while nodes := [child for node in nodes for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


@np.errstate(all="ignore")
def _evaluate_all(trees: Sequence[ExpressionTree], terms: Array) -> Array:
    by_name = {term_name(index): value for index, value in enumerate(terms)}
    return np.array([evaluate(tree, by_name) for tree in trees], float)
