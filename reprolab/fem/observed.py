"""The finite elements as a map from the latent vector to misfits, with its derivatives."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import batched

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.gradients import LinearGradients
from reprolab.fem.latent import Latent
from reprolab.fem.model import Model
from reprolab.fem.solvers import corrector

JACOBIAN_ROWS = 128  # in one block


class Observed:
    """`matrix @ u - data` are the residuals, in units of the noise. A failed solve gives NaN.

    With `predict`, u is one Newton step from its guess. The derivatives are then those of a
    solution that lay there, which is near enough to steer by.
    """

    def __init__(
        self,
        model: Model,
        latent: Latent,
        matrix: csr_array,
        data: Array,
        predict: Callable[[Array], Array] | None = None,
    ) -> None:
        self._model, self._latent, self._predict = model, latent, predict
        self._matrix, self._transposed, self._data = matrix, csr_array(matrix.T), data
        self.counts: Counter[str] = Counter()
        self.last_failure = ""
        self._near: Array | None = None

    def start_near(self, state: Array | None) -> None:
        """One start for all solves keeps each a function of its inputs alone."""
        self._near = state if self._model.spec.solver.warm_start else None

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """Residuals and states."""
        u, _ = self._solve_in_step(rows, gradients=False)
        return self._residuals(u), u

    def gradients(self, rows: Array) -> tuple[Array, Array, Array]:
        """Also the gradients of half the squared residuals."""
        u, slopes = self._solve_in_step(rows, gradients=True)
        self.counts["adjoints"] += len(rows)
        return self._residuals(u), u, self._latent.pull_back(rows, slopes)

    def jacobian(self, row: Array, state: Array) -> Iterator[Array]:
        """Blocks of its rows, where the state is known. A SolveError if there is none."""
        m = self._latent.inputs(row[None])
        for start in range(0, len(self._data), JACOBIAN_ROWS):
            outputs = self._matrix[start : start + JACOBIAN_ROWS].toarray()
            self.counts["adjoints"] += len(outputs)
            block = self._model.jacobians(m, state[None], outputs)[0]
            yield self._latent.pull_back(row[None], block)

    def _residuals(self, u: Array) -> Array:
        return np.asarray((self._matrix @ u.T).T - self._data)

    def _outputs(self, u: Array) -> Array:
        return np.asarray((self._transposed @ self._residuals(u).T).T)

    @cached_property
    def _in_step(self) -> LinearGradients | None:
        """On a linear problem, one Newton step from any guess is the solve too."""
        model = self._model
        if model.each.batch is None:
            return None
        needs = model.system, model.each.batch, model.sensitivity.partials
        return LinearGradients(*needs) if LinearGradients.serves(*needs) else None

    def _solve_in_step(self, rows: Array, gradients: bool) -> tuple[Array, Array]:
        """Or one by one, where that does not serve."""
        m = self._latent.inputs(rows)
        if self._in_step is None or self._model.each.batch is None:
            return self._solve(rows, m, gradients)
        u, slopes = self._unknown(len(m))
        left, outputs = np.ones(len(m), bool), self._outputs if gradients else None
        for some in map(list, batched(self._allowed(m), self._model.each.batch.width)):
            u[some], slopes[some], sound = self._in_step(m[some], outputs)
            left[some] = ~sound
        self.counts["solves"] += int((~left).sum())
        if left.any():
            u[left], slopes[left] = self._solve(rows[left], m[left], gradients)
        return u, slopes

    @np.errstate(all="ignore")
    def _solve(self, rows: Array, m: Array, gradients: bool) -> tuple[Array, Array]:
        model, allowed, start = self._model, self._allowed(m), self._model.start
        guesses = self._predict(rows) if self._predict else None
        u, slopes = self._unknown(len(m))

        def solve(equations: Equations, index: int) -> None:
            row = allowed[index]
            try:
                if guesses is None:
                    found = model.solution(equations, start, self._near)
                else:
                    found = corrector.newton_step(equations, guesses[row])
                if gradients:
                    slopes[row] = model.sensitivity.at(equations, found)(self._outputs(found[None]))
                u[row] = found
            except (InputError, SolveError) as error:
                self.counts["failures"] += 1
                self.last_failure = str(error)

        model.each(solve, m[allowed])
        self.counts["solves"] += len(allowed)
        return u, slopes

    def _unknown(self, count: int) -> tuple[Array, Array]:
        layout = self._model.layout
        u, slopes = (
            np.full((count, parts.size), np.nan) for parts in (layout.states, layout.inputs)
        )
        return u, slopes

    def _allowed(self, m: Array) -> list[int]:
        """The rows at which the equation makes sense. The others have no likelihood."""
        system, rows = self._model.system, []
        for row in np.flatnonzero(np.isfinite(m).all(axis=1)):
            try:
                system.check(m[row])
                system.constraints.values(m[row])
                rows.append(int(row))
            except InputError as error:
                self.last_failure = str(error)
        return rows
