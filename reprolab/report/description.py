"""Describes in words what a study solved, for a reader of its report who has not seen the spec.

A spec is the study's YAML file, and its `Layout` places the fields on the mesh. The *inputs* are
the parameters that vary between samples, each `transform(w)` of a random or optimized w. A *state*
is an unknown field. The kind of problem supplies the words for its own equation and loads.
`spec.distributions` holds each input's settings. If `spec.has_prior` is false, the spec gives no
distribution and the inputs' samples come from a file. An input may be constant on *blocks*, the
boxes of a coarse lattice. The *network* is a neural network that learns the solution.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from reprolab.base.text import format_point
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.inputs.distributions.wording import numbers_text
from reprolab.inputs.marginals import distribution_of
from reprolab.mesh.cells.facets import exterior_facet_indices, facet_indices_by_name
from reprolab.problems.notation import format_expression, format_values
from reprolab.spec.expressions.parser import parse, variables
from reprolab.spec.model import Spec
from reprolab.spec.sections.geometry import DOMAIN, EVERYWHERE, AlongNormal, Cad, Grid, Plate
from reprolab.spec.sections.inputs import DesignInput, FieldInput
from reprolab.spec.sections.problem import parse_point, values_by_state
from reprolab.spec.sections.time import Time

type Topics = dict[str, list[str]]  # lines of text, by heading

_BASES = "between reduced bases of the inputs and the solution"
_NETWORK_NAMES = {
    "pca_resnet": f"a residual network {_BASES}",
    "mlp": f"a multilayer perceptron {_BASES}",
    "linear": f"a linear map {_BASES}",
    "deeponet": "a DeepONet",
    "fno": "a Fourier neural operator",
    "transolver": "a Transolver, which applies attention to groups of the mesh's points",
    "python": "a network of the author's own",
}
_GRID_SHAPES = {1: "An interval of length", 2: "A rectangle of", 3: "A box of"}
_IRREGULAR_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


def describe(spec: Spec, layout: Layout, extra_topics: list[Topics]) -> Topics:
    """Return the whole description. The quantities and the questions add `extra_topics`."""
    dimension = layout.mesh.dimension
    topics = {
        "Equation": spec.problem.describe_equation(dimension, in_time=spec.time is not None),
        "Boundary conditions": list(_boundary_lines(spec, layout)),
    }
    if spec.time:
        topics["Time"] = _time_lines(spec.time, layout)
    topics["Domain"] = [_domain_line(spec, layout)]
    if spec.geometry.morph:
        topics["Shape"] = _morph_lines(spec, layout)
    topics["Inputs"] = _input_lines(spec, layout)
    for extra in extra_topics:
        topics |= extra
    return topics | _network_topics(spec)


def describe_conditions(spec: Spec, layout: Layout) -> dict[str, list[str]]:
    """Return short texts such as "u = 0" or "traction (0, 1)", by boundary or point."""
    texts: dict[str, list[str]] = {}
    # A key is the name of a boundary, or a point. A value that names no state is for the first.
    for key, entry in spec.problem.dirichlet.items():
        for state, values in values_by_state(entry, layout.states.names[0]).items():
            texts.setdefault(key, []).append(f"{state} = {format_values(values)}")
    for load in spec.problem.boundary_loads():
        is_boundary = load.key in layout.mesh.boundary_names
        # `load.names` has the two words for this kind of load, such as "traction" and "force".
        name = load.names.on_boundary if is_boundary else load.names.at_point
        texts.setdefault(load.key, []).append(f"{name} {format_values(load.value)}")
    return texts


def describe_motions(spec: Spec) -> dict[str, str]:
    """Return phrases such as "moves by (L - 1, 0)", by the keys of `geometry.morph`."""
    return {
        key: f"moves outward by {format_expression(motion.normal)}"
        if isinstance(motion, AlongNormal)
        else f"moves by {format_values(motion)}"
        for key, motion in spec.geometry.morph.items()
    }


def _morph_lines(spec: Spec, layout: Layout) -> list[str]:
    morph = spec.geometry.morph
    lines = ["The domain above is the unmoved body. The equation is solved on the moved one."]
    subjects = {DOMAIN: "Every point", EVERYWHERE: "The whole boundary"}
    for key, phrase in describe_motions(spec).items():
        direction = ", along the body's normal" if isinstance(morph[key], AlongNormal) else ""
        lines.append(f"{subjects.get(key, f'The boundary named {key}')} {phrase}{direction}.")
    if DOMAIN not in morph:
        if _has_other_boundary(layout, morph):
            lines.append("Any other boundary keeps its shape, though points may slide along it.")
        lines.append("The points inside follow the boundary like those of an elastic solid.")
    if any(variables(text) & {*"xyz"} for _, text in spec.geometry.morph_formulas()):
        lines.append("In these motions, the coordinates are those of the unmoved body.")
    return lines


def _boundary_lines(spec: Spec, layout: Layout) -> Iterator[str]:
    conditions = describe_conditions(spec, layout)
    for key, texts in conditions.items():
        for text in texts:
            yield f"{text} {_describe_location(key, len(conditions) == 1)}"
    problem, geometry = spec.problem, spec.geometry
    if geometry.periodic:
        yield f"periodic in {' and '.join(geometry.periodic)}"
    # `natural_condition` is words such as "no flux".
    if problem.natural_condition and _has_other_boundary(layout, conditions):
        yield f"{problem.natural_condition} on any other boundary"


def _has_other_boundary(layout: Layout, keys: Collection[str]) -> bool:
    """Return whether any of the boundary is neither periodic nor named by one of these keys."""
    if EVERYWHERE in keys:  # the name of the whole boundary
        return False
    mesh = layout.mesh
    named = {key: mesh.boundaries[key] for key in keys if key in mesh.boundaries}
    covered = [layout.periodicity.facet_indices, *facet_indices_by_name(mesh, named).values()]
    return not np.isin(exterior_facet_indices(mesh), np.concatenate(covered)).all()


def _describe_location(key: str, is_only_key: bool) -> str:
    if point := parse_point(key):
        return f"at {format_point(point)}"
    if key != EVERYWHERE:
        return f"on the boundary named {key}"
    return "on the whole boundary" if is_only_key else "on the boundary, unless said otherwise"


def _time_lines(time: Time, layout: Layout) -> list[str]:
    initial = values_by_state(time.initial, layout.states.names[0])
    return [
        f"Time runs from t = 0 to {time.end:g}, in {time.steps:,} steps of the implicit "
        f"second-order method BDF2. The solution is saved at {_count(len(time.times), 'time')}.",
        *(f"{state} = {format_values(values)} at the start." for state, values in initial.items()),
    ]


def _count(number: int, noun: str) -> str:
    return {0: f"no {noun}s", 1: f"one {noun}"}.get(number, f"{number:,} {noun}s")


def _domain_line(spec: Spec, layout: Layout) -> str:
    mesh, geometry = layout.mesh, spec.geometry
    extents = layout.coordinates.max(axis=0) - layout.coordinates.min(axis=0)
    size = " by ".join(f"{extent:g}" for extent in extents)
    if isinstance(geometry, Grid):
        shape = f"{_GRID_SHAPES[mesh.dimension]} {size}"
    elif isinstance(geometry, Plate):
        shape = f"A plate of {size} with {_count(len(geometry.holes), 'hole')}"
    elif isinstance(geometry, Cad):
        shape = f"The part {geometry.path.name}, which spans {size} {geometry.unit}"
    else:
        shape = f"The mesh {geometry.path.name}, which spans {size}"
    if geometry.adaptive:
        shape += ", refined adaptively"
    cells = _IRREGULAR_PLURALS.get(mesh.cell_type, f"{mesh.cell_type}s")
    degrees = " and ".join(dict.fromkeys(str(state.degree) for state in layout.states))
    unknowns = layout.states.entries_by_time.shape[1]  # at one time
    return (
        f"{shape}. The mesh has {len(mesh.cells):,} {cells}, and finite elements of degree "
        f"{degrees} give {unknowns:,} unknowns."
    )


def _input_lines(spec: Spec, layout: Layout) -> list[str]:
    lines = [_describe_input(spec, field) for field in layout.inputs]
    lines += [
        f"{first} and {second} have the correlation {coefficient:g} in a Gaussian copula."
        for first, second, coefficient in spec.correlation
    ]
    if spec.constants:
        listed = ", ".join(f"{name} = {value:.12g}" for name, value in spec.constants.items())
        lines.append(f"The constants are {listed}.")
    if not spec.distributions:
        lines.append("No input varies, so the study is one solve.")
    return lines


def _describe_input(spec: Spec, field: Field) -> str:
    settings = spec.distributions[field.name]
    if not spec.has_prior:
        return f"{field.name} is a stored field, given at the {settings.at}."
    subject = field.name
    if parse(settings.transform) != "w":
        subject = f"{field.name} = {format_expression(settings.transform)}, where w"

    if isinstance(settings, FieldInput):
        length, std = settings.length_and_std(field.dimension)
        centring = ", less its mean" if settings.zero_mean else ""
        return (
            f"{subject} is a Gaussian random field with correlation length {length:.3g} and "
            f"standard deviation {std:.3g}{centring}."
        )

    if settings.blocks:
        zones = f"{math.prod(settings.blocks)} blocks"
    else:
        zones = ", ".join(settings.regions) or "the cells"
    if isinstance(settings, DesignInput):
        details = "" if settings.is_scalar else f" in each of {zones}"
        if settings.filter:
            details += f", and is smoothed by a cone filter of radius {settings.filter:g}"
        bounds = f"from {numbers_text(settings.low)} to {numbers_text(settings.high)}"
        return f"{subject} is a design variable, {bounds}{details}."
    details = "" if settings.is_scalar else f", independently in each of {zones}"
    return f"{subject} is {distribution_of(settings).describe()}{details}."


def _network_topics(spec: Spec) -> Topics:
    if not spec.distributions:  # one solve
        return {}
    if not spec.has_network:
        return {"Network": ["None is used. All results come from finite element solves."]}
    network = _NETWORK_NAMES[spec.network.kind]
    return {
        "Network": [
            "A neural network predicts the solution from the inputs, without solving the equation.",
            f"It is {network}.",
            f"It learns from {_describe_data(spec)}.",
            *_training_lines(spec),
        ],
    }


def _describe_data(spec: Spec) -> str:
    data = spec.data
    if not data.path:
        source = "finite element solutions for random inputs"
    elif spec.has_stored_solutions:
        source = f"pairs of inputs and solutions in {data.path.name}"
    else:
        source = f"inputs in {data.path.name}, solved here"
    if spec.optimizer.jacobian_weight:
        source += ", with their derivatives with respect to those inputs"
    return f"{data.samples:,} {source}, and is tested on {data.test_rows:,} others"


def _training_lines(spec: Spec) -> Iterator[str]:
    """Yield what the network learns from, apart from this study's samples and their errors."""
    optimizer = spec.optimizer
    if optimizer.start_from:
        yield (
            "It starts from the weights and bases of an earlier network (optimizer.start_from), "
            "whose samples and cost are not counted in this report."
        )
    residual = "the PDE's residual"
    if optimizer.unsolved_samples:
        residual += f", also at {optimizer.unsolved_samples:,} unsolved inputs in each step"
    weights = {
        "the error in the H1 norm": optimizer.h1_weight,
        residual: optimizer.residual_weight,
        "the error that is left after a Newton step": optimizer.corrected_weight,
    }
    for term, weight in weights.items():
        if weight:
            yield f"Its loss also has a term of weight {weight:g} for {term}."
    if optimizer.loss:
        yield "Its loss also has a term of the author's own (optimizer.loss)."
