"""Comparing two records of the same run, number by number."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

from reprolab.questions import questions
from reprolab.spec.model import flatten
from reprolab.study.record import RunRecord, run_metrics
from reprolab.study.results import Number, Result
from reprolab.study.training import Training

type Outcome = Literal["identical", "within tolerance", "DIFFERENT"]
type Pairs = dict[str, tuple[float, float]]

OUTCOMES: tuple[Outcome, ...] = ("identical", "within tolerance", "DIFFERENT")
_LISTED = 4
_SHARED_PARTS = {
    "data": ("mesh", "data_train", "data_test", "data_shifted"),
    "audit": ("audit",),
    "network": ("weights",),
}
# Numbers that are read from equal arrays agree to this factor, or to this share of their distance.
_SAME_FILES = 1 + 1e-7, 1e-9


@dataclass(frozen=True)
class Finding:
    subject: str
    outcome: Outcome
    detail: str = ""


def is_timing(metric: str) -> bool:
    return metric.startswith("cost_")


def compare_runs(recorded: RunRecord, found: RunRecord) -> Iterator[Finding]:
    """Timings aside. A part whose files are the same must give the same numbers."""
    pairs, numbers = _changed(recorded, found), _numbers(recorded, found)
    for part, hashes in _parts().items():
        if not any(key in recorded["hashes"] for key in hashes):  # as in an earlier release's
            continue
        same_files = all(recorded["hashes"].get(key) == found["hashes"].get(key) for key in hashes)
        changed = {
            name: pair
            for name, pair in pairs.items()
            if numbers[name].part == part and not is_timing(name)
        }
        subject = f"network {recorded['number']}, {part}"
        if beyond := _beyond(changed, numbers, same_files):
            yield Finding(subject, "DIFFERENT", _describe(beyond))
        elif changed or not same_files:
            yield Finding(subject, "within tolerance", _describe(changed, 1))
        else:
            yield Finding(subject, "identical")


def compare_numbers(recorded: RunRecord, found: RunRecord) -> Iterator[Finding]:
    """For a run that was read again from its own files, so that the timings must agree too."""
    numbers = _numbers(recorded, found)
    if wrong := _beyond(_changed(recorded, found), numbers, same_files=True):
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


def _parts() -> dict[str, tuple[str, ...]]:
    parts = dict(_SHARED_PARTS)
    for question in questions():
        parts |= {part: parts.get(part, ()) + files for part, files in question.parts.items()}
    return parts


def _numbers(*runs: RunRecord) -> dict[str, Number]:
    """Each with its tolerance, by the last run that has it. One of no result can only differ."""
    kinds: dict[type[Result], str] = {Training: "network"}
    kinds |= {question.result: next(iter(question.parts)) for question in questions()}
    numbers = {name: Number(name, math.nan, "data", 1, 0) for name in runs[0]["metrics"]}
    for metrics, (kind, part) in product(map(run_metrics, runs), kinds.items()):
        if result := kind.from_metrics(metrics):
            numbers |= {number.name: number for number in result.numbers(part)}
    return numbers


def _changed(recorded: RunRecord, found: RunRecord) -> Pairs:
    after = run_metrics(found)
    return {
        name: (old, after.get(name, math.nan))
        for name, old in run_metrics(recorded).items()
        if name not in after or str(old) != str(after[name])  # as text, NaN equals itself
    }


def _beyond(pairs: Pairs, numbers: dict[str, Number], same_files: bool) -> Pairs:
    def agree(old: float, new: float, factor: float, distance: float) -> bool:
        if same_files:
            factor, distance = _SAME_FILES[0], _SAME_FILES[1] * min(distance, 1)
        if distance == math.inf:
            return True
        close = old * new > 0 and max(old / new, new / old) <= factor
        return close or abs(new - old) <= distance

    return {
        name: pair
        for name, pair in pairs.items()
        if not agree(*pair, numbers[name].factor, numbers[name].distance)
    }


def _describe(pairs: Pairs, listed: int = _LISTED) -> str:
    def spread(metric: str) -> float:
        old, new = pairs[metric]
        return abs(math.log(old / new)) if 0 < old * new < math.inf else math.inf

    worst = sorted(pairs, key=spread, reverse=True)
    notes = [f"{name} {pairs[name][0]:.5g} -> {pairs[name][1]:.5g}" for name in worst[:listed]]
    if len(worst) > listed:
        notes.append(f"and {len(worst) - listed} more")
    return "; ".join(notes) or "the last digits differ"
