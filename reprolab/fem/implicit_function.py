"""The NumPy operations from which all derivatives of a steady solution are built.

Let z = (m, u) be a sample's inputs followed by its state. The discrete equations are H(z) = 0,
where H is the residual, except that it is u - g(m) in the entries with a Dirichlet value g.
Derivatives of u(m), of any order, need only two things: solves with dH/du, and directional
derivatives of H, written D(H)[d1, d2, ...]. The module `autograd` wraps both for torch.

An array's last axis holds one sample's values, and all other axes broadcast. Each method takes the
lock that lets threads share a problem, because torch may call it at any time. The engine's
`run_each(task, m)` calls `task(equations, row)` with the equations of each row of m.
"""

from collections.abc import Sequence

import numpy as np

from reprolab.base.api_lock import api_lock
from reprolab.base.arrays import Array
from reprolab.errors import prefix_errors
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.lane_backend import LaneEquations
from reprolab.fem.solvers import corrector
from reprolab.fem.solvers.sensitivity import Adjoint, tangents
from reprolab.fem.steady import SteadyModel

# Factorizations of dH/du up to this total size are kept for the backward pass, and the rest are
# computed again. It is a choice between memory and time, which docs/reference/api.md states.
_MAX_KEPT_FACTOR_BYTES = 500e6


