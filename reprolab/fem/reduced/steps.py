"""Solves the projected equations of a batch, by quasi-Newton steps with Anderson acceleration.

With x the coordinates in the basis, r(x) the projected residual and A the learned reduced Jacobian,
the plain *update* is -A^-1 r(x). Anderson's method combines it with the earlier ones, and so makes
up for the error of A (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). Each sample stops on its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from reprolab.base.arrays import Array
from reprolab.fem.engine.system import System
from reprolab.fem.reduced.basis import ReducedBasis
from reprolab.fem.reduced.regression import KernelRegression

# The Jacobian is predicted again once the coordinates have moved by this fraction of their spread.
# A good network's predictions move less. The value is a choice.
_MAX_MOVE_PER_JACOBIAN = 0.05
_RIDGE = 1e-12  # keeps Anderson's least-squares problem regular, relative to its unit diagonal


@dataclass(frozen=True)
class Iterates:
    """The last iterate of each sample. Where it has not `converged`, the others mean nothing."""

    u: Array  # (samples, state size)
    x: Array  # (samples, modes): the coordinates of u
    residuals: Array  # (samples, state size): R(m, u), as assembled
    remainders: Array  # (samples, modes): the step that would have come next
    steps: Array  # (samples,)
    converged: Array  # (samples,)


@dataclass(frozen=True)
class ProjectedEquations:
    """The equations test_modes @ R(m, basis.states(x)) = 0, with a learned Jacobian."""

    system: System
    basis: ReducedBasis
    test_modes: Array  # (modes, state size)
    jacobians: KernelRegression  # from `features` to the flat reduced Jacobian

    def features(self, input_features: Array, x: Array) -> Array:
        return np.hstack([input_features, x / self.basis.spread])

    @np.errstate(all="ignore")
    def solve(
        self, m: Array, input_features: Array, guesses: Array, tolerance: float, max_steps: int
    ) -> Iterates:
        """Step from the guesses until the next step's norm would be below `tolerance`."""
        system, basis = self.system, self.basis
        dirichlet_values = system.constraints.values(m)
        x = basis.coordinates(guesses)
        last = Iterates(
            u=np.empty_like(guesses),
            x=x,
            residuals=np.empty_like(guesses),
            remainders=np.zeros_like(x),
            steps=np.zeros(len(m), int),
            converged=np.zeros(len(m), bool),
        )
        stepper = _Stepper(self, input_features, x)
        active = np.arange(len(m))
        for step in range(max_steps + 1):
            u = basis.states(x[active], system.constraints, dirichlet_values[active])
            residuals = system.varying_residual.assemble_rows(system.variables.row(m[active], u))
            residuals += system.constant_residual(1.0)
            moves, sizes = stepper.moves(active, x[active], residuals @ self.test_modes.T)

            is_done = sizes <= tolerance
            done = active[is_done]
            last.u[done], last.residuals[done] = u[is_done], residuals[is_done]
            last.remainders[done] = moves[is_done]
            last.converged[done] = True
            last.steps[active] = step

            goes_on = ~is_done & np.isfinite(sizes)
            active = active[goes_on]
            if not len(active):
                break
            x[active] += moves[goes_on]
        return last


class _Stepper:
    """Holds each sample's factored Jacobian, and its earlier iterates and updates."""

    def __init__(self, equations: ProjectedEquations, input_features: Array, x: Array) -> None:
        self._equations = equations
        self._input_features = input_features
        self._factors: dict[int, tuple[Array, Array]] = {}
        self._factored_at = np.full_like(x, np.inf)
        # As (samples, steps, modes). NaN marks a step that a sample skipped or has forgotten.
        self._iterates = np.empty((len(x), 0, x.shape[1]))
        self._updates = self._iterates.copy()

    def moves(self, rows: Array, x: Array, projected_residuals: Array) -> tuple[Array, Array]:
        """Return the next step of these samples, and an estimate of their distance to the root."""
        self._renew_jacobians(rows, x)
        pairs = zip(rows, projected_residuals, strict=True)
        updates = -np.array([dgetrs(*self._factors[row], residual)[0] for row, residual in pairs])
        moves = _anderson_steps(x, updates, self._iterates[rows], self._updates[rows])
        self._iterates = _append(self._iterates, rows, x)
        self._updates = _append(self._updates, rows, updates)
        # A Jacobian that is too stiff makes the update too short, and stagnation the move.
        return moves, np.maximum(np.linalg.norm(moves, axis=1), np.linalg.norm(updates, axis=1))

    def _renew_jacobians(self, rows: Array, x: Array) -> None:
        equations = self._equations
        distances = np.linalg.norm(x - self._factored_at[rows], axis=1)
        is_stale = ~(distances <= _MAX_MOVE_PER_JACOBIAN * equations.basis.spread)
        if not is_stale.any():
            return
        rows, x = rows[is_stale], x[is_stale]
        matrices = equations.jacobians(equations.features(self._input_features[rows], x))
        for row, matrix in zip(rows, matrices, strict=True):
            self._factors[row] = dgetrf(matrix.reshape(x.shape[1], -1))[:2]
        self._factored_at[rows] = x
        self._iterates[rows] = np.nan  # updates with another matrix cannot be combined with these


def _anderson_steps(x: Array, updates: Array, earlier_x: Array, earlier_updates: Array) -> Array:
    """Return the step to the combination of all iterates whose combined update is the shortest."""
    if not earlier_x.shape[1]:
        return updates
    x_changes, update_changes = x[:, None] - earlier_x, updates[:, None] - earlier_updates
    lengths = np.linalg.norm(update_changes, axis=2, keepdims=True)
    is_usable = np.isfinite(x_changes[:, :, :1] + lengths) & (lengths > 0)
    x_changes = np.where(is_usable, x_changes / lengths, 0)
    update_changes = np.where(is_usable, update_changes / lengths, 0)
    gram = update_changes @ update_changes.mT + _RIDGE * np.eye(earlier_x.shape[1])
    weights = np.linalg.solve(gram, update_changes @ updates[:, :, None])
    return np.asarray(updates - (weights * (x_changes + update_changes)).sum(axis=1))


def _append(history: Array, rows: Array, values: Array) -> Array:
    latest = np.full((len(history), 1, history.shape[2]), np.nan)
    latest[rows, 0] = values
    return np.concatenate([history, latest], axis=1)
