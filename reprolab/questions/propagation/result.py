"""Each quantity's statistics, and what they cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from reprolab.base.arrays import Array, within
from reprolab.base.artifact import Artifact
from reprolab.questions.propagation.section import Propagation, sources_of_variance
from reprolab.spec.model import Spec
from reprolab.study.results import EXACTLY, At, Result, Within

End = Annotated[float, Within(1 + 1e-8, 1, "width")]
TotalEnd = Annotated[float, Within(1 + 1e-8, 1, "total_width")]
Effort = Annotated[int, Within(4)]
Flag = Annotated[bool, EXACTLY]
Rough = Annotated[float, Within(1, math.inf)]  # what `verify` judges by its consequences


@dataclass(frozen=True)
class Interval(Result):
    """At 95%."""

    value: End
    low: End
    high: End

    @property
    def half(self) -> float:
        return self.high - self.value

    @property
    def width(self) -> float:
        """Judged by its finite sides."""
        sides = self.high - self.value, self.value - self.low
        return 2 * max(filter(math.isfinite, sides), default=0)


@dataclass(frozen=True)
class Statistic(Interval):
    """The total interval is for the PDE's own answer, and the other for the mesh's."""

    total_low: TotalEnd | None = None
    total_high: TotalEnd | None = None

    @property
    def total(self) -> tuple[float, float] | None:
        if self.total_low is None or self.total_high is None:
            return None
        return self.total_low, self.total_high

    @property
    def total_width(self) -> float:
        return self.total[1] - self.total[0] if self.total else 0


@dataclass(frozen=True)
class Statistics(Result):
    mean: Annotated[Statistic, At("mean/")]
    std: Annotated[Statistic, At("std/")]
    quantiles: Annotated[dict[str, Statistic], At("q{}/")]  # by level
    exceedances: Annotated[dict[str, Statistic], At("p>{}/")]  # by threshold

    def by_name(self) -> dict[str, Statistic]:
        named = {"mean": self.mean, "std": self.std}
        for prefix, found in (("q", self.quantiles), ("p>", self.exceedances)):
            named |= {prefix + key: found[key] for key in sorted(found, key=float)}
        return named


@dataclass(frozen=True)
class Discretization(Result):
    """Bounds on what each adds to the error of a mean."""

    of_mesh: Rough
    of_steps: Rough


@dataclass(frozen=True)
class Searched(Result):
    """How a rare event's probability was found."""

    regions: Rough
    solves: Effort
    reached: Flag
    is_trusted: Flag  # its weights
    is_complete: Flag  # its search
    unsolved: Rough  # a bound on the chance of inputs that no solve serves


@dataclass(frozen=True)
class Share(Result):
    """One input's Sobol indices."""

    first: Annotated[Interval, At("first/")]
    total: Annotated[Interval, At("total/")]


@dataclass(frozen=True)
class Sensitivity(Result):
    solves: Annotated[Effort, At("sensitivity_solves")]
    reached: Annotated[Flag, At("sensitivity_reached")]
    shares: Annotated[dict[str, Share], At("sensitivity/{}/")]  # by quantity/input/value
    is_refused: Annotated[Flag, At("sensitivity_refused")] | None = None  # if samples failed

    def by_name(self) -> Iterator[tuple[str, str, Share]]:
        """With its quantity and its input's label. MLflow allows no brackets in a name."""
        parts = (key.split("/") for key in self.shares)
        for quantity, name, *at in sorted(parts, key=lambda own: (own[:2], *map(int, own[2:]))):
            share = self.shares["/".join([quantity, name, *at])]
            yield quantity, name + "".join(f"[{one}]" for one in at), share


@dataclass(frozen=True)
class Failures(Result):
    """The means' random samples with no solution. There are 0 if only other inputs had none."""

    samples: Effort
    attempts: Effort


@dataclass(frozen=True)
class NoNetwork(Result):
    """What the same answers would take with none, as extrapolated from our samples."""

    solves: Annotated[Rough, At("propagation_no_network_solves")]
    seconds: Annotated[float, At("cost_no_network_s")]


