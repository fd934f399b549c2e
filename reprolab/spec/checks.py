"""Faults that lie between the sections of a spec."""

import ast
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from reprolab.errors import InputError
from reprolab.spec.expressions import parse, variables
from reprolab.spec.geometry import Grid, MeshFile
from reprolab.spec.monotone import why_no_bound
from reprolab.spec.network import Fno
from reprolab.spec.outline import Outline, outline
from reprolab.spec.overrides import is_file
from reprolab.spec.problem import ReactionDiffusion
from reprolab.spec.transform import is_invertible
from reprolab.spec.validation import Fault
from reprolab.text import place, read_text, suggest


def cross_check(sections: dict[str, Any]) -> Iterator[Fault]:
    """Fit default ranks to the data, in place, and run each check whose sections are usable."""
    for name, section in list(sections.items()):
        if (path := getattr(section, "path", None)) is not None and not is_file(path):
            yield (name, "path"), f"no such file: {path}"
            del sections[name]
        elif hasattr(section, "function"):
            yield from _python_file(name, section.path, section.function)
    shape = None
    if "geometry" in sections:
        try:
            shape = outline(sections["geometry"])
        except InputError as error:
            yield ("geometry", "path"), str(error)
    if "network" in sections and "data" in sections:
        rows = sections["data"].training_rows
        most = min(rows, shape.nodes) if shape else rows
        sections["network"] = _with_default_ranks_within(sections["network"], most)
    known = sections | {"outline": shape}
    for check, *needs in _CHECKS:
        if all(known.get(name) is not None for name in needs):
            yield from check(*(known[name] for name in needs))


def _with_default_ranks_within(network: Any, most: int) -> Any:
    defaults = {
        name: rank for name, rank in network.ranks.items() if name not in network.model_fields_set
    }
    return network.model_copy(update={name: min(rank, most) for name, rank in defaults.items()})


def _python_file(section: str, path: Path, function: str) -> Iterator[Fault]:
    try:
        tree = ast.parse(read_text(path))
    except InputError as error:
        yield (section, "path"), str(error)
    except SyntaxError as error:
        yield (section, "path"), f"{path}:{error.lineno}: {error.msg}"
    else:
        defined = [
            node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)
        ]
        assigned = any(
            isinstance(node, ast.Name) and node.id == function for node in ast.walk(tree)
        )
        if function not in defined and not assigned:
            yield (
                (section, "function"),
                f"{path} defines no '{function}'; {suggest(function, defined)}",
            )


def _unknown_boundary(name: str, shape: Outline) -> str:
    return f"unknown boundary '{name}'; {suggest(name, shape.boundary_names)}"


def _boundaries(problem: Any, shape: Outline) -> Iterator[Fault]:
    for condition in ("dirichlet", "flux"):
        for name in getattr(problem, condition, {}):
            if name not in shape.boundary_names:
                yield ("problem", condition, name), _unknown_boundary(name, shape)


def _well_posed(problem: Any) -> Iterator[Fault]:
    if isinstance(problem, ReactionDiffusion):
        terms = (problem.reaction, *problem.flux.values())
        if not problem.dirichlet and not any("u" in variables(term) for term in terms):
            yield (
                ("problem", "dirichlet"),
                "u is not unique without a Dirichlet value, or u in the reaction or a flux",
            )
        if isinstance(constant := parse(problem.diffusivity), float) and constant <= 0:
            yield ("problem", "diffusivity"), "must be positive"


def _bodies_are_anchored(problem: Any, shape: Outline) -> Iterator[Fault]:
    if isinstance(problem, ReactionDiffusion) and "u" not in variables(problem.reaction):
        robin = (name for name, flux in problem.flux.items() if "u" in variables(flux))
        anchors = {*problem.dirichlet, *robin}
        loose = [body for body in shape.bodies if not anchors & body.boundaries]
        if loose and anchors <= set(shape.boundary_names):
            yield (
                ("problem", "dirichlet"),
                f"u is not unique in the body at {place(loose[0].point)}: it is joined to no "
                "other and has no Dirichlet value. Give it one, or join the bodies in the mesh",
            )


def _coordinates(geometry: Any, problem: Any, prior: Any) -> Iterator[Fault]:
    if isinstance(geometry, MeshFile):
        return  # a file gives all three coordinates
    found: dict[tuple[str, ...], Any] = {("prior", "transform"): prior.transform}
    if isinstance(problem, ReactionDiffusion):
        found |= {
            ("problem", name): getattr(problem, name)
            for name in ("diffusivity", "reaction", "source")
        }
        found |= {("problem", "flux", name): value for name, value in problem.flux.items()}
    for name, values in problem.fixed_values.items():
        found["problem", "dirichlet", name] = "+".join(value or "0" for value in values)
    for location, text in found.items():
        if absent := variables(text) & set("xyz"[geometry.dimension :]):
            yield (
                location,
                f"uses {min(absent)}, but the geometry has {geometry.dimension} dimension(s)",
            )


