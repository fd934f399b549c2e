"""Solves nonlinear finite element equations R(u) = 0 by trying one strategy after another.

1. Newton's method from each starting state that the caller knows.
2. Load stepping, or natural parameter continuation: the external forces and the Dirichlet values
   are raised from zero to their full size. Each increment starts from the previous solution, and
   the increments are halved whenever Newton's method fails.
3. Newton's method from some uniform states, in case the Jacobian is singular only at the start.

The equations may also have spurious roots, such as one with a negative diffusivity, which a start
at 0 K can lead to. If a root has a coefficient out of its range, the uniform states are tried too.

A state is a vector u of unknowns. `equations` are those of one sample of the PDE's inputs,
`equations.m`. Their `system` is shared by all samples, and holds the user's settings for the
problem (`system.equation`) and for the solver (`system.settings`).
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.solvers.newton import Iterate, converge

# How often the load increment may be halved. It is a choice that bounds the time of a failure.
_MAX_HALVINGS = 6


def solve_with_continuation(
    equations: Equations, norm: Norm, starts: list[Array | None], max_tolerance: float = 1.0
) -> tuple[Iterate, int]:
    """Solve to the problem's own tolerance, or to `max_tolerance` if that is tighter.

    The tolerance is on the relative error in `norm`. Any None in `starts` is skipped. Returns the
    last iterate, whose `u` is the solution, and the number of Newton steps that the successful
    strategy took, or raises a SolveError. If only spurious roots are found, the first is returned,
    and the caller's check of it names the coefficient.
    """
    system = equations.system
    tolerance = min(system.settings.tolerance, max_tolerance)
    first = _find_root(equations, norm, starts, tolerance)
    if not _may_restart(equations) or _is_admissible(equations, first[0].u):
        return first
    for value in _uniform_starts(equations):
        start = np.full(system.space.size, value)
        if _is_admissible(equations, start):
            with suppress(SolveError):
                other = converge(equations, norm, start, tolerance)
                if _is_admissible(equations, other[0].u):
                    return other
    return first


def _find_root(
    equations: Equations, norm: Norm, starts: list[Array | None], tolerance: float
) -> tuple[Iterate, int]:
    system = equations.system
    for start in starts:
        if start is not None:
            with suppress(SolveError):
                return converge(equations, norm, start, tolerance)
    try:
        return _solve_in_load_steps(equations, norm, tolerance)
    except SolveError as failure:
        # The Jacobian can be singular at zero alone, as for u**3 without Dirichlet values.
        if _may_restart(equations):
            for value in _uniform_starts(equations):
                with suppress(SolveError):
                    return converge(equations, norm, np.full(system.space.size, value), tolerance)
        if not _is_finite_at(equations, system.initial_guess(equations.m)):
            raise SolveError(
                f"{failure}. The equation or its derivative is not finite where the solve starts: "
                "set solver.initial (0 by default) to a state near the solution"
            ) from None
        raise failure from None


def _may_restart(equations: Equations) -> bool:
    """A user who asks for load steps may rely on their path to choose among several solutions."""
    return equations.system.equation.load_steps == 1 and not equations.system.is_linear


def _is_admissible(equations: Equations, u: Array) -> bool:
    """Return whether every coefficient is in its range at this state."""
    try:
        equations.system.check(equations.m, u)
    except InputError:
        return False
    return True


def _solve_in_load_steps(equations: Equations, norm: Norm, tolerance: float) -> tuple[Iterate, int]:
    system = equations.system
    # `equations.load` is the fraction of the loads that is applied. Here it is counted in units of
    # the smallest increment, so that the increments add up to 1 exactly.
    increment = 2**_MAX_HALVINGS
    full_load = system.equation.load_steps * increment
    reached_load = 0
    u = system.initial_guess(equations.m)
    total_steps = 0
    try:
        while True:
            equations.load = (reached_load + increment) / full_load
            try:
                iterate, steps = converge(equations, norm, u, tolerance)
            except SolveError as failure:
                increment //= 2
                if increment == 0 or system.is_linear:  # a smaller load cannot help a linear one
                    stage = f", at {equations.load:.0%} of the load" if reached_load else ""
                    raise SolveError(f"{failure}{stage}") from None
                continue
            u = iterate.u
            reached_load += increment
            total_steps += steps
            if reached_load == full_load:
                return iterate, total_steps
    finally:
        equations.load = 1.0


def _uniform_starts(equations: Equations) -> Iterator[float]:
    """Yield values for a uniform starting state.

    They are 1, a typical Dirichlet value, and the values at which sources and sinks balance.
    """
    from scipy.optimize import bisect  # rarely needed, and a tenth of reprolab's import time

    yield 1.0
    if equations.dirichlet_values.any():
        yield float(equations.dirichlet_values.mean() or equations.dirichlet_values.max())

    @np.errstate(all="ignore")
    def total_residual(value: float) -> float:
        residual = equations.residual(np.full(equations.system.space.size, value))
        # `restrict` zeroes the rows of constrained unknowns, such as those with Dirichlet values.
        return float(equations.constraints.restrict(residual).sum())

    for sign in (1, -1):
        values = sign * np.logspace(-30, 30, 61)  # every power of ten, since the unit is unknown
        signs = np.sign([total_residual(value) for value in values])
        sign_changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
        if len(sign_changes):
            a, b = values[sign_changes[0]], values[sign_changes[0] + 1]
            yield bisect(total_residual, a, b, xtol=1e-40, rtol=1e-3, disp=False)


@np.errstate(all="ignore")
def _is_finite_at(equations: Equations, u: Array) -> bool:
    return bool(np.isfinite(equations.residual(u).sum() + equations.jacobian(u).data.sum()))
