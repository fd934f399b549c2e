"""Chooses a quadrature degree for each term of a UFL form.

A polynomial term gets the degree that integrates it exactly, up to a cap that comes from the user's
setting `solver.quadrature_degree`. A term with a *kink* (a condition, abs, min or max of something
that varies within a cell) gets the cap itself, since UFL's estimate means nothing there. A *load*
is a term without the solution or any input that varies between samples.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from reprolab.fem.forms.fixed_jumps import warn_of_fixed_jump
from reprolab.spec.sections.solver import DEFAULT_QUADRATURE_DEGREE

# The cap for loads is at least this. It can be generous, because loads are assembled only once.
_LOAD_DEGREE = 8
# A point with a smaller barycentric coordinate is on a face. It only has to exceed round-off.
_FACE_TOLERANCE = 1e-12
_KINK_NODES = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue)
_SMOOTH_FUNCTION_NODES = (classes.MathFunction, classes.Atan2, classes.BesselFunction)


def with_quadrature(form: Any, max_degree: int, element_degree: int, varying: set[Any]) -> Any:
    """Return the form with each summand as an integral of its own, with a fixed quadrature degree.

    Fixing it before differentiating makes the Jacobian exactly that of the assembled residual.
    `varying` are the UFL functions that hold the solution and the inputs. An integral whose measure
    already has a quadrature degree keeps it.
    """
    if element_degree > 1:  # A mass matrix with a linear coefficient must stay exact.
        max_degree = max(max_degree, 2 * element_degree + 1)
    integrals = []
    for integral in form.integrals():
        for term in _summands(integral.integrand()):
            expanded = expand_derivatives(term)
            if isinstance(expanded, classes.Zero):  # such as a source of 0
                continue
            metadata = dict(integral.metadata())
            if "quadrature_degree" not in metadata:
                is_load = not varying & set(extract_coefficients(term))
                cap = max(max_degree, _LOAD_DEGREE) if is_load else max_degree
                metadata["quadrature_degree"] = _degree_of_term(integral, expanded, cap)
            integrals.append(integral.reconstruct(integrand=term, metadata=metadata))
    return ufl.Form(integrals)


@cache
def next_degree_with_positive_weights(cell_type: str, degree: int) -> int:
    """Skip the rules with a negative weight, which could make a monotone term non-monotone."""
    while np.min(basix.make_quadrature(basix.CellType[cell_type], degree)[1]) <= 0:
        degree += 1
    return degree


def rule_degree(cell_type: str, min_degree: int, integrand: Any) -> int:
    """Return the lowest degree from `min_degree` on whose Basix rule suits this integrand.

    Some rules for tetrahedra have points on the faces. Where a coefficient jumps along a face, as
    between two materials, they would take the neighbour's value.
    """
    degree = next_degree_with_positive_weights(cell_type, min_degree)
    if _jumps_with_position(integrand):
        while _has_points_on_a_face(cell_type, degree):
            degree = next_degree_with_positive_weights(cell_type, degree + 1)
    return degree


def warn_if_cells_cross_a_jump(form: Any, spec_field: str) -> None:
    """Warn of a condition on the position, in a form that is assembled on a moving mesh.

    The assembled value then changes in steps, whenever a quadrature point crosses the jump.
    """
    if _jumps_with_position(form):
        warn_of_fixed_jump(spec_field)


def _has_points_on_a_face(cell_type: str, degree: int) -> bool:
    if cell_type != "tetrahedron":
        return False
    points = np.asarray(basix.make_quadrature(basix.CellType[cell_type], degree)[0])
    return bool(min(points.min(), 1 - points.sum(axis=1).max()) < _FACE_TOLERANCE)


def _jumps_with_position(term: Any) -> bool:
    conditions = extract_type(term, classes.Condition)
    return any(extract_type(condition, classes.SpatialCoordinate) for condition in conditions)


def _degree_of_term(integral: Any, term: Any, cap: int) -> int:
    mesh = integral.ufl_domain()
    degree = _estimated_degree(term)
    if not mesh.is_piecewise_linear_simplex_domain():  # The cell's mapping adds to the degree.
        degree += 1
    nodes = list(unique_pre_traversal(term))
    # UFL only guesses the degree of a function like exp. A cap above the default shows that more
    # accuracy is wanted, so such a term then gets the cap.
    wants_accuracy = cap > DEFAULT_QUADRATURE_DEGREE and any(map(_is_nonpolynomial, nodes))
    if wants_accuracy or any(map(_is_kink, nodes)):
        degree = cap
    degree = min(degree, cap)

    cell = mesh.ufl_cell()
    entity = cell if integral.integral_type() == "cell" else cell.facet_types[0]
    return degree if entity.cellname == "vertex" else rule_degree(entity.cellname, degree, term)


def _estimated_degree(expression: Any) -> int:
    return int(np.max(estimate_total_polynomial_degree(expression)))


def _varies_in_a_cell(*operands: Any) -> bool:
    """Return whether any operand is not constant within a cell.

    Conditions are skipped, since they have no degree and are examined as nodes of their own.
    """
    values = (operand for operand in operands if not isinstance(operand, classes.Condition))
    return any(_estimated_degree(value) > 0 for value in values)


def _is_kink(node: Any) -> bool:
    return isinstance(node, _KINK_NODES) and _varies_in_a_cell(*node.ufl_operands)


def _is_nonpolynomial(node: Any) -> bool:
    if isinstance(node, classes.Division):
        return _varies_in_a_cell(node.ufl_operands[1])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_number = isinstance(exponent, classes.RealValue)
        is_natural = is_number and float(exponent) >= 0 and float(exponent) % 1 == 0
        return not is_natural and _varies_in_a_cell(*node.ufl_operands)
    return isinstance(node, _SMOOTH_FUNCTION_NODES) and _varies_in_a_cell(*node.ufl_operands)


def _summands(expression: Any) -> Iterator[Any]:
    """Yield the terms of nested sums and differences. UFL stores a - b as a + (-1 * b)."""
    if isinstance(expression, classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    elif isinstance(expression, classes.Product) and expression.ufl_operands[0] == ufl.as_ufl(-1):
        yield from (-term for term in _summands(expression.ufl_operands[1]))
    else:
        yield expression