@dataclass(frozen=True)
class Propagated(Result):
    quantities: Annotated[dict[str, Statistics], At("propagation/{}/")]
    network_alone: Annotated[dict[str, float], At("network_alone/{}/mean"), Within(1.1)]
    never_varied: Annotated[dict[str, bool], At("propagation_never_varied/{}")]
    rests_on_few: Annotated[dict[str, bool], At("propagation_rests_on_few/{}")]
    is_constant: Annotated[dict[str, bool], At("propagation_constant/{}")]
    short_of_goal: Annotated[dict[str, bool], At("propagation_short_of_goal/{}")]
    # What a mean's relative error refers to, where that is less than the mean itself.
    scales: Annotated[dict[str, float], At("propagation_scale/{}"), Within(1, math.inf)]
    discretization: Annotated[dict[str, Discretization], At("discretization/{}/")]
    searched: Annotated[dict[str, Searched], At("rare/{}/")]  # by quantity/p>threshold
    solves: Annotated[Effort, At("propagation_solves")]
    predictions: Annotated[Rough, At("propagation_predictions")]
    reached: Annotated[Flag, At("propagation_reached")]
    seconds: Annotated[float, At("cost_propagation_s")]
    # With which plain Monte Carlo would reach the means' goal, or else do as well.
    plain_solves: Annotated[float, At("propagation_plain_solves"), Within(4)]
    plain_seconds: Annotated[float, At("cost_plain_monte_carlo_s")]
    probes: Annotated[Effort, At("propagation_probes")] | None = None  # none before release 0.3
    solves_of_means: Annotated[Effort, At("propagation_solves_of_means")] | None = None
    coarser: Annotated[Rough, At("propagation_coarser_solves")] | None = None
    finer: Annotated[Effort, At("propagation_finer_solves")] | None = None
    sensitivity: Annotated[Sensitivity, At("")] | None = None
    no_network: Annotated[NoNetwork, At("")] | None = None
    failures: Annotated[Failures, At("propagation_failed_")] | None = None

    def size_of(self, name: str) -> float:
        """Return the size to which the relative error of this quantity's mean refers."""
        return self.scales.get(name, abs(self.quantities[name].mean.value))


def read(file: Artifact, spec: Spec) -> Propagated:
    stored, facts, quantities, plain = file.arrays(), file.facts(), {}, 1.0
    scales, smaller = within(stored, "scale."), dict[str, float]()
    for name in spec.evaluation.quantities:
        totals = within(stored, f"total.{name}/")
        found = {
            statistic: Statistic(*values, *totals.get(statistic, ()))
            for statistic, values in within(stored, f"statistic.{name}/").items()
        }
        mean, std = found["mean"], found["std"]
        quantities[name] = Statistics(mean, std, within(found, "q"), within(found, "p>"))
        if name in scales and scales[name][0] < abs(mean.value) and not scales[name][1]:
            smaller[name] = float(scales[name][0])
        size = smaller.get(name, abs(mean.value))
        if half := max(mean.half, spec.section(Propagation).relative_error * size):
            plain = max(plain, np.ceil((1.96 * std.value / half) ** 2))
    doubts, (solves, predictions, reached) = within(stored, "doubts."), stored["counts"]
    counts = ("probes", "solves_of_means", "coarser", "finer")
    return Propagated(
        quantities,
        {name: float(mean) for name, mean in within(stored, "alone.").items()},
        {name: True for name, (never_varied, _) in doubts.items() if never_varied},
        {name: True for name, (_, rests_on_few) in doubts.items() if rests_on_few},
        {name: True for name, (_, is_constant, _) in scales.items() if is_constant},
        {name: True for name, (_, _, is_short) in scales.items() if is_short},
        smaller,
        {name: Discretization(*sizes) for name, sizes in within(stored, "shift.").items()},
        {key: Searched(*numbers) for key, numbers in within(stored, "rare.").items()},
        int(solves),
        int(predictions),
        bool(reached),
        facts["seconds"],
        plain,
        plain * facts["solve_seconds"],
        **{name: int(stored[name]) for name in counts if name in stored},
        sensitivity=_sensitivity(stored, spec),
        no_network=_no_network(stored, facts),
        failures=Failures(*map(int, stored["failure_counts"])) if "failures" in stored else None,
    )


def _sensitivity(stored: dict[str, Array], spec: Spec) -> Sensitivity | None:
    if "sensitivity" not in stored:
        return None
    labels = [label.replace("[", "/").rstrip("]") for label in sources_of_variance(spec.laws)]
    shares = {
        f"{name}/{label}": Share(Interval(*first), Interval(*total))
        for name, indices in within(stored, "indices.").items()
        for label, first, total in zip(labels, *np.split(indices, 2), strict=True)
    }
    solves, reached, *is_refused = stored["sensitivity"]
    return Sensitivity(int(solves), bool(reached), shares, any(is_refused) or None)


def _no_network(stored: dict[str, Array], facts: dict[str, Any]) -> NoNetwork | None:
    if "no_network" not in stored:
        return None
    solves, coarser_cost, searched = stored["no_network"]
    seconds = (solves + coarser_cost) * facts["solve_seconds"] + facts["shared_seconds"]
    return NoNetwork(solves + searched + stored["probes"], seconds)
