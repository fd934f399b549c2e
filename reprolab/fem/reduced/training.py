"""Learns the reduced Jacobian and the adjoints, and makes every choice on validation samples.

The training solutions give the basis (see `basis`). `linearize_samples` then takes one Jacobian at
each, and `train` does the rest. Those solutions are the network's own, so nothing is solved again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.engine.equations import Equations
from reprolab.fem.reduced.basis import InputFeatures, ReducedBasis, at_unmoved_level
from reprolab.fem.reduced.corrector import (
    GENEROUS_STEPS,
    NEGLIGIBLE_ERROR,
    Calibration,
    SteadyReducedCorrector,
)
from reprolab.fem.reduced.regression import KernelRegression
from reprolab.fem.reduced.steps import ProjectedEquations
from reprolab.fem.solvers.sensitivity import Adjoint
from reprolab.fem.steady import SteadyModel

# The sizes of the basis that are tried, as fractions of the greatest. The smallest is taken whose
# error is within `_SIZE_ERROR_RATIO` of the best. These and the next are choices.
_SIZE_FRACTIONS = (1, 0.7, 0.5, 0.25)
_SIZE_ERROR_RATIO = 1.5
# The tolerances of the steps that are tried, as multiples of the typical error that the basis
# leaves. The loosest is taken whose error is within `_STEP_ERROR_RATIO` of that of the tightest.
_STEP_TOLERANCE_FACTORS = (0.1, 0.3, 1, 3)
_STEP_ERROR_RATIO = 1.2
_MIN_STEP_TOLERANCE = 1e-10  # in the states' units; round-off may allow no less
# See `KernelRegression.fit`. An adjoint's components are long, and so expensive. A Jacobian needs
# many, since a slender solid's is ill-conditioned. Both were chosen on fresh samples of a beam.
_ADJOINT_TRUNCATION = 0.5
_JACOBIAN_TRUNCATION = 0.02
# If the samples' stiffness varies more, a Jacobian's magnitude is learned apart, lest the stiff
# samples hide the soft ones. Otherwise that would only spoil an affine dependence. It is a choice.
_MAX_STIFFNESS_RATIO = 10
_STIFFNESS_TOLERANCE = 0.1  # a relative error that does not matter in an error estimate
# The floors of `Calibration.largest_novelty`. With one or two inputs the training samples lie so
# close together that ordinary samples would otherwise be rejected. They are choices.
_LEAST_NOVELTY = np.array([0.1, 1])
_MIN_MARGIN = 2  # the estimate's promised accuracy, as for the Newton step


@dataclass(frozen=True)
class Samples:
    """Solved samples, with a row for each."""

    m: Array
    u: Array


def linearize_samples(
    model: SteadyModel,
    basis: ReducedBasis,
    test_modes: Array,
    samples: Samples,
    labels: Sequence[str],
) -> dict[str, Array]:
    """Return each sample's reduced Jacobians, adjoints and stiffness.

    `jacobians` is (samples, 1 or 2, modes, modes): tested with the modes, and with `test_modes` if
    there are any. `adjoints` is (samples, quantities, state size), and zero in the Dirichlet rows.
    `stiffness` is the logarithm of the size of each equation's terms, over the typical size.
    """
    m, u, modes = samples.m, samples.u, basis.modes
    tests = [modes, test_modes] if len(test_modes) else [modes]
    gradients = [functional.state_gradients(m, u) for functional in model.quantities.values()]
    columns = np.ascontiguousarray(modes.T)

    def linearize(equations: Equations, row: int) -> tuple[Array, Array, Array]:
        if gradients:
            adjoints = Adjoint(equations, u[row]).solve(np.array([by_u[row] for by_u in gradients]))
            jacobian = equations.factored_jacobian
        else:
            adjoints, jacobian = np.zeros((0, u.shape[1])), equations.jacobian(u[row])
        products = jacobian @ columns
        reduced = np.array([test @ products for test in tests])
        ratios = abs(jacobian) @ basis.units / basis.equation_scales
        stiffness = np.log(np.where(ratios > 0, ratios, 1)).astype(np.float32)
        return reduced, equations.constraints.impose(adjoints, 0), stiffness

    results = zip(*model.engine.run_each(linearize, m, labels), strict=True)
    names = "jacobians", "adjoints", "stiffness"
    return {name: np.array(values) for name, values in zip(names, results, strict=True)}


@np.errstate(all="ignore")
def train(
    model: SteadyModel,
    basis: ReducedBasis,
    test_modes: Array,
    training: Samples,
    linearized: dict[str, Array],
    validation: Samples,
    guesses: Array,
    takes_w: bool,
    norm: str,
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the arrays of a `SteadyReducedCorrector`, and a summary of the choices.

    `linearized` is what `linearize_samples` gave for `training`, and `guesses` are the network's
    predictions of the validation samples.
    """
    input_features = InputFeatures.fit(model, training.m, takes_w)
    of_training, of_validation = (input_features(model, each.m) for each in (training, validation))
    coordinates = basis.coordinates(training.u, model.system.constraints)

    def errors_of(equations: ProjectedEquations, tolerance: float) -> Array:
        """Return the validation errors in the basis's units. A diverged sample has its guess's."""
        tolerance = max(tolerance, _MIN_STEP_TOLERANCE)
        last = equations.solve(validation.m, of_validation, guesses, tolerance, GENEROUS_STEPS)
        u = np.where(last.converged[:, None], last.u, guesses)
        return np.asarray(np.linalg.norm((u - validation.u) / basis.units, axis=1))

    log_stiffness = linearized["stiffness"].astype(float)
    log_magnitudes = log_stiffness.mean(axis=1, keepdims=True)
    if np.ptp(log_magnitudes) < np.log(_MAX_STIFFNESS_RATIO):
        log_magnitudes[:] = 0

    candidates = []
    for size in sorted({max(1, round(len(basis.modes) * each)) for each in _SIZE_FRACTIONS}):
        small = basis.truncated(size)
        features = np.hstack([of_training, coordinates[:, :size] / basis.spread])
        magnitudes = KernelRegression.fit(features, log_magnitudes, np.ones(1), 0, 1e-6)
        tolerance = _STEP_TOLERANCE_FACTORS[0] * _projection_error(model, small, validation)
        for is_petrov_galerkin, matrices in enumerate(linearized["jacobians"].swapaxes(0, 1)):
            normalized = matrices[:, :size, :size] / np.exp(log_magnitudes)[:, None]
            jacobians = _fit_jacobians(features, normalized)
            tests = test_modes[:size] if is_petrov_galerkin else small.modes
            equations = ProjectedEquations(model.system, small, tests, jacobians, magnitudes)
            candidates.append((equations, errors_of(equations, tolerance)))
    # The mean is sensitive to the hard samples, which the choice should serve too.
    least_error = max(min(errors.mean() for _, errors in candidates), _MIN_STEP_TOLERANCE)
    equations, errors = next(
        candidate
        for candidate in candidates
        if not candidate[1].mean() > _SIZE_ERROR_RATIO * least_error
    )

    arrays = to_arrays("basis", equations.basis) | to_arrays("features", input_features)
    arrays |= to_arrays("jacobians", equations.jacobians)
    arrays |= to_arrays("log_magnitudes", equations.log_magnitudes)
    if equations.test_modes is not equations.basis.modes:
        arrays["test_modes"] = equations.test_modes
    root_of_count = np.full(log_stiffness.shape[1], np.sqrt(log_stiffness.shape[1]))
    stiffness = KernelRegression.fit(
        equations.jacobians.centres, log_stiffness, root_of_count, 1, _STIFFNESS_TOLERANCE
    )
    arrays |= to_arrays("stiffness", stiffness)
    # An adjoint's entries have the inverse units of their equations.
    scales = model.states.repeat_per_entry(_inverse_equation_sizes(model, basis))
    for column, adjoints in enumerate(linearized["adjoints"].swapaxes(0, 1)):
        regression = KernelRegression.fit(
            equations.jacobians.centres, adjoints, scales, _ADJOINT_TRUNCATION
        )
        arrays |= to_arrays(f"adjoints.{column}", regression)

    tolerances = _geometric_mean(errors) * np.array(_STEP_TOLERANCE_FACTORS)
    tolerance = max(tolerances[0], _MIN_STEP_TOLERANCE)
    for looser in tolerances[tolerances > tolerance]:
        if errors_of(equations, looser).mean() > _STEP_ERROR_RATIO * errors.mean():
            break
        tolerance = looser
    arrays |= to_arrays("calibration", _rejecting_calibration(model, norm, tolerance))
    corrector = SteadyReducedCorrector(model, arrays)
    corrector.calibration = calibration = _calibrate(corrector, validation, guesses)
    result = corrector.improve(validation.m, guesses)
    relative = corrector.norms(result.u - validation.u) / corrector.sizes(validation.u)
    return arrays | to_arrays("calibration", calibration), {
        "basis_size": len(equations.basis.modes),
        "projection": "Petrov-Galerkin" if "test_modes" in arrays else "Galerkin",
        "steps": int(calibration.max_steps),
        "mean_steps": float(calibration.mean_steps),
        "uses_adjoint": dict(zip(model.quantities, calibration.uses_adjoint.tolist(), strict=True)),
        "validation_error": float(relative.max(axis=1).mean()),
        "margin": float(calibration.margin),
        "validation_accepted": float(result.accepted.mean()),
    }


