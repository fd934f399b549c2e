"""The paper's algorithms 1 and 2: m <- clip(sqrt(e / lambda)), with lambda fixing the mean of m."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.questions.design.section import Design

_MOST_TRIES = 200


class Measures(Protocol):
    box: float  # the volume of the mesh's bounding box

    def mean(self, m: Array) -> float: ...
    def norm(self, m: Array) -> float: ...
    def compliance(self, u: Array) -> float: ...
    def squared_gradient(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class Optimum:
    m: Array
    u: Array
    history: Array  # rows of (compliance, mean of m, lambda, L2 change of m), from the start
    converged: bool  # by the tolerance, not by the iteration limit


def optimize(
    states: Callable[[Array, list[int]], Array],
    measures: Measures,
    design: Design,
    nodes: int,
    count: int = 1,
) -> list[Optimum]:
    """`count` optimizations in step. `states(m, which)` solves a row for each that still runs."""
    runs = [_iterations(measures, design, nodes) for _ in range(count)]
    waiting, done = {index: next(run) for index, run in enumerate(runs)}, {}
    while which := list(waiting):
        for index, u in zip(which, states(np.array([*waiting.values()]), which), strict=True):
            try:
                waiting[index] = runs[index].send(u)
            except StopIteration as end:
                done[index] = end.value
                del waiting[index]
    return [done[index] for index in range(count)]


def _iterations(measures: Measures, design: Design, nodes: int) -> Generator[Array, Array, Optimum]:
    """Algorithm 1, with the stopping test made before the old design is overwritten.

    It yields each design, and is sent its state.
    """
    m, multiplier = np.full(nodes, design.initial), 1.0
    # The tolerance has the units of an L2 norm of m. In small ones it would be met at once.
    tolerance = design.tolerance * min(1, design.bounds[1] * measures.box**0.5)
    u = yield m
    history = [(measures.compliance(u), measures.mean(m), multiplier, np.nan)]
    for _ in range(design.max_iterations):
        energy = m**2 * measures.squared_gradient(u)
        updated, multiplier = fit_volume(
            energy, measures.mean, measures.mean(m), multiplier, design
        )
        change = measures.norm(updated - m)
        m, u = updated, (yield updated)
        history.append((measures.compliance(u), measures.mean(m), multiplier, change))
        if change < tolerance:
            return Optimum(m, u, np.array(history), converged=True)
    return Optimum(m, u, np.array(history), converged=False)


def fit_volume(
    energy: Array,
    mean: Callable[[Array], float],
    old_mean: float,
    multiplier: float,
    design: Design,
) -> tuple[Array, float]:
    """Algorithm 2: bracket lambda, then bisect. The mean of m falls as lambda rises."""
    root, target = np.sqrt(np.maximum(energy, 0)), design.volume_fraction

    def update(trial: float) -> Array:
        return np.asarray(np.clip(root / np.sqrt(trial), *design.bounds))

    def excess(trial: float) -> float:
        return mean(update(trial)) / target - 1

    # The paper takes the bracket's side from the old design; widening makes sure of the root.
    low, high = (multiplier / 2, multiplier) if old_mean < target else (multiplier, 2 * multiplier)
    multiplier = low if old_mean < target else high
    for _ in range(_MOST_TRIES):
        if abs(excess(multiplier)) <= design.volume_tolerance:
            return update(multiplier), multiplier
        if excess(low) < 0:
            multiplier = low = low / 2
        elif excess(high) > 0:
            multiplier = high = 2 * high
        else:
            multiplier = (low + high) / 2
            low, high = (low, multiplier) if excess(multiplier) < 0 else (multiplier, high)
    raise SolveError(f"no multiplier gives a mean m of {target:g}; does any flux cross the domain?")
