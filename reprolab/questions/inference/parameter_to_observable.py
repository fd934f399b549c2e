"""The parameter-to-observable map of a model, with its derivatives by adjoint solves.

The parameter is the latent vector z, which has a Gaussian prior and determines the model's inputs
m. The model solves for its state u, and a sparse matrix takes u to the observed values. The map
returns residuals: predicted minus observed values, divided by the noise's standard deviation. The
misfit is half their sum of squares. Arrays have one row for each sample.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.inputs.latent import LatentGaussian
from reprolab.model.interface import HasStateGradients
from reprolab.model.results import BatchResult

JACOBIAN_BLOCK_ROWS = 128  # a choice that bounds the memory of one batch of adjoint solves


class ParameterToObservable:
    """The map from z to the residuals `matrix @ u - data`. They are NaN if the solve fails.

    Both `matrix` and `data` are already divided by the noise. Solves, adjoint solves and failures
    are added to `counts`.

    With `predict`, which maps latent vectors to approximate states, u is one Newton step from that
    prediction instead of a converged solution. Derivatives are computed as if u were a solution.
    They only guide the proposals of MCMC, so their error does not bias it.
    """

    def __init__(
        self,
        model: HasStateGradients,
        prior: LatentGaussian,
        matrix: csr_array,
        data: Array,
        counts: Counter[str],
        predict: Callable[[Array], Array] | None = None,
    ) -> None:
        self._model = model
        self._prior = prior
        self._matrix = matrix
        self._transposed = csr_array(matrix.T)
        self._data = data
        self._counts = counts
        self._predict = predict
        self._initial_guess: Array | None = None
        self.last_failure = ""  # the reason why the latest unsolved sample has no solution

    def start_near(self, state: Array | None) -> None:
        """Start all solves from this state, so that none depends on those before it."""
        self._initial_guess = state

    def __call__(self, latent: Array) -> tuple[Array, Array]:
        """Return the residuals and the states."""
        u = self._solve(latent).u
        return self._residuals(u), u

    def gradients(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the states, and the misfit's gradient with respect to z.

        The adjoint solve gives the gradient with respect to m, which `prior.vjp` converts.
        """
        result = self._solve(latent, self._misfit_gradient_in_state)
        self._counts["adjoints"] += len(latent)
        return self._residuals(result.u), result.u, self._prior.vjp(latent, result.gradients)

    def jacobian(self, latent: Array, state: Array) -> Iterator[Array]:
        """Yield the residuals' Jacobian in blocks of rows, at one latent vector and its state.

        It raises a SolveError if the adjoint solves fail.
        """
        m = self._prior.inputs(latent[None])
        for start in range(0, len(self._data), JACOBIAN_BLOCK_ROWS):
            observed_rows = self._matrix[start : start + JACOBIAN_BLOCK_ROWS].toarray()
            self._counts["adjoints"] += len(observed_rows)
            (block,) = self._model.jacobians(m, state[None], observed_rows)
            yield self._prior.vjp(latent[None], block)

    def _residuals(self, u: Array) -> Array:
        return np.asarray((self._matrix @ u.T).T - self._data)

    def _misfit_gradient_in_state(self, m: Array, u: Array) -> Array:
        return np.asarray((self._transposed @ self._residuals(u).T).T)

    def _solve(
        self, latent: Array, state_gradient: Callable[[Array, Array], Array] | None = None
    ) -> BatchResult:
        predict = self._predict
        # The model calls `predictor` with a boolean mask of the samples that need a prediction.
        predictor = None if predict is None else lambda mask: predict(latent[mask])
        m = self._prior.inputs(latent)
        result = self._model.try_solve(m, state_gradient, self._initial_guess, predictor)
        self._counts["solves"] += len(result.tried)
        if result.failed:
            self._counts["failures"] += len(result.failed)
        # A sample is refused, and not counted as tried, if its inputs make the problem ill-posed.
        if reasons_by_row := result.failed or result.refused:
            self.last_failure = reasons_by_row[max(reasons_by_row)]
        return result
