"""The regularized p-Laplacian with a unit source, as a problem of `kind: python`."""

from typing import Any

import ufl


def residual(u: Any, v: Any, m: Any, domain: Any, p: float, eps: float) -> Any:
    """Return the weak form of -div(m (eps + |grad u|^2)^(p/2 - 1) grad u) = 1."""
    diffusivity = m * (eps + ufl.inner(ufl.grad(u), ufl.grad(u))) ** (p / 2 - 1)
    return (diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * domain.dx()
