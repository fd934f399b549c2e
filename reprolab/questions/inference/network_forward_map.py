"""A trained neural network as the forward map of an inverse problem, with its derivatives.

The latent vector z has a Gaussian prior. It determines the *raw values* w, of which the PDE's
inputs m are transforms, such as m = exp(w). The network encodes w, or m if it was trained on m, by
an affine map. It applies its trainable core, and decodes the result to a state u (the solution) by
another affine map. The residuals are the predicted minus the observed values, divided by the
noise's standard deviation. The caller has already divided `matrix` and `data` by it.

Arrays have one row for each sample. A vjp is a vector-Jacobian product, and its vector is called
the cotangent.
"""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.inputs.latent import LatentGaussian
from reprolab.questions.inference.chains.target import Linearization, SurrogateMap, no_columns
from reprolab.questions.inference.parameter_to_observable import JACOBIAN_BLOCK_ROWS

if TYPE_CHECKING:  # importing it loads torch, which a study without a network does not need
    from reprolab.operators.trained_network import TrainedNetwork


class NetworkForwardMap:
    """The `ForwardMap` whose residuals are `matrix @ u - data`, for the network's prediction u.

    `ForwardMap` is the protocol through which the MCMC samplers call it. `matrix` takes u to the
    observed values.

    The decoder is multiplied by `matrix` once, so the residuals need no whole state. Where the
    protocol asks for states, the methods return an array with no columns. Each prediction adds 1
    to `counts["predictions"]`.
    """

    last_failure = ""  # a prediction cannot fail

    def __init__(
        self,
        network: "TrainedNetwork",
        prior: LatentGaussian,
        matrix: csr_array,
        data: Array,
        counts: Counter[str],
    ) -> None:
        self._network = network
        self._prior = prior
        self._counts = counts
        # The residuals are (the core's output) @ decoder.T + offset.
        self._decoder = matrix @ network.decoding_matrix.T
        self._offset = matrix @ network.output_mean - data

    def start_near(self, state: Array | None) -> None:
        """Do nothing, because a network needs no initial guess."""

    def __call__(self, latent: Array) -> tuple[Array, Array]:
        residuals, _ = self._linearize(latent)
        return residuals, no_columns(len(latent))

    def gradients(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the empty states, and the gradient of |residuals|^2 / 2 by z."""
        residuals, vjp = self._linearize(latent)
        return residuals, no_columns(len(latent)), vjp(residuals)

    def jacobian(self, latent: Array, state: Array) -> Iterator[Array]:
        """Yield the Jacobian of one sample's residuals with respect to z, in blocks of rows."""
        observations = len(self._offset)
        for start in range(0, observations, JACOBIAN_BLOCK_ROWS):
            rows = min(JACOBIAN_BLOCK_ROWS, observations - start)
            _, vjp = self._linearize(np.tile(latent, (rows, 1)))
            yield vjp(np.eye(rows, observations, start))

    def predict_states(self, latent: Array) -> Array:
        """Return the whole predicted states u."""
        self._counts["predictions"] += len(latent)
        w = self._prior.raw_values(latent)
        return self._network.predict(self._prior.transforms.apply(w), w)

    def on_subspace(self, directions: Array) -> SurrogateMap:
        """Return the map from coordinates x, with z = x @ directions, to residuals and a vjp."""
        input_names = self._prior.transforms.inputs.names
        # The encoding is affine in z if w is, and if the network takes each input's w unchanged.
        if self._prior.is_affine and all(map(self._network.input.equals_w, input_names)):
            return self._on_subspace_with_affine_encoding(directions)
        return self._on_subspace_with_whole_inputs(directions)

    def _on_subspace_with_whole_inputs(self, directions: Array) -> SurrogateMap:
        def linearize(x: Array) -> Linearization:
            residuals, vjp = self._linearize(x @ directions)
            return residuals, lambda cotangent: vjp(cotangent) @ directions.T

        return linearize

    def _on_subspace_with_affine_encoding(self, directions: Array) -> SurrogateMap:
        """Fold the encoding into one small matrix, so that whole inputs are never formed."""
        origin = self._network.encode(self._prior.raw_values(np.zeros((1, directions.shape[1]))))
        encoded_directions = self._network.encode(self._prior.raw_values(directions)) - origin

        def linearize(x: Array) -> Linearization:
            residuals, vjp = self._linearize_core(origin + x @ encoded_directions)
            return residuals, lambda cotangent: vjp(cotangent) @ encoded_directions.T

        return linearize

    def _linearize(self, latent: Array) -> Linearization:
        """Return the residuals, and their vjp with respect to z."""
        w = self._prior.raw_values(latent)
        residuals, core_vjp = self._linearize_core(self._network.encode(w))

        def vjp(cotangent: Array) -> Array:
            w_gradient = self._network.encode_vjp(w, core_vjp(cotangent))
            return self._prior.vjp(latent, w_gradient, by_inputs=False)  # from w, not m, to z

        return residuals, vjp

    def _linearize_core(self, encoded: Array) -> Linearization:
        """Return the residuals, and their vjp with respect to the core's input."""
        self._counts["predictions"] += len(encoded)
        output, core_vjp = self._network.linearize_core(encoded)
        residuals = output @ self._decoder.T + self._offset
        return residuals, lambda cotangent: core_vjp(cotangent @ self._decoder)
