"""The trained reduced corrector: its steps, its error estimates, and what it falls back on.

The error of a reduced solution has a part inside the basis, which the next step measures, and one
outside it. That one is nearly proportional to the norm of the residual, with each equation divided
by the size of its terms. Those sizes vary with the inputs, and are learned too. The factor is
fitted on validation samples, as in the error surrogates of Drohmann and Carlberg (SIAM/ASA J.
Uncertain. Quantif. 3, 2015). So the estimate is statistical, and no bound.

Methods without a docstring implement `reprolab.model.reduced.ReducedCorrector`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.errors import InputError
from reprolab.fem.model import FemModel
from reprolab.fem.reduced.basis import InputFeatures, ReducedBasis
from reprolab.fem.reduced.regression import KernelRegression
from reprolab.fem.reduced.steps import Iterates, ProjectedEquations
from reprolab.fem.results import estimate_quantity
from reprolab.fem.steady import SteadyModel
from reprolab.model.reduced import ReducedResult
from reprolab.model.results import Correction, QuantityEstimate

# Enough for any guess from which the steps converge at all, in our trials.
GENEROUS_STEPS = 40
# A relative error this small is as good as a solve's, whatever the guess's was.
NEGLIGIBLE_ERROR = 1e-9
# A sample lies outside the basis if either of its `novelty` measures is this many times the largest
# in validation. Both are choices, which the benchmarks' samples inside the training range pass.
_MAX_NOVELTY_RATIOS = np.array([3, 30])
# A tolerance must hold for every sample, so the margin of the estimate is widened by this factor.
_TOLERANCE_SAFETY = 2
# Samples in one pass. It is a choice between efficient matrix products and the size of the cache.
_BLOCK_SIZE = 64
# Nominal microseconds for a sample, and for each unknown of a step. Their ratio to a model's
# `solve_cost` is near that of the benchmark's timings.
_COST_OF_SAMPLE = 50
_COST_OF_STEP = 0.012


@dataclass(frozen=True)
class Calibration:
    """What the validation samples have decided. An absolute error is in the spec's norm."""

    norm: Array  # its name
    step_tolerance: Array  # in the basis's coordinates
    max_steps: Array
    mean_steps: Array
    uses_adjoint: Array  # (quantities,)
    error_per_residual: Array  # (states,): the absolute error over the scaled residual's norm
    # (quantities,): the root mean square of that ratio. It is taken before the adjoint's
    # correction, whose gain varies too much between samples to be counted on.
    quantity_error_per_residual: Array
    largest_novelty: Array  # (2,)
    margin: Array  # the true error is taken to be at most this many times the estimate


