"""Checks a design's objective and constraints against the rest of the spec, before any solve.

A spec is the YAML file that describes a study. `spec/checks` calls each `check_` function with the
sections that its parameters name, and skips it if one is absent. `distributions` are the inputs'
declarations by name. A check yields *faults*: pairs of a location in the spec and a message.

A *quantity* is a named scalar of the PDE's solution. A *design input* is an input that the
optimizer chooses. A `Formulation` is a parsed objective with its constraints. An `ExpressionTree`
is a parsed expression: a number, a name, or a tuple of an operation and its operands.
"""

from collections.abc import Iterable, Iterator

from reprolab.base.text import suggest
from reprolab.questions.design.formulation import Formulation
from reprolab.questions.design.section import Design
from reprolab.spec.expressions.parser import (
    ExpressionTree,
    occurrences,
    operations,
    parse,
    variables,
)
from reprolab.spec.model import Spec
from reprolab.spec.parsing.document import Location
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.base import NORMAL_NAMES, Section
from reprolab.spec.sections.evaluation import Evaluation, Quantity, expression_of
from reprolab.spec.sections.geometry import Geometry
from reprolab.spec.sections.inputs import Input, PiecewiseInput, design_inputs, has_random_input
from reprolab.spec.sections.problem import ProblemSection, nested_strings
from reprolab.spec.sections.time import Time

_POSITION = {"x", "y", "z", *NORMAL_NAMES}  # with the normal's components
_COORDINATES = {*_POSITION, "t"}
# With these, an expression can be constant, or nearly so, for most values of its argument.
_SATURATING_FUNCTIONS = {"min", "max", "tanh", "erf", "abs"}


def is_shape_design(geometry: Geometry, distributions: dict[str, Input]) -> bool:
    """Tell whether a design input moves the mesh."""
    return bool(geometry.morph_variables & design_inputs(distributions).keys())


def check_names(
    design: Design, evaluation: Evaluation, distributions: dict[str, Input], geometry: Geometry
) -> Iterator[SpecFault]:
    """Check that each name in the objective (`minimize`) and the constraints stands for one number.

    A random one must also be inside a statistic, such as `mean(...)`.
    """
    if not design.minimize:
        return
    if not design_inputs(distributions):
        yield ("design", "minimize"), "needs an input of kind design"
    objective = Formulation(design.minimize, ())
    if not objective.names:
        yield ("design", "minimize"), "is a constant"
    formulations: dict[Location, Formulation] = {("design", "minimize"): objective}
    # Each constraint is parsed alone, with the dummy objective 0, so that its faults point at it.
    for index, text in enumerate(design.subject_to):
        formulations["design", "subject_to", index] = Formulation("0", [text])
    for location, formulation in formulations.items():
        for message in _misused_names(formulation, evaluation.quantities, distributions, geometry):
            yield location, message


def check_no_jumps(
    design: Design,
    evaluation: Evaluation,
    problem: ProblemSection,
    distributions: dict[str, Input],
    geometry: Geometry,
) -> Iterator[SpecFault]:
    """Refuse discontinuities that move with the design, because adjoint gradients miss them."""
    if not design.minimize:
        return
    texts = list(problem.expressions("problem"))
    for name in design.formulation.names:
        if name in evaluation.quantities and (text := expression_of(evaluation.quantities[name])):
            texts.append((("evaluation", "quantities", name), text))
    yield from _moving_jumps(texts, distributions, is_shape_design(geometry, distributions))
    # In these formulas, the position is the unmoved one.
    texts = list(geometry.morph_formulas())
    for name, declaration in design_inputs(distributions).items():
        texts.append((("inputs", name, "transform"), declaration.transform))
    yield from _moving_jumps(texts, distributions, position_moves=False)


def check_no_jumps_in_initial_state(
    design: Design, time: Time, distributions: dict[str, Input], geometry: Geometry
) -> Iterator[SpecFault]:
    """Apply the rule of `check_no_jumps` to a transient problem's initial condition."""
    if design.minimize:
        texts = nested_strings(("time", "initial"), time.initial)
        yield from _moving_jumps(texts, distributions, is_shape_design(geometry, distributions))


