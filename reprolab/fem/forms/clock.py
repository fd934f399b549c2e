"""Time in the form of one step: t, and the rate of change of any expression."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients

from reprolab.errors import InputError
from reprolab.fields.layout import RATE, TIME, past_of


class Clock:
    """`u` holds the parts of `state` by name, and `m` a step's inputs."""

    def __init__(self, state: Any, u: dict[str, Any], m: dict[str, Any]) -> None:
        self.t, self._state = m[TIME], state
        self.pasts = {name: m[past_of(name)] for name in u}
        self._rates = [(part, m[RATE] * (part - self.pasts[name])) for name, part in u.items()]

    def rate(self, expression: Any) -> Any:
        for part, rate in self._rates:
            if expression is part:
                return rate
        if not isinstance(expression, ufl.core.expr.Expr):
            raise InputError("domain.rate takes one state, or a UFL expression in the states")
        if set(extract_coefficients(expression)) & set(self.pasts.values()):
            raise InputError(
                "domain.rate cannot be taken twice. Make the first rate a state of its own"
            )
        # UFL differentiates along functions alone, so these stand in until it is done.
        along = {one: ufl.Coefficient(one.ufl_function_space()) for one in (self._state, self.t)}
        by_state, by_time = (ufl.derivative(expression, *pair) for pair in along.items())
        rates = [
            rate[at] if at else rate for _, rate in self._rates for at in np.ndindex(rate.ufl_shape)
        ]
        whole = ufl.as_vector(rates) if self._state.ufl_shape else rates[0]
        meant = {along[self._state]: whole, along[self.t]: ufl.as_ufl(1.0)}
        return ufl.replace(expand_derivatives(by_state + by_time), meant)