def to_arrays(prefix: str, instance: Any) -> dict[str, Array]:
    """Return the fields of a dataclass of arrays, under the names with which they are stored."""
    return {f"{prefix}.{field.name}": getattr(instance, field.name) for field in fields(instance)}


def _fit_jacobians(features: Array, matrices: Array) -> KernelRegression:
    # Entries count relative to their diagonals, or the stiff modes would hide the soft ones.
    diagonal = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)).mean(axis=0))
    diagonal[diagonal == 0] = 1
    scales = np.outer(diagonal, diagonal).ravel()
    return KernelRegression.fit(
        features, matrices.reshape(len(matrices), -1), scales, _JACOBIAN_TRUNCATION
    )


def _projection_error(model: SteadyModel, basis: ReducedBasis, samples: Samples) -> float:
    """Return the typical distance of the samples from the basis, in its units."""
    constraints = model.system.constraints
    u = at_unmoved_level(samples.u, constraints)
    x = (u - basis.mean) @ (basis.modes / basis.units**2).T
    nearest = basis.states(x, constraints, constraints.values(samples.m))
    return _geometric_mean(np.linalg.norm((nearest - u) / basis.units, axis=1))


def _inverse_equation_sizes(model: SteadyModel, basis: ReducedBasis) -> Array:
    """Return for each state the inverse of the typical size of its equations' terms."""
    scales = basis.equation_scales
    return np.array([1 / _geometric_mean(scales[state.row_slice]) for state in model.states])


