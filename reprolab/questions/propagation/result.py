"""The typed result of an uncertainty propagation: each quantity's statistics, and their cost.

A *quantity* is a number computed from a PDE's solution, whose inputs are random. A neural network's
predictions may serve as a control variate for the solves.

A `Result` is flattened into named metrics for MLflow, and is rebuilt from them for the report.
`StoredAs` gives a field's metric name, or the prefix of a nested result's names, with `{}` for a
dictionary's key. A field without it is stored under its own name, and so must not be renamed.
`VerifyTolerance(factor, distance, unit)` says how closely `reprolab verify` must reproduce the
number when it repeats the study: the ratio must be within `factor`, or the difference within
`distance`. If `unit` names an attribute, `distance` is a multiple of that attribute.

A *total* interval includes the discretization error, and so refers to the exact PDE. Every other
interval refers to the study's mesh. *Probes* are extra solves at deliberately rare inputs. The
means' *goal* is the relative error that the user asked for. Samples are added in *rounds*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.base.artifact import Artifact
from reprolab.questions.propagation.section import Propagation, sobol_factors
from reprolab.spec.model import Spec
from reprolab.study.records.results import EXACTLY, Result, StoredAs, VerifyTolerance

# Numbers, by how closely they must be reproduced.
WithinWidth = Annotated[float, VerifyTolerance(1 + 1e-8, 1, "width")]
WithinTotalWidth = Annotated[float, VerifyTolerance(1 + 1e-8, 1, "total_width")]
SampleCount = Annotated[int, VerifyTolerance(4)]  # round-off can add or save a round or two
Flag = Annotated[bool, EXACTLY]
# Any value is accepted, so such a number is checked only through the numbers that it affects.
Unchecked = Annotated[float, VerifyTolerance(1, math.inf)]


@dataclass(frozen=True)
class Interval(Result):
    """An estimate with its 95% confidence interval. An end may be infinite."""

    value: WithinWidth
    low: WithinWidth
    high: WithinWidth

    @property
    def half_width(self) -> float:
        """The distance from the value to the upper end."""
        return self.high - self.value

    @property
    def width(self) -> float:
        """Twice the greatest distance from the value to a finite end."""
        sides = self.high - self.value, self.value - self.low
        return 2 * max(filter(math.isfinite, sides), default=0)


@dataclass(frozen=True)
class Statistic(Interval):
    """An estimate with its interval on the mesh, and its total interval if it has one."""

    total_low: WithinTotalWidth | None = None
    total_high: WithinTotalWidth | None = None

    @property
    def total(self) -> tuple[float, float] | None:
        if self.total_low is None or self.total_high is None:
            return None
        return self.total_low, self.total_high

    @property
    def total_width(self) -> float:
        return self.total[1] - self.total[0] if self.total else 0


@dataclass(frozen=True)
class QuantityStatistics(Result):
    """All statistics of one quantity."""

    mean: Annotated[Statistic, StoredAs("mean/")]
    std: Annotated[Statistic, StoredAs("std/")]
    quantiles: Annotated[dict[str, Statistic], StoredAs("q{}/")]  # by level
    exceedances: Annotated[dict[str, Statistic], StoredAs("p>{}/")]  # probabilities, by threshold

    def by_name(self) -> dict[str, Statistic]:
        """Return them under the names that tables use, such as `mean`, `q0.05` and `p>3`."""
        named = {"mean": self.mean, "std": self.std}
        for prefix, statistics in ("q", self.quantiles), ("p>", self.exceedances):
            named |= {prefix + key: statistics[key] for key in sorted(statistics, key=float)}
        return named


@dataclass(frozen=True)
class DiscretizationBounds(Result):
    """Bounds on the error that the mesh and the time step each add to a mean."""

    of_mesh: Unchecked
    of_steps: Unchecked


@dataclass(frozen=True)
class RareEventSummary(Result):
    """How importance sampling went for one small probability."""

    regions: Unchecked  # how many separate regions of inputs were found to exceed the threshold
    solves: SampleCount
    reached: Flag  # whether the interval is as narrow as the user's `probability_error` asks
    is_trusted: Flag  # whether the importance weights are even enough
    is_complete: Flag  # whether the search ended without being cut short
    unsolved: Unchecked  # a bound on the probability of inputs with no solution


@dataclass(frozen=True)
class SobolIndices(Result):
    """The first-order and the total Sobol index of one input, for one quantity."""

    first: Annotated[Interval, StoredAs("first/")]
    total: Annotated[Interval, StoredAs("total/")]

    @property
    def are_unknown(self) -> bool:
        """Whether nothing could be estimated, because the variance may be 0 or infinite."""
        return (self.total.value, self.total.low, self.total.high) == (0, 0, 1)


@dataclass(frozen=True)
class Sensitivity(Result):
    """The Sobol indices of all quantities."""

    solves: Annotated[SampleCount, StoredAs("sensitivity_solves")]
    reached: Annotated[Flag, StoredAs("sensitivity_reached")]  # whether as accurate as asked
    # The keys are "quantity/input" or "quantity/input/block", as MLflow allows no brackets. A block
    # is one value of a piecewise constant input.
    indices: Annotated[dict[str, SobolIndices], StoredAs("sensitivity/{}/")]
    # True if there are no indices, because leaving out unsolvable samples makes inputs dependent.
    is_refused: Annotated[Flag, StoredAs("sensitivity_refused")] | None = None

    def entries(self) -> Iterator[tuple[str, str, SobolIndices]]:
        """Yield the quantity, the input's label (such as `k[0]`) and its indices, in order."""

        def order(key: str) -> tuple[str, str, list[int]]:
            quantity, name, *block = key.split("/")
            return quantity, name, [int(number) for number in block]

        for key in sorted(self.indices, key=order):
            quantity, name, block = order(key)
            yield quantity, name + "".join(f"[{number}]" for number in block), self.indices[key]


