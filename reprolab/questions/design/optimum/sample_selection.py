"""Chooses which scenarios a stage of the search solves, and how many it leaves to the network.

The *network* is a trained surrogate of the PDE, and the `evaluator` solves or predicts scenarios.
A *scenario* is a numbered sample of the random inputs, and a *stage* is the search at one sample
size, `count`. A conditional value at risk (cvar) depends only on the scenarios in the upper tail of
its response. So if the network predicts well, the solves are stratified: most go to the scenarios
that it predicts in or near a tail. `tail_fraction` is the probability of the smallest tail, or 1.

The search is the optimization of the design x. A *response* is an expression with a value in each
scenario, and a *term* is a statistic of one, such as its mean or cvar. The `formulation` lists
both. SEARCH names the sequence of scenarios on which designs are optimized.

Counts are powers of two, at which Sobol points are balanced. The rules here are our own.
"""

import math

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator
from reprolab.questions.design.optimum.predictor_choice import (
    MAX_NETWORK_MISFIT,
    PREDICTIONS_PER_SOLVE,
)
from reprolab.questions.design.optimum.responses import ScenarioBatch
from reprolab.questions.design.optimum.sample_average import (
    DesignEstimate,
    SampleAverage,
    WeightedScenarios,
)
from reprolab.questions.design.optimum.scenarios import SEARCH

# The following values are choices, made on specs/heaters.yaml. They trade solves against accuracy.
_MIN_FIRST_COUNT = 32
_MIN_PREDICTION_COUNT = 128
_MIN_PREDICTIONS_IN_TAIL = 16
# The control variate gets at least this many predictions times the scenarios' `resolution`. That is
# 1 / their least weight: the number of equally weighted samples that would resolve a tail as well.
_PREDICTIONS_PER_RESOLVED_SAMPLE = 4
# The stratum around a predicted tail is at least this much more probable than the tail, and reaches
# at least so many standard deviations of the network's error below the tail's threshold.
_TAIL_WIDENING = 1.5
_TAIL_MARGIN_STDS = 3
_MAX_STRATUM_PROBABILITY = 0.25  # beyond it, stratifying would save little
_MAX_GRADIENT_VALUES = 100_000_000  # of all scenarios at one design: 800 MB


def first_count(tail_fraction: float) -> int:
    """Return the first stage's sample size, which puts at least one scenario into each tail."""
    return max(_MIN_FIRST_COUNT, _next_power_of_two(1 / tail_fraction))


def max_count(evaluator: DesignEvaluator) -> int:
    """Return the largest sample size whose gradients fit in memory."""
    responses = evaluator.responses
    # `variables.start` is the initial design, so its length is the number of design variables.
    values_per_scenario = len(responses.formulation.responses) * len(responses.variables.start)
    return _next_power_of_two(_MAX_GRADIENT_VALUES / values_per_scenario) // 2


def prediction_count(tail_fraction: float) -> int:
    """Return the number of scenarios on which the network alone is optimized."""
    in_tail = _next_power_of_two(_MIN_PREDICTIONS_IN_TAIL / tail_fraction)
    return max(_MIN_PREDICTION_COUNT, in_tail)


def stage_average(
    evaluator: DesignEvaluator, count: int, x: Array, previous: DesignEstimate | None
) -> SampleAverage:
    """Return the function that a stage minimizes, which takes about `count` solves per design.

    The stage starts at the design x, and `previous` is the last stage's estimate there.
    """
    scenarios = WeightedScenarios.first(count)
    if not evaluator.has_network:
        return SampleAverage(evaluator, scenarios)
    if previous and previous.network_misfit > MAX_NETWORK_MISFIT:
        # The network is unused, but its error is measured: it may be less at this stage's optimum.
        return SampleAverage(evaluator, scenarios, measures_network=True)
    if previous:
        scenarios = _stratify(evaluator, count, x, previous) or scenarios
    wanted = max(
        PREDICTIONS_PER_SOLVE * count,
        _PREDICTIONS_PER_RESOLVED_SAMPLE * _next_power_of_two(scenarios.resolution),
    )
    affordable = max(max_count(evaluator), 2 * count)
    uses_corrector = bool(previous and previous.favours_corrector)
    return SampleAverage(
        evaluator, scenarios, min(wanted, affordable), uses_corrector=uses_corrector
    )


def low_fidelity_average(evaluator: DesignEvaluator, stage: SampleAverage) -> SampleAverage:
    """Return the network's version of a stage's function, for proposing steps.

    It uses the stage's own scenarios, unless those are too few to show the function's curvature.
    """
    minimum = prediction_count(evaluator.responses.formulation.tail_fraction)
    has_enough = minimum * stage.scenarios.weights.min() <= 1
    scenarios = stage.scenarios if has_enough else WeightedScenarios.first(minimum)
    return SampleAverage(evaluator, scenarios.predicted(stage.uses_corrector))


def _stratify(
    evaluator: DesignEvaluator, count: int, x: Array, previous: DesignEstimate
) -> WeightedScenarios | None:
    """Return up to `count` scenarios from the predicted tails and a few others, with weights.

    `previous` has the predictions' errors. The result is None if there is no cvar, or if the
    network cannot narrow the tails down to a small stratum.
    """
    formulation = evaluator.responses.formulation
    if formulation.tail_fraction == 1:
        return None
    error_stds = previous.network_error_stds
    candidates = PREDICTIONS_PER_SOLVE * count
    batch = WeightedScenarios.first(candidates).predicted(previous.favours_corrector).batch
    # `raw_values` maps x from the unit box to the user's bounds.
    predictions = evaluator.values(evaluator.responses.variables.raw_values(x), batch)
    is_in_stratum = np.zeros(candidates, bool)
    for term in formulation.terms:
        if term.kind == "cvar":
            values = predictions[:, term.response]
            margin = _TAIL_MARGIN_STDS * error_stds[term.response]
            wider_level = max(0, 1 - _TAIL_WIDENING * (1 - term.level))
            edge = min(np.quantile(values, term.level) - margin, np.quantile(values, wider_level))
            is_in_stratum |= ~(values <= edge)  # true for NaN too
    if not 0 < is_in_stratum.mean() <= _MAX_STRATUM_PROBABILITY:
        return None
    while is_in_stratum[:candidates].sum() > count:
        candidates //= 2

    # The scenarios outside the tails matter more if a mean or a std rests on them.
    needs_bulk = any(
        term.kind in ("mean", "std") and error_stds[term.response] for term in formulation.terms
    )
    bulk_candidates = count // 2 if needs_bulk else count // 4
    tail = np.flatnonzero(is_in_stratum[:candidates])
    bulk = np.flatnonzero(~is_in_stratum[:bulk_candidates])
    bulk_weight = (1 - len(tail) / candidates) / len(bulk)
    weights = np.repeat([1 / candidates, bulk_weight], [len(tail), len(bulk)])
    numbers = np.concatenate([tail, bulk])
    order = np.argsort(numbers)
    return WeightedScenarios(ScenarioBatch(SEARCH, numbers[order]), weights[order])


def _next_power_of_two(minimum: float) -> int:
    # The small shift keeps round-off from lifting an exact power of two to the next.
    return 1 << max(0, math.ceil(math.log2(minimum) - 1e-9))
