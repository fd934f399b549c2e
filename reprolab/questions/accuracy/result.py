"""A network's errors and the mesh's. They are in percent, and a quantity's in its own units.

An error is relative to the norm of the state. Each `of_variation` holds the same errors relative
to the norm of the state less its mean, which no offset changes. Earlier releases stored none.

Another processor rounds differently. Solves barely notice, but training amplifies it about as much
as a new seed does, which is what the tolerances allow for.
"""

from dataclasses import dataclass
from typing import Annotated

from reprolab.study.results import EXACTLY, NOISE, SOLVED, At, MadeFrom, Result, Within

ESTIMATE_FACTOR = 1.5
# The factor by which the step must reduce the mean error to count as a gain. Retraining with
# another seed can change that error by nearly as much.
MIN_STEP_GAIN = 2
_OF_VARIATION = At("*_of_variation")

PlainMean = Annotated[float, Within(1.15, 1e-4)]
ShiftedMean = Annotated[float, Within(1.25, 1e-4)]
PlainExtreme = Annotated[float, Within(1.6, 1e-4)]
CorrectedMean = Annotated[float, Within(1.5, NOISE)]
CorrectedExtreme = Annotated[float, Within(4, NOISE)]
Untrained = Annotated[float, SOLVED]
Share = Annotated[float, Within(1, 5)]
Ratio = Annotated[float, Within(1.25)]
Flagged = Annotated[int, Within(2, 2)]


@dataclass(frozen=True)
class ErrorSummary(Result):
    nn_mean: PlainExtreme
    nn_max: PlainExtreme
    corrected_mean: CorrectedExtreme
    corrected_max: CorrectedExtreme


@dataclass(frozen=True)
class StateErrors(ErrorSummary):
    of_variation: Annotated[ErrorSummary, _OF_VARIATION] | None = None


@dataclass(frozen=True)
class QuantityErrors(Result):
    """Means over the samples. Errors are absolute."""

    true: Annotated[float, Within(1 + 1e-8, 1e-6, "predicted_error")]
    predicted: Annotated[float, Within(1 + 1e-8, 1, "predicted_error")]
    corrected: Annotated[float, Within(1 + 1e-8, 1, "corrected_error")]
    predicted_error: Annotated[float, Within(1.6, 1e-7, "true")]
    predicted_error_estimate: Annotated[float, Within(1.6, 1e-7, "true")]
    corrected_error: Annotated[float, Within(2.5, 1e-9, "true")]
    corrected_error_estimate: Annotated[float, Within(2.5, 1e-9, "true")]


@dataclass(frozen=True, kw_only=True)
class Estimates(Result):
    """Estimates and bounds over the true errors, where those are above round-off."""

    nn_estimate_within: Share | None = None
    nn_estimate_ratio_min: Ratio | None = None
    nn_estimate_ratio_max: Ratio | None = None
    corrected_estimate_within: Share | None = None
    corrected_estimate_ratio_min: Ratio | None = None
    corrected_estimate_ratio_max: Ratio | None = None
    unreliable_count: Flagged
    worse_count: Flagged
    bound_violations: Annotated[int, EXACTLY] | None = None
    bound_ratio_min: Ratio | None = None
    bound_ratio_max: Ratio | None = None
    tolerance_error_max: CorrectedExtreme | None = None
    tolerance_steps_mean: Ratio | None = None


@dataclass(frozen=True)
class Controls(Result):
    zero_guess_mean: Untrained
    zero_corrected_mean: Untrained
    mean_guess_mean: Untrained
    mean_corrected_mean: Untrained


@dataclass(frozen=True, kw_only=True)
class Errors(Result):
    """On one set of samples. Each sample counts with its worst state."""

    nn_min: PlainExtreme
    nn_max: PlainExtreme
    nn_mean: PlainMean
    corrected_min: CorrectedExtreme
    corrected_max: CorrectedExtreme
    corrected_mean: CorrectedMean
    test_samples: Annotated[int, EXACTLY, MadeFrom("data")]
    nn_mean_low: PlainMean
    nn_mean_high: PlainMean
    corrected_mean_low: CorrectedMean
    corrected_mean_high: Annotated[float, Within(2, NOISE)]
    floor_mean: Annotated[float, Within(1.001, 1e-4)] | None = None  # needs an output basis
    solution_norm: Annotated[float, Within(1 + 1e-8), MadeFrom("data")]
    controls: Annotated[Controls, At(""), MadeFrom("controls")]
    estimates: Annotated[Estimates, At("")]
    states: Annotated[dict[str, StateErrors], At("state/{}/")]
    quantities: Annotated[dict[str, QuantityErrors], At("quantity/{}/")]
    of_variation: Annotated[ErrorSummary, _OF_VARIATION] | None = None

    @property
    def offset_free(self) -> ErrorSummary:
        """The errors on which verdicts rest."""
        plain = self.nn_mean, self.nn_max, self.corrected_mean, self.corrected_max
        return self.of_variation or ErrorSummary(*plain)

    @property
    def step_gains(self) -> bool:
        return MIN_STEP_GAIN * self.offset_free.corrected_mean <= self.offset_free.nn_mean


