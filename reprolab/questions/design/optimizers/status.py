"""How a search can end."""

from enum import IntEnum


class Status(IntEnum):
    """Records hold these numbers."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    STALLED = 2
    INFEASIBLE = 3
    OUT_OF_SOLVES = 4
