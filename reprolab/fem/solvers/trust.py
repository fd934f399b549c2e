"""Whether an estimate that was made with the factors of an earlier Jacobian can be believed.

A small update proves little by itself: where the guess has a spike, the Jacobian is far too stiff
and hides the error. The thresholds come from a search for such guesses (tests/test_promises.py).
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Metric
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.solvers.newton import CONTRACTING

_NEARLY_LINEAR = 0.02
_SHORT_STEP = 0.5  # of the state's range
_JACOBIAN_CHANGE = 0.4
_NEXT_UPDATE = 0.25
_LARGEST_ERROR = 0.2


def is_reliable(
    equations: Equations,
    metric: Metric,
    before: Array,
    u: Array,
    residual: Array,
    rest: Array,
    contraction: float,
    error: float,
) -> bool:
    """`u` was reached from `before` and has this residual. The solution may be u + rest."""
    step, levels = np.abs(u - before), equations.levels(u, metric)
    terms, moved = equations.engine.sizes(levels, step)
    signal = equations.beyond_round_off(residual, terms)
    quiet = signal.max() <= 0
    nearly_linear = quiet or (
        contraction <= _NEARLY_LINEAR and (signal <= _NEARLY_LINEAR * moved).all()
    )
    spans = (state.span for state in equations.system.layout.states)
    if quiet and equations.system.is_linear:
        return True
    if nearly_linear and all(
        step[span].max() <= _SHORT_STEP * min(np.ptp(u[span]), np.ptp(before[span]))
        for span in spans
    ):
        return True
    if not quiet:
        if contraction > CONTRACTING or error > _LARGEST_ERROR:
            return False
        try:
            if not metric(equations.update(u + rest)) <= _NEXT_UPDATE * metric(rest):
                return False
        except LinearFailure:
            return False
    before_step = equations.factored
    change = with_values(before_step, np.abs(equations.jacobian(u).data - before_step.data))
    excess = change @ levels - _JACOBIAN_CHANGE * terms
    excess[equations.constraints.held] = 0
    return bool((excess <= 0).all())
