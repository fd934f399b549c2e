"""Whether an estimate that was made with the factors of an earlier Jacobian can be believed.

A small update proves little by itself: where the guess has a spike, the Jacobian is far too stiff
and hides the error. The thresholds come from a search for such guesses (tests/test_promises.py).
"""

import numpy as np

from reprolab.arrays import Array, ratio
from reprolab.fem.linear import LinearFailure
from reprolab.fem.newton import CONTRACTING
from reprolab.fem.norms import Norm
from reprolab.fem.system import System

_NOISE = 1e-14  # of the sizes of a residual's terms
_NEARLY_LINEAR = 0.02
_SHORT_STEP = 0.5  # of the state's range
_JACOBIAN_CHANGE = 0.4
_NEXT_UPDATE = 0.25
_LARGEST_ERROR = 0.2


def is_reliable(
    system: System, norm: Norm, before: Array, u: Array, residual: Array, estimate: Array
) -> bool:
    """`u` was reached from `before`, and has this residual. The solution may be `estimate`."""
    step, rest, sizes = u - before, estimate - u, abs(system.factored)
    signal = np.maximum(np.abs(residual) - _NOISE * (sizes @ np.abs(u)), 0)
    signal[system.fixed] = 0
    contraction = ratio(norm(rest), norm(step))
    nearly_linear = not signal.any() or (
        contraction <= _NEARLY_LINEAR and (signal <= _NEARLY_LINEAR * (sizes @ np.abs(step))).all()
    )
    if nearly_linear and np.abs(step).max() <= _SHORT_STEP * min(np.ptp(u), np.ptp(before)):
        return True
    if signal.any():
        if contraction > CONTRACTING or norm(rest) > _LARGEST_ERROR * norm(estimate):
            return False
        try:
            if not norm(system.update(estimate)) <= _NEXT_UPDATE * norm(rest):
                return False
        except LinearFailure:
            return False
    change = abs(system.jacobian(u) - system.factored).sum(axis=1)
    change[system.fixed] = 0
    return bool((change <= _JACOBIAN_CHANGE * sizes.sum(axis=1)).all())
