"""Why a design that must be solved cannot be."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.questions.design.optimizers.points import Point
from reprolab.questions.design.optimum.journal import Journal
from reprolab.questions.design.optimum.responses import Batch
from reprolab.questions.design.optimum.scenarios import NOMINAL


def require_sound(journal: Journal, point: Point, batch: Batch) -> None:
    if point.is_sound:
        return
    variables = journal.responses.variables
    subject = "the initial design" if np.array_equal(point.x, variables.start) else "the design"
    design = variables.w(point.x)
    require_solved(journal, design, batch, journal.values(design, batch), subject)
    functions = ["design.minimize", *(one.text for one in journal.responses.goal.constraints)]
    is_finite = np.isfinite(point.values + point.gradients.sum(axis=1))
    raise InputError(
        f"{functions[is_finite.argmin()]}: it or its gradient is not finite at {subject}. Try "
        "another `initial`"
    )


def require_solved(
    journal: Journal, design: Array, batch: Batch, values: Array, subject: str
) -> None:
    """Solving the first failed sample again raises its own error, if it has one."""
    if not len(failed := batch.numbers[~np.isfinite(values.sum(axis=1))]):
        return
    label = subject if batch.stream == NOMINAL else f"{subject}, on sample {failed[0]}"
    responses = journal.responses
    responses.model.solve(responses.inputs(design, Batch(batch.stream, failed[:1])), [label])
    raise InputError(f"design: its objective or a constraint is not finite at {label}")
