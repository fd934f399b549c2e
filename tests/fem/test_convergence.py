"""Manufactured solutions, with loads derived by SymPy: nodal errors fall as h squared."""

import numpy as np
import pytest
import sympy
from helpers import SPECS, make_problem, relative
from sympy.abc import x, y, z

PRIOR = {"gamma": 1, "delta": 1, "transform": "exp(w)"}
AXES = (x, y, z)


def values(expression, points):
    return sympy.lambdify(AXES[: points.shape[1]], expression)(*points.T)


def manufacture(dimension, diffusivity, reaction):
    axes = AXES[:dimension]
    u = sympy.sin(2 * x + sum(axes[1:]) + 0.3) + x * axes[-1]
    m = 1 + sympy.cos(sum(axes)) / 2
    k, r = (sympy.sympify(term).subs({"u": u, "m": m}) for term in (diffusivity, reaction))
    fixed = ["left", "bottom", "top", "front", "back"][: 2 * dimension - 1]
    problem = {
        "diffusivity": diffusivity,
        "reaction": reaction,
        "source": str(r - sum((k * u.diff(axis)).diff(axis) for axis in axes)),
        "dirichlet": dict.fromkeys(fixed, str(u)),
        "flux": {"right": f"{k * u.diff(x)} + ({u}) - u"},  # a Robin condition
    }
    return problem, m, u


def order(folder, sizes, m, u, geometry, **sections):
    errors = []
    for size in sizes:
        problem = make_problem(folder, geometry=geometry(size), prior=PRIOR, **sections)
        points = problem.coordinates
        exact = np.transpose([values(part, points) for part in u])
        errors.append(relative(problem.solve(values(m, points)).ravel(), exact.ravel()))
    return np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell_type", "dimension", "sizes", "diffusivity", "reaction"),
    [
        ("interval", 1, (32, 64), "m", "u**3"),
        ("quadrilateral", 2, (16, 32), "exp(m)", "u**3"),
        ("triangle", 2, (16, 32), "m*(1 + u**2)", "sin(u)"),
        ("tetrahedron", 3, (8, 16), "m", "u**3"),
        ("hexahedron", 3, (6, 12), "m", "u**3"),
        pytest.param("interval", 1, (64, 128), "m", "-40*u + u**3/10", id="indefinite"),
    ],
)
def test_reaction_diffusion(tmp_path, cell_type, dimension, sizes, diffusivity, reaction):
    problem, m, u = manufacture(dimension, diffusivity, reaction)

    def grid(size):
        return {"kind": "grid", "cells": [size] * dimension, "cell_type": cell_type}

    assert order(tmp_path, sizes, m, [u], grid, problem=problem) == pytest.approx(2, abs=0.15)


def test_vector_state_with_load_steps(tmp_path, monkeypatch):
    """The shipped neo-Hookean form, against the stress that SymPy derives from the energy."""
    # The load has 250 smooth terms, and searching each for narrow peaks would take 40 s.
    monkeypatch.setattr("reprolab.fem.steady.warn_of_narrow_loads", lambda *_, **__: None)
    u = sympy.Matrix([sympy.sin(x + 2 * y) / 5, x * y**2 / 4])
    m = 1 + x * y / 2
    F = sympy.Matrix(2, 2, sympy.symbols("F:4"))
    mu, lam, volume = m / 2.6, m * 0.3 / (1.3 * 0.4), sympy.log(F.det())
    energy = mu / 2 * ((F.T * F).trace() - 2) - mu * volume + lam / 2 * volume**2
    stress = F.applyfunc(energy.diff).subs(
        dict(zip(F, sympy.eye(2) + u.jacobian([x, y]), strict=True))
    )
    force = [-(stress[i, 0].diff(x) + stress[i, 1].diff(y)) for i in range(2)]
    (tmp_path / "solid.py").write_text(
        (SPECS / "neo_hookean.py").read_text()
        + (
            "\n\ndef loaded(u, v, m, domain):\n    from ufl import cos, ln as log, sin\n    x, y "
            "= domain.x\n"
        )
        + f"    force = ufl.dot(ufl.as_vector({force}), v) * domain.dx(degree=3)\n"
        + "    return residual(u, v, m, domain, 0.3, 0, 0) - force\n"
    )
    problem = {
        "kind": "python",
        "path": "solid.py",
        "function": "loaded",
        "components": 2,
        "load_steps": 3,
        "dirichlet": {"everywhere": [str(part) for part in u]},
    }

    def grid(size):
        return {"kind": "grid", "cells": [size, size], "cell_type": "triangle"}

    assert order(tmp_path, (16, 32), m, u, grid, problem=problem) == pytest.approx(2, abs=0.15)
