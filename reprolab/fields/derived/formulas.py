"""Parses formulas of a solution, such as a stress, and chooses the points at which to take them.

A formula may use the position, the *inputs* (the parameters that vary between samples), the
*states* (unknown fields) and the states' derivatives. An `ExpressionTree` is a parsed formula, and
a *jump* is a condition or a sign() in it. The *places* are the points of evaluation, and a *side*
is one facet of one cell.

A `layout` holds the mesh, the `maps` from the reference cell to its cells, and a `Field` for each
input and state. A field's `cells` lists the indices of its points in each cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.materials import coefficient_jumps, depends_only_on_position, jumps_in
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.mesh.cells.facets import split_facet_indices, unit_normals
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.spec.expressions.parser import ExpressionTree, evaluate_at, free_variables, parse
from reprolab.spec.sections.base import NORMAL_NAMES
from reprolab.spec.sections.evaluation import ComponentQuantity, state_names

# A jump is evaluated this fraction of the way from a point to its cell's centre. The choice is
# above the rounding of coordinates, and too small to cross another jump.
_INWARD_FRACTION = 1e-6


@dataclass(frozen=True)
class CellPoints:
    """Points that each belong to one cell, so that a discontinuous field has one value there."""

    cells: Array  # shape (places,)
    reference_coordinates: Array  # coordinates in the reference cell, of shape (places, dimension)
    sides: Array | None = None  # the boundary facet of each, if a formula may use the normal

    def __getitem__(self, selection: Array) -> CellPoints:
        sides = None if self.sides is None else self.sides[selection]
        return CellPoints(self.cells[selection], self.reference_coordinates[selection], sides)


class Formulas:
    """Parsed formulas, with the inputs and states that they use.

    `quantity` says which state and component the name `u` stands for. Each jump that depends on the
    position alone is replaced by a name, so that a fixed mesh evaluates it once for all samples.
    """

    def __init__(
        self, recovery: GradientRecovery, texts: Sequence[str], quantity: ComponentQuantity
    ) -> None:
        self.recovery = recovery
        layout = recovery.layout
        dimension = layout.mesh.dimension
        trees = [parse(text) for text in texts]
        # These are named formulas that the problem provides, such as a stress.
        definitions = layout.problem.derived_expressions(dimension, layout.inputs.names)
        self._names = {name for tree in trees for name in free_variables(tree, definitions)}
        meanings = state_names(quantity, layout.problem.unknowns(dimension), dimension)
        # By name: the state, its component, and the axis of the derivative or None.
        self.state_variables = {
            name: meanings[name] for name in sorted(self._names & meanings.keys())
        }
        input_names = self._names - meanings.keys()
        self.inputs = [field for field in layout.inputs if field.name in input_names]

        jumps = (jump for tree in (*trees, *definitions.values()) for jump in jumps_in(tree))
        self.names_of_jumps = {jump: f"_{jump}" for jump in jumps if depends_only_on_position(jump)}
        self.trees = [self._with_named_jumps(tree) for tree in trees]
        self.definitions = {
            name: self._with_named_jumps(tree) for name, tree in definitions.items()
        }

    @property
    def has_gradients(self) -> bool:
        return any(axis is not None for _, _, axis in self.state_variables.values())

    @property
    def has_normals(self) -> bool:
        return bool(self._names & set(NORMAL_NAMES))

    @property
    def has_positions(self) -> bool:
        """Whether a formula uses x, y or z, in a jump or elsewhere."""
        return bool(self._names & set("xyz"))

    def geometric_values(self, places: CellPoints) -> dict[str, Array]:
        """Return the coordinates, the normals and the named jumps, on the unmoved mesh."""
        layout = self.recovery.layout
        points = layout.positions(places.cells, places.reference_coordinates)
        values = self.position_values(points, layout.cell_centres[places.cells])
        if places.sides is not None and self.has_normals:
            normals = unit_normals(layout.maps, places.sides, places.reference_coordinates)
            values |= dict(zip(NORMAL_NAMES, normals.T, strict=False))
        return values

    def position_values(self, points: Array, centres: Array) -> dict[str, Array]:
        """Return x, y, z and the named jumps, given (points, 3) and the centres of their cells.

        A jump takes its value on the side of the point's own cell. One in a material coefficient
        takes it at the cell's centre, as the cell's material does.
        """
        just_inside = points + _INWARD_FRACTION * (centres - points)
        material_jumps = coefficient_jumps(self.recovery.layout)
        values = dict(zip("xyz", points.T, strict=True))
        for jump, name in self.names_of_jumps.items():
            values[name] = evaluate_at(jump, centres if jump in material_jumps else just_inside)
        return values

    def at_nodes(self, cells: Array | None = None, sides: Array | None = None) -> CellPoints:
        """Return the Lagrange nodes of some boundary facets, of some cells, or of the whole mesh.

        A node appears once for each value that the formulas may have there.
        """
        layout = self.recovery.layout
        element = lagrange_element(layout.mesh.cell_type, layout.degree)
        if sides is None:
            cells = np.arange(len(layout.mesh.cells)) if cells is None else cells
            local_nodes = np.tile(np.arange(element.dim), (len(cells), 1))
        else:
            cells, facets = split_facet_indices(layout.mesh, sides)
            local_nodes = np.array(element.entity_closure_dofs[-2])[facets]  # those on each facet
            sides = np.repeat(sides, local_nodes.shape[1])
        cells = np.repeat(cells, local_nodes.shape[1])
        local_nodes = local_nodes.ravel()
        places = CellPoints(cells, np.asarray(element.points)[local_nodes], sides)

        # Places are the same if they agree in node, material, cellwise inputs, jumps and normal.
        # `split_nodes` numbers a node separately for each material that meets there.
        keys = [self.recovery.split_nodes(layout.degree).cells[cells, local_nodes]]
        keys += [field.cells[cells, 0] for field in self.inputs if field.degree == 0]
        geometric = self.geometric_values(places)
        keys += [values for name, values in geometric.items() if name not in ("x", "y", "z")]
        # Normals and jumps that agree on the unmoved mesh may differ on a moved one.
        if layout.morph and self.has_normals and sides is not None:
            keys.append(sides)
        if layout.morph and self.has_positions and self.names_of_jumps:
            keys.append(cells)
        return places[np.unique(np.column_stack(keys), axis=0, return_index=True)[1]]

    def _with_named_jumps(self, tree: ExpressionTree) -> ExpressionTree:
        if tree in self.names_of_jumps:
            return self.names_of_jumps[tree]
        if isinstance(tree, tuple):  # an operation, followed by its operands
            return (tree[0], *map(self._with_named_jumps, tree[1:]))
        return tree
