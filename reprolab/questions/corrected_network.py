"""A network followed by its reduced corrector, in the two roles that questions have for it.

The reduced corrector improves a prediction of the state u by steps that need only residuals of the
PDE. It *rejects* a sample on which those steps diverge, or which lies outside its basis.

1. Its states are the initial guesses of solves, which then need about one factorization. A solve
   still ends at the solver's tolerance, so its result does not depend on the guess.
2. It is a model of middle fidelity, between the network and the solves. Rejected samples are solved
   in this role, so that it is a fixed function of the inputs m which is accurate everywhere.

Costs are nominal microseconds, which follow from sizes and are never timed. Arrays have a row for
each sample.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ignore_warnings
from reprolab.model.interface import HasInitialGuesses, Model
from reprolab.study.models import get_or_build, model_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.runs import Run

if TYPE_CHECKING:
    from reprolab.model.reduced import ReducedCorrector

# All of these are choices.
_MAX_RELATIVE_COST = 0.5  # of the corrector over a solve; a more expensive one saves too little
_TRIAL_SAMPLES = 128
_TRIAL_BATCH_SIZE = 32
_COMPARED_SOLVES = 8
# Two solves of a sample agree if their distance is below this fraction of that between samples.
_AGREEMENT_TOLERANCE = 1e-3


class Approximation(NamedTuple):
    """The corrected network's results. They are NaN where a rejected sample has no solution."""

    u: Array
    quantities: Array
    is_solved: Array  # whether the sample was rejected, and so given to the solver


class _Trial(NamedTuple):
    rejected_fraction: float
    most_corrected: Array  # the m of the accepted samples whose predictions changed most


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
        return float(self._corrector.cost + self._trial.rejected_fraction * self._model.solve_cost)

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

    def starting_solves_of[M: Model](self, model: M) -> M:
        """Return `model`, a version of this one, with solves that start from corrected states."""
        is_cheap = self._corrector.cost <= _MAX_RELATIVE_COST * model.solve_cost
        if not (is_cheap and isinstance(model, HasInitialGuesses)):
            return model
        return model.with_initial_guesses(self._safe_guesses)

    def _safe_guesses(self, m: Array) -> list[Array | None]:
        return self._guesses(m) if self._finds_usual_solutions else [None] * len(m)

    def _guesses(self, m: Array) -> list[Array | None]:
        u, _, is_accepted = self._improve(m, self._predictions(m))
        return [state if accepted else None for state, accepted in zip(u, is_accepted, strict=True)]

    @cached_property
    def _finds_usual_solutions(self) -> bool:
        """Whether solves from the guesses end where the usual ones do.

        A PDE may have several solutions, as after buckling. The network is then worst where the
        usual solution jumps from one to another, so the test uses the most corrected samples.
        """
        model, m = self._model, self._trial.most_corrected
        if len(m) < 2 or not isinstance(model, HasInitialGuesses):
            return False
        with ignore_warnings():  # they would be stored with whichever task happened to come first
            usual = model.solve_where_possible(m)
            guessed = model.with_initial_guesses(self._guesses).solve_where_possible(m)
        rows = [row for row in range(len(m)) if row not in usual.failures]
        if usual.failures.keys() != guessed.failures.keys() or not rows:
            return False
        distances = np.linalg.norm(usual.u[rows] - guessed.u[rows], axis=1)
        spread = np.linalg.norm(usual.u[rows].std(axis=0))
        return bool(distances.max() <= _AGREEMENT_TOLERANCE * spread)

    @cached_property
    def _trial(self) -> _Trial:
        """Correct some random samples. Every process draws the same ones, so all decide alike."""
        prior = self._model.prior

        def inputs(indices: tuple[int, ...] | list[int]) -> Array:
            return prior.transforms.apply(prior.draw(self._seed, "fit", indices))

        def changes() -> Iterator[float]:
            for indices in batched(range(_TRIAL_SAMPLES), _TRIAL_BATCH_SIZE):
                m = inputs(indices)
                predictions = self._predictions(m)
                u, _, _ = self._improve(m, predictions)
                yield from np.linalg.norm(u - predictions, axis=1)

        sizes = np.fromiter(changes(), float)  # NaN for a rejected sample, which sorts last
        accepted = int(np.isfinite(sizes).sum())
        largest = np.argsort(-sizes)[: min(_COMPARED_SOLVES, accepted)].tolist()
        m = inputs(largest) if largest else np.zeros((0, self._model.inputs.size))
        return _Trial(1 - accepted / _TRIAL_SAMPLES, m)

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


def describe_initial_guesses(run: Run) -> str:
    """Return a sentence, after a space, on the reduced corrector's part in a run's solves."""
    if not has_reduced_corrector(run):
        return ""
    return (
        " Where it could save time, solves started from the reduced corrector's state, and "
        "converged to the usual tolerance."
    )
