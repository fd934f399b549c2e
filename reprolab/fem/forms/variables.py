"""A problem's inputs and unknowns as UFL functions, and the place of their values in flat vectors.

The *inputs* m are the parameters and fields that vary between samples, and the *states* u are the
unknown fields. reprolab stores each as one flat vector, in an order that a `Layout` describes and
that is independent of DOLFINx's numbering. A compiled form reads one *row*: m followed by u, and
then the coordinates of the mesh if it moves. An *entry* is an index into such a vector.
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from reprolab.base.arrays import Array
from reprolab.fem.forms.calculus import to_ufl
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.moving_mesh import Change, MovingMesh
from reprolab.fem.forms.shape_derivative import MeshCoordinates
from reprolab.fem.forms.time_derivatives import Clock
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import TIME, Layout
from reprolab.spec.expressions.parser import ExpressionTree, parse


class Space:
    """The function space of one field, or the mixed space of several.

    The fields' values lie in a flat vector of length `size`, which by default ends with the last
    field. Optionally, equivalent nodes of periodic boundaries are joined into one entry.
    """

    def __init__(
        self,
        domain: Domain,
        fields: Iterable[Field],
        size: int | None = None,
        join_periodic: bool = True,
    ) -> None:
        self.domain = domain
        self.fields = tuple(fields)
        self.size = self.fields[-1].row_slice.stop if size is None else size
        elements = [
            basix.ufl.element(
                "Lagrange" if field.degree else "DG",
                domain.mesh.cell_type,
                field.degree,
                shape=field.shape[1:] or None,  # a field's shape is (nodes[, components])
            )
            for field in self.fields
        ]
        element = basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0]
        self.dolfinx = fem.functionspace(domain.dolfinx, element)
        # For each field, the node numbers of each cell. In `periodic_cells`, equivalent nodes have
        # the same number.
        self.cells = [
            field.periodic_cells if join_periodic else field.cells for field in self.fields
        ]
        # The entries of each cell's degrees of freedom, of shape (cells, dofs of the element).
        self.cell_entries: Array = np.hstack(
            [
                field.entries(cells).reshape(len(cells), -1)
                for field, cells in zip(self.fields, self.cells, strict=True)
            ]
        )

    def by_name(self, function: Any) -> dict[str, Any]:
        """Split a function or test function of this space into its fields."""
        pieces = ufl.split(function) if len(self.fields) > 1 else [function]
        return {field.name: piece for field, piece in zip(self.fields, pieces, strict=True)}

    @cached_property
    def entry_of_dof(self) -> Array:
        """For each of DOLFINx's degrees of freedom, its entry in the flat vector."""
        dofmap = self.dolfinx.dofmap
        dofs = dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs)  # bs is the block size.
        entries = np.empty(dofs.max() + 1, np.int64)
        # DOLFINx reorders the cells, and `original_cell_numbers` gives our number for each.
        entries[dofs.reshape(len(dofs), -1)] = self.cell_entries[self.domain.original_cell_numbers]
        return entries


class _SymbolicFunction(fem.Function):  # type: ignore[misc]
    def evaluate(self, *_: Any) -> Any:
        """Refuse to act as a number, as in math.cos(u), where UFL would recurse without end."""
        raise TypeError(
            "inputs, states and t are symbols, not numbers; use UFL's functions on them"
        )


