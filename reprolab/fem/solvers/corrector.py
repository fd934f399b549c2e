"""The corrector: a Newton step that improves a guess at a PDE's solution, with an error estimate.

The guess is typically a neural network's prediction. The method is from P. K. Jha, "Residual-based
error corrector operator to enhance accuracy and reliability of neural operator surrogates of
nonlinear variational boundary-value problems", CMAME, 2024. With R the finite element residual and
J its Jacobian at the guess,

    step = -J^-1 R(guess),  u = guess + step.

We estimate the error of u with one more solve by the same factorization of J (the "factors"):

    update = -J^-1 R(u),  solution ~ u + gain * update.

The gain is near 1, and allows for the change of J along the step. The *contraction* is
|update| / |step|. The estimate is called *reliable* if it passes the tests of `_is_reliable`, which
are our own heuristics and no proof. Errors are relative, with one for each state (unknown field).

`equations` holds R for one sample's inputs. Its `linearize` factorizes J, `update(u)` returns
-J^-1 R(u) with those factors, and `advance` adds an update to u and makes the constraints exact. A
`metric` is the chosen `norm` with each state divided by its typical size. The *remainder* is
gain * update. `Accuracy(a, b, u)` lets an iterative linear solve stop at an error of a times the
norm of its result, or of b times that of u. A relative error below `ROUND_OFF` counts as noise.

native/corrector.cpp repeats `correct` in C++ for the common case, and must be changed with it.
`globalization` goes on from a step that is not reliable.
"""

from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.errors import SolveError
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.equations import RESIDUAL_NOISE, Equations
from reprolab.fem.engine.norms import Metric, Norm
from reprolab.fem.linear.accuracy import EXACT, Accuracy
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.solvers.newton import MAX_FAST_CONTRACTION, MAX_STALL_ERROR, ROUND_OFF

# We promise users that a reliable estimate is within this factor of the true error.
RELIABLE_WITHIN = 2
# With an iterative linear solver, an error estimate needs only one digit.
_ESTIMATE_ACCURACY = Accuracy(0.1)

# The limits of the reliability tests. They come from a search for bad guesses on strongly nonlinear
# problems, which tests/fem/test_promises.py repeats.
_MAX_NONLINEARITY = 0.02  # of a nearly linear step: its contraction, and R(u) / (|J| |step|)
_MAX_STEP_FRACTION = 0.5  # of a short step: its largest entry over the range of the state's values
_MAX_JACOBIAN_CHANGE = 0.4  # the relative change of any row of J along the step
_MAX_NEXT_UPDATE = 0.25  # the update at the estimated solution, over the estimated error
_MAX_RELIABLE_ERROR = 0.2  # for a step that is not both short and nearly linear
_MAX_PROJECTION = 0.25  # of the update on the step, which keeps the gain between 2/3 and 2
RELIABILITY_LIMITS = {  # the same, by their names in corrector.cpp
    "max_nonlinearity": _MAX_NONLINEARITY,
    "max_step_fraction": _MAX_STEP_FRACTION,
    "max_jacobian_change": _MAX_JACOBIAN_CHANGE,
    "max_next_update": _MAX_NEXT_UPDATE,
    "max_error": _MAX_RELIABLE_ERROR,
    "max_projection": _MAX_PROJECTION,
    "residual_noise": RESIDUAL_NOISE,
}


@dataclass(frozen=True)
class CorrectorResult:
    """A corrected state, with the estimate of its error."""

    u: Array
    estimate: Array  # of the exact solution of the discrete equations
    errors: list[float]  # of u, estimated and relative, for each state
    metric: Metric | None  # the norm of those errors, or None if no step was possible
    reliable: bool
    worse: bool = False  # whether the first step led away from the solution, or the steps failed
    steps: int = 1
    fell_back: bool = False  # whether the guess was given up for a solve from scratch
    can_reuse_jacobian: bool = False  # for another step
    contraction: float = np.inf  # of the last step; only the Python corrector reports it


def newton_step(equations: Equations, guess: Array, accuracy: Accuracy = EXACT) -> Array:
    """Return the state after one Newton step from the guess, or raise a SolveError."""
    try:
        equations.linearize(guess)
        step = equations.update(guess, _safe_accuracy(equations, accuracy))
        return equations.advance(guess, step)
    except LinearFailure as failure:
        raise SolveError(f"no Newton step exists from this guess: {failure}") from None


@np.errstate(all="ignore")
def correct(
    equations: Equations,
    norm: Norm,
    guess: Array,
    accuracy: Accuracy = EXACT,
    test_below: float = np.inf,
    is_suspect: bool = False,
) -> CorrectorResult:
    """Take one Newton step, and estimate the error that remains, including the linear solver's.

    If no step exists, as with a singular Jacobian, the guess is returned with an infinite error.
    An estimated error above `test_below` is not tested, and so is never reliable. A guess
    `is_suspect` if it comes from a failed step, and its estimate then gets one more test.
    """
    try:
        u = newton_step(equations, guess, accuracy)
        return estimate_error(
            equations, norm, guess, u, test_below, is_newton_step=True, is_suspect=is_suspect
        )
    except (SolveError, LinearFailure):
        return uncorrected(guess, norm)


def uncorrected(guess: Array, norm: Norm) -> CorrectorResult:
    """Return the result for a guess that could not be improved, whose error is unknown."""
    return CorrectorResult(
        u=guess,
        estimate=np.full_like(guess, np.inf),
        errors=[np.inf] * len(norm.states),
        metric=None,
        reliable=False,
        worse=True,
        steps=0,
    )


