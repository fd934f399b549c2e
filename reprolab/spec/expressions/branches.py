"""Finds the conditions at which a study's formulas switch branch from sample to sample.

A formula switches at a `where`, `min`, `max` or `sign`. If the condition depends on a random input
or on the PDE's solution (the *state*), a rare branch can matter although few samples take it. A
condition in position and time alone is the same for all samples, and is ignored, unless a random
`geometry.morph` moves the body. The moved position then counts as a part of the state.

The formulas come from a *spec*, the study's settings: from its problem (the PDE), its morph, its
quantities of interest, and the transforms of its random inputs, which `spec.distributions` holds by
name. Each formula is parsed into a *tree*, which is a number, a variable's name, or a tuple of an
operation and its operands.
"""

from collections.abc import Iterator

from reprolab.spec.expressions.parser import ExpressionTree, occurrences, parse
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import expression_of
from reprolab.spec.sections.inputs import design_inputs

# The time is renamed to this in the trees, since a steady problem may have a random input t.
TIME_VARIABLE = "_t"
_MOVED_POSITION = {"x": "_x", "y": "_y", "z": "_z"}  # the names in a body of random shape


def random_conditions(tree: ExpressionTree) -> list[ExpressionTree]:
    """Return the conditions in a tree that depend on more than position and time.

    Conditions have the value 1 or 0. If a condition c lies in a branch that is taken under the
    random condition p, the result also has the products p*c and p*(1 - c), which say that c is
    reached and true, and that it is reached and false.
    """
    return list(_conditions_within(tree, path_condition=1.0))


def problem_trees(spec: Spec) -> list[ExpressionTree]:
    """Return the trees of all the formulas that affect the state, including those of the morph."""
    return _equation_trees(spec) + morph_trees(spec)


def morph_trees(spec: Spec) -> list[ExpressionTree]:
    """Return the trees of the formulas in `geometry.morph`, whose position is the unmoved one."""
    return [parse(text) for _, text in spec.geometry.morph_formulas()]


def has_random_shape(spec: Spec) -> bool:
    random_names = spec.distributions.keys() - design_inputs(spec.distributions).keys()
    return bool(spec.geometry.morph_variables & random_names)


def quantity_trees(spec: Spec, name: str) -> list[ExpressionTree]:
    """Return the tree of a quantity's formula in a list, which is empty if it has no formula."""
    text = expression_of(spec.evaluation.quantities[name])
    return [] if text is None else [_parse_with_time_renamed(spec, text)]


def _equation_trees(spec: Spec) -> list[ExpressionTree]:
    return [_parse_with_time_renamed(spec, text) for _, text in spec.expressions()]


def _parse_with_time_renamed(spec: Spec, text: str) -> ExpressionTree:
    return _renamed(parse(text), {"t": TIME_VARIABLE} if spec.time else {})


def _renamed(tree: ExpressionTree, names: dict[str, str]) -> ExpressionTree:
    if isinstance(tree, tuple):
        return (tree[0], *(_renamed(operand, names) for operand in tree[1:]))
    return names.get(tree, tree) if isinstance(tree, str) else tree


def _conditions_within(
    tree: ExpressionTree, path_condition: ExpressionTree
) -> Iterator[ExpressionTree]:
    """Yield the random conditions of a subtree that is reached where `path_condition` is 1."""
    if not isinstance(tree, tuple):
        return
    operation, *operands = tree
    condition: ExpressionTree = 0.0
    match tree:
        case ("where", test, *_):
            condition = test
        case ("min" | "max", a, b):
            condition = ("<", a, b)
        case ("sign", a):
            condition = ("<", a, 0.0)
    true_path = ("*", path_condition, condition)
    false_path = ("*", path_condition, ("-", 1.0, condition))
    if random_variables(condition):
        yield condition
        if random_variables(path_condition):
            yield from (true_path, false_path)
    if operation == "where":
        operand_paths = [path_condition, true_path, false_path]
    else:
        operand_paths = [path_condition] * len(operands)
    for operand, operand_path in zip(operands, operand_paths, strict=True):
        yield from _conditions_within(operand, operand_path)


def random_variables(condition: ExpressionTree) -> set[str]:
    """Return the variables other than position and time, whose values differ between samples."""
    return set(occurrences(condition)) - {*"xyz", TIME_VARIABLE}


def problem_conditions(spec: Spec) -> list[ExpressionTree]:
    """Return the random conditions in the formulas of the problem and of the morph."""
    in_morph = [condition for tree in morph_trees(spec) for condition in random_conditions(tree)]
    return _conditions_in_body(spec, _equation_trees(spec)) + in_morph


def quantity_conditions(spec: Spec, name: str) -> list[ExpressionTree]:
    """Return the random conditions in a quantity's formula."""
    return _conditions_in_body(spec, quantity_trees(spec, name))


def _conditions_in_body(spec: Spec, trees: list[ExpressionTree]) -> list[ExpressionTree]:
    """Return the random conditions in formulas whose position moves with the body.

    In a random shape, a condition on both the position and an input comes twice. The version for
    the unmoved body is only approximate, but can be searched without moving a mesh.
    """
    if has_random_shape(spec):
        trees = trees + [_renamed(tree, _MOVED_POSITION) for tree in trees]
    return [condition for tree in trees for condition in random_conditions(tree)]


def uses_moved_position(condition: ExpressionTree) -> bool:
    return not set(occurrences(condition)).isdisjoint(_MOVED_POSITION.values())


def transform_conditions(spec: Spec, name: str) -> list[ExpressionTree]:
    """Return the conditions in the formula that maps a Gaussian variable to the input `name`."""
    return random_conditions(parse(spec.distributions[name].transform))


def input_combinations(spec: Spec, tree: ExpressionTree) -> Iterator[ExpressionTree]:
    """Yield the largest subtrees that combine several inputs or conditions, without the state.

    A `where` whose condition uses only position or time is split into its operands.
    """
    if not isinstance(tree, tuple):
        return
    selects_by_position = tree[0] == "where" and not random_variables(tree[1])
    if selects_by_position or needs_state(spec, tree):
        for operand in tree[1:]:
            yield from input_combinations(spec, operand)
    elif (
        len(random_variables(tree)) > 1
        or len(list(_conditions_within(tree, path_condition=1.0))) > 1
    ):
        yield tree


def switching_quantities(spec: Spec) -> list[str]:
    """Return the quantities that a switch in an input, the problem or their own formula affects."""
    affects_all = problem_conditions(spec) or any(
        transform_conditions(spec, name) for name in spec.distributions
    )
    return [
        name
        for name in spec.evaluation.quantities
        if affects_all or quantity_conditions(spec, name)
    ]


def needs_state(spec: Spec, condition: ExpressionTree) -> bool:
    """Return whether a condition uses more than inputs, namely the state or the moved position."""
    return not random_variables(condition) <= set(spec.distributions)


def problem_switches_on_state(spec: Spec) -> bool:
    return any(needs_state(spec, condition) for condition in problem_conditions(spec))