def _rejecting_calibration(model: SteadyModel, norm: str, tolerance: float) -> Calibration:
    """Return the calibration of a corrector of which nothing is known, and that accepts nothing."""
    return Calibration(
        norm=np.array(norm),
        step_tolerance=np.array(tolerance),
        max_steps=np.array(0),
        mean_steps=np.array(0.0),
        uses_adjoint=np.zeros(len(model.quantities), bool),
        error_per_residual=np.full(len(model.states), np.inf),
        quantity_error_per_residual=np.full(len(model.quantities), np.inf),
        largest_novelty=np.zeros(2),
        margin=np.array(float(_MIN_MARGIN)),
    )


def _calibrate(corrector: SteadyReducedCorrector, samples: Samples, guesses: Array) -> Calibration:
    """Fit the error estimates, and choose the limit of the steps and the use of each adjoint."""
    model, unknown = corrector.model, corrector.calibration
    features = corrector.input_features(model, samples.m)
    iterates = corrector.equations.solve(
        samples.m, features, guesses, float(unknown.step_tolerance), GENEROUS_STEPS
    )
    rows = iterates.converged
    if not rows.any():
        return unknown
    iterates = replace(iterates, **{name: values[rows] for name, values in vars(iterates).items()})
    m, u = samples.m[rows], samples.u[rows]

    plain = model.quantities_at(m, iterates.u) - model.quantities_at(m, u)
    columns = range(len(model.quantities))
    with_adjoint = plain + corrector.adjoint_corrections(features[rows], iterates, columns)
    uses_adjoint = np.linalg.norm(with_adjoint, axis=0) < np.linalg.norm(plain, axis=0)

    novelty = corrector.novelty(features[rows], iterates)
    tiny = np.finfo(float).tiny ** 0.25  # exact zeros must not make the ratios undefined
    residuals = np.maximum(corrector.residual_norms(features[rows], iterates), tiny)[:, None]
    errors, sizes = corrector.norms(iterates.u - u), corrector.sizes(u)
    error_per_residual = np.median(np.maximum(errors, tiny) / residuals, axis=0)
    underestimates = errors / np.maximum(error_per_residual * residuals, NEGLIGIBLE_ERROR * sizes)
    return replace(
        unknown,
        max_steps=np.array(min(2 * iterates.steps.max() + 4, GENEROUS_STEPS)),
        mean_steps=np.array(iterates.steps.mean()),
        uses_adjoint=uses_adjoint,
        error_per_residual=error_per_residual,
        quantity_error_per_residual=np.sqrt(np.square(plain / residuals).mean(axis=0)),
        largest_novelty=np.maximum(novelty.max(axis=0), _LEAST_NOVELTY),
        margin=np.array(max(underestimates.max(), _MIN_MARGIN), float),
    )


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))
