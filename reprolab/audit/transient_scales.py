"""Hypotheses that stored trajectories solve the problem with another viscosity, length or time.

Published data sets of transient problems often differ from their descriptions by such a factor, as
when the domain is 2 pi long and not 1. For each factor, this module builds the model of an altered
spec (the user's YAML settings). m and u hold the stored inputs and solutions, a row per sample.
`fit_factor` chooses the factor at which the first sample is nearest to solving the altered problem.

A `Hypothesis` describes one possible fault of the data, and holds the `model` and the correction of
the stored inputs (`fix_m`) under which the data would be right. With `is_always_mentioned`, it is
reported even if a simpler hypothesis fits as well.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from reprolab.audit.hypothesis import Hypothesis, fit_factor
from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.fem import FemModel, build_model
from reprolab.fields.layout import Layout
from reprolab.inputs.distributions.normal import Normal
from reprolab.mesh import Mesh
from reprolab.spec.sections.geometry import Grid
from reprolab.spec.sections.time import Time

# The factor on a coefficient becomes one more input, so that trying a value compiles no new form.
_FACTOR_INPUT = "_factor"

_FAMILIAR_FACTORS = {
    "pi": np.pi,
    "2 pi": 2 * np.pi,
    "4 pi^2": 4 * np.pi**2,
    "1/pi": 1 / np.pi,
    "1/(2 pi)": 1 / (2 * np.pi),
    "1/(4 pi^2)": 1 / (4 * np.pi**2),
}
_FAMILIAR_TOLERANCE = 0.01  # relative; a choice that allows for discretization error in the fit


def transient_scale_hypotheses(model: FemModel, m: Array, u: Array) -> Iterator[Hypothesis]:
    """Yield the fitted hypotheses, or none for a steady problem."""
    time = model.spec.time
    if time is None:
        return
    for name in ("viscosity", "diffusivity"):
        if hasattr(model.spec.problem, name):
            scalable_model = _with_scalable_coefficient(model, name)
            yield fit_factor(model, partial(_other_coefficient, scalable_model, name), m, u)
            break
    if not model.layout.morph:  # whose formulas would not scale with the mesh
        yield fit_factor(model, partial(_other_length, model), m, u)
    yield fit_factor(model, partial(_other_time, model, time), m, u)


def _with_scalable_coefficient(model: FemModel, name: str) -> FemModel:
    """Return a model whose last input multiplies the named coefficient."""
    spec = model.spec
    problem = spec.problem.model_copy(update={name: _times_factor(getattr(spec.problem, name))})
    # An input must have a distribution, but the factor's is never sampled. `inputs` replaces the
    # section `prior`, which is the short way to declare a single random field.
    inputs = spec.constants | spec.distributions | {_FACTOR_INPUT: Normal()}
    return _build_variant(model, {"problem": problem, "prior": None, "inputs": inputs})


def _times_factor(coefficient: Any) -> Any:
    """Multiply an expression by the factor, or each expression in a nested tuple (a tensor)."""
    if isinstance(coefficient, str):
        return f"{_FACTOR_INPUT}*({coefficient})"
    return tuple(map(_times_factor, coefficient))


def _other_coefficient(scalable_model: FemModel, name: str, factor: float) -> Hypothesis:
    return Hypothesis(
        f"another {name}. The data's is {_format_factor(factor)} times the spec's",
        remedy=f"multiply problem.{name} by that",
        fix_m=lambda m: np.column_stack([m, np.full(len(m), factor)]),
        model=scalable_model,
        is_always_mentioned=True,
    )


def _other_length(model: FemModel, factor: float) -> Hypothesis:
    remedy = "scale the geometry by that"
    if isinstance(model.spec.geometry, Grid):
        extent = np.ptp(model.layout.coordinates, axis=0)
        remedy = f"set geometry.size: [{', '.join(f'{factor * size:.5g}' for size in extent)}]"
    mesh = model.layout.mesh
    # A straightened mesh keeps its curved original in `curved_geometry`, which would be unscaled.
    scaled_mesh = replace(mesh, all_points=factor * mesh.all_points, curved_geometry=None)
    return Hypothesis(
        f"another length. The data's domain is {_format_factor(factor)} times as long as the "
        "spec's",
        remedy=remedy,
        model=_build_variant(model, {}, scaled_mesh),
        is_always_mentioned=True,
    )


def _other_time(model: FemModel, time: Time, factor: float) -> Hypothesis:
    # `saved` lists the saved times, or counts evenly spaced ones, which then scale by themselves.
    saved = tuple(factor * time.times) if isinstance(time.saved, tuple) else time.saved
    scaled_time = time.model_copy(update={"end": factor * time.end, "saved": saved})
    return Hypothesis(
        f"another time. The data's runs {_format_factor(factor)} times as long as the spec's",
        remedy=f"set time.end: {scaled_time.end:.5g}",
        model=_build_variant(model, {"time": scaled_time}),
        is_always_mentioned=True,
    )


def _build_variant(
    model: FemModel, sections: dict[str, object], mesh: Mesh | None = None
) -> FemModel:
    """Build a model with these sections of the spec replaced, and no quantities of interest."""
    evaluation = model.spec.evaluation.model_copy(update={"quantities": {}})
    spec = model.spec.model_copy(update=sections | {"evaluation": evaluation})
    with ignore_warnings():
        return build_model(spec, Layout(spec, mesh or model.layout.mesh))


def _format_factor(factor: float) -> str:
    for name, value in _FAMILIAR_FACTORS.items():
        if abs(factor / value - 1) < _FAMILIAR_TOLERANCE:
            return f"{factor:.4g} (about {name})"
    return f"{factor:.4g}"
