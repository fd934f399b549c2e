"""Observations of a body whose shape depends on the inputs, and their derivatives.

A sensor stays at its coordinates while the mesh moves past it, since the motion of the inner nodes
is arbitrary. Its value then depends on the inputs m directly, as well as through the state u: if
the mesh is displaced by d at the sensor, the value changes by -grad(u) . d. The exception is a
sensor on a surface that the morph moves, which moves with it (see `attached_sensors.py`).
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.fields.locating import FixedPoints
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.model.finite_element import FiniteElementModel
from reprolab.questions.inference.attached_sensors import find_attachments
from reprolab.questions.inference.observations import Observations, observable_columns


@dataclass(frozen=True)
class Readings:
    """What the sensors read in a batch of samples.

    The matrices are the derivatives of `values.ravel()`: by `u.ravel()`, and by the displacements
    of all samples' geometry points.
    """

    values: Array  # (samples, observations)
    is_inside: Array  # likewise: whether the sensor is in the moved body, so that its value is real
    by_states: csr_array
    by_displacements: csr_array


class MovingSensors:
    """Predicts observations from the inputs and the states of a model that has a morph.

    With `enriched`, the states are those of the model of the next higher degree.
    """

    def __init__(
        self, observations: Observations, model: FiniteElementModel, enriched: bool = False
    ) -> None:
        layout = model.enriched_layout if enriched else model.layout
        if layout.morph is None:
            raise ValueError("the model has no morph")
        self._layout = layout
        self._morph = layout.morph
        self._observations = observations
        self._scales = np.ones(len(observations.columns))
        self._times = np.searchsorted(layout.times, observations.points[:, -1])  # 0 if steady
        points, self._sensor_of = np.unique(
            observations.points[:, : layout.mesh.dimension], axis=0, return_inverse=True
        )
        attachments = find_attachments(model, points)  # both models have the same cells
        self._cells, self._local = attachments.cells, attachments.local
        self._is_fixed = ~attachments.is_attached
        self._locator = FixedPoints(layout, points[self._is_fixed])

    def scaled(self, factors: Array) -> Self:
        """Return sensors whose observations are multiplied by these factors."""
        sensors = copy(self)
        sensors._scales = self._scales * factors
        return sensors

    @np.errstate(all="ignore")
    def read(self, m: Array, u: Array) -> Readings:
        """Evaluate the observations. Any whose sensor is outside the body is extrapolated."""
        layout, mesh = self._layout, self._morph.mesh
        displacements = np.nan_to_num(self._morph.displacements(m), posinf=0, neginf=0)
        cells, local = np.tile(self._cells, (len(m), 1)), np.tile(self._local, (len(m), 1, 1))
        is_inside = np.ones(cells.shape, bool)
        fixed = self._is_fixed
        cells[:, fixed], local[:, fixed], is_inside[:, fixed] = self._locator.locate(displacements)
        count = len(self._sensor_of)
        shape = len(m) * count, u.size
        by_states = csr_array(shape)
        # From here on, there is a row for each sample and observation.
        samples, observed = np.divmod(np.arange(shape[0]), count)
        sensors = self._sensor_of[observed]
        cells, local = cells[samples, sensors], local[samples, sensors]
        local_gradients = np.empty_like(local)
        for column, (state, component) in enumerate(observable_columns(layout).values()):
            rows = np.flatnonzero(self._observations.columns[observed] == column)
            element = lagrange_element(mesh.cell_type, state.degree)
            table = np.asarray(element.tabulate(1, local[rows]))[..., 0]
            table *= self._scales[observed[rows], None]
            nodes = self._times[observed[rows], None] * len(state.points) + state.cells[cells[rows]]
            entries = state.entries(nodes.ravel())[:, component].reshape(nodes.shape)
            entries += samples[rows, None] * u.shape[1]
            indices = np.repeat(rows, element.dim), entries.ravel()
            by_states += csr_array((table[0].ravel(), indices), shape=shape)
            local_gradients[rows] = (table[1:] * u.ravel()[entries]).sum(axis=2).T

        maps = self._locator.moved_cells(displacements, samples, cells)
        jacobians = maps.jacobians(slice(None), local)
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(mesh.dimension)
        gradients = np.linalg.solve(jacobians.mT, local_gradients[..., None])[..., 0]
        gradients *= self._is_fixed[sensors, None]
        weights = -np.asarray(maps.element.tabulate(0, local))[0] * gradients[:, None]
        points = samples[:, None] * len(mesh.all_points) + mesh.all_cells[cells]
        entries = points[..., None] * mesh.dimension + np.arange(mesh.dimension)
        row_starts = np.arange(shape[0] + 1) * entries[0].size
        by_displacements = csr_array(
            (weights.ravel(), entries.ravel(), row_starts), shape=(shape[0], displacements.size)
        )
        values = (by_states @ u.ravel()).reshape(len(m), count)
        return Readings(values, is_inside[:, self._sensor_of], by_states, by_displacements)

    def input_gradients(self, m: Array, by_displacements: Array) -> Array:
        """Convert gradients by the displacements, one after another, to rows of gradients by m."""
        mesh = self._morph.mesh
        return self._morph.vjp(
            m, by_displacements.reshape(-1, len(mesh.all_points), mesh.dimension)
        )

    def describe_outside(self, is_inside: Array) -> str:
        """Name a sensor that is outside the body, given one row of `Readings.is_inside`."""
        point = self._observations.points[np.argmin(is_inside), : self._morph.mesh.dimension]
        return f"the sensor at {format_point(point)} is outside the moved body"


def sensors_for(observations: Observations, model: FiniteElementModel) -> csr_array | MovingSensors:
    """Return the matrix from a solution to the observed values, or what replaces it for a morph."""
    if model.layout.morph:
        return MovingSensors(observations, model)
    return observations.matrix(model.layout)


def observe(
    observations: Observations, model: FiniteElementModel, m: Array, u: Array
) -> Observations:
    """Return the observations with one sample's exact values, less those outside its body."""
    sensors = sensors_for(observations, model)
    if not isinstance(sensors, MovingSensors):
        return replace(observations, values=sensors @ u)
    readings = sensors.read(m[None], u[None])
    arrays = vars(observations) | {"values": readings.values[0]}
    return Observations(**{name: array[readings.is_inside[0]] for name, array in arrays.items()})
