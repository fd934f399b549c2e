"""The errors of a neural network and of the finite element solution, for one case of a study.

A case is one combination of the study's settings. Each number becomes an MLflow metric, which is
named after its field unless `StoredAs` says otherwise. So these names are a stored format.
`VerifyTolerance(factor, distance, unit)` is the tolerance to which `reprolab verify` must reproduce
a number: the ratio must be within `factor`, or the difference within `distance`, which is a
multiple of the attribute `unit` if that is given. `MadeFrom` names the files that determine the
number. In a `StoredAs` pattern, `{}` is a dict's key and `*` is a nested metric's own name; a
pattern without `*` is a prefix of nested names.

A *state* is an unknown field of the PDE. Its errors are in percent of its norm. Each `of_variation`
holds the same errors in percent of its *variation*, the norm once its spatial mean is subtracted,
which is the same in kelvin as in degrees Celsius. It is None in results from early releases. The
errors of a quantity of interest are absolute, in its own unit.

In field names, `nn` is the network's *plain* prediction, and `corrected` is that prediction after
one Newton step. The *corrector* takes that step, and estimates both errors. Both are compared with
the finite element solution, which is called `true` and has the discretization error `mesh_error`.
If the corrector went on beyond an unreliable step, `single_step` has the error after that one step.
`reduced` is the prediction after the reduced corrector and its fallbacks, and `nearest` marks a
method that starts from the nearest training solution in place of the prediction.
"""

from dataclasses import dataclass, field
from typing import Annotated

from reprolab.questions.accuracy.cost_result import QueryCosts
from reprolab.study.records.results import (
    EXACTLY,
    SOLVER_NOISE_PERCENT,
    TO_SOLVER_ACCURACY,
    MadeFrom,
    Result,
    StoredAs,
    VerifyTolerance,
)

# An error estimate counts as right if it is within this factor of the true error. It is a choice.
ESTIMATE_FACTOR = 1.5
REDUCED_ESTIMATE_FACTOR = 2  # the same for the reduced corrector, which factors no Jacobian
# A reliable estimate should hold within a factor of two. One too low by twice that is wrong.
UNDERESTIMATE_FACTOR = 4
# The factor by which the Newton step must reduce the mean error to count as a gain. Retraining with
# another seed can change that error by nearly as much.
MIN_STEP_GAIN = 2
# A smaller error, relative to the norm, is round-off, which grows with the norm however small the
# variation is.
ROUND_OFF_PERCENT = 1e-9
# The names under which `reprolab verify` reports three groups of files.
DISCRETIZATION_PART = "discretization error"
SOLUTION_PART = "solution"
NEAREST_PART = "nearest training solution"

_OF_VARIATION = StoredAs("*_of_variation")
_FROM_DISCRETIZATION = MadeFrom(DISCRETIZATION_PART)

# The kinds of number, each with its tolerance. Another processor rounds differently. That barely
# changes a solve, but training amplifies it about as much as a new seed does. The tolerances are
# chosen to allow for this, and are wider for extremes than for means.
PlainMean = Annotated[float, VerifyTolerance(1.15, 1e-4)]
ShiftedMean = Annotated[float, VerifyTolerance(1.25, 1e-4)]  # on out-of-distribution inputs
PlainExtreme = Annotated[float, VerifyTolerance(1.6, 1e-4)]
CorrectedMean = Annotated[float, VerifyTolerance(1.5, SOLVER_NOISE_PERCENT)]
CorrectedExtreme = Annotated[float, VerifyTolerance(4, SOLVER_NOISE_PERCENT)]
SolverError = Annotated[float, TO_SOLVER_ACCURACY]  # an error that depends on no training
PercentOfSamples = Annotated[float, VerifyTolerance(1, 5)]
Ratio = Annotated[float, VerifyTolerance(1.25)]
SampleCount = Annotated[int, VerifyTolerance(2, 2)]
NearestError = Annotated[SolverError, MadeFrom(NEAREST_PART)]
# The reduced corrector's numbers also depend on choices in training, and on its fallbacks.
ReducedError = Annotated[float, VerifyTolerance(4, SOLVER_NOISE_PERCENT)]
ReducedExtreme = Annotated[float, VerifyTolerance(10, SOLVER_NOISE_PERCENT)]
ReducedPercentOfSamples = Annotated[float, VerifyTolerance(1, 20)]
ReducedQuantityError = Annotated[float, VerifyTolerance(10, 1e-9, "true")]
# An unreliable Newton step magnifies any change in the prediction.
SingleStepError = Annotated[float, VerifyTolerance(10, SOLVER_NOISE_PERCENT)]


