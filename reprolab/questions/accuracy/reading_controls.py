"""Adds the nearest solution, the single step and the reduced corrector to a network's errors.

`measures` are the arrays of one set of test samples in the network's evaluation, by name, with a
row for each sample. Those of `nearest.py`, `single_step.py` and `reduced_errors.py` have a column
for each state or quantity. The stored errors of states are fractions, and the result's are percent.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.questions.accuracy.reduced_errors import METHODS
from reprolab.questions.accuracy.result import (
    REDUCED_ESTIMATE_FACTOR,
    QuantityErrors,
    ReducedChoices,
    ReducedErrors,
    SampleSetErrors,
    StateErrors,
)
from reprolab.questions.accuracy.statistics import min_measurable_error
from reprolab.spec.model import Spec
from reprolab.study.plan import Plan

type Arrays = dict[str, Array]


def with_nearest_control[E: SampleSetErrors](errors: E, nearest: Arrays, measures: Arrays) -> E:
    controls = replace(
        errors.controls,
        nearest_guess_mean=_mean_percent(nearest["guess"]),
        nearest_corrected_mean=_mean_percent(nearest["corrected"]),
    )
    quantities = errors.quantities
    if "quantities" in nearest:
        quantities = _add_to_quantities(
            errors, measures, nearest_corrected_error=nearest["quantities"]
        )
    states = _add_to_states(errors, nearest_corrected_mean=nearest["corrected"])
    return replace(errors, controls=controls, states=states, quantities=quantities)


def with_single_step[E: SampleSetErrors](errors: E, measures: Arrays) -> E:
    if not (step := select_by_prefix(measures, "single_step.")):
        return errors
    return replace(
        errors,
        single_step_mean=_mean_percent(step["errors"]),
        single_step_mean_of_variation=_mean_percent(step["errors_of_variation"]),
        states=_add_to_states(errors, single_step_mean=step["errors"]),
        quantities=_add_to_quantities(errors, measures, single_step_error=step["quantities"]),
    )


def with_reduced_corrector[E: SampleSetErrors](errors: E, measures: Arrays, spec: Spec) -> E:
    reduced = select_by_prefix(measures, "reduced.")
    control = select_by_prefix(measures, "nearest_reduced.")
    true_errors = reduced["errors"].max(axis=1)
    is_measurable = true_errors > min_measurable_error(spec.solver.tolerance)
    is_worse = reduced["errors_of_variation"].max(axis=1) > measures["variation.nn"]

    optional: dict[str, Any] = {}
    # A fallback has an estimate of its own. No estimate refers to a user's stored solutions.
    is_estimated = is_measurable & _is_method(reduced, "reduced")
    if is_estimated.any() and not spec.has_stored_solutions:
        ratios = reduced["estimate"][is_estimated] / true_errors[is_estimated]
        is_low = ratios < 1 / REDUCED_ESTIMATE_FACTOR
        is_close = ~is_low & (ratios <= REDUCED_ESTIMATE_FACTOR)
        optional["reduced_estimate_within"] = 100 * is_close.mean()
        optional["reduced_estimate_too_low"] = 100 * is_low.mean()
    if to_tolerance := select_by_prefix(measures, "tolerance_reduced."):
        optional["reduced_tolerance_error_max"] = 100 * to_tolerance["errors"].max()
        optional["reduced_tolerance_fallback_percent"] = _fallback_percent(to_tolerance)

    summary = ReducedErrors(
        reduced_mean=_mean_percent(reduced["errors"]),
        reduced_median=100 * np.median(true_errors),
        reduced_max=100 * true_errors.max(),
        reduced_mean_of_variation=_mean_percent(reduced["errors_of_variation"]),
        reduced_worse_count=int((is_worse & is_measurable).sum()),
        reduced_newton_percent=100 * _is_method(reduced, "newton").mean(),
        reduced_solve_percent=100 * _is_method(reduced, "solve").mean(),
        nearest_reduced_mean=_mean_percent(control["errors"]),
        nearest_reduced_median=100 * np.median(control["errors"].max(axis=1)),
        nearest_reduced_fallback_percent=_fallback_percent(control),
        **optional,
    )
    states = _add_to_states(
        errors,
        reduced_mean=reduced["errors"],
        reduced_mean_of_variation=reduced["errors_of_variation"],
    )
    quantities = _add_to_quantities(
        errors,
        measures,
        reduced_error=reduced["quantities"],
        nearest_reduced_error=control["quantities"],
    )
    return replace(errors, reduced=summary, states=states, quantities=quantities)


def read_reduced_choices(plan: Plan) -> ReducedChoices | None:
    if plan.reduced_corrector is None:
        return None
    metadata = plan.reduced_corrector.metadata()
    return ReducedChoices(metadata["basis_size"], metadata["steps"], metadata["uses_adjoint"])


def _mean_percent(errors: Array) -> float:
    """Average each sample's error in its least accurate state. NaN counts as infinite."""
    return float(100 * _infinite_if_nan(errors).max(axis=1).mean())


def _infinite_if_nan(errors: Array) -> Array:
    return np.where(np.isnan(errors), np.inf, errors)


def _is_method(measures: Arrays, method: str) -> Array:
    return np.asarray(measures["method"] == METHODS.index(method))


def _fallback_percent(measures: Arrays) -> float:
    return float(100 * (~_is_method(measures, "reduced")).mean())


def _add_to_states(errors: SampleSetErrors, **by_field: Array) -> dict[str, StateErrors]:
    """Set these fields of each named state to the mean of its column of errors."""
    states = {}
    for column, (name, state) in enumerate(errors.states.items()):
        means: dict[str, Any] = {
            field: _mean_percent(array[:, [column]]) for field, array in by_field.items()
        }
        states[name] = replace(state, **means)
    return states


def _add_to_quantities(
    errors: SampleSetErrors, measures: Arrays, **by_field: Array
) -> dict[str, QuantityErrors]:
    """Set these fields of each quantity to the mean absolute error of its column of values."""
    quantities = {}
    for column, (name, quantity) in enumerate(errors.quantities.items()):
        true = measures[f"quantity.{name}.true"]
        means = {
            field: _infinite_if_nan(np.abs(values[:, column] - true)).mean()
            for field, values in by_field.items()
        }
        quantities[name] = replace(quantity, **means)
    return quantities
