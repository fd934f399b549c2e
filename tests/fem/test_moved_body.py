"""With `geometry.morph`, each kind of problem is solved and differentiated on the moved body.

The truth for values is the same problem without a morph, on a mesh that was really moved, and the
truth for derivatives is central differences. The inputs are the shape's a and b, and a coefficient
k. Compiling takes seconds, so only the cases in `SELECTED` run by default.
REPROLAB_ALL_COMBINATIONS=1 runs all of them.
"""

import os
from functools import cache

import numpy as np
import pytest
import torch
import ufl
from helpers import as_if_large, layout_of, make_problem

import reprolab
from reprolab.fem import CorrectedError, PreconditionedResidual, build_model
from reprolab.fem.forms.calculus import derivative
from reprolab.fem.forms.variables import Variables
from reprolab.fields.layout import Layout

COMPLETE = bool(os.environ.get("REPROLAB_ALL_COMBINATIONS"))
INPUTS = {name: {"kind": "uniform", "low": 0.5, "high": 1.5} for name in "abk"}
M = np.array([[0.7, 1.3, 0.9], [1.2, 0.6, 1.4], [1.0, 1.1, 0.6], [1.4, 0.8, 1.2]])
# These are nonlinear in the inputs and in the position, and leave the origin where it is.
BENDING = ["0.2*a*b*x*(1 + y^2)", "0.1*sin(2*a*x) + 0.3*b^2*y", "0.1*a*z*(1 + x*y)"]
IN_MILLIMETRES = ["0.2*a*b*x*(1 + 1e6*y^2)", "1e-4*sin(2e3*a*x) + 0.3*b^2*y"]


def grid(cell_type, cells=(3, 3), morph=BENDING, **more):
    geometry = {"kind": "grid", "cells": cells, "cell_type": cell_type}
    return geometry | {"morph": {"domain": morph[: len(cells)]}} | more


def quantities(**by_name):
    return {"quantities": by_name}


STABILIZED = """\
import ufl
from ufl import avg, dot, grad, jump
def residual(u, v, m, domain):
    h = {size}
    n, x = domain.n, domain.x
    form = m["k"] * dot(grad(u), grad(v)) * domain.dx() - x[0] * v * domain.dx()
    form += h * (u.dx(0) - ufl.div(grad(u))) * v.dx(0) * domain.dx()
    form += (u - n[1]) * v / h * domain.ds("top")
    return form + x[1] * avg(h) * jump(grad(u), n) * jump(grad(v), n) * ufl.dS
"""
USERS_STOKES = """\
from ufl import div, grad, inner
def residual(u, v, m, domain):
    (w, p), (z, q) = u.values(), v.values()
    return (p * div(z) + q * div(w) - m["k"] * inner(grad(w), grad(z))) * domain.dx()
"""
FILES = {
    "stabilized.py": STABILIZED.format(size="ufl.CellDiameter(domain.dolfinx)"),
    "radius.py": STABILIZED.format(size="ufl.Circumradius(domain.dolfinx)"),
    "area.py": STABILIZED.format(size="abs(ufl.JacobianDeterminant(domain.dolfinx)) ** 0.5"),
    "stokes.py": USERS_STOKES,
}

