"""Warns of corrections that are less accurate than the corrector reported, and names the cause.

An error estimate measures the distance to the solution that Newton's method approaches. If the
equations have several solutions, that need not be the solver's. Errors are in percent.
"""

import math
from collections.abc import Iterator

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.result import UNDERESTIMATE_FACTOR, NetworkErrors
from reprolab.questions.accuracy.statistics import min_measurable_error
from reprolab.study.records.runs import Run

# A choice: an error this many times the tolerance is more than an inexact estimate explains.
_GROSS_MISS_FACTOR = 100


def missed_tolerances(run: Run, network: NetworkErrors) -> dict[str, float]:
    """Return the largest error of each corrector whose results miss `evaluation.tolerance`."""
    # A user's stored solutions need not solve the equations to the tolerance.
    if run.audit or "evaluation.tolerance" not in run.params:
        return {}
    largest: dict[str, float] = {}
    for errors in network.sets.values():
        reduced = errors.reduced.reduced_tolerance_error_max if errors.reduced else None
        for method, error in (
            ("Newton steps", errors.estimates.tolerance_error_max),
            ("the reduced corrector", reduced),
        ):
            if error is not None and error > _allowed_percent(run):
                largest[method] = max(error, largest.get(method, 0))
    return largest


def _allowed_percent(run: Run) -> float:
    measurable = min_measurable_error(float(run.params.get("solver.tolerance", 0)))
    return 100 * max(float(run.params["evaluation.tolerance"]), measurable)


def warning(run: Run, network: NetworkErrors) -> str | None:
    missed = missed_tolerances(run, network)
    findings = [*_describe_misses(run, missed)]
    if count := network.underestimated_count:
        total = sum(errors.test_samples for errors in network.sets.values())
        findings.append(
            f"for {count:,} of {total:,} test predictions, the true corrected error is over "
            f"{UNDERESTIMATE_FACTOR} times an estimate that was flagged as reliable"
        )
    if not findings:
        return None
    finite = [error for error in missed.values() if math.isfinite(error)]
    if count or any(error > _GROSS_MISS_FACTOR * _allowed_percent(run) for error in finite):
        cause = (
            "The likely cause is that the equations have several solutions, as in buckling, and "
            "that corrections converge to another one than the solver's. No tolerance or error "
            "estimate detects that. Solve such inputs in full, or narrow the inputs' ranges."
        )
    elif finite:
        cause = "The error estimates are likely somewhat too low, so ask for a smaller tolerance."
    else:
        cause = "Round-off may not allow that tolerance, or the solver failed on those samples."
    return f"{'; '.join(findings)}. {cause}"


def _describe_misses(run: Run, missed: dict[str, float]) -> Iterator[str]:
    outcomes = [
        f"{method} left an error of up to {format_percent(error)}"
        if math.isfinite(error)
        else f"{method} failed on some samples"
        for method, error in missed.items()
    ]
    if outcomes:
        tolerance = float(run.params["evaluation.tolerance"])
        yield f"corrections MISS the tolerance of {tolerance:g}: {', and '.join(outcomes)}"
