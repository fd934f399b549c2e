"""Samples with no solution, and the test of their fraction against `solver.failures`.

Each is replaced by a fresh draw until one has a solution. This is rejection sampling, so the solved
samples have exactly the distribution of the inputs given that a solution exists. A control variate
is still evaluated at the first draw, because its mean is known over all inputs. Every estimator
therefore gives the conditional statistic with no change.
"""

from collections.abc import Iterable, Sequence
from dataclasses import astuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.spec.model import Spec
from reprolab.study.failures import FailedSample, require_allowed

# Chances that a study within its allowance is stopped, by one round and by one of its many chunks.
_ROUND_SIGNIFICANCE, _CHUNK_SIGNIFICANCE = 1e-4, 1e-9
_MIN_CHUNK_ALLOWANCE = 0.05  # below it the whole round is finished, for a useful count
_MIN_ALLOWED_COUNT = 20  # from here on, half the allowed rate passes it in under 0.2% of studies


def as_array(failed: Iterable[FailedSample]) -> Array:
    """Return (failures, 3) strings, which a stored file can hold."""
    return np.array(list(map(astuple, failed)), str).reshape(-1, 3)


def from_array(rows: Array) -> list[FailedSample]:
    return [FailedSample(*row) for row in rows.tolist()]


def check_chunk(spec: Spec, failed: Sequence[FailedSample], attempts: int) -> None:
    """Raise a SolveError if so many samples of one chunk fail that replacing them is futile."""
    allowed = max(spec.solver.failures, _MIN_CHUNK_ALLOWANCE)
    if _chance_of(len(failed), attempts, allowed) < _CHUNK_SIGNIFICANCE:
        require_allowed(spec, failed, attempts)


def is_within_allowance(spec: Spec, failed: Sequence[FailedSample], attempts: int) -> bool:
    """Return False if more samples must decide. Raise a SolveError if clearly too many fail."""
    if _chance_of(len(failed), attempts, spec.solver.failures) < _ROUND_SIGNIFICANCE:
        require_allowed(spec, failed, attempts)
    return len(failed) <= spec.solver.failures * attempts


def check_at_end(spec: Spec, failed: Sequence[FailedSample], attempts: int) -> None:
    """Apply the allowance strictly, unless the budget was too small to measure such a fraction."""
    if spec.solver.failures * attempts >= _MIN_ALLOWED_COUNT:
        require_allowed(spec, failed, attempts)


def _chance_of(failures: int, attempts: int, rate: float) -> float:
    """Return the binomial probability of at least so many failures."""
    from scipy.special import bdtrc  # here, so that `reprolab check` starts without SciPy

    return float(bdtrc(failures - 1, attempts, rate)) if failures else 1.0
