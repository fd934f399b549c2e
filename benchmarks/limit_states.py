"""A random family of limit states with several failure regions, and their exact probabilities.

A limit state is a function of independent standard normal variables that is positive where the
system fails. It is the greatest of its regions' margins. Regions in mutually orthogonal subspaces
are independent, and each has a closed form or a one-dimensional integral. Regions that share a
plane may overlap, and their union is integrated on a grid. No reprolab code enters these values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import chi2, ncx2, norm, ortho_group

from reprolab.base.arrays import Array

DIMENSIONS = (2, 3, 5, 10, 20, 50)
_STEEP = 20  # a margin with this slope is the greatest only next to its own region
_GRID = np.linspace(-8, 8, 801)  # cell edges. A finer grid changes a probability by under 0.5%
_RADIAL_STEP = 0.005
_RADII = np.arange(_RADIAL_STEP / 2, 12, _RADIAL_STEP)  # of the midpoint rule
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class Shape:
    """A region in its own coordinates, which moves away from the origin as `t` grows."""

    name: str
    dimensions: int
    margin: Callable[[float, Array], Array]  # of t and (points, dimensions)
    probability: Callable[[float], float]  # of t


def _half_space(random: np.random.Generator, most: int) -> Shape:
    return Shape("half-space", 1, lambda t, y: y[:, 0] - t, lambda t: ndtr(-t))


def _band(random: np.random.Generator, most: int) -> Shape:
    width = random.uniform(0.4, 1.2)
    return Shape(
        "band",
        1,
        lambda t, y: np.minimum(y[:, 0] - t, t + width - y[:, 0]),
        lambda t: ndtr(-t) - ndtr(-t - width),
    )


def _paraboloid(random: np.random.Generator, most: int) -> Shape:
    size, curvature = int(random.integers(2, min(most, 6) + 1)), random.uniform(-0.2, 0.8)

    def margin(t: float, y: Array) -> Array:
        return np.asarray(y[:, 0] - t - curvature / 2 * np.square(y[:, 1:]).sum(axis=1))

    def probability(t: float) -> float:
        density = 2 * _RADII * chi2.pdf(_RADII**2, size - 1)
        return float(density @ ndtr(-t - curvature / 2 * _RADII**2) * _RADIAL_STEP)

    return Shape("paraboloid", size, margin, probability)


def _corner(random: np.random.Generator, most: int) -> Shape:
    size = int(random.integers(2, min(most, 3) + 1))
    return Shape("corner", size, lambda t, y: y.min(axis=1) - t, lambda t: ndtr(-t) ** size)


def _island(random: np.random.Generator, most: int) -> Shape:
    size, radius = int(random.integers(2, min(most, 3) + 1)), random.uniform(1, 2.5)
    return Shape(
        "island",
        size,
        lambda t, y: radius - np.linalg.norm(y - (t + radius) * np.eye(size)[0], axis=1),
        lambda t: ncx2.cdf(radius**2, size, (t + radius) ** 2),
    )


def _saddle(random: np.random.Generator, most: int) -> Shape:
    """Two opposite lobes, with no gradient at the origin."""

    def probability(t: float) -> float:
        return float(2 * norm.pdf(_RADII) @ ndtr(-t * t / 2 / _RADII) * _RADIAL_STEP)

    return Shape("saddle", 2, lambda t, y: y[:, 0] * y[:, 1] / t - t / 2, probability)


_SHAPES = _half_space, _band, _paraboloid, _corner, _island, _saddle
_ONE_DIMENSIONAL = _SHAPES[:2]


@dataclass(frozen=True)
class Region:
    shape: Shape
    t: float
    axes: Array  # (its dimensions, variables), orthonormal
    slope: float  # infinite for a jump, which no gradient points to

    def margin(self, points: Array) -> Array:
        own = self.shape.margin(self.t, points @ self.axes.T)
        return np.where(own > 0, 1.0, -np.inf) if self.slope == np.inf else self.slope * own


@dataclass(frozen=True)
class LimitState:
    regions: list[Region]
    probability: float

    @property
    def dimensions(self) -> int:
        return int(self.regions[0].axes.shape[1])

    def __call__(self, points: Array) -> Array:
        return np.asarray(np.max([region.margin(points) for region in self.regions], axis=0))

    def gradients(self, points: Array) -> Array:
        steps = _DIFFERENCE_STEP * np.eye(self.dimensions)
        moved = self((points[:, None] + steps).reshape(-1, self.dimensions))
        return np.asarray((moved.reshape(points.shape) - self(points)[:, None]) / _DIFFERENCE_STEP)

    def __str__(self) -> str:
        listed = (
            f"{one.shape.name} ({one.shape.dimensions}D, slope {one.slope:.2g}, "
            f"{one.shape.probability(one.t) / self.probability:.0%})"
            for one in self.regions
        )
        return f"{self.dimensions} variables, {self.probability:.2g}: {', '.join(listed)}"


def draw_limit_state(family: int, number: int) -> LimitState:
    """Draw two to four regions, whose probabilities add up to between 1e-7 and 1e-3.

    The first region has an ordinary slope. Each of the others is as likely to have one, to be
    steep, or to lie behind a jump. Half of the limit states are rotated at random.
    """
    random = np.random.default_rng([family, number])
    size, count = int(random.choice(DIMENSIONS)), int(random.integers(2, 5))
    targets = 10 ** random.uniform(-7, -3) * random.dirichlet(np.full(count, 2))
    is_rotated = random.random() < 0.5
    basis = ortho_group.rvs(size, random_state=random) if is_rotated else np.eye(size)
    basis = random.permutation(basis) * random.choice([-1, 1], (size, 1))
    in_plane = count if size < count + 1 else int(random.choice([0, 0, 2, count]))
    regions, used = [], 2 * bool(in_plane)
    for index, target in enumerate(targets):
        if index < in_plane:
            shape, angle = _shape(random, 2), random.uniform(0, 2 * np.pi)
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            axes = (turn @ basis[:2])[: shape.dimensions]
        else:
            shape = _shape(random, size - used - (count - index - 1))
            axes, used = basis[used : used + shape.dimensions], used + shape.dimensions
        t = brentq(partial(_excess, shape, target), 0.1, 12, xtol=1e-3)
        slope = np.exp(random.normal(0, 0.5)) * (random.choice([1, _STEEP, np.inf]) if index else 1)
        regions.append(Region(shape, t, axes, slope))
    parts = [one.shape.probability(one.t) for one in regions[in_plane:]]
    if in_plane:
        parts.append(_probability_in_plane(regions[:in_plane], basis[:2]))
    return LimitState(regions, float(-np.expm1(np.log1p(-np.array(parts)).sum())))


def _shape(random: np.random.Generator, most_dimensions: int) -> Shape:
    choices = _SHAPES if most_dimensions > 1 else _ONE_DIMENSIONAL
    return choices[random.integers(len(choices))](random, most_dimensions)


def _excess(shape: Shape, target: float, t: float) -> float:
    return float(np.log(max(shape.probability(t), 1e-300) / target))


def _probability_in_plane(regions: list[Region], plane: Array) -> float:
    centres, masses = (_GRID[1:] + _GRID[:-1]) / 2, np.diff(ndtr(_GRID))
    points = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    margins = [one.shape.margin(one.t, points @ (plane @ one.axes.T)) for one in regions]
    return float(masses @ (np.max(margins, axis=0) > 0).reshape(len(centres), -1) @ masses)