@dataclass(frozen=True)
class ErrorSummary(Result):
    """The mean and the largest error over the samples, before and after correction."""

    nn_mean: PlainExtreme
    nn_max: PlainExtreme
    corrected_mean: CorrectedExtreme
    corrected_max: CorrectedExtreme


@dataclass(frozen=True)
class StateErrors(ErrorSummary):
    """A network's errors in one of several named states."""

    of_variation: Annotated[ErrorSummary, _OF_VARIATION] | None = None
    nearest_corrected_mean: NearestError | None = None
    reduced_mean: ReducedError | None = None
    reduced_mean_of_variation: ReducedError | None = None
    single_step_mean: SingleStepError | None = None


@dataclass(frozen=True)
class QuantityErrors(Result):
    """A quantity's values and the magnitudes of its errors, as means over the samples."""

    true: Annotated[float, VerifyTolerance(1 + 1e-8, 1e-6, "predicted_error")]
    predicted: Annotated[float, VerifyTolerance(1 + 1e-8, 1, "predicted_error")]
    corrected: Annotated[float, VerifyTolerance(1 + 1e-8, 1, "corrected_error")]
    predicted_error: Annotated[float, VerifyTolerance(1.6, 1e-7, "true")]
    predicted_error_estimate: Annotated[float, VerifyTolerance(1.6, 1e-7, "true")]
    corrected_error: Annotated[float, VerifyTolerance(2.5, 1e-9, "true")]
    corrected_error_estimate: Annotated[float, VerifyTolerance(2.5, 1e-9, "true")]
    nearest_corrected_error: (
        Annotated[float, VerifyTolerance(1.001, 1e-8, "true"), MadeFrom(NEAREST_PART)] | None
    ) = None
    reduced_error: ReducedQuantityError | None = None
    nearest_reduced_error: ReducedQuantityError | None = None
    single_step_error: ReducedQuantityError | None = None


@dataclass(frozen=True, kw_only=True)
class EstimateQuality(Result):
    """How the corrector's error estimates and bounds compare with the true errors.

    A `ratio` is an estimate or a bound divided by the true error, and `within` is the percentage of
    samples whose ratio is within `ESTIMATE_FACTOR`. Errors too small to measure are left out.
    """

    nn_estimate_within: PercentOfSamples | None = None
    nn_estimate_ratio_min: Ratio | None = None
    nn_estimate_ratio_max: Ratio | None = None
    corrected_estimate_within: PercentOfSamples | None = None
    corrected_estimate_ratio_min: Ratio | None = None
    corrected_estimate_ratio_max: Ratio | None = None
    unreliable_count: SampleCount  # samples whose estimates the corrector flagged as unreliable
    worse_count: SampleCount  # samples whose error the corrector did not reduce
    continued_count: SampleCount | None = None  # samples for which one step was not reliable
    underestimated_count: SampleCount | None = None  # reliable estimates that were far too low
    # With `evaluation.bound`, for the guaranteed bound in the energy norm.
    bound_violations: Annotated[int, EXACTLY] | None = None
    bound_ratio_min: Ratio | None = None
    bound_ratio_max: Ratio | None = None
    # With `evaluation.tolerance`, after correcting until the estimate is below it.
    tolerance_error_max: CorrectedExtreme | None = None
    tolerance_steps_mean: Ratio | None = None