def check_propagation_has_random_input(
    design: Design, propagation: Section, distributions: dict[str, Input]
) -> Iterator[SpecFault]:
    """Refuse uncertainty propagation at the optimal design if no input is random."""
    if design.minimize and design_inputs(distributions) and not has_random_input(distributions):
        yield (
            ("propagation",),
            "needs a random input, but every input is a design input or a constant. design.csv "
            "has the values at the optimum",
        )


def may_be_rare(response: ExpressionTree, spec: Spec) -> bool:
    """Tell whether an expression is random, but may be constant in all but a few samples."""
    quantities = spec.evaluation.quantities
    names = set(occurrences(response))
    definitions = [expression_of(quantities[name]) for name in names & quantities.keys()]
    trees = [response, *(parse(text) for text in definitions if text)]
    can_saturate = any(_SATURATING_FUNCTIONS & set(operations(tree)) for tree in trees)
    return can_saturate and any(
        _is_random_name(name, quantities, spec.distributions, spec.geometry) for name in names
    )


def _misused_names(
    formulation: Formulation,
    quantities: dict[str, Quantity],
    distributions: dict[str, Input],
    geometry: Geometry,
) -> Iterator[str]:
    scalars = [
        name
        for name, declaration in distributions.items()
        if isinstance(declaration, PiecewiseInput) and declaration.is_scalar
    ]
    usable = [*quantities, *scalars]
    # A term is the mean, std or cvar (conditional value at risk) of an expression, or else a "bare"
    # name. `term.response` is the index of that expression or name in `responses`.
    outside_statistics = {
        formulation.responses[term.response] for term in formulation.terms if term.kind == "bare"
    }
    for name in formulation.names:
        if name in quantities and name in scalars:
            yield f"{name} names both a quantity and an input; rename the quantity"
        elif name in distributions and name not in usable:
            yield f"{name} has several values. Use a quantity, such as {{integrand: {name}}}"
        elif name not in usable:
            yield f"unknown name '{name}'; {suggest(name, usable)}"
        elif name in outside_statistics and _is_random_name(
            name, quantities, distributions, geometry
        ):
            yield f"{name} is random. Write mean({name}), std({name}) or cvar({name}, 0.95)"


def _is_random_name(
    name: str, quantities: dict[str, Quantity], distributions: dict[str, Input], geometry: Geometry
) -> bool:
    """Tell whether a quantity or an input may depend on the random inputs."""
    if not has_random_input(distributions):
        return False
    random_names = distributions.keys() - design_inputs(distributions).keys()
    if name in quantities and geometry.morph_variables & random_names:  # even an area is then
        return True
    text = expression_of(quantities[name]) if name in quantities else name
    if text is None:  # a quantity of the solution that has no expression, such as a flux
        return True
    # An input may have a coordinate's name, and then hides that coordinate.
    deterministic = (_COORDINATES - distributions.keys()) | design_inputs(distributions).keys()
    return not variables(text) <= deterministic


def _moving_jumps(
    texts: Iterable[tuple[Location, str]], distributions: dict[str, Input], position_moves: bool
) -> Iterator[SpecFault]:
    """Yield a fault for each formula that switches on something that moves with the design.

    That is a design input, the solution, or the position if the design moves the mesh.
    """
    fixed = _COORDINATES - _POSITION if position_moves else _COORDINATES
    independent_of_design = (fixed | distributions.keys()) - design_inputs(distributions).keys()
    for location, text in texts:
        if moving := set(_names_in_switches(parse(text))) - independent_of_design:
            remedy = "Write it with min or max, or smooth it with tanh"
            if moving <= _POSITION:
                remedy += ", or use a named boundary or region, which moves with the body"
            yield (
                location,
                f"switches on {min(moving)}, which moves with the design, and gradients do not see "
                f"a jump. {remedy}",
            )


def _names_in_switches(tree: ExpressionTree) -> Iterator[str]:
    """Yield the names in the condition of each `where`, and in the argument of each `sign`."""
    if isinstance(tree, tuple):
        operation, *operands = tree
        if operation in ("where", "sign"):
            yield from occurrences(operands[0])
        for operand in operands:
            yield from _names_in_switches(operand)
