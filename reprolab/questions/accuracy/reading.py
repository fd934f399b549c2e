"""Summarizes the stored errors of each sample as the `result` of one case of a study.

A *case* is one combination of a study's settings (its `spec`). A `Plan` is a case with the paths of
its files, and is a `TrainedCase` if it has a neural network. Its test samples come in the *streams*
"test" and, optionally, "shifted" (out of distribution). A *state* is one field of the solution.

`measures` are the stored arrays of one stream by name, with an entry for each sample. "nn" is the
error of the network's prediction, and "corrected" is the error after one Newton step from it.
"variation." marks errors relative to the state less its spatial mean. The states' stored errors are
fractions, and those of the result are in percent. Quantities of interest keep their own units.
"""

from typing import Any

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.mesh.refinement.history import RefinementHistory, RefinementStop
from reprolab.questions.accuracy import failures, files, one_solve, peaks, stress_errors
from reprolab.questions.accuracy.costs import read_costs
from reprolab.questions.accuracy.reading_controls import (
    read_reduced_choices,
    with_nearest_control,
    with_reduced_corrector,
    with_single_step,
)
from reprolab.questions.accuracy.result import (
    ESTIMATE_FACTOR,
    UNDERESTIMATE_FACTOR,
    AccuracyResult,
    AdaptiveRefinement,
    ControlErrors,
    DiscretizationResult,
    ErrorSummary,
    EstimateQuality,
    NetworkErrors,
    OutOfDistributionErrors,
    QuantityAtMedian,
    QuantityDiscretizationError,
    QuantityErrors,
    SampleSetErrors,
    StateDiscretizationErrors,
    StateErrors,
)
from reprolab.questions.accuracy.statistics import (
    bootstrap_interval,
    convergence_order,
    min_measurable_error,
)
from reprolab.spec.model import Spec
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.training_summary import offline_costs

_STAGES = ("nn", "corrected")
# An underestimate counts only if the error is this many times the least measurable one. It is a
# choice, which leaves room for the round-off of an ill-conditioned problem.
_UNDERESTIMATE_MARGIN = 1000


def read_accuracy(plan: Plan) -> AccuracyResult:
    network = _read_network_errors(plan) if isinstance(plan, TrainedCase) else None
    return AccuracyResult(
        singular=peaks.singular_growths(plan),  # of peak values that diverge under refinement
        at_median=_read_quantities_at_median(plan),
        failures=failures.counts(plan),
        refinement=_read_refinement(plan),
        discretization=_read_discretization_errors(plan, network),
        network=network,
        solution=one_solve.read_solution(plan),
        stress=stress_errors.read(plan),
    )


def _read_quantities_at_median(plan: Plan) -> dict[str, QuantityAtMedian]:
    """Read the quantities with every input at its median, and their discretization errors.

    Only studies of solid mechanics store that solve, and early releases did not. The result is also
    empty if the inputs have no distribution (`has_prior`).
    """
    file = files.stress_solution(plan)
    if not (plan.spec.has_prior and file.path.exists()):
        return {}
    values = file.arrays("values")["values"]
    errors_file = files.stored_discretization_errors(plan)
    errors = errors_file.arrays().get("quantities") if errors_file else None
    error_sizes = np.full(len(values), np.inf) if errors is None else np.abs(errors).mean(axis=0)
    names = plan.spec.evaluation.quantities
    return dict(zip(names, map(QuantityAtMedian, values, error_sizes), strict=True))


def _read_refinement(plan: Plan) -> AdaptiveRefinement | None:
    if not plan.spec.geometry.adaptive:
        return None
    history = RefinementHistory(**plan.mesh.metadata()["history"])
    return AdaptiveRefinement(
        history.unknowns[-1], 100 * history.error, reached=history.stop == RefinementStop.REACHED
    )


def _read_network_errors(plan: TrainedCase) -> NetworkErrors:
    file = files.evaluation(plan)
    arrays = file.arrays()
    test = _sample_set_errors(SampleSetErrors, plan, "test", arrays)
    costs = read_costs(file.metadata(), test, offline_costs(plan))
    shifted = None
    if "shifted" in plan.tests:
        shifted = _sample_set_errors(OutOfDistributionErrors, plan, "shifted", arrays)
    # Each row of "ray" has the errors before and after one Newton step, from a guess on the line
    # between one prediction and its solution. The step's order of convergence is fitted only for a
    # steady problem that we solved ourselves; `plan.audit` is set if the user gave the solutions.
    order = None if plan.audit or plan.spec.time else convergence_order(*arrays["ray"].T)
    return NetworkErrors(test, costs, shifted, order, read_reduced_choices(plan))


