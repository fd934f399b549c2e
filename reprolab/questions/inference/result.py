"""The typed result of Bayesian inference: the posterior's moments and the sampler's diagnostics.

Each field becomes an MLflow metric under its own name, so field names must not change. `StoredAs`
gives the prefix of those names. `VerifyTolerance(factor, distance, unit)` is the tolerance of
`reprolab verify`, which repeats a study: two values agree if their ratio is within `factor`, or
their difference is within `distance` times the field `unit`. Round-off on another machine sends
MCMC chains along other paths, so the tolerances are chosen to cover the difference between two
seeds.

The *inputs* are the PDE's parameters, which are inferred. A *case* is one combination of a study's
settings, and a `Plan` is a case with its files. ESS is the effective sample size. R-hat compares
the chains, and approaches 1 as they converge.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Annotated

from reprolab.base.arrays import select_by_prefix
from reprolab.errors import DamagedFileError
from reprolab.questions.inference import files
from reprolab.questions.inference.traced import fully_traced, traced_columns
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan
from reprolab.study.records.results import EXACTLY, Result, StoredAs, VerifyTolerance

# Values that depend on the path of the chains, so that `verify` accepts any difference.
UnverifiedFloat = Annotated[float, VerifyTolerance(1, math.inf)]
UnverifiedInt = Annotated[int, VerifyTolerance(1, math.inf)]
UnverifiedBool = Annotated[bool, VerifyTolerance(1, math.inf)]


@dataclass(frozen=True)
class Marginal(Result):
    """The posterior of one scalar: an input's value, or a quantity of interest."""

    mean: Annotated[float, VerifyTolerance(1 + 1e-8, 6, "mcse")]
    std: Annotated[float, VerifyTolerance(1.3, 60, "mcse")]
    mcse: Annotated[float, VerifyTolerance(10)]  # the Monte Carlo standard error of the mean
    ess: Annotated[float, VerifyTolerance(10)]
    r_hat: Annotated[float, VerifyTolerance(1.05)]
    variance_error: UnverifiedFloat  # the relative standard error of the variance


@dataclass(frozen=True, kw_only=True)
class MethodResult(Result):
    """The accuracy and the cost of one method of computing the posterior.

    The errors compare the posterior means and standard deviations of the random variables behind
    the inputs with those of MCMC on the finite element model, in units of its standard deviations.
    Each is a root mean square over one input's values, for the input where that is largest.
    """

    mean_error: UnverifiedFloat | None = None
    std_error: UnverifiedFloat | None = None
    sampling_error: UnverifiedFloat  # the `mean_error` that Monte Carlo noise alone would give
    solves: UnverifiedInt  # the number of PDE solves
    adjoints: UnverifiedInt  # the number of adjoint solves
    predictions: UnverifiedInt  # by the neural network
    ess: UnverifiedFloat | None = None  # the least among the variables that the sampler monitors
    r_hat: UnverifiedFloat | None = None  # the greatest
    converged: UnverifiedBool | None = None


@dataclass(frozen=True, kw_only=True)
class ExactResult(MethodResult):
    """MCMC on the finite element model. `field()` removes an inherited default."""

    ess: UnverifiedFloat = field()
    r_hat: UnverifiedFloat = field()
    converged: Annotated[bool, EXACTLY] = field()


@dataclass(frozen=True, kw_only=True)
class LaplaceResult(MethodResult):
    """The Gaussian approximation at the posterior's mode."""

    mean_error: Annotated[float, VerifyTolerance(2, 0.3)] = field()
    std_error: Annotated[float, VerifyTolerance(2, 0.3)] = field()


@dataclass(frozen=True)
class SamplingStatistics(Result):
    """The fit to the data, and the behaviour of the chains of the finite element posterior."""

    observations: Annotated[int, EXACTLY]
    # The root mean square of predicted minus observed values, in units of the noise.
    residual_rms: Annotated[float, VerifyTolerance(1.05)]
    # The p-values of two chi-squared tests: of the misfit to the data, and of the misfit plus the
    # prior's term at the mode. A small value casts doubt on the model or on the prior.
    fit_probability: UnverifiedFloat
    prior_probability: UnverifiedFloat
    modes: UnverifiedInt  # distinct local maxima of the posterior that were found
    informed_directions: UnverifiedInt  # the dimension of the likelihood-informed subspace
    # The fields from `draws` to `failures` cover all chains, after the warm-up.
    draws: UnverifiedInt
    sampling_solves: UnverifiedInt
    acceptance: UnverifiedFloat  # the mean acceptance probability
    diverged: UnverifiedInt  # trajectories of Hamiltonian Monte Carlo that diverged
    failures: UnverifiedInt  # solves that failed
    # The number of values whose mean needed quadrature along a long tail (see chains/tails.py).
    long_tails: UnverifiedInt
    delayed: UnverifiedBool  # whether the sampler was delayed acceptance of a network's proposals
    # The next five fields are None without delayed acceptance (see chains/exact_step_schedule.py).
    # The Hamiltonian trajectories that ran on the finite element model, to check the network.
    trajectories: UnverifiedInt | None = None
    # Their mean squared displacement, scaled to be about 1 for independent draws.
    trajectory_jump: UnverifiedFloat | None = None
    # The fraction of draws at which the network's posterior is far below the finite element one.
    heavy_share: UnverifiedFloat | None = None
    misled: UnverifiedBool | None = None  # whether that fraction is too large
    # The proposals that the reduced corrector tested for each draw (see chains/screening.py).
    screened_proposals: UnverifiedInt | None = None
    # The `failures` whose shape left a sensor outside, and the sensor that was so most often.
    outside: UnverifiedInt | None = None
    outside_at: Annotated[dict[str, UnverifiedFloat], StoredAs("outside_at/{}")] = field(
        default_factory=dict
    )


