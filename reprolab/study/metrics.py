"""A network's stored results as named numbers. Errors are in percent; `cost_` marks timings."""

from collections.abc import Mapping
from statistics import median_high
from typing import Any

import numpy as np

from reprolab.base.arrays import Array, relative_error
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan
from reprolab.study.statistics import ROUND_OFF, bootstrap_interval, break_even, fitted_slope
from reprolab.study.watched import kept_columns, listed

type Metrics = dict[str, float]

PREFIXES = {"test": "", "shifted": "ood_"}
ESTIMATE_FACTOR = 1.5
_DECAY_INDEX = 20


def metrics_of(plan: Plan) -> Metrics:
    network, arrays = plan.network.facts(), plan.evaluation.arrays()
    metrics = {
        "validation_mean": 100 * network["validation_error"],
        "parameters": network["parameters"],
    }
    for stream, (pool, rows) in plan.tests.items():
        measured = _within(arrays, f"{stream}.")
        found = _accuracy(measured) | _estimates(measured, plan) | _quantities(measured, plan)
        for control, file in plan.controls.items():
            found |= {
                f"{control}_{name}_mean": 100 * errors.mean()
                for name, errors in _within(file.arrays(), f"{stream}.").items()
            }
        found["solution_norm"] = np.mean(pool.per_sample("norm", rows))
        metrics |= {PREFIXES[stream] + name: value for name, value in found.items()}
    metrics["training_solution_norm"] = np.mean(
        plan.training.per_sample("norm", plan.spec.data.samples)
    )
    order = None if plan.audit else fitted_slope(*arrays["ray"].T)
    if order is not None:
        metrics["corrector_order"] = order
    for side, basis in (("input", plan.input_basis), ("output", plan.output_basis)):
        values: Any = basis.file.arrays("singular_values")["singular_values"] if basis else []
        if len(values) >= _DECAY_INDEX and values[0] > 0:
            metrics[f"{side}_singular_value_{_DECAY_INDEX}"] = values[_DECAY_INDEX - 1] / values[0]
    metrics |= _design(plan) | _costs(plan) | _propagation(plan) | inference_metrics(plan)
    metrics |= _mesh_error(plan) | _audit(plan)
    return {name: float(value) for name, value in metrics.items()}


