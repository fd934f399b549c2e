"""The forward maps of a body whose shape varies, where no fixed matrix gives the observations.

They are those of `parameter_to_observable.py` and `network_forward_map.py`, with `MovingSensors` in
place of the matrix. The latent vector z has a Gaussian prior, and determines the raw values w and
the inputs m. Residuals are predicted minus observed values. The caller has divided the sensors and
the data by the noise. A vjp is a vector-Jacobian product.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.inputs.latent import LatentGaussian
from reprolab.model.interface import HasStateGradients
from reprolab.model.results import BatchResult
from reprolab.questions.inference.chains.target import Linearization, SurrogateMap
from reprolab.questions.inference.moving_sensors import MovingSensors, Readings
from reprolab.questions.inference.network_forward_map import NetworkForwardMap
from reprolab.questions.inference.parameter_to_observable import (
    JACOBIAN_BLOCK_ROWS,
    ParameterToObservable,
)

if TYPE_CHECKING:  # importing it loads torch, which a study without a network does not need
    from reprolab.operators.trained_network import TrainedNetwork


class MovedParameterToObservable(ParameterToObservable):
    """The exact map. A shape that leaves a sensor outside the body counts as a failed solve.

    Such a failure is also counted under "outside/" and the number of the observation.
    """

    def __init__(
        self,
        model: HasStateGradients,
        prior: LatentGaussian,
        sensors: MovingSensors,
        data: Array,
        counts: Counter[str],
        predict: Callable[[Array], Array] | None = None,
    ) -> None:
        unused_matrix = csr_array((len(data), model.states.size))
        super().__init__(model, prior, unused_matrix, data, counts, predict)
        self._sensors = sensors

    def __call__(self, latent: Array) -> tuple[Array, Array]:
        u = self._solve(latent).u
        return self._read(self._prior.inputs(latent), u)[0], u

    def gradients(self, latent: Array) -> tuple[Array, Array, Array]:
        result = self._solve(latent, self._misfit_gradient_in_state)
        self._counts["adjoints"] += len(latent)
        m = self._prior.inputs(latent)
        residuals, readings = self._read(m, result.u)
        direct = self._sensors.input_gradients(m, residuals.ravel() @ readings.by_displacements)
        return residuals, result.u, self._prior.vjp(latent, result.gradients + direct)

    def jacobian(self, latent: Array, state: Array) -> Iterator[Array]:
        m = self._prior.inputs(latent[None])
        readings = self._sensors.read(m, state[None])
        for start in range(0, len(self._data), JACOBIAN_BLOCK_ROWS):
            rows = slice(start, start + JACOBIAN_BLOCK_ROWS)
            (block,) = self._model.jacobians(m, state[None], readings.by_states[rows].toarray())
            self._counts["adjoints"] += len(block)
            direct = self._sensors.input_gradients(m, readings.by_displacements[rows].toarray())
            yield self._prior.vjp(latent[None], block + direct)

    def _solve(
        self, latent: Array, state_gradient: Callable[[Array, Array], Array] | None = None
    ) -> BatchResult:
        """Count a shape that inverts a cell as a failed solve, so that the verdict reports it."""
        result = super()._solve(latent, state_gradient)
        self._counts.update(solves=len(result.refused), failures=len(result.refused))
        return result

    def _misfit_gradient_in_state(self, m: Array, u: Array) -> Array:
        readings = self._sensors.read(m, u)
        return np.reshape((readings.values - self._data).ravel() @ readings.by_states, u.shape)

    def _read(self, m: Array, u: Array) -> tuple[Array, Readings]:
        readings = self._sensors.read(m, u)
        residuals = readings.values - self._data
        for row in np.flatnonzero(~readings.is_inside.all(axis=1) & np.isfinite(u[:, 0])):
            residuals[row] = np.nan
            self._counts.update(["failures", f"outside/{np.argmin(readings.is_inside[row])}"])
            self.last_failure = self._sensors.describe_outside(readings.is_inside[row])
        return residuals, readings


class MovedNetworkMap(NetworkForwardMap):
    """The network's map. It never fails, so that it rules out no shape that is possible."""

    def __init__(
        self,
        network: "TrainedNetwork",
        prior: LatentGaussian,
        sensors: MovingSensors,
        data: Array,
        counts: Counter[str],
    ) -> None:
        unused_matrix = csr_array((len(data), len(network.output_mean)))
        super().__init__(network, prior, unused_matrix, data, counts)
        self._sensors = sensors
        self._data = data

    def on_subspace(self, directions: Array) -> SurrogateMap:
        return self._on_subspace_with_whole_inputs(directions)

    def _linearize(self, latent: Array) -> Linearization:
        self._counts["predictions"] += len(latent)
        network = self._network
        w = self._prior.raw_values(latent)
        m = self._prior.transforms.apply(w)
        output, core_vjp = network.linearize_core(network.encode(w))
        u = network.output_mean + output @ network.decoding_matrix
        readings = self._sensors.read(m, u)

        def vjp(cotangent: Array) -> Array:
            by_states = np.reshape(cotangent.ravel() @ readings.by_states, u.shape)
            by_w = network.encode_vjp(w, core_vjp(by_states @ network.decoding_matrix.T))
            by_m = self._sensors.input_gradients(m, cotangent.ravel() @ readings.by_displacements)
            through_states = self._prior.vjp(latent, by_w, by_inputs=False)
            return np.asarray(through_states + self._prior.vjp(latent, by_m))

        return readings.values - self._data, vjp
