"""Samples that have no solution at a design, and how many of them `solver.failures` allows.

A mean over the samples that happen to be solvable falls when a bad sample fails. So a search
compares its designs on one set of samples: one that fails at any design is left out for all.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import binom

from reprolab.base.arrays import Array
from reprolab.errors import InputError, quietly
from reprolab.questions.design.optimum.responses import Batch, Responses
from reprolab.questions.design.optimum.scenarios import FRESH
from reprolab.study.failures import FailedSample, describe_inputs, require_allowed

# A few samples may hold more than the allowed fraction of failures by chance. The search ends
# only on a count that is above this quantile of the binomial distribution.
_CHANCE_QUANTILE = 0.99


class SamplesChanged(Exception):
    """More samples were left out, so the designs that were tried can no longer be compared."""

    def __init__(self, keeps_solves: bool = False) -> None:
        self.keeps_solves = keeps_solves  # whether the search restarts where they were made


def is_solved(values: Array) -> Array:
    """Return a flag for each row of responses."""
    return np.asarray(np.isfinite(values).all(axis=1))


def is_allowed(responses: Responses, values: Array) -> bool:
    """Tell whether few enough rows of these responses are missing."""
    return bool((~is_solved(values)).sum() <= responses.allowed_failures * len(values) + 1e-9)


def diagnose(responses: Responses, design: Array, batch: Batch, subject: str) -> list[FailedSample]:
    """Solve again the samples that gave no responses, to find out why.

    An InputError is raised if one has a solution, at which the user's expressions are undefined.
    """
    if not len(batch.numbers):
        return []
    m, stream = responses.inputs(design, batch), "fresh" if batch.stream == FRESH else "search"
    with quietly(), np.errstate(all="ignore"):
        found = responses.model.solve_where_possible(m, measure=True)
        is_defined = is_solved(responses.of_quantities(m, found.quantities))
    failed = []
    for row, number in enumerate(batch.numbers):
        label = f"{stream} sample {number} at {subject}"
        if row not in found.failures and not is_defined[row]:
            raise InputError(f"design: its objective or a constraint is not finite on {label}")
        cause = found.failures.get(row, "it could not be solved together with its adjoint")
        failed.append(FailedSample(label, describe_inputs(responses.model.layout, m[row]), cause))
    return failed


def failed_samples(
    responses: Responses, design: Array, batch: Batch, values: Array, subject: str
) -> list[FailedSample]:
    """List the samples that have no responses, or raise a SolveError if they are too many."""
    unsolved = Batch(batch.stream, batch.numbers[~is_solved(values)])
    failed = diagnose(responses, design, unsolved, subject)
    require_allowed(responses.model.spec, failed, len(values))
    return failed


@dataclass
class LeftOut:
    """Which of the search's first `count` samples are left out, by their numbers."""

    responses: Responses
    count: int
    samples: dict[int, FailedSample] = field(default_factory=dict)
    is_full: bool = False  # whether a design was rejected because too many samples fail there

    def is_plausible(self, failures: int) -> bool:
        """Tell whether the allowed fraction could give so many failures among these samples."""
        allowed = self.responses.allowed_failures
        return bool(failures <= binom.ppf(_CHANCE_QUANTILE, self.count, allowed))

    def has_room_for(self, numbers: Array) -> bool:
        most = math.ceil(self.responses.allowed_failures * self.count)
        has_room = len(self.samples) + len(numbers) <= most
        self.is_full |= not has_room
        return has_room

    def add(self, x: Array, batch: Batch) -> None:
        design = self.responses.variables.w(x)
        failed = diagnose(self.responses, design, batch, "a design that was tried")
        self.samples |= dict(zip(batch.numbers.tolist(), failed, strict=True))
