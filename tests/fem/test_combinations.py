"""Every combination that a spec (a study's settings) accepts is right, or is refused by name.

Each entry of `FAMILIES` is a manufactured solution that the elements represent exactly, on a
distorted box, with several *setups* of boundary conditions that all lead to it. For each setup, the
solution and all the `QUANTITIES` are compared with their exact values. A new feature adds a family,
a setup or a quantity, on which `test_the_table_covers_the_spec` insists.

The problems have two inputs. k is a coefficient. c, the `level`, is the size of a kink on the plane
`inner`, or a flow's pressure offset. Compiling takes seconds, so by default each family, cell type
and degree runs at least once. REPROLAB_ALL_COMBINATIONS=1 runs their whole product.
`test_moved_body.py` has the combinations with `geometry.morph`.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle, product
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from helpers import make_problem, write_mesh
from manufactured import (
    AXES,
    BOX,
    INNER,
    STATE,
    K,
    as_spec,
    coupled,
    diffusion,
    faces,
    flow,
    solid,
    write_box,
)
from pydantic import TypeAdapter, ValidationError
from sympy import Matrix, eye

import reprolab
from reprolab.mesh import build_mesh
from reprolab.mesh.mesh import CELL_DIMENSIONS
from reprolab.spec.problem_kinds import problem_union
from reprolab.spec.sections.evaluation import Quantity
from reprolab.spec.sections.geometry import Grid
from reprolab.spec.sections.problem import Degree

COMPLETE = bool(os.environ.get("REPROLAB_ALL_COMBINATIONS"))
INPUTS = {name: {"kind": "uniform", "low": 1, "high": 2} for name in "kc"}
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
DEGREES = (1, 2, 3)
TOLERANCE = 1e-6  # values are near 1; the default quadrature is not exact for the cubic solutions
# A term in u itself gets 2 points a side, and a distorted hexahedron's mapping would need 3.
INEXACT = {("diffusion", "hexahedron", 1): 2e-5, ("python", "hexahedron", 1): 1e-4}


def corner(exact):
    """Return the far corner of the box, as the key of a condition at a point."""
    return str(list(BOX[: exact.dimension]))


def only(values, *components):
    """Return a Dirichlet value that leaves all but these components free."""
    return [value if index in components else None for index, value in enumerate(values)]


# These functions yield setups: a name, the boundary conditions, and the value of the input c.
# `exact.on(face)` is the exact flux or traction on a face of the box.


def diffusion_setups(exact):
    u, sides = exact.states["u"][0], faces(exact.dimension)
    # A flux of 1 covers every boundary, even a Dirichlet one, and adds to the others.
    flux = {"everywhere": 1} | {face: exact.on(face)[0] - 1 for face in sides}
    flux["right"] += 3 * (u - STATE)  # a Robin term, which vanishes at the solution
    fixed = {face: u for face in sides if face in ("left", "bottom", "back")}
    loads = {face: load for face, load in flux.items() if face not in fixed}
    yield "values beside fluxes", {"dirichlet": fixed, "flux": loads}, 0
    yield "fluxes alone", {"flux": flux}, 0
    yield "a value at a point", {"dirichlet": {corner(exact): u}, "flux": flux}, 0
    yield (
        "later values take precedence",
        {"dirichlet": {"everywhere": 7} | dict.fromkeys(sides, u)},
        0,
    )
    yield "an inner boundary", {"dirichlet": fixed | {"inner": u}, "flux": loads}, 0.5


def solid_setups(exact):
    u, sides = exact.states["u"], faces(exact.dimension)
    traction = {face: exact.on(face) for face in sides if face != "left"}
    yield "a clamp and tractions", {"dirichlet": {"left": u}, "traction": traction}, 0
    rollers = {face: only(u, axis) for face, (axis, sign) in sides.items() if sign < 0}
    rollers["left"] = {"u": u}
    yield "rollers under tractions", {"dirichlet": rollers, "traction": traction}, 0
    pinned = {"left": u, corner(exact): only(u, 1)}
    cofactor = eye(exact.dimension)
    if exact.problem["law"] != "linear":
        cofactor = (cofactor + u.jacobian(AXES[: exact.dimension])).cofactor_matrix()
    pressed = {"pressure": {"right": 0.05}, "plane": "strain"}
    pressed["traction"] = traction | {"right": traction["right"] + 0.05 * cofactor[:, 0]}
    yield "a component at a point, and a pressure", {"dirichlet": pinned} | pressed, 0
    if (exact.dimension, exact.problem["law"]) == (2, "linear"):
        sheet = {"plane": "stress", "young": "k*(1 + x)*16/15", "poisson": "1/3"}
        yield "as a sheet", sheet | {"dirichlet": {"left": u}, "traction": traction}, 0
    yield "an inner boundary", {"dirichlet": {"everywhere": u, "inner": u}}, 0.5
    stiffness = Matrix([2, 3, 4][: exact.dimension])
    on_springs = {"springs": {"right": stiffness}, "dirichlet": {"left": u}}
    on_springs["traction"] = traction | {
        "right": traction["right"] + stiffness.multiply_elementwise(u)
    }
    yield "springs under a traction", on_springs, 0


def flow_setups(exact):
    (u, (p,)), sides = exact.states.values(), faces(exact.dimension)
    mean = exact.integral(p, 0) / exact.integral(1, 0)
    outside = p - exact.problem["viscosity"] * u[0].diff(AXES[0])
    walls = {face: u for face in sides if face not in ("left", "right")}
    slip = walls | {"bottom": only([0] * len(u), 1)}
    yield "enclosed", {"dirichlet": {"everywhere": u}}, -mean
    yield "a pinned pressure", {"dirichlet": {"everywhere": u, corner(exact): {"pressure": p}}}, 2
    yield "a slip wall and free outflow", {"dirichlet": slip | {"left": u}}, 0
    inlet = {"velocity": only(u, 1, 2), "pressure": outside}
    openings = {"left": inlet, "right": {"pressure": outside}}
    yield "a pressure inlet and outlet", {"dirichlet": slip | openings}, 100
    yield "openings in a wall", {"dirichlet": {"everywhere": u} | openings}, -3
    around = {"everywhere": {"pressure": outside}, "left": u} | walls
    yield "walls over an opening", {"dirichlet": around}, 5


def coupled_setups(exact):
    a, b = exact.states.values()
    fixed = {"left": a, "right": {"b": only(b, 0)}, corner(exact): {"b": only(b, 1)}}
    yield "by state, component and point", {"dirichlet": fixed}, 0
    both = {"a": a, "b": b}
    yield "an inner boundary", {"dirichlet": {"left": both, "inner": both}}, 0.5


@dataclass(frozen=True)
class Family:
    """`exact(dimension, degree)` makes the solution, and `setups(exact)` yields its setups."""

    exact: Callable
    setups: Callable
    cells: tuple = CELLS
    degrees: tuple = DEGREES


FAMILIES = {
    "diffusion": Family(diffusion, diffusion_setups),
    "linear solid": Family(partial(solid, "linear"), solid_setups, CELLS[1:]),
    "neo-Hookean": Family(partial(solid, "neo_hookean"), solid_setups, CELLS[1:]),
    "flow": Family(partial(flow, True), flow_setups, CELLS[1:], DEGREES[1:]),
    "varying viscosity": Family(partial(flow, False), flow_setups, CELLS[1:], DEGREES[1:]),
    "python": Family(coupled, coupled_setups),
}
ALL_COMBINATIONS = [
    (name, cell_type, degree)
    for name, family in FAMILIES.items()
    for cell_type, degree in product(family.cells, family.degrees)
]
SELECTED = [
    ("diffusion", "interval", 3),
    ("linear solid", "hexahedron", 1),
    ("neo-Hookean", "quadrilateral", 2),
    ("flow", "tetrahedron", 2),
    ("varying viscosity", "triangle", 3),
    ("python", "triangle", 2),
]


# These functions yield quantities: the settings of each, and its exact value. `setup_number` makes
# each setup test other faces and components.


def integrals(exact, conditions, level, setup_number):
    *_, (name, state) = exact.states.items()
    first_name, values = next(iter(exact.states.items()))
    first_component = f"{first_name}_0" if len(values) > 1 else first_name
    last = len(state) - 1
    axis = AXES[exact.dimension - 1]
    chosen = {"kind": "integral", "state": name, "component": last}
    integrand = f"k*x*u + {first_component}_{axis}"
    expected = K * AXES[0] * state[last] + values[0].diff(axis)
    yield chosen | {"integrand": integrand}, exact.integral(expected, level)
    yield chosen | {"integrand": integrand, "region": "far"}, exact.integral(expected, level, "far")
    for face, (across, sign) in list(faces(exact.dimension).items())[setup_number % 2 :: 2]:
        normal = sign * (2 if AXES[across] == axis else 0) + sign * (across == 0)
        on_face = {"integrand": f"({integrand})*(3 + n_x + 2*n_{axis})", "boundary": face}
        yield chosen | on_face, exact.integral(expected * (3 + normal), level, face)


def points(exact, conditions, level, setup_number):
    at = np.array([[0.9, 0.3, 0.4][: exact.dimension]])
    for name, state in exact.states.items():
        for component, value in enumerate(state):
            quantity = {"kind": "point", "state": name, "component": component}
            yield quantity | {"at": at[0].tolist()}, exact.at(value, at, level)[0]


def expressions(exact, conditions, level, setup_number):
    """The formula equals k x at the solution, so its values and maxima are known."""
    *_, (name, state) = exact.states.items()
    chosen = {"state": name, "component": len(state) - 1, "of": f"u - ({as_spec(state[-1])}) + k*x"}
    at = {"kind": "point", "at": [0.9, 0.3, 0.4][: exact.dimension], "region": "far"}
    yield chosen | at, K * 0.9
    yield chosen | {"kind": "max"}, K * BOX[0]
    yield chosen | {"kind": "max", "region": "near"}, K * INNER
    yield chosen | {"kind": "max", "boundary": "left"}, 0


def reactions(exact, conditions, level, setup_number):
    boundaries = [*faces(exact.dimension), "everywhere"]
    if "inner" in conditions.get("dirichlet", {}):
        boundaries.append("inner")
    for name, flux in exact.fluxes.items():
        for index, boundary in enumerate(boundaries):
            component = (index + setup_number) % flux.rows
            kind, sign = ("force", -1) if (index + setup_number // 2) % 2 else ("flux", 1)
            quantity = {"kind": kind, "state": name, "component": component, "boundary": boundary}
            yield quantity, sign * exact.entering(name, component, boundary, level)


def compliance(exact, conditions, level, setup_number):
    """The compliance is the work of the sources and of the loads that do not depend on u."""
    u, sides = next(iter(exact.states.values())), faces(exact.dimension)
    works = [(source.dot(exact.states[name]), None) for name, source in exact.sources.items()]
    for face, load in (conditions.get("flux", {}) | conditions.get("traction", {})).items():
        if not Matrix([load]).has(STATE):
            works.append((Matrix([load]).dot(u), face))
    works += [(-load * u[0], face) for face, load in conditions.get("pressure", {}).items()]
    given = conditions.get("dirichlet", {})
    for face, (axis, sign) in sides.items():
        entry = given.get(face, given.get("everywhere"))
        if isinstance(entry, dict) and "pressure" in entry:
            works.append((-sign * entry["pressure"] * u[axis], face))
    if exact.files:  # The user's form has the loads of all faces in its file.
        pairs = product(sides, exact.states.items())
        works += [(exact.on(face, name).dot(state), face) for face, (name, state) in pairs]
    yield {"kind": "compliance"}, sum(exact.integral(work, level, over) for work, over in works)


QUANTITIES = (integrals, points, expressions, reactions, compliance)


def posed(name, cell_type, degree):
    """Yield each setup's name, exact solution, `problem` section, input c and quantities."""
    exact = FAMILIES[name].exact(CELL_DIMENSIONS[cell_type], degree)
    for setup_number, (setup, conditions, level) in enumerate(FAMILIES[name].setups(exact)):
        quantities = [
            pair
            for generate in QUANTITIES
            for pair in generate(exact, conditions, level, setup_number)
        ]
        yield setup, exact, as_spec(exact.problem | conditions), level, quantities


