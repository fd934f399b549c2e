"""Each quantity's statistics, and what they cost."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from reprolab.base.arrays import within
from reprolab.base.artifact import Artifact
from reprolab.questions.propagation.section import Propagation
from reprolab.spec.model import Spec
from reprolab.study.results import EXACTLY, At, Result, Within

End = Annotated[float, Within(1 + 1e-8, 1, "width")]
Effort = Annotated[int, Within(4)]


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
class Statistics(Result):
    mean: Annotated[Interval, At("mean/")]
    std: Annotated[Interval, At("std/")]
    quantiles: Annotated[dict[str, Interval], At("q{}/")]  # by level
    exceedances: Annotated[dict[str, Interval], At("p>{}/")]  # by threshold

    def by_name(self) -> dict[str, Interval]:
        named = {"mean": self.mean, "std": self.std}
        for prefix, found in (("q", self.quantiles), ("p>", self.exceedances)):
            named |= {prefix + key: found[key] for key in sorted(found, key=float)}
        return named


@dataclass(frozen=True)
class Propagated(Result):
    quantities: Annotated[dict[str, Statistics], At("propagation/{}/")]
    network_alone: Annotated[dict[str, float], At("network_alone/{}/mean"), Within(1.1)]
    never_varied: Annotated[dict[str, bool], At("propagation_never_varied/{}")]
    rests_on_few: Annotated[dict[str, bool], At("propagation_rests_on_few/{}")]
    solves: Annotated[Effort, At("propagation_solves")]
    predictions: Annotated[Effort, At("propagation_predictions")]
    reached: Annotated[bool, At("propagation_reached"), EXACTLY]
    seconds: Annotated[float, At("cost_propagation_s")]
    # With which plain Monte Carlo would reach the goal, or else do as well.
    plain_solves: Annotated[float, At("propagation_plain_solves"), Within(4)]
    plain_seconds: Annotated[float, At("cost_plain_monte_carlo_s")]
    probes: Annotated[Effort, At("propagation_probes")] | None = None  # none before release 0.3


def read(file: Artifact, spec: Spec) -> Propagated:
    stored, facts, quantities, plain = file.arrays(), file.facts(), {}, 1.0
    for name in spec.evaluation.quantities:
        ends = within(stored, f"statistic.{name}/")
        found = {statistic: Interval(*values) for statistic, values in ends.items()}
        mean, std = found["mean"], found["std"]
        quantities[name] = Statistics(mean, std, within(found, "q"), within(found, "p>"))
        if half := max(mean.half, spec.section(Propagation).relative_error * abs(mean.value)):
            plain = max(plain, np.ceil((1.96 * std.value / half) ** 2))
    doubts, (solves, predictions, reached) = within(stored, "doubts."), stored["counts"]
    return Propagated(
        quantities,
        {name: float(mean) for name, mean in within(stored, "alone.").items()},
        {name: True for name, (never_varied, _) in doubts.items() if never_varied},
        {name: True for name, (_, rests_on_few) in doubts.items() if rests_on_few},
        int(solves),
        int(predictions),
        bool(reached),
        facts["seconds"],
        plain,
        plain * facts["solve_seconds"],
        int(stored["probes"]) if "probes" in stored else None,
    )
