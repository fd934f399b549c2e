"""The posterior of a model's inputs, in the form that the MCMC samplers in `chains/` need.

The samplers move a latent vector z with a Gaussian prior. It determines the inputs' random
variables w, and the inputs m are a transform of w. The model solves for the state u, and the
observations are a linear function of u plus independent Gaussian noise.

The likelihood can get u by three methods: "exact" solves the model, "plain" takes a neural
network's prediction, and "corrected" improves that prediction by one Newton step. The study reports
the "exact" posterior, and samples the other two only for comparison.
"""

import zlib
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.sparse import csr_array, diags_array

from reprolab.base.arrays import Array
from reprolab.inputs.latent import LatentGaussian
from reprolab.inputs.random_streams import generator
from reprolab.model.interface import HasStateGradients
from reprolab.questions.corrected_network import CorrectedNetwork
from reprolab.questions.inference.chains.target import Arrays, ForwardMap, SurrogateMap
from reprolab.questions.inference.moved_forward_maps import (
    MovedNetworkMap,
    MovedParameterToObservable,
)
from reprolab.questions.inference.moving_sensors import MovingSensors
from reprolab.questions.inference.network_forward_map import NetworkForwardMap
from reprolab.questions.inference.parameter_to_observable import ParameterToObservable
from reprolab.questions.inference.traced import traced_entries
from reprolab.study.work_cache import WorkCache

if TYPE_CHECKING:  # importing it loads torch, which a study without a network does not need
    from reprolab.operators.trained_network import TrainedNetwork

type Method = Literal["exact", "corrected", "plain"]

_PROPOSAL_COST = 1000  # nominal microseconds of the HMC on the network that makes one proposal


class Posterior:
    """The posterior given observations of a model's state. It implements `chains.target.Target`.

    `forward` maps z to the *scaled residuals*: predicted minus observed values, divided by `noise`.

    Parameters
    ----------
    model
        Supplies the prior, the solves and the adjoint solves.
    observation_matrix : (observations, state size) sparse array
        Maps u to the predicted observations. If the shape varies, `MovingSensors` take its place.
    values, noise : (observations,) arrays
        The observed values, and the standard deviation of each one's noise.
    cache
        Holds the results of the samplers' earlier computations.
    seed
        Determines all random numbers, together with the method.
    method
        How the likelihood gets u.
    load_network
        Returns the trained network. Only delayed acceptance and the inexact methods call it.
    corrected
        The network with its reduced corrector, which can screen proposals.
    """

    def __init__(
        self,
        model: HasStateGradients,
        observation_matrix: csr_array | MovingSensors,
        values: Array,
        noise: Array,
        cache: WorkCache,
        seed: int,
        method: Method = "exact",
        load_network: "Callable[[], TrainedNetwork] | None" = None,
        corrected: CorrectedNetwork | None = None,
    ) -> None:
        self._model = model
        self._corrected = corrected
        self._cache = cache
        self._seed = seed
        self._method = method
        self._load_network = load_network
        self._sensors = (  # which give the predicted observations over their noise
            observation_matrix.scaled(1 / noise)
            if isinstance(observation_matrix, MovingSensors)
            else csr_array(diags_array(1 / noise) @ observation_matrix)
        )
        self._scaled_values = values / noise
        self._traced_entries = np.concatenate(traced_entries(model.inputs))
        self.prior = LatentGaussian(model.prior)
        self.counts = Counter[str]()  # of solves, adjoint solves, predictions and failures
        self.forward = self._make_forward_map()

    def surrogate(self, directions: Array) -> SurrogateMap:
        """Return the network's scaled residuals as a function of x, where z = x @ directions."""
        return self._network_map.on_subspace(directions)

    def screen(self, latent: Array) -> Array:
        """Return the scaled residuals of the network with its reduced corrector."""
        assert self._corrected is not None
        m = self.prior.inputs(latent)
        approximation = self._corrected.approximate(m)
        self.counts.update(predictions=len(latent), solves=int(approximation.is_solved.sum()))
        if isinstance(self._sensors, MovingSensors):
            return np.asarray(self._sensors.read(m, approximation.u).values - self._scaled_values)
        return np.asarray((self._sensors @ approximation.u.T).T - self._scaled_values)

    @property
    def screen_cost(self) -> float:
        assert self._corrected is not None
        return (_PROPOSAL_COST + self._corrected.solve_cost) / self._model.solve_cost

    def outputs(self, latent: Array, states: Array) -> tuple[Array, Array]:
        """Return the values stored for every draw, and those kept only as means and variances.

        `latent` has a row z for each draw, and `states` a row u. The first result holds a few
        chosen (*traced*) entries of m, followed by the quantities of interest. The second holds
        w, m and u. The quantities and u are included only if `states` are exact solutions.
        """
        w = self.prior.raw_values(latent)
        m = self.prior.transforms.apply(w)
        traced_inputs = m[:, self._traced_entries]
        if self._method != "exact" or not states.size:
            return traced_inputs, np.hstack([w, m])
        if self._model.quantities_need_solve:  # They depend on time steps that u does not store.
            self.counts["solves"] += len(latent)
        quantities = self._model.quantities_at(m, states)
        return np.hstack([traced_inputs, quantities]), np.hstack([w, m, states])

    def stored(self, name: str) -> Arrays:
        """Return the arrays of the samplers' earlier computation of this name."""
        return self._cache.arrays(name)

    def random(self, name: str) -> np.random.Generator:
        """Return a reproducible generator, which is independent for each name and method."""
        return generator(self._seed, "chains", zlib.crc32(f"{self._method}/{name}".encode()))

    def _make_forward_map(self) -> ForwardMap:
        if self._method == "plain":
            return self._network_map
        predict = self._network_map.predict_states if self._method == "corrected" else None
        others = self._scaled_values, self.counts, predict
        if isinstance(self._sensors, MovingSensors):
            return MovedParameterToObservable(self._model, self.prior, self._sensors, *others)
        return ParameterToObservable(self._model, self.prior, self._sensors, *others)

    @cached_property
    def _network_map(self) -> NetworkForwardMap:
        if self._load_network is None:
            raise ValueError("this sampler or method needs a network, and the posterior has none")
        network, data = self._load_network(), self._scaled_values
        if isinstance(self._sensors, MovingSensors):
            return MovedNetworkMap(network, self.prior, self._sensors, data, self.counts)
        return NetworkForwardMap(network, self.prior, self._sensors, data, self.counts)
