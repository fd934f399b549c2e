"""The squared relative error in the H1 norm, which counts gradients as well as values.

Fitting derivatives is Sobolev training (Czarnecki, Osindero, Jaderberg, Swirszcz and Pascanu,
NeurIPS 2017). The norm is that of `evaluation.norm: H1`, in which lengths are measured in units of
the domain's longest side. In a transient problem, its squares are summed over the saved times.
"""

import numpy as np
from scipy.sparse import diags_array

from reprolab.base.arrays import Array
from reprolab.fem.engine.norms import Norm
from reprolab.fem.model import FemModel


class H1Error:
    """Maps predictions of solved samples to |predicted - u|^2 / |u - reference level|^2."""

    def __init__(self, model: FemModel, units: Array) -> None:
        self._model = model
        self._units = units
        norm = Norm("H1", model.system)
        # Give a uniform state its Euclidean norm. The states then weigh as they do in `units`.
        factors = np.sqrt([state.size for state in norm.states]) / norm.norms_of_ones
        self._gram = (diags_array(norm.states.repeat_per_entry(factors**2)) @ norm.gram).tocsr()

    def squared_sizes(self, m: Array, u: Array, sizes: Array) -> Array:
        """Return the denominators. The Euclidean `sizes` stand in where a state is uniform."""
        squared_norms, _ = self.squared_norms(u - self._model.reference_states(m, u))
        return np.asarray(np.maximum(squared_norms, sizes**2))

    def __call__(self, predicted: Array, u: Array, squared_sizes: Array) -> tuple[Array, Array]:
        squared_norms, products = self.squared_norms(predicted - u)
        return squared_norms / squared_sizes, products * (2 / squared_sizes[:, None])

    def squared_norms(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's squared norm, and half the gradient of that."""
        scaled = rows / self._units
        products = np.empty_like(scaled)
        if self._model.is_transient:
            for frame in self._model.states.entries_by_time:
                products[:, frame] = scaled[:, frame] @ self._gram
        else:
            products[:] = scaled @ self._gram
        return np.einsum("ij,ij->i", scaled, products), products / self._units