def posed_in_time(name, cell_type, degree):
    """Yield the first setup, which must stay at its initial state. Diffusion gains a velocity."""
    setup, exact, equation, level, quantities = next(posed(name, cell_type, degree))
    if name == "diffusion":
        velocity = [1 + axis for axis in AXES[: exact.dimension]]
        (u,) = exact.states["u"]
        advection = sum(speed * u.diff(axis) for speed, axis in zip(velocity, AXES, strict=False))
        transport = {"capacity": 1 + STATE**2, "velocity": velocity}
        equation |= as_spec(transport | {"source": exact.problem["source"] + advection})
    times = cycle(["mean", "max", 0.3, "integral"])
    quantities = [
        (spec | {"time": next(times)}, expected)
        for spec, expected in quantities
        if spec["kind"] != "compliance"
    ]
    yield setup, exact, equation, level, quantities


CASES = [(*case, False) for case in (ALL_COMBINATIONS if COMPLETE else SELECTED)]
CASES += [("diffusion", "quadrilateral", 2, True), ("varying viscosity", "triangle", 2, True)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*flux is its force with the other sign")
@pytest.mark.parametrize(("name", "cell_type", "degree", "in_time"), CASES)
def test_a_combination_gives_the_exact_solution_and_quantities(
    tmp_path, name, cell_type, degree, in_time
):
    geometry = write_box(tmp_path / "box.msh", cell_type)
    wrong = []
    tolerance = INEXACT.get((name, cell_type, degree), TOLERANCE)
    pose = posed_in_time if in_time else posed
    for setup, exact, equation, level, quantities in pose(name, cell_type, degree):
        for file, text in exact.files.items():
            (tmp_path / file).write_text(text)
        problem = make_problem(
            tmp_path,
            geometry=geometry,
            prior=None,
            inputs=INPUTS,
            problem=equation,
            time={"end": 1, "steps": 3, "initial": as_spec(exact.states)} if in_time else None,
            solver={"lanes": False, "warm_start": False},
            evaluation={"quantities": {f"q{i}": spec for i, (spec, _) in enumerate(quantities)}},
        )
        m = {"k": K, "c": level}
        u = problem.solve(m)
        errors = []
        for state, values in exact.states.items():
            expected = np.column_stack([exact.at(v, problem.points(state), level) for v in values])
            computed = (u[state] if isinstance(u, dict) else u).reshape(expected.shape)
            errors.append((state, np.abs(computed - expected).max()))
        for (spec, expected), computed in zip(
            quantities, problem.quantities(m, u).values(), strict=True
        ):
            errors.append((spec, abs(computed - expected)))
        wrong += [(setup, what, error) for what, error in errors if not error < tolerance]
    assert not wrong


def members(union):
    """Return the pydantic models of a tagged union."""
    return [get_args(member)[0] for member in get_args(get_args(union)[0])]


def is_degree(value):
    try:
        return bool(TypeAdapter(Degree).validate_python(value))
    except ValidationError:
        return False


def test_the_table_covers_the_spec():
    """Each field of a problem or a quantity, and each of its choices, occurs in some setup."""
    assert {name for name, _, _ in SELECTED} == set(FAMILIES) and set(SELECTED) <= set(
        ALL_COMBINATIONS
    )
    used = set()
    for name in FAMILIES:
        for _, _, equation, _, quantities in (
            *posed(name, "triangle", 2),
            *posed_in_time(name, "triangle", 2),
        ):
            for section in (equation, *(spec for spec, _ in quantities)):
                used |= {(section["kind"], key, None) for key in section}
                used |= {(section["kind"], key, str(value)) for key, value in section.items()}
    # A python problem's `components` and `degree` are short for its `states`.
    used |= {("python", "components", None), ("python", "degree", None)}
    offered = set()
    for model in (*members(problem_union()), *members(Quantity)):
        kind = model.model_fields["kind"].default
        for key, field in model.model_fields.items():
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            offered |= {(kind, key, choice) for choice in (None, *choices)}
    assert not offered - used
    grids = get_args(get_args(Grid.model_fields["cell_type"].annotation)[0])
    assert {*grids, *CELL_DIMENSIONS} == set(CELLS) == {cell for _, cell, _ in SELECTED}
    degrees = set(filter(is_degree, range(10)))
    assert degrees == set(DEGREES) == {degree for _, _, degree in SELECTED}


STOKES = """\
from ufl import div, grad, inner
def residual(u, v, m, domain):
    (w, p), (z, q) = u.values(), v.values()
    return (m["k"] * inner(grad(w), grad(z)) - p * div(z) - q * div(w)) * domain.dx()
"""
HEAT = {"diffusivity": "k"}
SOLID = {"kind": "elasticity", "young": "k"}
FLOW = {"kind": "navier_stokes", "viscosity": "k"}
USERS_STOKES = {"kind": "python", "path": "stokes.py"}
USERS_STOKES["states"] = {"velocity": {"components": 2, "degree": 2}, "pressure": {}}
INFLOW = ["6*y*(1 - y)", 0]  # a flow rate of 1
PIN = {"pressure": 0}
CHANNEL = {"top": 0, "bottom": 0, "left": INFLOW}
LINE = {"geometry": {"kind": "grid", "cells": [3]}}
PLATE_WITH_HOLE = {"holes": [{"center": [0.5, 0.5], "radius": 0.2}], "mesh_size": 0.3}


def with_quantity(**quantity):
    return {"evaluation": {"quantities": {"q": quantity}}}


def with_morph(**morph):
    return {"geometry": {"kind": "grid", "cells": [3, 3], "cell_type": "triangle", "morph": morph}}


PULLED = {"traction": {"top": [1, 0]}}
# Each row has a part of the error message, the equation, its Dirichlet values, and other sections.
REFUSED = [
    ("kind: elasticity needs two or three", SOLID, {"left": 0}, LINE),
    ("kind: navier_stokes needs two or three", FLOW, {"left": 0}, LINE),
    (
        "reduced_corrector: needs a steady problem",
        HEAT,
        {"left": 0},
        {"network": {"reduced_corrector": True}, "time": {"end": 1, "steps": 2}},
    ),
    ("problem.degree", FLOW | {"degree": 1}, CHANNEL, {}),
    ("problem.degree", HEAT | {"degree": 4}, {"left": 0}, {}),
    ("problem.viscosity", FLOW | {"viscosity": "k + velocity_0"}, CHANNEL, {}),
    ("problem.viscosity", FLOW | {"viscosity": "k + pressure"}, CHANNEL, {}),
    ("problem.traction", FLOW | {"traction": {"right": [1, 0]}}, CHANNEL, {}),
    ("problem.traction", SOLID | {"traction": {"right": ["u", 0]}}, {"left": 0}, {}),
    ("right: expected a list of 2", SOLID | {"traction": {"right": []}}, {"left": 0}, {}),
    ("unknown boundary", SOLID | {"pressure": {"[0, 1]": 1}}, {"right": 0}, {}),
    ("is outside the mesh", SOLID | {"traction": {"[0, 2]": [1, 0]}}, {"right": 0}, {}),
    ("a point has no normal", SOLID | {"traction": {"[0, 1]": ["n_x", 0]}}, {"right": 0}, {}),
    ("'inner' lies inside", SOLID | {"pressure": {"inner": 1}}, {"left": 0}, {}),
    ("needs law: linear", SOLID | {"plane": "stress", "law": "neo_hookean"}, {"left": 0}, {}),
    ("von_mises", HEAT, {"left": 0}, with_quantity(kind="max", of="von_mises")),
    ("unknown state 'pressure'", SOLID, {"left": 0, "right": PIN}, {}),
    ("'left' also has a Dirichlet value", HEAT | {"flux": {"left": 1}}, {"left": 0}, {}),
    ("'inner' lies inside", HEAT | {"flux": {"inner": 1}}, {"left": 0}, {}),
    ("'inner' lies inside", SOLID | {"traction": {"inner": [1, 0]}}, {"left": 0}, {}),
    ("'inner' lies inside", HEAT, {"inner": 0}, with_quantity(boundary="inner")),
    ("q: 'inner' lies inside", HEAT, {"left": 0}, with_quantity(kind="flux", boundary="inner")),
    ("inner: lies inside the flow", FLOW, CHANNEL | {"inner": 0}, {}),
    ("inner: lies inside the flow", FLOW, CHANNEL | {"inner": PIN}, {}),
    ("top: null does not free", SOLID, {"everywhere": 0, "top": [None, 0]}, {}),
    ("top: null does not free", FLOW, {"everywhere": 0, "top": [None, 0]}, {}),
    ("left: takes a pressure or", FLOW, CHANNEL | {"left": PIN | {"velocity": INFLOW}}, {}),
    ("left: takes a pressure or", FLOW, CHANNEL | {"left": PIN | {"velocity": [1, None]}}, {}),
    ("right: later entries cover", FLOW, {"right": PIN, "everywhere": 0}, {}),
    (
        "holes: a slip wall",
        FLOW,
        CHANNEL | {"holes": [None, 0]},
        {"geometry": {"kind": "plate"} | PLATE_WITH_HOLE},
    ),
    (
        "tilts 'bottom'. A slip wall",
        FLOW,
        CHANNEL | {"bottom": [None, 0]},
        with_morph(bottom=[0, "0.1*k*x"]),
    ),
    ("is inverted", HEAT, {"left": 0}, with_morph(top={"normal": "-k"})),
    ("right: pressure is a multiplier", USERS_STOKES, CHANNEL | {"right": PIN}, {}),
    (
        "pressure has no flux",
        FLOW,
        CHANNEL,
        with_quantity(kind="flux", state="pressure", boundary="top"),
    ),
    (
        "u_0 names an input",
        SOLID,
        {"left": 0},
        with_quantity(integrand="u_0") | {"inputs": INPUTS | {"u_0": INPUTS["k"]}},
    ),
    (
        "net flow of 0.001 into",
        FLOW,
        {"everywhere": 0, "top": [1, 0], "left": ["0.006*y*(1 - y)", 0]},
        {},
    ),
]
for equation in (FLOW, USERS_STOKES):
    closed = CHANNEL | {"right": INFLOW, "[0, 0]": PIN}
    REFUSED += [
        ("an open boundary already sets", equation, CHANNEL | {"[0, 0]": PIN}, {}),
        ("a second would make a source", equation, closed | {"[0, 1]": PIN}, {}),
        ("net flow of 1 into", equation, closed | {"right": 0}, {}),
        ("would spoil the level", equation, closed | {"right": ["6.01*y*(1 - y)", 0]}, {}),
    ]


def solved(folder, equation, dirichlet, sections):
    """Return the problem, by default on the box of triangles, and its solution."""
    (folder / "stokes.py").write_text(STOKES)
    defaults = {
        "geometry": write_box(folder / "box.msh", "triangle"),
        "prior": None,
        "inputs": INPUTS,
    }
    defaults["solver"] = {"lanes": False, "warm_start": False}
    problem = make_problem(
        folder, **defaults | sections, problem=equation | {"dirichlet": dirichlet}
    )
    return problem, problem.solve({"k": K, "c": 0})


@pytest.mark.parametrize(("message", "equation", "dirichlet", "sections"), REFUSED)
def test_a_combination_is_refused(tmp_path, message, equation, dirichlet, sections):
    with pytest.raises(reprolab.InputError, match=message):
        solved(tmp_path, equation, dirichlet, sections)


@pytest.mark.parametrize(
    ("message", "equation", "dirichlet", "sections"),
    [
        ("null does not free", FLOW, {"everywhere": 0, "top": [1, None]}, {}),
        ("For a flow rate", FLOW, CHANNEL, with_quantity(kind="flux", boundary="right")),
        ("flux.top: all of it also has", HEAT | {"flux": {"top": 0}}, {"everywhere": 0}, {}),
        ("traction.top: all of it", SOLID | PULLED, {"top": [0, None], "left": 0}, {}),
        ("traction.top: all of it", SOLID | PULLED, {"top": {"u": 0}}, {}),
    ],
)
def test_a_setting_that_is_easily_misread_gets_a_warning(
    tmp_path, message, equation, dirichlet, sections
):
    with pytest.warns(reprolab.ReprolabWarning, match=message):
        solved(tmp_path, equation, dirichlet, sections)


@pytest.mark.parametrize("wall", [[0, None], [0, 1]])
def test_a_wall_that_slips_or_slides_does_not_leak_at_a_lid(tmp_path, wall):
    problem, u = solved(tmp_path, FLOW, {"left": wall, "right": 0, "bottom": 0, "top": [1, 0]}, {})
    assert not u["velocity"][problem.points("velocity")[:, 0] == 0, 0].any()


def test_each_body_of_a_flow_has_its_own_balance_and_level(tmp_path):
    square = build_mesh(Grid(cells=(2, 2), cell_type="triangle"))
    left_points = square.points[:, :2]
    points = np.vstack([left_points, left_points + np.array([2, 0])])
    cells = np.vstack([square.cells, square.cells + square.vertex_count])
    second_sides = {
        f"{name}2": nodes + square.vertex_count for name, nodes in square.boundaries.items()
    }
    write_mesh(tmp_path / "two.msh", "triangle", points, cells, square.boundaries | second_sides)
    two_bodies = {"geometry": {"kind": "file", "path": "two.msh"}}
    fed = {"everywhere": 0, "left": INFLOW}
    drained = fed | {"right": PIN}
    with pytest.raises(reprolab.InputError, match=r"the body at \(2, 0\) is closed"):
        solved(tmp_path, FLOW, drained, two_bodies)
    with pytest.raises(reprolab.InputError, match="net flow of 1 into"):
        solved(tmp_path, FLOW, fed | {"right2": INFLOW, "[0, 0]": PIN, "[2, 0]": PIN}, two_bodies)
    problem, u = solved(tmp_path, FLOW, drained | {"[2, 0]": {"pressure": 3}}, two_bodies)
    x = problem.points("pressure")[:, 0]
    assert u["pressure"] == pytest.approx(np.where(x < 2, 12 * K * (1 - x), 3), abs=1e-8)
