"""A trained network as a function of m."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.nodal import Layout
from reprolab.mesh import Mesh
from reprolab.operators.operator import Operator
from reprolab.spec.transform import invert
from reprolab.study.plan import Plan
from reprolab.study.stored import StoredNetwork, require_own_files

if TYPE_CHECKING:
    from reprolab.fem.problem import Problem


class Surrogate:
    """Call it with m, of shape (nodes,) or (samples, nodes), for the uncorrected prediction."""

    def __init__(self, stored: StoredNetwork | Plan) -> None:
        require_own_files(stored.spec)
        self.number = stored.number
        self._spec, self._mesh = stored.spec, Mesh.load(stored.mesh)
        self._layout = Layout(
            self._mesh.points, self._mesh.dimension, stored.spec.problem.components
        )
        self._operator = Operator(stored.spec, self._layout.coordinates, stored.network.arrays())

    @property
    def coordinates(self) -> Array:
        """(nodes, dim): the order of every array, in and out."""
        return self._layout.coordinates

    @cached_property
    def problem(self) -> Problem:
        """The problem that it was trained on, for correcting its predictions."""
        from reprolab.fem.model import Model
        from reprolab.fem.problem import Problem

        return Problem(Model(self._spec, self._mesh))

    def __call__(self, m: ArrayLike, *, coordinates: ArrayLike | None = None) -> Array:
        rows, single = self._layout.parameters(m, coordinates)
        if self._spec.network.input == "w":
            rows = invert(self._spec.prior.transform, rows, self._mesh.points)
        with np.errstate(over="ignore"):
            states = self._operator(rows)
        if not (finite := np.isfinite(states.sum(axis=1))).all():
            raise InputError(
                f"the network overflows on sample {np.argmin(finite)}: its m is far from any that "
                "it was trained on"
            )
        return self._layout.shaped(states[0] if single else states)
