"""Checks an optimal shape: how distorted its cells are, and whether its gain is real.

An optimizer that moves the mesh can lower the objective by making the discretization worse, as by
leaving a peak of stress between two nodes. So the initial and the final design are both solved
again with elements one degree higher. The *gain* is the fall of the objective from one to the
other, and it is computed for both discretizations.

The *outputs* are the objective, and then each constraint's value and limit. A design x lies in the
unit box. `fresh` holds the samples of the random inputs on which designs are judged.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.design.formulation import Formulation
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator
from reprolab.questions.design.optimum.discretization import output_shifts
from reprolab.questions.design.optimum.failures import has_few_enough_failures
from reprolab.questions.design.optimum.responses import ScenarioBatch, is_solved
from reprolab.questions.design.optimum.result import COLLAPSED_SIZE
from reprolab.questions.design.optimum.sample_average import WeightedScenarios
from reprolab.questions.design.optimum.statistics import exact_terms


def shape_arrays(
    evaluator: DesignEvaluator, fresh: ScenarioBatch, arrays: dict[str, Array], tolerance: float
) -> dict[str, Array]:
    """Return the arrays `shape.*`, given the other arrays that `procedure.py` lists.

    `tolerance` is the fraction of its scale by which a constraint may be violated.
    """
    responses = evaluator.responses
    morph = responses.model.layout.morph
    assert morph is not None
    initial = responses.variables.raw_values(responses.variables.start)
    distortion = morph.distortion(arrays["best.m"])
    shape = {
        "initial_m": responses.inputs(initial, WeightedScenarios.nominal().batch)[0],
        "size_ratio": np.array(distortion.size_ratio),
        "stretch_ratio": np.array(distortion.stretch_ratio),
        "place": np.array(distortion.place),
        "is_distorted": np.array(distortion.is_bad or distortion.size_ratio < COLLAPSED_SIZE),
    }
    evaluator.progress_title = "checking the shape's gain"
    values = evaluator.values(initial, fresh)
    if "mesh_shifts" in arrays and has_few_enough_failures(responses, values):
        formulation = responses.formulation
        shifts = output_shifts(responses, initial, fresh, values)
        if shifts is not None:
            before = formulation.evaluate_outputs(
                exact_terms(formulation, values[is_solved(values)])
            )
            after, multipliers = arrays["best.outputs"], arrays["multipliers"]
            pairs = (before, after), (before + shifts, after + arrays["mesh_shifts"])
            shape["gains"] = np.array([gain(formulation, *pair, multipliers) for pair in pairs])
            violations = formulation.standard_form(before)[1:] / arrays["scales"][1:]
            shape["starts_infeasible"] = np.array((violations > tolerance).any())
    return {f"shape.{name}": array for name, array in shape.items()}


def gain(formulation: Formulation, initial: Array, final: Array, multipliers: Array) -> float:
    """Return how much lower the objective is for the `final` outputs than for the `initial` ones.

    A constraint that is off its limit is priced at its Lagrange multiplier, which is to first order
    what returning to the limit would cost. So a gain that comes from underestimating a constraint
    counts for nothing. An initial design gets no credit for room that it has left unused.
    """
    before, after = formulation.standard_form(initial), formulation.standard_form(final)
    return float(before[0] - after[0] + multipliers @ (np.maximum(before[1:], 0) - after[1:]))
