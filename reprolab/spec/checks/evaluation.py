"""Checks a spec's `evaluation` section: its quantities of interest, and the tests of the network.

Each check yields faults: a location in the spec (a study's YAML file), and a message. Its arguments
are filled by name with the spec's sections. `outline` summarizes the mesh, `distributions` are the
inputs that vary between samples, and `frames` is the number of saved times, or 0 if the problem is
steady. A *state* is an unknown field. A *reaction* is the flux or the force on a boundary. A
`ComponentQuantity` measures one component of a state, and a `SetQuantity` does so over the domain,
a region or a boundary. The *network* is the neural network that learns the PDE's solution.
"""

from collections import Counter
from collections.abc import Callable, Iterator

from reprolab.spec.checks.problem import BOUNDARY_HAS_NO_FACETS, unknown_name_message
from reprolab.spec.expressions.parser import disallowed_name_message, free_variables, parse
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.base import NORMAL_NAMES
from reprolab.spec.sections.evaluation import (
    Compliance,
    ComponentQuantity,
    Evaluation,
    Flux,
    Force,
    Integral,
    SetQuantity,
    expression_of,
    state_names,
)
from reprolab.spec.sections.inputs import Input, varying_inputs
from reprolab.spec.sections.problem import ProblemSection, State


def _check_quantities(
    evaluation: Evaluation,
    problem: ProblemSection,
    distributions: dict[str, Input],
    outline: Outline,
    frames: int,
) -> Iterator[SpecFault]:
    for name, quantity in evaluation.quantities.items():
        if isinstance(quantity, Compliance):  # It has no settings.
            continue
        faults = list(_check_location(quantity, outline))
        faults += _check_state(quantity, problem.unknowns(outline.dimension))
        if isinstance(quantity, Flux | Force):
            faults += _check_reaction(quantity, problem, outline)
        if text := expression_of(quantity):
            # This field holds the formula. A point value or a maximum calls it `of`.
            field = "integrand" if isinstance(quantity, Integral) else "of"
            messages = _misused_names(text, quantity, problem, distributions, outline, frames)
            faults += [((field,), message) for message in messages]
        for fields, message in faults:  # These locations are relative to the quantity.
            yield ("evaluation", "quantities", name, *fields), message


def _check_location(quantity: ComponentQuantity, outline: Outline) -> Iterator[SpecFault]:
    for field, known in (("boundary", outline.boundary_names), ("region", outline.regions)):
        name = getattr(quantity, field, None)
        if name is not None and name not in known:
            yield (field,), unknown_name_message(field, name, known)
    if hasattr(quantity, "at") and len(quantity.at) != outline.dimension:
        yield ("at",), f"expected {outline.dimension} coordinate(s)"
    # A named boundary has no facets if it consists only of edges or vertices.
    if isinstance(quantity, SetQuantity) and quantity.boundary in outline.boundaries_without_facets:
        yield ("boundary",), BOUNDARY_HAS_NO_FACETS


def _check_state(quantity: ComponentQuantity, states: dict[str, State]) -> Iterator[SpecFault]:
    name = quantity.state or next(iter(states))
    if name not in states:
        yield ("state",), unknown_name_message("state", name, states)
    elif quantity.component >= states[name].components:
        yield ("component",), f"{name} has {states[name].components} component(s), counted from 0"


def _check_reaction(
    quantity: Flux | Force, problem: ProblemSection, outline: Outline
) -> Iterator[SpecFault]:
    if quantity.boundary in outline.periodic_boundaries:  # the boundaries with periodic facets
        yield (
            ("boundary",),
            f"has periodic sides, which have no reaction. Integrate the {quantity.kind} instead",
        )
    if problem.is_incompressible_flow and quantity.state == "pressure":
        yield (
            ("state",),
            f"the pressure has no {quantity.kind}. For a flow rate, integrate "
            "velocity_0*n_x + velocity_1*n_y over the boundary",
        )
    if (
        quantity.boundary in outline.boundaries_without_facets
        and quantity.boundary not in problem.dirichlet
    ):
        yield ("boundary",), "holds only edges or vertices, and has no Dirichlet value"


