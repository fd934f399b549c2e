"""Samples that have no solution, and the fraction of them that `solver.failures` allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fields.layout import Layout
from reprolab.spec.model import Spec

_MAX_VALUES_LISTED = 6  # of one input; a longer one is given by its range


@dataclass(frozen=True)
class FailedSample:
    """A sample that has no solution. Its fields are text, so that a stored file can hold them."""

    label: str  # such as "train sample 7 (seed 0)"
    inputs: str  # from `describe_inputs`
    cause: str

    def __str__(self) -> str:
        return f"{self.label}, with {self.inputs}: {self.cause.rstrip('.')}"


def describe_inputs(layout: Layout, m: Array) -> str:
    """Describe one sample's flat row of inputs, as in "k = 3.6, c = 0.2 to 1.7"."""
    described = []
    for part in layout.inputs:
        values = m[part.span]
        if len(values) == 1:
            text = f"{values[0]:.6g}"
        elif len(values) <= _MAX_VALUES_LISTED:
            text = f"[{', '.join(f'{value:.6g}' for value in values)}]"
        else:
            text = f"{values.min():.4g} to {values.max():.4g}"
        described.append(f"{part.name} = {text}")
    return ", ".join(described)


def require_allowed(spec: Spec, failed: Sequence[FailedSample], samples: int) -> None:
    """Raise a SolveError if more of so many `samples` have failed than the spec allows."""
    allowed = spec.solver.failures
    if len(failed) <= math.floor(allowed * samples + 1e-9):
        return
    count = f"{len(failed):,} of {samples:,} samples"
    if allowed:
        raise SolveError(
            f"{count} ({100 * len(failed) / samples:.2g}%) have no solution, and solver.failures "
            f"allows {100 * allowed:g}%. The first is {failed[0]}. Narrow the inputs' "
            "distributions, or raise solver.failures."
        )
    raise SolveError(
        f"{failed[0]}. If some inputs are expected to have no solution, set solver.failures to "
        f"the fraction of samples that may be left out ({count} so far). Otherwise narrow the "
        "inputs' distributions, or give solver.initial or problem.load_steps."
    )
