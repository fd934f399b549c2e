"""What is known of a network before any question: its samples, its training and their cost."""

from dataclasses import dataclass
from statistics import median_high
from typing import Annotated

import numpy as np

from reprolab.study.plan import Basis, Learned
from reprolab.study.results import EXACTLY, SOLVED, At, MadeFrom, Result, Within

_DECAY_INDEX = 20

Decay = Annotated[float, Within(1.001, 1e-7), MadeFrom("data")]


@dataclass(frozen=True)
class OfflineCosts(Result):
    data_s: float
    bases_s: float
    jacobians_s: float
    training_s: float
    offline_s: float


@dataclass(frozen=True)
class Audit(Result):
    """The distances of stored solutions from the finite element ones, in percent."""

    median: Annotated[float, SOLVED]
    max: Annotated[float, SOLVED]
    samples: Annotated[int, EXACTLY]


@dataclass(frozen=True)
class Training(Result):
    validation_mean: Annotated[float, Within(1.15, 1e-4)]  # in percent
    parameters: Annotated[int, EXACTLY]
    training_solution_norm: Annotated[float, Within(1 + 1e-8), MadeFrom("data")]
    costs: Annotated[OfflineCosts, At("cost_")]
    input_singular_value_20: Decay | None = None  # over the first
    output_singular_value_20: Decay | None = None
    audit: Annotated[Audit, At("audit_"), MadeFrom("audit")] | None = None


def read_training(plan: Learned) -> Training:
    facts, audit = plan.network.facts(), None
    if plan.audit:
        found = 100 * plan.audit.arrays()["distances"]
        audit = Audit(median_high(found), found.max(), len(found))
    return Training(
        100 * facts["validation_error"],
        facts["parameters"],
        float(np.mean(plan.training.per_sample("norm", plan.spec.data.samples))),
        offline_costs(plan),
        _decay(plan.input_basis),
        _decay(plan.output_basis),
        audit,
    )


def offline_costs(plan: Learned) -> OfflineCosts:
    facts = plan.network.facts()
    data = sum(plan.training.per_sample("seconds", plan.spec.data.samples))
    parts = data, facts["basis_seconds"], facts["jacobian_seconds"], facts["seconds"]
    return OfflineCosts(*parts, sum(parts))


def _decay(basis: Basis | None) -> float | None:
    values = basis.file.arrays("singular_values")["singular_values"] if basis else np.zeros(0)
    is_known = len(values) >= _DECAY_INDEX and values[0] > 0
    return float(values[_DECAY_INDEX - 1] / values[0]) if is_known else None
