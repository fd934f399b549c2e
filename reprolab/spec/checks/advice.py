"""Warnings about settings of a spec (a study's YAML file) that are valid but likely to mislead."""

from collections.abc import Iterator

from reprolab.spec.expressions.parser import variables
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.model import Spec
from reprolab.spec.sections.geometry import Cad, Plate


def setting_warnings(spec: Spec, outline: Outline) -> Iterator[str]:
    """Yield each warning, with its remedy. `outline` summarizes the spec's mesh."""
    problem, geometry = spec.problem, spec.geometry
    degree = max(state.degree for state in problem.unknowns(outline.dimension).values())
    # The cells of a graded mesh differ much in size. The nodal norm, in which a neural network's
    # errors are measured by default, weighs all nodes equally.
    if outline.is_graded and spec.has_network and spec.evaluation.norm == "nodal":
        yield (
            "the mesh is graded, so the nodal norm weighs its small cells too much and may "
            "understate errors. Set evaluation.norm: L2."
        )
    if spec.network.reduced_corrector and not spec.has_network:
        yield "network.reduced_corrector has no effect with kind: none, which predicts nothing."
    # Each kind of problem adds warnings of its own.
    yield from problem.advice(_names_in_point_quantities(spec))
    if isinstance(geometry, Cad) and geometry.curved and degree == 1:
        yield (
            "linear elements in curved cells give a rigid rotation a spurious strain. Set "
            "degree: 2."
        )
    if isinstance(geometry, Plate) and geometry.holes and degree > 1 and not geometry.curved:
        yield (
            "the holes are meshed as polygons, which lowers the order of convergence at this "
            "degree. Set curved: true."
        )
    # An opaque form, such as a user's Python function, may use an input that no formula names.
    if spec.inputs and not problem.has_opaque_form:
        used = {name for _, text in spec.expressions() for name in variables(text)}
        for name in spec.distributions:
            if name not in used | geometry.morph_variables:
                yield f"the problem does not use the input {name}."


def _names_in_point_quantities(spec: Spec) -> set[str]:
    """Return the names, other than inputs, that point values and maxima are taken of.

    A quantity (a scalar output) of these kinds has its formula in the field `of`. A quantity
    without that field counts as using the solution u.
    """
    texts = (getattr(quantity, "of", "u") for quantity in spec.evaluation.quantities.values())
    return {name for text in texts for name in variables(text)} - spec.distributions.keys()
