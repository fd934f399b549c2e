"""The optimality criteria method for the diffusivity field m of least compliance.

These are Algorithms 1 and 2 of Jha (CMAME, 2024). At a minimizer, the energy e = m^2 |grad u|^2 of
the state u satisfies m = sqrt(e / lambda) wherever m is inside its bounds. The method iterates

    m <- clip(sqrt(e / lambda), lower bound, upper bound),

and in each iteration finds the Lagrange multiplier lambda that gives m the required mean. Both m
and u are vectors of nodal values, and u solves the diffusion equation with the coefficient m. The
compliance is the work of the loads on u. The argument `design` holds the user's settings, whereas
"a design" is a field m. docs/explanation/paper.md lists our departures from the text.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.model.finite_element import DesignIntegrals
from reprolab.questions.design.section import Design

# Maps designs of shape (runs, nodes), and the indices of their runs, to their states. A run is one
# of several optimizations that advance side by side.
type StateFunction = Callable[[Array, list[int]], Array]

# Bisection reaches double precision in about 50 steps. The other 150 steps can each double the
# bracket, which widens it 1e45-fold.
_MAX_MULTIPLIER_STEPS = 200


@dataclass(frozen=True)
class FinalIterate:
    """The last design of an optimization, with its state."""

    m: Array
    u: Array
    history: Array  # a row for each design: compliance, mean of m, lambda, L2 change of m
    converged: bool  # False if the iteration limit ended it


def minimize_compliance(
    states: StateFunction, integrals: DesignIntegrals, design: Design, nodes: int, count: int = 1
) -> list[FinalIterate]:
    """Run `count` optimizations side by side, so that `states` can solve their designs as a batch.

    They differ only if `states` treats them differently, as when each run predicts its states with
    its own neural network.
    """
    runs = [_iterate(integrals, design, nodes) for _ in range(count)]
    pending_designs = {index: next(run) for index, run in enumerate(runs)}
    finished = {}
    while pending_designs:
        indices = list(pending_designs)
        solutions = states(np.array(list(pending_designs.values())), indices)
        for index, u in zip(indices, solutions, strict=True):
            try:
                pending_designs[index] = runs[index].send(u)
            except StopIteration as stop:
                finished[index] = stop.value
                del pending_designs[index]
    return [finished[index] for index in range(count)]


def _iterate(
    integrals: DesignIntegrals, design: Design, nodes: int
) -> Generator[Array, Array, FinalIterate]:
    """Run Algorithm 1 as a coroutine, which yields each design m and is sent its state u."""
    m = np.full(nodes, design.initial)
    multiplier = 1.0
    # The tolerance has the units of an L2 norm of m. On a small domain, or with a small upper
    # bound, the first step would meet it, so it is scaled by the largest norm that m can have.
    # `integrals.box` is the volume of the mesh's bounding box.
    tolerance = design.tolerance * min(1, design.bounds[1] * integrals.box**0.5)
    u = yield m
    history = [(integrals.compliance(u), integrals.mean(m), multiplier, np.nan)]
    for _ in range(design.max_iterations):
        energy = m**2 * integrals.squared_gradient(u)
        updated, multiplier = fit_volume(
            energy, integrals.mean, integrals.mean(m), multiplier, design
        )
        change = integrals.norm(updated - m)
        m = updated
        u = yield m
        history.append((integrals.compliance(u), integrals.mean(m), multiplier, change))
        if change < tolerance:
            return FinalIterate(m, u, np.array(history), converged=True)
    return FinalIterate(m, u, np.array(history), converged=False)


def fit_volume(
    energy: Array,
    mean: Callable[[Array], float],
    old_mean: float,
    multiplier: float,
    design: Design,
) -> tuple[Array, float]:
    """Return the updated m that has the required mean, and its multiplier (Algorithm 2).

    The mean of m falls as the multiplier rises, so the root is bracketed and then bisected.
    `old_mean` and `multiplier` are those of the previous design, and give the first bracket.
    """
    root_energy = np.sqrt(np.maximum(energy, 0))
    target = design.volume_fraction  # the required mean of m

    def updated_design(trial: float) -> Array:
        return np.asarray(np.clip(root_energy / np.sqrt(trial), *design.bounds))

    def relative_excess(trial: float) -> float:
        return mean(updated_design(trial)) / target - 1

    # This is the paper's bracket. It need not contain the root, so the loop widens it if necessary.
    if old_mean < target:
        low, high = multiplier / 2, multiplier
        multiplier = low
    else:
        low, high = multiplier, 2 * multiplier
        multiplier = high
    for _ in range(_MAX_MULTIPLIER_STEPS):
        if abs(relative_excess(multiplier)) <= design.volume_tolerance:
            return updated_design(multiplier), multiplier
        if relative_excess(low) < 0:
            multiplier = low = low / 2
        elif relative_excess(high) > 0:
            multiplier = high = 2 * high
        else:
            multiplier = (low + high) / 2
            if relative_excess(multiplier) < 0:
                high = multiplier
            else:
                low = multiplier
    raise SolveError(f"no multiplier gives a mean m of {target:g}; does any flux cross the domain?")
