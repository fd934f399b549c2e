"""Checks `geometry.morph`, which moves the body, as far as that is possible without the mesh.

Each check yields faults: a location in the spec (a study's YAML file), and a message. Its arguments
are filled by name with the spec's sections. `outline` summarizes the mesh, and `frames` is the
number of saved times, or 0 for a steady problem.
"""

from collections.abc import Callable, Iterator

from reprolab.spec.checks.problem import check_coordinates, unknown_name_message
from reprolab.spec.expressions.parser import variables
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.geometry import DOMAIN, AlongNormal, Geometry

_MORPH = ("geometry", "morph")


def _check_keys(geometry: Geometry, outline: Outline) -> Iterator[SpecFault]:
    for name in geometry.morph:
        location = (*_MORPH, name)
        if name == DOMAIN:
            if name in outline.boundary_names:
                yield location, "means the whole body, but a boundary has this name too. Rename it"
            elif len(geometry.morph) > 1:
                yield location, "moves every point, so no boundary can be given beside it"
        elif name not in outline.boundary_names:
            known = [*outline.boundary_names, DOMAIN]
            yield location, unknown_name_message("boundary", name, known)
        elif name in outline.boundaries_without_facets:
            yield location, "holds only edges or vertices, which cannot be moved on their own"
        elif name in outline.periodic_boundaries:
            remedy = f"To change the period or the shape of these sides, use {DOMAIN}"
            yield location, f"has periodic sides, which cannot be moved on their own. {remedy}"


def _check_lengths(geometry: Geometry, outline: Outline) -> Iterator[SpecFault]:
    expected = f"expected a list of {outline.dimension} value(s)"
    for name, motion in geometry.morph.items():
        if isinstance(motion, AlongNormal):
            if name == DOMAIN:
                yield (*_MORPH, name), f"{expected}, as the body has no normal"
        elif len(motion) != outline.dimension:
            alternative = "" if name == DOMAIN else ", or {normal: a distance}"
            yield (*_MORPH, name), expected + alternative


def _check_variables(geometry: Geometry, frames: int) -> Iterator[SpecFault]:
    for location, text in geometry.morph_formulas():
        yield from check_coordinates(geometry, location, text)
        if frames and "t" in variables(text):  # In a steady problem, an input may be called t.
            yield location, "uses t, but the shape cannot change in time"


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_keys,
    _check_lengths,
    _check_variables,
)
