"""Computes Monte Carlo samples on a worker, with a model and a network that approximates it.

A sample's random variables w are transformed into the model's inputs m. A solve gives the *state* u
(the discrete PDE solution) and the scalar *quantities* of interest. The network predicts both, and
its predictions serve as control variates. Arrays have one row for each sample.

The *calibration* is a dictionary of arrays that is computed once, and shared by all workers:

- `centre`, a typical state, which is subtracted from all states to limit cancellation in sums;
- `edges`, (quantities, edges), histogram edges, to whose range the predictions are also clipped;
- `costs`, the nominal costs of a solve and of a prediction, as `CostModel.to_array` gives them;
- whatever is needed by `SobolSampler`, which draws the samples from scrambled Sobol sequences, and
  by `NetworkControl`, which evaluates the network as a control variate.
"""

import math
import time
from typing import TYPE_CHECKING, Literal

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.inputs.random_streams import generator
from reprolab.model.interface import HasCoarserModel, HasState, LowFidelityModel
from reprolab.questions.corrected_network import CorrectedNetwork
from reprolab.questions.propagation import tallies
from reprolab.questions.propagation.allocation import CostModel
from reprolab.questions.propagation.control_variates import (
    Calibration,
    NetworkControl,
    network_control,
)
from reprolab.sampling.draws import SobolSampler, leading_modes
from reprolab.study.samples.failures import FailedSample, describe_inputs

if TYPE_CHECKING:
    from reprolab.operators.trained_network import TrainedNetwork

# A model of middle fidelity: a coarser mesh, or the network followed by its reduced corrector.
type MiddleKind = Literal["coarser", "reduced"]

# Both are choices. Neither affects the validity of an estimate.
_MAX_TYPICAL_STATE_ATTEMPTS = 16  # if all fail, the first round of solves will report why
_PILOT_BATCHES = 16  # of predictions, from which the edges are chosen


class Sampler:
    """Solves and predicts batches of samples. Without a network, all predictions are 0.

    A `corrected` network is offered as a model of middle fidelity.
    """

    def __init__(
        self,
        model: HasState,
        network: "TrainedNetwork | None",
        seed: int,
        calibration: Calibration,
        corrected: CorrectedNetwork | None = None,
    ) -> None:
        self.model = model
        self._corrected = corrected
        self.seed = seed
        self.calibration = calibration
        self.draws = SobolSampler(model.prior, calibration)
        self.solve_seconds = math.inf  # the time of one solve, in the fastest batch so far
        self._control = None if network is None else network_control(model, self.draws, network)

    @property
    def has_network(self) -> bool:
        return self._control is not None

    @property
    def control(self) -> NetworkControl:
        if self._control is None:
            raise ValueError("there is no network")
        return self._control

    def middle_model(self, kind: MiddleKind) -> LowFidelityModel:
        """Return the model of this kind, or raise an InputError if there is none."""
        if kind == "reduced" and self._corrected:
            return self._corrected
        if kind == "coarser" and isinstance(self.model, HasCoarserModel):
            return self.model.coarser()
        raise InputError(f"the model has no {kind} version")

    def solve(self, w: Array, labels: list[str]) -> tuple[Array, Array, dict[int, FailedSample]]:
        """Return the centred states, the quantities, and the samples with no solution by row.

        `labels` name the samples in messages. A quantity that is not finite although its sample
        has a solution raises an InputError.
        """
        start = time.perf_counter()
        m = self.model.prior.transforms.apply(w)
        solutions = self.model.solve_where_possible(m, with_quantities=True)
        self.solve_seconds = min(self.solve_seconds, (time.perf_counter() - start) / len(w))

        is_invalid = ~np.isfinite(solutions.quantities)
        is_invalid[list(solutions.failures)] = False
        for name, by_sample in zip(self.model.quantity_names, is_invalid.T, strict=True):
            if by_sample.any():
                raise InputError(
                    f"evaluation.quantities.{name}: not finite on {labels[by_sample.argmax()]}. "
                    "Check its expression for a division by zero, or a root or logarithm of a "
                    "negative number."
                )
        failed = {
            row: FailedSample(labels[row], describe_inputs(self.model, m[row]), cause)
            for row, cause in sorted(solutions.failures.items())
        }
        return solutions.u - self.calibration["centre"], solutions.quantities, failed

    def predict(self, w: Array) -> tuple[Array, Array]:
        """Return the network's centred states and its quantities."""
        if not (self.has_network and len(w)):
            states = np.zeros((len(w), self.model.states.size))
            return states, np.zeros((len(w), len(self.model.quantity_names)))
        quantities, states = self.control.predict(w, self.calibration)
        return states, tallies.clip_outliers(quantities, self.calibration["edges"])

    def predict_rows(self, rows: Array) -> tuple[Array, Array]:
        """Predict at rows from `control.draw_rows`, which is the fast way for many samples.

        These rows hold Gaussian variables, in a form that suits the network, in place of w. Return
        the sums of the centred states and of their squares as (2, state size), and the quantities.
        """
        quantities, state_sums = self.control.predict_rows(rows, self.calibration)
        return state_sums, tallies.clip_outliers(quantities, self.calibration["edges"])


def calibrate(model: HasState, network: "TrainedNetwork | None", seed: int) -> dict[str, Array]:
    """Compute the calibration that a `Sampler` of this model and network needs."""
    calibration = leading_modes(model.prior)  # the random fields' main Karhunen-Loeve modes
    if network is None:
        centre = _typical_state(model, seed)
        costs = CostModel(model.solve_cost)
        pilot = np.zeros((2, len(model.quantity_names)))  # all predictions are 0
    else:
        control = network_control(model, SobolSampler(model.prior, calibration), network)
        calibration |= control.calibrate(seed)
        centre = network.output_mean  # the mean of the training solutions
        # `first_chunk` is the first round's number of predictions for each Sobol sequence.
        costs = CostModel(model.solve_cost, control.prediction_cost, control.first_chunk)
        pilot = _pilot_predictions(control, calibration, seed)
    edges = tallies.choose_edges(pilot)
    return calibration | {"edges": edges, "centre": centre, "costs": costs.to_array()}


def _pilot_predictions(control: NetworkControl, calibration: Calibration, seed: int) -> Array:
    """Return the quantities that the network predicts for some random samples."""
    random = generator(seed, "edges", 0, 0)  # The name and the zeros select an independent stream.
    # `draw_rows` maps `dimensions` standard normal variables to a sample, and draws any others.
    shape = min(control.batch_size, control.first_chunk), control.dimensions
    batches = []
    for _ in range(_PILOT_BATCHES):
        rows = control.draw_rows(random.standard_normal(shape), random)
        quantities, _ = control.predict_rows(rows, calibration)
        batches.append(quantities)
    return np.vstack(batches)


def _typical_state(model: HasState, seed: int) -> Array:
    """Return the state of the first random sample that has one, or else zeros."""
    for index in range(_MAX_TYPICAL_STATE_ATTEMPTS):
        # "fit" names a sequence of random numbers, and `index` selects one sample of it.
        solutions = model.solve_where_possible(model.prior.sample(seed, "fit", [index]))
        if not solutions.failures:
            return np.asarray(solutions.u[0])
    return np.zeros(model.states.size)
