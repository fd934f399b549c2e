"""capacity du/dt + velocity . grad u - div(diffusivity grad u) + reaction = source.

On a boundary, diffusivity grad u . n = flux.
"""

from typing import Any

from ufl import dot, grad, inner

from reprolab.fem.kinds.kind import Kind, Requirement
from reprolab.spec.problem import ReactionDiffusion


class Diffusion(Kind[ReactionDiffusion]):
    def diffusion(self) -> Any:
        u, v, f = self.variables.u["u"], self.variables.v["u"], self.variables.expression
        return f(self.spec.diffusivity) * inner(grad(u), grad(v))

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
        u, n = self.variables.u["u"], self.variables.domain.n
        return self.variables.expression(self.spec.diffusivity) * dot(grad(u), n)

    def requirements(self) -> list[Requirement]:
        capacity = (
            [Requirement("the capacity", self.spec.capacity)] if self.spec.capacity != "1" else []
        )
        return [Requirement("the diffusivity", self.spec.diffusivity), *capacity]
