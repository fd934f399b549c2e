"""The objective and the constraints on a fixed set of samples, as a function of the design x.

This is the sample average approximation of a stochastic program. A *response* is an expression with
a value in each scenario (a sample of the random inputs), and a *term* is a statistic of a response.
The `formulation` combines the terms into the objective and the constraints. x lies in the unit box,
and `raw_values(x)` gives the design inputs between the user's bounds.

A neural network that predicts the PDE's solution can serve as a control variate for the terms and
their gradients alike:

    estimate = solves on n scenarios + (predictions on many scenarios - predictions on those n).

The network's reduced corrector may improve all of those predictions.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.questions.design.optimizers.points import DesignPoint
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator, batch_key
from reprolab.questions.design.optimum.predictor_choice import corrector_pays
from reprolab.questions.design.optimum.responses import SampledResponses, ScenarioBatch, is_solved
from reprolab.questions.design.optimum.scenarios import NOMINAL, SEARCH
from reprolab.questions.design.optimum.statistics import (
    CONSTANT_RELATIVE_STD,
    TermEstimates,
    design_point,
    is_undersampled,
    smoothed_terms,
)

_CHECKPOINT_VERSION = 2  # enters the checkpoints' keys; those of version 1 lack "spreads"


@dataclass(frozen=True)
class WeightedScenarios:
    """A batch of scenarios, with weights that add up to 1."""

    batch: ScenarioBatch
    weights: Array

    @classmethod
    def first(cls, count: int) -> Self:
        """Return the first scenarios of the random sequence for optimizing, equally weighted."""
        return cls(ScenarioBatch(SEARCH, np.arange(count)), np.full(count, 1 / count))

    @classmethod
    def nominal(cls) -> Self:
        """Return the one scenario in which each random input is at its median."""
        return cls(ScenarioBatch(NOMINAL, np.arange(1)), np.ones(1))

    @property
    def resolution(self) -> float:
        """The number of equally weighted samples at which each has this set's smallest weight."""
        return float(1 / self.weights.min())

    def without(self, numbers: Collection[int]) -> Self:
        is_kept = ~np.isin(self.batch.numbers, list(numbers))
        batch = replace(self.batch, numbers=self.batch.numbers[is_kept])
        weights = self.weights[is_kept]
        return replace(self, batch=batch, weights=weights / weights.sum())

    def predicted(self, is_corrected: bool = False) -> Self:
        """Return the same scenarios, to be evaluated by the network, and perhaps its corrector."""
        batch = replace(self.batch, is_predicted=True, is_corrected=is_corrected)
        return replace(self, batch=batch)

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class DesignEstimate:
    """The terms at one design, with diagnostics. Network errors are infinite unless measured.

    They are those of the corrected predictions if the estimate `favours_corrector`.
    """

    terms: TermEstimates  # with gradients by x
    network_error_stds: Array  # the standard deviation of the network's error in each response
    network_misfit: float  # see `_network_misfit`
    favours_corrector: bool  # whether the reduced corrector pays at this design
    is_undersampled: bool  # whether a few samples make up some response's variance
    failed_numbers: Array  # the scenarios that gave no finite responses


class _Comparison(NamedTuple):
    """Predictions in the solved scenarios: their terms, and their errors."""

    terms: TermEstimates
    error_stds: Array
    misfit: float


