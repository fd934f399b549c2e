"""Computes the stored result of one design problem: the search, its validation, and two baselines.

A *scenario* is one sample of the random inputs. The final design is validated on *fresh* scenarios,
which the search has not seen. The baselines are the optimum at the *nominal* inputs (each at its
median), and the optimum of the *plain* network, that is, of the neural surrogate's predictions
without any PDE solve. All three designs are judged on the same scenarios.

The optimizer's variables x lie in the unit box [0, 1]^n, and `raw_values(x)` converts them to the
design inputs of the PDE. A *response* is an expression with one value for each scenario, and the
objective and the constraints are statistics of responses. `evaluator.values` returns the responses
with the shape (scenarios, responses). The *functions* of a design are its objective, followed by
each constraint in the form g <= 0. They are `values` in a `DesignPoint`, and `functions` after
validation. `spec` holds the study's settings, and `Design` is their `design` section. An
`OptimizationState` (`state`) records the designs that a search has tried, and the `best` of them.
A search runs in *stages*, with a growing number of scenarios.

The result's file has the arrays below. NAME is `best`, `nominal` or `plain`, and the *outputs* are
the objective and each constraint's value and limit. `result.py` reads them.

=================  =============================================================================
`x`, `u`           The final design in the unit box, and its PDE solution at the nominal inputs.
`history`          For each design tried: the objective, the largest scaled constraint violation,
                   and the number of solves so far.
`scales`           The objective's and the constraints' scales, to which tolerances refer.
`active`           Whether each constraint is active; `multipliers` has its Lagrange multiplier.
`idle`             Whether each design input has no effect.
`counts`           The search's solves, its last number of scenarios, the number of fresh ones, and
                   whether the network proposed the steps of the search's last stage.
`corrected`        If the reduced corrector was tried: the number of its predictions, and whether
                   the search's last stage used them.
`is_sparse`        Whether so few fresh scenarios dominate a response's variance that its interval
                   is unreliable.
`failures`         If any solve failed: the numbers of such fresh scenarios and of such scenarios in
                   the search, and whether failures kept the search from going further.
`mesh_shifts`      If estimated: the change of the outputs with a finer discretization.
`shape.*`          If the design moves the mesh: the initial design's inputs `initial_m`; the final
                   shape's `size_ratio`, `stretch_ratio`, `place` and `is_distorted`. If estimated:
                   the `gains` on this mesh and with a finer discretization, and whether the search
                   `starts_infeasible`. `result.ShapeCheck` explains them.
`NAME.m`           The PDE's inputs for that design, with the random ones at their medians.
`NAME.status`      How its search ended, as the number of a `SearchStatus`.
`NAME.outputs`     Its outputs; `NAME.halves` has the half-widths of their 95% intervals.
`NAME.broken`      Whether it violates each constraint.
`NAME.failed`      For a baseline: how many fresh scenarios have no solution, unless none.
=================  =============================================================================
"""

from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.progress import task_progress
from reprolab.inputs.marginals import warn_of_heavy_tails
from reprolab.questions.design.optimizers.methods import minimize
from reprolab.questions.design.optimizers.points import DesignPoint
from reprolab.questions.design.optimizers.state import OptimizationState
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator
from reprolab.questions.design.optimum.checks import is_shape_design
from reprolab.questions.design.optimum.discretization import output_shifts
from reprolab.questions.design.optimum.failures import (
    allowed_failures,
    has_few_enough_failures,
    require_finite,
)
from reprolab.questions.design.optimum.responses import ScenarioBatch, is_solved
from reprolab.questions.design.optimum.sample_average import SampleAverage, WeightedScenarios
from reprolab.questions.design.optimum.sample_selection import prediction_count
from reprolab.questions.design.optimum.search import (
    SAMPLING_SLACK,
    DesignSearchResult,
    candidate_results,
)
from reprolab.questions.design.optimum.shapes import shape_arrays
from reprolab.questions.design.optimum.statistics import is_undersampled
from reprolab.questions.design.optimum.validation import ValidatedOutputs, fresh_batch
from reprolab.questions.design.section import Design
from reprolab.spec.model import Spec
from reprolab.spec.sections.inputs import has_random_input
from reprolab.study.job import ArraysAndMetadata

_NOMINAL = WeightedScenarios.nominal()

# The following values are choices.
_MAX_PLAIN_NETWORK_DESIGNS = 200  # a baseline is not worth a longer search
_NO_EFFECT_RATIO = 1e-12  # a derivative this small, beside the sum of all, is round-off
# A constraint that is farther from its limit than this fraction of its scale is never active.
_MAX_ACTIVE_DISTANCE = 0.05
_CONTRADICTION_HALF_WIDTHS = 2  # about four standard errors, which chance almost never exceeds
_RETREAT_FRACTIONS = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1)  # of the way back to the initial design


