"""Checks that the topology optimization of Jha (CMAME, 2024) applies to the problem in a spec.

A spec is the YAML file that describes a study. The update m = sqrt(m^2 |grad u|^2 / lambda) in
`optimality.py` is derived for steady diffusion with the diffusivity m, where neither the loads nor
the reaction depend on m. On any other problem it would converge to a design that is no optimum.
Here u is the state (the PDE's solution), and lambda is the Lagrange multiplier for the mean of m.
"""

from collections.abc import Iterator

from reprolab.problems.reaction_diffusion.section import ReactionDiffusion
from reprolab.questions.design.section import Design
from reprolab.spec.expressions.parser import parse, variables
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.geometry import Geometry
from reprolab.spec.sections.inputs import Input, design_inputs
from reprolab.spec.sections.problem import ProblemSection


def check_problem_fits_update(
    design: Design,
    problem: ProblemSection,
    distributions: dict[str, Input],
    geometry: Geometry,
    frames: int,
) -> Iterator[SpecFault]:
    """Yield the location in the spec and a message for each assumption that does not hold.

    The spec's validator passes each part of the spec by its name. `design` has the optimization's
    settings, and `distributions` declares the inputs, the PDE's parameters that vary. `frames` is
    the number of saved times, which is 0 for a steady problem.
    """
    if design.minimize:  # the user has an objective of their own, for which this update is not used
        return
    if design_inputs(distributions):  # inputs that the user declared as design variables
        yield ("design", "minimize"), "required with inputs of kind design, but missing"
        return
    if frames or geometry.periodic:
        yield ("design",), "needs a steady problem, without periodic sides"
    if geometry.morph:
        yield ("design",), "needs a fixed shape. With geometry.morph, give design.minimize"
    if not isinstance(problem, ReactionDiffusion) or not _is_just_m(problem.diffusivity):
        yield ("design",), "needs a reaction_diffusion problem with diffusivity: m"
        return
    if problem.velocity:
        yield ("design",), "needs a problem without a velocity"
    if list(distributions) != ["m"] or distributions["m"].at != "nodes" or problem.degree != 1:
        yield ("design",), "needs one input, the field m at the nodes, and a state of degree 1"
    loads = (problem.source, *problem.flux.values())
    if "m" in variables(problem.reaction) or any(variables(load) & {"m", "u"} for load in loads):
        yield ("design",), "needs a reaction without m, and a source and fluxes without m or u"
    # `parse` returns a float for a constant formula, and the name for a lone variable.
    if any(parse(value) != 0.0 for value in problem.dirichlet.values()):
        yield ("design",), "needs Dirichlet values of zero"


def _is_just_m(diffusivity: object) -> bool:
    return isinstance(diffusivity, str) and parse(diffusivity) == "m"