HEAT = {  # in metres and kelvin
    "geometry": grid("quadrilateral", morph=IN_MILLIMETRES, size=[1e-3, 1e-3]),
    "problem": {
        "diffusivity": "k*(1 + 500*x)*u/300",
        "source": "1e10*y",
        "dirichlet": {"left": "300 + 1e7*k*y^2"},
        "flux": {"top": "1e4*n_x - 1e3*(u - 293)"},
    },
    "solver": {"initial": 300},
    "evaluation": quantities(
        area={"integrand": 1},
        edge={"integrand": "n_y*u_x*x", "boundary": "right"},
        heat={"kind": "flux", "boundary": "left"},
    ),
}
SOLID = {  # in metres and pascals
    "geometry": grid("triangle"),
    "problem": {
        "kind": "elasticity",
        "young": "2e11*k",
        "force": [0, "-1e7*x"],
        "dirichlet": {"left": [0, None], "bottom": [None, 0]},
        "pressure": {"top": 1e8},
        "springs": {"right": [1e10, 0]},
    },
    "evaluation": quantities(
        work={"kind": "compliance"}, held={"kind": "force", "boundary": "left"}
    ),
}
LID = {"everywhere": 0, "top": [1, 0]}
TAPERING = ["0.2*a*b*x*(1 + y^2)", "0.3*b^2*y"]  # keeps the top and the bottom level
FLOW = {
    "geometry": grid("triangle", morph=TAPERING),
    "problem": {
        "kind": "navier_stokes",
        "viscosity": "0.3*k",
        "dirichlet": {
            "left": ["1 - y^2/4", 0],
            "bottom": [None, 0],
            "top": 0,
            "right": {"pressure": "y"},
        },
    },
    "evaluation": quantities(drag={"kind": "force", "boundary": "top"}),
}
CAVITY = FLOW | {"problem": FLOW["problem"] | {"dirichlet": LID, "force": ["y", 0]}}
CAVITY["evaluation"] = quantities(lift={"kind": "force", "boundary": "top", "component": 1})
PINNED = {"dirichlet": LID | {"[0, 0]": {"pressure": 1}}}
PLAIN = {
    "geometry": grid("triangle"),
    "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"left": 0}},
    "evaluation": quantities(total={"kind": "integral"}),
}
USERS = {"kind": "python", "path": "stabilized.py", "degree": 2, "dirichlet": {"left": 0}}
CASES = {
    "heat": HEAT,
    "solid": SOLID,
    "plain": PLAIN,
    "heat in time": PLAIN
    | {
        "problem": PLAIN["problem"] | {"dirichlet": {"left": "300 + t*y"}},
        "time": {"end": 1, "steps": 4, "saved": 2, "initial": "300 + k*x*y"},
    },
    "user's form": PLAIN | {"problem": USERS},
    "circumradius": PLAIN | {"problem": USERS | {"path": "radius.py"}},
    "cell's area": PLAIN
    | {"geometry": grid("quadrilateral"), "problem": USERS | {"path": "area.py"}},
    "rod": PLAIN | {"geometry": grid("interval", [5], ["0.3*a*b*x^2"])},
    "nonlinear in time": HEAT
    | {"solver": {}, "time": {"end": 1e-6, "steps": 3, "initial": "300 + 1e3*x"}},
    "periodic": PLAIN
    | {
        "geometry": grid("triangle", morph=["0.2*a*x", "0.1*b*y*cos(2*pi*x)"], periodic=["x"]),
        "problem": {"diffusivity": "k", "source": "x", "dirichlet": {"bottom": 0}},
    },
    "curved": PLAIN
    | {
        "geometry": {
            "kind": "plate",
            "holes": [{"center": [0.5, 0.5], "radius": 0.2}],
            "mesh_size": 0.3,
            "curved": True,
            "morph": {"holes": {"normal": "0.05*(a - b*x)"}, "right": ["0.2*a*b", 0]},
        },
        "problem": {"diffusivity": "k", "degree": 3, "dirichlet": {"holes": "x*y"}},
    },
    "rubber": SOLID
    | {
        "geometry": grid("quadrilateral"),
        "problem": SOLID["problem"] | {"law": "neo_hookean", "young": "1e9*k", "springs": {}},
        "evaluation": quantities(held={"kind": "force", "boundary": "left"}),
    },
    "block": SOLID
    | {
        "geometry": grid("hexahedron", [2, 2, 2]),
        "problem": {
            "kind": "elasticity",
            "young": "2e11*k",
            "dirichlet": {"left": 0},
            "pressure": {"top": 1e8},
        },
    },
    "point load": SOLID
    | {
        "problem": SOLID["problem"]
        | {"dirichlet": {"right": 0}, "springs": {}, "traction": {"[0, 0]": [1e8, "1e8*k"]}}
    }
    | {"evaluation": quantities(work={"kind": "compliance"})},
    "tetrahedra": PLAIN | {"geometry": grid("tetrahedron", [2, 2, 2])},
    "flow": FLOW,
    "flow in time": FLOW | {"time": {"end": 1, "steps": 3}},
    "cavity": CAVITY,
    "cavity in time": CAVITY | {"time": {"end": 1, "steps": 3}},
    "pinned cavity": CAVITY | {"problem": CAVITY["problem"] | PINNED},
    "user's cavity": CAVITY
    | {
        "problem": {"kind": "python", "path": "stokes.py"}
        | {"states": {"velocity": {"components": 2, "degree": 2}, "pressure": {}}}
        | PINNED,
        "evaluation": quantities(drag={"kind": "force", "boundary": "bottom"}),
    },
}
SELECTED = list(CASES) if COMPLETE else ["heat", "heat in time"]
FORWARD_ONLY = [] if COMPLETE else ["solid"]


