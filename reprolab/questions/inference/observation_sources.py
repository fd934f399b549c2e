"""Building the observations that a study's `inference` settings describe, with their noise levels.

Observations are read from a CSV file, or are synthetic: simulated later at sensors that are placed
here. A state is an unknown of the PDE, such as `u` or `velocity`, and an observable column is one
scalar component of a state. A `Layout` holds the mesh, the states and the saved times.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.errors import InputError, prefix_errors
from reprolab.fields.layout import Layout
from reprolab.questions.inference.observation_csv import read_observations
from reprolab.questions.inference.observations import (
    Observations,
    columns_named,
    observable_columns,
)
from reprolab.questions.inference.section import Inference, Synthetic
from reprolab.spec.resources import limits


def observations_for(settings: Inference, layout: Layout) -> Observations:
    """Return the checked observations. Synthetic ones have the placeholder value 1."""
    source = settings.source  # the CSV file's path, or the settings of the synthetic sensors
    if isinstance(source, Synthetic):
        with prefix_errors("inference.synthetic"):  # puts this in front of any error's message
            observations = _synthetic_sensors(source, layout)
        return with_noise_levels(observations, settings, layout)
    observations = read_observations(source, layout)
    with prefix_errors(source):
        return with_noise_levels(observations, settings, layout)


def with_noise_levels(
    observations: Observations, settings: Inference, layout: Layout
) -> Observations:
    """Return a copy in which unknown (NaN) noise levels are filled in from the settings.

    A level is the standard deviation of one observation's noise.
    """
    # This maps each column's name to its state and component. `observations.columns` indexes it.
    columns = observable_columns(layout)
    state_names = np.array([state.name for state, _ in columns.values()])[observations.columns]
    noise = observations.noise.copy()
    if settings.relative_noise:
        for name in set(state_names):
            selected = state_names == name
            largest = np.abs(observations.values[selected]).max()
            noise[selected & np.isnan(noise)] = settings.relative_noise * largest
    if isinstance(settings.noise, Mapping):
        # Components come first, so that their levels take precedence over their state's.
        for name in sorted(settings.noise, key=lambda name: name in layout.states.names):
            with prefix_errors("inference.noise"):
                selected = np.isin(observations.columns, columns_named(name, layout))
            noise[selected & np.isnan(noise)] = settings.noise[name]
    elif settings.noise is not None:
        if len(set(state_names[np.isnan(noise)])) > 1:
            example = ", ".join(f"{name}: 0.1" for name in sorted(set(state_names)))
            raise InputError(
                "inference.noise: one number cannot serve states in different units. Give one "
                f"for each, as in {{{example}}}"
            )
        noise[np.isnan(noise)] = settings.noise
    has_level = noise > 0
    if not has_level.all():
        row = int(np.argmin(has_level))
        name = list(columns)[observations.columns[row]]
        raise InputError(
            f"{name} at {format_point(observations.points[row])} has no noise level. "
            "Give inference.noise, or a noise column"
        )
    return replace(observations, noise=noise)


def _synthetic_sensors(synthetic: Synthetic, layout: Layout) -> Observations:
    """Observe the chosen columns (or the first state) at each sensor and saved time after 0."""
    points = _sensor_points(synthetic, layout)
    times = layout.times[layout.times > 0]
    if len(times):
        points = np.column_stack([np.tile(points, (len(times), 1)), np.repeat(times, len(points))])
    names = synthetic.columns or layout.states.names[:1]
    columns = sorted({column for name in names for column in columns_named(name, layout)})
    count = len(points) * len(columns)
    if count > limits.OBSERVATIONS:
        raise InputError(f"makes {count:,} measurements; the limit is {limits.OBSERVATIONS:,}")
    return Observations(
        points=np.tile(points, (len(columns), 1)),
        columns=np.repeat(columns, len(points)),
        values=np.ones(count),
        noise=np.full(count, np.nan),
    )


def _sensor_points(synthetic: Synthetic, layout: Layout) -> Array:
    dimension = layout.mesh.dimension
    if any(len(numbers) != dimension for numbers in synthetic.points or [synthetic.grid]):
        raise InputError(f"expected {dimension} number(s) for the grid, or for each point")
    if synthetic.points:
        points = np.array(synthetic.points)
        if not layout.morph:  # or else they are checked in the true sample's body
            layout.locate(points)  # raises an InputError for a point outside the mesh
        return points
    # The grid lies strictly inside the mesh's bounding box, and x varies fastest.
    axes = np.meshgrid(*(np.arange(1, n + 1) / (n + 1) for n in synthetic.grid), indexing="ij")
    fractions = np.column_stack([axis.ravel(order="F") for axis in axes])
    points = layout.coordinates.min(axis=0) + fractions * np.ptp(layout.coordinates, axis=0)
    cells, _ = layout.maps.locate(points)  # negative outside the mesh
    if (cells < 0).all():
        raise InputError("no point of the grid lies in the mesh")
    return np.asarray(points[cells >= 0])