@dataclass(frozen=True)
class ControlErrors(Result):
    """The mean errors of guesses with no network: zero, and the mean and nearest training solution.

    Each is given for the guess itself, and `corrected` by one Newton step from it.
    """

    zero_guess_mean: SolverError
    zero_corrected_mean: SolverError
    mean_guess_mean: SolverError
    mean_corrected_mean: SolverError
    nearest_guess_mean: NearestError | None = None
    nearest_corrected_mean: NearestError | None = None


@dataclass(frozen=True, kw_only=True)
class ReducedErrors(Result):
    """The errors of the reduced corrector, and of its control. Both include their fallbacks."""

    reduced_mean: ReducedError
    reduced_median: ReducedError
    reduced_max: ReducedExtreme
    reduced_mean_of_variation: ReducedError
    reduced_worse_count: SampleCount  # samples whose error it did not reduce
    # The samples that ended with a Newton step, and with a solve.
    reduced_newton_percent: ReducedPercentOfSamples
    reduced_solve_percent: ReducedPercentOfSamples
    # The estimates that are within `REDUCED_ESTIMATE_FACTOR` of the true error, and those that are
    # lower still, among the samples that did not fall back.
    reduced_estimate_within: ReducedPercentOfSamples | None = None
    reduced_estimate_too_low: ReducedPercentOfSamples | None = None
    # With `evaluation.tolerance`.
    reduced_tolerance_error_max: ReducedExtreme | None = None
    reduced_tolerance_fallback_percent: ReducedPercentOfSamples | None = None
    nearest_reduced_mean: ReducedExtreme
    nearest_reduced_median: ReducedError
    nearest_reduced_fallback_percent: ReducedPercentOfSamples


@dataclass(frozen=True, kw_only=True)
class SampleSetErrors(Result):
    """A network's errors on one set of test samples. Each sample counts with its worst state.

    `low` and `high` are the ends of a mean's 95% bootstrap interval.
    """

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
    corrected_mean_high: Annotated[float, VerifyTolerance(2, SOLVER_NOISE_PERCENT)]
    # The error of projecting the solutions onto the network's output basis, if it has one.
    floor_mean: Annotated[float, VerifyTolerance(1.001, 1e-4)] | None = None
    # The norm of the finite element solution, as a mean over the samples.
    solution_norm: Annotated[float, VerifyTolerance(1 + 1e-8), MadeFrom("data")]
    controls: Annotated[ControlErrors, StoredAs(""), MadeFrom("controls")]
    estimates: Annotated[EstimateQuality, StoredAs("")]
    states: Annotated[dict[str, StateErrors], StoredAs("state/{}/")]
    quantities: Annotated[dict[str, QuantityErrors], StoredAs("quantity/{}/")]
    of_variation: Annotated[ErrorSummary, _OF_VARIATION] | None = None
    reduced: Annotated[ReducedErrors, StoredAs("")] | None = None
    single_step_mean: SingleStepError | None = None
    single_step_mean_of_variation: SingleStepError | None = None

    @property
    def error_after_one_step(self) -> float:
        """The mean error after exactly one Newton step, which is what the controls take."""
        return self.corrected_mean if self.single_step_mean is None else self.single_step_mean

    @property
    def offset_free(self) -> ErrorSummary:
        """The errors relative to the variation if they were stored, and else to the norm."""
        return self.of_variation or ErrorSummary(
            self.nn_mean, self.nn_max, self.corrected_mean, self.corrected_max
        )

    @property
    def step_reduces_error(self) -> bool:
        """Whether the corrector reduces the mean error by `MIN_STEP_GAIN` or more."""
        return MIN_STEP_GAIN * self.offset_free.corrected_mean <= self.offset_free.nn_mean

    @property
    def is_worse_than_mean(self) -> bool:
        """Whether the mean training solution, which ignores the inputs, is the better guess."""
        return ROUND_OFF_PERCENT < self.controls.mean_guess_mean < self.nn_mean

    @property
    def beats_controls(self) -> bool:
        """Whether one Newton step from the prediction leaves less error than each control's."""
        controls = self.controls
        errors = [controls.zero_corrected_mean, controls.mean_corrected_mean]
        if controls.nearest_corrected_mean is not None:
            errors.append(controls.nearest_corrected_mean)
        own = max(self.error_after_one_step, ROUND_OFF_PERCENT)
        return not any(error <= own for error in errors)

    @property
    def futile_stages(self) -> tuple[str, ...]:
        """The kinds of query, "prediction" and "corrected", that no saving of time can repay."""
        is_futile = {
            "prediction": self.is_worse_than_mean,
            "corrected": not (self.step_reduces_error and self.beats_controls),
        }
        return tuple(stage for stage in is_futile if is_futile[stage])