def optimize(evaluator: DesignEvaluator, spec: Spec) -> ArraysAndMetadata:
    """Return the arrays and the metadata of the result's file."""
    responses = evaluator.responses
    has_random_inputs = has_random_input(spec.distributions)
    if has_random_inputs:
        warn_of_heavy_tails(spec.distributions)
        result, fresh = _search_until_validated(evaluator, spec.section(Design))
    else:
        result = _deterministic_search(evaluator, spec.section(Design))
        fresh = _NOMINAL.batch
    state = result.state
    arrays = _search_arrays(result, responses.variables.spans)

    design = responses.variables.raw_values(state.best.x)
    values = evaluator.values(design, fresh)
    # This lists the fresh scenarios with no solution, or raises a SolveError if they are too many.
    # `result.excluded` lists those that the search itself had to leave out.
    failed = allowed_failures(responses, design, fresh, values, "the final design")
    if failed or result.excluded or result.is_failure_limited:
        counts = [len(failed), len(result.excluded), result.is_failure_limited]
        arrays["failures"] = np.array(counts)

    designs = [("best", state.best.x, result.status), *_baselines(evaluator, spec, state)]
    for name, x, status in designs:
        if not has_random_inputs:
            allowed_violation = state.allowed_violation  # the search's own limit, at most tolerance
        elif name == "best":  # sampling error may exceed the tolerance by the factor SAMPLING_SLACK
            allowed_violation = state.tolerance * SAMPLING_SLACK
        else:  # a baseline must not look better by using the slack that sampling forces on us
            allowed_violation = state.tolerance
        margins = allowed_violation * state.best.constraint_scales
        arrays |= _design_arrays(evaluator, name, x, status, fresh, margins)

    if spec.evaluation.mesh_error_samples:
        shifts = output_shifts(responses, design, fresh, values)
        if shifts is not None:
            arrays["mesh_shifts"] = shifts
    if is_shape_design(spec.geometry, spec.distributions):
        arrays |= shape_arrays(evaluator, fresh, arrays, state.tolerance)
    values = values[is_solved(values)]
    weights = np.full(len(values), 1 / len(values))
    # `may_be_rare` marks the responses that may be constant in all but a few scenarios.
    undersampled = has_random_inputs and is_undersampled(values, weights, responses.may_be_rare)
    counts = [result.solves, result.samples, len(fresh.numbers), result.is_network_led]
    arrays["u"] = responses.model.solve(arrays["best.m"][None], ["the final design"])[0]
    arrays["counts"] = np.array(counts)
    if count := evaluator.corrected_predictions:
        arrays["corrected"] = np.array([count, result.function.uses_corrector])
    arrays["is_sparse"] = np.array(undersampled)
    return arrays, {"failures": [astuple(sample) for sample in (*failed, *result.excluded)]}


def _deterministic_search(evaluator: DesignEvaluator, design: Design) -> DesignSearchResult:
    """Optimize a problem without random inputs, in which each design is one solve."""
    variables = evaluator.responses.variables
    function = SampleAverage(evaluator, _NOMINAL)

    def with_progress(x: Array) -> DesignPoint:
        task_progress.get()(len(state.history) / design.max_designs)
        return function(x)

    state = OptimizationState(with_progress, variables.box, design.tolerance, design.max_designs)
    require_finite(evaluator, state.evaluate(variables.start), _NOMINAL.batch)
    status = minimize(state, variables.start)
    history = [(*row, solves) for solves, row in enumerate(state.history, 1)]
    return DesignSearchResult(status, state, function, solves=len(history), history=history)


def _search_until_validated(
    evaluator: DesignEvaluator, design: Design
) -> tuple[DesignSearchResult, ScenarioBatch]:
    """Search until fresh scenarios no longer contradict the result, and return both."""
    formulation = evaluator.responses.formulation
    results = candidate_results(evaluator, design)
    fresh = None
    while True:
        result = next(results)  # each further result rests on more scenarios
        # Given the previous batch, `fresh_batch` returns scenarios that were not in it.
        fresh = fresh_batch(formulation, result.samples, design.fresh_solves, fresh)
        is_converged = result.status is SearchStatus.CONVERGED
        if not (is_converged and _is_contradicted(evaluator, result.state, fresh)):
            return _retreat_from_failures(evaluator, result, fresh), fresh


def _is_contradicted(
    evaluator: DesignEvaluator, state: OptimizationState, fresh: ScenarioBatch
) -> bool:
    """Tell whether fresh scenarios give a clearly different objective, or violate a constraint."""
    best = state.best
    validated = _validate(evaluator, best.x, fresh)
    half_widths = validated.function_half_widths
    scales = np.append(state.objective_scale.at(best), best.constraint_scales)
    slack = SAMPLING_SLACK * state.tolerance * scales
    difference = abs(validated.functions[0] - best.values[0])
    if difference > _CONTRADICTION_HALF_WIDTHS * half_widths[0] + slack[0]:
        return True
    # A violation within the confidence interval is tolerated, unless the search had found that
    # constraint to be far from its limit.
    excused = np.where(best.values < -slack, 0, half_widths)
    return bool((validated.functions - excused > slack)[1:].any())


