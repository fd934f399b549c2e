"""Turn what the Newton corrector returns into the `Correction` that users see.

The corrector improves a guess of the state `u` for the inputs `m`. It also takes one further step,
whose result stands for the true solution in all error estimates.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.functionals.functional import BatchFunction
from reprolab.fem.solvers.corrector import CorrectorResult
from reprolab.model.results import Correction, QuantityEstimate

# It holds the longest name, "reduced", so a batch's type does not depend on its samples.
METHOD_DTYPE = np.dtype("U7")


def estimate_quantity(predicted: float, corrected: float, best: float) -> QuantityEstimate:
    """Estimate a quantity's errors before and after correcting, taking `best` for the truth."""
    return QuantityEstimate(predicted, corrected, best - predicted, best - corrected)


def build_correction(
    m: Array,
    guess: Array,
    result: CorrectorResult,
    state_names: list[str],
    quantities: Mapping[str, BatchFunction],
) -> Correction:
    """Describe one sample of a steady problem. `m` and `guess` are flat vectors.

    `result.u` is the corrected state, and `result.estimate` is the state after the further step.
    `result.errors` has the estimated relative error of each field, in the order of `state_names`.
    Its flags say whether the estimates are `reliable`, whether the first step made the guess
    `worse`, and whether the corrector `fell_back` on a solve from scratch.
    """
    # `metric.errors(d, u)` is each field's norm in d over its norm in u. The metric is None if no
    # step was possible.
    metric = result.metric
    estimates = {}
    for name, function in quantities.items():
        states = np.array([guess, result.u, result.estimate])
        predicted, corrected, best = function(np.tile(m, (3, 1)), states).tolist()
        estimates[name] = estimate_quantity(predicted, corrected, best if metric else np.inf)
    solution = result.estimate if result.reliable else result.u
    return Correction(
        u=result.u,
        guess_error=max(metric.errors(guess - solution, solution)) if metric else np.inf,
        error=max(result.errors),
        reliable=result.reliable,
        worse=result.worse,
        steps=result.steps,
        fell_back=result.fell_back,
        bound=None,  # the guaranteed error bound, which the caller adds if it was asked for
        quantities=estimates,
        errors=dict(zip(state_names, result.errors, strict=True)),
        method="solve" if result.fell_back else "newton",
    )


def stack_samples(samples: list[Any]) -> Any:
    """Combine single samples' results into one of the same structure, with arrays over samples."""
    first = samples[0]
    if first is None:
        return None
    if isinstance(first, Correction | QuantityEstimate):
        names = [field.name for field in fields(first)]
        stacked = (stack_samples([getattr(sample, name) for sample in samples]) for name in names)
        return type(first)(*stacked)
    if isinstance(first, dict):
        return {key: stack_samples([sample[key] for sample in samples]) for key in first}
    return np.array(samples, METHOD_DTYPE if isinstance(first, str) else None)
