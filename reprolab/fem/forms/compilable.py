"""Keeping from FFCx what it would compile wrongly."""

from typing import Any

from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from reprolab.errors import InputError

# UFL folds all other arithmetic on whole numbers before C sees it.
_UNFOLDED = (classes.Conditional, classes.MinValue, classes.MaxValue, classes.BesselFunction)


def compilable(form: Any) -> Any:
    """FFCx keeps what comes of whole numbers in an int: 1/conditional(c, 2, 4) would be 0."""
    return map_integrands(_with_real_numbers, form)


def _with_real_numbers(integrand: Any) -> Any:
    if any(isinstance(node, _UNFOLDED) for node in unique_pre_traversal(integrand)):
        return map_expr_dag(_RealNumbers(), integrand)
    return integrand


class _RealNumbers(MultiFunction):  # type: ignore[misc]
    expr = MultiFunction.reuse_if_untouched

    def int_value(self, number: Any) -> Any:
        return classes.FloatValue(float(number))

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        """A whole exponent stays, since quadrature degrees are estimated from it."""
        given = node.ufl_operands[1]
        return self.expr(node, base, given if isinstance(given, classes.IntValue) else exponent)

    def bessel_function(self, node: Any, order: Any, argument: Any) -> Any:
        if not isinstance(node, classes.BesselJ | classes.BesselY) or float(order) % 1:
            name = type(node).__name__.replace("Bessel", "bessel_")
            raise InputError(
                f"problem: the form has {name} of order {float(order):g}, but only bessel_J and "
                "bessel_Y of whole orders can be compiled"
            )
        return self.expr(node, order, argument)
