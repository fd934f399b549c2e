"""What is allowed in a spec, but is likely to mislead."""

from collections.abc import Iterator

from reprolab.spec.expressions import parse, variables
from reprolab.spec.geometry import Plate
from reprolab.spec.model import Spec
from reprolab.spec.outline import Outline
from reprolab.spec.problem import Elasticity, PythonProblem


def doubts(spec: Spec, shape: Outline) -> Iterator[str]:
    problem, geometry = spec.problem, spec.geometry
    degree = max(state.degree for state in problem.unknowns(shape.dimension).values())
    if shape.graded and spec.evaluation.norm == "nodal":
        yield (
            "the mesh is graded, so the nodal norm weighs its small cells too much and may "
            "understate errors. Set evaluation.norm: L2."
        )
    if isinstance(problem, Elasticity) and degree == 1:
        ratio = parse(problem.poisson)
        if isinstance(ratio, float) and ratio > 0.45:
            yield "linear elements lock at this Poisson's ratio: far too stiff. Set degree: 2."
    if isinstance(geometry, Plate) and geometry.holes and degree > 1 and not geometry.curved:
        yield "the holes are polygons, which costs the higher degree its order. Set curved: true."
    if spec.inputs and not isinstance(problem, PythonProblem):
        used = {name for _, text in spec.expressions() for name in variables(text)}
        for name in spec.inputs.keys() - used:
            yield f"the problem does not use the input {name}."
