"""The norms in which errors are measured, state by state."""

import math
from collections.abc import Callable

import numpy as np
import ufl

from reprolab.base.arrays import Array, ratio
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.system import System

type SizesOf = Callable[[Array, Array], tuple[Array, Array]]  # |J| a and |J| b

VANISHING = 1e-6
# The least variation of a state, as a fraction of its norm. A uniform state's round-off, of up to
# 1e-12, then counts as an error of at most 1e-5, and 0.1 mK on 300 K is still resolved.
MIN_VARIATION = 1e-7


class Norm:
    """`nodal` sums over values. In `H1`, lengths count in units of the domain's longest side."""

    def __init__(self, name: str, system: System) -> None:
        self.states, self.gram, space = system.layout.states, None, system.space
        if name != "nodal":
            u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
            dx = space.domain.dx(degree=2 * system.layout.degree + 2)
            self.gram = MatrixAssembler(ufl.inner(u, v) * dx, system.variables)()
        if name == "H1":
            stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
            length = np.ptp(space.domain.mesh.points, axis=0).max()
            self.gram = self.gram + length**2 * MatrixAssembler(stiffness, system.variables)()
        ones = np.ones(space.size)
        self.of_ones = self.by_state(ones)
        self.mean_weights = ones if self.gram is None else self.gram @ ones

    def by_state(self, field: Array) -> list[float]:
        weighted = field if self.gram is None else self.gram @ field
        return [math.sqrt(abs(field[part.span] @ weighted[part.span])) for part in self.states]

    def errors(self, value: Array, truth: Array) -> list[float]:
        return list(map(ratio, self.by_state(value - truth), self.by_state(truth)))

    def worst(self, value: Array, truth: Array) -> float:
        return max(self.errors(value, truth))

    def variations(self, field: Array) -> list[float]:
        """Return, by state, the norm of the field less its mean, which no offset changes.

        Each component has its own mean. A trajectory has one mean for all its times.
        """
        centred = np.empty(len(field))
        for part in self.states:
            values = field[part.span].reshape(-1, part.components)
            weights = self.mean_weights[part.span].reshape(values.shape)
            centred[part.span] = (values - np.average(values, axis=0, weights=weights)).ravel()
        floors = (MIN_VARIATION * size for size in self.by_state(field))
        return list(map(max, self.by_state(centred), floors))

    def errors_of_variation(self, value: Array, truth: Array) -> list[float]:
        """Return, by state, the error relative to the variation of the truth."""
        return list(map(ratio, self.by_state(value - truth), self.variations(truth)))


class Metric:
    """A norm of whole rows, in which each state counts relative to its own size near `reference`.

    A state may vanish, as the pressure does in a shear flow. Its size is then a millionth of what
    it would take to balance the other states' terms, so that its round-off is not taken for error.
    A single state needs no reference.
    """

    def __init__(
        self, norm: Norm, sizes_of: SizesOf | None = None, reference: Array | None = None
    ) -> None:
        self._norm, self.floors = norm, [0.0]
        self.scales: Array | None = None  # for each entry; None for a single state
        self.noise_levels: Array | float = 0.0  # what a vanishing state's round-off is relative to
        if len(norm.states) > 1 and sizes_of is not None and reference is not None:
            levels = _balancing_levels(norm, sizes_of, np.abs(reference))
            self.floors = list(VANISHING * levels * norm.of_ones)
            own = norm.by_state(reference)
            sizes = np.maximum(own, self.floors) / norm.of_ones
            vanishing = np.less(own, self.floors)
            self.noise_levels = norm.states.spread(levels * vanishing)
            self.scales = norm.states.spread(np.where(sizes > 0, sizes, 1))

    def weigh(self, field: Array) -> Array:
        return field if self.scales is None else field / self.scales

    def inner(self, a: Array, b: Array) -> float:
        a, b, gram = self.weigh(a), self.weigh(b), self._norm.gram
        return float(a @ (b if gram is None else gram @ b))

    def __call__(self, field: Array) -> float:
        return math.sqrt(abs(self.inner(field, field)))

    def errors(self, difference: Array, truth: Array) -> list[float]:
        sizes = map(max, self._norm.by_state(truth), self.floors)
        return list(map(ratio, self._norm.by_state(difference), sizes))


def _balancing_levels(norm: Norm, sizes_of: SizesOf, values: Array) -> Array:
    levels = []
    for state in norm.states:
        own = np.zeros(len(values))
        own[state.span] = 1
        reach, others = sizes_of(own, values * (1 - own))
        pairs = [(others[rows.span].sum(), reach[rows.span].sum()) for rows in norm.states]
        levels.append(min((a / b for a, b in pairs if a > 0 and b > 0), default=0.0))
    return np.array(levels)
