"""Checks the refinement and the periodic axes of a spec's `geometry` section.

Each check yields faults: a location in the spec (a study's YAML file), and a message. Its arguments
are filled by name with the spec's sections. `outline` summarizes the mesh, and `distributions` are
the inputs that vary between samples. Refinement is uniform (a number of halvings) or adaptive.
"""

from collections.abc import Callable, Iterator
from typing import Any

from reprolab.spec.checks.problem import unknown_name_message
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.resources import limits
from reprolab.spec.sections.evaluation import Evaluation
from reprolab.spec.sections.geometry import Cad, Geometry, Plate
from reprolab.spec.sections.inputs import Input, PiecewiseInput

USE_UNIFORM_REFINEMENT = "Give a number of halvings instead"
_REFINE = ("geometry", "refine")


def with_default_curving(sections: dict[str, Any]) -> Geometry:
    """Return the geometry section, with a default for the field `curved`.

    By default, the cells of a CAD part, and of a plate with holes whose shape varies, are curved if
    the elements of any unknown field have a degree above 1.
    """
    geometry: Geometry = sections["geometry"]
    if isinstance(geometry, Plate):
        is_open = geometry.morph and geometry.holes and "curved" not in geometry.model_fields_set
    else:
        is_open = isinstance(geometry, Cad) and geometry.curved is None
    if not is_open or "problem" not in sections:
        return geometry
    # `unknowns` takes the mesh's dimension, which does not affect the degrees.
    degree = max(state.degree for state in sections["problem"].unknowns(3).values())
    return geometry.model_copy(update={"curved": degree > 1})


def _check_refined_size(geometry: Geometry, outline: Outline) -> Iterator[SpecFault]:
    if geometry.uniform_refinements and outline.nodes > limits.MESH_NODES:
        yield _REFINE, f"gives about {outline.nodes:.3g} nodes; the limit is {limits.MESH_NODES:,}"


def _check_goal_quantity(geometry: Geometry, evaluation: Evaluation) -> Iterator[SpecFault]:
    """Require that the quantity whose error steers adaptive refinement is defined."""
    name = geometry.adaptive.quantity if geometry.adaptive else None
    if name is not None and name not in evaluation.quantities:
        yield (*_REFINE, "quantity"), unknown_name_message("quantity", name, evaluation.quantities)


def _check_can_adapt(geometry: Geometry, distributions: dict[str, Input]) -> Iterator[SpecFault]:
    if not geometry.adaptive:
        return
    if geometry.periodic:
        yield _REFINE, f"would mesh the periodic sides unlike each other. {USE_UNIFORM_REFINEMENT}"
    for name, distribution in distributions.items():
        if isinstance(distribution, PiecewiseInput) and distribution.at:  # `at` is "cells" or None
            cause = f"would change the distribution of {name}, which has a value for each cell"
            yield _REFINE, f"{cause}. {USE_UNIFORM_REFINEMENT}"


def _check_periodic_axes(geometry: Geometry, outline: Outline) -> Iterator[SpecFault]:
    location = ("geometry", "periodic")
    if absent := set(geometry.periodic) - set("xyz"[: outline.dimension]):
        yield location, f"has {min(absent)}, in {outline.dimension} dimension(s)"
    elif outline.periodic_mismatch:  # a message, if the nodes of opposite sides do not match
        yield location, outline.periodic_mismatch


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_refined_size,
    _check_goal_quantity,
    _check_can_adapt,
    _check_periodic_axes,
)
