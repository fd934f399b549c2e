"""The size of each training solution, relative to which its error enters the loss."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.study.models import model_for
from reprolab.study.plan import Learned


def squared_state_sizes(plan: Learned, training_count: int) -> Array:
    """Return the squared size of each state of each solved sample: (samples, states).

    A state is measured from its reference level, which is its lowest Dirichlet or initial value,
    so that no offset changes its size. Where that level is zero, as in the paper, the size is the
    plain norm. A level that differs between samples must be learned too, so its variance over the
    first `training_count` samples is added. That also gives a uniform state a size.
    """
    model = model_for(plan)
    states = model.layout.states
    squares, levels = [], {state.name: list[Array]() for state in states}
    for m, u in plan.training.blocks(plan.spec.data.samples, "m", "u"):
        reference = model.reference_states(m, u)
        deviations = np.square(u - reference)
        squares.append(np.column_stack([deviations[:, state.span].sum(axis=1) for state in states]))
        for state in states:
            levels[state.name].append(reference[:, state.span][:, : state.components].copy())
    of_levels = [
        state.size * np.concatenate(levels[state.name])[:training_count].var(axis=0).mean()
        for state in states
    ]
    return np.asarray(np.concatenate(squares) + of_levels)
