"""Whether a diffusivity is positive where it is integrated, which its nodal values do not show."""

from functools import cached_property
from typing import Any

import ufl

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import ScalarAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.kinds.reaction_diffusion import Diffusion
from reprolab.spec.expressions import parse
from reprolab.spec.monotone import is_never_negative


class Diffusivity:
    def __init__(self, system: System, kind: Diffusion) -> None:
        self._system, self._kind, self.text = system, kind, kind.spec.diffusivity
        lowest = system.domain.mesh.all_points.min(axis=0)
        self._axes = {name for name, low in zip("xyz", lowest, strict=True) if low >= 0}

    @cached_property
    def form(self) -> Any:
        """The residual's own diffusion term, with its quadrature."""
        return self._system.with_quadrature(self._kind.diffusion() * self._system.domain.dx())

    def nonnegative(self, m: Array) -> frozenset[str]:
        inputs = self._system.layout.inputs
        return frozenset(self._axes | {part.name for part in inputs if m[part.span].min() >= 0})

    def dips(self, m: Array, u: Array) -> bool:
        if isinstance(parse(self.text), float) or is_never_negative(self.text, self.nonnegative(m)):
            return False
        return self._dips(self._system.variables.row(m, u)) > 0

    @cached_property
    def _dips(self) -> ScalarAssembler:
        variables = self._system.variables
        degree = self.form.integrals()[0].metadata()["quadrature_degree"]
        negative = ufl.conditional(ufl.gt(variables.expression(self.text), 0), 0, 1)
        return ScalarAssembler(negative * variables.domain.dx(degree=degree), variables)
