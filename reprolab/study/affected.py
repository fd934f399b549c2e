"""Which specs a change in `revisions` can reach. In doubt they say yes: that costs only time."""

import math

from reprolab.spec.expressions import Tree, operations, parse, variables
from reprolab.spec.geometry import Grid, MeshFile
from reprolab.spec.model import Spec
from reprolab.spec.problem import ReactionDiffusion
from reprolab.spec.solver import DEFAULT_QUADRATURE

_KINKED = {"where", "abs", "sign", "min", "max"}


def gmsh_mesh(spec: Spec) -> bool:
    return isinstance(spec.geometry, MeshFile) or getattr(spec.geometry, "meshing_unit", 1) != 1


def unsymmetric(spec: Spec) -> bool:
    problem = spec.problem
    return not isinstance(problem, ReactionDiffusion) or "u" in variables(problem.diffusivity)


def small_design(spec: Spec) -> bool:
    if spec.design is None:
        return False
    size = None if isinstance(spec.geometry, MeshFile) else spec.geometry.size or (1.0,)
    return size is None or spec.design.bounds[1] * math.sqrt(math.prod(size)) < 1


def quadrature(spec: Spec) -> bool:
    problem, geometry = spec.problem, spec.geometry
    if not isinstance(problem, ReactionDiffusion):
        return True
    terms = (problem.diffusivity, problem.reaction, problem.source, *problem.flux.values())
    loads = [parse(term) for term in terms[1:] if not variables(term) & {"m", "u"}]
    cell = geometry.cell_type if isinstance(geometry, Grid) else None
    boxes = isinstance(geometry, Grid) and geometry.dimension > 1
    boxes = boxes and cell in (None, "quadrilateral", "hexahedron")
    tetrahedra = cell == "tetrahedron" or isinstance(geometry, MeshFile)
    shared = variables(problem.diffusivity) & variables(f"{problem.reaction} + {problem.source}")
    return (
        spec.solver.quadrature_degree > DEFAULT_QUADRATURE
        or any(_KINKED & set(operations(parse(term))) for term in terms)
        or any(_estimated_degree(load) < 7 and not _is_polynomial(load) for load in loads)
        or (tetrahedra and any(_estimated_degree(load) >= 5 for load in loads))
        or (not boxes and bool(shared) and _estimated_degree(parse(problem.diffusivity)) <= 1)
    )


def _estimated_degree(tree: Tree) -> float:
    """As UFL counts it on a simplex."""
    if not isinstance(tree, tuple):
        return float(isinstance(tree, str))
    degrees = [_estimated_degree(operand) for operand in tree[1:]]
    match tree:
        case ("+" | "-" | "neg", *_):
            return max(degrees)
        case ("*" | "/", *_):
            return sum(degrees)
        case ("**", _, float(power)) if power >= 0 and power.is_integer():
            return degrees[0] * power
    return max(degrees) + 2


def _is_polynomial(tree: Tree) -> bool:
    match tree:
        case ("+" | "-" | "neg" | "*", *operands):
            return all(map(_is_polynomial, operands))
        case ("/", numerator, float()):
            return _is_polynomial(numerator)
        case ("**", base, float(power)):
            return power >= 0 and power.is_integer() and _is_polynomial(base)
    return not isinstance(tree, tuple)
