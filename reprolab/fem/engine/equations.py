"""A system at one sample's inputs: its residual, and Newton updates for it."""

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.engine.backend import Engine
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.engine.system import System
from reprolab.fem.linear.petsc import EXACT, LinearFailure

_NOISE = 1e-14  # of the sizes of a residual's terms


class Equations:
    def __init__(self, system: System, engine: Engine, m: Array) -> None:
        system.check(m)
        self.system, self.engine, self.m = system, engine, m
        self.constraints = system.constraints
        self.fixed_values = system.constraints.values(m)
        self.load = 1.0
        self._factored_at: float | None = None  # the load

    def residual(self, u: Array) -> Array:
        """R(m, u), with the Dirichlet rows as assembled."""
        return np.asarray(
            self.engine.residual(self.m, u, self.load) + self.system.steady(self.load)
        )

    def jacobian(self, u: Array) -> csr_array:
        return self.engine.jacobian(self.m, u, self.load)

    def linearize(self, u: Array) -> None:
        if self.system.is_linear and self._factored_at == self.load:
            return
        self._factored_at = None
        try:
            self.engine.factor(self.m, u, self.load)
        finally:  # a cause, if there is one, says more than the solver's failure
            if self.system.floating and (cause := self.system.floating.why_singular(self.factored)):
                raise LinearFailure(cause)
        self._factored_at = self.load

    @property
    def factored(self) -> csr_array:
        return self.engine.factored

    def metric(self, norm: Norm, reference: Array) -> Metric:
        return Metric(norm, self.factored if len(norm.states) > 1 else None, reference)

    def update(self, u: Array, accuracy: float = EXACT, residual: Array | None = None) -> Array:
        """-J^-1 R(m, u) for the J last factored. Adding it also imposes the constraints."""
        fixed = self.constraints.fixed
        right = -(self.residual(u) if residual is None else residual)
        lift = self.load * self.fixed_values - u[fixed]
        if lift.any():
            lifted = np.zeros_like(u)
            lifted[fixed] = lift
            right -= self.factored @ lifted
        self.constraints.free_part(right)
        if not np.isfinite(right @ right):
            raise LinearFailure("the residual is not finite")
        update = self.engine.solve(right, accuracy)
        update[fixed] = lift
        return self.constraints.levelled(update, u)

    def advance(self, u: Array, update: Array) -> Array:
        """u + update, with the Dirichlet values exact instead of rounded."""
        advanced = u + update
        advanced[self.constraints.fixed] = self.load * self.fixed_values
        return advanced

    def levels(self, u: Array, metric: Metric) -> Array:
        """For each entry, its state's largest value: what round-off is relative to."""
        states = self.system.layout.states
        largest = states.spread(np.array([np.abs(u[state.span]).max() for state in states]))
        return np.maximum(largest, metric.noise_levels)

    def beyond_round_off(self, residual: Array, terms: Array) -> Array:
        """How far each row of a residual is above noise, or below. `terms` is |J| levels."""
        return np.asarray(np.abs(self.constraints.free_part(residual.copy())) - _NOISE * terms)