@dataclass(frozen=True)
class FailureCounts(Result):
    """The failures among the random samples from which the means are estimated."""

    samples: SampleCount  # with no solution; 0 if only samples for other purposes had none
    attempts: SampleCount  # all that were tried


@dataclass(frozen=True)
class CostWithoutNetwork(Result):
    """What the same statistics would cost with no neural network, as forecast from the samples."""

    solves: Annotated[Unchecked, StoredAs("propagation_no_network_solves")]
    seconds: Annotated[float, StoredAs("cost_no_network_s")]


@dataclass(frozen=True)
class PropagationResult(Result):
    """The result for one combination of a study's settings.

    Dictionaries are by quantity, and hold a flag only if it is true.
    """

    quantities: Annotated[dict[str, QuantityStatistics], StoredAs("propagation/{}/")]
    # The means of the neural network's own predictions, with no PDE solve to correct them.
    network_means: Annotated[
        dict[str, float], StoredAs("network_alone/{}/mean"), VerifyTolerance(1.1)
    ]
    # All solves gave one value, although the quantity can take others.
    never_varied: Annotated[dict[str, bool], StoredAs("propagation_never_varied/{}")]
    # A few samples make up most of the quantity's variance.
    rests_on_few_samples: Annotated[dict[str, bool], StoredAs("propagation_rests_on_few/{}")]
    is_constant: Annotated[dict[str, bool], StoredAs("propagation_constant/{}")]
    short_of_goal: Annotated[dict[str, bool], StoredAs("propagation_short_of_goal/{}")]
    # The size to which a mean's relative error refers, where that is less than the mean itself. For
    # a mean of 300.5 K beside a wall at 300 K, it is about 0.5 K.
    reference_sizes: Annotated[
        dict[str, float], StoredAs("propagation_scale/{}"), VerifyTolerance(1, math.inf)
    ]
    discretization: Annotated[dict[str, DiscretizationBounds], StoredAs("discretization/{}/")]
    # The keys are "quantity/p>threshold".
    rare_events: Annotated[dict[str, RareEventSummary], StoredAs("rare/{}/")]
    solves: Annotated[SampleCount, StoredAs("propagation_solves")]
    predictions: Annotated[Unchecked, StoredAs("propagation_predictions")]
    reached: Annotated[Flag, StoredAs("propagation_reached")]  # whether all means meet their goal
    seconds: Annotated[float, StoredAs("cost_propagation_s")]
    # What plain Monte Carlo would need to meet the means' goal, or to match a mean that misses it.
    monte_carlo_solves: Annotated[float, StoredAs("propagation_plain_solves"), VerifyTolerance(4)]
    monte_carlo_seconds: Annotated[float, StoredAs("cost_plain_monte_carlo_s")]
    # These are the solves for probes (None before release 0.3), and those for the means alone.
    probes: Annotated[SampleCount, StoredAs("propagation_probes")] | None = None
    solves_of_means: Annotated[SampleCount, StoredAs("propagation_solves_of_means")] | None = None
    # Solves on a coarser mesh give a control variate, and finer ones the discretization error.
    coarser_solves: Annotated[Unchecked, StoredAs("propagation_coarser_solves")] | None = None
    finer_solves: Annotated[SampleCount, StoredAs("propagation_finer_solves")] | None = None
    # The predictions that the reduced corrector improved, where those were a control variate.
    corrected_predictions: Annotated[Unchecked, StoredAs("propagation_corrected")] | None = None
    sensitivity: Annotated[Sensitivity, StoredAs("")] | None = None
    without_network: Annotated[CostWithoutNetwork, StoredAs("")] | None = None
    failures: Annotated[FailureCounts, StoredAs("propagation_failed_")] | None = None

    @property
    def means(self) -> dict[str, Statistic]:
        return {name: statistics.mean for name, statistics in self.quantities.items()}

    def reference_size(self, name: str) -> float:
        """Return the size to which the relative error of this quantity's mean refers."""
        return self.reference_sizes.get(name, abs(self.quantities[name].mean.value))

    def small_probabilities(self) -> Iterator[tuple[str, str, Statistic, RareEventSummary]]:
        """Yield the quantity, threshold, probability and summary of each rare event."""
        for name, statistics in self.quantities.items():
            for threshold in sorted(statistics.exceedances, key=float):
                if summary := self.rare_events.get(f"{name}/p>{threshold}"):
                    yield name, threshold, statistics.exceedances[threshold], summary


