"""Place a problem's inputs and states on its mesh, and interpolate them.

The *spec* is the parsed YAML description of a study. Its *inputs* are the parameters that vary
between samples, and its *states* are the unknowns of the PDE. Either is called a *field*. All the
inputs of one sample form one vector, the *flat row* `m`, and all its states form the flat row `u`
(see `field_sets.py`).

A `Layout` says which entry of these rows belongs to which point of the mesh. The solvers, the
networks, the file formats and the figures all share it. It needs no DOLFINx, so a trained network
can be used where no solver is installed.

A location inside the mesh is a cell number together with coordinates in the reference cell.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point, suggest
from reprolab.errors import InputError, prefix_errors
from reprolab.fields.field_sets import Field, FieldSet, FieldValues, Location
from reprolab.mesh import Mesh
from reprolab.mesh.cells.mapping import CellMaps, lagrange_element
from reprolab.mesh.cells.numbering import number_nodes, shape_function_values
from reprolab.mesh.sets.periodic import PeriodicBoundaries
from reprolab.spec.model import Spec
from reprolab.spec.sections.geometry import Geometry, Grid
from reprolab.spec.sections.inputs import FieldInput, Input, PiecewiseInput

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from reprolab.fields.morph import Morph


# A time step is posed as a steady problem with extra inputs. With u1 and u2 the states one and two
# steps back, the backward differentiation formula of `fem/transient/bdf2.py` is
#
#     du/dt = rate * (u - past),    past = u1 + lag * change,    change = u1 - u2.
#
# Here rate and lag are the formula's coefficients, which depend on the sizes of the steps.
# These are the names of the extra scalar inputs, in the order in which a flat row holds them.
TIME = "t"  # the time at the end of the step
RATE = "_rate"
LAG = "_lag"
TIME_ONE_BACK = "_last_t"  # the time of u1
TIME_TWO_BACK = "_t_before"  # the time of u2
STEP_SCALARS = (TIME, RATE, LAG, TIME_ONE_BACK, TIME_TWO_BACK)

# A smaller interpolation weight is the round-off of a basis function at another node.
_NEGLIGIBLE_WEIGHT = 1e-13
# A cell's centre on the edge between two blocks goes to the upper block, whichever way it was
# rounded. This fraction of a block's width is chosen above round-off and far below any cell's size.
_BLOCK_EDGE_TOLERANCE = 1e-9


def change_input_name(state: str) -> str:
    """Return the name of the time step's input that holds this state's `change`, u1 - u2."""
    return f"_change_{state}"


def past_input_name(state: str) -> str:
    """Return the name of the time step's input that holds this state's `past`."""
    return f"_past_{state}"


class Layout:
    """The mesh of a problem, with its inputs and states placed on it.

    Attributes
    ----------
    inputs, states
        The fields of the flat rows `m` and `u`. In a time-dependent problem, `u` holds the states
        at every saved time.
    problem, data, constants
        From the spec: the PDE, the settings of the training data, and the inputs of fixed value.
    grid
        The number of cells along each axis of a regular grid. None for any other mesh.
    blocks
        For each input that is constant on rectangular blocks, their number along each axis.
    periodicity
        The identification of opposite sides. Its `axes` are empty unless the mesh is periodic.
    morph
        The displacement of the mesh as a function of the inputs, or None if the body never moves.
        Every other position in a layout belongs to the unmoved body.
    times, end_time
        The saved times and the final time. They are empty and 0 for a steady problem.
    is_time_step
        Whether this is the layout of one time step, which has no saved times either.
    """

    def __init__(self, spec: Spec, mesh: Mesh) -> None:
        geometry = spec.geometry
        self.mesh = mesh
        self.data = spec.data
        self.problem = spec.problem
        self.constants = spec.constants
        self.grid = (
            geometry.refined_cells if isinstance(geometry, Grid) and not geometry.adaptive else None
        )
        self.blocks = {
            name: input_spec.blocks
            for name, input_spec in spec.distributions.items()
            if isinstance(input_spec, PiecewiseInput) and input_spec.blocks
        }
        with prefix_errors("geometry.periodic"):
            self.periodicity = PeriodicBoundaries(mesh, geometry.periodic)
        self.times = spec.time.times if spec.time else np.zeros(0)
        self.end_time = spec.time.end if spec.time else 0.0
        self.is_time_step = False
        # By degree: the nodes, each cell's node numbers, and for each node its *representative*,
        # the one that stands for all the nodes that periodicity identifies with it.
        self._numberings: dict[int, tuple[Array, Array, Array | None]] = {}

        inputs: list[Field] = []
        for name, input_spec in spec.distributions.items():
            inputs.append(self._input_field(name, input_spec, _total_size(inputs)))
        # With `named`, users see a dict of arrays by name, and otherwise the only field's array.
        self.inputs = FieldSet(tuple(inputs), named=spec.inputs is not None)
        self.morph = self._build_morph(geometry) if geometry.morph else None

        states: list[Field] = []
        for name, state in spec.problem.unknowns(mesh.dimension).items():
            start = _total_size(states)
            states.append(self.lagrange_field(state.degree, name, state.components, start))
        self._states_at_one_time = FieldSet(tuple(states), named=len(states) > 1)
        self.states = self._states_at_one_time
        if times := tuple(self.times.tolist()):
            trajectories = [
                replace(state, start=state.start * len(times), times=times) for state in states
            ]
            self.states = FieldSet(tuple(trajectories), self.states.named)

    def time_step_layout(self) -> Layout:
        """Return the layout of one time step, posed as a steady problem.

        Its inputs are the user's, then the step's scalars, then each state's `change`, and then
        each state's `past`.
        """
        inputs = list(self.inputs)
        for name in STEP_SCALARS:  # a `PiecewiseInput` with no blocks or regions is one number
            inputs.append(self._input_field(name, PiecewiseInput(), _total_size(inputs)))
        for input_name in (change_input_name, past_input_name):
            for state in self._states_at_one_time:
                start = _total_size(inputs)
                inputs.append(replace(state, name=input_name(state.name), start=start))
        step = copy(self)
        step.inputs = FieldSet(tuple(inputs), self.inputs.named)
        step.states = self._states_at_one_time
        step.times = self.times[:0]
        step.is_time_step = True
        return step

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached cell maps, because Basix's elements cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "maps"}

    @cached_property
    def maps(self) -> CellMaps:
        """The maps from the reference cell to each cell of the mesh."""
        return CellMaps(self.mesh)

    @property
    def cell_centres(self) -> Array:
        """The cells' centres, of shape (cells, 3)."""
        return self.positions(np.arange(len(self.mesh.cells)), self.maps.reference_centre[None])

    def positions(self, cells: Array, reference_points: Array) -> Array:
        """Return the physical coordinates of these locations, of shape (locations, 3)."""
        points = np.tile(self.mesh.points[0], (len(cells), 1))  # fills unused axes, as z in 2D
        points[:, : self.mesh.dimension] = self.maps.positions(cells, reference_points)
        return points

    @property
    def coordinates(self) -> Array:
        """A copy of the mesh's vertices, of shape (vertices, dimension)."""
        return self.mesh.points[:, : self.mesh.dimension].copy()

    @property
    def degree(self) -> int:
        """The highest polynomial degree among the states."""
        return max(state.degree for state in self.states)

    @cached_property
    def body_of_vertex(self) -> Array:
        """For each vertex, the number of its connected body. Periodic sides connect bodies."""
        pieces = self.mesh.component_of_vertex  # the connected components, ignoring periodicity
        if not self.periodicity.axes or not pieces.any():
            return pieces
        from scipy.sparse.csgraph import connected_components

        linked_pieces = pieces, pieces[self.periodicity.representatives(self.mesh.points)]
        graph = sparse_matrix((np.ones(len(pieces)), linked_pieces), (pieces.max() + 1,) * 2)
        _, body_of_piece = connected_components(graph, directed=False)
        return np.asarray(body_of_piece[pieces])

    def points(self, name: str) -> FieldValues:
        """Return the coordinates of the field that a user names, of shape (points, dimension).

        Unless a field has that name, "m" stands for all the inputs and "u" for all the states.
        Several fields give a dict by name.
        """
        fields = {field.name: field for field in (*self.inputs, *self.states)}
        if name in fields:
            return fields[name].coordinates
        if name not in ("m", "u"):
            raise InputError(f"no input or state is named {name!r}; {suggest(str(name), fields)}")
        field_set = self.inputs if name == "m" else self.states
        if len(field_set) == 1:
            return field_set[None].coordinates  # None selects the first field
        return {field.name: field.coordinates for field in field_set}

    def lagrange_field(
        self, degree: int, name: str = "", components: int = 1, start: int = 0
    ) -> Field:
        """Return a continuous Lagrange field whose entries begin at index `start` of a flat row."""
        if degree not in self._numberings:
            points, cells = number_nodes(self.mesh, degree)
            representatives = (
                self.periodicity.representatives(points) if self.periodicity.axes else None
            )
            self._numberings[degree] = points, cells, representatives
        points, cells, representatives = self._numberings[degree]
        dimension = self.mesh.dimension
        return Field(
            name, "points", degree, components, dimension, points, cells, start, representatives
        )

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Return the cell and the reference coordinates of each point. All must be in the mesh."""
        cells, reference_points = self.maps.locate(points)
        if (cells < 0).any():
            row = int(np.argmin(cells))
            point = (
                f"point {row}, {format_point(points[row])},"
                if len(points) > 1
                else format_point(points[0])
            )
            raise InputError(f"{point} is outside the mesh")
        return cells, reference_points

    def summary(self) -> str:
        """Describe the mesh and the shape of each field, in three indented lines."""

        def shapes(fields: FieldSet) -> str:
            return ", ".join(f"{field.name} {field.shape or '(a number)'}" for field in fields)

        cells = f"{len(self.mesh.cells):,} {self.mesh.cell_type} cells"
        return (
            f"  mesh: {self.mesh.dimension}D, {cells}, {self.mesh.vertex_count:,} nodes\n"
            f"  inputs: {shapes(self.inputs)}\n  states: {shapes(self.states)}"
        )

    def interpolation_matrix(
        self, field: Field, cells: Array, reference_points: Array
    ) -> csr_array:
        """Return the matrix (locations, field's points) that evaluates a field at locations."""
        weights = shape_function_values(self.mesh.cell_type, field.degree, reference_points)
        row_starts = np.arange(len(cells) + 1) * weights.shape[1]
        entries = weights.ravel(), field.cells[cells].ravel(), row_starts
        return sparse_matrix(entries, (len(cells), len(field.points)))

    def transfer_matrix(self, source: Field, target: Field) -> csr_array:
        """Return the matrix (target's points, source's points) that interpolates between fields.

        Where the source is discontinuous, a point gets the mean over the cells that share it.
        """
        shape = len(target.points), len(source.points)
        if source.location == "scalar":
            # Copy the number exactly. A rounded mean could flip a comparison with it in a formula.
            count = len(target.points)
            return sparse_matrix(
                (np.ones(count), np.zeros(count, int), np.arange(count + 1)), shape
            )
        reference_points = np.asarray(lagrange_element(self.mesh.cell_type, target.degree).points)
        cell_weights = shape_function_values(self.mesh.cell_type, source.degree, reference_points)
        target_nodes, source_nodes = np.nonzero(np.abs(cell_weights) > _NEGLIGIBLE_WEIGHT)
        # On a periodic side, the mean includes the cells at the opposite side. `periodic_cells`
        # lists each cell's nodes with every node replaced by its representative.
        averages_across_sides = target.periodic_representatives is not None and not source.degree
        target_cells = target.periodic_cells if averages_across_sides else target.cells
        rows = target_cells[:, target_nodes]
        columns = source.cells[:, source_nodes]
        cells_per_point = np.bincount(target_cells.ravel())
        weights = cell_weights[target_nodes, source_nodes] / cells_per_point[rows]
        matrix = sparse_matrix((weights.ravel(), (rows.ravel(), columns.ravel())), shape)
        return matrix[target.periodic_representatives] if averages_across_sides else matrix

    def _build_morph(self, geometry: Geometry) -> Morph:
        from reprolab.fields.morph import Morph  # it imports SciPy, which is slow to load

        return Morph(geometry, self.mesh, self.inputs, self.periodicity)

    def _input_field(self, name: str, input_spec: Input, start: int) -> Field:
        """Place an input at the vertices, or as a constant in each cell or zone (region or block).

        A `FieldInput` is a random field. Any other input is one number, or several.
        """
        mesh = self.mesh
        if isinstance(input_spec, FieldInput) and input_spec.at == "nodes":
            return self.lagrange_field(1, name, start=start)
        centres = self.cell_centres
        location: Location
        if isinstance(input_spec, FieldInput) or input_spec.at == "cells":
            location = "cells"
            points = centres
            point_of_cell = np.arange(len(centres))
        elif input_spec.regions:
            location = "zones"
            points = np.empty((len(input_spec.regions), 3))
            point_of_cell = np.empty(len(centres), np.int64)
            cell_sizes = np.abs(self.maps.determinants())
            for zone, region in enumerate(input_spec.regions):
                cells = mesh.regions[region]
                points[zone] = np.average(centres[cells], axis=0, weights=cell_sizes[cells])
                point_of_cell[cells] = zone
        else:
            location = "zones" if input_spec.blocks else "scalar"
            counts = input_spec.blocks or (1,) * mesh.dimension
            points, point_of_cell = _divide_into_blocks(mesh, centres, counts)
        # The field is piecewise constant: it has the degree 0, and one component.
        return Field(name, location, 0, 1, mesh.dimension, points, point_of_cell[:, None], start)


def sparse_matrix(entries: Any, shape: tuple[int, int]) -> csr_array:
    """Build SciPy's `csr_array`, whose import would double the time that commands take to start."""
    from scipy.sparse import csr_array

    return csr_array(entries, shape=shape)


def interpolate(matrix: csr_array, field: Field, batch: Array) -> Array:
    """Apply an interpolation matrix (locations, field's points) to a field in a batch of flat rows.

    The result has the shape (samples, [times,] locations[, components]).
    """
    location_count = matrix.shape[0]
    snapshots = batch[:, field.row_slice].reshape(-1, len(field.points), field.components)
    columns = matrix @ snapshots.swapaxes(0, 1).reshape(len(field.points), -1)
    values = columns.reshape(location_count, len(snapshots), field.components).swapaxes(0, 1)
    component_axis = field.shape[len(field.time_axis) + 1 :]
    shape = (len(batch), *field.time_axis, location_count, *component_axis)
    return np.ascontiguousarray(values).reshape(shape)


def _total_size(fields: list[Field]) -> int:
    return sum(field.size for field in fields)


def _divide_into_blocks(mesh: Mesh, centres: Array, counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Divide the mesh's bounding box into equal blocks, which are numbered with x fastest.

    Return the blocks' centres, of shape (blocks, 3), and the block that holds each cell's centre.
    """
    axes = slice(mesh.dimension)
    origin = mesh.points[:, axes].min(axis=0)
    widths = np.ptp(mesh.points[:, axes], axis=0) / counts
    cell_indices = ((centres[:, axes] - origin) / widths + _BLOCK_EDGE_TOLERANCE).astype(int)
    cell_indices = cell_indices.clip(0, np.subtract(counts, 1))
    block_of_cell = np.ravel_multi_index(tuple(cell_indices.T), counts, order="F")
    block_indices = np.transpose(np.unravel_index(np.arange(np.prod(counts)), counts, order="F"))
    block_centres = np.tile(mesh.points[0], (len(block_indices), 1))
    block_centres[:, axes] = origin + (block_indices + 0.5) * widths
    return block_centres, np.asarray(block_of_cell)
