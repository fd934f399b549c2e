"""Puts the reduced corrector's errors, fallbacks and error estimates into words.

It improves a network's *plain* prediction by steps in a small basis. A sample for which that is not
enough *falls back* to a Newton step, and then to a solve. Errors are in percent.
"""

import math
from collections.abc import Iterator

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.error_scale import ErrorScale, is_round_off
from reprolab.questions.accuracy.network_verdict import describe_single_step, two_digits
from reprolab.questions.accuracy.result import (
    REDUCED_ESTIMATE_FACTOR,
    ROUND_OFF_PERCENT,
    NetworkErrors,
    ReducedErrors,
    SampleSetErrors,
)

DEFINITION = (
    "The reduced corrector improves a prediction by cheap steps in a small basis, and falls back "
    "to a Newton step or a solve where they are not enough."
)
_MAX_LISTED_QUANTITIES = 4  # a choice, which keeps the sentence readable


def describe_errors(
    errors: SampleSetErrors, reduced: ReducedErrors, scale: ErrorScale
) -> Iterator[str]:
    """Yield the errors that `surrogate.correct` leaves, and then those that it starts from."""
    shown = errors.offset_free if scale.is_variation else errors
    worst = ", taking each sample's least accurate field" if errors.states else ""
    yield (
        f"With the reduced corrector, the error is {_describe_mean(reduced, scale)}, on average "
        f"over {errors.test_samples:,} test samples{worst}."
    )
    step = f"leaves {_percent_or_round_off(shown.corrected_mean)}"
    yield (
        f"The plain prediction's error is {scale.describe(shown.nn_mean)}, and the Newton "
        f"corrector {step if math.isfinite(shown.corrected_mean) else 'fails on some samples'}."
    )
    yield from describe_single_step(errors, scale)
    yield from _describe_quantities(errors)
    yield f"The reduced corrector needed {_describe_fallbacks(reduced)}."


def _describe_mean(reduced: ReducedErrors, scale: ErrorScale) -> str:
    if reduced.reduced_mean < ROUND_OFF_PERCENT:
        return "at round-off"
    if not math.isfinite(reduced.reduced_mean):
        return "unknown, since even a solve failed on some sample"
    mean = reduced.reduced_mean_of_variation if scale.is_variation else reduced.reduced_mean
    return scale.describe(mean)


def _percent_or_round_off(percent: float) -> str:
    return "only round-off" if percent < ROUND_OFF_PERCENT else format_percent(percent)


def _describe_quantities(errors: SampleSetErrors) -> Iterator[str]:
    """Say how the quantities' errors change. If there are many, name those that gain least."""
    changes = {}
    for name, quantity in errors.quantities.items():
        before, after = quantity.predicted_error, quantity.reduced_error
        if after is None or is_round_off(before, quantity.true):  # as if the state did not matter
            continue
        changes[f"from {before:.2g} to {after:.2g} for {name}"] = after / before
    listed = sorted(changes, key=changes.__getitem__, reverse=True)[:_MAX_LISTED_QUANTITIES]
    if listed:
        rest = "" if len(listed) == len(changes) else " The other quantities gain more."
        yield (
            "With the reduced corrector, the mean absolute error, in each quantity's own unit, "
            f"goes {', and '.join(listed)}.{rest}"
        )


def _describe_fallbacks(reduced: ReducedErrors) -> str:
    parts = [
        f"{method} for {'over 99' if 99 < percent < 100 else two_digits(percent)}%"
        for method, percent in (
            ("a Newton step", reduced.reduced_newton_percent),
            ("a solve", reduced.reduced_solve_percent),
        )
        if percent
    ]
    return f"{' and '.join(parts)} of the samples" if parts else "no Newton step and no solve"


def describe_control(reduced: ReducedErrors) -> str:
    """Compare with the same corrector from the nearest training solution."""
    own, control = reduced.reduced_median, reduced.nearest_reduced_median
    if not math.isfinite(reduced.nearest_reduced_mean):
        outcome = "fails on some samples"
    elif control < ROUND_OFF_PERCENT:
        outcome = "has a median error at round-off"
    elif own < ROUND_OFF_PERCENT or not math.isfinite(own):
        outcome = f"has a median error of {ErrorScale(is_variation=False).describe(control)}"
    elif (ratio := two_digits(control / own)) == "1":  # A ratio needs no scale.
        outcome = "has about the same median error"
    else:
        outcome = f"has {ratio} times the median error"
    percent = reduced.nearest_reduced_fallback_percent
    fallbacks = (
        f"falls back for {two_digits(percent)}% of the samples" if percent else "never falls back"
    )
    return (
        "Started from the nearest training solution in place of the prediction, the reduced "
        f"corrector {outcome}, and {fallbacks}."
    )


def describe_limits(network: NetworkErrors, scale: ErrorScale) -> Iterator[str]:
    """Yield how far its estimates can be trusted, and what happens out of distribution."""
    if reduced := network.test.reduced:
        yield from _describe_estimates(reduced, "On the test samples")
    if (shifted := network.out_of_distribution) and (reduced := shifted.reduced):
        plain = shifted.offset_free.nn_mean if scale.is_variation else shifted.nn_mean
        yield (
            f"On {shifted.test_samples:,} inputs from outside the training distribution, the plain "
            f"error is {scale.describe(plain)}. With the reduced corrector it is "
            f"{_describe_mean(reduced, scale)}, which takes {_describe_fallbacks(reduced)}."
        )
        yield from _describe_estimates(reduced, "On those inputs")


def _describe_estimates(reduced: ReducedErrors, where: str) -> Iterator[str]:
    close, too_low = reduced.reduced_estimate_within, reduced.reduced_estimate_too_low
    if close is not None and too_low is not None:
        yield (
            f"{where}, the reduced corrector's own estimate is within a factor of "
            f"{REDUCED_ESTIMATE_FACTOR} of the true error for {math.floor(close)}% of those that "
            f"did not fall back, and is too low by more than that for {math.ceil(too_low)}%."
        )


def accuracy_warning(network: NetworkErrors) -> str | None:
    sets = [errors for errors in network.sets.values() if errors.reduced]
    worse = sum(errors.reduced.reduced_worse_count for errors in sets if errors.reduced)
    if not worse or network.underestimated_count:  # `missed_verdict.py` then names the cause.
        return None
    return (
        f"the reduced corrector or its fallbacks increased the error of {worse:,} of "
        f"{sum(errors.test_samples for errors in sets):,} test predictions. Correct with a "
        "tolerance: pass tolerance= to correct(), or --tolerance to reprolab predict."
    )
