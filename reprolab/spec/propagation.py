"""The spec model of uncertainty propagation."""

from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from reprolab.spec.fields import Count, Number, Positive, Section

Fraction = Annotated[Positive, Field(lt=1)]
Thresholds = Annotated[
    tuple[Number, ...],
    Field(max_length=50),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    WithJsonSchema({"type": ["number", "string", "array"]}),
]


class Propagation(Section):
    """Statistics of `evaluation.quantities` and the state, with the network as control."""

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