class SteadyReducedCorrector:
    """The reduced corrector of a steady finite element model, from its stored arrays."""

    def __init__(self, model: FemModel, arrays: dict[str, Array]) -> None:
        assert isinstance(model, SteadyModel)  # a spec with a time section is refused
        self.model = model
        basis = ReducedBasis(**select_by_prefix(arrays, "basis."))
        self.equations = ProjectedEquations(
            model.system,
            basis,
            arrays.get("test_modes", basis.modes),
            KernelRegression(**select_by_prefix(arrays, "jacobians.")),
            KernelRegression(**select_by_prefix(arrays, "log_magnitudes.")),
        )
        self.input_features = InputFeatures(**select_by_prefix(arrays, "features."))
        self._adjoints = [
            KernelRegression(**select_by_prefix(arrays, f"adjoints.{column}."))
            for column in range(len(model.quantities))
        ]
        self._adjoint_matrices = [
            self.equations.tested_with(adjoint.components) for adjoint in self._adjoints
        ]
        self._stiffness = KernelRegression(**select_by_prefix(arrays, "stiffness."))
        self._stiffness_components = self._stiffness.components.astype(np.float32)
        self.calibration = Calibration(**select_by_prefix(arrays, "calibration."))
        passes = float(self.calibration.mean_steps) + 2  # the first residual, and all the rest
        self.cost = _COST_OF_SAMPLE + _COST_OF_STEP * passes * model.num_unknowns

    def improve(self, m: Array, guesses: Array, extra_steps: bool = False) -> ReducedResult:
        return self._improve_in_blocks(m, guesses, extra_steps, with_quantities=True)[0]

    def quantity_gradients(self, m: Array, u: Array, columns: Sequence[int]) -> Array:
        model, constraints = self.model, self.model.system.constraints
        x = self.equations.basis.coordinates(u, constraints)
        features = self.equations.features(self.input_features(model, m), x)
        point = np.hstack([m, u])
        gradients = np.empty((len(columns), *m.shape))
        for gradient, column in zip(gradients, columns, strict=True):
            by_inputs, by_states = model.quantity_partials(m, u, column)
            adjoints = constraints.impose(self._adjoints[column](features), 0)
            if constraints.dirichlet.depends_on_inputs:  # their adjoints are the reactions
                reactions = by_states - model.products.state_gradients(point, adjoints)
                reactions = constraints.periodic.add_to_sources(reactions)
                constraints.impose(adjoints, constraints.dirichlet_part(reactions))
            gradient[:] = by_inputs - model.products.input_gradients(point, adjoints)
        return gradients

    def correct(
        self,
        m: Array,
        guesses: Array,
        tolerance: float | None = None,
        norm: str | None = None,
        quantities: bool = True,
        extra_steps: bool = False,
    ) -> list[Correction]:
        model, calibration = self.model, self.calibration
        norm = norm or str(calibration.norm)
        result, guess_errors = self._improve_in_blocks(m, guesses, extra_steps, quantities)
        # The estimates are calibrated in one norm only.
        is_final = result.accepted & (norm == calibration.norm)
        if tolerance is not None:
            greatest_estimate = tolerance / (_TOLERANCE_SAFETY * calibration.margin)
            is_final &= result.errors.max(axis=1) <= greatest_estimate
        with np.errstate(all="ignore"):
            predicted = model.quantities_at(m, guesses) if quantities else result.quantities
        corrections = {
            row: self._describe(result, row, guess_errors[row], predicted[row])
            for row in np.flatnonzero(is_final).tolist()
        }

        rows = np.flatnonzero(~is_final)
        if len(rows):
            starts, labels = result.u[rows], [f"sample {row}" for row in rows]
            if tolerance is None:
                full = model.correct(
                    m[rows], starts, quantities=quantities, norm=norm, labels=labels
                )
            else:
                full = model.correct_to(m[rows], starts, tolerance, norm=norm, labels=labels)
            for row, correction in zip(rows.tolist(), full, strict=True):
                correction = replace(correction, steps=correction.steps + int(result.steps[row]))
                corrections[row] = self._relative_to_guess(
                    correction, guesses[row], predicted[row], norm
                )
        return [corrections[row] for row in range(len(m))]

    def adjoint_corrections(
        self, input_features: Array, iterates: Iterates, columns: Sequence[int]
    ) -> Array:
        """Return -z . R for these quantities, as (samples, len(columns))."""
        features = self.equations.features(input_features, iterates.x)
        corrections = np.empty((len(features), len(columns)))
        for position, column in enumerate(columns):
            products = iterates.residuals @ self._adjoint_matrices[column]
            coefficients = self._adjoints[column].coefficients(features)
            corrections[:, position] = -np.vecdot(coefficients, products)
        return corrections

    def residual_norms(self, input_features: Array, iterates: Iterates) -> Array:
        """Return the norm of each residual, relative to that sample's own stiffness."""
        features = self.equations.features(input_features, iterates.x)
        coefficients = self._stiffness.coefficients(features).astype(np.float32)
        scaled = -coefficients @ self._stiffness_components
        np.exp(scaled, out=scaled)
        scaled *= iterates.residuals
        return np.asarray(np.sqrt(np.vecdot(scaled, scaled), dtype=float))

    def novelty(self, input_features: Array, iterates: Iterates) -> Array:
        """Return two measures of how unlike the training samples each is, as (samples, 2).

        The first is the distance of its features from theirs, with which the regressions get worse.
        The second is the Mahalanobis norm of its coordinates. That exposes a spurious root of the
        discrete equations, such as one with a spike, whose residual is as small as a true one's.
        """
        equations = self.equations
        distances = equations.jacobians.distances(equations.features(input_features, iterates.x))
        deviations = np.maximum(equations.basis.deviations, self.calibration.step_tolerance)
        norms = np.linalg.norm(iterates.x / deviations, axis=1)
        return np.column_stack([distances, norms])

    def norms(self, u: Array, norm: str | None = None) -> Array:
        """Return the norm of each state of each row, as (samples, states)."""
        gram = self.model.norm(norm or str(self.calibration.norm)).gram
        weighted = u if gram is None else u @ gram
        spans = [state.row_slice for state in self.model.states]
        return np.sqrt(np.abs([np.vecdot(u[:, span], weighted[:, span]) for span in spans])).T

    def sizes(self, u: Array, norm: str | None = None) -> Array:
        """Return the norms that errors are relative to."""
        floors = np.maximum(self.equations.basis.norm_floors, np.finfo(float).tiny)
        return np.asarray(np.maximum(self.norms(u, norm), floors))

    def _improve_in_blocks(
        self, m: Array, guesses: Array, extra_steps: bool, with_quantities: bool
    ) -> tuple[ReducedResult, Array]:
        """Return the result, and the relative distance of each guess from its state."""
        shape = len(m), len(self.model.quantities) if with_quantities else 0
        result = ReducedResult(
            u=np.empty(guesses.shape),
            quantities=np.full(shape, np.nan),
            errors=np.full((len(m), len(self.model.states)), np.inf),
            quantity_errors=np.full(shape, np.inf),
            accepted=np.zeros(len(m), bool),
            steps=np.zeros(len(m), int),
        )
        guess_errors = np.full(len(m), np.inf)
        blocks = [slice(start, start + _BLOCK_SIZE) for start in range(0, len(m), _BLOCK_SIZE)]
        while blocks:
            block = blocks.pop()
            part = ReducedResult(*(getattr(result, field.name)[block] for field in fields(result)))
            try:
                guess_errors[block] = self._improve(m[block], guesses[block], part, extra_steps)
            except InputError:  # as for an inverted cell; the other samples are tried singly
                part.u[:] = guesses[block]
                if (count := len(part.u)) > 1:
                    rows = range(block.start, block.start + count)
                    blocks += [slice(row, row + 1) for row in rows]
        return result, guess_errors

    @np.errstate(all="ignore")
    def _improve(self, m: Array, guesses: Array, result: ReducedResult, extra_steps: bool) -> Array:
        """Fill in the result, and return the relative distances of the guesses from its states."""
        model, calibration = self.model, self.calibration
        input_features = self.input_features(model, m)
        max_steps = GENEROUS_STEPS if extra_steps else int(calibration.max_steps)
        iterates = self.equations.solve(
            m, input_features, guesses, float(calibration.step_tolerance), max_steps, extra_steps
        )
        residual_norms = np.where(
            iterates.converged, self.residual_norms(input_features, iterates), np.inf
        )
        outside = np.outer(residual_norms, calibration.error_per_residual)
        remainders = iterates.remainders
        inside = np.sqrt(np.abs(np.vecdot(remainders @ self._mode_products, remainders))).T
        sizes = self.sizes(iterates.u)
        errors = np.hypot(inside, outside) / sizes
        distances = (self.norms(guesses - iterates.u) / sizes).max(axis=1)

        # By the triangle inequality, the guess's error is at least `distances - worst_case`.
        worst_case = calibration.margin * errors.max(axis=1)
        is_better = (distances >= 2 * worst_case) | (worst_case <= NEGLIGIBLE_ERROR)
        limits = _MAX_NOVELTY_RATIOS * calibration.largest_novelty
        is_inside = (self.novelty(input_features, iterates) <= limits).all(axis=1)
        accepted = iterates.converged & is_better & is_inside
        for row in np.flatnonzero(accepted):
            try:
                model.system.check(m[row], iterates.u[row])
            except InputError:  # a coefficient has left its range, so this root is spurious
                accepted[row] = False
        result.u[:], result.u[~accepted] = iterates.u, guesses[~accepted]
        result.errors[accepted] = errors[accepted]
        result.accepted[:], result.steps[:] = accepted, iterates.steps

        if result.quantities.shape[1]:
            columns = np.flatnonzero(calibration.uses_adjoint).tolist()
            corrections = self.adjoint_corrections(input_features, iterates, columns)
            result.quantities[:] = model.quantities_at(m, result.u)
            result.quantities[:, columns] += np.where(accepted[:, None], corrections, 0)
            factors = calibration.quantity_error_per_residual
            result.quantity_errors[accepted] = np.outer(residual_norms[accepted], factors)
        return np.asarray(distances)

    @cached_property
    def _mode_products(self) -> Array:
        """The inner products of the modes within each state, as (states, modes, modes)."""
        modes = self.equations.basis.modes
        gram = self.model.norm(str(self.calibration.norm)).gram
        weighted = modes if gram is None else modes @ gram
        spans = [state.row_slice for state in self.model.states]
        return np.array([modes[:, span] @ weighted[:, span].T for span in spans])

    def _describe(
        self, result: ReducedResult, row: int, guess_error: float, predicted: Array
    ) -> Correction:
        columns = predicted, result.quantities[row], result.quantity_errors[row]
        estimates = {
            name: QuantityEstimate(before, after, after - before, error)
            for name, before, after, error in zip(
                self.model.quantity_names, *(column.tolist() for column in columns), strict=False
            )
        }
        errors = result.errors[row].tolist()
        return Correction(
            u=result.u[row],
            guess_error=float(guess_error),
            error=max(errors),
            reliable=True,
            worse=False,
            steps=int(result.steps[row]),
            fell_back=False,
            bound=None,
            quantities=estimates,
            errors=dict(zip(self.model.states.names, errors, strict=True)),
            method="reduced",
        )

    def _relative_to_guess(
        self, correction: Correction, guess: Array, predicted: Array, norm: str
    ) -> Correction:
        """Describe a full correction from the reduced state as one from the original guess."""
        u = correction.u[None]
        distance = (self.norms(guess - u, norm) / self.sizes(u, norm)).max()
        estimates = {
            name: estimate_quantity(before, estimate.corrected, estimate.corrected + estimate.error)
            for (name, estimate), before in zip(
                correction.quantities.items(), predicted.tolist(), strict=False
            )
        }
        return replace(
            correction,
            guess_error=float(distance) if np.isfinite(correction.error) else np.inf,
            quantities=estimates,
        )