def _misused_names(
    text: str,
    quantity: ComponentQuantity,
    problem: ProblemSection,
    distributions: dict[str, Input],
    outline: Outline,
    frames: int,
) -> Iterator[str]:
    """Yield a message for an unknown name in a quantity's formula, and for each ambiguous one."""
    dimension = outline.dimension
    states = problem.unknowns(dimension)
    definitions = problem.derived_expressions(dimension, distributions)
    # `state_names` gives names such as u_1 for a component, and u_1_x for its derivative by x.
    allowed = [*distributions, *state_names(quantity, states, dimension), *"xyz"]
    if getattr(quantity, "boundary", None):
        allowed += NORMAL_NAMES[:dimension]
    # These are derived names, such as von_mises. A leading underscore marks an intermediate result.
    allowed += [name for name in definitions if not name.startswith("_")]
    if frames:
        allowed.append("t")
    if message := disallowed_name_message(text, allowed):
        yield message
    used = free_variables(parse(text), definitions)
    for name in sorted(used & _ambiguous_names(distributions, states, dimension)):
        yield (
            f"{name} names an input or a state, and also a state's component or derivative; "
            "rename the input or state"
        )


def _ambiguous_names(
    distributions: dict[str, Input], states: dict[str, State], dimension: int
) -> set[str]:
    """Return the names with two meanings, such as u_0 for both an input and a component of u."""
    meanings = Counter(list(distributions))
    for name, state in states.items():
        # A default `Integral` stands for any quantity, since only the names are needed.
        meanings.update(list(state_names(Integral(), {name: state}, dimension)))
    shorthands = {"u", "u_x", "u_y", "u_z"}  # Every state offers these, and the quantity picks one.
    return {name for name, count in meanings.items() if count > 1} - shorthands


def _check_out_of_distribution(
    evaluation: Evaluation, distributions: dict[str, Input]
) -> Iterator[SpecFault]:
    """The network can be tested on other distributions only if its inputs keep their shapes."""
    test = evaluation.out_of_distribution
    if test is None:
        return
    # A `prior` section describes a single input field, called m. The test's m has its values where
    # the study's own m does: at the nodes or in the cells.
    location_of_m = getattr(distributions.get("m"), "at", None) or "nodes"
    shifted = varying_inputs(test.prior, test.inputs, location_of_m)
    if not (test.prior or test.inputs) or _placements(shifted) != _placements(distributions):
        yield (
            ("evaluation", "out_of_distribution"),
            "must change the study's own prior or inputs, and keep where their values sit",
        )


def _placements(distributions: dict[str, Input]) -> list[object]:
    """Return each input's name, and whether it has a value per node, cell, box or named region."""
    return [
        [name, *(getattr(distribution, field, ()) for field in ("at", "blocks", "regions"))]
        for name, distribution in distributions.items()
    ]


def _check_error_bound(
    evaluation: Evaluation, problem: ProblemSection, distributions: dict[str, Input]
) -> Iterator[SpecFault]:
    """Refuse `evaluation.bound` if the guaranteed energy-norm error bound cannot hold for the PDE.

    Inputs and coordinates are assumed nonnegative here. Each sample is checked when it is solved.
    """
    if not evaluation.bound:
        return
    if reason := problem.why_no_energy_bound(frozenset([*distributions, *"xyz"])):
        yield ("evaluation", "bound"), reason


def _check_stress_errors(
    evaluation: Evaluation, problem: ProblemSection, distributions: dict[str, Input]
) -> Iterator[SpecFault]:
    if not evaluation.stress_errors:
        return
    location = "evaluation", "stress_errors"
    if not problem.is_solid:
        yield location, f"needs a solid, and a problem of kind {problem.kind} has no stresses"
    elif "von_mises" in distributions:
        yield location, "needs the stress von_mises, and an input has taken that name"


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_quantities,
    _check_out_of_distribution,
    _check_error_bound,
    _check_stress_errors,
)
