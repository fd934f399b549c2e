"""Puts into words whether a network pays, beside the best method that needs none.

The sentences are about what `surrogate.correct` does: it applies the reduced corrector if one was
trained, and else one Newton step. `methods.py` says what that is compared with. A *run* is one
finished case, with its settings in `params`.
"""

import math
from collections.abc import Iterator

from reprolab.questions.accuracy.methods import Method, Methods, methods_of
from reprolab.questions.accuracy.missed_verdict import missed_tolerances
from reprolab.questions.accuracy.network_verdict import passes_audit, two_digits
from reprolab.questions.accuracy.result import NetworkErrors
from reprolab.study.records.runs import Run


def describe_costs(run: Run, network: NetworkErrors) -> Iterator[str]:
    """Compare the times, and say after how many predictions the network has paid for itself."""
    if "optimizer.start_from" in run.params:
        yield "The training started from an earlier network, whose cost is not counted below."
    methods = methods_of(run, network)
    stages = methods.break_even_stages
    stage = "reduced" if "reduced" in stages else "corrected"
    method = stages[stage]
    yield _compare_times(f"A {method.label}", method, methods)
    if stage == "corrected" and (reason := _why_the_step_is_futile(run, network)):
        outcome = [reason]
    else:
        outcome = [*_describe_break_even(network.costs.break_even(stage), method)]
    if math.isinf(network.costs.break_even(stage)[0]):
        outcome += _describe_plain(network)
    if outcome:
        yield " ".join(outcome)

    if to_tolerance := stages.get("tolerance"):
        subject = f"Correcting to the tolerance of {float(run.params['evaluation.tolerance']):g}"
        times = _compare_times(subject, to_tolerance, methods, methods.fastest_baseline(method))
        count, low, _ = network.costs.break_even("tolerance")
        pays = "may or may not pay" if low != math.inf else "never pays"
        if math.isfinite(count):
            pays = f"pays after about {two_digits(count)} predictions"
        outcome_text = f"In that use, the network {pays}."
        used = "the reduced corrector" if stage == "reduced" else "Newton steps"
        if used in missed_tolerances(run, network):
            outcome_text = "But some results miss that tolerance, as the warning says."
        yield f"{times} {outcome_text}"
        if any(control.is_to_tolerance for control in methods.baselines(method)):
            yield (
                "In all these speed-ups and counts, a method with no network competes if it only "
                "meets that tolerance, even if it is less accurate than the network's result."
            )


def _compare_times(
    subject: str, method: Method, methods: Methods, named_before: Method | None = None
) -> str:
    baseline = methods.fastest_baseline(method)
    own, other = two_digits(method.milliseconds), two_digits(baseline.milliseconds)
    if "nearest_guess" not in methods.by_name:  # An earlier release timed no other control.
        return f"{subject} takes {own} ms and a full solve {other} ms, in CPU time per sample."
    speed = _describe_speed(methods.speed_up(method))
    if baseline == named_before:
        return f"{subject} takes {own} ms, which is {speed} that method."
    return (
        f"{subject} takes {own} ms of CPU time per sample. That is {speed} the best method with "
        f"no network, which is the {baseline.label} ({other} ms)."
    )


def _describe_speed(speed_up: float) -> str:
    if two_digits(speed_up) == "1":
        return "about as fast as"
    if speed_up < 1:
        return f"{two_digits(1 / speed_up)} times as slow as"
    return f"{two_digits(speed_up)} times as fast as"


def _describe_plain(network: NetworkErrors) -> Iterator[str]:
    count, low, _ = network.costs.break_even("prediction")
    if math.isfinite(count) and low is not None:
        yield (
            "If plain predictions are accurate enough, the network pays after about "
            f"{two_digits(count)} of those."
        )


def _why_the_step_is_futile(run: Run, network: NetworkErrors) -> str | None:
    if not network.test.step_reduces_error:
        advice = ": use the plain prediction, or correct with a tolerance, which repeats the step"
        if network.underestimated_count or (run.audit and not passes_audit(run.audit)):
            advice = ""  # More steps would only come closer to another solution.
        return f"The Newton step does not even halve the error, so it repays nothing{advice}."
    if not network.test.beats_controls:
        as_one = "" if network.test.single_step_mean is None else " as one from the prediction"
        return (
            f"The network does not pay: it never repays {_preparation(run.preparation_seconds)}, "
            "because a Newton step from zero or from the training solutions is at least as "
            f"accurate{as_one}, and needs no network."
        )
    return None


def _describe_break_even(
    counts: tuple[float, float | None, float | None], method: Method
) -> Iterator[str]:
    count, low, high = counts
    preparation = _preparation(method.preparation_seconds)
    if low is None or high is None:  # An earlier release did not measure the timings' spread.
        return
    if math.isinf(low):
        yield f"In this use, the network does not pay: it never repays {preparation}."
    elif math.isinf(count):
        yield (
            "The difference is too small, beside the scatter of the timings, to say whether or "
            f"when the network repays {preparation}."
        )
    else:
        yield (
            f"With {preparation}, the network pays after about {two_digits(count)} "
            f"predictions (95% interval: {two_digits(low)} to {two_digits(high)})."
        )


def _preparation(seconds: float) -> str:
    return f"the {two_digits(seconds)} s spent on data and training"