def read_result(file: Artifact, spec: Spec) -> PropagationResult:
    """Read a file in the format of `stored_arrays.py`. Older files lack some of its arrays."""
    stored, timings = file.arrays(), file.metadata()
    quantities = {name: _read_statistics(stored, name) for name in spec.evaluation.quantities}
    # For each quantity, "scale." has its reference size, whether it is constant, and whether it
    # misses the goal. "doubts." has whether it never varied, and whether it rests on few samples.
    # "alone." has the network's own mean, and "shift." the bounds on the discretization error.
    scales, warnings = select_by_prefix(stored, "scale."), select_by_prefix(stored, "doubts.")
    reference_sizes = {
        name: float(size)
        for name, (size, is_constant, _) in scales.items()
        if size < abs(quantities[name].mean.value) and not is_constant
    }
    goal = spec.section(Propagation).relative_error
    monte_carlo_solves = _monte_carlo_solves(quantities, reference_sizes, goal)
    solves, predictions, reached = stored["counts"]

    def count(name: str) -> int | None:
        return int(stored[name]) if name in stored else None

    def flags(arrays: dict[str, Array], position: int) -> dict[str, bool]:
        return {name: True for name, array in arrays.items() if array[position]}

    failures = FailureCounts(*map(int, stored["failure_counts"])) if "failures" in stored else None
    return PropagationResult(
        quantities=quantities,
        network_means={
            name: float(mean) for name, mean in select_by_prefix(stored, "alone.").items()
        },
        never_varied=flags(warnings, 0),
        rests_on_few_samples=flags(warnings, 1),
        is_constant=flags(scales, 1),
        short_of_goal=flags(scales, 2),
        reference_sizes=reference_sizes,
        discretization={
            name: DiscretizationBounds(*bounds)
            for name, bounds in select_by_prefix(stored, "shift.").items()
        },
        rare_events={
            key: RareEventSummary(*numbers)
            for key, numbers in select_by_prefix(stored, "rare.").items()
        },
        solves=int(solves),
        predictions=int(predictions),
        reached=bool(reached),
        seconds=timings["seconds"],
        monte_carlo_solves=monte_carlo_solves,
        monte_carlo_seconds=monte_carlo_solves * timings["solve_seconds"],
        probes=count("probes"),
        solves_of_means=count("solves_of_means"),
        coarser_solves=count("coarser"),
        finer_solves=count("finer"),
        corrected_predictions=count("corrected"),
        sensitivity=_read_sensitivity(stored, spec),
        without_network=_read_cost_without_network(stored, timings),
        failures=failures,
    )


def _read_statistics(stored: dict[str, Array], name: str) -> QuantityStatistics:
    totals = select_by_prefix(stored, f"total.{name}/")
    statistics = {
        key: Statistic(*value_and_ends, *totals.get(key, ()))
        for key, value_and_ends in select_by_prefix(stored, f"statistic.{name}/").items()
    }
    return QuantityStatistics(
        statistics["mean"],
        statistics["std"],
        select_by_prefix(statistics, "q"),
        select_by_prefix(statistics, "p>"),
    )


def _monte_carlo_solves(
    quantities: dict[str, QuantityStatistics], reference_sizes: dict[str, float], goal: float
) -> float:
    """Return how many independent samples would meet the goal, or else match our intervals."""
    solves = 1.0
    for name, statistics in quantities.items():
        size = reference_sizes.get(name, abs(statistics.mean.value))
        half_width = max(statistics.mean.half_width, goal * size)
        if half_width:
            solves = max(solves, np.ceil((1.96 * statistics.std.value / half_width) ** 2))
    return solves


def _read_sensitivity(stored: dict[str, Array], spec: Spec) -> Sensitivity | None:
    if "sensitivity" not in stored:
        return None
    labels = sobol_factors(spec.distributions, spec.correlation)
    # The labels name the inputs, as in "k[0]". A quantity's array has a row (value, low, high) for
    # the first-order index of each label, and then one for each total index.
    keys = [label.replace("[", "/").rstrip("]") for label in labels]
    indices = {
        f"{name}/{key}": SobolIndices(Interval(*first), Interval(*total))
        for name, rows in select_by_prefix(stored, "indices.").items()
        for key, first, total in zip(keys, *np.split(rows, 2), strict=True)
    }
    solves, reached, *is_refused = stored["sensitivity"]  # older files lack `is_refused`
    return Sensitivity(int(solves), bool(reached), indices, any(is_refused) or None)


def _read_cost_without_network(
    stored: dict[str, Array], timings: dict[str, Any]
) -> CostWithoutNetwork | None:
    if "no_network" not in stored:
        return None
    # The forecasts are solves on the study's mesh, the coarser mesh's cost in such solves, and the
    # solves for rare events. "shared_seconds" is the time that is spent with or without a network.
    solves, coarse_cost, event_solves = stored["no_network"]
    seconds = (solves + coarse_cost) * timings["solve_seconds"] + timings["shared_seconds"]
    return CostWithoutNetwork(solves + event_solves + stored["probes"], seconds)