def _initial(solver: Any, problem: Any) -> Iterator[Fault]:
    if len(solver.initial) not in (1, problem.components):
        yield ("solver", "initial"), f"expected 1 value, or one for each of {problem.components}"


def _ranks_fit_rows(network: Any, data: Any) -> Iterator[Fault]:
    rows = data.training_rows
    derivative = getattr(network, "basis", None) == "derivative"
    for name, rank in network.ranks.items():
        if derivative and name == "input_rank":
            if rank > (stacked := min(network.basis_samples, rows) * network.output_rank):
                yield ("network", name), f"{rank} is above the {stacked} stacked Jacobian rows"
        elif rank > rows:
            yield (
                ("network", name),
                f"{rank} is above the {rows} training rows of {data.samples} samples",
            )


def _ranks_fit_mesh(network: Any, problem: Any, shape: Outline) -> Iterator[Fault]:
    sizes = {"input_rank": shape.nodes, "output_rank": shape.nodes * problem.components}
    for name, rank in network.ranks.items():
        if rank > sizes[name]:
            yield ("network", name), f"{rank} is above the {sizes[name]} nodal values of the mesh"


def _input_field(network: Any, prior: Any) -> Iterator[Fault]:
    if network.input == "w" and not is_invertible(prior.transform):
        yield (
            ("network", "input"),
            f"cannot invert the transform {prior.transform}: w must occur once, under arithmetic, "
            "odd powers, exp, log, sqrt, sinh, tanh or atan",
        )
    if getattr(network, "basis", None) == "derivative" and network.input != "w":
        yield ("network", "basis"), "a derivative basis whitens the Gaussian field; add input: w"


def _derivatives(network: Any, optimizer: Any) -> Iterator[Fault]:
    if len(network.ranks) < 2:
        if optimizer.jacobian_weight > 0:
            yield (
                ("optimizer", "jacobian_weight"),
                f"needs two bases, which this {network.kind} network lacks",
            )
        if getattr(network, "basis", None) == "derivative":
            yield ("network", "basis"), "a network on nodal values has no basis"


def _fno(network: Any, geometry: Any) -> Iterator[Fault]:
    if isinstance(network, Fno):
        if not isinstance(geometry, Grid):
            yield ("network", "kind"), "fno needs a geometry of kind grid"
        if find_spec("neuralop") is None:
            yield ("network", "kind"), "fno needs the extra: pip install neuraloperator"


def _quantities(evaluation: Any, problem: Any, shape: Outline) -> Iterator[Fault]:
    for name, quantity in evaluation.quantities.items():
        here = ("evaluation", "quantities", name)
        if (boundary := getattr(quantity, "boundary", None)) not in (None, *shape.boundary_names):
            yield (*here, "boundary"), _unknown_boundary(str(boundary), shape)
        if getattr(quantity, "component", 0) >= problem.components:
            yield (*here, "component"), f"u has {problem.components} component(s), counted from 0"
        if hasattr(quantity, "at") and len(quantity.at) != shape.dimension:
            yield (*here, "at"), f"expected {shape.dimension} coordinate(s)"


def _bound(evaluation: Any, problem: Any) -> Iterator[Fault]:
    if evaluation.bound and (reason := why_no_bound(problem)):
        yield ("evaluation", "bound"), reason


def _design(_: Any, problem: Any) -> Iterator[Fault]:
    """The update m = sqrt(e / lambda) is derived for this family alone."""
    if not isinstance(problem, ReactionDiffusion) or parse(problem.diffusivity) != "m":
        yield ("design",), "needs a reaction_diffusion problem with diffusivity: m"
        return
    loads = (problem.source, *problem.flux.values())
    if "m" in variables(problem.reaction) or any(variables(load) & {"m", "u"} for load in loads):
        yield ("design",), "needs a reaction without m, and a source and fluxes without m or u"
    if any(parse(value) != 0.0 for value in problem.dirichlet.values()):
        yield ("design",), "needs Dirichlet values of zero"


_CHECKS: tuple[tuple[Any, ...], ...] = (
    (_boundaries, "problem", "outline"),
    (_well_posed, "problem"),
    (_bodies_are_anchored, "problem", "outline"),
    (_coordinates, "geometry", "problem", "prior"),
    (_initial, "solver", "problem"),
    (_ranks_fit_rows, "network", "data"),
    (_ranks_fit_mesh, "network", "problem", "outline"),
    (_input_field, "network", "prior"),
    (_derivatives, "network", "optimizer"),
    (_fno, "network", "geometry"),
    (_quantities, "evaluation", "problem", "outline"),
    (_bound, "evaluation", "problem"),
    (_design, "design", "problem"),
)
