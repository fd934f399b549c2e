"""capacity du/dt + velocity . grad u - div(diffusivity grad u) + reaction = source.

On a boundary, diffusivity grad u . n = flux.
"""

from typing import Any

from ufl import as_matrix, dot, grad, inner

from reprolab.fem.kinds.kind import Kind, Requirement
from reprolab.spec.diffusivity import positive_terms, rows_of
from reprolab.spec.problem import ReactionDiffusion


class Diffusion(Kind[ReactionDiffusion]):
    def diffusion(self) -> Any:
        return self._along(grad(self.variables.v["u"]))

    def residual(self) -> Any:
        spec, domain = self.spec, self.variables.domain
        u, v, f = self.variables.u["u"], self.variables.v["u"], self.variables.expression
        form = (self.diffusion() + f(spec.reaction) * v - f(spec.source) * v) * domain.dx()
        if domain.clock:
            form += f(spec.capacity) * domain.rate(u) * v * domain.dx()
        if spec.velocity:
            form += dot(self.variables.vector(spec.velocity), grad(u)) * v * domain.dx()
        for boundary, flux in spec.flux.items():
            form -= f(flux) * v * domain.ds(boundary)
        return form

    def normal_flux(self) -> Any:
        return self._along(self.variables.domain.n)

    def requirements(self) -> list[Requirement]:
        found = [Requirement(*pair) for pair in positive_terms(self.spec).items()]
        if self.spec.capacity != "1":
            found.append(Requirement.of("the capacity", self.spec.capacity))
        return found

    def _along(self, direction: Any) -> Any:
        """diffusivity grad u . direction."""
        slope, f = grad(self.variables.u["u"]), self.variables.expression
        if isinstance(self.spec.diffusivity, str):
            return f(self.spec.diffusivity) * inner(slope, direction)
        rows = rows_of(self.spec, len(self.spec.diffusivity))
        return inner(as_matrix([list(map(f, row)) for row in rows]) * slope, direction)