class ImplicitFunction:
    """The solution map u(m) for one call from torch, with factors of dH/du kept for adjoints."""

    def __init__(self, model: SteadyModel, keeps_factors: bool) -> None:
        self._model = model
        self._keeps_factors = keeps_factors
        self.input_size = model.inputs.size
        self.state_size = model.states.size
        self._adjoints: dict[bytes, Adjoint] = {}  # by the bytes of z

    @api_lock()
    def solve(self, m: Array, guesses: Array | None) -> Array:
        """Return u(m). The guesses, if given, have the same leading axes as `m`."""
        model = self._model
        rows = m.reshape(-1, self.input_size).copy()
        starts = [None] * len(rows) if guesses is None else [*guesses.reshape(-1, self.state_size)]
        num_kept = self._num_kept_factors(len(rows))
        default_start = model.warm_start_state
        # A linear problem's factors also serve its adjoint, but the usual solver (in C++) discards
        # them. To keep them, the safeguarded Python solver is used.
        reuses_factors = num_kept and model.system.is_linear
        usual_solve = (
            None
            if reuses_factors
            else model.full_order_solver.solution_task(rows, range(len(rows)), starts)
        )

        def solve_sample(equations: Equations, row: int) -> Array:
            if usual_solve:
                u = usual_solve(equations, row)
            else:
                u = model.full_order_solver.solve_safeguarded(
                    equations, [starts[row], default_start]
                )
            # Other equations are solved by PETSc, which overwrites its factors for the next sample.
            if row < num_kept and isinstance(equations, LaneEquations):
                self._adjoints[rows[row].tobytes() + u.tobytes()] = Adjoint(equations, u)
            return u

        return np.reshape(
            model.engine.run_each(solve_sample, rows), (*m.shape[:-1], self.state_size)
        )

    @api_lock()
    def solve_linearized(self, z: Array, rhs: Array, transposed: bool) -> Array:
        """Return (dH/du)^-1 @ rhs at z, or the same with the transpose."""
        groups = _GroupedVectors([z], rhs)
        (points,) = groups.shared

        def solve_group(equations: Equations, row: int) -> Array:
            u = points[row, self.input_size :]
            if not transposed:
                return tangents(equations, u, groups.vectors[row])  # solves with dH/du
            adjoint = self._adjoints.get(points[row].tobytes()) or Adjoint(equations, u)
            return adjoint.solve(groups.vectors[row])

        return groups.ungroup(
            self._model.engine.run_each(solve_group, points[:, : self.input_size])
        )

    @api_lock()
    def residual_jvp(self, z: Array, directions: Sequence[Array]) -> Array:
        """Return D(H)[directions] at z. Each direction has the size of z, or of m alone."""
        # D(H) is symmetric in its directions, so they may be reordered. The array with the most
        # vectors goes last, and is multiplied by a matrix that is assembled from the other arrays.
        *others, last = sorted(directions, key=lambda array: array.size // array.shape[-1])
        groups = _GroupedVectors([z, *others], last)
        jvp = self._model.partials.jvp  # gives D(H)[*fixed, vector] at a point z, for each vector
        rows = zip(*groups.shared, groups.vectors, strict=True)
        return groups.ungroup([jvp(point, fixed, vectors) for point, *fixed, vectors in rows])

    @api_lock()
    def residual_vjp(
        self, z: Array, weights: Array, directions: Sequence[Array], size: int
    ) -> Array:
        """Return the gradient of weights @ D(H)[directions] by the first `size` entries of z."""
        groups = _GroupedVectors([z, *directions], weights)
        vjp = self._model.partials.vjp
        rows = zip(*groups.shared, groups.vectors, strict=True)
        return groups.ungroup([vjp(point, fixed, vectors, size) for point, *fixed, vectors in rows])

    def _num_kept_factors(self, samples: int) -> int:
        """Return for how many samples of a batch the factors may be kept."""
        # None unless samples are factorized side by side, one in each lane of a SIMD vector.
        lanes = self._model.engine.lane_batch(samples)
        if not (lanes and self._keeps_factors):
            return 0
        return int(_MAX_KEPT_FACTOR_BYTES // lanes.factors.bytes_per_lane)


class EquationsAtGuess(ImplicitFunction):
    """The same operations at states that need not be solutions, and the Newton step from those.

    Where every sample has a single vector, as in training, the products are assembled in lanes.
    """

    @api_lock()
    def newton_step(self, z: Array) -> Array:
        """Return the state after one Newton step from the state in z."""
        engine = self._model.engine
        points = z.reshape(-1, z.shape[-1])
        num_kept = self._num_kept_factors(len(points))

        def step(equations: Equations, row: int) -> Array:
            guess = points[row, self.input_size :]
            engine.system.check(equations.m, guess)  # raises if a coefficient is out of its range
            u = corrector.newton_step(equations, guess)
            if row < num_kept and isinstance(equations, LaneEquations):
                adjoint = Adjoint(equations, guess, is_linearized=True)
                self._adjoints[points[row].tobytes()] = adjoint
            return u

        states = engine.run_each(step, points[:, : self.input_size])
        return np.reshape(states, (*z.shape[:-1], self.state_size))

    def restrict(self, vectors: Array, transposed: bool) -> Array:
        """Reduce residuals to the unconstrained equations, or apply the transpose of that."""
        constraints = self._model.system.constraints
        apply = constraints.restrict_transposed if transposed else constraints.restrict
        return apply(vectors.reshape(-1, self.state_size).copy()).reshape(vectors.shape)

    @api_lock()
    def residual_jvp(self, z: Array, directions: Sequence[Array]) -> Array:
        """Return D(H)[directions] at z. Without directions, that is H(z)."""
        self._check_shapes(z)
        if not _has_one_vector_each(z, directions):
            return super().residual_jvp(z, directions)
        points, *rows = (_broadcast_to_rows(array, z.shape[:-1]) for array in (z, *directions))
        return self._model.products.evaluate(points, rows).reshape(*z.shape[:-1], -1)

    @api_lock()
    def residual_vjp(
        self, z: Array, weights: Array, directions: Sequence[Array], size: int
    ) -> Array:
        if not _has_one_vector_each(z, [weights, *directions]):
            return super().residual_vjp(z, weights, directions, size)
        products = self._model.products
        points, weights, *rows = (
            _broadcast_to_rows(array, z.shape[:-1]) for array in (z, weights, *directions)
        )
        parts = [products.input_gradients(points, weights, rows)]
        if size > self.input_size:
            parts.append(products.state_gradients(points, weights, rows))
        return np.hstack(parts).reshape(*z.shape[:-1], size)

    def _check_shapes(self, z: Array) -> None:
        """Raise an InputError, which names the sample, if a morph inverts a cell."""
        if moving_mesh := self._model.system.variables.moving_mesh:
            for row, point in enumerate(z.reshape(-1, z.shape[-1])):
                with prefix_errors(f"sample {row}"):
                    moving_mesh.check(point)


def _has_one_vector_each(z: Array, vectors: Sequence[Array]) -> bool:
    """Return whether broadcasting pairs no row of z with several rows of the other arrays."""
    return np.broadcast_shapes(*(array.shape[:-1] for array in (z, *vectors))) == z.shape[:-1]


class _GroupedVectors:
    """Vectors, grouped by the rows of other arrays against which they broadcast.

    The shared rows define a matrix, which is then built only once for all its vectors.

    Attributes
    ----------
    shared : list of (groups, size) arrays
    vectors : (groups, vectors in a group, size) array
    """

    def __init__(self, shared: Sequence[Array], vectors: Array) -> None:
        shared_shape = np.broadcast_shapes(*(array.shape[:-1] for array in shared))
        self._shape = np.broadcast_shapes(shared_shape, vectors.shape[:-1])
        self.shared = [_broadcast_to_rows(array, shared_shape) for array in shared]
        num_groups = len(self.shared[0])
        group_numbers = np.arange(num_groups).reshape(shared_shape)
        group_of_row = np.broadcast_to(group_numbers, self._shape).ravel()
        self._rows_by_group = np.argsort(group_of_row, kind="stable").reshape(num_groups, -1)
        self.vectors = _broadcast_to_rows(vectors, self._shape)[self._rows_by_group]

    def ungroup(self, results: list[Array]) -> Array:
        """Put each group's (vectors in a group, size) results back into the broadcast shape."""
        rows = np.empty((self._rows_by_group.size, results[0].shape[-1]))
        rows[self._rows_by_group] = results
        return rows.reshape(*self._shape, -1)


def _broadcast_to_rows(array: Array, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(array, (*shape, array.shape[-1])).reshape(-1, array.shape[-1])
