"""Small operations on UFL, the form language of FEniCS.

They translate a formula of a spec (a study's YAML file) into UFL, split and differentiate forms,
and work around a fault of the form compiler FFCx. An `ExpressionTree` is a parsed formula.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from reprolab.errors import InputError
from reprolab.fem.forms.shape_derivative import MeshCoordinates, shape_derivative
from reprolab.spec.expressions.parser import (
    ARITHMETIC,
    ExpressionTree,
    LazyVariables,
    Operations,
    evaluate,
)

# The nodes that can carry an integer into the generated C. UFL itself evaluates all other
# arithmetic on integer literals.
_INTEGER_PRESERVING_NODES = (
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
    classes.BesselFunction,
)
# A larger exponent stays a float. The choice only has to keep it well within a C int.
_MAX_INTEGER_EXPONENT = 1e6


def _power(base: Any, exponent: Any) -> Any:
    """Use an integer exponent where possible, so that UFL sees a polynomial's degree."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    if is_whole and abs(exponent) < _MAX_INTEGER_EXPONENT:
        exponent = int(exponent)
    return ufl.as_ufl(base) ** exponent


_UFL_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "tanh", "exp", "sqrt", "sign", "erf")},
    "**": _power,
    "<": ufl.lt,
    "<=": ufl.le,
    ">": ufl.gt,
    ">=": ufl.ge,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": ufl.conditional,
}


def to_ufl(
    tree: ExpressionTree, variables: dict[str, Any], definitions: Mapping[str, ExpressionTree]
) -> Any:
    """Return a formula as UFL. Its names are UFL `variables`, or formulas in `definitions`."""
    scope = LazyVariables(variables, definitions, _UFL_OPERATIONS)
    return ufl.as_ufl(evaluate(tree, scope, _UFL_OPERATIONS))


def split_integrals(form: Any, predicate: Callable[[Any], bool]) -> tuple[Any, Any]:
    """Return two forms: the integrals for which `predicate` is true, and the others."""
    selected, others = [], []
    for integral in form.integrals():
        if predicate(integral):
            selected.append(integral)
        else:
            others.append(integral)
    return ufl.Form(selected), ufl.Form(others)


def group_by[T, Key](items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    """Return the items in lists by their key, in the order in which they first appear."""
    groups: dict[Key, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def coefficients_of(integral: Any) -> set[Any]:
    """Return the finite element functions in an integral."""
    return set(extract_coefficients(integral.integrand()))


def derivative(form: Any, function: Any, direction: Any = None) -> Any:
    """Return the Gateaux derivative of a form by a function. It may be an empty form.

    Without a `direction`, the result has one more test or trial function than `form`.
    """
    if isinstance(function, MeshCoordinates):
        return shape_derivative(form, function, direction)
    dependent, _ = split_integrals(form, lambda integral: function in coefficients_of(integral))
    if dependent.empty():
        return dependent
    return expand_derivatives(ufl.derivative(dependent, function, direction))


def directional_derivative(form: Any, direction: Mapping[Any, Any]) -> Any:
    """Return the derivative of a form as each key of `direction` changes by its value."""
    terms = [derivative(form, function, change) for function, change in direction.items()]
    return ufl.Form([integral for term in terms for integral in term.integrals()])


def with_float_literals(form: Any) -> Any:
    """Return the form with floats for the integers on which C would do integer arithmetic.

    FFCx gives conditional(c, 2, 4) the type int, so 1/conditional(c, 2, 4) would be 0.
    """
    return map_integrands(_with_float_literals, form)


def _with_float_literals(integrand: Any) -> Any:
    nodes = unique_pre_traversal(integrand)
    if any(isinstance(node, _INTEGER_PRESERVING_NODES) for node in nodes):
        return map_expr_dag(_IntegersToFloats(), integrand)
    return integrand


class _IntegersToFloats(MultiFunction):  # type: ignore[misc]
    """A UFL visitor: each method rebuilds the type of node that it is named after."""

    expr = MultiFunction.reuse_if_untouched  # for all other nodes

    def int_value(self, number: Any) -> Any:
        return classes.FloatValue(float(number))

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        """Keep an integer exponent, since quadrature degrees are estimated from it."""
        original = node.ufl_operands[1]
        is_integer = isinstance(original, classes.IntValue)
        return self.expr(node, base, original if is_integer else exponent)

    def bessel_function(self, node: Any, order: Any, argument: Any) -> Any:
        """Refuse the Bessel functions that C's library lacks. It has only jn and yn."""
        if not isinstance(node, classes.BesselJ | classes.BesselY) or float(order) % 1:
            name = type(node).__name__.replace("Bessel", "bessel_")
            raise InputError(
                f"problem: the form has {name} of order {float(order):g}, but only bessel_J and "
                "bessel_Y of whole orders can be compiled"
            )
        return self.expr(node, order, argument)
