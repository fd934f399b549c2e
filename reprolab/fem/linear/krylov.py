"""Conjugate gradients and GMRES, stopped by an estimate of the error and checked by the residual.

A solve is a generator. It yields each vector that the preconditioner's shared part is to be applied
to, and is sent the result, so that one application can serve many solves.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dsterf

from reprolab.base.arrays import Array
from reprolab.fem.linear.accuracy import Accuracy
from reprolab.fem.linear.products import Products

type Solve = Generator[Array, Array, Array]
type Rows = Array | list[Array]

_RESTART = 60
_PATIENCE = 20  # iterations before their rate is believed
_SPEEDING_UP = 2  # how much faster than that the rest may go
_ROUND_OFF = 1e-13  # of a row's terms


class Defeated(Exception):
    """This preconditioner will not get there in time, or its answer failed the check."""


@dataclass
class Krylov:
    """Solves with one matrix A. The error is about M^-1 (the residual) over `least`."""

    products: Products
    values: Array
    held: Array  # the rows and columns that do not count
    is_definite: bool  # as far as is known
    least: float  # the smallest eigenvalue or singular value of M^-1 A that has come to light
    budget: int  # applications of the shared part that are left
    between: Array | None = None  # a matrix's values: M^-1 is then the shared part, this, and that

    def solve(
        self, right: Array, accuracy: Accuracy, weigh: Callable[[Array], Array | None]
    ) -> Solve:
        """For a first guess at the solution, `weigh` gives what makes several states alike."""
        if not (unit := float(np.abs(right).max())):
            return np.zeros_like(right)
        unit = 2.0 ** math.frexp(unit)[1]
        right = right / unit
        first = yield from self._preconditioned(right)
        goal = _Goal(self, accuracy, weigh(unit * first), unit)
        if goal.is_negligible(first):
            return unit * first
        method = self._gradients if self.is_definite else self._minimal_residuals
        x, claimed = yield from method(right, first, goal)
        self._check(right, x, claimed)
        return unit * x

    def transposed(self) -> "Krylov":
        turn = self.products.transposed
        between = self.between if self.between is None or self.is_definite else turn(self.between)
        return replace(self, values=turn(self.values), between=between)

    @property
    def iterations_left(self) -> float:
        return self.budget / (1 if self.between is None else 2)

    def _preconditioned(self, rest: Array) -> Solve:
        self.budget -= 1
        z = yield rest
        if self.between is None:
            return z
        self.budget -= 1
        return (yield self.products.times(self.between, z))

    def _times(self, x: Array) -> Array:
        out = self.products.times(self.values, x)
        out[self.held] = 0
        return out

    def _check(self, right: Array, x: Array, claimed: Array) -> None:
        """The recurrences drift, so the residual is computed afresh."""
        drift = right - self._times(x) - claimed
        if not np.linalg.norm(drift) <= 0.1 * np.linalg.norm(claimed):
            terms, _ = self.products.sizes(self.values, np.abs(x), x)
            if not np.linalg.norm(drift) <= _ROUND_OFF * np.linalg.norm(terms):
                raise Defeated

    def _gradients(
        self, right: Array, z: Array, goal: "_Goal"
    ) -> Generator[Array, Array, tuple[Array, Array]]:
        x, rest, direction, energy = np.zeros_like(right), right.copy(), z, right @ z
        diagonal, beside, carried = list[float](), list[float](), 0.0  # Lanczos's matrix
        while True:
            forces = self._times(direction)
            if not (energy > 0 and (curvature := direction @ forces) > 0):
                raise Defeated
            length = energy / curvature
            x += length * direction
            rest -= length * forces
            diagonal.append(1 / length + carried)
            z = yield from self._preconditioned(rest)
            if (excess := goal.excess(goal.size(z), x)) <= 1:
                least = dsterf(diagonal, beside)[0][0] if beside else diagonal[0]
                excess *= self._lower_least(least)
            if goal.is_met(excess):
                return x, rest
            energy, before = rest @ z, energy
            growth = energy / before
            direction = z + growth * direction
            beside.append(math.sqrt(abs(growth)) / length)
            carried = growth / length

    def _minimal_residuals(
        self, right: Array, z: Array, goal: "_Goal"
    ) -> Generator[Array, Array, tuple[Array, Array]]:
        """Preconditioned on the left, so that what is minimized is like an error."""
        x, rest, weights = np.zeros_like(right), right, goal.weights
        basis, forces = np.empty((2, _RESTART + 1, len(right)))
        while True:
            start, guess, cycle = x, x + z, _Cycle(goal.size(z))
            basis[0] = weights * z / cycle.rest
            for step in range(1, _RESTART + 1):
                forces[step] = self._times(basis[step - 1] / weights)
                new, earlier = (
                    weights * (yield from self._preconditioned(forces[step])),
                    basis[:step],
                )
                shares = earlier @ new
                new -= shares @ earlier
                if (length := np.linalg.norm(new)) < 0.01 * np.linalg.norm(shares):
                    shares += (again := earlier @ new)
                    length = np.linalg.norm(new := new - again @ earlier)
                cycle.add(shares, float(length))
                if (excess := goal.excess(cycle.rest, guess)) <= 1 or step == _RESTART:
                    guess = x = start + (cycle.solution() @ earlier) / weights
                    self._lower_least(cycle.least())
                    excess = goal.excess(cycle.rest, x)
                if goal.is_met(excess):
                    return x, rest - cycle.solution() @ forces[1 : step + 1]
                np.divide(new, length, out=basis[step])
            z = yield from self._preconditioned(rest := right - self._times(x))

    def _lower_least(self, found: float) -> float:
        """Returns by what factor that raises the error."""
        if not found > 0:
            raise Defeated
        before, self.least = self.least, min(self.least, found)
        return before / self.least


class _Goal:
    """When one solve is to stop, and when it is to be given up."""

    def __init__(
        self, krylov: Krylov, accuracy: Accuracy, weights: Array | None, unit: float
    ) -> None:
        self._krylov, self._accuracy = krylov, accuracy
        self.weights = 1.0 if weights is None else weights
        self._state = 0.0 if accuracy.state is None else self.size(accuracy.state) / unit
        self._excesses: list[float] = []

    def size(self, vector: Array) -> float:
        return float(np.linalg.norm(vector * self.weights if np.ndim(self.weights) else vector))

    def excess(self, rest: float, x: Array) -> float:
        """The estimated error over the allowed one."""
        allowed = self._accuracy.allowed(self.size(x), self._state)
        return rest / self._krylov.least / allowed if allowed else math.inf

    def is_negligible(self, first: Array) -> bool:
        """Whether the solution is, and this first guess at it too."""
        largest = self.size(first) / min(self._krylov.least, 1)
        return largest <= self._accuracy.negligible * self._state

    def is_met(self, excess: float) -> bool:
        if excess <= 1:
            return True
        past, krylov = self._excesses, self._krylov
        past.append(min(excess, past[-1]) if past else excess)
        if krylov.budget <= 0 or not math.isfinite(excess):
            raise Defeated
        if len(past) >= _PATIENCE:
            rate = math.log(past[0] / past[-1]) / len(past)
            if math.log(past[-1]) > _SPEEDING_UP * rate * krylov.iterations_left:
                raise Defeated
        return False


class _Cycle:
    """GMRES's least squares problem, kept triangular by rotations."""

    def __init__(self, rest: float) -> None:
        self._triangle, self._right = np.zeros((_RESTART, _RESTART)), [rest]
        self._rotations: list[tuple[float, float]] = []

    @property
    def rest(self) -> float:
        return abs(self._right[-1])

    def add(self, shares: Array, length: float) -> None:
        column = shares.tolist()
        for row, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[row : row + 2]
            column[row : row + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        if not 0 < (pivot := math.hypot(column[-1], length)) < math.inf:
            raise Defeated
        cosine, sine, column[-1] = column[-1] / pivot, length / pivot, pivot
        self._rotations.append((cosine, sine))
        self._triangle[: len(column), len(column) - 1] = column
        self._right[-1:] = cosine * self._right[-1], -sine * self._right[-1]

    def solution(self) -> Array:
        return np.asarray(solve_triangular(self._filled, self._right[:-1]))

    def least(self) -> float:
        return float(np.linalg.svd(self._filled, compute_uv=False)[-1])

    @property
    def _filled(self) -> Array:
        return self._triangle[: len(self._rotations), : len(self._rotations)]


def together(solves: Sequence[Solve], precondition: Callable[[list[Array]], Rows]) -> list[Array]:
    """Runs the solves side by side, so that each application serves all that are left."""
    answers: dict[int, Array] = {}
    replies: dict[int, Array | None] = dict.fromkeys(range(len(solves)))
    while True:
        asked = {}
        for index, reply in replies.items():
            try:
                asked[index] = next(solves[index]) if reply is None else solves[index].send(reply)
            except StopIteration as end:
                answers[index] = end.value
        if not asked:
            return [answers[index] for index in range(len(solves))]
        replies = dict(zip(asked, precondition(list(asked.values())), strict=True))
