"""Test whether a maximum or a point value is finite, by refining the mesh around it repeatedly.

At a singularity, such as the stress in a sharp inner corner, the computed value grows without limit
as the cells shrink, so no mesh gives a meaningful number. A finite value's changes die out instead.
The test is our own, and its constants are choices that trade missed singularities against false
alarms and time.

`m` and `u` are one sample's inputs and solution, each as one flat array. A "spot" is a location
around which the mesh is refined. A quantity's "offset" is its value for a uniform solution at the
problem's reference level, such as a wall's 300 K. Growth is measured with the offset subtracted.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError, ignore_warnings
from reprolab.fem.functionals.points import CELL_TOLERANCE
from reprolab.fem.model import FemModel
from reprolab.fem.refinement.splitting import (
    project_to_geometry,
    split_cells,
    vertex_prolongation,
)
from reprolab.fem.refinement.trial_models import free_trial_models, trial_model
from reprolab.fields.derived.pointwise import PointEvaluator
from reprolab.fields.layout import Layout, interpolate
from reprolab.mesh import Mesh, with_true_shape
from reprolab.mesh.cells.mapping import CellMaps, search_tree
from reprolab.mesh.refinement.refinement_maps import split_into_simplices
from reprolab.model.results import PeakCheck
from reprolab.spec.checks.singular_peaks import peak_quantities
from reprolab.spec.sections.evaluation import PointValue

_SOLVES_PER_TEST = 3  # the fewest that give two changes to compare
_HALVINGS_PER_SOLVE = 2
_HALVINGS_BEFORE_RETEST = 6
# A value is singular if its last change is more than this fraction of the change before. A finite
# value's changes fall to a quarter or less from one solve to the next, and those of a logarithmic
# singularity stay the same.
_MIN_CHANGE_RATIO = 0.6
_MIN_RELATIVE_CHANGE = 0.025  # and if that change is at least this fraction of the value
_MAX_RESOLVED_CHANGE = 0.05  # a finite value that changes by a larger fraction gets a warning
_MAX_SPOTS = 4  # for one maximum, since its singular spot may not be the highest on a coarse mesh
_MIN_SPOT_DISTANCE = 0.15  # between two spots, as a fraction of the mesh's extent
_MIN_SPOT_HEIGHT = 0.4  # as a fraction of the way from the lowest value to the highest
_COORDINATE_ROUND_OFF = 1e-9  # relative to the mesh's extent, or to a reference cell


def check_peaks(model: FemModel, m: Array) -> dict[str, PeakCheck]:
    """Test each quantity that could be singular, on shared meshes. A growth of 0 means finite."""
    names = peak_quantities(model.spec)
    if not names:
        return {}
    try:
        with ignore_warnings():
            return _check(model, names, m)
    except (InputError, SolveError) as error:
        untested = PeakCheck(0.0, np.zeros(model.mesh.dimension), why_untested=str(error))
        return dict.fromkeys(names, untested)
    finally:
        free_trial_models(model.layout)  # releases the memory of the models on the refined meshes


def _check(model: FemModel, names: list[str], m: Array) -> dict[str, PeakCheck]:
    refinement = _LocalRefinement(model, names, m)
    growths = refinement.measure_growths()
    if any(growths.values()):
        # A thin layer looks singular too, until the cells resolve it. So a growth must persist.
        refinement.halve(_HALVINGS_BEFORE_RETEST)
        retested = refinement.measure_growths()
        growths = {name: retested[name] if growths[name] else 0.0 for name in names}
    round_off = _COORDINATE_ROUND_OFF * _extent(model.mesh)
    checks = {}
    for name in names:
        spot = refinement.spots[name][0]
        location = np.where(np.abs(spot) < round_off, 0, spot)
        unresolved = refinement.values_if_unresolved(name)
        checks[name] = PeakCheck(growths[name], location, unresolved_values=unresolved)
    return checks


class _LocalRefinement:
    """A mesh that becomes ever finer around the spots of the named quantities.

    Attributes
    ----------
    spots
        For each quantity, a (spots, dimension) array with the highest spot first.
    """

    def __init__(self, model: FemModel, names: list[str], m: Array) -> None:
        self._model = model
        self._names = names
        self._m = m
        (u,), (values,) = model.solve_with_quantities(m[None])
        is_tested = [name in names for name in model.quantities]
        self._original_values = self._latest_values = values[is_tested]
        self._offsets = model.quantity_offsets(m[None], u[None])[0, is_tested]
        self.spots = {}
        # For each point value, the largest magnitude around the point on the original mesh. A value
        # near zero may seem to grow fast, but it is no singularity while it stays below this.
        self._point_scales = {}
        for name, offset in zip(names, self._offsets, strict=True):
            quantity = model.spec.evaluation.quantities[name]
            if isinstance(quantity, PointValue):
                self.spots[name] = point = np.array([quantity.at])
                self._point_scales[name] = _largest_around(model, name, m, u, point, offset)
            else:
                self.spots[name] = _highest_spots(model, name, m, u)
        # `_ancestors` gives, for each cell of `_mesh`, the cell of the original mesh that holds it.
        # `with_true_shape` lets new points be projected onto the circles of a plate's holes.
        self._mesh, self._ancestors = split_into_simplices(
            with_true_shape(model.mesh, model.spec.geometry)
        )

    def halve(self, times: int) -> None:
        """Halve the cells around all the spots, this many times."""
        geometry = self._model.spec.geometry
        for _ in range(times):
            marked = [
                _cells_around(self._mesh, spots, with_containing=name in self._point_scales)
                for name, spots in self.spots.items()
            ]
            cells = np.unique(np.concatenate(marked))
            mesh, parents = split_cells(self._mesh, cells, geometry.periodic)
            self._mesh = project_to_geometry(mesh, geometry)
            self._ancestors = self._ancestors[parents]

    def measure_growths(self) -> dict[str, float]:
        """Refine further, and return each quantity's growth per halving, or 0 if it is finite."""
        levels = [self._refine_and_solve() for _ in range(_SOLVES_PER_TEST)]
        growths = {}
        for name, values in zip(self._names, (np.array(levels) - self._offsets).T, strict=True):
            is_significant = abs(values[-1]) >= self._point_scales.get(name, 0)
            growths[name] = _growth_per_halving(values) if is_significant else 0.0
        return growths

    def values_if_unresolved(self, name: str) -> tuple[float, float] | None:
        """Return a quantity on the original mesh and on the finest, if those are far apart."""
        index = self._names.index(name)
        original, latest = self._original_values[index], self._latest_values[index]
        offset = self._offsets[index]
        scale = max(abs(original - offset), abs(latest - offset), self._point_scales.get(name, 0))
        return (original, latest) if abs(latest - original) > _MAX_RESOLVED_CHANGE * scale else None

    def _refine_and_solve(self) -> Array:
        """Return the quantities on the next finer mesh, and find each maximum's spots on it."""
        self.halve(_HALVINGS_PER_SOLVE)
        spec = self._model.spec
        finer = trial_model(spec, Layout(spec, self._mesh), self._names)
        m = _prolong_inputs(self._model.layout, self._m, finer.layout, self._ancestors)
        (u,), (self._latest_values,) = finer.solve_with_quantities(m[None])
        for name in self.spots.keys() - self._point_scales.keys():
            self.spots[name] = _highest_spots(finer, name, m, u)
        return np.asarray(self._latest_values)


