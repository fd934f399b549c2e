"""Warns of formulas that jump at a place in space, across which `geometry.morph` moves the mesh.

The discrete problem then changes in steps, whenever a node or a quadrature point crosses the jump.
Its derivative between the steps is not that of the PDE.
"""

from reprolab.errors import warn
from reprolab.fields.derived.materials import jumps_in
from reprolab.spec.expressions.parser import occurrences, parse
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import expression_of


def warn_of_fixed_jumps(spec: Spec) -> None:
    """Warn of each such formula in the problem, the initial state and the quantities."""
    formulas = list(spec.expressions())
    for name, quantity in spec.evaluation.quantities.items():
        formulas.append((("evaluation", "quantities", name), expression_of(quantity) or "0"))
    for location, text in dict.fromkeys(formulas):
        if any(set(occurrences(jump)) & set("xyz") for jump in jumps_in(parse(text))):
            warn_of_fixed_jump(".".join(map(str, location)))


def warn_of_fixed_jump(spec_field: str) -> None:
    warn(
        f"{spec_field}: a condition on x, y or z stays in place while geometry.morph moves the "
        "cells across it. If the value jumps there, the mesh follows it only roughly, and shape "
        "derivatives leave the jump out. A region or a named boundary moves with the body."
    )
