"""Evaluates and differentiates the formulas of a morph at points of the mesh.

The values of all formulas, one after another, are `modes @ coefficients(m)`, where `m` is a flat
row of inputs. A formula that is a sum of products, each of a function of the scalar inputs and a
function of the position, has one coefficient for each product. Any other has one for each point.
So the usual morph has only a few coefficients, and whatever is linear in them can be precomputed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import sparse

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.fields.morph.linear_maps import apply
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.mesh.cells.numbering import shape_function_values
from reprolab.spec.expressions.derivatives import differentiate
from reprolab.spec.expressions.parser import ExpressionTree, evaluate, occurrences, parse

# A function of the scalar inputs, and a function of the position.
type _Product = tuple[ExpressionTree, ExpressionTree]

_COORDINATES = frozenset("xyz")
# Multiplying out sums can give exponentially many products. The limit is a choice.
_MAX_PRODUCTS = 64


@dataclass(frozen=True)
class Formula:
    """One scalar formula of the spec, and the points at which it is needed."""

    text: str
    points: Array  # rows of the mesh's `all_points`


@dataclass(frozen=True)
class _Piece:
    """A run of coefficients that one expression gives."""

    span: slice  # among all coefficients
    known: Mapping[str, Array]  # the values of the expression's variables that are not inputs
    # For each input in it, the matrix that evaluates it at the points, or None if it is a number.
    interpolations: Mapping[str, sparse.csr_array | None]
    # The expression under the key (), and the derivatives that were needed, by the inputs' names.
    trees: dict[tuple[str, ...], ExpressionTree] = field(default_factory=dict)

    def derivative(self, names: tuple[str, ...]) -> ExpressionTree:
        names = tuple(sorted(names))
        if names not in self.trees:
            self.trees[names] = differentiate(self.derivative(names[:-1]), names[-1])
        return self.trees[names]


class FormulaValues:
    """The values of formulas at their points, as a function of the inputs.

    Every array of inputs or directions has the shape (..., inputs), and the leading axes of a
    method's arguments are broadcast. Entries beyond the user's inputs are ignored.

    Attributes
    ----------
    modes
        The sparse matrix (values, coefficients).
    """

    def __init__(self, formulas: Sequence[Formula], mesh: Mesh, inputs: FieldSet) -> None:
        self._inputs = {field.name: field for field in inputs}
        self._pieces: list[_Piece] = []
        self._size = 0
        scalars = {field.name for field in inputs if field.location == "scalar"}
        blocks = []
        for formula in formulas:
            position = dict(zip("xyz", mesh.all_points[formula.points].T, strict=True))
            count = len(formula.points)
            tree = parse(formula.text)
            products = [] if tree == 0.0 else _separate(tree, scalars)
            if products is None:
                known: dict[str, Array] = {}
                self._add_piece(_precompute(tree, position, known), count, known, mesh, formula)
                blocks.append(sparse.eye_array(count))
                continue
            columns = np.zeros((count, len(products)))
            for column, (factor, shape) in zip(columns.T, products, strict=True):
                self._add_piece(factor, 1, {}, mesh, formula)
                column[:] = _evaluate(shape, position)
            blocks.append(sparse.coo_array(columns))
        self.modes = sparse.csr_array(sparse.block_diag(blocks))

    def coefficients(self, m: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the coefficients, differentiated once along each of the `directions`."""
        batch_shape = np.broadcast_shapes(*(each.shape[:-1] for each in (m, *directions)))
        coefficients = np.zeros((*batch_shape, self._size))
        for piece in self._pieces:
            for values in self._chain_rule_terms(piece, m, directions, ()):
                coefficients[..., piece.span] += values
        return coefficients

    def vjp(self, m: Array, weights: Array, directions: Sequence[Array]) -> Array:
        """Return the gradient by m of the sum of `weights * coefficients(m, directions)`."""
        batch_shape = np.broadcast_shapes(*(each.shape[:-1] for each in (m, weights, *directions)))
        gradient = np.zeros((*batch_shape, m.shape[-1]))
        for piece in self._pieces:
            for name, matrix in piece.interpolations.items():
                derivative = sum(self._chain_rule_terms(piece, m, directions, (name,)), np.zeros(1))
                terms = weights[..., piece.span] * derivative
                gradient[..., self._inputs[name].row_slice] += (
                    terms.sum(axis=-1, keepdims=True) if matrix is None else apply(matrix.T, terms)
                )
        return gradient

    def _chain_rule_terms(
        self, piece: _Piece, m: Array, directions: Sequence[Array], further: tuple[str, ...]
    ) -> Iterator[Array]:
        """Yield the terms of the derivative along the directions and by the `further` inputs."""
        variables = {**piece.known, **self._interpolate(piece, m)}
        changes = [self._interpolate(piece, direction) for direction in directions]
        for names in product(piece.interpolations, repeat=len(directions)):
            values = _evaluate(piece.derivative((*names, *further)), variables)
            for name, change in zip(names, changes, strict=True):
                values = values * change[name]
            yield values

    def _interpolate(self, piece: _Piece, m: Array) -> dict[str, Array]:
        values = {}
        for name, matrix in piece.interpolations.items():
            entries = m[..., self._inputs[name].row_slice]
            values[name] = entries if matrix is None else apply(matrix, entries)
        return values

    def _add_piece(
        self, tree: ExpressionTree, size: int, known: dict[str, Array], mesh: Mesh, formula: Formula
    ) -> None:
        used = set(occurrences(tree))
        interpolations = {
            name: None
            if each.location == "scalar"
            else interpolation_to_all_points(each, mesh)[formula.points]
            for name, each in self._inputs.items()
            if name in used
        }
        span = slice(self._size, self._size + size)
        self._pieces.append(_Piece(span, known, interpolations, {(): tree}))
        self._size += size


