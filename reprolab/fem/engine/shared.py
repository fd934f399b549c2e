"""The back end for large problems: Krylov iterations with a preconditioner that samples share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.kernels import Traces
from reprolab.fem.engine.equations import Equations, Unsound
from reprolab.fem.engine.norms import Metric, Norm, SizesOf
from reprolab.fem.engine.structure import Structure
from reprolab.fem.engine.turns import WaitFor
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.krylov import Defeated, Krylov, Rows, Solve, together
from reprolab.fem.linear.multigrid import Multigrid
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.linear.products import Products
from reprolab.fem.native.lanes import target
from reprolab.spec.methods import LEAST_BUDGET

_MOST_CONTRAST = 1e6
_MULTIGRID_BUDGET = 500


class Shared(ABC):
    """The preconditioner M, made from the Jacobian at a central row of inputs and state."""

    company: int  # samples that iterate side by side
    budget: int  # iterations with one Jacobian, after which a sample is better off alone
    is_definite: bool
    _apply: Callable[[Sequence[Array], bool], Array]

    def __init__(self, structure: Structure, row: Array) -> None:
        self.system = system = structure.system
        states, traces = system.layout.states, Traces(system.space)
        firsts = [np.arange(part.start, part.span.stop, part.components) for part in states]
        self.products = Products(system.jacobian.pattern, np.hstack([*firsts, states.size]))
        self.held, self.nodal = np.flatnonzero(~system.constraints.free), Norm("nodal", system)
        self.is_sound = self._prepare(structure, system.jacobian(row, traces=traces))
        self._counted = np.flatnonzero(traces.values > 0)
        self._traces = traces.values.flat[self._counted]
        self.waiting: dict[bool, list[list[Array]]] = {False: [], True: []}  # by whether transposed

    @abstractmethod
    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        """Whether a preconditioner came of it."""

    @abstractmethod
    def meet(self, values: Array, softest: float, stiffest: float) -> float:
        """Get ready for a Jacobian whose cells range so far. Returns a low eigenvalue of M^-1 J."""

    def contrast(self, traces: Traces) -> tuple[float, float]:
        """The least and the greatest stiffness of a cell, over the central one."""
        ratios = traces.values.flat[self._counted] / self._traces
        return (float(ratios.min()), float(ratios.max())) if len(ratios) else (1.0, 1.0)

    def apply(self, rights: Sequence[Array], transposed: bool) -> Array:
        return self._apply(rights, transposed)

    def precondition(self) -> None:
        """Replace the vector in each waiting box with M^-1 times it."""
        for transposed, boxes in self.waiting.items():
            if boxes:
                found = self._apply([box[0] for box in boxes], transposed)
                for box, solution in zip(boxes, found, strict=True):
                    box[0] = solution
                boxes.clear()


class SharedFactors(Shared):
    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        self.company, self.budget = structure.sizes.company, structure.sizes.budget
        factors = structure.factors(target().alone)
        factors.matrix[:, 0] = central.data
        is_sound = bool(factors.factor()[0])
        self._apply = inverse = factors.of_lane(0, copy=False)
        self.is_definite = inverse.is_definite
        return is_sound

    def meet(self, values: Array, softest: float, stiffest: float) -> float:
        return softest


class SharedAggregates(Shared):
    """Each sample has coarse matrices of its own, so they take turns."""

    company, budget = 1, _MULTIGRID_BUDGET

    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        system = structure.system
        try:
            self._cycle = Multigrid(central, system.space.parts, system.constraints.free)
        except LinearFailure:
            return False
        self._apply, self.is_definite = self._cycle, self._cycle.is_definite
        return True

    def meet(self, values: Array, softest: float, stiffest: float) -> float:
        self._cycle.take(values)
        return softest / stiffest


class SharedEquations(Equations):
    """A sample has its own matrix, and waits for its `company` only to be preconditioned."""

    is_iterative = True

    def __init__(self, shared: Shared, company: int, wait_for: WaitFor, m: Array) -> None:
        super().__init__(shared.system, m)
        self._shared, self._company, self._wait_for = shared, company, wait_for
        self._factored = self.system.jacobian.pattern

    def _factor(self, u: Array) -> None:
        system, shared, traces = self.system, self._shared, Traces(self.system.space)
        self._factored = system.jacobian(system.variables.row(self.m, u), self.load, traces)
        softest, stiffest = shared.contrast(traces)
        if not np.isfinite(self._factored.data.sum()):
            raise LinearFailure("the Jacobian is not finite")
        if not 0 < stiffest <= _MOST_CONTRAST * softest:
            raise Unsound
        values = self._factored.data
        least = shared.meet(values, softest, stiffest)
        self._krylov = Krylov(
            shared.products, values, shared.held, shared.is_definite, least, shared.budget
        )
        self._weights: Array | None = None
        self._linearized = u

    @property
    def factored(self) -> csr_array:
        return self._factored

    def sizes(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self._shared.products.sizes(self._factored.data, a, b)

    def _solve(self, right: Array, accuracy: Accuracy) -> Array:
        solve = self._krylov.solve(right, accuracy, self._weigh)
        return self._finished([solve], partial(self._in_company, False))[0]

    def tangent(self, changes: Array) -> Array:
        self._allow(len(changes))
        return super().tangent(changes)

    def transposed(self) -> Callable[[Array], Array]:
        products = self._shared.products
        values = products.transposed(self._factored.data)

        def weigh(first: Array) -> Array | None:
            return self._scales(partial(products.sizes, values), first)

        def solve(rights: Array) -> Array:
            self._allow(len(rights))
            krylov = replace(self._krylov, values=values)
            is_few = len(rights) < self._company  # or else they fill the lanes better themselves
            at_once = 1 if is_few else self._shared.company
            apply = partial(self._in_company, True) if is_few else self._transposed_at_once
            found = []
            for first in range(0, len(rights), at_once):
                some = rights[first : first + at_once]
                found += self._finished([krylov.solve(row, EXACT, weigh) for row in some], apply)
            return np.array(found)

        return solve

    def _allow(self, solves: int) -> None:
        """Many solves with one matrix repay its own factorization. Multigrid has none to offer."""
        if isinstance(self._shared, SharedAggregates):
            self._krylov.budget = solves * self._shared.budget
        elif solves * LEAST_BUDGET > self._shared.budget:
            raise Unsound

    def _finished(self, solves: list[Solve], apply: Callable[[list[Array]], Rows]) -> list[Array]:
        try:
            with np.errstate(all="ignore"):
                return together(solves, apply)
        except Defeated:
            raise Unsound from None

    def _in_company(self, transposed: bool, box: list[Array]) -> list[Array]:
        self._shared.waiting[transposed].append(box)
        self._wait_for("precondition")
        return box

    def _transposed_at_once(self, rights: list[Array]) -> Array:
        return self._shared.apply(rights, True)

    def _weigh(self, first: Array) -> Array | None:
        if self._weights is None:
            self._weights = self._scales(self.sizes, np.abs(self._linearized) + np.abs(first))
        return self._weights

    def _scales(self, sizes: SizesOf, reference: Array) -> Array | None:
        scales = Metric(self._shared.nodal, sizes, reference).scales
        return None if scales is None else 1 / scales