def _sample_set_errors[E: SampleSetErrors](
    result_type: type[E], plan: TrainedCase, stream: str, arrays: dict[str, Array]
) -> E:
    measures = select_by_prefix(arrays, f"{stream}.")
    samples, count = plan.tests[stream]
    statistics: dict[str, Any] = {}
    for stage in _STAGES:
        errors = 100 * measures[stage]
        low, high = bootstrap_interval(errors)
        statistics |= {
            f"{stage}_min": errors.min(),
            f"{stage}_max": errors.max(),
            f"{stage}_mean": errors.mean(),
            f"{stage}_mean_low": low,
            f"{stage}_mean_high": high,
        }
    # The controls take the same Newton step without a network: from "zero", or from the "mean" of
    # the training solutions.
    controls = {
        f"{control}_{name}_mean": 100 * errors.mean()
        for control, file in files.controls(plan).items()
        for name, errors in select_by_prefix(file.arrays(), f"{stream}.").items()
    }
    states = {}
    for name in _state_names(plan.spec):
        if of_state := select_by_prefix(
            measures, f"state.{name}."
        ):  # stored only if states have names
            summary = _summarize(of_state)
            states[name] = StateErrors(**vars(summary), of_variation=_summarize_variation(of_state))
    result = result_type(
        **statistics,
        test_samples=len(measures["nn"]),
        # "floor" is the error of projecting the solution onto the network's output basis.
        floor_mean=100 * measures["floor"].mean() if measures["floor"].any() else None,
        solution_norm=float(np.mean(samples.metadata_by_sample("norm", count))),
        controls=ControlErrors(**controls),
        of_variation=_summarize_variation(measures),
        estimates=_estimate_quality(measures, plan.spec),
        states=states,
        quantities={
            name: _quantity_errors(select_by_prefix(measures, f"quantity.{name}."))
            for name in plan.spec.evaluation.quantities
        },
    )
    if file := files.stored_nearest_control(plan):
        result = with_nearest_control(
            result, select_by_prefix(file.arrays(), f"{stream}."), measures
        )
    result = with_single_step(result, measures)
    return with_reduced_corrector(result, measures, plan.spec) if plan.reduced_corrector else result


def _state_names(spec: Spec) -> list[str]:
    return list(spec.problem.unknowns(dimension=2))  # the names are the same in any dimension


def _summarize(measures: dict[str, Array]) -> ErrorSummary:
    return ErrorSummary(
        nn_mean=100 * measures["nn"].mean(),
        nn_max=100 * measures["nn"].max(),
        corrected_mean=100 * measures["corrected"].mean(),
        corrected_max=100 * measures["corrected"].max(),
    )


def _summarize_variation(measures: dict[str, Array]) -> ErrorSummary | None:
    of_variation = select_by_prefix(measures, "variation.")
    return _summarize(of_variation) if of_variation else None


def _quantity_errors(measures: dict[str, Array]) -> QuantityErrors:
    """Summarize one quantity, whose "true" values come from the reference solutions.

    The stored "predicted_error" and "error" are signed estimates of the errors of the "predicted"
    and the "corrected" values.
    """
    true = measures["true"]
    return QuantityErrors(
        true=true.mean(),
        predicted=measures["predicted"].mean(),
        corrected=measures["corrected"].mean(),
        predicted_error=np.abs(true - measures["predicted"]).mean(),
        predicted_error_estimate=np.abs(measures["predicted_error"]).mean(),
        corrected_error=np.abs(true - measures["corrected"]).mean(),
        corrected_error_estimate=np.abs(measures["error"]).mean(),
    )


