"""Searches for the optimal design under random inputs, on more and more samples.

Each *stage* minimizes a sample average over a fixed set of *scenarios* (numbered samples of the
random inputs), starting from the previous stage's optimum. The sample size grows until a stage no
longer changes the result. This is retrospective approximation (Pasupathy, Oper. Res. 58, 2010),
with a stopping rule of our own.

If the study has a neural network that is accurate enough, it serves as a control variate, and a
trust-region method takes the stage's steps from it. A stage that converges this way is
*network-led*. A *response* is an expression with a value in each scenario, and a *cvar* is its
conditional value at risk, the mean of its tail beyond a quantile.

Designs x lie in the unit box. A design's `values` are its objective and then its constraints
g <= 0. Tolerances are relative to the objective's and the constraints' scales. The argument
`design` is the user's settings for the search, and `evaluator` solves the PDE for scenarios.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.questions.design.optimizers.methods import COLD_FIRST_STEP, WARM_FIRST_STEP, minimize
from reprolab.questions.design.optimizers.objective_scale import ObjectiveScale
from reprolab.questions.design.optimizers.points import DesignPoint
from reprolab.questions.design.optimizers.state import OptimizationState
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator
from reprolab.questions.design.optimum.failures import (
    ExcludedScenarios,
    ScenariosChanged,
    require_finite,
)
from reprolab.questions.design.optimum.predictor_choice import MAX_NETWORK_MISFIT
from reprolab.questions.design.optimum.responses import ScenarioBatch
from reprolab.questions.design.optimum.sample_average import (
    DesignEstimate,
    SampleAverage,
    WeightedScenarios,
)
from reprolab.questions.design.optimum.sample_selection import (
    first_count,
    low_fidelity_average,
    max_count,
    stage_average,
)
from reprolab.questions.design.optimum.scenarios import SEARCH
from reprolab.questions.design.optimum.trust_region import minimize_with_network
from reprolab.questions.design.section import Design
from reprolab.study.samples.failures import FailedSample

# A constraint's sampling error may be this multiple of the tolerance. It is a choice: a constraint
# is off to first order in the sampling error, while the objective's loss is of second order.
SAMPLING_SLACK = 10
_SAMPLE_GROWTH = 4  # from stage to stage, which at least halves the sampling error
# Two stages can agree because both miss the same rare scenarios. So the search does not end before
# each cvar has 32 samples in its tail. If a response is undersampled, which means that a few
# samples make up its variance, the search also needs 8192 samples in all. Both are choices.
_MIN_SAMPLES_IN_TAIL = 32
_MIN_SAMPLES_IF_UNDERSAMPLED = 8192
# If the steps from an accurate network stall, the usual cause is too few samples. So up to this
# many stages in a row are postponed: they end early, and the next has more samples. After that, an
# ordinary optimizer on the full solves finishes the stage. It is a choice.
_MAX_POSTPONED_STAGES = 2
# A search that the allowed fraction of failed solves has stopped may end once this many scenarios
# have failed. They give the failure rate to about a third, since 1 / sqrt(8) = 0.35.
_MIN_FAILURES_AT_LIMIT = 8


@dataclass
class DesignSearchResult:
    """How a search stood at the end of a stage. The design is `state.best`."""

    status: SearchStatus
    state: OptimizationState  # of that stage
    function: SampleAverage  # which that stage minimized
    samples: int = 1  # solves per design in that stage
    solves: int = 0  # in all stages
    is_network_led: bool = False  # whether that stage converged by steps that the network proposed
    # For every design of every stage: the objective, the violation, and the solves up to then.
    history: list[tuple[float, float, int]] = field(default_factory=list)
    excluded: list[FailedSample] = field(default_factory=list)  # scenarios with no solution
    # Whether it stalled because better designs exceed the allowed fraction of failed solves.
    is_failure_limited: bool = False


def candidate_results(evaluator: DesignEvaluator, design: Design) -> Iterator[DesignSearchResult]:
    """Run the stages, and yield a result whenever the search could end.

    A caller that distrusts a converged result asks for the next, which rests on more samples.
    """
    tail_fraction = evaluator.responses.formulation.tail_fraction  # of the smallest cvar tail, or 1
    stages = _StageRunner(evaluator, design)
    count = first_count(tail_fraction)
    result: DesignSearchResult | None = None
    estimate: DesignEstimate | None = None
    while True:
        function = stages.function_for(count, estimate)
        # A stage needs solves for its start and one step, and its gradients must fit in memory.
        if result and (stages.design_budget(function) < 2 or count > max_count(evaluator)):
            yield replace(result, status=SearchStatus.OUT_OF_SOLVES)
            return
        previous = result  # from its optimum, the first step is shorter than from the user's guess
        result = stages.run(function, count, WARM_FIRST_STEP if previous else COLD_FIRST_STEP)
        if result.status in (SearchStatus.OUT_OF_ITERATIONS, SearchStatus.OUT_OF_SOLVES):
            yield result
            return

        estimate = result.function.estimate(result.state.best.x)
        # `resolution` is the number of equally weighted samples that would resolve a tail as well.
        has_enough_samples = (
            tail_fraction * result.function.scenarios.resolution >= _MIN_SAMPLES_IN_TAIL
            and (not estimate.is_undersampled or count >= _MIN_SAMPLES_IF_UNDERSAMPLED)
            and not stages.is_postponed
        )
        is_at_limit = result.is_failure_limited and len(result.excluded) >= _MIN_FAILURES_AT_LIMIT
        if is_at_limit or (previous and has_enough_samples and _stages_agree(previous, result)):
            yield result
        count *= _SAMPLE_GROWTH


class _StageRunner:
    """Runs one stage after another, and carries the design, its scale and the cost between them."""

    def __init__(self, evaluator: DesignEvaluator, design: Design) -> None:
        self._evaluator = evaluator
        self._settings = design
        self._variables = evaluator.responses.variables
        self._x = self._variables.start
        self._objective_scale = ObjectiveScale()
        self._solves = 0
        self._history: list[tuple[float, float, int]] = []
        self._has_failures = False
        self._stages_not_led = 0  # how many stages in a row have not been network-led
        self.is_postponed = False  # whether the last stage was given up in favour of more samples

    def function_for(self, count: int, previous: DesignEstimate | None) -> SampleAverage:
        """Return the next stage's sample average. `previous` is the last stage's final estimate."""
        if self._has_failures:  # the network would also predict the scenarios with no solution
            return SampleAverage(self._evaluator, WeightedScenarios.first(count))
        return stage_average(self._evaluator, count, self._x, previous)

    def design_budget(self, function: SampleAverage) -> int:
        """Return how many designs a stage with this function may try."""
        affordable = (self._settings.max_solves - self._solves) // len(function.scenarios)
        return min(self._settings.max_designs, affordable)

    def run(self, function: SampleAverage, count: int, first_step: float) -> DesignSearchResult:
        """Run a stage, and restart it whenever more scenarios must be excluded."""
        evaluator = self._evaluator
        evaluator.progress_title = f"designing on {len(function.scenarios):,} samples"
        if function.control_samples:  # the network is a control variate
            function = self._with_best_predictor(function, count)

        excluded = ExcludedScenarios(evaluator.responses, count)
        while True:
            budget = max(self.design_budget(function), 1)
            state = OptimizationState(
                partial(self._evaluate, function, excluded),
                self._variables.box,
                self._settings.tolerance_with_random_inputs,
                budget,
                self._objective_scale,
            )
            try:
                status, is_network_led = self._minimize(state, function, first_step)
                break
            except ScenariosChanged as change:
                if not change.reuses_solves:  # the interrupted design still counts
                    state.history.append((np.nan, np.nan))
                self._has_failures = True
                self._objective_scale = ObjectiveScale()
            finally:
                self._record(state, len(function.scenarios))
            scenarios = WeightedScenarios.first(count).without(excluded.by_number)
            function = SampleAverage(evaluator, scenarios)

        if status is SearchStatus.OUT_OF_ITERATIONS and budget < self._settings.max_designs:
            status = SearchStatus.OUT_OF_SOLVES
        return DesignSearchResult(
            status,
            state,
            function,
            len(function.scenarios),
            self._solves,
            is_network_led,
            list(self._history),
            list(excluded.by_number.values()),
            is_failure_limited=excluded.has_hit_limit and status is SearchStatus.STALLED,
        )

    def _with_best_predictor(self, function: SampleAverage, count: int) -> SampleAverage:
        """Measure the predictions at the stage's start, and change its function if need be.

        The misfit is their error over the responses' standard deviation. If it is too large, the
        stage uses solves alone, and measures the misfit again for the next stage.
        """
        evaluator, scenarios = self._evaluator, function.scenarios
        estimate = function.estimate(self._x)
        is_usable = estimate.network_misfit <= MAX_NETWORK_MISFIT
        if is_usable and estimate.favours_corrector == function.uses_corrector:
            return function
        self._solves += len(scenarios)
        if not is_usable:
            return SampleAverage(evaluator, WeightedScenarios.first(count), measures_network=True)
        return SampleAverage(
            evaluator,
            scenarios,
            function.control_samples,
            uses_corrector=estimate.favours_corrector,
        )

    def _minimize(
        self, state: OptimizationState, function: SampleAverage, first_step: float
    ) -> tuple[SearchStatus, bool]:
        """Return how the stage ended, and whether it is network-led.

        `low_fidelity_average` is the same sample average, computed from the network's predictions.
        """
        require_finite(self._evaluator, state.evaluate(self._x), function.scenarios.batch)
        uses_network = bool(function.control_samples)
        is_network_led = uses_network and minimize_with_network(
            state, self._x, function, low_fidelity_average(self._evaluator, function), first_step
        )
        self._stages_not_led = 0 if is_network_led else self._stages_not_led + 1
        self.is_postponed = (
            uses_network
            and 0 < self._stages_not_led <= _MAX_POSTPONED_STAGES
            and len(state.history) < state.budget
        )
        if is_network_led:
            return SearchStatus.CONVERGED, True
        if self.is_postponed:
            return SearchStatus.STALLED, False
        return minimize(state, state.best.x, first_step), False

    def _evaluate(
        self, function: SampleAverage, excluded: ExcludedScenarios, x: Array
    ) -> DesignPoint:
        """Evaluate a design. If scenarios fail there and may be excluded, raise ScenariosChanged.

        If they may not, the result is not finite, and the optimizer shortens its step.
        """
        estimate = function.estimate(x)
        numbers = estimate.failed_numbers
        if len(numbers) and self._evaluator.responses.model.max_failure_fraction:
            # The restart uses the first `count` scenarios, so any later ones drop out anyway.
            failed = ScenarioBatch(SEARCH, numbers[numbers < excluded.count])
            is_stage_start = np.array_equal(x, self._x)
            if not is_stage_start:
                if excluded.admits(len(failed.numbers)):  # the total stays within the allowed rate
                    with suppress(InputError):  # an undefined objective only shortens the step
                        excluded.add(x, failed)
                        raise ScenariosChanged
            elif excluded.is_plausible(len(failed.numbers)):  # at the allowed rate, by chance
                excluded.add(x, failed)
                raise ScenariosChanged(reuses_solves=not function.control_samples)
            elif not np.array_equal(x, self._variables.start):
                # The smaller sample of the last stage led to a design at which too many fail.
                self._x = self._variables.start
                raise ScenariosChanged
        # The terms are the responses' statistics, of which the objective and constraints are made.
        return function.design_point(estimate.terms, x)

    def _record(self, state: OptimizationState, solves_per_design: int) -> None:
        for objective, violation in state.history:
            self._solves += solves_per_design
            self._history.append((objective, violation, self._solves))
        if state.recent:  # some design could be evaluated, so there is a best one
            self._x = state.best.x


def _stages_agree(earlier: DesignSearchResult, later: DesignSearchResult) -> bool:
    """Tell whether the earlier stage's design is still as good on the later stage's scenarios."""
    state = later.state
    best = state.best
    reevaluated = later.function(earlier.state.best.x)
    # How much the constraints at one design moved between the samples shows their sampling error.
    constraint_errors = np.abs(reevaluated.values - earlier.state.best.values)[1:]
    if later.status is SearchStatus.INFEASIBLE:
        is_clearly_violated = best.values[1:] > 2 * constraint_errors
        return earlier.status is later.status and bool(is_clearly_violated.any())
    is_accurate = constraint_errors <= SAMPLING_SLACK * state.tolerance * best.constraint_scales
    is_clearly_inactive = best.values[1:] < -2 * constraint_errors
    gain = reevaluated.lagrangian(state.multipliers) - best.lagrangian(state.multipliers)
    is_gain_negligible = abs(gain) <= state.tolerance * state.objective_scale.at(best)
    are_both_zero = reevaluated.has_zero_objective and best.has_zero_objective
    return bool((is_accurate | is_clearly_inactive).all() and (is_gain_negligible or are_both_zero))
