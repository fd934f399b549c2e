"""True solutions: from a fixed reference state where that works, else by raising the load."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.solvers.newton import Iterate, converge

_HALVINGS = 6


def solve(
    equations: Equations, norm: Norm, starts: list[Array | None], at_most: float = 1.0
) -> tuple[Iterate, int]:
    """Solve to the solver's tolerance, or `at_most` if that is tighter.

    Returns the last iterate and the steps taken, or raises a SolveError.
    """
    system = equations.system
    tolerance = min(system.settings.tolerance, at_most)
    for start in (start for start in starts if start is not None):
        with suppress(SolveError):
            return converge(equations, norm, start, tolerance)
    try:
        return _raise_load(equations, norm, tolerance)
    except SolveError as failure:
        # The Jacobian can be singular at zero alone, as for u**3 without Dirichlet values.
        if system.equation.load_steps == 1 and not system.is_linear:
            for level in _levels(equations):
                with suppress(SolveError):
                    return converge(equations, norm, np.full(system.space.size, level), tolerance)
        if not _is_finite_at(equations, system.initial(equations.m)):
            raise SolveError(
                f"{failure}. The equation or its derivative is not finite where the solve starts: "
                "set solver.initial (0 unless told) to a state near the solution"
            ) from None
        raise failure from None


@np.errstate(all="ignore")
def _is_finite_at(equations: Equations, u: Array) -> bool:
    return bool(np.isfinite(equations.residual(u).sum() + equations.jacobian(u).data.sum()))


def _levels(equations: Equations) -> Iterator[float]:
    """Uniform states to start from: 1, and then those that the problem's own scales suggest."""
    from scipy.optimize import bisect  # rarely needed, and a tenth of our time to import

    yield 1.0
    if equations.prescribed.any():
        yield float(equations.prescribed.mean() or equations.prescribed.max())

    @np.errstate(all="ignore")
    def imbalance(level: float) -> float:
        residual = equations.residual(np.full(equations.system.space.size, level))
        return float(equations.constraints.restrict(residual).sum())

    for sign in (1, -1):  # where sources and sinks balance
        levels = sign * np.logspace(-30, 30, 61)
        signs = np.sign([imbalance(level) for level in levels])
        if len(changes := np.flatnonzero(signs[:-1] * signs[1:] < 0)):
            low, high = levels[changes[0]], levels[changes[0] + 1]
            yield bisect(imbalance, low, high, xtol=1e-40, rtol=1e-3, disp=False)


def _raise_load(equations: Equations, norm: Norm, tolerance: float) -> tuple[Iterate, int]:
    whole = equations.system.equation.load_steps * 2**_HALVINGS
    u, reached, increment, total = equations.system.initial(equations.m), 0, 2**_HALVINGS, 0
    try:
        while True:
            equations.load = (reached + increment) / whole
            try:
                found, steps = converge(equations, norm, u, tolerance)
            except SolveError as failure:
                if (increment := increment // 2) == 0 or equations.system.is_linear:
                    stage = f", at {equations.load:.0%} of the load" if reached else ""
                    raise SolveError(f"{failure}{stage}") from None
                continue
            u, reached, total = found.u, reached + increment, total + steps
            if reached == whole:
                return found, total
    finally:
        equations.load = 1.0