def _evaluate(tree: ExpressionTree, variables: Mapping[str, Array]) -> Array:
    with np.errstate(all="ignore"):  # `Morph.check` reports values that are not finite.
        return np.asarray(evaluate(tree, variables))


def _separate(tree: ExpressionTree, scalars: set[str]) -> list[_Product] | None:
    """Write the tree as a sum of products, or return None if it does not have that form."""
    names = set(occurrences(tree))
    if names <= _COORDINATES:
        return [(1.0, tree)]
    if names <= scalars:
        return [(tree, 1.0)]
    if not isinstance(tree, tuple):  # a field input
        return None
    operation, *operands = tree
    products: list[_Product]
    match operation, [_separate(operand, scalars) for operand in operands]:
        case "neg", [list(first)]:
            products = [(("neg", a), f) for a, f in first]
        case "+", [list(first), list(second)]:
            products = first + second
        case "-", [list(first), list(second)]:
            products = first + [(("neg", b), g) for b, g in second]
        case "*" | "/", [list(first), list(second)] if operation == "*" or len(second) == 1:
            products = [((operation, a, b), (operation, f, g)) for a, f in first for b, g in second]
        case _:
            return None
    return products if len(products) <= _MAX_PRODUCTS else None


def _precompute(
    tree: ExpressionTree, position: Mapping[str, Array], known: dict[str, Array]
) -> ExpressionTree:
    """Replace each part that depends on the position alone by a new variable in `known`."""
    names = set(occurrences(tree))
    if names and names <= _COORDINATES:
        name = f"#{len(known)}"  # No input can have such a name.
        known[name] = _evaluate(tree, position)
        return name
    if not isinstance(tree, tuple):
        return tree
    return (tree[0], *(_precompute(operand, position, known) for operand in tree[1:]))


def interpolation_to_all_points(source: Field, mesh: Mesh) -> sparse.csr_array:
    """Return the matrix that evaluates an input at `all_points`. At a jump, it takes the mean."""
    local = np.asarray(lagrange_element(mesh.cell_type, 2 if mesh.is_curved else 1).points)
    cell_weights = shape_function_values(mesh.cell_type, source.degree, local)
    # The weights are multiples of 1/8, and rounding makes those that should vanish exactly zero.
    targets, sources = np.nonzero(cell_weights.round(12))
    rows = mesh.all_cells[:, targets]
    weights = cell_weights[targets, sources] / np.bincount(mesh.all_cells.ravel())[rows]
    entries = weights.ravel(), (rows.ravel(), source.cells[:, sources].ravel())
    return sparse.csr_array(entries, shape=(len(mesh.all_points), len(source.points)))
