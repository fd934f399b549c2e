"""Tells from a spec (a study's YAML file) which quantities of interest may not converge.

A *peak* is a value at one point, or a maximum, that can grow without bound as the mesh is refined.
Examples are the stress at a re-entrant corner and the displacement under a point force.
"""

from reprolab.spec.expressions.parser import free_variables, parse, variables
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import Maximum, PointValue, state_names
from reprolab.spec.sections.inputs import FieldInput
from reprolab.spec.sections.problem import parse_point


def peak_quantities(spec: Spec) -> list[str]:
    """Name the point values and maxima that use a gradient, or all of them under a point load."""
    problem = spec.problem
    # A load's key is the name of a boundary, or the coordinates of a point.
    has_point_load = any(parse_point(load.key) for load in problem.boundary_loads())
    # The names that are valid in 3D include those of every lower dimension.
    definitions = problem.derived_expressions(3, spec.distributions)  # such as von_mises
    states = problem.unknowns(3)
    peaks = []
    for name, quantity in spec.evaluation.quantities.items():
        if not isinstance(quantity, PointValue | Maximum):
            continue
        # A state is an unknown field. Each name for one, such as "u_1_x", maps to the state, its
        # component, and the derivative's axis or None. `quantity.of` is the quantity's formula.
        meanings = state_names(quantity, states, 3)
        used = free_variables(parse(quantity.of), definitions) & meanings.keys()
        if any(has_point_load or meanings[symbol][2] is not None for symbol in used):
            peaks.append(name)
    return peaks


def fields_in_morph(spec: Spec) -> list[str]:
    """Name the random fields that move the body. Each gives it a kink at every node."""
    return _fields_among(spec, spec.geometry.morph_variables)


def _fields_among(spec: Spec, names: set[str]) -> list[str]:
    return [
        name
        for name, distribution in spec.distributions.items()
        if name in names and isinstance(distribution, FieldInput)
    ]


def rough_field_warning(spec: Spec) -> str:
    """Return a warning if a maximum depends on a random field of material or shape, or else "".

    Such a field is rough, and a finer mesh draws it with finer detail, which raises the maximum.
    """
    in_coefficients = {name for text in spec.problem.coefficients for name in variables(text)}
    fields = _fields_among(spec, in_coefficients | spec.geometry.morph_variables)
    maxima = [
        name
        for name in peak_quantities(spec)
        if isinstance(spec.evaluation.quantities[name], Maximum)
    ]
    if not (spec.has_prior and fields and maxima):  # Without a prior, the field comes from a file.
        return ""
    return (
        f"finer cells give the field {fields[0]} finer detail, which raises {', '.join(maxima)}. "
        "The estimated discretization error leaves that out: compare two mesh sizes."
    )
