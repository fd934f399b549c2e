"""Spec models of what is measured, and of topology optimization."""

from typing import Annotated, Literal

from pydantic import Field, Tag, ValidationInfo, field_validator

from reprolab.spec.fields import (
    Count,
    Index,
    Name,
    Number,
    OfState,
    Positive,
    Section,
    Tolerance,
    by_kind,
)
from reprolab.spec.network import Samples
from reprolab.spec.problem import Prior


class Integral(Section):
    """The integral of an expression over the domain or a boundary."""

    kind: Literal["integral"] = "integral"
    integrand: OfState = "u"
    """In m, u and position."""
    boundary: Name | None = None
    """Where to integrate; the domain unless told."""
    component: Index = 0
    """The component of a vector state that u stands for, from 0."""


class Compliance(Section):
    """The work of the loads: the terms of the residual that hold no u, applied to u."""

    kind: Literal["compliance"] = "compliance"


class PointValue(Section):
    """u at a point."""

    kind: Literal["point"] = "point"
    at: Annotated[tuple[Number, ...], Field(min_length=1, max_length=3)]
    """The point's coordinates."""
    component: Index = 0
    """The component of a vector state, from 0."""


Quantity = Annotated[
    Annotated[Integral, Tag("integral")]
    | Annotated[Compliance, Tag("compliance")]
    | Annotated[PointValue, Tag("point")],
    by_kind("integral"),
]


class OutOfDistribution(Section):
    """A second test set, from a prior that no network has seen."""

    prior: Prior
    """The other prior. What it leaves out comes from the study's prior."""
    samples: Samples = 64
    """Its size."""


class Evaluation(Section):
    """What is measured on the test samples, besides plain and corrected errors."""

    norm: Literal["nodal", "L2", "H1"] = "nodal"
    """The norm of the test errors. On a graded mesh, `nodal` overweights the small cells."""
    tolerance: Tolerance | None = None
    """Also correct until the estimated relative error is below this."""
    bound: bool = False
    """Also compute the guaranteed energy-norm bound, and check it against the truth."""
    quantities: dict[str, Quantity] = {}
    """Quantities of interest, by name."""
    out_of_distribution: OutOfDistribution | None = None
    """A second test set."""

    @field_validator("quantities")
    @classmethod
    def _plain_names(cls, quantities: dict[str, Quantity]) -> dict[str, Quantity]:
        for name in quantities:
            # The names become MLflow metrics and array names.
            if len(name) > 60 or not name.replace("-", "_").replace(" ", "_").isidentifier():
                raise ValueError(f"'{name}': use up to 60 letters, digits, spaces, - and _")
        return quantities


class Design(Section):
    """Topology optimization: the m of least compliance at a given mean."""

    bounds: tuple[Positive, Positive] = (0.001, 1.0)
    """The least and the greatest m."""
    volume_fraction: Annotated[Positive, Field(validate_default=True)] = 0.4
    """The mean of m."""
    initial: Annotated[Positive, Field(validate_default=True)] = 0.1
    """The uniform m to start from."""
    volume_tolerance: Tolerance = 1e-6
    """The relative error allowed in the mean of m."""
    tolerance: Positive = 1e-4
    """Stop when an iteration changes m by less than this in the L2 norm, scaled down if small."""
    max_iterations: Count = 100
    """Stop after this many iterations."""

    @field_validator("bounds")
    @classmethod
    def _ordered(cls, bounds: tuple[float, float]) -> tuple[float, float]:
        if bounds[0] >= bounds[1]:
            raise ValueError("the lower bound must be below the upper one")
        return bounds

    @field_validator("volume_fraction", "initial")
    @classmethod
    def _inside_bounds(cls, value: float, info: ValidationInfo) -> float:
        low, high = info.data.get("bounds", (value, value))
        if not low <= value <= high:
            raise ValueError(f"{value:g} is outside the bounds [{low:g}, {high:g}]")
        return value
