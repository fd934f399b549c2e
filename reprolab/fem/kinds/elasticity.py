"""-div(stress) = force, with stress n = traction, on the undeformed body."""

from typing import Any

from ufl import Identity, conditional, det, dot, grad, inner, inv, ln, sym, tr

from reprolab.fem.kinds.kind import Kind, Requirement
from reprolab.spec.problem import Elasticity


def _log1p(x: Any) -> Any:
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))
    return conditional(abs(x) < 1e-3, series, ln(1 + x))


class Solid(Kind[Elasticity]):
    def stress(self) -> Any:
        """The first Piola-Kirchhoff stress."""
        E, nu = map(self.variables.expression, (self.spec.young, self.spec.poisson))
        mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
        H = grad(self.variables.u["u"])
        one = Identity(H.ufl_shape[0])
        if self.spec.law == "linear":
            return 2 * mu * sym(H) + lam * tr(H) * one
        # mu (F - F^-T) + lam ln(det F) F^-T, written so that a small strain is not lost beside 1.
        swelling = tr(H) + (tr(H) ** 2 - tr(H * H)) / 2 + (det(H) if H.ufl_shape[0] == 3 else 0)
        return (mu * (H + H.T + H * H.T) + lam * _log1p(swelling) * one) * inv(one + H).T

    def residual(self) -> Any:
        v, domain, vector = self.variables.v["u"], self.variables.domain, self.variables.vector
        form = inner(self.stress(), grad(v)) * domain.dx()
        if self.spec.force:
            form -= dot(vector(self.spec.force), v) * domain.dx()
        for boundary, traction in self.spec.traction.items():
            form -= dot(vector(traction), v) * domain.ds(boundary)
        return form

    def normal_flux(self) -> Any:
        return self.stress() * self.variables.domain.n

    def requirements(self) -> list[Requirement]:
        return [
            Requirement("Young's modulus", self.spec.young),
            Requirement("Poisson's ratio", self.spec.poisson, -1, 0.5),
        ]
