"""The norms in which the errors of finite element solutions are measured.

A solution is one flat vector with the values of all its *states*, which are the unknown fields,
such as velocity and pressure. States have different units, so `Norm` measures each separately.
`Metric` combines them into one number, as an iteration needs, by scaling each to its own size.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl

from reprolab.base.arrays import Array, safe_ratio
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.system import System

# Maps vectors a and b to |J| a and |J| b, where |J| has the absolute values of the Jacobian.
type AbsProducts = Callable[[Array, Array], tuple[Array, Array]]

# A state counts as vanishing below this fraction of its balancing level (see `Metric`). Round-off
# of 1e-16 of that level is then a relative error of 1e-10, which is the solver's default tolerance.
VANISHING_FRACTION = 1e-6
# The least variation of a state, as a fraction of its norm. A uniform state's round-off, of up to
# 1e-12, then counts as an error of at most 1e-5, and 0.1 mK on 300 K is still resolved.
MIN_VARIATION = 1e-7


class Norm:
    """A norm for each state. Methods that return a list have one number for each state.

    The name is "nodal" for the Euclidean norm of the values, "L2" or "H1". In the H1 norm, lengths
    are measured in units of the domain's longest side, so that it does not depend on their unit.
    If the mesh moves, both integrals are over the unmoved body, so that all samples share one norm.
    """

    def __init__(self, name: str, system: System) -> None:
        self.states = system.layout.states
        self.gram = None  # the matrix of the inner product, unless it is the identity
        space = system.space
        if name != "nodal":
            u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
            dx = space.domain.dx(degree=2 * system.layout.degree + 2)
            variables = system.variables.unmoved  # tells the assembler the order of the unknowns
            self.gram = MatrixAssembler(ufl.inner(u, v) * dx, variables)()
            if name == "H1":
                stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
                length = np.ptp(space.domain.mesh.points, axis=0).max()
                self.gram = self.gram + length**2 * MatrixAssembler(stiffness, variables)()
        ones = np.ones(space.size)
        self.norms_of_ones = self.by_state(ones)  # a state's norm over this is its typical value
        self.mean_weights = ones if self.gram is None else self.gram @ ones  # for averaging

    def by_state(self, u: Array) -> list[float]:
        """Return the norm of each state of u."""
        weighted = u if self.gram is None else self.gram @ u
        return [
            math.sqrt(abs(u[state.row_slice] @ weighted[state.row_slice])) for state in self.states
        ]

    def errors(self, value: Array, truth: Array) -> list[float]:
        """Return each state's error, relative to its norm in `truth`."""
        return list(map(safe_ratio, self.by_state(value - truth), self.by_state(truth)))

    def max_error(self, value: Array, truth: Array) -> float:
        """Return the largest relative error of any state."""
        return max(self.errors(value, truth))

    def variations(self, u: Array) -> list[float]:
        """Return the norm of each state less its mean, which a constant offset does not change.

        Each component has its own mean. In the subclass for time-dependent problems, u holds
        several times, which share one mean.
        """
        centred = np.empty(len(u))
        for state in self.states:
            values = u[state.row_slice].reshape(-1, state.components)
            weights = self.mean_weights[state.row_slice].reshape(values.shape)
            centred[state.row_slice] = (
                values - np.average(values, axis=0, weights=weights)
            ).ravel()
        floors = (MIN_VARIATION * norm for norm in self.by_state(u))
        return list(map(max, self.by_state(centred), floors))

    def errors_of_variation(self, value: Array, truth: Array) -> list[float]:
        """Return each state's error, relative to its variation in `truth`."""
        return list(map(safe_ratio, self.by_state(value - truth), self.variations(truth)))


class Metric:
    """One norm for all states, in which each is divided by its typical value in `reference`.

    A state may vanish, as the pressure does in a shear flow. So that its round-off is not taken for
    error, its norm has a floor: a small fraction of its *balancing level*, the uniform value at
    which its terms in the equations would be as large as those of the other states.

    `reference` is a solution, or an estimate of one, from which the states' sizes are taken.
    A problem with a single state needs neither `abs_products` nor `reference`, and is not scaled.
    """

    def __init__(
        self, norm: Norm, abs_products: AbsProducts | None = None, reference: Array | None = None
    ) -> None:
        self._norm = norm
        self.floors = [0.0]  # for each state, the least norm that an error is relative to
        self.scales: Array | None = None  # for each entry, the typical value of its state
        # For each entry, the balancing level of its state if that vanishes, and otherwise zero.
        self.vanishing_scales: Array | float = 0.0
        if len(norm.states) > 1 and abs_products is not None and reference is not None:
            levels = _balancing_levels(norm, abs_products, np.abs(reference))
            self.floors = list(VANISHING_FRACTION * levels * norm.norms_of_ones)
            norms = norm.by_state(reference)
            typical_values = np.maximum(norms, self.floors) / norm.norms_of_ones
            self.scales = norm.states.repeat_per_entry(
                np.where(typical_values > 0, typical_values, 1)
            )
            self.vanishing_scales = norm.states.repeat_per_entry(
                levels * np.less(norms, self.floors)
            )

    def __call__(self, u: Array) -> float:
        return math.sqrt(abs(self.inner(u, u)))

    def inner(self, a: Array, b: Array) -> float:
        a, b = self.scaled(a), self.scaled(b)
        gram = self._norm.gram
        return float(a @ (b if gram is None else gram @ b))

    def scaled(self, u: Array) -> Array:
        """Return u with each state divided by its typical value."""
        return u if self.scales is None else u / self.scales

    def errors(self, difference: Array, truth: Array) -> list[float]:
        """Return each state's norm in `difference`, relative to that in `truth` or to its floor."""
        norms = map(max, self._norm.by_state(truth), self.floors)
        return list(map(safe_ratio, self._norm.by_state(difference), norms))


def _balancing_levels(norm: Norm, abs_products: AbsProducts, magnitudes: Array) -> Array:
    """Return each state's balancing level, or zero if it shares no equation with another state.

    The rows of the Jacobian form one block for each state. Each block gives a candidate: the sum of
    the other states' terms, divided by that of this state's terms at the value 1.
    The lowest candidate is the level.
    """
    levels = []
    for state in norm.states:
        indicator = np.zeros(len(magnitudes))
        indicator[state.row_slice] = 1
        unit_terms, other_terms = abs_products(indicator, magnitudes * (1 - indicator))
        sums = [
            (other_terms[rows.row_slice].sum(), unit_terms[rows.row_slice].sum())
            for rows in norm.states
        ]
        candidates = [other / unit for other, unit in sums if other > 0 and unit > 0]
        levels.append(min(candidates, default=0.0))
    return np.array(levels)