@pytest.fixture(scope="module")
def problem_of(tmp_path_factory):
    """A function that returns the problem of a case, with some sections replaced."""
    folder = tmp_path_factory.mktemp("moved")
    for name, text in FILES.items():
        (folder / name).write_text(text)

    def build(case, **sections):
        return make_problem(folder, **{"prior": None, "inputs": INPUTS} | CASES[case] | sections)

    unchanged = cache(build)
    return lambda case, **sections: (build if sections else unchanged)(case, **sections)


def really_moved(model, m):
    """Return the model without a morph, on the mesh of these inputs."""
    spec = model.spec.model_copy(
        update={
            "geometry": model.spec.geometry.model_copy(update={"morph": {}}),
            "solver": model.spec.solver.model_copy(update={"lanes": False}),
        }
    )
    return build_model(spec, Layout(spec, model.layout.morph.moved_mesh(m)))


def differences(function, m, step=1e-5):
    """Return central differences by each input, with the inputs as the last axis."""
    steps = step * np.eye(m.shape[-1])
    return np.stack([(function(m + h) - function(m - h)) / (2 * step) for h in steps], axis=-1)


def assert_close(values, truth, tolerance):
    assert np.abs(values - truth).max() <= tolerance * np.abs(truth).max()


def by_name(m):
    return dict(zip(INPUTS, m.T if m.ndim > 1 else m, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", SELECTED + FORWARD_ONLY)
def test_solutions_and_quantities_are_those_of_a_really_moved_mesh(problem_of, case):
    model = problem_of(case)._model
    u, values = model.solve_with_quantities(M)
    alone = model.solve(M[:1])
    truth = really_moved(model, M[0])
    true_u, true_values = truth.solve_with_quantities(M[:1])
    assert np.array_equal(alone, u[:1])
    for state in model.states:
        variation = np.ptp(true_u[:, state.row_slice])
        assert np.abs(u[:1] - true_u)[:, state.row_slice].max() < 1e-9 * variation
    assert values[0] == pytest.approx(true_values[0], rel=1e-8, abs=0)
    guesses = 1.01 * u
    assert_close(model.correct(M, guesses)[0].u, truth.correct(M[:1], guesses[:1])[0].u, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", SELECTED)
def test_first_derivatives_agree_with_differences(problem_of, case):
    model = problem_of(case)._model
    columns = range(len(model.quantities))
    _, gradients = model.evaluate_with_gradients(M, columns)
    expected = differences(model.evaluate, M)
    for column in columns:
        assert_close(gradients[column], expected[:, column], 1e-6)

    expected = differences(model.solve, M[:1])[0]
    for count in (1, 4):  # In time, one output takes the adjoint, and four take the tangent.
        outputs = np.random.default_rng(0).normal(size=(count, model.states.size))
        (jacobian,) = model.jacobians(M[:1], model.solve(M[:1]), outputs)
        assert_close(jacobian, outputs @ expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "heat", "solid", "cavity"] if COMPLETE else ["plain"])
def test_torch_functions_have_exact_first_and_second_derivatives(problem_of, case):
    dirichlet = {"dirichlet": {"left": "k*sin(y)"}} if case == "plain" else {}
    problem = problem_of(case, problem=CASES[case]["problem"] | dirichlet)
    states = problem._model.states
    solution = torch.tensor(problem._model.solve(M[:1])[0])
    weights = torch.cos(torch.arange(states.size, dtype=torch.float64)) / solution.std()

    def flat(values):
        parts = values.values() if isinstance(values, dict) else [values]
        return torch.cat([part.ravel() for part in parts])

    def guess(m):
        return states.from_rows(solution + 0.1 * m[0] * m[1] * (solution - solution.mean()))

    functions = {
        "solve": lambda m: flat(problem.as_torch()(by_name(m))),
        "residual": lambda m: flat(problem.as_torch("residual")(by_name(m), guess(m))),
        "corrector": lambda m: flat(problem.as_torch("corrector")(by_name(m), guess(m))),
    }
    m = torch.tensor(M[0])
    for name, function in functions.items():

        def value(m, function=function):
            return weights @ function(m)

        def in_numpy(function):
            return lambda m: function(torch.tensor(m)).numpy()

        gradient = torch.func.grad(value)
        expected = differences(in_numpy(value), M[0])
        assert_close(gradient(m).numpy(), expected, 1e-6)
        assert_close(torch.func.jacfwd(value)(m).numpy(), expected, 1e-6)
        if name != "corrector" or COMPLETE:  # whose Hessian needs forms of the third order
            expected = differences(in_numpy(gradient), M[0])
            assert_close(torch.func.jacfwd(gradient)(m).numpy(), expected, 1e-6)
            assert_close(torch.autograd.functional.hessian(value, m).numpy(), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["petsc", "shared", "multigrid"])
@pytest.mark.parametrize("case", ["plain", "block"] if COMPLETE else ["plain"])
def test_every_linear_solver_gives_the_same_solutions_and_gradients(
    problem_of, monkeypatch, case, method
):
    expected = problem_of(case)._model.evaluate_with_gradients(M, [0])
    if method != "petsc":
        as_if_large(monkeypatch)
    if method == "multigrid":
        monkeypatch.setattr("reprolab.spec.resources.linear_solvers.MAX_SHARED_BYTES", 0)
    model = problem_of(case, solver={"lanes": method != "petsc"})._model
    assert model.engine.method.name == method.upper()
    for values, truth in zip(model.evaluate_with_gradients(M, [0]), expected, strict=True):
        assert_close(values, truth, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["heat in time", "cavity in time"] if COMPLETE else ["heat in time"]
)
def test_time_steps_without_lanes_give_the_same_derivatives(problem_of, case):
    models = problem_of(case)._model, problem_of(case, solver={"lanes": False})._model
    weights = np.cos(np.arange(models[0].states.size))[None]
    assert_close(*(model.vjp(M[:1], weights) for model in models), 1e-8)
    assert_close(*(model.jvp(M[:1], M[1:2]) for model in models), 1e-8)


def test_the_diameter_of_a_quadrilateral_has_no_shape_derivative():
    variables = Variables(layout_of(geometry=grid("quadrilateral", morph=["0.1*x*y", 0])))
    form = ufl.CellDiameter(variables.domain.dolfinx) * variables.domain.dx()
    with pytest.raises(reprolab.ReprolabError, match="the form has CellDiameter"):
        derivative(form, variables.coordinates)


@pytest.mark.slow
def test_a_random_field_moves_a_wall_and_is_drawn_on_the_unmoved_body(problem_of):
    inputs = {"h": {"kind": "field", "length": 0.5, "std": 0.1}, "k": INPUTS["k"]}
    fixed = grid("triangle") | {"morph": {}}
    moving = fixed | {"morph": {"top": {"normal": "h + h^2"}}}
    model = problem_of("plain", inputs=inputs, geometry=moving)._model
    m = model.prior.sample(0, "user", range(3))
    unmoved = problem_of("plain", inputs=inputs, geometry=fixed, solver={"lanes": False})._model
    assert_close(m, unmoved.prior.sample(0, "user", range(3)), 1e-12)
    _, (gradients,) = model.evaluate_with_gradients(m, [0])
    assert_close(gradients, differences(model.evaluate, m)[:, 0], 1e-6)


@pytest.mark.slow
def test_a_periodic_body_may_be_stretched_and_sheared(problem_of):
    """u = Y (1 - Y/2) / k, with Y the moved height, if the top stays at a height of 1."""
    shearing = ["0.2*a*x + 0.1*y", "0.1*b*y*(1 - y)*cos(2*pi*x)"]
    geometry = grid("triangle", morph=shearing, periodic=["x"])
    equation = {"diffusivity": "k", "source": 1, "degree": 2, "dirichlet": {"bottom": 0}}
    model = problem_of("plain", geometry=geometry, problem=equation)._model
    vertices = model.layout.morph.moved_mesh(M[0]).points
    height = vertices[:, 1]
    assert_close(model.solve(M)[0, : len(vertices)], height * (1 - height / 2) / M[0, 2], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "cavity"] if COMPLETE else ["plain"])
def test_the_training_losses_vanish_at_solutions_and_have_exact_gradients(problem_of, case):
    nonlinear = {"reaction": "u^3"} if case == "plain" else {}
    model = problem_of(case, problem=CASES[case]["problem"] | nonlinear)._model
    u, units, sizes = model.solve(M), np.ones(model.states.size), np.ones(len(M))
    residual = PreconditionedResidual(model, units, M, u, sizes)
    corrected = CorrectedError(model, units, M, u)
    predicted, direction = np.random.default_rng(0).normal(0, 0.1, (2, *u.shape))
    for loss in (lambda v: residual(M, v, sizes), lambda v: corrected(M, v, u, sizes)):
        assert loss(u)[0].max() < 1e-10
        expected = differences(lambda h, loss=loss: loss(predicted + h * direction)[0], np.zeros(1))
        assert_close((loss(predicted)[1] * direction).sum(axis=1), expected[:, 0], 1e-6)


@pytest.mark.slow
def test_the_energy_norm_is_on_the_moved_body_and_the_others_are_not(problem_of):
    model = problem_of("plain")._model
    u = model.solve(M[:1])[0]
    truth = really_moved(model, M[0])
    assert model.energy_norms(M[0], u) == pytest.approx(truth.energy_norms(M[0], u), rel=1e-12)
    assert model.norm("L2").by_state(np.ones_like(u)) == pytest.approx([1])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "heat in time"])
