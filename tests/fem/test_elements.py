"""Each element and kind converges at its order, on solutions manufactured with SymPy."""

import meshio
import numpy as np
import pytest
import sympy
from helpers import make_problem, relative
from sympy.abc import x, y, z

import reprolab
from reprolab.fields.writing import write_fields

AXES = (x, y, z)
ONE = {"inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}}, "prior": None}
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def values(expressions, points):
    columns = [
        sympy.lambdify(AXES[: points.shape[1]], part)(*points.T) + 0 * points[:, 0]
        for part in expressions
    ]
    return np.squeeze(np.transpose(columns))


def texts(expressions):
    return [str(part) for part in expressions]


def grid(cell_type):
    return lambda n: {"kind": "grid", "cells": [n] * CELLS[cell_type], "cell_type": cell_type}


def orders(folder, geometry, sizes, equation, exact, inside=lambda points: points):
    """By state, from errors at random points. `exact` holds a list of components for each."""
    errors = []
    for size in sizes:
        problem = make_problem(folder, geometry=geometry(size), problem=equation, **ONE)
        points = inside(np.random.default_rng(0).random((2000, problem.coordinates.shape[1])))
        found = problem.evaluate(problem.solve({"k": 1.5}), points)
        pairs = zip(found.values() if isinstance(found, dict) else [found], exact, strict=True)
        errors.append([relative(u.ravel(), values(true, points).ravel()) for u, true in pairs])
    return np.log(np.divide(*errors)) / np.log(sizes[1] / sizes[0])


def divergence(tensor, axes):
    return [sum(tensor[i, j].diff(axis) for j, axis in enumerate(axes)) for i in range(len(axes))]


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell_type", CELLS)
def test_higher_degrees(tmp_path, cell_type, degree):
    axes = AXES[: CELLS[cell_type]]
    u = sympy.sin(2 * x + sum(axes[1:]) + 0.3)
    equation = {
        "degree": degree,
        "diffusivity": "k",
        "reaction": "u",
        "source": str(u - 1.5 * sum(u.diff(axis, 2) for axis in axes)),
        "dirichlet": dict.fromkeys(
            ["left", "bottom", "top", "front", "back"][: 2 * len(axes) - 1], str(u)
        ),
        "flux": {"right": f"k*{u.diff(x)}"},
    }
    sizes = (2, 4) if len(axes) == 3 else (6, 12)
    assert orders(tmp_path, grid(cell_type), sizes, equation, [[u]]) == pytest.approx(
        degree + 1, abs=0.3
    )


@pytest.mark.parametrize(("curved", "order"), [(True, 3), (False, 2)])
def test_curved_holes_keep_the_order(tmp_path, curved, order):
    """The value on the rim holds for the circle alone, so a polygon is felt."""
    u = sympy.log(((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.04)
    equation = {"degree": 2, "diffusivity": "k", "dirichlet": {"outer": str(u), "holes": 0}}

    def plate(n):
        holes = [{"center": [0.5, 0.5], "radius": 0.2}]
        return {"kind": "plate", "holes": holes, "mesh_size": 1 / n, "curved": curved}

    def outside_the_hole(points):
        return points[np.linalg.norm(points - 0.5, axis=1) > 0.21]

    found = orders(tmp_path, plate, (12, 36), equation, [[u]], outside_the_hole)
    assert found == pytest.approx(order, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "cell_type", "degree", "sizes"),
    [
        ("linear", "hexahedron", 1, (4, 8)),
        ("linear", "triangle", 2, (6, 12)),
        ("neo_hookean", "quadrilateral", 2, (5, 10)),
    ],
)
def test_elasticity(tmp_path, monkeypatch, law, cell_type, degree, sizes):
    if law == "neo_hookean":  # searching its load's many smooth terms for narrow peaks takes 25 s
        monkeypatch.setattr("reprolab.fem.steady.warn_of_narrow_loads", lambda *_, **__: None)
    axes = AXES[: CELLS[cell_type]]
    u = sympy.Matrix([sympy.sin(x + 2 * y) / 5, x * y**3 / 4, z**2 * x / 5][: len(axes)])
    F = sympy.Matrix(len(axes), len(axes), sympy.symbols(f"F:{len(axes) ** 2}"))
    mu, lam, one = 1.5 / 2.6, 1.5 * 0.3 / (1.3 * 0.4), sympy.eye(len(axes))
    strain, volume = (F + F.T) / 2 - one, sympy.log(F.det())
    energy = mu * (strain * strain).trace() + lam / 2 * strain.trace() ** 2
    if law == "neo_hookean":
        energy = mu / 2 * (F.T * F).trace() - mu * volume + lam / 2 * volume**2
    stress = F.applyfunc(energy.diff).subs(dict(zip(F, one + u.jacobian(axes), strict=True)))
    equation = {
        "kind": "elasticity",
        "law": law,
        "young": "k",
        "degree": degree,
        "force": texts(-part for part in divergence(stress, axes)),
        "traction": {"right": texts(stress[:, 0])},
        "dirichlet": dict.fromkeys(
            ["left", "bottom", "top", "front", "back"][: 2 * len(axes) - 1], texts(u)
        ),
    }
    assert orders(tmp_path, grid(cell_type), sizes, equation, [u]) == pytest.approx(
        degree + 1, abs=0.25
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell_type", "degree", "viscosity"),
    [("triangle", 2, "k"), ("quadrilateral", 2, "k*(1 + x*y)"), ("triangle", 3, "k")],
)
def test_an_enclosed_flow(tmp_path, cell_type, degree, viscosity):
    stream, p = sympy.sin(2 * x) * sympy.cos(y + x), 30 * sympy.cos(sympy.pi * x) * (1 + y)
    u, nu = sympy.Matrix([stream.diff(y), -stream.diff(x)]), sympy.sympify(viscosity).subs("k", 1.5)
    slopes = u.jacobian([x, y])
    stress = nu * (slopes + slopes.T) - p * sympy.eye(2)
    equation = {
        "kind": "navier_stokes",
        "viscosity": viscosity,
        "degree": degree,
        "force": texts(slopes * u - sympy.Matrix(divergence(stress, (x, y)))),
        "dirichlet": {"everywhere": texts(u)},
    }
    velocity, pressure = orders(tmp_path, grid(cell_type), (8, 16), equation, [u, [p]])
    assert velocity > degree + 0.8 and pressure == pytest.approx(degree, abs=0.25)


CHANNEL = {
    "geometry": {"kind": "grid", "cells": [4, 3], "cell_type": "triangle"},
    "inputs": {"U": {"kind": "uniform", "low": 1, "high": 2}},
    "prior": None,
}


@pytest.mark.slow
@pytest.mark.parametrize(("L", "nu", "speed"), [(1, 1, 1), (1e-6, 1e-6, 1e-3), (1e5, 1e9, 1e-9)])
def test_poiseuille_flow_and_its_forces_in_any_units(tmp_path, L, nu, speed):
    """The elements hold it exactly, corners between Dirichlet boundaries included."""
    inflow = [f"{4 * speed / L**2}*U*y*({L} - y)", 0]
    quantities = {
        "wall": {"kind": "force", "boundary": "bottom"},
        "inlet": {"kind": "force", "boundary": "left"},
        "rate": {"integrand": "velocity_0*n_x + velocity_1*n_y", "boundary": "right"},
        "loss": {"integrand": "u_y^2", "state": "velocity"},
    }
    problem = make_problem(
        tmp_path,
        **CHANNEL | {"geometry": CHANNEL["geometry"] | {"size": [2 * L, L]}},
        problem={
            "kind": "navier_stokes",
            "viscosity": nu,
            "dirichlet": {"left": inflow, "top": 0, "bottom": 0},
        },
        evaluation={"quantities": quantities},
    )
    m, u = {"U": 1}, problem.solve({"U": 1})
    drop = 8 * nu * speed / L**2 * (2 * L - problem.points("pressure")[:, 0])
    assert relative(u["pressure"], drop) < 1e-9
    shear = 8 * nu * speed
    expected = {
        "wall": shear,
        "inlet": -2 * shear,
        "rate": 2 / 3 * speed * L,
        "loss": 32 / 3 * speed**2,
    }
    assert problem.quantities(m, u) == pytest.approx(expected, rel=1e-8, abs=0)
    fixed = problem.correct(m, {"velocity": 1.01 * u["velocity"], "pressure": 1.2 * u["pressure"]})
    assert fixed.guess_error == pytest.approx(0.2, rel=1e-3) and fixed.reliable
    assert fixed.error == max(fixed.errors.values()) and list(fixed.errors) == list(u)


def test_a_state_that_vanishes_does_not_stop_convergence(tmp_path):
    shear = {"kind": "navier_stokes", "viscosity": 0.1, "dirichlet": {"everywhere": ["U*y", 0]}}
    problem = make_problem(tmp_path, **CHANNEL, problem=shear)
    u = problem.solve({"U": 2})
    assert u["velocity"][:, 0] == pytest.approx(2 * problem.points("velocity")[:, 1])
    assert np.abs(u["pressure"]).max() < 1e-11 and problem.correct({"U": 2}, u).error < 1e-6


def test_water_at_rest(tmp_path):
    tank = {
        "kind": "navier_stokes",
        "viscosity": 1e-6,
        "force": [0, "-U"],
        "dirichlet": {"everywhere": 0},
    }
    problem = make_problem(tmp_path, **CHANNEL, problem=tank)
    u = problem.solve({"U": 9.81})
    assert u["pressure"] == pytest.approx(9.81 * (0.5 - problem.coordinates[:, 1]), abs=1e-12)
    assert np.abs(u["velocity"]).max() < 1e-9 and problem.correct({"U": 9.81}, u).reliable


def test_a_net_flow_into_a_closed_domain_is_refused(tmp_path):
    leak = {"kind": "navier_stokes", "viscosity": 1, "dirichlet": {"everywhere": ["U*(1 - x)", 0]}}
    with pytest.raises(reprolab.InputError, match="net flow of 2 into a closed domain"):
        make_problem(tmp_path, **CHANNEL, problem=leak).solve({"U": 2})


STOKES = """\
from ufl import div, grad, inner
def residual(u, v, m, domain):
    (w, p), (z, q) = u.values(), v.values()
    return (m["U"] * inner(grad(w), grad(z)) - p * div(z) - q * div(w) + z[1]) * domain.dx()
"""


def test_a_users_states_with_a_value_at_a_point(tmp_path):
    (tmp_path / "flow.py").write_text(STOKES)

    def flow(point):
        (tmp_path / "s.yaml").write_text(
            "geometry: {kind: grid, cells: [4, 3]}\ninputs: {U: {kind: normal}}\n"
            "problem:\n  kind: python\n  path: flow.py\n"
            "  states: {velocity: {components: 2, degree: 2}, pressure: {}}\n"
            f"  dirichlet:\n    everywhere: {{velocity: 0}}\n    {point}"
        )
        return reprolab.load_problem(tmp_path / "s.yaml")

    problem = flow("[0.25, 1]: {pressure: 3*U}")
    assert problem.solve({"U": 2})["pressure"] == pytest.approx(7 - problem.coordinates[:, 1])
    with pytest.raises(reprolab.SolveError, match="a constant added to pressure changes nothing"):
        flow("").solve({"U": 2})
    with pytest.raises(reprolab.InputError, match=r"no value there; the nearest is at \(0.25, 1\)"):
        flow("[0.3, 1]: {pressure: 0}")


@pytest.mark.parametrize("cell_type", CELLS)
def test_our_order_and_vtks_for_quadratic_cells(tmp_path, cell_type):
    problem = make_problem(
        tmp_path, geometry=grid(cell_type)(2), problem={"degree": 2, "dirichlet": {"left": 0}}
    )
    points, layout = problem.points("u"), problem._model.layout
    assert np.array_equal(points[: len(problem.coordinates)], problem.coordinates)
    assert len(np.unique(points.round(9), axis=0)) == len(points) == 5 ** CELLS[cell_type]
    write_fields(tmp_path / "u.vtu", layout, {"u": points[None, :, 0] ** 2}, {}, single=True)
    read = meshio.read(tmp_path / "u.vtu")
    assert read.point_data["u"] == pytest.approx(read.points[:, 0] ** 2)
    # VTK's first points after the corners halve the edges from corner 0 to 1, and from 1 to 2.
    cells, corners = read.points[read.cells[0].data], layout.mesh.cells.shape[1]
    for edge in range(min(2, corners - 1)):
        assert cells[:, corners + edge] == pytest.approx(cells[:, edge : edge + 2].mean(axis=1))


def test_neo_hookean_steel_at_a_tiny_strain_is_hookes(tmp_path):
    steel = {
        "kind": "elasticity",
        "young": "2e11*k",
        "dirichlet": {"left": 0},
        "traction": {"right": [30, 10]},
    }
    linear, nonlinear = (
        make_problem(tmp_path, **ONE, problem=steel | {"law": law}).solve({"k": 1}).ravel()
        for law in ("linear", "neo_hookean")
    )
    assert relative(nonlinear, linear) < 1e-8