@dataclass(frozen=True, kw_only=True)
class ShiftedErrors(Errors):
    nn_mean: ShiftedMean
    nn_mean_low: ShiftedMean
    nn_mean_high: ShiftedMean


@dataclass(frozen=True)
class MeshShift(Result):
    """A quantity's mean, and the next higher degree's less that, with the time step's error."""

    true: Annotated[float, Within(1 + 1e-8, 1, "mesh_error")]
    mesh_error: Annotated[float, Within(1.001, 1e-9, "true")]
    time_error: Annotated[float, Within(1.001, 1e-8, "true")] | None = None
    # What the state's reference level adds to the quantity, if anything.
    offset: Annotated[float, Within(1 + 1e-6, 1e-8, "true")] | None = None


@dataclass(frozen=True, kw_only=True)
class DiscretizationErrors(Result):
    mean: Annotated[Untrained, At("mesh_error_mean")]
    max: Annotated[Untrained, At("mesh_error_max")]
    states: Annotated[dict[str, Untrained], At("state/{}/mesh_error_mean")]
    # In time, the errors above are of both together.
    in_space: Annotated[Untrained, At("space_error_mean")] | None = None
    in_time: Annotated[Untrained, At("time_error_mean")] | None = None


@dataclass(frozen=True, kw_only=True)
class MeshErrors(DiscretizationErrors):
    samples: Annotated[int, EXACTLY, At("mesh_error_samples")]
    quantities: Annotated[dict[str, MeshShift], At("quantity/{}/")]
    of_variation: Annotated[DiscretizationErrors, _OF_VARIATION] | None = None

    @property
    def offset_free(self) -> DiscretizationErrors:
        """The errors on which verdicts rest."""
        return self.of_variation or self

    @property
    def refinement(self) -> str:
        return "the next higher degree" + (
            "" if self.in_time is None else ", in ever smaller time steps,"
        )


@dataclass(frozen=True)
class QueryCosts(Result):
    """CPU times per sample, and break-even counts as `break_even_interval` gives them."""

    solve_ms: float
    prediction_ms: float
    batched_prediction_ms: float
    corrected_ms: float
    break_even_prediction: float
    break_even_corrected: float
    break_even_prediction_low: float | None = None
    break_even_prediction_high: float | None = None
    break_even_corrected_low: float | None = None
    break_even_corrected_high: float | None = None


@dataclass(frozen=True)
class NetworkErrors(Result):
    test: Annotated[Errors, At("")]
    costs: Annotated[QueryCosts, At("cost_")]
    shifted: Annotated[ShiftedErrors, At("ood_")] | None = None
    corrector_order: Ratio | None = None

    @property
    def sets(self) -> dict[str, Errors]:
        return {"test": self.test} | ({"out of distribution": self.shifted} if self.shifted else {})


@dataclass(frozen=True)
class Refinement(Result):
    """What an adaptive mesh came to."""

    unknowns: Annotated[int, EXACTLY]
    error: Untrained
    reached: Annotated[bool, EXACTLY]


@dataclass(frozen=True)
class Central(Result):
    """A solid's quantity at the central inputs, and the size of the mesh's error in the samples."""

    value: Annotated[float, Within(1 + 1e-6, 1, "doubt")]
    doubt: Annotated[float, Within(1.001, 1e-9, "value")]


@dataclass(frozen=True)
class FailureCount(Result):
    """How many samples of a set have no solution."""

    count: Annotated[int, EXACTLY]
    samples: Annotated[int, EXACTLY]


_OF_MESH = MadeFrom("mesh's error")


@dataclass(frozen=True)
class Accuracy(Result):
    # Of each quantity that has no finite value: its growth with each halving of the cells.
    singular: Annotated[dict[str, float], At("singular/{}"), Within(1.01), _OF_MESH]
    central: Annotated[dict[str, Central], At("central/{}/"), _OF_MESH]
    failures: Annotated[dict[str, FailureCount], At("failures/{}/"), MadeFrom("data")]
    refinement: Annotated[Refinement, At("refinement_"), _OF_MESH] | None = None
    mesh: Annotated[MeshErrors, At(""), _OF_MESH] | None = None
    network: Annotated[NetworkErrors, At("")] | None = None