def _within(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def _accuracy(measured: dict[str, Array]) -> Metrics:
    metrics: Metrics = {"test_samples": len(measured["nn"])}
    if measured["floor"].any():  # a network with no output basis has none
        metrics["floor_mean"] = 100 * measured["floor"].mean()
    for name in ("nn", "corrected"):
        percent = 100 * measured[name]
        low, high = bootstrap_interval(percent)
        summary = {
            "min": percent.min(),
            "max": percent.max(),
            "mean": percent.mean(),
            "mean_low": low,
            "mean_high": high,
        }
        metrics |= {f"{name}_{statistic}": value for statistic, value in summary.items()}
    for name, errors in _within(measured, "state.").items():
        stem = f"state/{name.replace('.', '/')}"
        metrics |= {f"{stem}_mean": 100 * errors.mean(), f"{stem}_max": 100 * errors.max()}
    return metrics


@np.errstate(invalid="ignore")
def _estimates(measured: dict[str, Array], plan: Plan) -> Metrics:
    noise = max(ROUND_OFF, 10 * plan.spec.solver.tolerance)
    metrics = {
        "worse_count": measured["worse"].sum(),
        "unreliable_count": (~measured["reliable"]).sum(),
    }
    if plan.spec.has_stored_solutions:  # they are not the truth that estimates are about
        return metrics
    for name in ("nn", "corrected"):
        known = (measured[name] > noise) & np.isfinite(measured[name])
        if known.any():
            ratios = measured[f"{name}_estimate"][known] / measured[name][known]
            close = (ratios <= ESTIMATE_FACTOR) & (ratios >= 1 / ESTIMATE_FACTOR)
            summary = {
                "within": 100 * close.mean(),
                "ratio_min": ratios.min(),
                "ratio_max": ratios.max(),
            }
            metrics |= {
                f"{name}_estimate_{statistic}": value for statistic, value in summary.items()
            }
    if "bound" in measured:
        metrics["bound_violations"] = (measured["energy"] > measured["bound"] + noise).sum()
        if (known := measured["energy"] > noise).any():
            ratios = measured["bound"][known] / measured["energy"][known]
            metrics |= {"bound_ratio_min": ratios.min(), "bound_ratio_max": ratios.max()}
    if "tolerance_error" in measured:
        metrics["tolerance_error_max"] = 100 * measured["tolerance_error"].max()
        metrics["tolerance_steps_mean"] = measured["tolerance_steps"].mean()
    return metrics


def _quantities(measured: dict[str, Array], plan: Plan) -> Metrics:
    """Means over the samples, in the quantity's own units; errors are absolute."""
    metrics: Metrics = {}
    for name in plan.spec.evaluation.quantities:
        of = _within(measured, f"quantity.{name}.")
        columns = {
            **{part: of[part] for part in ("true", "predicted", "corrected")},
            "predicted_error": np.abs(of["true"] - of["predicted"]),
            "predicted_error_estimate": np.abs(of["predicted_error"]),
            "corrected_error": np.abs(of["true"] - of["corrected"]),
            "corrected_error_estimate": np.abs(of["error"]),
        }
        metrics |= {f"quantity/{name}/{part}": values.mean() for part, values in columns.items()}
    return metrics


def _mesh_error(plan: Plan) -> Metrics:
    """A study from before these were estimated has no file."""
    if not (
        plan.mesh_error and plan.mesh_error.path.exists() and (found := plan.mesh_error.arrays())
    ):
        return {}
    worst, names = 100 * found["states"].max(axis=1), plan.spec.evaluation.quantities
    metrics = {"mesh_error_mean": worst.mean(), "mesh_error_max": worst.max()}
    metrics["mesh_error_samples"] = len(worst)
    states = plan.spec.problem.unknowns(2)
    for state, errors in zip(states, found["states"].T, strict=True) if len(states) > 1 else ():
        metrics[f"state/{state}/mesh_error_mean"] = 100 * errors.mean()
    changes = zip(names, found["quantities"].mean(axis=0), strict=True)
    return metrics | {f"quantity/{name}/mesh_error": change for name, change in changes}


def _audit(plan: Plan) -> Metrics:
    if plan.audit is None:
        return {}
    found = 100 * plan.audit.arrays()["distances"]
    return {
        "audit_median": median_high(found),
        "audit_max": found.max(),
        "audit_samples": len(found),
    }


def notes_of(plan: Plan) -> dict[str, str]:
    """Findings that are words."""
    files = {"cause": plan.audit, "skipped": plan.mesh_error}
    found = {
        key: file.facts().get(key) for key, file in files.items() if file and file.path.exists()
    }
    return {key: text for key, text in found.items() if text}


def _design(plan: Plan) -> Metrics:
    metrics: Metrics = {}
    for way, file in plan.designs.items():
        found, facts, true = file.arrays(), file.facts(), plan.designs["true"].arrays()
        if way != "true":
            metrics[f"design_{way}"] = 100 * relative_error(found["m"], true["m"])
            metrics[f"state_{way}"] = 100 * relative_error(found["u"], true["u"])
        metrics[f"compliance_{way}"] = facts["true_compliance"]
        metrics["compliance_uniform"] = facts["uniform_compliance"]
        metrics[f"iterations_{way}"] = len(found["history"]) - 1
        metrics[f"converged_{way}"] = facts["converged"]
    return metrics


def _propagation(plan: Plan) -> Metrics:
    if plan.propagation is None:
        return {}
    stored, facts = plan.propagation.file.arrays(), plan.propagation.file.facts()
    counts = zip(("solves", "predictions", "reached"), stored["counts"], strict=True)
    metrics = {f"propagation_{name}": count for name, count in counts}
    if "probes" in stored:  # earlier releases made none
        metrics["propagation_probes"] = stored["probes"]
    for name, flags in _within(stored, "doubts.").items():
        doubts = zip(("never_varied", "rests_on_few"), flags, strict=True)
        metrics |= {f"propagation_{doubt}/{name}": 1 for doubt, holds in doubts if holds}
    for name, values in _within(stored, "statistic.").items():
        ends = zip(("value", "low", "high"), values, strict=True)
        metrics |= {f"propagation/{name}/{end}": value for end, value in ends}
    assert plan.spec.propagation is not None
    plain = 1.0  # the solves with which plain Monte Carlo would reach the goal, or else do as well
    for name, alone in _within(stored, "alone.").items():
        (mean, _, high), std = stored[f"statistic.{name}/mean"], stored[f"statistic.{name}/std"][0]
        half = max(high - mean, plan.spec.propagation.relative_error * abs(mean))
        plain = max(plain, np.ceil((1.96 * std / half) ** 2) if half else 1)
        metrics[f"network_alone/{name}/mean"] = float(alone)
    return metrics | {
        "propagation_plain_solves": plain,
        "cost_propagation_s": facts["seconds"],
        "cost_plain_monte_carlo_s": plain * facts["solve_seconds"],
    }


def inference_metrics(plan: Plan) -> Metrics:
    if plan.inference is None:
        return {}
    stored, seconds = plan.inference.file.arrays(), plan.inference.file.facts()["seconds_by_way"]
    metrics = {
        f"inference/{name}": float(value) for name, value in _within(stored, "number.").items()
    }
    metrics |= {f"cost_inference_{way}_s": value for way, value in seconds.items()}
    inputs, columns = layout_for(plan.spec, plan.mesh).inputs, _within(stored, "kept.")
    columns |= {name: stored[name] for name in ("mcse", "ess", "r_hat", "variance_error")}
    for (kind, name), span in kept_columns(plan.spec, inputs).items():
        if kind == "quantity":
            stems = [f"predictive/{name}"]
        else:
            count = inputs[name].size * (inputs[name] in listed(inputs))
            ends = [f"/{value}" for value in range(count)] if inputs[name].shape else [""]
            stems = [f"posterior/{name}{end}" for end in ends]
        for column, stem in enumerate(stems, span.start):
            metrics |= {f"{stem}/{key}": values[column] for key, values in columns.items()}
    return metrics


def _costs(plan: Plan) -> Metrics:
    network, query = plan.network.facts(), plan.evaluation.facts()["query_seconds"]
    parts = {
        "data": sum(plan.training.per_sample("seconds", plan.spec.data.samples)),
        "bases": network["basis_seconds"],
        "jacobians": network["jacobian_seconds"],
        "training": network["seconds"],
    }
    offline = sum(parts.values())
    return {
        **{f"cost_{name}_ms": 1000 * seconds for name, seconds in query.items()},
        **{f"cost_{name}_s": seconds for name, seconds in parts.items()},
        "cost_offline_s": offline,
        **{
            f"cost_break_even_{name}": break_even(offline, query["solve"], query[name])
            for name in ("prediction", "corrected")
        },
    }
