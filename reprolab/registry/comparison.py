"""Comparing two records of the same run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from reprolab.spec.model import flatten
from reprolab.study.record import Record, run_metrics

type Outcome = Literal["identical", "within tolerance", "DIFFERENT"]


@dataclass(frozen=True)
class Finding:
    subject: str
    outcome: Outcome
    detail: str = ""


@dataclass(frozen=True)
class _Part:
    """Identical if its hashes and numbers are; otherwise its numbers must be within tolerance."""

    hashes: tuple[str, ...]
    tolerances: dict[str, tuple[float, float]]  # metric: relative, absolute


# Another processor rounds differently. Solves barely notice, but training amplifies it about as
# much as a new seed does, and the bisection for the volume turns it into jumps.
_PARTS = {
    "data": _Part(
        ("mesh", "data_train", "data_test", "data_shifted"),
        dict.fromkeys(("training_solution_norm", "solution_norm", "ood_solution_norm"), (1e-8, 0)),
    ),
    "controls": _Part(
        ("control_zero", "control_mean"),
        dict.fromkeys(("zero_corrected_mean", "mean_corrected_mean", "floor_mean"), (1e-3, 1e-5)),
    ),
    "network": _Part(
        ("weights", "evaluation"),
        {"nn_mean": (0.15, 1e-5), "corrected_mean": (0.5, 1e-6), "ood_nn_mean": (0.25, 1e-5)},
    ),
    "designs": _Part(
        ("design_true", "design_previous", "design_nn", "design_corrected"),
        {"compliance_true": (1e-6, 0), "design_nn": (0.25, 0), "design_corrected": (0, 1)},
    ),
}


def compare_runs(recorded: Record, found: Record) -> Iterator[Finding]:
    before, after = run_metrics(recorded), run_metrics(found)
    for name, part in _PARTS.items():
        if not any(key in run["hashes"] for key in part.hashes for run in (recorded, found)):
            continue
        subject = f"network {recorded['number']}, {name}"
        pairs = {
            metric: (before[metric], after.get(metric, math.nan))
            for metric in part.tolerances
            if metric in before
        }
        changed = {metric: pair for metric, pair in pairs.items() if pair[0] != pair[1]}
        if not changed and all(
            recorded["hashes"].get(key) == found["hashes"].get(key) for key in part.hashes
        ):
            yield Finding(subject, "identical")
            continue
        notes, agrees = [], True
        for metric, (old, new) in changed.items():
            relative, absolute = part.tolerances[metric]
            allowed = max(relative * abs(old), absolute) if math.isfinite(old) else 0
            agrees &= abs(new - old) <= allowed
            notes.append(
                f"{metric} {old:.5g} -> {new:.5g} (off by {abs(new - old):.1g}, allowed "
                f"{allowed:.1g})"
            )
        yield Finding(
            subject,
            "within tolerance" if agrees else "DIFFERENT",
            "; ".join(notes) or "the last digits differ",
        )


def changes(before: Record, after: Record) -> list[str]:
    old, new = flatten(before), flatten(after)
    return [
        f"{name}: {old.get(name)} -> {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
