"""-div(diffusivity grad u) + reaction = source, with diffusivity grad u . n = flux."""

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
        v, f = self.variables.v["u"], self.variables.expression
        form = (self.diffusion() + f(spec.reaction) * v - f(spec.source) * v) * domain.dx()
        for boundary, flux in spec.flux.items():
            form -= f(flux) * v * domain.ds(boundary)
        return form

    def normal_flux(self) -> Any:
        u, n = self.variables.u["u"], self.variables.domain.n
        return self.variables.expression(self.spec.diffusivity) * dot(grad(u), n)

    def requirements(self) -> list[Requirement]:
        return [Requirement("the diffusivity", self.spec.diffusivity)]
