"""A network followed by its reduced corrector, as a model between the network and the solves.

The reduced corrector improves a prediction of the state u by steps that need only residuals of the
PDE. It *rejects* a sample on which those steps diverge, or which lies outside its basis. Such a
sample is solved, so that the model is a fixed function of the inputs m.

Its states must never start an exact solve: if the PDE has several solutions, the network would then
choose among them.

Costs are nominal microseconds, which follow from sizes and are never timed. Arrays have a row for
each sample.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.model.interface import Model
from reprolab.study.models import get_or_build, model_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.runs import Run

if TYPE_CHECKING:
    from reprolab.model.reduced import ReducedCorrector

# Both are choices.
_TRIAL_SAMPLES = 128
_TRIAL_BATCH_SIZE = 32


class Approximation(NamedTuple):
    """The corrected network's results. They are NaN where a rejected sample has no solution."""

    u: Array
    quantities: Array
    is_solved: Array  # whether the sample was rejected, and so given to the solver


class CorrectedNetwork:
    """The predictions of a network, improved by a reduced corrector. It is a `LowFidelityModel`.

    `predict` maps m to u, and may raise an InputError for inputs that the network cannot take.
    `seed` chooses the samples on which the corrector is tried before its first use.
    """

    def __init__(
        self,
        model: Model,
        predict: Callable[[Array], Array],
        corrector: "ReducedCorrector",
        seed: int = 0,
    ) -> None:
        self._model = model
        self._predict = predict
        self._corrector = corrector
        self._seed = seed

    @cached_property
    def solve_cost(self) -> float:
        """The mean cost of one sample, including the solves of the rejected ones."""
        return float(self._corrector.cost + self._rejected_fraction() * self._model.solve_cost)

    def evaluate(self, m: Array) -> Array:
        """Return the quantities, as (samples, quantities)."""
        return self.approximate(m).quantities

    def approximate(self, m: Array) -> Approximation:
        """Correct the predictions, and solve the samples that the corrector rejects."""
        u, quantities, is_accepted = self._improve(m, self._predictions(m))
        is_solved = ~is_accepted & np.isfinite(m).all(axis=1)
        if is_solved.any():
            solutions = self._model.solve_where_possible(m[is_solved], with_quantities=True)
            u[is_solved], quantities[is_solved] = solutions.u, solutions.quantities
        return Approximation(u, quantities, is_solved)

    def _rejected_fraction(self) -> float:
        """Correct some random samples. Every process draws the same ones, so all decide alike."""
        prior = self._model.prior
        accepted = 0
        for indices in batched(range(_TRIAL_SAMPLES), _TRIAL_BATCH_SIZE):
            m = prior.transforms.apply(prior.draw(self._seed, "fit", indices))
            accepted += int(self._improve(m, self._predictions(m))[2].sum())
        return 1 - accepted / _TRIAL_SAMPLES

    @np.errstate(all="ignore")
    def _predictions(self, m: Array) -> Array:
        """Return the network's states, with NaN for the samples that it cannot take."""
        try:
            return self._predict(m)
        except InputError:  # as far out in a tail, where a transform cannot be inverted
            if len(m) == 1:
                return np.full((1, self._model.states.size), np.nan)
            return np.vstack([self._predictions(row[None]) for row in m])

    def _improve(self, m: Array, predictions: Array) -> tuple[Array, Array, Array]:
        """Return the states and the quantities, which are NaN if rejected, and which are not."""
        u = np.full(predictions.shape, np.nan)
        quantities = np.full((len(m), len(self._model.quantity_names)), np.nan)
        rows = np.flatnonzero(np.isfinite(m).all(axis=1) & np.isfinite(predictions).all(axis=1))
        if len(rows):
            result = self._corrector.improve(m[rows], predictions[rows])
            u[rows[result.accepted]] = result.u[result.accepted]
            quantities[rows[result.accepted]] = result.quantities[result.accepted]
        return u, quantities, np.isfinite(u).all(axis=1)


_loaded: dict[str, CorrectedNetwork] = {}  # a worker keeps the latest one between its tasks


def corrected_network_for(plan: Plan) -> CorrectedNetwork | None:
    """Return a case's corrected network, or None if it has no reduced corrector."""
    if not (isinstance(plan, TrainedCase) and plan.reduced_corrector):
        return None
    model = model_for(plan)

    def build() -> CorrectedNetwork:
        predictor = predictor_for(plan)
        corrector = predictor.reduced_corrector_for(model)
        assert corrector is not None
        return CorrectedNetwork(model, predictor.network.predict, corrector, plan.spec.data.seed)

    return get_or_build(_loaded, f"{id(model)} {plan.source_hashes()}", build, max_size=1)


def has_reduced_corrector(run: Run) -> bool:
    return bool(run.training) and run.params.get("network.reduced_corrector", "").lower() == "true"
