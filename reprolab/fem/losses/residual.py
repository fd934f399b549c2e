"""The squared relative error of a prediction, estimated from its residual without a solution.

The Euclidean norm of a residual is a poor loss. It depends on the units and on the mesh, and its
Hessian has the squared condition number of the Jacobian. So the residual is preconditioned:

    error of v ~ A^-1 H(m, v).

H is the residual, with v - g(m) in the Dirichlet rows. A is the mean of dH/du over some training
samples, and is factored once. The estimate is minus a simplified Newton correction, and its squared
norm is a natural level function (Deuflhard, Newton Methods for Nonlinear Problems, Springer, 2004).
It is zero exactly at solutions. It differs from the true error as A differs from the sample's own
Jacobian, by a factor that does not grow as the mesh is refined. De Ryck, Bonnet, Mishra and
de Bezenac (ICLR 2024) analyse why physics-informed training needs such preconditioning.

An unsolved sample's size is estimated in the same way, as the error of the uniform state at its
reference level. The quotient is a relative residual, in which a common factor of all coefficients
cancels.

The exact gradient applies A^-1 dH/du and then its transpose. With rough coefficients, that spreads
each smooth error over all fine scales, which is noise to a stochastic optimizer. The *simplified*
gradient takes A^-1 dH/du for the identity, as the simplified Newton method does. The prediction is
then fitted to its own corrected value, held fixed. This needs no adjoint, and has the same zeros,
but it lowers the error only if the estimate points the same way as the error.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.linear.petsc import LinearFailure, LinearSolver
from reprolab.fem.losses.scales import mean_jacobian, units_above_round_off
from reprolab.fem.native.lanes import target
from reprolab.fem.steady import SteadyModel

# An estimated size counts as at least this fraction of the median size. The choice bounds the
# weight of samples whose loads nearly vanish, which endless fresh draws would be sure to include.
_MIN_RELATIVE_SIZE = 0.1

# The test of the estimate's direction moves each sample's state by this fraction of the way to each
# of so many others. Both are choices: the move is a typical error of a network.
_PROBE_FRACTION = 0.01
_PROBES_PER_SAMPLE = 4

type _Solve = Callable[[Array, bool], Array]  # takes right-hand sides, and whether to transpose


class PreconditionedResidual:
    """Maps predictions to their estimated |predicted - u|^2 / size^2.

    Parameters
    ----------
    model, units
        The problem, and the divisors that make its states alike in size.
    m, u, sizes
        Some solved samples and their sizes, which give the preconditioner and calibrate the sizes.

    Attributes
    ----------
    is_aligned
        Whether the estimate made an acute angle with the error in every test on those samples. It
        may not if the Jacobian's eigenvalues change sign between samples, as near a resonance.
    """

    def __init__(self, model: SteadyModel, units: Array, m: Array, u: Array, sizes: Array) -> None:
        self._model = model
        self._constraints = model.system.constraints
        jacobian = mean_jacobian(model, m, u)
        self._dirichlet_columns = jacobian[:, self._constraints.dirichlet.entries]
        self._solve = _factorize(model, jacobian)
        self._units = units_above_round_off(model, units, m, u, jacobian)
        self._mean_state = u.mean(axis=0)

        # In a nonlinear problem, one step from a uniform state misses the size by some factor.
        estimates = self._errors_of_reference_states(m)
        is_usable = np.isfinite(estimates) & (estimates > 0)
        ratios = sizes[is_usable] / estimates[is_usable]
        self._calibration = np.median(ratios) if is_usable.any() else np.nan
        self._median_size = np.median(sizes)
        shifts = range(1, min(_PROBES_PER_SAMPLE + 1, len(m)))
        self.is_aligned = all(
            self._points_along(m, u, _PROBE_FRACTION * (np.roll(u, shift, axis=0) - u))
            for shift in shifts
        )

    def estimate_sizes(self, m: Array) -> Array:
        """Return the size of each sample's solution, times the factor by which errors are off."""
        sizes = self._calibration * self._errors_of_reference_states(m)
        least = _MIN_RELATIVE_SIZE * self._median_size
        return np.asarray(np.where(np.isfinite(sizes), np.maximum(sizes, least), self._median_size))

    @np.errstate(all="ignore")
    def __call__(
        self, m: Array, predicted: Array, sizes: Array, simplified: bool = False
    ) -> tuple[Array, Array]:
        """Return the values, which are NaN where the residual is not finite, and their gradients.

        `sizes` come from `estimate_sizes`. `simplified` chooses the simplified gradient.
        """
        z = np.hstack([m, predicted])
        relative = self._estimate_errors(z) / self._units
        values = np.einsum("ij,ij->i", relative, relative) / sizes**2
        relative[~np.isfinite(values)] = 0
        relative *= 2 / sizes[:, None] ** 2
        by_estimate = relative / self._units
        return values, by_estimate if simplified else self._transpose_of_estimate(z, by_estimate)

    @np.errstate(all="ignore")
    def _points_along(self, m: Array, u: Array, errors: Array) -> bool:
        """Return whether no estimate points against its error, if these are added to solutions."""
        # A user's stored solutions may have residuals of their own.
        estimates = self._estimate_errors(np.hstack([m, u + errors]))
        estimates -= self._estimate_errors(np.hstack([m, u]))
        return not ((estimates * errors / self._units**2).sum(axis=1) < 0).any()

    def _estimate_errors(self, z: Array) -> Array:
        constraints = self._constraints.at(z[:, : self._model.inputs.size])
        equations = self._model.products.evaluate(z)
        is_finite = np.isfinite(equations.sum(axis=1))
        equations[~is_finite] = 0  # an iterative solver would refuse them
        gaps = constraints.dirichlet_part(equations)
        if gaps.any():
            equations -= gaps @ self._dirichlet_columns.T
        errors = constraints.impose(self._solve(constraints.restrict(equations), False), gaps)
        # The equations do not see whether a state is periodic and has a mean pressure of zero.
        errors = constraints.prolong(errors, -z[:, self._model.inputs.size :])
        errors[~is_finite] = np.nan
        return errors

    def _transpose_of_estimate(self, z: Array, cotangents: Array) -> Array:
        """Return the gradient of cotangents @ `_estimate_errors(z)` with respect to the state."""
        constraints = self._constraints.at(z[:, : self._model.inputs.size])
        forces = constraints.prolong_transposed(cotangents.copy())
        adjoints = self._solve(constraints.for_adjoint.restrict(cotangents.copy()), True)
        adjoints = constraints.restrict_transposed(adjoints)
        reactions = constraints.dirichlet_part(forces)
        reactions -= adjoints @ self._dirichlet_columns
        weights = constraints.impose(adjoints, reactions)
        return np.asarray(self._model.products.state_gradients(z, weights) + (cotangents - forces))

    @np.errstate(all="ignore")
    def _errors_of_reference_states(self, m: Array) -> Array:
        constraints = self._constraints
        # The mean state supplies the level of whatever has no Dirichlet values.
        states = np.tile(self._mean_state, (len(m), 1))
        constraints.impose(states, constraints.dirichlet.values(m))
        z = np.hstack([m, self._model.reference_states(m, states)])
        return np.asarray(np.linalg.norm(self._estimate_errors(z) / self._units, axis=1))


def _factorize(model: SteadyModel, matrix: csr_array) -> _Solve:
    """Return a solver for the free rows and columns: ours if it is stable, or else PETSc's."""
    system, structure = model.system, model.engine.structure
    if structure is not None and structure.supernodes is not None:
        factors = structure.factors(target().single_sample)
        factors.matrix[:, 0] = matrix.data
        factors.rhs[:, 0] = system.constraints.restrict(matrix @ np.cos(np.arange(matrix.shape[0])))
        # Our factorization does not pivot, so it is tested on one right-hand side.
        if factors.factor()[0] and factors.solve(np.ones(1, bool))[0] <= 1:
            return factors.inverse_of_lane(0, copy=False)
    solver = LinearSolver(matrix, system.space.fields, system.constraints.free, system.settings)
    try:
        solver.factor(matrix)
    except LinearFailure as failure:
        raise InputError(
            f"optimizer.residual_weight: averaged over the training samples, {failure}, so the "
            "residual cannot be preconditioned. Set the weight to 0"
        ) from None
    return lambda rhs, transposed: np.array([solver.solve(row, transposed) for row in rhs])
