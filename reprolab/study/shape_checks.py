"""Tries `geometry.morph` on extreme inputs before anything is solved.

The trials use the unrefined mesh, which is built only for a spec (a study's YAML file) whose shape
varies. They cannot prove that every input gives a valid body, so each sample is checked again when
it is solved. An input's value m is a function of its raw variable w.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_percent, format_point
from reprolab.errors import FieldError, InputError, warn
from reprolab.fields.layout import Layout
from reprolab.fields.transforms import Transforms
from reprolab.inputs.marginals import distribution_of
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.outline import outline_of_geometry, unrefined_mesh
from reprolab.spec.model import Spec
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.inputs import Bounded, DesignInput, FieldInput, Input

# An input without bounds is tried at this normal quantile, which one sample in a thousand exceeds
# in one direction or the other.
_EXTREME_QUANTILE = 3.29
# These are choices, which keep the trials to a few seconds.
_COMBINATIONS = 32
_MAX_NODES = 300_000  # before refinement
_NEARLY_INSIDE = 0.1  # in cells; allows for the gap between a mesh and a curved surface

_REMEDY = "Narrow the inputs, or let the unmoved shape lie in the middle of their range"
_REMEDY_AT_CENTRE = (
    "These are the central inputs, so check the formulas' signs and units. A formula gives a "
    "displacement from the unmoved body, and not a new position or size"
)


@dataclass(frozen=True)
class _Trial:
    m: Array
    # Whether a study must cope with these inputs or ones close to them, and stops if it cannot.
    is_required: bool
    is_central: bool = False


def find_contradictions(spec: Spec) -> Iterator[SpecFault]:
    """Yield the fault of a morph whose motions cannot all be made, if it has one."""
    if (layout := _layout_to_try(spec)) and layout.morph:
        try:
            for trial in _trials(spec, layout):
                with np.errstate(all="ignore"):  # `try_extreme_shapes` reports what is not finite.
                    layout.morph.require_consistent(trial.m)
        except FieldError as error:
            yield error.location, error.cause


def try_extreme_shapes(spec: Spec, subject: object) -> str | None:
    """Describe the worst cells at the extreme inputs, or return None if none are tried.

    An invalid body raises an `InputError` if it would stop the study, and otherwise gets a warning.
    Messages begin with the `subject`.
    """
    layout = _layout_to_try(spec)
    if layout is None or (morph := layout.morph) is None:
        return None
    failures, valid = [], []
    for trial in _trials(spec, layout):
        try:
            _, is_bad = morph.examine(trial.m)
            valid.append((is_bad, morph.distortion(trial.m), trial.m))
        except InputError as error:
            if trial.is_required:
                remedy = _REMEDY_AT_CENTRE if trial.is_central else _REMEDY
                raise InputError(f"{subject}: {error}. {remedy}") from None
            failures.append(error)
    if failures:
        warn(f"{subject}: {failures[0]}. Such inputs are extreme, and their solves will fail.")
    is_bad, worst, m = max(valid, key=lambda each: (each[0], each[1].stretch_ratio))
    if is_bad:
        warn(
            f"{subject}: geometry.morph: with {morph.describe_inputs(m) or 'these constants'}, the "
            f"cell at {format_point(worst.place)} is badly distorted, which costs accuracy."
        )
    least_size = min(distortion.size_ratio for _, distortion, _ in valid)
    stretch = max(distortion.stretch_ratio for _, distortion, _ in valid)
    count = f"{len(valid)} of {len(valid) + len(failures)} trial shape(s) are valid"
    return f"{count}; {_describe_cells(least_size, stretch)}"


def _describe_cells(size_ratio: float, stretch_ratio: float) -> str:
    """Describe the worst cells. A change too small to show in the printed digits is left out."""
    text = "no cell shrinks"
    if round(size_ratio, 2) < 1:
        text = f"cells shrink to {format_percent(100 * size_ratio)} of their unmoved size at worst"
    if round(stretch_ratio, 2) > 1:
        text += f", and none is stretched over {stretch_ratio:.3g} times as much one way as another"
    return text


def outside_all_trial_shapes(spec: Spec, points: Array) -> Array:
    """Return the points that are neither in the unmoved body nor in any valid trial shape."""
    layout = _layout_to_try(spec)
    if layout is None or (morph := layout.morph) is None:
        return points[:0]
    points = points[layout.maps.locate(points, _NEARLY_INSIDE)[0] < 0]
    for trial in _trials(spec, layout):
        if not len(points):
            break
        with suppress(InputError):  # `try_extreme_shapes` reports an invalid shape
            morph.examine(trial.m)
            cells, _ = CellMaps(morph.moved_mesh(trial.m)).locate(points, _NEARLY_INSIDE)
            points = points[cells < 0]
    return points


def _layout_to_try(spec: Spec) -> Layout | None:
    geometry = spec.geometry
    if not (geometry.morph and spec.has_prior):  # The extremes of stored inputs are unknown.
        return None
    outline = outline_of_geometry(geometry)
    if outline.nodes / outline.children_per_cell > _MAX_NODES:
        return None
    return Layout(spec, unrefined_mesh(geometry))


def _trials(spec: Spec, layout: Layout) -> Iterator[_Trial]:
    """Yield the central inputs, then each input at its two extremes, then random combinations."""
    from reprolab.inputs.prior import central_raw_values  # loads SciPy, which other specs spare

    transforms = Transforms(spec.distributions, layout.inputs)
    central = central_raw_values(transforms)
    yield _Trial(transforms.apply(central), is_required=True, is_central=True)

    used = {
        layout.inputs[name]: input_spec
        for name, input_spec in spec.distributions.items()
        if name in spec.geometry.morph_variables
    }
    dimension = layout.mesh.dimension
    for field, input_spec in used.items():
        # An optimizer steps back from an invalid design, but training samples cover all designs.
        is_sampled = spec.has_network or not isinstance(input_spec, DesignInput)
        is_required = isinstance(input_spec, Bounded) and is_sampled and not spec.solver.failures
        for quantile in (-_EXTREME_QUANTILE, _EXTREME_QUANTILE):
            w = central.copy()
            w[field.row_slice] = _extreme(input_spec, np.full(field.size, quantile), dimension)
            yield _Trial(transforms.apply(w), is_required)

    # Values without bounds are rarely all extreme at once, so their joint distance is kept fixed.
    unbounded = sum(not isinstance(input_spec, Bounded) for input_spec in used.values())
    quantile = _EXTREME_QUANTILE / math.sqrt(max(unbounded, 1))
    # Neighbouring values of a field are alike, so all of them get one sign.
    sizes = [1 if field.is_distributed else field.size for field in used]
    if sum(sizes) > 1:
        signs = np.random.default_rng(0).choice([-1, 1], (_COMBINATIONS, sum(sizes)))
        for row in np.unique(signs, axis=0):
            w = central.copy()
            for field, part in zip(used, np.split(row, np.cumsum(sizes)[:-1]), strict=True):
                w[field.row_slice] = _extreme(used[field], quantile * part, dimension)
            yield _Trial(transforms.apply(w), is_required=False)


def _extreme(input_spec: Input, quantiles: Array, dimension: int) -> Array:
    """Return w at these standard normal quantiles, or at the bound on their side."""
    if isinstance(input_spec, FieldInput):
        return quantiles * input_spec.length_and_std(dimension)[1]
    if isinstance(input_spec, Bounded):
        return np.where(quantiles < 0, input_spec.low, input_spec.high)
    return np.ravel(distribution_of(input_spec).from_standard_normal(quantiles[None]))