def _retreat_from_failures(
    evaluator: DesignEvaluator, result: DesignSearchResult, fresh: ScenarioBatch
) -> DesignSearchResult:
    """Step back toward the initial design if too many fresh scenarios fail at the final one."""
    responses = evaluator.responses
    final = result.state.best.x

    def is_acceptable(x: Array) -> bool:
        values = evaluator.values(responses.variables.raw_values(x), fresh)
        return has_few_enough_failures(responses, values)

    if not responses.model.max_failure_fraction or is_acceptable(final):
        return result
    for fraction in _RETREAT_FRACTIONS:
        x = final + fraction * (responses.variables.start - final)
        if is_acceptable(x) and (point := result.function(x)).is_finite:
            result.state.best = point
            return replace(result, status=SearchStatus.STALLED, is_failure_limited=True)
    return result


def _validate(evaluator: DesignEvaluator, x: Array, fresh: ScenarioBatch) -> ValidatedOutputs:
    """Estimate a design's outputs. They are NaN if more scenarios fail than is allowed."""
    evaluator.progress_title = "validating the designs"
    responses = evaluator.responses
    values = evaluator.values(responses.variables.raw_values(x), fresh)
    is_kept = is_solved(values) if has_few_enough_failures(responses, values) else None
    return ValidatedOutputs.from_responses(
        responses.formulation, values, responses.may_be_rare, is_kept
    )


def _baselines(
    evaluator: DesignEvaluator, spec: Spec, main_state: OptimizationState
) -> Iterator[tuple[str, Array, SearchStatus]]:
    """Yield the name, design and status of each baseline that applies and can start."""
    responses = evaluator.responses
    max_designs = spec.section(Design).max_designs
    baselines = {}
    plain_scenarios = _NOMINAL
    if has_random_input(spec.distributions):
        baselines["nominal"] = _NOMINAL, max_designs
        # `tail_fraction` is the probability of the smallest tail that a CVaR averages over, or 1.
        count = prediction_count(responses.formulation.tail_fraction)
        plain_scenarios = WeightedScenarios.first(count)
    if spec.has_network:
        budget = min(max_designs, _MAX_PLAIN_NETWORK_DESIGNS)
        baselines["plain"] = plain_scenarios.predicted(), budget  # evaluated by the network
    for name, (scenarios, budget) in baselines.items():
        evaluator.progress_title = f"designing the {name} optimum"
        function = SampleAverage(evaluator, scenarios)
        state = OptimizationState(function, main_state.box, main_state.tolerance, budget)
        if state.evaluate(responses.variables.start).is_finite:
            status = minimize(state, responses.variables.start)
            yield name, state.best.x, status


def _design_arrays(
    evaluator: DesignEvaluator,
    name: str,
    x: Array,
    status: SearchStatus,
    fresh: ScenarioBatch,
    margins: Array,
) -> dict[str, Array]:
    """Return the arrays `NAME.*`. A constraint may exceed its limit by its margin."""
    responses = evaluator.responses
    design = responses.variables.raw_values(x)
    validated = _validate(evaluator, x, fresh)
    lower_ends = validated.functions - validated.function_half_widths
    arrays = {
        "m": responses.inputs(design, _NOMINAL.batch)[0],
        "status": np.array(int(status)),
        "outputs": validated.outputs,
        "halves": validated.output_half_widths,
        "broken": lower_ends[1:] > margins,
    }
    if name != "best" and (failures := int((~is_solved(evaluator.values(design, fresh))).sum())):
        arrays["failed"] = np.array(failures)
    return {f"{name}.{key}": array for key, array in arrays.items()}


def _search_arrays(result: DesignSearchResult, spans: dict[str, slice]) -> dict[str, Array]:
    """Return the arrays that describe the search. `spans` has each design input's part of x."""
    state = result.state
    best = state.best
    objective_scale = state.objective_scale.at(best)
    state.optimality_gap(best)  # updates the multipliers
    constraints = best.values[1:]
    scales = best.constraint_scales
    is_at_limit = constraints >= -SAMPLING_SLACK * state.allowed_violation * scales
    is_near_limit = constraints >= -_MAX_ACTIVE_DISTANCE * scales
    has_multiplier = state.multipliers * scales > state.tolerance * objective_scale
    is_active = is_at_limit | (has_multiplier & is_near_limit)
    # The gradient also vanishes at an interior optimum, so the earlier designs count too.
    # `linear_ranges` is the sum of each function's absolute derivatives.
    has_effect = np.array(
        [
            np.abs(point.gradients) > _NO_EFFECT_RATIO * point.linear_ranges[:, None]
            for point in (best, *state.recent)
        ]
    )
    return {
        "x": best.x,
        "history": np.array(result.history),
        "scales": np.append(objective_scale, scales),
        "active": is_active,
        "multipliers": state.multipliers * is_active,
        "idle": np.array([not has_effect[..., span].any() for span in spans.values()]),
    }
