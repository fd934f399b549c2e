"""Defines a spec's quantities of interest in words, since the findings call them only by name."""

import re

from reprolab.base.text import format_point
from reprolab.fields.layout import Layout
from reprolab.problems.notation import format_expression
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import (
    Compliance,
    ComponentQuantity,
    Flux,
    Force,
    Integral,
    Maximum,
    PointValue,
    Quantity,
    SetQuantity,
)
from reprolab.spec.sections.geometry import EVERYWHERE

_TIME_REDUCTIONS = {
    "max": "at the time when that is greatest",
    "mean": "averaged over time",
    "integral": "integrated over time",
}


def describe_quantities(spec: Spec, layout: Layout) -> list[str]:
    """Return a sentence such as "tip is the value of u at (1, 0)." for each quantity."""
    return [
        f"{name} is {_definition(quantity, layout)}{_when(quantity) if spec.time else ''}."
        for name, quantity in spec.evaluation.quantities.items()
    ]


def _definition(quantity: Quantity, layout: Layout) -> str:
    match quantity:
        case Compliance():
            return "the compliance, which is the work of the loads"
        case Integral():
            integrand = _formula(quantity.integrand, quantity, layout)
            return f"the integral of {integrand} over {_place(quantity)}"
        case Maximum():
            formula = _formula(quantity.of, quantity, layout)
            return f"the greatest value of {formula} at the nodes of {_place(quantity)}"
        case PointValue():
            formula = _formula(quantity.of, quantity, layout)
            side = f", in the region {quantity.region}" if quantity.region else ""
            return f"the value of {formula} at {format_point(quantity.at)}{side}"
        case Flux():
            state, boundary = _state(quantity, layout), _boundary(quantity.boundary)
            return f"the total inflow through {boundary}, in the equation for {state}"
        case Force():
            axis = "xyz"[quantity.component] if quantity.component < 3 else quantity.component
            return f"the {axis} component of the force on {_boundary(quantity.boundary)}"


def _formula(text: str, quantity: ComponentQuantity, layout: Layout) -> str:
    """Format a quantity's formula, in which u stands for its chosen state and component."""
    names = layout.states.names
    # Of several states, a scalar one that is called u keeps that name unless another is chosen.
    if not quantity.state and "u" in names and layout.states["u"].components == 1:
        state = "u"
    else:
        state = _state(quantity, layout)
    formula = format_expression(text)
    if formula == "u":
        return state
    uses_u = re.search(r"\bu(_[xyz])?\b", formula)
    return f"{formula} (where u is {state})" if uses_u and state != "u" else formula


def _state(quantity: ComponentQuantity, layout: Layout) -> str:
    name = quantity.state or layout.states.names[0]
    is_vector = layout.states[name].components > 1
    return f"{name}_{quantity.component}" if is_vector else name


def _place(quantity: SetQuantity) -> str:
    if quantity.boundary:
        return _boundary(quantity.boundary)
    return f"the region {quantity.region}" if quantity.region else "the domain"


def _boundary(name: str) -> str:
    return "the whole boundary" if name == EVERYWHERE else f"the boundary {name}"


def _when(quantity: Quantity) -> str:
    time = getattr(quantity, "time", None)
    if time is None:
        return ", at the end time"
    return f", {_TIME_REDUCTIONS[time]}" if isinstance(time, str) else f", at t = {time:g}"