def test_an_inverted_cell_gives_no_number(problem_of, case):
    problem = problem_of(case)
    model = problem._model
    m = np.vstack([M, [-20, 1, 1], M])  # the fifth sample turns the body inside out
    u = np.tile(model.solve(M[:1]), (len(m), 1))
    is_inverted = np.arange(len(m)) == 4

    inputs, guess = by_name(m), model.states.from_rows(u)
    tensors = by_name(torch.tensor(m))
    calls = [
        lambda: problem.solve(inputs),
        lambda: problem.correct(inputs, guess),
        lambda: problem.correct(inputs, guess, tolerance=1e-6),
        lambda: problem.as_torch()(tensors),
    ]
    if not model.is_transient:
        calls += [
            lambda: problem.as_torch("residual")(tensors, torch.tensor(guess)),
            lambda: problem.as_torch("corrector")(tensors, torch.tensor(guess)),
        ]
    for call in calls:
        with pytest.raises(reprolab.InputError, match=r"sample 4: geometry.morph"):
            call()

    assert list(model.try_solve(m).refused) == list(model.solve_where_possible(m).failures) == [4]
    values, (gradients,) = model.evaluate_with_gradients(m, [0])
    partials = model.quantity_partials(m, u, 0)
    for results in (values, gradients, model.quantities_from_state(m, u), *partials):
        assert np.isnan(results[is_inverted]).all() and np.isfinite(results[~is_inverted]).all()


