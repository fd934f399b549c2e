"""The entries that periodic sides repeat. Forms see only their sources."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.fields.parts import Parts

_EQUAL = 1e-5  # of a state's Dirichlet values, which a mesh file's rounding may move


class Ties:
    """Its methods work in place, on one row or several."""

    def __init__(self, states: Parts) -> None:
        self._states, every = states, np.arange(states.size)
        sources = every.copy()
        for state in states:
            if state.sources is not None:
                sources[state.span] = state.entries(state.sources).ravel()
        self.repeated = np.flatnonzero(sources != every)
        self.sources = sources[self.repeated]

    def __bool__(self) -> bool:
        return bool(len(self.repeated))

    def spread(self, change: Array, u: Array | None = None) -> Array:
        """Give the repeated entries of u + change, or else of the change, their sources' values."""
        if self:
            change[..., self.repeated] = change[..., self.sources]
            if u is not None:
                change[..., self.repeated] += u[..., self.sources] - u[..., self.repeated]
        return change

    def fold(self, forces: Array) -> Array:
        """The transpose of `spread`."""
        if self:
            np.add.at(forces.T, self.sources, forces.T[self.repeated])
            forces[..., self.repeated] = 0
        return forces

    def unequal(self, entries: Array, values: Array, opposite: Array) -> str | None:
        """Where values differ from those that the repeated sides would give."""
        for state in self._states:
            own = np.flatnonzero((state.start <= entries) & (entries < state.span.stop))
            gaps = np.atleast_2d(np.abs(values - opposite)[..., own])
            # Values that all vanish there, as sin(2 pi x) on one cell, differ by round-off.
            sizes = np.atleast_2d(np.abs(values)[..., own]).max(axis=1, keepdims=True, initial=1e-9)
            if (differs := (gaps > _EQUAL * sizes).any(axis=0)).any():
                point = (entries[own[differs][0]] - state.start) // state.components
                return (
                    f"{state.name} is periodic, but its value at "
                    f"{place(state.coordinates[point])} is not that at the other end"
                )
        return None
