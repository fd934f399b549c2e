"""Evaluates and differentiates nodal values that a spec (a study's YAML file) gives by formulas.

These are Dirichlet values and initial states. A formula may use the position, the time t, and the
inputs, which are the parameters and fields that vary between samples. `m` is the flat vector of one
sample's inputs. In a time step it also contains t. A *state* is an unknown field, its *points* are
its Lagrange nodes, and an *entry* is an index into the flat vector u of all states.

If the mesh moves, a formula's x, y and z are the moved position, and so depend on the inputs too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.forms.moving_mesh import ChainRuleTerm, Change
from reprolab.fem.forms.variables import Variables
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import TIME
from reprolab.spec.expressions.derivatives import differentiate
from reprolab.spec.expressions.parser import evaluate_at, occurrences, parse
from reprolab.spec.sections.problem import ComponentValues, values_by_state


@dataclass(frozen=True)
class Assignment:
    """One formula for one component of a state, at some of that state's points."""

    spec_key: str  # the formula's key in the spec, for messages
    text: str  # the formula
    state: Field
    component: int
    points: Array  # point numbers

    @property
    def entries(self) -> Array:
        """The entries of u that it sets. Equivalent points of periodic boundaries share one."""
        sources = (
            self.points
            if self.state.periodic_representatives is None
            else self.state.periodic_representatives[self.points]
        )
        return self.state.entries(sources)[:, self.component]

    @property
    def positions(self) -> Array:
        """The coordinates of its points, of shape (points, 3)."""
        return np.asarray(self.state.points[self.points])