def with_settings(case, **settings):
    return {"problem": CASES[case]["problem"] | settings}


# Each of these is well posed on the unmoved body.
REFUSED = [
    (
        "must be positive and finite, but is -",
        "plain",
        with_settings("plain", diffusivity="1.1 - x"),
    ),
    (
        "net flow of 0.4.* out of a closed",
        "cavity",
        with_settings("cavity", dirichlet={"everywhere": 0, "left": [1, 0], "right": [1, 0]})
        | {"geometry": grid("triangle", morph=[0, "0.3*b^2*x*y"])},
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("message", "case", "sections"), REFUSED)
def test_what_the_motion_makes_ill_posed_is_refused(problem_of, message, case, sections):
    problem = problem_of(case, solver={"lanes": False}, evaluation={}, **sections)
    with pytest.raises(reprolab.InputError, match=message):
        problem.solve(by_name(M[0]))


@pytest.mark.slow
def test_each_sample_of_a_batch_has_its_coefficients_checked_on_its_own_body(problem_of):
    sections = with_settings("plain", diffusivity="1.1 - x")
    problem = problem_of("plain", solver={"lanes": False}, evaluation={}, **sections)
    with pytest.raises(reprolab.InputError, match=r"sample 1: .* at node 3 \(1.18"):
        problem._model.system.check_each(np.array([[0, 1, 1], M[0]]))


@pytest.mark.slow
def test_a_moved_solid_that_is_free_to_turn_is_refused(problem_of):
    pinned = with_settings("solid", dirichlet={}, springs={"[0, 0]": [1e11, 1e11]})
    with pytest.warns(reprolab.ReprolabWarning, match="hardly hold the solid"):
        problem = problem_of("solid", evaluation={}, solver={"lanes": False}, **pinned)
    with pytest.raises(reprolab.SolveError, match="a rotation changes nothing"):
        problem.solve(by_name(M))


@pytest.mark.slow
def test_a_jump_that_stays_in_place_while_cells_move_gets_a_warning(problem_of):
    rod = {"geometry": grid("interval", [10], ["0.5*a*x"]), "solver": {"lanes": False}}
    with pytest.warns(reprolab.ReprolabWarning, match="problem.source: a condition on x, y or z"):
        problem_of("plain", **rod, **with_settings("plain", source="where(x < 0.5, 1, 0)"))


def test_a_jump_outside_the_weak_form_gets_a_warning_too(problem_of):
    jump = "where(x < 0.5, 1, 0)"
    sections = with_settings("heat in time", dirichlet={"left": jump}) | {
        "time": CASES["heat in time"]["time"] | {"initial": "sign(y - 0.5)"},
        "evaluation": quantities(top={"kind": "max", "of": f"u*{jump}"}),
    }
    with pytest.warns(reprolab.ReprolabWarning, match="a condition on x, y or z") as caught:
        problem_of("heat in time", **sections)
    fields = {str(warning.message).partition(":")[0] for warning in caught}
    assert fields >= {"problem.dirichlet.left", "time.initial", "evaluation.quantities.top"}


@pytest.mark.slow
def test_cells_that_are_stretched_along_the_flow_get_a_warning(problem_of):
    """The unmoved cells have a Peclet number of 0.9, and these 1.35."""
    stretched = {"geometry": grid("interval", [10], ["0.5*x"]), "solver": {"lanes": False}}
    problem = problem_of(
        "plain", **stretched, **with_settings("plain", diffusivity=1, velocity=[18])
    )
    with pytest.warns(reprolab.ReprolabWarning, match="Peclet number reaches 1.35"):
        problem.solve(by_name(M[0]))
