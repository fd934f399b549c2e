"""The stored errors of each sample, as a result."""

from typing import Any

import numpy as np

from reprolab.base.arrays import Array, within
from reprolab.mesh.history import History, Stop
from reprolab.questions.accuracy import failures, files, peaks
from reprolab.questions.accuracy.result import (
    ESTIMATE_FACTOR,
    Accuracy,
    Central,
    Controls,
    Errors,
    Estimates,
    MeshErrors,
    MeshShift,
    NetworkErrors,
    QuantityErrors,
    QueryCosts,
    Refinement,
    ShiftedErrors,
    StateErrors,
)
from reprolab.questions.accuracy.statistics import (
    ROUND_OFF,
    bootstrap_interval,
    break_even,
    fitted_slope,
)
from reprolab.spec.model import Spec
from reprolab.study.plan import Learned, Plan
from reprolab.study.training import offline_costs

_WAYS = ("nn", "corrected")


def read(plan: Plan) -> Accuracy:
    network = _network(plan) if isinstance(plan, Learned) else None
    return Accuracy(
        peaks.growths(plan),
        _central(plan),
        failures.counts(plan),
        _refinement(plan),
        _mesh(plan, network),
        network,
    )


def _central(plan: Plan) -> dict[str, Central]:
    """A study of an earlier release has none."""
    if not (plan.spec.has_prior and (file := files.solid(plan)).path.exists()):
        return {}
    values = file.arrays("values")["values"]
    shifts = (
        errors.arrays().get("quantities") if (errors := files.stored_mesh_error(plan)) else None
    )
    doubts = np.full(len(values), np.inf) if shifts is None else np.abs(shifts).mean(axis=0)
    return dict(zip(plan.spec.evaluation.quantities, map(Central, values, doubts), strict=True))


def _refinement(plan: Plan) -> Refinement | None:
    if not plan.spec.geometry.adaptive:
        return None
    history = History(**plan.mesh.facts()["history"])
    return Refinement(history.unknowns[-1], 100 * history.error, history.stop == Stop.REACHED)


def _network(plan: Learned) -> NetworkErrors:
    stored = files.evaluation(plan)
    arrays, query = stored.arrays(), stored.facts()["query_seconds"]
    offline = offline_costs(plan).offline_s
    return NetworkErrors(
        _errors(Errors, plan, "test", arrays),
        QueryCosts(
            **{f"{name}_ms": 1000 * seconds for name, seconds in query.items()},
            break_even_prediction=break_even(offline, query["solve"], query["prediction"]),
            break_even_corrected=break_even(offline, query["solve"], query["corrected"]),
        ),
        _errors(ShiftedErrors, plan, "shifted", arrays) if "shifted" in plan.tests else None,
        None if plan.audit or plan.spec.time else fitted_slope(*arrays["ray"].T),
    )


def _errors[E: Errors](kind: type[E], plan: Learned, stream: str, arrays: dict[str, Array]) -> E:
    measured, (pool, rows) = within(arrays, f"{stream}."), plan.tests[stream]
    summaries: dict[str, Any] = {}
    for way in _WAYS:
        percent = 100 * measured[way]
        summaries[f"{way}_min"], summaries[f"{way}_max"] = percent.min(), percent.max()
        summaries[f"{way}_mean"] = percent.mean()
        summaries[f"{way}_mean_low"], summaries[f"{way}_mean_high"] = bootstrap_interval(percent)
    controls = {
        f"{control}_{name}_mean": 100 * errors.mean()
        for control, file in files.controls(plan).items()
        for name, errors in within(file.arrays(), f"{stream}.").items()
    }
    return kind(
        **summaries,
        test_samples=len(measured["nn"]),
        floor_mean=100 * measured["floor"].mean() if measured["floor"].any() else None,
        solution_norm=float(np.mean(pool.per_sample("norm", rows))),
        controls=Controls(**controls),
        estimates=_estimates(measured, plan.spec),
        states={
            name: _state(**errors)
            for name in plan.spec.problem.unknowns(2)
            if (errors := within(measured, f"state.{name}."))
        },
        quantities={
            name: _quantity(**within(measured, f"quantity.{name}."))
            for name in plan.spec.evaluation.quantities
        },
    )


def _state(nn: Array, corrected: Array) -> StateErrors:
    return StateErrors(
        100 * nn.mean(), 100 * nn.max(), 100 * corrected.mean(), 100 * corrected.max()
    )


def _quantity(
    true: Array, predicted: Array, corrected: Array, predicted_error: Array, error: Array
) -> QuantityErrors:
    errors = true - predicted, predicted_error, true - corrected, error
    columns = true, predicted, corrected, *map(np.abs, errors)
    return QuantityErrors(*(column.mean() for column in columns))


@np.errstate(invalid="ignore")
def _estimates(measured: dict[str, Array], spec: Spec) -> Estimates:
    noise = max(ROUND_OFF, 10 * spec.solver.tolerance)
    found: dict[str, Any] = {
        "worse_count": measured["worse"].sum(),
        "unreliable_count": (~measured["reliable"]).sum(),
    }
    if spec.has_stored_solutions:  # they are not the truth that estimates are about
        return Estimates(**found)

    def add_range(name: str, ratios: Array) -> None:
        found[f"{name}_ratio_min"], found[f"{name}_ratio_max"] = ratios.min(), ratios.max()

    for way in _WAYS:
        if (known := (measured[way] > noise) & np.isfinite(measured[way])).any():
            ratios = measured[f"{way}_estimate"][known] / measured[way][known]
            close = (ratios <= ESTIMATE_FACTOR) & (ratios >= 1 / ESTIMATE_FACTOR)
            found[f"{way}_estimate_within"] = 100 * close.mean()
            add_range(f"{way}_estimate", ratios)
    if "bound" in measured:
        found["bound_violations"] = (measured["energy"] > measured["bound"] + noise).sum()
        if (known := measured["energy"] > noise).any():
            add_range("bound", measured["bound"][known] / measured["energy"][known])
    if "tolerance_error" in measured:
        found["tolerance_error_max"] = 100 * measured["tolerance_error"].max()
        found["tolerance_steps_mean"] = measured["tolerance_steps"].mean()
    return Estimates(**found)


def _mesh(plan: Plan, network: NetworkErrors | None) -> MeshErrors | None:
    file = files.stored_mesh_error(plan)
    if not (file and (found := file.arrays())):
        return None
    worst, states = 100 * found["states"].max(axis=1), plan.spec.problem.unknowns(2)
    means = [100 * errors.mean() for errors in found["states"].T]
    shifts = {}
    for column, name in enumerate(plan.spec.evaluation.quantities):
        true = network.test.quantities[name].true if network else found["true"][:, column].mean()
        of_time = found["time.quantities"].mean(axis=0)[column] if plan.spec.time else None
        shifts[name] = MeshShift(true, found["quantities"].mean(axis=0)[column], of_time)
    by_state = dict(zip(states, means, strict=True)) if len(states) > 1 else {}
    parts = [
        100 * found[f"{part}.states"].max(axis=1).mean()
        for part in ("mesh", "time")
        if plan.spec.time
    ]
    return MeshErrors(worst.mean(), worst.max(), len(worst), by_state, shifts, *parts)
