"""The reduced basis of a steady problem, and the features on which its regressions depend.

`m` holds inputs and `u` states, with a row for each sample. A state is one unknown field. Each is
divided by its own *unit*, so that neither the choice of units nor an offset changes the basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import svd

from reprolab.base.arrays import Array
from reprolab.fem.constraints.constraints import Constraints
from reprolab.fem.engine.equations import Equations
from reprolab.fem.reduced.single_precision import SinglePrecisionMatrix
from reprolab.fem.solvers.sensitivity import Adjoint
from reprolab.fem.steady import SteadyModel
from reprolab.spec.resources.peak_memory import MAX_REDUCED_MODES

# Weaker modes than this, relative to the states' units, hold little but the solver's own error.
_MIN_SINGULAR_VALUE = 1e-9
_SYMMETRY_TOLERANCE = 1e-9  # relative; far above round-off
_ENTRIES_PER_MODE = 20  # a choice, with which the fit's error is about 3% above the projection's
_MAX_INPUT_FEATURES = 32  # a choice: a hundred samples cannot fit more
# The size of the inputs' features beside the states'. A Jacobian depends on the state more simply
# than on the inputs that led to it. The value was chosen on fresh samples of a flow and a solid.
_INPUT_FEATURE_WEIGHT = 0.3


@dataclass(frozen=True)
class ReducedBasis:
    """States of the form mean + x @ modes, with each sample's Dirichlet values imposed.

    The modes satisfy the homogeneous constraints, so such a state is periodic where it should be,
    and has the mean pressure that it should have.
    """

    mean: Array  # (state size,)
    modes: Array  # (modes, state size): orthonormal once they are divided by `units`
    units: Array  # (state size,): the same for all entries of one state
    spread: Array  # the root mean square norm of the training samples' coordinates
    deviations: Array  # (modes,): the standard deviation of each coordinate in training
    # (state size,): the size of each equation's terms at a state of the size `units`
    equation_scales: Array
    norm_floors: Array  # (states,): the least norm that an error is relative to; see `Metric`

    def truncated(self, size: int) -> Self:
        return replace(self, modes=self.modes[:size], deviations=self.deviations[:size])

    def coordinates(self, u: Array, constraints: Constraints) -> Array:
        """Return coordinates x that fit these states, exactly if they are in the basis."""
        entries, encoder = self._encoder
        values = at_unmoved_level(u, constraints)[:, entries]
        return np.asarray((values - self.mean[entries]) @ encoder)

    def states(self, x: Array, constraints: Constraints, dirichlet_values: Array) -> Array:
        u = x @ self.modes
        u += self.mean
        return constraints.periodic.copy_to_repeated(constraints.impose(u, dirichlet_values))

    def changes(self, dx: Array, constraints: Constraints) -> Array:
        """Return dx @ modes, to seven digits."""
        return constraints.periodic.copy_to_repeated(dx @ self._decoder)

    @cached_property
    def _encoder(self) -> tuple[Array, Array]:
        """Some entries of a state, and the matrix that fits the modes to their deviations.

        Entries are drawn by their leverage, so that this weighted least-squares fit is nearly as
        good as the projection (Drineas, Mahoney and Muthukrishnan, SODA 2006), and far cheaper.
        """
        modes = self.modes / self.units
        leverages = np.square(modes).sum(axis=0)
        chances = np.minimum(_ENTRIES_PER_MODE * leverages, 1)  # the leverages add up to the rank
        entries = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
        weights = 1 / np.sqrt(chances[entries])
        fit = np.linalg.pinv(modes[:, entries] * weights)
        return entries, fit * (weights / self.units[entries])[:, None]

    @cached_property
    def _decoder(self) -> SinglePrecisionMatrix:
        return SinglePrecisionMatrix(self.modes)


@dataclass(frozen=True)
class InputFeatures:
    """The leading principal components of the inputs, each of which is first standardized."""

    mean: Array  # (input size,)
    encoder: Array  # (features, input size)
    takes_w: Array  # whether they are computed from w, where m = transform(w), like the network's

    @classmethod
    def fit(cls, model: SteadyModel, m: Array, takes_w: bool) -> Self:
        values = model.transforms.invert(m) if takes_w else m
        mean = values.mean(axis=0)
        deviations = values - mean
        sizes = [
            _root_mean_square(deviations[:, field.row_slice])
            if np.ptp(values[:, field.row_slice], axis=0).any()
            else np.inf  # a constant input is left out
            for field in model.inputs
        ]
        units = model.inputs.repeat_per_entry(np.array(sizes) * np.sqrt(len(sizes)))
        directions = svd(deviations / units, full_matrices=False)[2][:_MAX_INPUT_FEATURES]
        return cls(mean, _INPUT_FEATURE_WEIGHT * directions / units, np.array(takes_w))

    def __call__(self, model: SteadyModel, m: Array) -> Array:
        values = model.transforms.invert(m) if self.takes_w else m
        return np.asarray((values - self.mean) @ self.encoder.T)


def fit_basis(model: SteadyModel, m: Array, u: Array, norm: str) -> tuple[ReducedBasis, Array]:
    """Return the POD basis of these solutions, and test modes other than the modes themselves.

    The modes are the best test modes for one state with a symmetric Jacobian (Galerkin's method),
    and then the second result is empty. Otherwise they can be unstable: in a flow they do not
    determine the pressure. The second result is then J^-T times the modes, with J at a typical
    sample. There the reduced solution is the orthogonal projection of the true one, as with the
    optimal test functions of Demkowicz and Gopalakrishnan (Numer. Methods PDEs 27, 2011).
    """
    states, constraints = model.states, model.system.constraints
    u = at_unmoved_level(u, constraints)
    mean = u.mean(axis=0)
    sizes = np.array([_root_mean_square(u[:, state.row_slice]) for state in states])
    spreads = np.array([_root_mean_square((u - mean)[:, state.row_slice]) for state in states])
    in_spreads = (u - mean) / states.repeat_per_entry(np.where(spreads > 0, spreads, 1))
    typical = int(np.argmin(np.linalg.norm(in_spreads, axis=1)))

    def fit(equations: Equations, _: int) -> tuple[ReducedBasis, Array]:
        adjoint = Adjoint(equations, u[typical])
        # A state that vanishes, or never varies, must not have its round-off scaled up into modes.
        floors = equations.metric(model.norm("nodal"), u[typical]).floors
        least_units = np.maximum(1e-4 * sizes, floors)
        state_units = np.maximum(spreads, np.where(least_units > 0, least_units, 1))
        units = states.repeat_per_entry(state_units)

        deviations = constraints.impose((u - mean) / units, 0)
        singular_values, vectors = svd(deviations, full_matrices=False)[1:]
        singular_values /= np.sqrt(len(u))
        count = int(np.clip(np.sum(singular_values > _MIN_SINGULAR_VALUE), 1, MAX_REDUCED_MODES))
        # Weak modes satisfy the constraints only up to their round-off, so impose those again.
        modes = constraints.prolong(constraints.impose(vectors[:count] * units, 0))

        terms = equations.abs_products(units, units)[0]
        basis = ReducedBasis(
            mean=mean,
            modes=modes,
            units=units,
            spread=np.array(np.linalg.norm(singular_values) or 1.0),
            deviations=singular_values[:count],
            equation_scales=np.where(terms > 0, terms, terms.max()),
            norm_floors=np.array(equations.metric(model.norm(norm), u[typical]).floors),
        )
        reduced = modes @ (equations.factored_jacobian @ modes.T)
        asymmetry = np.abs(reduced - reduced.T).max()
        if len(states) == 1 and asymmetry <= _SYMMETRY_TOLERANCE * np.abs(reduced).max():
            return basis, modes[:0]
        return basis, constraints.impose(adjoint.solve(modes / units**2), 0)

    return model.engine.run_each(fit, m[[typical]], ["a typical training sample"])[0]


def at_unmoved_level(u: Array, constraints: Constraints) -> Array:
    """Shift a closed flow's pressure to zero mean on the unmoved body, as it is in the basis."""
    return constraints.prolong(u.copy()) if constraints.moving_mean else u


def _root_mean_square(rows: Array) -> float:
    """Return the root mean square of the rows' norms."""
    return float(np.linalg.norm(rows) / np.sqrt(len(rows)))