@np.errstate(invalid="ignore")
def _estimate_quality(measures: dict[str, Array], spec: Spec) -> EstimateQuality:
    """Compare the error estimates that come with the Newton step to the measured errors.

    The step flags a sample as "reliable" if it expects its estimates to hold within a factor of 2.
    """
    min_error = min_measurable_error(spec.solver.tolerance)
    fields: dict[str, Any] = {
        "worse_count": _is_made_worse(measures, spec, min_error).sum(),
        "unreliable_count": (~measures["reliable"]).sum(),
    }
    if "continued" in measures:  # stored only if the corrector ever went on beyond one step
        fields["continued_count"] = measures["continued"].sum()
    if spec.has_stored_solutions:  # The estimates refer to our solutions, and not to the user's.
        return EstimateQuality(**fields)

    limits = np.maximum(
        UNDERESTIMATE_FACTOR * measures["corrected_estimate"], _UNDERESTIMATE_MARGIN * min_error
    )
    if count := (measures["reliable"] & (measures["corrected"] > limits)).sum():
        fields["underestimated_count"] = count

    def add_range(name: str, ratios: Array) -> None:
        fields[f"{name}_ratio_min"] = ratios.min()
        fields[f"{name}_ratio_max"] = ratios.max()

    for stage in _STAGES:
        measurable = (measures[stage] > min_error) & np.isfinite(measures[stage])
        if measurable.any():
            ratios = measures[f"{stage}_estimate"][measurable] / measures[stage][measurable]
            is_close = (ratios <= ESTIMATE_FACTOR) & (ratios >= 1 / ESTIMATE_FACTOR)
            fields[f"{stage}_estimate_within"] = 100 * is_close.mean()
            add_range(f"{stage}_estimate", ratios)
    if "bound" in measures:  # a guaranteed bound on the error in the energy norm
        bounds, energy_errors = measures["bound"], measures["energy"]
        fields["bound_violations"] = (energy_errors > bounds + min_error).sum()
        measurable = energy_errors > min_error
        if measurable.any():
            add_range("bound", bounds[measurable] / energy_errors[measurable])
    if "tolerance_error" in measures:  # after Newton steps until the estimate met a tolerance
        fields["tolerance_error_max"] = 100 * measures["tolerance_error"].max()
        fields["tolerance_steps_mean"] = measures["tolerance_steps"].mean()
    return EstimateQuality(**fields)


def _is_made_worse(measures: dict[str, Array], spec: Spec, min_error: float) -> Array:
    """Mark the samples whose error the Newton step did not reduce, if it is above `min_error`.

    A user's stored solutions need not be the truth, so for them the stored flag "worse" is
    used, which the Newton step sets from its own error estimates.
    """
    if spec.has_stored_solutions:
        return measures["worse"]
    errors = select_by_prefix(measures, "variation.") or measures
    return np.asarray((errors["corrected"] >= errors["nn"]) & (measures["corrected"] > min_error))


def _read_discretization_errors(
    plan: Plan, network: NetworkErrors | None
) -> DiscretizationResult | None:
    file = files.stored_discretization_errors(plan)
    arrays = file.arrays() if file else {}
    if not arrays:
        return None
    quantities = {}
    for column, name in enumerate(plan.spec.evaluation.quantities):
        # `network` also writes a quantity's metric "true", so the same value must be used here.
        # "offsets" are what is subtracted from a quantity before an error is taken relative to it.
        true = network.test.quantities[name].true if network else arrays["true"][:, column].mean()
        offset = arrays["offsets"][:, column].mean() if "offsets" in arrays else 0
        quantities[name] = QuantityDiscretizationError(
            true=true,
            mesh_error=arrays["quantities"].mean(axis=0)[column],
            time_error=arrays["time.quantities"].mean(axis=0)[column] if plan.spec.time else None,
            offset=offset or None,
        )
    of_variation = select_by_prefix(arrays, "variation.")
    return DiscretizationResult(
        **vars(_summarize_discretization(plan.spec, arrays)),
        samples=len(arrays["states"]),
        quantities=quantities,
        of_variation=_summarize_discretization(plan.spec, of_variation) if of_variation else None,
    )


def _summarize_discretization(spec: Spec, arrays: dict[str, Array]) -> StateDiscretizationErrors:
    """Summarize the states' errors, which are stored with the shape (samples, states).

    A transient problem also stores the parts that are due to the "mesh" and to the "time" step.
    """
    worst_state = 100 * arrays["states"].max(axis=1)
    names = _state_names(spec)
    state_means = [100 * errors.mean() for errors in arrays["states"].T]
    return StateDiscretizationErrors(
        mean=worst_state.mean(),
        max=worst_state.max(),
        states=dict(zip(names, state_means, strict=True)) if len(names) > 1 else {},
        in_space=100 * arrays["mesh.states"].max(axis=1).mean() if spec.time else None,
        in_time=100 * arrays["time.states"].max(axis=1).mean() if spec.time else None,
    )
