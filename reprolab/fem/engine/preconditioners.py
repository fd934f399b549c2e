"""The preconditioners that samples share, made from the Jacobian at a central row of values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.kernels import ByCell
from reprolab.fem.engine.equations import Unsound
from reprolab.fem.engine.norms import Norm
from reprolab.fem.engine.structure import Structure
from reprolab.fem.linear.krylov import Krylov, Rows
from reprolab.fem.linear.multigrid import Multigrid
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.linear.products import Products
from reprolab.fem.native.lanes import target

_MOST_CONTRAST = 1e6  # of the cells' stiffnesses over the central ones
# By whether the problem is linear. Else the state changes the matrix too, which B does not relieve.
_MILD_CONTRAST = {True: 2, False: 30}
_MULTIGRID_BUDGET = 500
_TYPICAL_SOLVE = 16  # applications


@dataclass(frozen=True)
class _Contrast:
    ratios: Array  # (cells, states): a sample's stiffness over the central one
    softest: float
    stiffest: float


class Shared(ABC):
    company: int  # samples that iterate side by side
    apply: Callable[[Rows, bool], Array]  # M^-1 or its transpose, for rows

    def __init__(self, structure: Structure, row: Array) -> None:
        self.system = system = structure.system
        states, cells, self._row = system.layout.states, ByCell(system.space), row
        firsts = [np.arange(part.start, part.span.stop, part.components) for part in states]
        self.products = Products(system.jacobian.pattern, np.hstack([*firsts, states.size]))
        self._held, self.nodal = np.flatnonzero(~system.constraints.free), Norm("nodal", system)
        self.is_sound = self._prepare(structure, system.jacobian(row, cells=cells))
        self._traces = cells.traces
        self._rooms: dict[tuple[int, str], Array] = {}
        self.waiting: dict[bool, list[list[Array]]] = {False: [], True: []}  # by whether transposed

    def room(self, lane: int, purpose: str) -> Array:
        """For a matrix's values. It is kept, as fresh memory takes longer than assembling."""
        if (lane, purpose) not in self._rooms:
            self._rooms[lane, purpose] = np.empty(self.system.jacobian.size)
        return self._rooms[lane, purpose]

    def krylov(self, lane: int, values: Array, cells: ByCell, between: Array | None) -> Krylov:
        """For the Jacobian of the sample in a lane. `between` is its last Krylov's."""
        counted = self._traces > 0
        ratios = np.divide(cells.traces, self._traces, np.ones(counted.shape), where=counted)
        known = ratios[counted] if counted.any() else ratios
        softest, stiffest = float(known.min()), float(known.max())
        if not 0 < stiffest <= _MOST_CONTRAST * softest:
            raise Unsound
        return self._krylov(lane, values, _Contrast(ratios, softest, stiffest), between)

    def precondition(self) -> None:
        """Replace the vector in each waiting box with M^-1 times it."""
        for transposed, boxes in self.waiting.items():
            if boxes:
                found = self.apply([box[0] for box in boxes], transposed)
                for box, solution in zip(boxes, found, strict=True):
                    box[0] = solution
                boxes.clear()

    @abstractmethod
    def budget(self, solves: int) -> int:
        """The applications that so many solves with one matrix may take."""

    @abstractmethod
    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        """Whether a preconditioner came of it."""

    @abstractmethod
    def _krylov(
        self, lane: int, values: Array, contrast: _Contrast, between: Array | None
    ) -> Krylov: ...


class SharedFactors(Shared):
    """M is the central Jacobian.

    Where a sample's cells are r times as stiff as the central ones, M^-1 B M^-1 takes its place,
    with B the central cells' matrices over r. That is exact wherever the forces do not depend on r,
    as in a rod, and elsewhere errs on the soft side: no part can hide its error behind a stiff M.
    """

    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        self.company, self._budget = structure.sizes.company, structure.sizes.budget
        factors = structure.factors(target().alone)
        factors.matrix[:, 0] = central.data
        if not factors.factor(roughly=True)[0]:
            return False
        self.apply = inverse = factors.rounded()
        self._is_definite = inverse.is_definite
        self._probes = [
            (probe, energy)
            for probe in self._softest_motions(np.abs(central.diagonal()))
            if (energy := self._energy(central.data, probe)) > 0
        ]
        return True

    def budget(self, solves: int) -> int:
        if solves * _TYPICAL_SOLVE > self._budget:  # so many repay a factorization
            raise Unsound
        return self._budget

    def _krylov(
        self, lane: int, values: Array, contrast: _Contrast, between: Array | None
    ) -> Krylov:
        system = self.system
        is_mild = contrast.stiffest <= _MILD_CONTRAST[system.is_linear] * contrast.softest
        if between is None and len(system.space.parts) == 1 and not is_mild:
            cells = ByCell(system.space, weights=1 / contrast.ratios)
            between = system.jacobian(self._row, 1.0, cells, self.room(lane, "between")).data
        lows = [contrast.softest if between is None else 1.0]
        for probe, energy in self._probes:  # what a weak term alone holds, no cell's trace shows
            relief = 1 if between is None else self._energy(between, probe) / energy
            lows.append(relief * self._energy(values, probe) / energy)
        own = self._held, self._is_definite, min(lows), self._budget
        return Krylov(self.products, values, *own, between)

    def _softest_motions(self, diagonal: Array) -> Array:
        """One for each component of each state."""
        masks = np.zeros(
            (sum(state.components for state in self.system.space.parts), len(diagonal))
        )
        rows = iter(masks)
        for state in self.system.space.parts:
            for component in range(state.components):
                next(rows)[state.start + component : state.span.stop : state.components] = 1
        probes = masks
        for _ in range(2):
            probes = self.apply(probes * diagonal, False)
        return probes if len(self.system.space.parts) == 1 else probes * masks

    def _energy(self, values: Array, motion: Array) -> float:
        return abs(float(motion @ self.products.times(values, motion)))


class SharedAggregates(Shared):
    """M is a multigrid cycle. Each sample has coarse matrices of its own, so they take turns."""

    company = 1

    def _prepare(self, structure: Structure, central: csr_array) -> bool:
        system = structure.system
        try:
            self._cycle = Multigrid(central, system.space.parts, system.constraints.free)
        except LinearFailure:
            return False
        self.apply = self._cycle
        return True

    def budget(self, solves: int) -> int:
        return solves * _MULTIGRID_BUDGET

    def _krylov(
        self, lane: int, values: Array, contrast: _Contrast, between: Array | None
    ) -> Krylov:
        self._cycle.take(values)
        own = self._held, self._cycle.is_definite, contrast.softest / contrast.stiffest
        return Krylov(self.products, values, *own, _MULTIGRID_BUDGET)
