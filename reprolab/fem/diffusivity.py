"""Whether a diffusivity is positive where it is integrated, which its nodal values do not show."""

from functools import cached_property
from typing import Any

import ufl

from reprolab.fem.assembly import VectorAssembler
from reprolab.fem.forms import to_ufl
from reprolab.fem.quadrature import with_quadrature
from reprolab.fem.system import System
from reprolab.spec.expressions import parse
from reprolab.spec.monotone import is_never_negative


class Diffusivity:
    def __init__(self, system: System, text: str) -> None:
        self._system, self.text, domain = system, text, system.domain
        self._value = to_ufl(text, m=system.m, u=system.u, **domain.position)
        self._v = ufl.TestFunction(system.space.dolfinx)
        lowest = domain.mesh.all_points.min(axis=0)
        self._axes = {name for name, low in zip("xyz", lowest, strict=True) if low >= 0}

    @cached_property
    def form(self) -> Any:
        """The residual's own diffusion term, with its quadrature."""
        system = self._system
        term = self._value * ufl.inner(ufl.grad(system.u), ufl.grad(self._v)) * system.domain.dx()
        return with_quadrature(term, system.settings.quadrature_degree, {system.m, system.u})

    def nonnegative(self) -> frozenset[str]:
        """The variables that are nowhere negative, at the system's m."""
        system = self._system
        return frozenset(self._axes | ({"m"} if system.fields[system.m].min() >= 0 else set()))

    def dips(self) -> bool:
        """At the system's m and u."""
        if isinstance(parse(self.text), float) or is_never_negative(self.text, self.nonnegative()):
            return False
        return bool(self._dips().any())

    @cached_property
    def _dips(self) -> VectorAssembler:
        degree = self.form.integrals()[0].metadata()["quadrature_degree"]
        negative = ufl.conditional(ufl.gt(self._value, 0), 0, 1)
        return self._system.vector(negative * self._v * self._system.domain.dx(degree=degree))