@dataclass(frozen=True, kw_only=True)
class OutOfDistributionErrors(SampleSetErrors):
    """The errors on inputs from another distribution, which vary more from training to training."""

    nn_mean: ShiftedMean
    nn_mean_low: ShiftedMean
    nn_mean_high: ShiftedMean


@dataclass(frozen=True)
class QuantityDiscretizationError(Result):
    """A quantity's value, and its estimated exact value minus that, as means over the samples."""

    true: Annotated[float, VerifyTolerance(1 + 1e-8, 1, "mesh_error")]
    mesh_error: Annotated[float, VerifyTolerance(1.001, 1e-9, "true")]
    # The part of `mesh_error` that is due to the time step.
    time_error: Annotated[float, VerifyTolerance(1.001, 1e-8, "true")] | None = None
    # The part of `true` that is due to the state's reference level, such as a wall's 300 K.
    offset: Annotated[float, VerifyTolerance(1 + 1e-6, 1e-8, "true")] | None = None


@dataclass(frozen=True, kw_only=True)
class StateDiscretizationErrors(Result):
    """The states' discretization errors in the L2 norm. A sample counts with its worst state."""

    mean: Annotated[SolverError, StoredAs("mesh_error_mean")]
    max: Annotated[SolverError, StoredAs("mesh_error_max")]
    # by state, if the problem has several
    states: Annotated[dict[str, SolverError], StoredAs("state/{}/mesh_error_mean")]
    # In a transient problem, the errors above are those of the mesh and the time step together.
    in_space: Annotated[SolverError, StoredAs("space_error_mean")] | None = None
    in_time: Annotated[SolverError, StoredAs("time_error_mean")] | None = None


@dataclass(frozen=True, kw_only=True)
class DiscretizationResult(StateDiscretizationErrors):
    """All the discretization errors of a case: of its states and of its quantities."""

    samples: Annotated[int, EXACTLY, StoredAs("mesh_error_samples")]
    quantities: Annotated[dict[str, QuantityDiscretizationError], StoredAs("quantity/{}/")]
    of_variation: Annotated[StateDiscretizationErrors, _OF_VARIATION] | None = None

    @property
    def offset_free(self) -> StateDiscretizationErrors:
        """The errors relative to the variation if they were stored, and else to the norm."""
        return self.of_variation or self

    @property
    def finer_discretization_words(self) -> str:
        """The words for the more accurate discretization, as the subject of a sentence."""
        if self.in_time is None:
            return "the next higher degree"
        return "the next higher degree, in ever smaller time steps,"


@dataclass(frozen=True)
class ReducedChoices(Result):
    """What the reduced corrector's training chose on validation samples. Close calls may flip."""

    reduced_basis_size: SampleCount
    reduced_steps: SampleCount
    uses_adjoint: Annotated[
        dict[str, bool], StoredAs("quantity/{}/uses_adjoint"), VerifyTolerance(1, 1)
    ]


