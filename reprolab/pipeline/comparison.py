"""Comparing two records of the same run, number by number."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from reprolab.spec.model import flatten
from reprolab.study.record import RunRecord, run_metrics

type Outcome = Literal["identical", "within tolerance", "DIFFERENT"]

OUTCOMES: tuple[Outcome, ...] = ("identical", "within tolerance", "DIFFERENT")
_LISTED = 4
_HASHES = {
    "data": ("mesh", "data_train", "data_test", "data_shifted"),
    "audit": ("audit",),
    "mesh's error": ("mesh_error",),
    "controls": ("control_zero", "control_mean"),
    "network": ("weights", "evaluation"),
    "designs": ("design_true", "design_previous", "design_nn", "design_corrected"),
    "propagation": ("propagation",),
    "inference": ("inference",),
}


@dataclass(frozen=True)
class Finding:
    subject: str
    outcome: Outcome
    detail: str = ""


@dataclass(frozen=True)
class _Rule:
    """Two values agree if their ratio is within `factor`, or their distance within `distance`."""

    metrics: str  # a pattern; "ood_" may stand before it
    part: str
    factor: float = 1
    distance: float = 0
    unit: str = "true"  # the statistic of the same quantity that `distance` is a multiple of


_NOISE = 1e-7  # percent: errors below ten times the solver's tolerance
# Another processor rounds differently. Solves barely notice, but training amplifies it about as
# much as a new seed does, and the bisection for the volume turns it into jumps.
_RULES = (
    _Rule("test_samples", "data"),
    _Rule("(training_)?solution_norm", "data", 1 + 1e-8),
    _Rule(r"(in|out)put_singular_value_\d+", "data", 1.001, 1e-7),
    _Rule("(zero|mean)_(guess|corrected)_mean", "controls", 1.001, _NOISE),
    _Rule("audit_.+", "audit", 1.001, _NOISE),
    _Rule("(state/.+/)?mesh_error_.+", "mesh's error", 1.001, _NOISE),
    _Rule("quantity/.+/mesh_error", "mesh's error", 1.001, 1e-9),
    _Rule("parameters|bound_violations", "network"),
    _Rule("floor_mean", "network", 1.001, 1e-4),
    _Rule("ood_nn_mean(_low|_high)?", "network", 1.25, 1e-4),
    _Rule("state/.+/nn_(mean|max)", "network", 1.6, 1e-4),
    _Rule("state/.+/corrected_(mean|max)", "network", 4, _NOISE),
    _Rule("validation_mean|nn_mean(_low|_high)?", "network", 1.15, 1e-4),
    _Rule("nn_(min|max)", "network", 1.6, 1e-4),
    _Rule("corrected_mean(_low)?", "network", 1.5, _NOISE),
    _Rule("corrected_mean_high", "network", 2, _NOISE),
    _Rule("corrected_(min|max)", "network", 4, _NOISE),
    _Rule("(worse|unreliable)_count", "network", 2, 2),
    _Rule(r"\w+_estimate_within", "network", 1, 5),
    _Rule(r"\w+_ratio_(min|max)|corrector_order|tolerance_steps_mean", "network", 1.25),
    _Rule("tolerance_error_max", "network", 4, _NOISE),
    _Rule("quantity/.+/true", "network", 1 + 1e-8, 1e-6, "predicted_error"),
    _Rule("quantity/.+/predicted", "network", 1 + 1e-8, 1, "predicted_error"),
    _Rule("quantity/.+/corrected", "network", 1 + 1e-8, 1, "corrected_error"),
    _Rule("quantity/.+/predicted_error(_estimate)?", "network", 1.6, 1e-7),
    _Rule("quantity/.+/corrected_error(_estimate)?", "network", 2.5, 1e-9),
    _Rule("compliance_(true|uniform)", "designs", 1 + 1e-6),
    _Rule("(design|state|compliance)_previous", "designs", 1.01, _NOISE),
    _Rule("(converged|iterations)_(true|previous)", "designs"),
    _Rule("design_nn", "designs", 1.25),
    _Rule("(state|compliance)_nn", "designs", 3),
    _Rule("(design|state)_corrected", "designs", 5, _NOISE),
    _Rule("compliance_corrected", "designs", 1.001),
    _Rule("converged_(nn|corrected)", "designs", 1, 1),
    _Rule("iterations_(nn|corrected)", "designs", 10),
    _Rule("propagation/.+", "propagation", 1 + 1e-8, 1),  # within the width of the interval
    _Rule("network_alone/.+", "propagation", 1.1, 0),
    _Rule("propagation_reached", "propagation"),
    _Rule("propagation_.+", "propagation", 4),
    # Other rounding sends chains elsewhere, so only what they estimate can agree.
    _Rule("(posterior|predictive)/.+/mean", "inference", 1 + 1e-8, 6, "mcse"),
    _Rule("(posterior|predictive)/.+/std", "inference", 1.3, 60, "mcse"),
    _Rule("(posterior|predictive)/.+/(mcse|ess)", "inference", 10),
    _Rule("(posterior|predictive)/.+/r_hat|inference/residual_rms", "inference", 1.05),
    _Rule("inference/(observations|exact/converged)", "inference"),
    _Rule("inference/laplace/(mean|std)_error", "inference", 2, 0.3),
    _Rule("inference/.+|(posterior|predictive)/.+/variance_error", "inference", 1, math.inf),
    _Rule(".*", "network", 1 + 1e-6),
)
_SAME_FILES = _Rule("", "", 1 + 1e-7, 1e-9)  # numbers that are read from equal arrays


def is_timing(metric: str) -> bool:
    return metric.startswith("cost_")


def compare_runs(recorded: RunRecord, found: RunRecord) -> Iterator[Finding]:
    """Timings aside. A part whose files are the same must give the same numbers."""
    before, after = run_metrics(recorded), run_metrics(found)
    rules = {metric: _rule_for(metric) for metric in before if not is_timing(metric)}
    for part, hashes in _HASHES.items():
        if not any(key in recorded["hashes"] for key in hashes):  # as in an earlier release's
            continue
        same_files = all(recorded["hashes"].get(key) == found["hashes"].get(key) for key in hashes)
        changed = {
            metric: (before[metric], after.get(metric, math.nan))
            for metric, rule in rules.items()
            if rule.part == part and not _equal(before[metric], after.get(metric))
        }
        beyond = {
            metric: pair
            for metric, pair in changed.items()
            if not _agree(metric, pair, _SAME_FILES if same_files else rules[metric], after)
        }
        subject = f"network {recorded['number']}, {part}"
        if beyond:
            yield Finding(subject, "DIFFERENT", _describe(beyond))
        elif changed or not same_files:
            yield Finding(subject, "within tolerance", _describe(changed, 1))
        else:
            yield Finding(subject, "identical")


def compare_numbers(recorded: RunRecord, found: RunRecord) -> Iterator[Finding]:
    """For a run that was read again from its own files, so that the timings must agree too."""
    before, after = run_metrics(recorded), run_metrics(found)
    pairs = {metric: (value, after.get(metric, math.nan)) for metric, value in before.items()}
    wrong = {
        metric: pair
        for metric, pair in pairs.items()
        if not (_equal(pair[0], after.get(metric)) or _agree(metric, pair, _SAME_FILES, after))
    }
    if wrong:
        subject = f"network {recorded['number']}, its numbers against its files"
        yield Finding(subject, "DIFFERENT", _describe(wrong))


def timing_ratios(recorded: RunRecord, found: RunRecord) -> list[float]:
    before, after = run_metrics(recorded), run_metrics(found)
    return [
        after[metric] / value
        for metric, value in before.items()
        if is_timing(metric) and metric.endswith("s") and value > 0 and metric in after
    ]


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    old, new = flatten(dict(before)), flatten(dict(after))
    return [
        f"{name}: {old.get(name)} -> {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def _rule_for(metric: str) -> _Rule:
    return next(rule for rule in _RULES if re.fullmatch(f"(ood_)?({rule.metrics})", metric))


def _equal(old: float, new: float | None) -> bool:
    return new is not None and (old == new or (math.isnan(old) and math.isnan(new)))


def _agree(metric: str, pair: tuple[float, float], rule: _Rule, found: dict[str, float]) -> bool:
    old, new = pair
    if rule.distance == math.inf:
        return True
    if not (math.isfinite(old) and math.isfinite(new)):
        return False
    unit = 1.0
    if re.match(
        "(ood_)?quantity/|posterior/|predictive/", metric
    ):  # these have units, so a bare distance means nothing
        unit = abs(found.get(f"{metric.rpartition('/')[0]}/{rule.unit}", 0))
    elif metric.startswith("propagation/"):
        stem = metric.rpartition("/")[0]
        sides = [abs(found[f"{stem}/{end}"] - found[f"{stem}/value"]) for end in ("low", "high")]
        unit = 2 * max(filter(math.isfinite, sides), default=0)
    elif re.match("(ood_|training_)?solution_norm|compliance_|network_alone", metric):
        unit = 0
    close = old * new > 0 and max(old / new, new / old) <= rule.factor
    return close or abs(new - old) <= rule.distance * unit


def _describe(pairs: Mapping[str, tuple[float, float]], listed: int = _LISTED) -> str:
    def spread(metric: str) -> float:
        old, new = pairs[metric]
        return abs(math.log(old / new)) if 0 < old * new < math.inf else math.inf

    worst = sorted(pairs, key=spread, reverse=True)
    notes = [f"{name} {pairs[name][0]:.5g} -> {pairs[name][1]:.5g}" for name in worst[:listed]]
    more = [f"and {len(worst) - listed} more"] * (len(worst) > listed)
    return "; ".join(notes + more) or "the last digits differ"