@dataclass(frozen=True)
class SensorErrors(Result):
    """The discretization error of the observation at which it is largest relative to the noise.

    Errors and noise (a standard deviation) are in the unit of the observed field.
    """

    error: Annotated[float, VerifyTolerance(1.1, 1e-3, "noise")]
    noise: float
    # How far the errors of all observations move the posterior, in its standard deviations.
    shift: Annotated[float, VerifyTolerance(2, 0.05)]
    # For a time-dependent problem, the parts of `error` from the mesh and from the time step.
    mesh_error: Annotated[float, VerifyTolerance(1.1, 1e-3, "noise")] | None = None
    time_error: Annotated[float, VerifyTolerance(1.1, 1e-3, "noise")] | None = None


@dataclass(frozen=True)
class InferenceResult(Result):
    """Everything that the report says about one case's posterior."""

    # A scalar input has its name as key, and value 12 of the input `a` has "a/12".
    inputs: Annotated[dict[str, Marginal], StoredAs("posterior/{}/")]
    quantities: Annotated[dict[str, Marginal], StoredAs("predictive/{}/")]
    seconds: Annotated[dict[str, float], StoredAs("cost_inference_{}_s")]  # by method
    sampling: Annotated[SamplingStatistics, StoredAs("inference/")]
    exact: Annotated[ExactResult, StoredAs("inference/exact/")]
    laplace: Annotated[LaplaceResult, StoredAs("inference/laplace/")]
    # The posteriors of the neural network, with one Newton step after each prediction and without.
    corrected: Annotated[MethodResult, StoredAs("inference/corrected/")] | None = None
    plain: Annotated[MethodResult, StoredAs("inference/plain/")] | None = None
    discretization: Annotated[SensorErrors, StoredAs("inference/discretization/")] | None = None


def display_name(key: str) -> str:
    """Turn the key "a/12" into "a[12]"."""
    name, _, index = key.partition("/")
    return f"{name}[{index}]" if index else name


def in_order(keys: Iterable[str]) -> list[str]:
    """Sort keys such as "a/12" by the name, and then by the number."""

    def name_and_index(key: str) -> tuple[str, int]:
        name, _, index = key.partition("/")
        return name, int(index or 0)

    return sorted(keys, key=name_and_index)


def read_result(plan: Plan) -> InferenceResult:
    """Read the result of the case `plan` from its files. `summary.py` lists their arrays."""
    file = files.summary(plan)
    arrays = file.arrays()  # those named "number.*" are scalars, one for each metric
    metrics = {
        f"inference/{name}": float(value)
        for name, value in select_by_prefix(arrays, "number.").items()
    }
    sensor_errors = files.sensor_errors(plan)
    if sensor_errors.path.exists():  # results of earlier releases lack this file
        for name, value in sensor_errors.arrays().items():
            metrics[f"inference/discretization/{name}"] = float(value)
    result = InferenceResult.from_metrics(metrics)
    if result is None:
        raise DamagedFileError(f"{file.path}: holds no posterior")

    # Each field of `Marginal` is the array of that name, except that the mean and the standard
    # deviation are stored as `kept.mean` and `kept.std`.
    statistics = arrays | select_by_prefix(arrays, "kept.")

    def marginal(column: int) -> Marginal:
        return Marginal(*(statistics[statistic.name][column] for statistic in fields(Marginal)))

    # Those arrays have a column for each *traced* value, one that is stored at every draw. All the
    # values of an input are traced only if they are few.
    inputs = layout_for(plan).inputs
    for (kind, name), columns in traced_columns(plan.spec, inputs).items():
        if kind == "quantity":
            result.quantities[name] = marginal(columns.start)
        elif not inputs[name].shape:  # a scalar
            result.inputs[name] = marginal(columns.start)
        elif inputs[name] in fully_traced(inputs):
            for index in range(inputs[name].size):
                result.inputs[f"{name}/{index}"] = marginal(columns.start + index)
    result.seconds.update(file.metadata()["seconds_by_way"])  # a "way" is a method
    return result
