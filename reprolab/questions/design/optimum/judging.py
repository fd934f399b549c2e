"""A final design by true solves that the search has not seen, and on a better discretization."""

import gc
from contextlib import suppress

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError, quietly
from reprolab.questions.design.goal import Goal
from reprolab.questions.design.optimum.responses import Batch, Responses
from reprolab.questions.design.optimum.statistics import exact_terms
from reprolab.sampling.scrambles import SCRAMBLES

_FRESH, _IN_TAIL = 512, 100


def fresh_count(goal: Goal, searched: int, told: int | None) -> int:
    """A whole number of points for each scramble. A tail needs a few samples at least."""
    count = told or max(_FRESH, _IN_TAIL / goal.tail, searched)
    return SCRAMBLES * int(np.ceil(max(count, SCRAMBLES / goal.tail) / SCRAMBLES - 1e-9))


def judged(goal: Goal, values: Array) -> dict[str, Array]:
    """The outputs and the functions, with 95% half-widths by the jackknife over the scrambles."""
    outputs = goal.values(exact_terms(goal, values))
    found = {"outputs": outputs, "halves": 0 * outputs, "of_functions": 0 * goal.functions(outputs)}
    if len(values) > 1:
        scrambles = np.arange(len(values)) % SCRAMBLES
        without = (values[scrambles != one] for one in range(SCRAMBLES))
        repeats = np.array([goal.values(exact_terms(goal, some)) for some in without]).T
        found |= {"halves": _half(repeats), "of_functions": _half(goal.functions(repeats))}
    return found


def _half(repeats: Array) -> Array:
    spread = np.sqrt((SCRAMBLES - 1) * (repeats - repeats[:, :1]).var(axis=1))
    return np.asarray(stdtrit(SCRAMBLES - 1, 0.975) * spread)


def mesh_shifts(responses: Responses, design: Array, batch: Batch, values: Array) -> Array | None:
    """How the outputs move in the next higher degree, and in half steps, by the batch's samples.

    `values` are the responses of all the fresh samples, which move in proportion.
    """
    model, goal, m = responses.model, responses.goal, responses.inputs(design, batch)
    if not model.has_room_for_mesh_error:
        return None
    with suppress(InputError, SolveError), quietly(), np.errstate(all="ignore"):
        u, quantities = model.solve_and_measure(m)
        changes = model.mesh_error(m, u).quantities
        vars(model).pop("higher", None)
        gc.collect()
        ours, better = (
            responses.of_quantities(m, own) for own in (quantities, quantities + changes)
        )
        change, centred = better - ours, ours - ours.mean(axis=0)
        slope = np.nan_to_num((centred * change).sum(axis=0) / (centred**2).sum(axis=0), nan=0)
        slope = np.where(ours.std(axis=0) > 1e-9 * np.abs(ours).max(axis=0), slope, 0)
        moved = values + change.mean(axis=0) + slope * (values - ours.mean(axis=0))
        return goal.values(exact_terms(goal, moved)) - goal.values(exact_terms(goal, values))
    return None
