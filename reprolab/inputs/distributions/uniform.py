"""The uniform distribution of an input's raw variable w, as a map from a standard normal z.

An input is a parameter of the PDE. It is w itself, or a formula in w that the user gives. It is one
number, or one for each region, block or cell of the mesh. The bounds `low` and `high` come from
`Bounded`. Methods work entry by entry on arrays of shape (samples, values).
"""

from typing import Literal

import numpy as np

from reprolab.base.arrays import Array
from reprolab.inputs.distributions import standard_normal
from reprolab.inputs.distributions.wording import numbers_text
from reprolab.spec.sections.inputs import Bounded, Distribution


class Uniform(Bounded, Distribution):
    """One number, or independent ones, with w uniform."""

    kind: Literal["uniform"] = "uniform"

    def from_standard_normal(self, z: Array) -> Array:
        return np.asarray(self.low + self._width * standard_normal.cdf(z))

    def to_standard_normal(self, w: Array) -> Array:
        return standard_normal.quantile(np.clip((w - self.low) / self._width, 0, 1))

    def derivative(self, z: Array) -> Array:
        """Return dw/dz."""
        return self.vjp(z, np.ones(()))

    def vjp(self, z: Array, gradients: Array) -> Array:
        """Convert gradients with respect to w into gradients with respect to z."""
        return np.asarray(gradients * np.exp(-np.square(z) / 2) * self._width / np.sqrt(2 * np.pi))

    def describe(self) -> str:
        return f"uniformly distributed from {numbers_text(self.low)} to {numbers_text(self.high)}"

    def draw(self, random: np.random.Generator, shape: tuple[int, int]) -> Array:
        return random.uniform(self.low, self.high, shape)

    @property
    def median(self) -> Array:
        return np.asarray(np.add(self.low, self.high) / 2)

    @property
    def spread(self) -> Array:
        """The standard deviation."""
        return np.asarray(self._width / 12**0.5)

    @property
    def _width(self) -> Array:
        return np.asarray(np.subtract(self.high, self.low))


DISTRIBUTION = Uniform  # spec/sections/input_kinds.py finds each distribution by this name
