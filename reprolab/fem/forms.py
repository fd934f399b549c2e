"""Preparing UFL: spec expressions as UFL, and a form as terms with their quadrature."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.classes import Product, Sum, Zero

from reprolab.spec.expressions import ARITHMETIC, Operations, evaluate, parse

_LOAD_DEGREE = 8  # loads are assembled once, so accuracy is free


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


def to_ufl(expression: str, **variables: Any) -> Any:
    return ufl.as_ufl(evaluate(parse(expression), variables, _UFL))


def with_quadrature(form: Any, highest: int, varying: set[Any]) -> Any:
    """The form with each summand as an integral of its own, with a fixed quadrature degree.

    Fixing it before differentiating makes the Jacobian exactly that of the assembled residual.
    """
    integrals = []
    for integral in form.integrals():
        for term in _summands(integral.integrand()):
            if isinstance(expand_derivatives(term), Zero):  # such as a load that is set to 0
                continue
            metadata = dict(integral.metadata())
            if "quadrature_degree" not in metadata:
                cap = (
                    highest
                    if varying & set(extract_coefficients(term))
                    else max(highest, _LOAD_DEGREE)
                )
                metadata["quadrature_degree"] = _degree(integral, term, cap)
            integrals.append(integral.reconstruct(integrand=term, metadata=metadata))
    return ufl.Form(integrals)


def split(form: Any, belongs: Callable[[Any], bool]) -> tuple[Any, Any]:
    """The integrals for which `belongs` holds, and the others."""
    chosen = [integral for integral in form.integrals() if belongs(integral)]
    return ufl.Form(chosen), ufl.Form([i for i in form.integrals() if not belongs(i)])


def coefficients_of(integral: Any) -> set[Any]:
    return set(extract_coefficients(integral.integrand()))


def derivative(form: Any, field: Any) -> Any:
    depends, _ = split(form, lambda integral: field in coefficients_of(integral))
    return depends if depends.empty() else expand_derivatives(ufl.derivative(depends, field))


def _degree(integral: Any, term: Any, cap: int) -> int:
    domain = integral.ufl_domain()
    affine = domain.is_piecewise_linear_simplex_domain()
    # On other cells the mapping itself adds to the degree.
    degree = min(
        cap, int(estimate_total_polynomial_degree(expand_derivatives(term))) + (0 if affine else 1)
    )
    # The tetrahedron's rule of degree 3 has a negative weight, which breaks monotonicity.
    return 4 if degree == 3 and domain.ufl_cell().cellname == "tetrahedron" else degree


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    elif isinstance(expression, Product) and expression.ufl_operands[0] == ufl.as_ufl(-1):
        yield from (-term for term in _summands(expression.ufl_operands[1]))
    else:
        yield expression
