"""Estimates the discretization error in the objective and the constraints of a final design.

A few scenarios (samples of the random inputs) are solved again with elements one degree higher, and
with half the time step. A linear regression carries their changes over to all the scenarios on
which the final design was validated, so that standard deviations and tails move as well as means.

A *response* is an expression with a value in each scenario. The *outputs* are the objective and
each constraint's value and limit. They are functions of the *terms*, which are statistics of the
responses, and the `formulation` defines both. m holds the PDE's inputs and u its solutions, with a
row for each scenario. Responses are computed from m and from the model's scalar *quantities*.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError, ignore_warnings
from reprolab.questions.design.optimum.responses import (
    DesignModel,
    ResponseModel,
    ScenarioBatch,
    is_solved,
)
from reprolab.questions.design.optimum.statistics import CONSTANT_RELATIVE_STD, exact_terms
from reprolab.spec.sections.inputs import design_inputs

_SAMPLES = 8  # a choice: each costs a solve with elements one degree higher
# For a 3D design with a value in each cell, the estimate is skipped above so many unknowns. The
# higher degree would need multigrid, which converges very slowly around the design's voids.
_MAX_UNKNOWNS_OF_3D_TOPOLOGY = 20_000


def output_shifts(
    responses: ResponseModel, design: Array, fresh: ScenarioBatch, values: Array
) -> Array | None:
    """Return how much a finer discretization changes each output, or None if that is unknown.

    `design` holds the design variables before any transform, and `values` the responses of the
    `fresh` scenarios, with the shape (scenarios, responses). The first few that have a solution are
    solved again.
    """
    if not _can_estimate(responses.model):
        return None
    solved = is_solved(values)
    batch = ScenarioBatch(fresh.stream, fresh.numbers[solved][:_SAMPLES])
    try:
        with ignore_warnings(), np.errstate(all="ignore"):
            return _estimate_shifts(responses, responses.inputs(design, batch), values[solved])
    except (InputError, SolveError):  # the design stands, even if the finer problem fails
        return None


def _can_estimate(model: DesignModel) -> bool:
    # `at` is "cells" for a design input with a value in each cell, and otherwise None.
    is_topology = any(
        declaration.at for declaration in design_inputs(model.spec.distributions).values()
    )
    is_large = (
        model.layout.mesh.dimension == 3 and model.num_unknowns > _MAX_UNKNOWNS_OF_3D_TOPOLOGY
    )
    return not (is_topology and is_large) and model.can_refine


def _estimate_shifts(responses: ResponseModel, m: Array, values: Array) -> Array:
    model = responses.model
    u, quantities = model.solve_with_quantities(m)
    quantity_changes = model.discretization_error(m, u).quantities
    model.free_enriched_model()  # frees the memory of the model of higher degree
    coarse = responses.from_quantities(m, quantities)
    changes = responses.from_quantities(m, quantities + quantity_changes) - coarse

    # Regress each response's change on its value, unless it varies only by the solver's noise.
    centred = coarse - coarse.mean(axis=0)
    varies = coarse.std(axis=0) > CONSTANT_RELATIVE_STD * np.abs(coarse).max(axis=0)
    coefficients = np.where(varies, (centred * changes).sum(axis=0) / (centred**2).sum(axis=0), 0)
    fine_values = values + changes.mean(axis=0) + coefficients * (values - coarse.mean(axis=0))

    # `exact_terms` gives the sample statistics, without the smoothing that the optimizer uses.
    formulation = responses.formulation
    fine_outputs = formulation.evaluate_outputs(exact_terms(formulation, fine_values))
    return fine_outputs - formulation.evaluate_outputs(exact_terms(formulation, values))
