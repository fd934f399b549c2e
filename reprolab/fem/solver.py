"""True solutions: from a fixed reference state where that works, else by raising the load."""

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
        if system.equation.load_steps == 1:
            # The Jacobian can be singular at zero alone, as for u**3 without Dirichlet values.
            with suppress(SolveError):
                return converge(system, np.ones(system.space.size), tolerance)
        raise failure from None


def _raise_load(system: System, tolerance: float) -> tuple[Iterate, int]:
    whole = system.equation.load_steps * 2**_HALVINGS
    u, reached, increment, total = np.zeros(system.space.size), 0, 2**_HALVINGS, 0
    try:
        while True:
            system.set_load((reached + increment) / whole)
            try:
                found, steps = converge(system, u, tolerance)
            except SolveError as failure:
                if (increment := increment // 2) == 0:
                    raise SolveError(f"{failure}, at {system.load:.0%} of the load") from None
                continue
            u, reached, total = found.u, reached + increment, total + steps
            if reached == whole:
                return found, total
    finally:
        system.set_load(1.0)
