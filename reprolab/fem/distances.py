"""The audit's distance: relative to a solution's size, or to its variation on a large offset."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from reprolab.base.arrays import Array, ratio
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.evolving.model import Evolving
from reprolab.fem.model import Model
from reprolab.fem.solvers.corrector import newton_step
from reprolab.fem.steady import Steady

# Variations, as shares of the size: below the first they are the scale, above the second the size.
_FAR_BELOW, _COMPARABLE = 0.1, 0.2
# The least scale, at which rounding to single precision is a distance of at most 0.5%.
_GRAIN = 200 * 2.0**-24
_FARTHEST = 1e300  # finite in percent too, since infinity stands for a failed solve


@np.errstate(all="ignore")
def stored_distances(
    model: Model, m: Array, u: Array, step_at: float | None = None
) -> tuple[Array, dict[int, str]]:
    """From u to the solutions, or to one Newton step at the load `step_at`.

    A row that fails gets infinity and a reason. Trajectories are always solved.
    """
    name, start, found = model.spec.evaluation.norm, model.start, np.full(len(m), np.inf)
    norm = model.norm(name)
    if isinstance(model, Evolving):
        solved = model.try_solve(m)
        for row in np.flatnonzero(solved.done):
            found[row] = _distance(norm, partial(model.errors, name, m[row]), u[row], solved.u[row])
        return found, solved.refused | solved.failed
    truth = cast(Steady, model).truth

    def measure_one(equations: Equations, row: int) -> None:
        if step_at is None:
            better = truth.safeguarded(equations, [u[row], start])
        else:
            equations.load = step_at
            better = newton_step(equations, u[row])
        found[row] = _distance(norm, equations.metric(norm, better).errors, u[row], better)

    return found, model.engine.attempt(measure_one, m, range(len(m)))


def _distance(
    norm: Norm, errors: Callable[[Array, Array], list[float]], u: Array, better: Array
) -> float:
    # Norms square, so a blown-up row would overflow.
    largest = np.abs(gap := u - better).max()
    unit = largest if largest > 1e100 else 1.0
    to_size = np.array(errors(gap / unit, better))
    # This one knows the scale of a state that vanishes, whose offset is round-off.
    to_variation = errors(gap / unit, _varying(norm, better))
    distance = np.minimum(to_size / distance_scales(norm, better), to_variation).max()
    return float(min(unit * distance, _FARTHEST) if np.isfinite(distance) else np.inf)


def distance_scales(norm: Norm, solution: Array) -> Array:
    """By state: what its distances are relative to, as a share of its size."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(solution))  # rough, as rounding is
    sizes = norm.by_state(solution)
    variation, grain = (
        np.array([*map(ratio, norm.by_state(field), sizes)])
        for field in (_varying(norm, solution), _GRAIN * signs * solution)
    )
    shares = np.interp(variation, [0, _FAR_BELOW, _COMPARABLE], [0, _FAR_BELOW, 1])
    return np.where(np.greater(sizes, 0), np.maximum(shares, grain).clip(max=1), 1)


def _varying(norm: Norm, solution: Array) -> Array:
    """Less each component's offset: the number in its range that is nearest to zero."""
    parts = (solution[state.span].reshape(-1, state.components) for state in norm.states)
    return np.concatenate(
        [(part - np.clip(0, part.min(axis=0), part.max(axis=0))).ravel() for part in parts]
    )
