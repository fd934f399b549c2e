"""Sampling for Sobol indices, in growing rounds, until every index has the requested half-width.

A *factor* is an input, its value in one part of the domain, or a group of correlated inputs. With d
factors, a *row* of the pick-freeze design takes d + 2 evaluations (see `chunks.py`). There are two
*levels*: rows of PDE solves, and many more rows of a neural network's predictions, which serve as
the control variate. Where it saves time, a *middle level* follows: rows of predictions that the
reduced corrector has improved. The counts of all levels are in rows. Rows come from several
independent *scrambles* of a Sobol sequence, in *chunks* of consecutive points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.allocation import (
    CostModel,
    Level,
    sample_in_rounds,
    split_excess,
)
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.sample_size import (
    required_samples,
)
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.sample_cache import SampleCache
from reprolab.questions.propagation.sensitivity.estimators import (
    SobolIndex,
)
from reprolab.questions.propagation.sensitivity.rows import (
    PILOT_CHUNK,
    Indices,
    NoSolution,
    RowSampling,
)
from reprolab.questions.propagation.tail_corrections import TailProbes
from reprolab.sampling.scrambles import SCRAMBLES
from reprolab.study.samples.failures import FailedSample, require_fraction_allowed


@dataclass(frozen=True)
class SensitivityResult:
    """The indices of the quantities that are not constant, and what they cost."""

    indices: Indices
    solves: int = 0
    predictions: int = 0
    corrected_predictions: int = 0  # of the middle level
    reached: bool = True  # whether every index has the requested half-width
    solves_without_network: int = 0  # a rough forecast
    failed_samples: Sequence[FailedSample] = ()  # the samples in these rows that have no solution
    is_refused: bool = False  # whether no indices are given, because some samples have no solution


# Sobol indices need independent factors, and leaving out failed samples would make them dependent.
REFUSED = SensitivityResult({}, is_refused=True)


def estimate_indices(
    cache: SampleCache,
    problem: PropagationProblem,
    costs: CostModel,
    quantities: Mapping[str, QuantityEstimator],
    probes: Sequence[TailProbes],
    probe_variables: Array,
    budget: int,
) -> SensitivityResult:
    """Estimate the indices within `budget` solves.

    `quantities` and `probes` come from the sampling of the means. They tell which quantities are
    constant or may jump, and what solves at rare inputs have shown of each. `probe_variables` are
    those inputs, before their transforms.
    """
    if all(quantity.is_constant for quantity in quantities.values()):
        return SensitivityResult({})
    settings, factors = problem.settings, list(problem.factors.values())
    row_size, goal = len(factors) + 2, settings.index_goal
    max_predicted_rows = 0
    if problem.has_network:
        max_predicted_rows = max(settings.max_predictions // row_size, 2 * SCRAMBLES)
    # Each level gets the cost of a row, the first round's rows per scramble, and its limit on rows.
    levels = [
        Level.initial(row_size * costs.solve, PILOT_CHUNK, budget // row_size),
        Level.initial(row_size * costs.prediction, costs.predictions_per_chunk, max_predicted_rows),
    ]

    def excesses_of(indices: Indices) -> list[Array]:
        """For each index that misses the goal, split (half-width / goal)**2 among the levels."""
        return [
            split_excess(index.level_variances, index.half_width, goal)
            for index in _flatten(indices)
            if index.half_width > goal
        ]

    sampling = RowSampling(cache, factors, quantities, probes, probe_variables)
    try:
        if problem.has_reduced_corrector:
            levels = sampling.with_middle_level(levels, goal)
        indices, levels, reached = sample_in_rounds(levels, sampling.indices, excesses_of)
    except NoSolution as stop:
        if not problem.max_failure_fraction:  # the user allows no sample to lack a solution
            require_fraction_allowed(0, stop.failed, stop.solves)  # raises a SolveError
        return replace(REFUSED, solves=stop.solves, failed_samples=stop.failed)
    return SensitivityResult(
        indices=indices,
        solves=row_size * levels[0].count,
        predictions=row_size * levels[1].count,
        corrected_predictions=sum(row_size * (levels[0].count + each.count) for each in levels[2:]),
        reached=reached,
        solves_without_network=row_size * _rows_without_network(_flatten(indices), goal),
    )


def _rows_without_network(indices: list[SobolIndex], goal: float) -> int:
    """Forecast the solved rows that would meet the goal, or else match the widest interval."""
    half_width = max(goal, *(index.half_width for index in indices))
    # Without the network, an index's error would be the mean of its `row_errors`, up to a constant.
    # Its `forecast` is the variance of that mean if as many rows were solved as were predicted.
    row_errors = np.column_stack([index.row_errors for index in indices])
    forecasts = [index.forecast for index in indices]
    return required_samples(row_errors, [half_width] * len(indices), forecasts, PILOT_CHUNK)


def _flatten(indices: Indices) -> list[SobolIndex]:
    return [index for of_quantity in indices.values() for index in of_quantity]