@dataclass(frozen=True)
class NetworkErrors(Result):
    """All that is measured of one network."""

    test: Annotated[SampleSetErrors, StoredAs("")]
    costs: Annotated[QueryCosts, StoredAs("cost_")]
    out_of_distribution: Annotated[OutOfDistributionErrors, StoredAs("ood_")] | None = None
    corrector_order: Ratio | None = None  # p in: corrected error ~ plain error ** p; ideally 2
    reduced_choices: Annotated[ReducedChoices, StoredAs(""), MadeFrom("corrector")] | None = None

    @property
    def underestimated_count(self) -> int:
        """The samples of all sets that may have been corrected towards another solution."""
        return sum(errors.estimates.underestimated_count or 0 for errors in self.sets.values())

    @property
    def sets(self) -> dict[str, SampleSetErrors]:
        """The errors on each set of test samples, by the name that tables give it."""
        if self.out_of_distribution is None:
            return {"test": self.test}
        return {"test": self.test, "out of distribution": self.out_of_distribution}


@dataclass(frozen=True)
class AdaptiveRefinement(Result):
    """The size and the error of an adaptively refined mesh, and whether it met its target."""

    unknowns: Annotated[int, EXACTLY]
    error: SolverError
    reached: Annotated[bool, EXACTLY]


@dataclass(frozen=True)
class QuantityAtMedian(Result):
    """A quantity of a solid mechanics problem, with every input at its median."""

    value: Annotated[float, VerifyTolerance(1 + 1e-6, 1, "doubt")]
    # The mean magnitude of its discretization error over the test samples; infinite if unknown.
    doubt: Annotated[float, VerifyTolerance(1.001, 1e-9, "value")]


@dataclass(frozen=True)
class SolvedQuantity(Result):
    """A quantity of a single solution, and its estimated exact value minus that."""

    value: Annotated[float, VerifyTolerance(1 + 1e-8, 1, "error_size")]
    mesh_error: (
        Annotated[float, VerifyTolerance(1.001, 1e-9, "value"), _FROM_DISCRETIZATION] | None
    ) = None

    @property
    def error_size(self) -> float:
        """The magnitude of the discretization error, or 0 if there is no estimate."""
        return abs(self.mesh_error or 0)


@dataclass(frozen=True)
class SingleSolution(Result):
    """The outcome of a case in which no input varies."""

    unknowns: Annotated[int, EXACTLY, StoredAs("solution_unknowns")]
    quantities: Annotated[dict[str, SolvedQuantity], StoredAs("quantity/{}/")]


@dataclass(frozen=True)
class FailureCount(Result):
    """How many samples of a set, such as "train", have no solution, and how many the set has."""

    count: Annotated[int, EXACTLY]
    samples: Annotated[int, EXACTLY]


@dataclass(frozen=True)
class StressErrors(Result):
    """One method's errors in the von Mises stress, with `evaluation.stress_errors`."""

    mean: ReducedError
    max: ReducedExtreme


@dataclass(frozen=True)
class AccuracyResult(Result):
    """The whole result. What does not apply to a case is empty or None."""

    # For each quantity that has no finite value: its growth in percent as the cells are halved.
    singular: Annotated[
        dict[str, float], StoredAs("singular/{}"), VerifyTolerance(1.01), _FROM_DISCRETIZATION
    ]
    stress: Annotated[dict[str, StressErrors], StoredAs("stress/{}/")] = field(
        default_factory=dict, kw_only=True
    )
    at_median: Annotated[dict[str, QuantityAtMedian], StoredAs("central/{}/"), _FROM_DISCRETIZATION]
    failures: Annotated[dict[str, FailureCount], StoredAs("failures/{}/"), MadeFrom("data")]
    refinement: (
        Annotated[AdaptiveRefinement, StoredAs("refinement_"), _FROM_DISCRETIZATION] | None
    ) = None
    discretization: Annotated[DiscretizationResult, StoredAs(""), _FROM_DISCRETIZATION] | None = (
        None
    )
    network: Annotated[NetworkErrors, StoredAs("")] | None = None
    solution: Annotated[SingleSolution, StoredAs(""), MadeFrom(SOLUTION_PART)] | None = None
