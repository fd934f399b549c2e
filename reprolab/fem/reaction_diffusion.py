"""-div(diffusivity grad u) + reaction = source, with diffusivity grad u . n = flux."""

from typing import Any

import numpy as np
from ufl import grad, inner

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.domain import Domain
from reprolab.fem.forms import to_ufl
from reprolab.spec.expressions import evaluate_at, variables
from reprolab.spec.problem import ReactionDiffusion


def residual(spec: ReactionDiffusion, u: Any, v: Any, m: Any, domain: Domain) -> Any:
    def f(expression: str) -> Any:
        return to_ufl(expression, m=m, u=u, **domain.position)

    form = (
        f(spec.diffusivity) * inner(grad(u), grad(v)) + f(spec.reaction) * v - f(spec.source) * v
    ) * domain.dx()
    for boundary, flux in spec.flux.items():
        form -= f(flux) * v * domain.ds(boundary)
    return form


def check(spec: ReactionDiffusion, points: Array, m: Array, u: Array | None) -> None:
    """Refuse a diffusivity that is not positive. One that depends on u waits for a `u`."""
    if ("u" in variables(spec.diffusivity)) != (u is not None):
        return
    diffusivity = evaluate_at(spec.diffusivity, points, m=m, u=u)
    if not (good := (diffusivity > 0) & np.isfinite(diffusivity)).all():
        node = int(np.argmin(good))
        place = ", ".join(f"{coordinate:g}" for coordinate in points[node])
        state = "" if u is None else f" and u is {u[node]:g}"
        raise InputError(
            f"the diffusivity {spec.diffusivity} must be positive and finite, but is "
            f"{diffusivity[node]:g} at node {node} ({place}), where m is {m[node]:g}{state}"
        )