class Variables:
    """Everything that a weak form is written in.

    Attributes
    ----------
    domain
        The mesh, with its coordinates and integration measures.
    u, v, m
        The states, their test functions and the inputs, as UFL by name. Even a scalar input is a
        function: a piecewise constant one, whose cells all share one entry.
    state, space
        The one (mixed) function that `u` is split from, and its space.
    spaces
        The `Space` of `state`, of each input, and of `coordinates`.
    moving_mesh, coordinates
        With `geometry.morph`: the mesh's coordinates as a function of the inputs, and the symbol by
        which forms are differentiated with respect to them. Otherwise both are None.
    row_size
        The length of a row.
    in_lanes
        Whether forms are compiled to assemble several samples at once, one in each SIMD lane.
    """

    def __init__(self, layout: Layout, in_lanes: bool = False) -> None:
        self.in_lanes = in_lanes
        self.layout = layout
        self.domain = Domain(layout.mesh, layout.periodicity.facet_indices)
        self.space = Space(self.domain, layout.states)
        self.state = _SymbolicFunction(self.space.dolfinx)
        self.u = self.space.by_name(self.state)
        self.v = self.space.by_name(ufl.TestFunction(self.space.dolfinx))
        self.m: dict[str, Any] = {}
        self.spaces = {self.state: self.space}
        self._offsets = {self.state: layout.inputs.size}  # of each function's flat vector in a row
        self.row_size = layout.inputs.size + self.space.size
        self._direction_count = 0
        for field in layout.inputs:
            space = Space(self.domain, [field], layout.inputs.size, join_periodic=False)
            function = _SymbolicFunction(space.dolfinx)
            self.m[field.name] = function
            self.spaces[function] = space
            self._offsets[function] = 0
        self.moving_mesh: MovingMesh | None = None
        self.coordinates: Any = None
        if layout.morph:
            self.moving_mesh = MovingMesh(layout, layout.morph)
            space = Space(self.domain, [self.moving_mesh.field])
            self.coordinates = MeshCoordinates(space.dolfinx)
            self.spaces[self.coordinates] = space
            self._offsets[self.coordinates] = self.row_size
            self.row_size += space.size
        # The layout of a single time step gets a clock, which offers t and time derivatives.
        if layout.is_time_step:
            self.domain.clock = Clock(self.state, self.u, self.m)

    @property
    def unmoved(self) -> Self:
        """These variables for assembling on the unmoved body, whose rows hold no coordinates."""
        unmoved = copy(self)
        unmoved.moving_mesh = unmoved.coordinates = None
        return unmoved

    @property
    def user_inputs(self) -> dict[str, Any]:
        """The inputs that the user declared.

        A time step is posed as a steady problem with further inputs, which follow the user's: t,
        then the coefficients of the time-stepping formula, and the earlier states.
        """
        count = list(self.m).index(TIME) if self.layout.is_time_step else None
        return dict(list(self.m.items())[:count])

    @property
    def differentiable_inputs(self) -> list[Any]:
        """The user's inputs and, in a time step, those that hold the earlier states."""
        clock = self.domain.clock
        return [*self.user_inputs.values(), *(clock.history if clock else ())]

    def expression(
        self,
        formula: ExpressionTree,
        definitions: Mapping[str, ExpressionTree] | None = None,
        /,
        **extra: Any,
    ) -> Any:
        """Translate a formula from the study's YAML file, given as text or parsed, into UFL.

        It may use the states, the inputs, x, y, z, the normal, the further formulas in
        `definitions`, and the UFL expressions in `extra`.
        """
        names = self.u | self.m | self.domain.position | self.domain.normal | extra
        tree = parse(formula) if isinstance(formula, str) else formula
        return to_ufl(tree, names, definitions or {})

    def vector(self, formulas: tuple[str, ...]) -> Any:
        """Return a UFL vector with one formula for each component."""
        return ufl.as_vector([self.expression(formula) for formula in formulas])

    def cell_entries(self, function: Any) -> Array:
        """Return where in a row each cell finds the function's values, as (cells, dofs)."""
        return self.spaces[function].cell_entries + self._offsets[function]

    def copy_to_dolfinx(self, row: Array) -> None:
        """Store a row in the DOLFINx functions, for forms that DOLFINx itself assembles."""
        for function, space in self.spaces.items():
            function.x.array[:] = row[self._offsets[function] + space.entry_of_dof]
        if self.moving_mesh:
            mesh = self.domain.dolfinx
            coordinates = row[self._offsets[self.coordinates] :][: self.moving_mesh.field.size]
            points = coordinates.reshape(-1, mesh.geometry.dim)
            mesh.geometry.x[:, : mesh.geometry.dim] = points[mesh.geometry.input_global_indices]

    def row(self, m: Array, u: Array | None = None) -> Array:
        """Concatenate inputs and state into one row. Both may have a leading batch axis.

        Without `u`, the state is zero, and `m` must be a single sample. If the mesh moves, the row
        ends with its coordinates, which are NaN for a sample with an inverted cell.
        """
        parts = [m, np.zeros(self.space.size) if u is None else u]
        if self.moving_mesh:
            parts.append(self.moving_mesh.coordinates(m))
        return np.concatenate(parts, axis=-1)

    def unmoved_row(self, m: Array, u: Array | None = None) -> Array:
        """Return one sample's row with the unmoved mesh, for inputs that are made up."""
        row = self.unmoved.row(m, u)
        return np.append(row, self.moving_mesh.unmoved) if self.moving_mesh else row

    def derivative_rows(
        self, z: Array, directions: Sequence[Array]
    ) -> list[tuple[int, Array, list[Array]]]:
        """Return (order, row, inner) for each term of a derivative along `directions` and one more.

        `z` is m followed by u, and a direction is as long as z or as m. `row` is for a form that
        has `order` directions (see `with_direction`). On a fixed mesh there is a single term.
        Otherwise the terms are those of `MovingMesh.chain_rule`, which explains `inner`.
        """
        row = self.row(*np.split(z, [self.layout.inputs.size], axis=-1))
        if not self.moving_mesh:
            changes = [Change(direction, z[..., :0]) for direction in directions]
            return [(len(changes), self.append_changes(row, changes), [])]
        return [
            (len(outer), self.append_changes(row, outer), inner)
            for outer, inner in self.moving_mesh.chain_rule(z, directions)
        ]

    def append_changes(self, row: Array, changes: Sequence[Change]) -> Array:
        """Continue a row, or a batch of rows, with directions. Each fills `row_size` entries."""
        if not changes:
            return row
        start = row.shape[-1]
        longer = np.zeros((*row.shape[:-1], start + len(changes) * self.row_size))
        longer[..., :start] = row
        for of_z, of_coordinates in changes:
            stop = start + self.row_size
            longer[..., start : start + of_z.shape[-1]] = of_z
            longer[..., stop - of_coordinates.shape[-1] : stop] = of_coordinates
            start = stop
        return longer

    def with_direction(self) -> tuple[Self, dict[Any, Any]]:
        """Return a copy for directional derivatives, whose rows continue with a row's change.

        The second result maps the state, each input and any `coordinates` to the UFL function of
        its change.
        """
        extended = copy(self)
        extended.spaces = dict(self.spaces)
        extended._offsets = dict(self._offsets)
        extended._direction_count += 1
        start = extended._direction_count * self.row_size
        changes = {}
        moving = [self.coordinates] if self.moving_mesh else []
        for function in (self.state, *self.m.values(), *moving):
            change = fem.Function(self.spaces[function].dolfinx)
            changes[function] = change
            extended.spaces[change] = self.spaces[function]
            extended._offsets[change] = start + self._offsets[function]
        return extended, changes
