"""Preparing UFL: spec expressions as UFL, and the parts and derivatives of a form."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients

from reprolab.spec.expressions import ARITHMETIC, Operations, evaluate, parse


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 1e6
    return ufl.as_ufl(base) ** (int(exponent) if whole else exponent)


_UFL: Operations = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "tanh", "exp", "sqrt", "sign")},
    "**": _power,
    "<": ufl.lt,
    "<=": ufl.le,
    ">": ufl.gt,
    ">=": ufl.ge,
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": ufl.conditional,
}


def to_ufl(expression: str, variables: dict[str, Any]) -> Any:
    return ufl.as_ufl(evaluate(parse(expression), variables, _UFL))


def split(form: Any, belongs: Callable[[Any], bool]) -> tuple[Any, Any]:
    """The integrals for which `belongs` holds, and the others."""
    chosen = [integral for integral in form.integrals() if belongs(integral)]
    return ufl.Form(chosen), ufl.Form([i for i in form.integrals() if not belongs(i)])


def coefficients_of(integral: Any) -> set[Any]:
    return set(extract_coefficients(integral.integrand()))


def derivative(form: Any, field: Any, direction: Any = None) -> Any:
    """With no direction, the form gains an argument."""
    depends, _ = split(form, lambda integral: field in coefficients_of(integral))
    if depends.empty():
        return depends
    return expand_derivatives(ufl.derivative(depends, field, direction))