def _growth_per_halving(values: Array) -> float:
    """Return the relative growth of three successive values, or 0 if they are converging."""
    earlier_change, change = np.diff(values)
    latest = values[-1]
    is_growing = change * latest > _MIN_RELATIVE_CHANGE * latest**2  # in magnitude
    is_persistent = abs(change) > _MIN_CHANGE_RATIO * abs(earlier_change)
    if not (is_growing and is_persistent):
        return 0.0
    return float(abs(latest / values[-2]) ** (1 / _HALVINGS_PER_SOLVE) - 1)


def _expression_of(model: FemModel, name: str) -> PointEvaluator:
    """Return the evaluator of the formula whose maximum or point value is this quantity."""
    expression = model.quantities[name].pointwise
    if expression is None:
        raise ValueError(f"{name} is neither a maximum nor a point value")
    return expression


def _highest_spots(model: FemModel, name: str, m: Array, u: Array) -> Array:
    """Return the vertex with the highest value, and a few others that are high and far apart."""
    expression = _expression_of(model, name)
    places = expression.places  # cells, with reference coordinates in them
    is_vertex = (
        np.abs(places.reference_coordinates - places.reference_coordinates.round())
        < _COORDINATE_ROUND_OFF
    ).all(axis=1)
    points = model.layout.maps.positions(places.cells, places.reference_coordinates)[is_vertex]
    # `system_rows` gives a row for each saved time, or one row for a steady problem. The evaluator
    # returns (formulas, rows, places), and has a single formula here.
    values_by_time = expression(*model.system_rows(m, u))[0]
    values = values_by_time.max(axis=0)[is_vertex]
    min_distance = _MIN_SPOT_DISTANCE * _extent(model.mesh)
    is_candidate = values >= values.max() - (1 - _MIN_SPOT_HEIGHT) * np.ptp(values)
    spots: list[Array] = []
    while is_candidate.any() and len(spots) < _MAX_SPOTS:
        spots.append(points[is_candidate][values[is_candidate].argmax()])
        is_candidate &= np.linalg.norm(points - spots[-1], axis=1) > min_distance
    return np.array(spots) if spots else points[:1]


def _cells_around(mesh: Mesh, spots: Array, with_containing: bool) -> Array:
    """Return the cells at each spot's nearest vertex, and optionally those that contain a spot."""
    _, vertices = search_tree(mesh.points[:, : mesh.dimension]).query(spots)
    cells = np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1))
    if not with_containing:
        return cells
    _, nearby_cells, _, distance_outside = CellMaps(mesh).nearby_cells(spots)
    return np.union1d(cells, nearby_cells[distance_outside <= CELL_TOLERANCE])


def _largest_around(
    model: FemModel, name: str, m: Array, u: Array, point: Array, offset: float
) -> float:
    """Return the largest magnitude of the expression less its offset, in the cells at a point."""
    formulas = _expression_of(model, name).formulas
    cells = _cells_around(model.mesh, point, with_containing=True)
    expression = PointEvaluator(formulas, formulas.at_nodes(cells))
    return float(np.abs(expression(*model.system_rows(m, u)) - offset).max())


def _prolong_inputs(coarse: Layout, m: Array, fine: Layout, ancestors: Array) -> Array:
    """Return the same inputs on the finer mesh. A `Layout` locates each input (`part`) in m."""
    inputs = []
    for part in coarse.inputs:
        if part.location == "points":
            prolongation = vertex_prolongation(coarse, fine, ancestors)
            inputs.append(interpolate(prolongation, part, m[None])[0])
        elif part.location == "cells":
            inputs.append(m[part.row_slice][ancestors])
        else:  # a scalar, or one value for each zone of the domain
            inputs.append(m[part.row_slice])
    return np.concatenate(inputs) if inputs else m


def _extent(mesh: Mesh) -> float:
    """Return the longest side of the mesh's bounding box."""
    return float(np.ptp(mesh.points, axis=0).max())
