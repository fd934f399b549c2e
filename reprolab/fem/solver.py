"""True solutions: from a fixed reference state where that works, else by raising the load."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.fem.newton import Iterate, converge
from reprolab.fem.system import System

_HALVINGS = 6


def reference_state(system: System, typical_m: Array) -> Array | None:
    """The solution at one fixed m. Starting there, no solve depends on those before it."""
    system.set_parameter(typical_m)
    with suppress(InputError, SolveError):
        system.check()
        found, _ = solve(system, None)
        return found.u
    return None


def solve(system: System, start: Array | None, at_most: float = 1.0) -> tuple[Iterate, int]:
    """Solve at the system's m to the solver's tolerance, or `at_most` if that is tighter.

    Returns the last iterate and the steps taken, or raises a SolveError.
    """
    tolerance = min(system.settings.tolerance, at_most)
    if start is not None:
        with suppress(SolveError):
            return converge(system, start, tolerance)
    try:
        return _raise_load(system, tolerance)
    except SolveError as failure:
        # The Jacobian can be singular at zero alone, as for u**3 without Dirichlet values.
        for level in _levels(system) if system.equation.load_steps == 1 else ():
            with suppress(SolveError):
                return converge(system, np.full(system.space.size, level), tolerance)
        raise failure from None


def _levels(system: System) -> Iterator[float]:
    """Uniform states to start from: 1, and then those that the problem's own scales suggest."""
    from scipy.optimize import bisect

    yield 1.0
    if system.fixed_values.any():
        yield float(system.fixed_values.mean() or system.fixed_values.max())
    free = np.setdiff1d(np.arange(system.space.size), system.fixed)

    def imbalance(level: float) -> float:
        with np.errstate(all="ignore"):
            return float(system.residual(np.full(system.space.size, level))[free].sum())

    for sign in (1, -1):  # where sources and sinks balance
        levels = sign * np.logspace(-30, 30, 61)
        signs = np.sign([imbalance(level) for level in levels])
        for index in np.flatnonzero(signs[:-1] * signs[1:] < 0)[:1]:
            yield bisect(imbalance, *levels[index : index + 2], xtol=1e-40, rtol=1e-3, disp=False)


def _raise_load(system: System, tolerance: float) -> tuple[Iterate, int]:
    whole = system.equation.load_steps * 2**_HALVINGS
    u, reached, increment, total = system.initial, 0, 2**_HALVINGS, 0
    try:
        while True:
            system.set_load((reached + increment) / whole)
            try:
                found, steps = converge(system, u, tolerance)
            except SolveError as failure:
                if (increment := increment // 2) == 0:
                    stage = f", at {system.load:.0%} of the load" * (reached > 0)
                    raise SolveError(f"{failure}{stage}") from None
                continue
            u, reached, total = found.u, reached + increment, total + steps
            if reached == whole:
                return found, total
    finally:
        system.set_load(1.0)
