"""A whole propagation: the means, then each small probability, then the Sobol indices.

A propagation finds the statistics of a model's quantities under random inputs. Its three parts
share one budget of PDE solves. Afterwards a few samples are solved on finer meshes, for *total
intervals* that include the discretization error. A neural network, if there is one, serves as a
control variate. *Probes* are extra solves at deliberately rare inputs, which widen the intervals
where the tails matter. Nothing here depends on finite elements:

>>> from reprolab.inputs.prior import Prior
>>> from reprolab.model.function import function_model
>>> prior = Prior.of_scalars({"a": {"kind": "uniform", "low": 0, "high": 3}})
>>> model = function_model(lambda a: {"y": a**2}, prior)
>>> estimates = propagate_model(model, Propagation(relative_error=0.001))
>>> mean = estimates.quantities["y"].mean()
>>> print(f"{mean.value:.1f}", mean.low < 3 < mean.high)
3.0 True
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from reprolab.base.arrays import Array
from reprolab.model.interface import HasState
from reprolab.questions.propagation.allocation import CostModel
from reprolab.questions.propagation.discretization.procedure import (
    TotalIntervals,
    default_sample_count,
    total_intervals,
)
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.procedure import MeansSampling
from reprolab.questions.propagation.means.rounds import MeansResult
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.rare.event import RareEvent
from reprolab.questions.propagation.rare.procedure import RareEventResult, estimate_probability
from reprolab.questions.propagation.rare.unsolved import bound_unsolved_probability
from reprolab.questions.propagation.sample_cache import SampleCache
from reprolab.questions.propagation.sampler import Sampler, calibrate
from reprolab.questions.propagation.section import Propagation
from reprolab.questions.propagation.sensitivity.procedure import (
    REFUSED,
    SensitivityResult,
    estimate_indices,
)
from reprolab.study.samples.failures import FailedSample

# Solves that are reserved for each later part, if an equal split of the budget gives it that many.
# It is the smallest budget with which the search for a rare event can solve all the samples that it
# draws from the inputs' distribution with its spread enlarged.
_RESERVED_SOLVES = 4096


@dataclass(frozen=True)
class Estimates:
    """Everything that a propagation finds."""

    quantities: dict[str, QuantityEstimator]  # their means, deviations, quantiles and probabilities
    means: MeansResult
    fields: dict[str, Array]  # the `mean`, `mean_error` and `std` of each entry of the solution
    events: dict[tuple[str, float], RareEventResult]  # by quantity and threshold
    sensitivity: SensitivityResult | None
    totals: TotalIntervals | None
    solves: int  # of the budget
    probe_count: int  # their solves are outside the budget
    failed_samples: list[FailedSample]  # all that are reported to have no solution
    failure_counts: tuple[int, int]  # (with no solution, tried), of the samples for the means
    # With a network: the solves that the means would take without it, and the cost in solves of
    # the work on a coarser mesh that would go with them.
    means_without_network: tuple[int, float] | None


def propagate_model(model: HasState, settings: Propagation, seed: int = 0) -> Estimates:
    """Propagate the inputs of any model, in this process, with no network and no files."""
    calibration = calibrate(model, None, seed)
    cache = SampleCache.in_memory(Sampler(model, None, seed, calibration))
    return propagate(cache, PropagationProblem.from_model(model, settings), calibration)


def propagate(
    cache: SampleCache, problem: PropagationProblem, calibration: Mapping[str, Array]
) -> Estimates:
    """Draw all samples through `cache`, and estimate what `problem` asks for.

    `calibration` comes from `calibrate`. This needs its `costs` (of a solve and a prediction), its
    `edges` (of each quantity's histogram) and its `centre` (a typical solution, which is subtracted
    from the samples before they are summed).
    """
    settings = problem.settings
    costs = CostModel.from_array(calibration["costs"], settings.cost_ratio)
    # A factor is an input, or a group of correlated inputs, that gets Sobol indices.
    budget = _Budget(settings.max_solves, settings.minimum_solves(len(problem.factors)))

    sampling = MeansSampling(cache, problem, costs, calibration["edges"])
    means = sampling.run(budget.next_part())
    quantities = dict(zip(problem.quantities, means.estimators, strict=True))
    budget.spent += means.levels[0].count  # level 0 is the solves on the model's own mesh
    events = _estimate_rare_events(cache, problem, sampling, quantities, budget)

    sensitivity = None
    if settings.sensitivity and sampling.failed_samples:
        sensitivity = REFUSED  # the inputs that do have a solution are no longer independent
    elif settings.sensitivity:
        w = sampling.read_probes("w")["w"]
        sensitivity = estimate_indices(
            cache, problem, costs, quantities, sampling.probes, w, budget.next_part()
        )
        budget.spent += sensitivity.solves

    failed = [*sampling.failed_samples, *(sensitivity.failed_samples if sensitivity else ())]
    # No estimate depends on a failed probe, so those are listed only if the user allows failures.
    if problem.max_failure_fraction:
        failed += sampling.failed_probes()
    fields = sampling.field_statistics(means.levels)
    fields["mean"] = fields["mean"] + calibration["centre"]
    totals = None
    if settings.finer_solves != 0:  # None asks for the default number
        sample_count = settings.finer_solves or default_sample_count(costs.solve)
        # These are each probe's random variables, the probability that it stands for, and a number
        # that is shared by the probes of one tail.
        probes = sampling.read_probes("w", "shares", "families")
        totals = total_intervals(cache, quantities, events, probes, sample_count)
    return Estimates(
        quantities=quantities,
        means=means,
        fields=fields,
        events=events,
        sensitivity=sensitivity,
        totals=totals,
        solves=budget.spent,
        probe_count=len(sampling.probes[0].probabilities),  # every quantity has the same probes
        failed_samples=failed,
        failure_counts=sampling.failure_counts,
        means_without_network=sampling.cost_without_network(means) if problem.has_network else None,
    )


@dataclass
class _Budget:
    """The solves that the parts share. `minimums` lists what each remaining part needs to start."""

    total: int
    minimums: list[int]
    spent: int = 0

    def next_part(self) -> int:
        """Return what the next part may spend: all that is left, less a reserve for later ones."""
        remaining = self.total - self.spent
        spare = max(remaining - sum(self.minimums), 0) // len(self.minimums)
        self.minimums = self.minimums[1:]
        reserves = (min(later + spare, max(later, _RESERVED_SOLVES)) for later in self.minimums)
        return remaining - sum(reserves)


def _estimate_rare_events(
    cache: SampleCache,
    problem: PropagationProblem,
    sampling: MeansSampling,
    quantities: dict[str, QuantityEstimator],
    budget: _Budget,
) -> dict[tuple[str, float], RareEventResult]:
    """Estimate each P(quantity > threshold) to the relative half-width `probability_error`."""
    settings = problem.settings
    results = {}
    has_unsolved = bool(sampling.failed_samples or sampling.failed_probes())
    unspent = 0
    for name, threshold in settings.rare_events:
        event = RareEvent(
            cache,
            title=f"{name} > {threshold:g}",
            column=list(quantities).index(name),
            # The margin keeps a value that equals the threshold, up to round-off, below it.
            threshold=threshold + quantities[name].tie_margin(abs(threshold)),
            budget=budget.next_part(),
        )
        result = estimate_probability(event, settings.probability_error or 1)
        results[name, threshold] = result
        budget.spent += event.solves
        unspent = event.budget - event.solves
        has_unsolved |= event.has_met_unsolved or result.samples.unsolved_bound > 0
    if not (results and has_unsolved and problem.max_failure_fraction):
        return results

    # Inputs with no solution might belong to any event, so a bound on their probability is added to
    # the upper end of each interval.
    bound, solves = bound_unsolved_probability(cache, *sampling.failure_counts, budget=unspent)
    budget.spent += solves
    return {
        key: replace(result, samples=replace(result.samples, separate_unsolved_bound=bound))
        for key, result in results.items()
    }
