"""The spec's `design`, and the problems for which it is derived."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from reprolab.spec.expressions import parse, variables
from reprolab.spec.fields import Count, Positive, Section, Tolerance
from reprolab.spec.geometry import Geometry
from reprolab.spec.inputs import Input
from reprolab.spec.problem import Equation, ReactionDiffusion
from reprolab.spec.validation import Fault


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


def _is_m(diffusivity: object) -> bool:
    return isinstance(diffusivity, str) and parse(diffusivity) == "m"


def check(
    design: Design, problem: Equation, laws: dict[str, Input], geometry: Geometry, frames: int
) -> Iterator[Fault]:
    """The update m = sqrt(e / lambda) is derived for this family alone."""
    if frames or geometry.periodic:
        yield ("design",), "needs a steady problem, without periodic sides"
    if not isinstance(problem, ReactionDiffusion) or not _is_m(problem.diffusivity):
        yield ("design",), "needs a reaction_diffusion problem with diffusivity: m"
        return
    if problem.velocity:
        yield ("design",), "needs a problem without a velocity"
    if list(laws) != ["m"] or laws["m"].at != "nodes" or problem.degree != 1:
        yield ("design",), "needs one input, the field m at the nodes, and a state of degree 1"
    loads = (problem.source, *problem.flux.values())
    if "m" in variables(problem.reaction) or any(variables(load) & {"m", "u"} for load in loads):
        yield ("design",), "needs a reaction without m, and a source and fluxes without m or u"
    if any(parse(value) != 0.0 for value in problem.dirichlet.values()):
        yield ("design",), "needs Dirichlet values of zero"
