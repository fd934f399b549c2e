"""Computes the responses of a design in a batch of scenarios, by PDE solves or by the network.

A *scenario* is a numbered sample of the random inputs. A *response* is an expression in the PDE's
quantities and scalar inputs, whose statistics make up the objective and the constraints. A row w
holds the raw values of all inputs, m = transform(w) is what the PDE sees, and u is its solution.
The argument `design` is the part of w that the optimizer chooses, and gradients are with respect to
it. A *plan* is one case of a study, with its settings (`spec`) and the paths of its mesh and of its
*network*, a neural network that was trained to predict u. Its *reduced corrector* improves those
predictions by residuals of the PDE.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.model.interface import HasFinerModel, HasGradients, HasSpec, HasStateGradients
from reprolab.questions.design.optimum.arbitrary_zero import has_arbitrary_zero
from reprolab.questions.design.optimum.checks import may_be_rare
from reprolab.questions.design.optimum.scenarios import Scenarios
from reprolab.questions.design.optimum.variables import DesignVariables
from reprolab.questions.design.section import Design
from reprolab.spec.expressions.derivatives import differentiate
from reprolab.spec.expressions.parser import ExpressionTree, evaluate
from reprolab.spec.sections.inputs import has_random_input
from reprolab.study.models import few_sample_model_for, get_or_build, model_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase, trained_cases

if TYPE_CHECKING:
    from reprolab.model.reduced import ReducedCorrector
    from reprolab.operators.trained_network import TrainedNetwork

# A batch is computed in chunks of about so many state or input values (16 MB), to limit memory.
_VALUES_PER_CHUNK = 2_000_000
_CHUNK_MULTIPLE = 8  # samples that the solver can process at once, in SIMD lanes


class DesignModel(HasGradients, HasStateGradients, HasFinerModel, HasSpec, Protocol):
    """The abilities that a design needs of a model."""


@dataclass(frozen=True)
class ScenarioBatch:
    """Some scenarios of one stream, and how to evaluate them.

    A stream is a sequence of scenarios: that of the search, of the validation, or of median inputs.
    """

    stream: str
    numbers: Array
    is_predicted: bool = False  # whether the network stands in for the PDE solves
    with_gradients: bool = True
    is_corrected: bool = False  # whether the reduced corrector improves the predictions


@dataclass(frozen=True)
class SampledResponses:
    """The responses in a batch of scenarios. They are NaN where the PDE has no solution."""

    values: Array  # (scenarios, responses)
    gradients: Array  # (scenarios, responses, design variables); empty if they were not asked for

    @classmethod
    def concatenate(cls, batches: list["SampledResponses"]) -> "SampledResponses":
        values = np.concatenate([batch.values for batch in batches])
        return cls(values, np.concatenate([batch.gradients for batch in batches]))


def is_solved(values: Array) -> Array:
    """Return for each row of (scenarios, responses) whether all its responses are finite."""
    return np.asarray(np.isfinite(values).all(axis=1))


class ResponseModel:
    """The map from a design and a batch of scenarios to the responses and their gradients.

    Attributes
    ----------
    may_be_rare : (responses,) array of bool
        Whether a response may be constant in all but a few scenarios, like max(q - 3, 0).
    has_arbitrary_zero : (1 + constraints,) array of bool
        Whether the objective, and each constraint, is on a scale whose zero is a convention, as a
        temperature is. No tolerance may then be relative to its value.
    """

    def __init__(self, plan: Plan) -> None:
        spec = plan.spec
        self._plan = plan
        # The parsed objective and constraints. Its `responses` are expression trees, and its
        # `names` the variables in them.
        self.formulation = formulation = spec.section(Design).formulation
        self.model = _model_of(plan)
        self.variables = DesignVariables(self.model)
        self.scenarios = Scenarios(self.model.prior, spec.data.seed)
        self.may_be_rare = np.array([may_be_rare(tree, spec) for tree in formulation.responses])
        self.has_arbitrary_zero = has_arbitrary_zero(formulation, spec)

        # A name in a response is a quantity of interest, or else a scalar input (a column of m).
        quantities = self.model.quantity_names
        self._quantity_columns = {
            name: quantities.index(name) for name in formulation.names if name in quantities
        }
        self._input_columns = {
            name: self.model.inputs[name].start
            for name in formulation.names
            if name not in quantities
        }
        self._partial_derivatives = {
            name: [differentiate(tree, name) for tree in formulation.responses]
            for name in formulation.names
        }
        self._transforms = self.model.prior.transforms

    @property
    def corrector_cost(self) -> float:
        """The nominal cost of correcting a prediction, in solves. Infinite without a corrector."""
        return self._corrector.cost / self.model.solve_cost if self._corrector else np.inf

    def inputs(self, design: Array, batch: ScenarioBatch) -> Array:
        """Return m as (scenarios, input values)."""
        return self._transforms.apply(self._raw_inputs(design, batch.stream, batch.numbers))

    def evaluate(self, design: Array, batch: ScenarioBatch) -> SampledResponses:
        """Solve or predict the batch at this design."""
        row_size = max(self.model.states.size, self.model.inputs.size)
        chunk_size = _CHUNK_MULTIPLE * (1 + _VALUES_PER_CHUNK // (_CHUNK_MULTIPLE * row_size))
        chunks = np.split(batch.numbers, range(chunk_size, len(batch.numbers), chunk_size))
        # A trial design may be absurd, and warnings about it would only confuse the user.
        with ignore_warnings(), np.errstate(all="ignore"):
            results = [
                self._evaluate_chunk(self._raw_inputs(design, batch.stream, numbers), batch)
                for numbers in chunks
            ]
        return SampledResponses.concatenate(results)

    def from_quantities(self, m: Array, quantities: Array) -> Array:
        """Return the responses, as (scenarios, responses), for quantities that are known."""
        return self._evaluate_trees(self.formulation.responses, m, quantities)

    def _raw_inputs(self, design: Array, stream: str, numbers: Array) -> Array:
        w = self.scenarios.raw_values(stream, numbers)
        w[:, self.variables.columns] = design
        return w

    def _evaluate_chunk(self, w: Array, batch: ScenarioBatch) -> SampledResponses:
        m = self._transforms.apply(w)
        design_columns = self.variables.columns
        differentiated = list(self._quantity_columns.values()) if batch.with_gradients else []
        dm_dw = self._transforms.derivative(w[:1])[0, design_columns]  # the same in every scenario
        if batch.is_corrected:
            quantities, quantity_gradients = self._predict_and_correct(w, m, differentiated, dm_dw)
        elif batch.is_predicted:
            quantities, quantity_gradients = self._predict(w, m, differentiated, dm_dw)
        else:
            quantities, by_m = self.model.evaluate_with_gradients(m, differentiated)
            quantity_gradients = by_m[..., design_columns] * dm_dw
        values = self.from_quantities(m, quantities)
        if not batch.with_gradients:
            return SampledResponses(values, np.zeros((*values.shape, 0)))

        # The chain rule, summed over the names that the responses use.
        name_gradients = dict(zip(self._quantity_columns, quantity_gradients, strict=True))
        for name, column in self._input_columns.items():
            name_gradients[name] = (design_columns == column)[None] * dm_dw
        gradients = np.zeros((*values.shape, len(design_columns)))
        for name, gradient in name_gradients.items():
            partials = self._evaluate_trees(self._partial_derivatives[name], m, quantities)
            gradients += partials[:, :, None] * gradient[:, None]
        return SampledResponses(values, gradients)

    def _predict(
        self, w: Array, m: Array, differentiated: list[int], dm_dw: Array
    ) -> tuple[Array, Array]:
        """Return the network's quantities, and the gradients of the `differentiated` columns.

        The gradients have the shape (differentiated quantities, scenarios, design variables).
        """
        design_columns = self.variables.columns
        u = self._network.predict(m, w)
        quantities = self.model.quantities_from_state(m, u)
        if not differentiated:
            return quantities, np.zeros((0, len(m), len(design_columns)))
        partials = [self.model.quantity_partials(m, u, column) for column in differentiated]
        by_m, by_u = map(np.array, zip(*partials, strict=True))  # the derivatives by m and by u
        through_state = self._network.vjp(w, by_u)[..., design_columns]  # by_u @ du/dw
        return quantities, by_m[..., design_columns] * dm_dw + through_state

    def _predict_and_correct(
        self, w: Array, m: Array, differentiated: list[int], dm_dw: Array
    ) -> tuple[Array, Array]:
        """Like `_predict`, with corrected states, and gradients from the learned adjoints.

        A prediction that the corrector cannot improve keeps the network's own value and gradient.
        Solving it could take many times the search's budget, at a design unlike the training data.
        """
        assert self._corrector is not None
        design_columns = self.variables.columns
        result = self._corrector.improve(m, self._network.predict(m, w))
        quantities = result.quantities
        gradients = np.empty((len(differentiated), len(m), len(design_columns)))
        is_improved = np.isfinite(result.errors).all(axis=1)
        if differentiated and is_improved.any():
            u = result.u[is_improved]
            by_m = self._corrector.quantity_gradients(m[is_improved], u, differentiated)
            gradients[:, is_improved] = by_m[..., design_columns] * dm_dw
        if len(rows := np.flatnonzero(~is_improved)):
            plain = self._predict(w[rows], m[rows], differentiated, dm_dw)
            quantities[rows], gradients[:, rows] = plain
        return quantities, gradients

    def _evaluate_trees(self, trees: list[ExpressionTree], m: Array, quantities: Array) -> Array:
        """Evaluate expressions in the quantities and the scalar inputs, one to a column."""
        by_name = {name: quantities[:, column] for name, column in self._quantity_columns.items()}
        by_name |= {name: m[:, column] for name, column in self._input_columns.items()}
        zeros = np.zeros(len(m))  # gives a constant expression a value for each scenario
        return np.column_stack([evaluate(tree, by_name) + zeros for tree in trees])

    @cached_property
    def _network(self) -> "TrainedNetwork":
        return predictor_for(trained_cases([self._plan])[0]).network

    @cached_property
    def _corrector(self) -> "ReducedCorrector | None":
        plan = self._plan
        if not (isinstance(plan, TrainedCase) and plan.reduced_corrector):
            return None
        return predictor_for(plan).reduced_corrector_for(model_for(plan))


def _model_of(plan: Plan) -> DesignModel:
    if not has_random_input(plan.spec.distributions):  # each design is then a single solve
        return few_sample_model_for(plan)
    return model_for(plan)


_response_models: dict[str, ResponseModel] = {}


def response_model_for(plan: Plan) -> ResponseModel:
    """Return the plan's response model. A worker process keeps the last one between its tasks."""
    key = f"{plan.root} {plan.spec.model_dump_json()} {plan.source_hashes()}"
    return get_or_build(_response_models, key, lambda: ResponseModel(plan), max_size=1)
