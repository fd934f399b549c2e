"""Compare two records of the same run, number by number, for `reprolab verify`.

A run is one combination of a study's settings. Its record holds its metrics, and the hash of each
file that they were read from. Both are grouped into parts, such as "data" or "network". If a part's
hashes are equal, its numbers must agree to round-off. Otherwise the files were computed with other
round-off, which training a neural network amplifies, and each number has the tolerance that its
`Result` class declares. Each question (a kind of analysis, such as inference) has one such class.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from reprolab.errors import warn
from reprolab.questions import questions
from reprolab.spec.model import flatten
from reprolab.study.records.record import RunRecord, run_metrics
from reprolab.study.records.results import Metric, Result
from reprolab.study.records.training_summary import TrainingSummary

type Agreement = Literal["identical", "within tolerance", "DIFFERENT"]
type _Changes = dict[str, tuple[float, float]]  # the recorded and the new value, by metric

AGREEMENTS: tuple[Agreement, ...] = ("identical", "within tolerance", "DIFFERENT")  # best first
_MAX_LISTED_METRICS = 4  # in one line of output
# The names of the hashes in the parts that belong to no question. "data_shifted" is the test set
# from another distribution, and "audit" is the check that a user's data set solves the PDE.
_COMMON_PARTS = {
    "data": ("mesh", "data_train", "data_test", "data_shifted"),
    "audit": ("audit",),
    "network": ("weights",),
    "corrector": ("reduced_corrector",),
}
# Numbers that are read from equal arrays can differ only by the round-off of summarizing them.
# These tolerances are a choice, far above that round-off and far below any change that matters.
_EQUAL_FILES_MAX_RATIO = 1 + 1e-7
_EQUAL_FILES_DISTANCE_SCALE = 1e-9  # multiplies the number's own absolute tolerance
# Matches the metrics of a test set that depend on the corrector's result or on its estimates.
_CORRECTOR_METRIC = re.compile(
    "(^|/)(corrected|worse_|unreliable_|nn_estimate|predicted_error_estimate|bound_|tolerance_)"
)


@dataclass(frozen=True)
class Comparison:
    """One line of the output of `reprolab verify`."""

    subject: str
    outcome: Agreement
    detail: str = ""


def compare_runs(recorded: RunRecord, recomputed: RunRecord) -> Iterator[Comparison]:
    """Yield a comparison for each part of the run. Timings are ignored."""
    all_changes = _changed_metrics(recorded, recomputed)
    for name in _superseded_metrics(recorded, recomputed):
        all_changes.pop(name, None)
    tolerances = _tolerances(recorded, recomputed)
    for part, hash_names in _hash_names_by_part().items():
        if not any(name in recorded["hashes"] for name in hash_names):
            continue  # the study, or the release that recorded it, has no such part
        has_equal_files = all(
            recorded["hashes"].get(name) == recomputed["hashes"].get(name) for name in hash_names
        )
        changes = {
            name: values
            for name, values in all_changes.items()
            if tolerances[name].part == part and not _is_timing(name)
        }
        subject = f"{_run_label(recorded)}, {part}"
        if too_large := _beyond_tolerance(changes, tolerances, has_equal_files):
            yield Comparison(subject, "DIFFERENT", _describe_largest(too_large))
        elif changes or not has_equal_files:
            yield Comparison(subject, "within tolerance", _describe_largest(changes, count=1))
        else:
            yield Comparison(subject, "identical")


def compare_with_files(recorded: RunRecord, reread: RunRecord) -> Iterator[Comparison]:
    """Yield a comparison if a run's numbers, timings included, differ from those in its files.

    `reread` is a record that was built anew from the stored files, without computing them again.
    """
    changes = _changed_metrics(recorded, reread)
    tolerances = _tolerances(recorded, reread)
    if too_large := _beyond_tolerance(changes, tolerances, has_equal_files=True):
        subject = f"{_run_label(recorded)}, its numbers against its files"
        yield Comparison(subject, "DIFFERENT", _describe_largest(too_large))


def timing_ratios(recorded: RunRecord, recomputed: RunRecord) -> list[float]:
    """Divide each new duration, a timing whose name ends in s or ms, by the recorded one."""
    before, after = run_metrics(recorded), run_metrics(recomputed)
    return [
        after[name] / value
        for name, value in before.items()
        if _is_timing(name) and name.endswith("s") and value > 0 and name in after
    ]


def describe_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    """List the values that differ between two nested dicts, as "dotted.name: old -> new"."""
    old, new = flatten(dict(before)), flatten(dict(after))
    return [
        f"{name}: {old.get(name)} -> {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def _run_label(run: RunRecord) -> str:
    return f"{'network' if 'weights' in run['files'] else 'case'} {run['number']}"


def _is_timing(metric: str) -> bool:
    return metric.startswith("cost_")


def _hash_names_by_part() -> dict[str, tuple[str, ...]]:
    parts = dict(_COMMON_PARTS)
    for question in questions():
        for part, hash_names in question.verified_parts.items():
            parts[part] = parts.get(part, ()) + hash_names
    return parts


def _tolerances(recorded: RunRecord, recomputed: RunRecord) -> dict[str, Metric]:
    """Return each metric's part and tolerance. If the two runs differ in these, the new run wins.

    A metric that belongs to no known result gets no tolerance, so any change to it is reported.
    """
    default_part: dict[type[Result], str] = {TrainingSummary: "network"}
    # A result's numbers belong to its question's first part, unless they name another.
    default_part |= {
        question.result: next(iter(question.verified_parts)) for question in questions()
    }
    # The arguments are the name, the value, the part, the allowed ratio and the allowed difference.
    tolerances = {name: Metric(name, math.nan, "data", 1, 0) for name in recorded["metrics"]}
    for run in (recorded, recomputed):
        metrics = run_metrics(run)
        for result_type, part in default_part.items():
            if result := result_type.from_metrics(metrics):
                tolerances |= {number.name: number for number in result.annotated_metrics(part)}
    return tolerances


def _changed_metrics(recorded: RunRecord, recomputed: RunRecord) -> _Changes:
    after = run_metrics(recomputed)
    return {
        name: (old, after.get(name, math.nan))
        for name, old in run_metrics(recorded).items()
        if name not in after or str(old) != str(after[name])  # as text, NaN equals itself
    }


def _superseded_metrics(recorded: RunRecord, recomputed: RunRecord) -> Iterator[str]:
    """Yield the metrics of test sets on which an earlier release kept an unreliable Newton step.

    The corrector goes on from such a step, so those numbers cannot be computed again.
    """
    before, after = run_metrics(recorded), run_metrics(recomputed)
    for prefix, test_set in (("", "test"), ("ood_", "out-of-distribution")):
        count = before.get(f"{prefix}unreliable_count", 0)
        continued = f"{prefix}continued_count"
        if count and continued not in before and after.get(continued):
            warn(
                f"{_run_label(recorded)}: an earlier release stopped after an unreliable Newton "
                f"step on {count:.0f} {test_set} sample(s), and this one goes on. The corrected "
                "errors of that set are not compared."
            )
            for name in before:
                is_in_set = name.startswith("ood_") == bool(prefix)
                if is_in_set and _CORRECTOR_METRIC.search(name.removeprefix(prefix)):
                    yield name


def _beyond_tolerance(
    changes: _Changes, tolerances: dict[str, Metric], has_equal_files: bool
) -> _Changes:
    def agree(old: float, new: float, tolerance: Metric) -> bool:
        """Either the ratio or the absolute difference must be within its limit."""
        max_ratio, max_distance = tolerance.factor, tolerance.distance
        if has_equal_files:
            max_ratio = _EQUAL_FILES_MAX_RATIO
            max_distance = _EQUAL_FILES_DISTANCE_SCALE * min(max_distance, 1)
        if max_distance == math.inf:
            return True
        has_close_ratio = old * new > 0 and max(old / new, new / old) <= max_ratio
        return has_close_ratio or abs(new - old) <= max_distance

    return {name: pair for name, pair in changes.items() if not agree(*pair, tolerances[name])}


def _describe_largest(changes: _Changes, count: int = _MAX_LISTED_METRICS) -> str:
    def log_ratio(name: str) -> float:
        old, new = changes[name]
        return abs(math.log(old / new)) if 0 < old * new < math.inf else math.inf

    names = sorted(changes, key=log_ratio, reverse=True)
    texts = [f"{name} {changes[name][0]:.5g} -> {changes[name][1]:.5g}" for name in names[:count]]
    if len(names) > count:
        texts.append(f"and {len(names) - count} more")
    return "; ".join(texts) or "the last digits differ"
