"""The spec model of uncertainty propagation."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from reprolab.spec.checks.problem import unknown
from reprolab.spec.evaluation import Evaluation
from reprolab.spec.fields import Count, Number, Positive, Section
from reprolab.spec.validation import Fault

Fraction = Annotated[Positive, Field(lt=1)]
Thresholds = Annotated[
    tuple[Number, ...],
    Field(max_length=50),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    WithJsonSchema({"type": ["number", "string", "array"]}),
]


class Propagation(Section):
    """Statistics of `evaluation.quantities` and the state, with intervals."""

    relative_error: Fraction = 0.01
    """The goal for the half-width of each mean's 95% interval, over the mean."""
    quantiles: Annotated[tuple[Fraction, ...], Field(max_length=50)] = ()
    """Levels, such as 0.05, at which to estimate each quantity's quantile."""
    exceedance: dict[str, Thresholds] = {}
    """By quantity: thresholds, each to get the probability of a greater value."""
    max_solves: Annotated[Count, Field(ge=32, le=10**7)] = 100_000
    """The budget of true solves."""
    max_predictions: Annotated[Count, Field(ge=32)] = 100_000_000
    """The budget of the network's predictions."""
    cost_ratio: Positive | None = None
    """How many predictions cost as much as a solve. Unless told, it is estimated from sizes."""


def check(propagation: Propagation, evaluation: Evaluation) -> Iterator[Fault]:
    if not evaluation.quantities:
        yield ("propagation",), "needs at least one of evaluation.quantities"
        return
    for name in propagation.exceedance.keys() - evaluation.quantities.keys():
        yield ("propagation", "exceedance", name), unknown("quantity", name, evaluation.quantities)
