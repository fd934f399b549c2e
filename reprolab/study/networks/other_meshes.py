"""Check that a network which was trained on one problem can predict for another one.

The other problem may have any mesh of the same body, and elements of any degree. Its inputs, its
states (the unknown fields) and its saved times must be the same. A spec holds a problem's settings,
and its `Layout` says where the fields have their values on the mesh.
"""

import re
from collections.abc import Iterator
from typing import Any

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.base.user_files import portable_name
from reprolab.errors import InputError, warn
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh
from reprolab.mesh.same_body import find_gap, find_stray_member
from reprolab.spec.model import Spec, flatten
from reprolab.spec.sections.time import RELATIVE_TIME_TOLERANCE

# These settings change how the equations are discretized or solved, and not the equations.
_NUMERICAL_SETTINGS = re.compile(r"problem\.(degree|load_steps|states\.[^.]+\.degree)")


def require_same_problem(trained_spec: Spec, trained: Layout, spec: Spec, layout: Layout) -> None:
    """Refuse another body or other fields, and warn of other equations for the same fields."""
    if reason := next(_obstacles(trained_spec, trained, spec, layout), None):
        raise InputError(
            f"the network cannot predict for this problem: {reason}. It needs the body, the inputs "
            "and the states that it was trained on; train another network for this problem"
        )
    old, new = _equation_settings(trained_spec), _equation_settings(spec)
    if changed := [name for name in old | new if old.get(name) != new.get(name)]:
        warn(
            f"this problem differs in {', '.join(changed)} from the one that the network was "
            "trained on. The network still predicts the solution of that one, so use it only as a "
            "first guess, and correct it with a tolerance."
        )


def _obstacles(trained_spec: Spec, trained: Layout, spec: Spec, layout: Layout) -> Iterator[str]:
    """Yield reasons to refuse. Each test assumes that those before it have found nothing."""

    def compare(what: str, old: object, new: object) -> Iterator[str]:
        if old != new:
            yield f"{what} {new} here, but {old} in training"

    yield from compare("the mesh is", f"{trained.mesh.dimension}D", f"{layout.mesh.dimension}D")
    yield from compare("the kind of PDE is", trained_spec.problem.kind, spec.problem.kind)
    yield from compare(
        "the states are", *(", ".join(map(_describe_state, x.states)) for x in (trained, layout))
    )
    yield from compare(
        "the inputs are", _describe_inputs(trained_spec, trained), _describe_inputs(spec, layout)
    )
    tolerance = RELATIVE_TIME_TOLERANCE * trained.end_time
    if len(trained.times) != len(layout.times):
        yield from compare("the number of saved times is", len(trained.times), len(layout.times))
    for old, new in zip(trained.times, layout.times, strict=True):
        if abs(old - new) > tolerance:
            yield from compare("a saved time is", f"{old:.10g}", f"{new:.10g}")
    yield from compare(
        "the periodic axes are",
        *(", ".join(each.geometry.periodic) or "none" for each in (trained_spec, spec)),
    )
    if trained_spec.geometry.morph != spec.geometry.morph:
        yield "geometry.morph differs from that in training, so the inputs give other bodies"
    directions = (
        (layout.mesh, trained.mesh, "this mesh", "the training mesh"),
        (trained.mesh, layout.mesh, "the training mesh", "this mesh"),
    )
    for mesh, other, name, other_name in directions:
        if gap := find_gap(mesh, other):
            yield (
                f"it is another body, since {format_point(gap.point)} is on the boundary of {name} "
                f"and {gap.distance:.3g} away from that of {other_name}"
            )
    for mesh, other, name, other_name in directions:
        other_sets = _sets_in_use(spec, other)
        for label, members in _sets_in_use(spec, mesh).items():
            stray = find_stray_member(members, other_sets.get(label, members))
            if stray is not None:
                yield f"{label} holds {format_point(stray)} in {name}, but not in {other_name}"


def _describe_state(state: Field) -> str:
    return f"{state.name} ({state.components} components)" if state.components > 1 else state.name


def _describe_inputs(spec: Spec, layout: Layout) -> str:
    places = {"points": "at nodes", "cells": "in cells", "scalar": "a number"}
    descriptions = []
    for field in layout.inputs:
        if blocks := layout.blocks.get(field.name):
            place = f"in {' x '.join(map(str, blocks))} blocks"
        elif regions := getattr(spec.distributions[field.name], "regions", ()):
            place = f"in the regions {', '.join(regions)}"
        else:
            place = places[field.location]
        descriptions.append(f"{field.name} ({place})")
    return ", ".join(descriptions) or "none"


def _sets_in_use(spec: Spec, mesh: Mesh) -> dict[str, Array]:
    """Return the corners of the facets that have a condition, and of the cells of each region."""
    problem = spec.problem
    used = {*problem.dirichlet, *(load.key for load in problem.boundary_loads())}
    used |= problem.boundaries_in_code(mesh.boundaries)
    vertices = {
        f"the boundary {name}": facets for name, facets in mesh.boundaries.items() if name in used
    }
    vertices |= {f"the region {name}": mesh.cells[cells] for name, cells in mesh.regions.items()}
    return {label: mesh.points[rows, : mesh.dimension] for label, rows in vertices.items()}


def _equation_settings(spec: Spec) -> dict[str, Any]:
    """Return the settings that determine the exact solution for given inputs, by dotted name."""
    settings: dict[str, Any] = {
        "problem": spec.problem.model_dump(mode="json"),
        "inputs": spec.constants,
    }
    for field, path in spec.problem.files.items():
        settings["problem"][field] = portable_name(path)  # a name that follows from its content
    if spec.time:
        settings["time"] = {"initial": spec.time.initial}
    return {
        name: value
        for name, value in flatten(settings).items()
        if not _NUMERICAL_SETTINGS.fullmatch(name)
    }
