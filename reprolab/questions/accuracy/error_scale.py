"""Chooses what the errors in the opening of a report are relative to.

Every error is stored twice: relative to the solution's *norm*, as is usual, and relative to its
*variation*, which is the norm of the solution less its spatial average. Only the second is the same
in kelvin as in degrees Celsius, so every judgement rests on it. The opening gives all the errors of
one case on a single scale, so that a reader can compare them. The tables have both.
"""

from dataclasses import dataclass

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.result import (
    ROUND_OFF_PERCENT,
    AccuracyResult,
    DiscretizationResult,
)

# A larger discretization error, relative to the variation, is a warning. It is a choice: about what
# an engineer would no longer accept.
MAX_DISCRETIZATION_PERCENT = 5.0
# The norm is misleading if it makes an error look more than this many times smaller than the
# variation does. It is a choice: a solution that rises linearly from zero has a ratio of 2.
_MAX_NORM_TO_VARIATION_RATIO = 3
# A smaller error, relative to the variation, counts as none. This is ten times the solver's default
# tolerance.
NEGLIGIBLE_PERCENT = 1e-7

VARIATION_DEFINITION = (
    "The solution's variation is its norm once its spatial average is subtracted, so that a "
    "constant offset cannot hide an error."
)


@dataclass(frozen=True)
class ErrorScale:
    """The denominator of one case's errors."""

    is_variation: bool

    @property
    def noun(self) -> str:
        return "variation" if self.is_variation else "norm"

    def describe(self, percent: float) -> str:
        """Return a phrase such as "0.12% of the solution's norm"."""
        return f"{format_percent(percent)} of the solution's {self.noun}"


def scale_of(result: AccuracyResult) -> ErrorScale:
    """Return the norm if it tells the same story as the variation, and else the variation."""
    network = result.network.test if result.network else None
    discretization = result.discretization
    if any(errors and not errors.of_variation for errors in (network, discretization)):
        return ErrorScale(is_variation=False)  # An early release stored only the norm's.

    pairs = []  # each error relative to the norm, and to the variation
    if network:
        pairs.append((network.nn_mean, network.offset_free.nn_mean))
    if discretization:
        pairs.append((discretization.mean, discretization.offset_free.mean))
    if any(exceeds_variation(*pair) for pair in pairs):
        return ErrorScale(is_variation=False)
    is_large = discretization and discretization.offset_free.mean > MAX_DISCRETIZATION_PERCENT
    if is_large or result.refinement:
        return ErrorScale(is_variation=True)  # like the warning's limit and the refinement's target
    if network and discretization:
        # The norm must also rank the errors as the variation does, from which the advice follows.
        for name in ("nn_mean", "corrected_mean"):
            by_norm = getattr(network, name) > discretization.mean
            if by_norm != (getattr(network.offset_free, name) > discretization.offset_free.mean):
                return ErrorScale(is_variation=True)
    return ErrorScale(
        any(
            of_variation > _MAX_NORM_TO_VARIATION_RATIO * of_norm for of_norm, of_variation in pairs
        )
    )


def is_negligible(errors: DiscretizationResult) -> bool:
    """Return whether no discretization error was detected in the solution field."""
    return errors.offset_free.mean < NEGLIGIBLE_PERCENT or errors.mean < ROUND_OFF_PERCENT


def is_round_off(error: float, value: float) -> bool:
    """Return whether a quantity's error is below the solver's default tolerance."""
    return abs(error) <= 1e-10 * abs(value)


def exceeds_variation(percent_of_norm: float, percent_of_variation: float) -> bool:
    """Return whether an error is larger than the variation only, as for a uniform solution."""
    return percent_of_norm <= 100 < percent_of_variation