def assign_components(
    field: str, state: Field, values: ComponentValues, points: Array
) -> list[Assignment]:
    """Return an assignment for each component that has a formula in `values`.

    A single formula serves for all components. `field` is their key in the spec, for messages.
    """
    texts = values * (state.components // len(values))
    return [Assignment(field, text, state, i, points) for i, text in enumerate(texts) if text]


class _Piece(NamedTuple):
    """The part of an assignment that no later one overrides."""

    assignment: Assignment
    indices: Array  # of its values, among all the prescribed values
    # For each input in the formula, and each coordinate that moves: a matrix to its points.
    interpolations: Mapping[str, csr_array]


class PrescribedValues:
    """The function g(m) that gives the values of u at the sorted indices `entries`.

    Where assignments overlap, the later one wins. Where one assignment has equivalent periodic
    points, its formula is evaluated at the first of them.
    """

    def __init__(self, assignments: list[Assignment], variables: Variables) -> None:
        layout = variables.layout
        self._inputs = layout.inputs
        fields = {field.name: field for field in layout.inputs}
        self._axes: dict[str, slice] = {}  # where each is among the coordinates of a moving mesh
        if variables.moving_mesh:
            for axis, name in enumerate("xyz"[: layout.mesh.dimension]):
                fields[name] = variables.moving_mesh.field
                self._axes[name] = slice(axis, None, layout.mesh.dimension)
        self._time_name = TIME if layout.is_time_step else None  # A steady input may be called t.
        winner = np.full(layout.states.size, -1)
        for index, assignment in enumerate(assignments):
            winner[assignment.entries] = index
        self.entries = np.flatnonzero(winner >= 0)

        self._constant_values = np.zeros(len(self.entries))
        self._pieces: list[_Piece] = []
        for index, whole in enumerate(assignments):
            entries, first = np.unique(whole.entries, return_index=True)
            kept = replace(whole, points=whole.points[first[winner[entries] == index]])
            indices = np.searchsorted(self.entries, kept.entries)
            names = set(occurrences(parse(kept.text)))
            interpolations = {
                name: layout.transfer_matrix(field, kept.state)[kept.points]
                for name, field in fields.items()
                if name in names
            }
            self._pieces.append(_Piece(kept, indices, interpolations))
            if not interpolations:
                self._constant_values[indices] = _evaluate_finite(kept, {})

        self._varying_pieces = [piece for piece in self._pieces if piece.interpolations]
        used = {name for piece in self._varying_pieces for name in piece.interpolations}
        self.depends_on_inputs = bool(used - {self._time_name})  # whether g depends on the inputs
        self.depends_on_time = self._time_name in used  # whether g depends on the time
        self._moving_mesh = variables.moving_mesh if used & self._axes.keys() else None

    def values(self, m: Array) -> Array:
        """Return g(m), of shape (..., entries) for m of shape (..., inputs)."""
        values = np.tile(self._constant_values, (*m.shape[:-1], 1))
        for assignment, indices, interpolations in self._varying_pieces:
            inputs = self._interpolate(interpolations, m, self._coordinates(m))
            values[..., indices] = _evaluate_finite(assignment, inputs)
        return values

    def position_errors(self, m: Array, relative_error: float) -> Array:
        """Return how much g(m) changes if the points move slightly, summed over x, y and z.

        The move is `relative_error` times the largest absolute coordinate in the mesh.
        """
        errors = np.zeros((*m.shape[:-1], len(self.entries)))
        for assignment, indices, interpolations in self._pieces:
            positions = assignment.positions
            inputs = self._interpolate(interpolations, m, self._coordinates(m))
            values = evaluate_at(assignment.text, positions, **inputs)
            for shift in relative_error * np.abs(assignment.state.points).max() * np.eye(3):
                steps = zip("xyz", shift, strict=True)
                moved = {name: inputs[name] + step for name, step in steps if name in inputs}
                shifted = evaluate_at(assignment.text, positions + shift, **(inputs | moved))
                errors[..., indices] += np.nan_to_num(np.abs(shifted - values))
        return errors

    def jvp(self, m: Array, directions: Sequence[Array], changes: Array) -> Array:
        """Return the Jacobian-vector product of g with each row of `changes`, as (rows, entries).

        g is first differentiated along each of the `directions`, which gives higher derivatives.
        A direction or a row of `changes` may be longer than m, and the excess is ignored.
        """
        products = np.zeros((len(changes), len(self.entries)))
        for outer, inner in self._chain_rule(m, directions):
            change = Change(changes, changes[:, :0])
            if self._moving_mesh:
                change = self._moving_mesh.change(m, [changes, *inner])
            for indices, name, derivatives, interpolation in self._jacobian_blocks(m, outer):
                products[:, indices] += self._select(name, *change) @ interpolation.T * derivatives
        return products

    def vjp(self, m: Array, directions: Sequence[Array], weights: Array) -> Array:
        """Return the vector-Jacobian product of each row of `weights` with g, as (rows, inputs).

        g is first differentiated along each of the `directions`. Each row may have its own m.
        """
        moving_mesh = self._moving_mesh
        products = np.zeros((len(weights), self._inputs.size))
        for outer, inner in self._chain_rule(m, directions):
            by_coordinates = np.zeros((len(weights), moving_mesh.field.size if moving_mesh else 0))
            for indices, name, derivatives, interpolation in self._jacobian_blocks(m, outer):
                if name in self._axes or not inner:
                    by_name = self._select(name, products, by_coordinates)
                    by_name += (weights[:, indices] * derivatives) @ interpolation
            if moving_mesh:
                products += moving_mesh.vjp(m, by_coordinates, inner)
        return products

    def _chain_rule(self, m: Array, directions: Sequence[Array]) -> Iterable[ChainRuleTerm]:
        if self._moving_mesh:
            return self._moving_mesh.chain_rule(m, directions)
        return [ChainRuleTerm([Change(direction, m[..., :0]) for direction in directions], [])]

    def _jacobian_blocks(
        self, m: Array, directions: Sequence[Change]
    ) -> Iterator[tuple[Array, str, Array, csr_array]]:
        """Yield (indices, name, derivatives, interpolation) for each term of the chain rule.

        The term adds diag(derivatives) @ interpolation to the Jacobian of the values at `indices`
        with respect to the input or the coordinate `name`.
        """
        for assignment, indices, interpolations in self._varying_pieces:
            inputs = self._interpolate(interpolations, m, self._coordinates(m))
            changes = [self._interpolate(interpolations, *direction) for direction in directions]
            used = [name for name in interpolations if name != self._time_name]
            for *names, last in product(used, repeat=len(directions) + 1):
                tree = reduce(differentiate, (*names, last), parse(assignment.text))
                derivatives = evaluate_at(tree, assignment.positions, **inputs)
                for name, change in zip(names, changes, strict=True):
                    derivatives = derivatives * change[name]
                yield indices, last, derivatives, interpolations[last]

    def _coordinates(self, m: Array) -> Array:
        """Return the moved mesh's coordinates, or an empty array if no formula needs them."""
        return self._moving_mesh.coordinates(m) if self._moving_mesh else m[..., :0]

    def _select(self, name: str, m: Array, coordinates: Array) -> Array:
        """Return a view of the nodal values of one input, or of one coordinate."""
        if name in self._axes:
            return coordinates[..., self._axes[name]]
        return m[..., self._inputs[name].row_slice]

    def _interpolate(
        self, interpolations: Mapping[str, csr_array], m: Array, coordinates: Array
    ) -> dict[str, Array]:
        return {
            name: (matrix @ self._select(name, m, coordinates).T).T
            for name, matrix in interpolations.items()
        }


def prescribe_whole_states(
    field: str,
    given: ComponentValues | Mapping[str, ComponentValues],
    variables: Variables,
    reverse: bool = False,
) -> PrescribedValues:
    """Return the values at all points of some states, such as the initial values.

    `given` holds the formulas by state, or else those of the first state. `field` is their key in
    the spec, for messages.

    With `reverse`, the points are taken in reverse order, so that on periodic boundaries the
    formula is evaluated at the opposite side.
    """
    layout = variables.layout
    assignments = []
    for name, values in values_by_state(given, layout.states.names[0]).items():
        state = layout.states[name]
        points = np.arange(len(state.points))
        assignments += assign_components(field, state, values, points[::-1] if reverse else points)
    return PrescribedValues(assignments, variables)


def _evaluate_finite(assignment: Assignment, inputs: Mapping[str, Array]) -> Array:
    values = evaluate_at(assignment.text, assignment.positions, **inputs)
    if not np.isfinite(values).all():
        raise InputError(f"{assignment.spec_key}: {assignment.text} is not finite there")
    return np.asarray(values)