def is_worse(contraction: float, reliable: bool, error: float) -> bool:
    """Return whether a step led away from the solution.

    A contraction of 1 or more shows that, unless the estimate is reliable or the error is already
    at the level of round-off.
    """
    return contraction >= 1 and not (reliable or error <= ROUND_OFF)


def estimate_error(
    equations: Equations,
    norm: Norm,
    previous: Array,
    u: Array,
    test_below: float,
    is_newton_step: bool,
    is_suspect: bool = False,
) -> CorrectorResult:
    """Estimate the error of u, which a step with the current factors has reached from `previous`.

    In a Newton step, those are the factors of the Jacobian at `previous`.
    """
    step = u - previous
    residual = equations.residual(u)
    metric = equations.metric(norm, u)
    update = equations.update(u, _safe_accuracy(equations, _ESTIMATE_ACCURACY), residual)
    step_norm = metric(step)

    # If R is quadratic along a Newton step, the Jacobian at its end is 1 - 2 update / step times
    # the factored one. Allowing for that sharpens the estimate at no cost.
    projection = 0.0
    has_safe_square = 1e-150 < step_norm < 1e150
    if is_newton_step and has_safe_square and not _is_linear_and_iterative(equations):
        projection = metric.inner(update, step) / step_norm**2
    gain = 1 / (1 - 2 * min(max(projection, -_MAX_PROJECTION), _MAX_PROJECTION))
    remainder = gain * update
    estimate = u + remainder
    errors = metric.errors(remainder, estimate)
    contraction = safe_ratio(metric(update), step_norm)

    if max(errors) <= test_below:
        reliable = _is_reliable(
            equations, metric, previous, u, residual, remainder, gain * contraction, max(errors)
        )
        # In a slender solid, a short and nearly linear step can still have a J that is twice too
        # stiff in bending. Only the next update shows that, unless it is round-off.
        if reliable and is_suspect and max(errors) > MAX_STALL_ERROR:
            reliable = _is_next_update_small(equations, metric, u, remainder)
        can_reuse = reliable
    else:
        reliable = False
        can_reuse = gain * contraction <= MAX_FAST_CONTRACTION
    worse = is_worse(contraction, reliable, max(errors))
    return CorrectorResult(
        u,
        estimate,
        errors,
        metric,
        reliable,
        worse,
        can_reuse_jacobian=can_reuse,
        contraction=contraction,
    )


def _is_reliable(
    equations: Equations,
    metric: Metric,
    previous: Array,
    u: Array,
    residual: Array,
    remainder: Array,
    contraction: float,
    error: float,
) -> bool:
    """Return whether to trust u + remainder as the solution, after a step from `previous` to u.

    `residual` is R(u), `contraction` is |remainder| / |step|, and `error` is the largest relative
    size of the remainder. A small remainder proves little by itself. Where the guess has a spike,
    for example, the factored Jacobian is far too stiff and hides the error.
    """
    if _is_linear_and_iterative(equations):
        return True
    step_sizes = np.abs(u - previous)
    scales = equations.round_off_scales(u, metric)
    # `scales` has, for each entry, the largest magnitude of its state. With |J| the entrywise
    # absolute value, `terms` = |J| scales is the size of each equation's terms, and
    # `step_terms` = |J| |step| is the size of their change.
    terms, step_terms = equations.abs_products(scales, step_sizes)
    above_noise = equations.residual_above_noise(residual, terms)  # |R(u)| less its round-off
    is_noise = above_noise.max() <= 0  # the residual is all round-off
    if is_noise and equations.system.is_linear:
        return True

    # A short step along which the equations are nearly linear needs no further test.
    is_nearly_linear = is_noise or (
        contraction <= _MAX_NONLINEARITY and (above_noise <= _MAX_NONLINEARITY * step_terms).all()
    )
    spans = (state.row_slice for state in equations.system.layout.states)
    if is_nearly_linear and all(
        step_sizes[span].max() <= _MAX_STEP_FRACTION * min(np.ptp(u[span]), np.ptp(previous[span]))
        for span in spans
    ):
        return True

    # Otherwise the iteration must be converging quickly, and the Jacobian must have changed little.
    if not is_noise:
        if contraction > MAX_FAST_CONTRACTION or error > _MAX_RELIABLE_ERROR:
            return False
        if not _is_next_update_small(equations, metric, u, remainder):
            return False
    factored = equations.factored_jacobian
    # This is the matrix |J(u) - J|, entry by entry. Only the unconstrained rows are tested.
    change = with_values(factored, np.abs(equations.jacobian(u).data - factored.data))
    excess = change @ scales - _MAX_JACOBIAN_CHANGE * terms
    return bool((excess[equations.constraints.free] <= 0).all())


def _is_next_update_small(equations: Equations, metric: Metric, u: Array, remainder: Array) -> bool:
    try:
        update = equations.update(u + remainder, _safe_accuracy(equations, _ESTIMATE_ACCURACY))
    except LinearFailure:
        return False
    return metric(update) <= _MAX_NEXT_UPDATE * metric(remainder)


def _safe_accuracy(equations: Equations, accuracy: Accuracy) -> Accuracy:
    """Return `accuracy`, or full accuracy if an inexact solve's error might go unnoticed."""
    return accuracy if equations.allows_inexact_solves else EXACT


def _is_linear_and_iterative(equations: Equations) -> bool:
    """Return whether the update is simply the error that the iterative solve of the step left.

    After a direct solve of a linear problem, the update would be mere round-off instead.
    """
    return equations.system.is_linear and equations.is_iterative
