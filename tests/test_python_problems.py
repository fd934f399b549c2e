import pytest
from helpers import SPECS, make_problem, relative

import reprolab

HEAD = "from ufl import *\ndef residual(u, v, m, domain):\n    return "
DIFFUSION = "(m * inner(grad(u), grad(v)) + u**3 * v) * domain.dx()"


def own(folder, body, **fields):
    (folder / "mine.py").write_text(HEAD + body)
    return make_problem(
        folder, problem={"kind": "python", "path": "mine.py", "dirichlet": {"bottom": 0}, **fields}
    )


@pytest.mark.parametrize("load", ["0.1", "0.1 * domain.load"])
def test_a_users_form_gives_what_the_built_in_kind_does(tmp_path, load):
    mine = own(tmp_path, f"{DIFFUSION} - {load} * v * domain.ds('top')", load_steps=3)
    m = mine.sample(2)
    assert relative(mine.solve(m), make_problem(tmp_path).solve(m)).max() < 1e-9


def test_a_component_can_be_left_free(tmp_path):
    body = "m * inner(grad(u), grad(v)) * domain.dx() - v[1] * domain.ds('top')"
    problem = own(tmp_path, body, components=2, dirichlet={"bottom": 0, "top": [3, None]})
    y = problem.coordinates[:, 1]
    u = problem.solve(2 + 0 * y)
    assert u[:, 0] == pytest.approx(3 * y) and u[:, 1] == pytest.approx(y / 2)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("undefined", "mine.py:3: NameError"),
        ("u * v", "must return a UFL form"),
        ("v * domain.dx()", "depends on u"),
        ("(u * v + u) * domain.dx()", "mine.py: ArityMismatch"),
        (
            f"{DIFFUSION} - v * domain.ds('tpo')",
            "mine.py:3: unknown boundary 'tpo'; did you mean 'top'",
        ),
        (f"{DIFFUSION} - v * ds(1)", "would be empty"),
        ("(", r"mine.py:3: '\(' was never closed"),
    ],
)
def test_faults_point_into_the_users_file(tmp_path, body, cause):
    with pytest.raises(reprolab.InputError, match=cause):
        own(tmp_path, body)


def test_a_guess_that_turns_cells_inside_out_is_flagged_and_rescued():
    problem = reprolab.load_problem(SPECS / "neo-hookean.yaml")
    m, guess = problem.sample(1)[0], problem.coordinates * [0, -2]
    fixed = problem.correct(m, guess)
    assert fixed.worse and fixed.steps == 0 and fixed.error == float("inf")
    rescued = problem.correct(m, guess, tolerance=1e-8)
    assert rescued.fell_back and relative(rescued.u.ravel(), problem.solve(m).ravel()) < 2e-8


ELASTIC = "m * inner(sym(grad(u)), grad(v)) * domain.dx() - v[0] * domain.dx()"
STOKES = (
    "(inner(grad(u), grad(v)) - u[2] * (v[0].dx(0) + v[1].dx(1)) - v[0]"
    " + v[2] * (u[0].dx(0) + u[1].dx(1))) * domain.dx()"
)


@pytest.mark.parametrize(
    ("body", "components", "dirichlet", "cause"),
    [
        ("(m * inner(grad(u), grad(v)) - v) * domain.dx()", 1, {}, "a constant added to u"),
        (ELASTIC, 2, {"left": [0, None]}, "a constant added to component 1"),
        (ELASTIC, 2, {"bottom": [0, None], "left": [None, 0]}, "a rotation"),
        (STOKES, 3, {"everywhere": [0, 0, None]}, "a constant added to component 2"),
    ],
)
def test_what_nothing_holds_is_named(tmp_path, body, components, dirichlet, cause):
    problem = own(tmp_path, body, components=components, dirichlet=dirichlet)
    with pytest.raises(reprolab.SolveError, match=f"not unique: {cause}"):
        problem.solve(problem.sample(1))
