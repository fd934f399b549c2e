"""Solves the projected equations of a batch, by quasi-Newton steps with Anderson acceleration.

With x the coordinates in the basis, r(x) the projected residual and A the learned reduced Jacobian,
the plain *update* is -A^-1 r(x). Anderson's method combines it with the earlier ones, and so makes
up for the error of A (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). Each sample stops on its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from reprolab.base.arrays import Array
from reprolab.fem.engine.system import System
from reprolab.fem.reduced.basis import ReducedBasis
from reprolab.fem.reduced.regression import KernelRegression
from reprolab.fem.reduced.single_precision import SinglePrecisionMatrix

# From a distant guess, the Jacobian is predicted again once the coordinates have moved by this
# fraction of their spread. The value is a choice.
_MAX_MOVE_PER_JACOBIAN = 0.05
_RIDGE = 1e-12  # keeps Anderson's least-squares problem regular, relative to its unit diagonal


@dataclass(frozen=True)
class Iterates:
    """The last iterate of each sample. Its values mean nothing unless it has `converged`."""

    u: Array  # (samples, state size)
    x: Array  # (samples, modes): the coordinates of u
    # (samples, state size): R(m, u) divided by `equation_scales`, and zero where u is constrained
    residuals: Array
    remainders: Array  # (samples, modes): the step that would have come next
    steps: Array  # (samples,)
    converged: Array  # (samples,)


@dataclass(frozen=True)
class ProjectedEquations:
    """The equations test_modes @ R(m, basis.states(x)) = 0, with a learned Jacobian."""

    system: System
    basis: ReducedBasis
    test_modes: Array  # (modes, state size)
    jacobians: KernelRegression  # from `features` to the flat reduced Jacobian over its magnitude
    log_magnitudes: KernelRegression  # from `features` to the logarithm of that magnitude

    def features(self, input_features: Array, x: Array) -> Array:
        return np.hstack([input_features, x / self.basis.spread])

    @np.errstate(all="ignore")
    def solve(
        self,
        m: Array,
        input_features: Array,
        guesses: Array,
        tolerance: float,
        max_steps: int,
        is_distant: bool = False,
    ) -> Iterates:
        """Step from the guesses until the next step's norm would be below `tolerance`.

        The Jacobian is predicted at the guess, and again on the way if that `is_distant`. It would
        harm a near guess, because iterates stray from the solutions on which it was learned.
        """
        basis, constraints = self.basis, self.system.constraints
        x = basis.coordinates(guesses, constraints)
        z = self.system.variables.row(m, basis.states(x, constraints, constraints.values(m)))
        u = z[:, m.shape[1] : m.shape[1] + guesses.shape[1]]  # a view, so a step changes z too
        residuals = self._scaled_residuals(z)
        remainders = np.zeros_like(x)
        steps, converged = np.zeros(len(m), int), np.zeros(len(m), bool)
        stepper = _Stepper(self, input_features, x)
        active = np.arange(len(m))
        rows: slice | Array = slice(None)  # the same as `active`, but a slice spares the copies
        for step in range(max_steps + 1):
            if step == 0 or is_distant:
                stepper.renew_jacobians(active, x[rows])
            moves, sizes = stepper.moves(active, x[rows], residuals[rows] @ self._test_matrix)
            remainders[rows], steps[rows], converged[rows] = moves, step, sizes <= tolerance
            goes_on = np.isfinite(sizes) & (sizes > tolerance)
            if step == max_steps or not goes_on.any():
                break
            if not goes_on.all():
                rows = active = active[goes_on]
            x[rows] += moves[goes_on]
            u[rows] += basis.changes(moves[goes_on], constraints)
            residuals[rows] = self._scaled_residuals(z[rows])
        if constraints.moving_mean:  # the pressure's level does not enter the residual
            constraints.at(m).prolong(u)
        return Iterates(u, x, residuals, remainders, steps, converged)

    def _scaled_residuals(self, z: Array) -> Array:
        """Return `Iterates.residuals` for rows of the assemblers, which hold m and u."""
        system = self.system
        residuals = system.varying_residual.assemble_rows(z)
        if (constant_terms := system.constant_residual(1.0)).any():
            residuals += constant_terms
        scaled = np.empty(residuals.shape, np.float32)
        system.constraints.restrict(residuals)
        np.divide(residuals, self.basis.equation_scales, out=scaled, casting="same_kind")
        return scaled

    def tested_with(self, vectors: Array) -> SinglePrecisionMatrix:
        """Return the matrix that maps `Iterates.residuals` to R @ vectors.T."""
        return SinglePrecisionMatrix((vectors * self.basis.equation_scales).T)

    @cached_property
    def _test_matrix(self) -> SinglePrecisionMatrix:
        return self.tested_with(self.test_modes)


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
        pairs = zip(rows, projected_residuals, strict=True)
        updates = -np.array([dgetrs(*self._factors[row], residual)[0] for row, residual in pairs])
        moves = _anderson_steps(x, updates, self._iterates[rows], self._updates[rows])
        self._iterates = _append(self._iterates, rows, x)
        self._updates = _append(self._updates, rows, updates)
        # A Jacobian that is too stiff makes the update too short, and stagnation the move.
        return moves, np.maximum(np.linalg.norm(moves, axis=1), np.linalg.norm(updates, axis=1))

    def renew_jacobians(self, rows: Array, x: Array) -> None:
        """Predict and factor the Jacobians of those samples that have none from nearby."""
        equations = self._equations
        distances = np.linalg.norm(x - self._factored_at[rows], axis=1)
        is_stale = ~(distances <= _MAX_MOVE_PER_JACOBIAN * equations.basis.spread)
        if not is_stale.any():
            return
        rows, x = rows[is_stale], x[is_stale]
        features = equations.features(self._input_features[rows], x)
        matrices = equations.jacobians(features)
        matrices *= np.exp(equations.log_magnitudes(features))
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