class SampleAverage:
    """A function from x to a `DesignPoint`: the objective and the constraints, with gradients.

    Parameters
    ----------
    evaluator
        Computes the responses in batches of scenarios, and stores *checkpoints*: results on disk,
        from which an interrupted optimization resumes.
    control_samples
        The number of predictions for the control variate, or 0 for none.
    measures_network
        Whether to compare the network with the solves. A control variate implies it.
    uses_corrector
        Whether the control variate's predictions are improved by the reduced corrector.
    """

    def __init__(
        self,
        evaluator: DesignEvaluator,
        scenarios: WeightedScenarios,
        control_samples: int = 0,
        measures_network: bool = False,
        uses_corrector: bool = False,
    ) -> None:
        self.scenarios = scenarios
        self.control_samples = control_samples
        self.uses_corrector = uses_corrector
        self._evaluator = evaluator
        self._responses = evaluator.responses
        self._measures_network = measures_network or bool(control_samples)

    def __call__(self, x: Array) -> DesignPoint:
        return self.design_point(self.estimate(x).terms, x)

    def design_point(self, terms: TermEstimates, x: Array) -> DesignPoint:
        """Combine the terms into the objective and the constraints.

        `has_arbitrary_zero` flags those that a choice of unit would shift, such as a temperature.
        Their scale is how much they change with the design, and not their magnitude.
        """
        responses = self._responses
        return design_point(responses.formulation, terms, x, responses.has_arbitrary_zero)

    def estimate(self, x: Array) -> DesignEstimate:
        """Estimate the terms. If that takes PDE solves, the result is kept as a checkpoint."""
        variables = self._responses.variables
        design = variables.raw_values(x)
        batch = self.scenarios.batch
        if batch.is_predicted:
            arrays = self._compute(design)
        else:
            key = (
                batch_key(design, batch),
                array_hash(self.scenarios.weights),
                self.control_samples,
                self._measures_network,
                _CHECKPOINT_VERSION,
                *(["corrected"] if self.uses_corrector else []),
            )
            arrays = self._evaluator.checkpointed(key, partial(self._compute, design))
        gradients = variables.gradients_by_x(arrays["gradients"])
        return DesignEstimate(
            TermEstimates(arrays["values"], gradients, arrays["spreads"]),
            network_error_stds=arrays["errors"],
            network_misfit=float(arrays["misfit"]),
            favours_corrector=bool(arrays.get("favours_corrector", False)),
            is_undersampled=bool(arrays["is_sparse"]),
            failed_numbers=arrays["unsolved"],
        )

    @np.errstate(all="ignore")
    def _compute(self, design: Array) -> dict[str, Array]:
        """Return the arrays of a checkpoint, for the raw values of the design inputs."""
        weights = self.scenarios.weights
        sampled, terms = self._sample(design, self.scenarios)
        error_stds = np.full(sampled.values.shape[1], np.inf)
        misfit, favours_corrector = np.inf, False
        if self._measures_network and np.isfinite(terms.values).all():
            used = best = plain = self._compare(design, sampled, is_corrected=False)
            pays = partial(corrector_pays, self._responses.corrector_cost, plain.misfit)
            if self.uses_corrector or pays(0):  # otherwise not even an exact corrector would
                corrected = self._compare(design, sampled, is_corrected=True)
                favours_corrector = pays(corrected.misfit)
                used = corrected if self.uses_corrector else plain
                best = corrected if favours_corrector else plain
            error_stds, misfit = best.error_stds, best.misfit
            if self.control_samples:
                many = WeightedScenarios.first(self.control_samples).predicted(self.uses_corrector)
                correction = self._sample(design, many)[1] - used.terms
                if np.isfinite(correction.values.sum() + correction.gradients.sum()):
                    terms += correction
                else:  # as when a response takes the root of a negative prediction
                    misfit = np.inf
        # `may_be_rare` marks responses such as max(q - 3, 0), which few scenarios may change.
        undersampled = is_undersampled(sampled.values, weights, self._responses.may_be_rare)
        return {
            "values": terms.values,
            "gradients": terms.gradients,
            "spreads": terms.response_stds,
            "errors": error_stds,
            "misfit": np.array(misfit),
            "favours_corrector": np.array(favours_corrector),
            "is_sparse": np.array(undersampled),
            "unsolved": self.scenarios.batch.numbers[~is_solved(sampled.values)],
        }

    def _compare(self, design: Array, solved: SampledResponses, is_corrected: bool) -> _Comparison:
        predicted, terms = self._sample(design, self.scenarios.predicted(is_corrected))
        misfit = _network_misfit(solved, predicted, self.scenarios.weights, is_corrected)
        return _Comparison(terms, (solved.values - predicted.values).std(axis=0), misfit)

    def _sample(
        self, design: Array, scenarios: WeightedScenarios
    ) -> tuple[SampledResponses, TermEstimates]:
        """Return the responses in each scenario, and the terms, with any CVaR made smooth."""
        sampled = self._evaluator.evaluate(design, scenarios.batch)
        formulation = self._responses.formulation
        terms = smoothed_terms(formulation, sampled.values, sampled.gradients, scenarios.weights)
        return sampled, terms


def _network_misfit(
    solved: SampledResponses, predicted: SampledResponses, weights: Array, is_corrected: bool
) -> float:
    """Return the worst ratio of the network's error to the spread, over responses and gradients.

    The error and the spread (of the solved values) are both standard deviations over the
    scenarios, so a constant bias does not count. A control variate multiplies the sampling error by
    this ratio. The bias of the corrector's gradients does count: they are not the derivatives of
    its values, and an optimizer stalls if the two disagree.
    """

    def std(vectors: Array, with_bias: bool = False) -> Array:
        """Reduce (scenarios, responses, components) to one number for each response."""
        centred = vectors if with_bias else vectors - np.tensordot(weights, vectors, 1)
        return np.asarray(np.sqrt(weights @ np.square(centred).sum(axis=2)))

    ratios = [0.0]
    for exact, approximate, with_bias in (
        (solved.values[..., None], predicted.values[..., None], False),
        (solved.gradients, predicted.gradients, is_corrected),
    ):
        spread = std(exact)
        varies = spread > CONSTANT_RELATIVE_STD * np.linalg.norm(exact.mean(axis=0), axis=1)
        ratios += (std(exact - approximate, with_bias) / spread)[varies].tolist()
    return float(np.nan_to_num(ratios, nan=np.inf).max())
