"""A compressible neo-Hookean solid in plane strain. m is Young's modulus; u is the displacement."""

from typing import Any

import ufl


def residual(u: Any, v: Any, m: Any, domain: Any, poisson: float, shear: float, pull: float) -> Any:
    mu = m / (2 * (1 + poisson))
    lam = m * poisson / ((1 + poisson) * (1 - 2 * poisson))
    F = ufl.Identity(2) + ufl.grad(u)
    stress = mu * (F - ufl.inv(F).T) + lam * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    traction = ufl.as_vector([shear, pull])
    return ufl.inner(stress, ufl.grad(v)) * domain.dx() - ufl.dot(traction, v) * domain.ds("top")
