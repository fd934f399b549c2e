"""A problem's inputs and states as UFL."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from reprolab.base.arrays import Array
from reprolab.fem.forms.calculus import to_ufl
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.space import Space
from reprolab.fields.layout import Layout


class Variables:
    """Forms read their values from one row: the flat inputs, then the flat state.

    Every input is a function, even a scalar: its cells then all share one entry.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.domain = layout, Domain(layout.mesh)
        self.space = Space(self.domain, layout.states)
        self.state = fem.Function(self.space.dolfinx)
        self.u = self.space.by_name(self.state)
        self.v = self.space.by_name(ufl.TestFunction(self.space.dolfinx))
        self.m: dict[str, Any] = {}
        self.spaces = {self.state: self.space}
        for part in layout.inputs:
            space = Space(self.domain, [part], layout.inputs.size)
            self.m[part.name] = fem.Function(space.dolfinx)
            self.spaces[self.m[part.name]] = space

    def expression(self, text: str, **others: Any) -> Any:
        return to_ufl(text, self.u | self.m | self.domain.position | others)

    def vector(self, texts: tuple[str, ...]) -> Any:
        return ufl.as_vector([self.expression(text) for text in texts])

    def cell_entries(self, function: Any) -> Array:
        return self.spaces[function].cell_entries + self._start(function)

    def copy_to_dolfinx(self, row: Array) -> None:
        for function, space in self.spaces.items():
            function.x.array[:] = row[self._start(function) + space.entry_of_dof]

    def row(self, m: Array, u: Array | None = None) -> Array:
        return np.concatenate([m, np.zeros(self.space.size) if u is None else u])

    def _start(self, function: Any) -> int:
        return self.layout.inputs.size if function is self.state else 0
