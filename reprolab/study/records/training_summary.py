"""The numbers that a study reports about a network's training: its error, its size and its cost.

The classes here are `Result` dataclasses. Their field names are stored metric names, so they must
not change. `StoredAs` gives a prefix for those names. `VerifyTolerance(factor, distance)` says how
closely `reprolab verify`, which repeats a study, must reproduce a number: within that factor or
that absolute distance. `MadeFrom` names the files that determine it, if not the network's own.

A `plan` is one case of a study with its files, and `plan.spec` holds its settings. A *basis* holds
the leading singular vectors of the training inputs or solutions. `plan.training` is the stored
training and validation samples, and `plan.network` is the file of the trained neural network.
"""

from dataclasses import dataclass
from statistics import median_high
from typing import Annotated

import numpy as np

from reprolab.study.plan import Basis, TrainedCase
from reprolab.study.records.results import (
    EXACTLY,
    TO_SOLVER_ACCURACY,
    MadeFrom,
    Result,
    StoredAs,
    VerifyTolerance,
)

_REPORTED_SINGULAR_VALUE = 20  # counted from 1; the number is part of two metric names

SingularValueRatio = Annotated[float, VerifyTolerance(1.001, 1e-7), MadeFrom("data")]


@dataclass(frozen=True)
class OfflineCosts(Result):
    """The CPU seconds that were spent before the network's first prediction."""

    data_s: float  # solving the training and validation samples
    bases_s: float  # the SVDs of the inputs and of the solutions
    jacobians_s: float  # derivatives of solutions by inputs, and any basis made from them
    training_s: float  # wall time, if on a GPU
    offline_s: float  # the sum of the four times above and of `reduced_s`
    reduced_s: float | None = None  # training the reduced corrector
    reduced_without_network_s: float | None = None  # the part of that which its control needs too


@dataclass(frozen=True)
class AuditSummary(Result):
    """The relative distances, in percent, of a user's stored solutions from reprolab's own."""

    median: Annotated[float, TO_SOLVER_ACCURACY]
    max: Annotated[float, TO_SOLVER_ACCURACY]
    samples: Annotated[int, EXACTLY]  # how many were compared


@dataclass(frozen=True)
class TrainingSummary(Result):
    """The summary of one network's training."""

    # The mean relative error on the validation samples, in percent. Training amplifies round-off,
    # hence the wide tolerance.
    validation_mean: Annotated[float, VerifyTolerance(1.15, 1e-4)]
    parameters: Annotated[int, EXACTLY]  # the number of stored weights
    # The mean Euclidean norm of the samples' solutions, which shows whether the data have changed.
    training_solution_norm: Annotated[float, VerifyTolerance(1 + 1e-8), MadeFrom("data")]
    costs: Annotated[OfflineCosts, StoredAs("cost_")]
    # The 20th singular value over the first, which tells how well a small basis can do.
    input_singular_value_20: SingularValueRatio | None = None
    output_singular_value_20: SingularValueRatio | None = None
    audit: Annotated[AuditSummary, StoredAs("audit_"), MadeFrom("audit")] | None = None


def read_training_summary(plan: TrainedCase) -> TrainingSummary:
    """Summarize the stored files of a trained case."""
    metadata = plan.network.metadata()
    solution_norms = plan.training.metadata_by_sample("norm", plan.spec.data.samples)
    return TrainingSummary(
        validation_mean=100 * metadata["validation_error"],
        parameters=metadata["parameters"],
        training_solution_norm=float(np.mean(solution_norms)),
        costs=offline_costs(plan),
        input_singular_value_20=_singular_value_ratio(plan.input_basis),
        output_singular_value_20=_singular_value_ratio(plan.output_basis),
        audit=_read_audit(plan),
    )


def offline_costs(plan: TrainedCase) -> OfflineCosts:
    metadata = plan.network.metadata()
    seconds = {
        "data_s": sum(plan.training.metadata_by_sample("seconds", plan.spec.data.samples)),
        "bases_s": metadata["basis_seconds"],
        "jacobians_s": metadata["jacobian_seconds"],
        "training_s": metadata["seconds"],
    }
    shared = None
    if plan.reduced_corrector:
        corrector = plan.reduced_corrector.metadata()
        seconds["reduced_s"], shared = corrector["seconds"], corrector["seconds_without_network"]
    return OfflineCosts(
        **seconds, offline_s=sum(seconds.values()), reduced_without_network_s=shared
    )


def _read_audit(plan: TrainedCase) -> AuditSummary | None:
    if plan.audit is None:
        return None
    percentages = 100 * plan.audit.arrays()["distances"]
    return AuditSummary(median_high(percentages), percentages.max(), len(percentages))


def _singular_value_ratio(basis: Basis | None) -> float | None:
    if basis is None:
        return None
    values = basis.file.arrays("singular_values")["singular_values"]
    if len(values) < _REPORTED_SINGULAR_VALUE or values[0] == 0:
        return None
    return float(values[_REPORTED_SINGULAR_VALUE - 1] / values[0])
