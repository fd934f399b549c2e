"""Problems of `kind: python`, whose weak form the user writes in UFL.

Each test writes a file that defines `residual(u, v, m, domain)`: u is the solution, v the test
function, and m the input field that varies between samples. `make_problem` loads a small diffusion
problem on the unit square, in which the given sections of the spec are replaced.
"""

import numpy as np
import pytest
from helpers import SPECS, make_problem, relative, write_mesh

import reprolab
from reprolab.mesh import build_mesh
from reprolab.spec.sections.geometry import Grid

RESIDUAL_HEADER = "from ufl import *\ndef residual(u, v, m, domain):\n    return "
DIFFUSION = "(m * inner(grad(u), grad(v)) + u**3 * v) * domain.dx()"


def load_form(folder, body, **fields):
    """Return the problem whose residual is the expression `body`."""
    (folder / "mine.py").write_text(RESIDUAL_HEADER + body)
    return make_problem(
        folder, problem={"kind": "python", "path": "mine.py", "dirichlet": {"bottom": 0}, **fields}
    )


@pytest.mark.parametrize("load", ["0.1", "0.1 * domain.load"])
def test_a_users_form_gives_what_the_built_in_kind_does(tmp_path, load):
    problem = load_form(tmp_path, f"{DIFFUSION} - {load} * v * domain.ds('top')", load_steps=3)
    m = problem.sample(2)
    assert relative(problem.solve(m), make_problem(tmp_path).solve(m)).max() < 1e-9


def test_a_component_can_be_left_free(tmp_path):
    body = "m * inner(grad(u), grad(v)) * domain.dx() - v[1] * domain.ds('top')"
    problem = load_form(tmp_path, body, components=2, dirichlet={"bottom": 0, "top": [3, None]})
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
def test_errors_point_into_the_users_file(tmp_path, body, cause):
    with pytest.raises(reprolab.InputError, match=cause):
        load_form(tmp_path, body)


def test_a_guess_that_inverts_cells_is_flagged_and_falls_back_to_a_solve():
    problem = reprolab.load_problem(SPECS / "neo-hookean.yaml")
    m = problem.sample(1)[0]
    guess = problem.coordinates * [0, -2]
    correction = problem.correct(m, guess, single_step=True)
    assert correction.worse and correction.steps == 0 and correction.error == float("inf")
    for tolerance in (None, 1e-8):
        rescued = problem.correct(m, guess, tolerance=tolerance)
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
def test_an_unconstrained_rigid_body_mode_is_named(tmp_path, body, components, dirichlet, cause):
    problem = load_form(tmp_path, body, components=components, dirichlet=dirichlet)
    with pytest.raises(reprolab.SolveError, match=f"not unique: {cause}"):
        problem.solve(problem.sample(1))


STIFFNESS = "m * inner(grad(u), grad(v))"
LAPLACIAN = f"{STIFFNESS} * domain.dx()"
QUANTITIES = {
    "end": {"kind": "point", "at": [1, 0.5]},
    "left": {"kind": "flux", "boundary": "left"},
    "right": {"kind": "flux", "boundary": "right"},
    "work": {"kind": "compliance"},
}
# Functions for the user's file that make DOLFINx mesh tags, all with the number 7.
MESH_TAGS_CODE = """\
import dolfinx
def tags(domain, dimension, marked):
    mesh = domain.dolfinx
    entities = dolfinx.mesh.locate_entities(mesh, dimension, marked)
    return dolfinx.mesh.meshtags(mesh, dimension, entities, 7)
def right(domain):
    return tags(domain, 1, lambda x: x[0] > 0.99)
def far_half(domain):
    return tags(domain, 2, lambda x: x[0] > 0.49)
"""


def quantities_of(folder, body):
    """Solve the form `body` with m = 1, and return the values of `QUANTITIES`.

    The mesh file tags the halves `outer` (x > 1/2) and `inner` as 1 and 2, and the sides `left`,
    where u = 0, and `right` as 3 and 4.
    """
    mesh = build_mesh(Grid(cells=(4, 2), cell_type="triangle"))
    outer = mesh.points[mesh.cells, 0].mean(axis=1) > 0.5
    regions = {"outer": np.flatnonzero(outer), "inner": np.flatnonzero(~outer)}
    sides = {name: mesh.boundaries[name] for name in ("left", "right")}
    write_mesh(folder / "bar.msh", "triangle", mesh.points[:, :2], mesh.cells, sides, regions)
    (folder / "mine.py").write_text(MESH_TAGS_CODE + RESIDUAL_HEADER + body)
    problem = make_problem(
        folder,
        geometry={"kind": "file", "path": "bar.msh"},
        problem={"kind": "python", "path": "mine.py", "degree": 2, "dirichlet": {"left": 0}},
        solver={"lanes": False},
        evaluation={"quantities": QUANTITIES},
    )
    m = np.ones(mesh.vertex_count)
    return list(problem.quantities(m, problem.solve(m)).values())


# The exact `QUANTITIES` of -u'' = f, for a load of 2 that acts in each of these places.
ON_THE_END = [2, -2, 2, 4]
IN_THE_OUTER_HALF = [0.75, -1, 0, 2 / 3]
ALL_OVER = [1, -2, 0, 4 / 3]


@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        ("domain.dx()(1)", IN_THE_OUTER_HALF),
        ("domain.dx(2)('outer')", IN_THE_OUTER_HALF),
        ("domain.dx()(degree=2)(subdomain_id=1)", IN_THE_OUTER_HALF),
        ("domain.dx(1)(degree=2)", IN_THE_OUTER_HALF),
        ("domain.dx()((1, 'inner', 2))", ALL_OVER),
        ("domain.dx(1)()", ALL_OVER),
        ("domain.ds()(4)", ON_THE_END),
        ("domain.ds()(degree=2)(('right',))", ON_THE_END),
        ("Measure('ds', domain.dolfinx, subdomain_data=right(domain))(7)", ON_THE_END),
        ("domain.ds()(subdomain_data=right(domain))(7)", ON_THE_END),
        ("dx(7, subdomain_data=far_half(domain))", IN_THE_OUTER_HALF),
    ],
)
def test_a_number_given_to_a_measure_is_the_tag_of_the_mesh(tmp_path, measure, exact):
    assert quantities_of(tmp_path, f"{LAPLACIAN} - 2 * v * {measure}") == pytest.approx(exact)


def test_tags_that_mark_nothing_are_named(tmp_path):
    with pytest.raises(reprolab.InputError, match="unknown region '0'"):
        quantities_of(tmp_path, f"{LAPLACIAN} - 2 * v * domain.dx()(0)")
    with pytest.raises(reprolab.InputError, match="has mesh tags of dimension 2"):
        quantities_of(tmp_path, f"{LAPLACIAN} - 2 * v * ds(7, subdomain_data=far_half(domain))")
    with pytest.warns(reprolab.ReprolabWarning, match="own tag 8 marks no side"):
        quantities_of(tmp_path, f"{LAPLACIAN} - 2 * v * ds(8, subdomain_data=right(domain))")


@pytest.mark.parametrize(
    ("body", "exact"),
    [
        (f"({STIFFNESS} - 2 * v) * 3 * domain.dx()", [1, -6, 0, 4]),
        (f"2 * v * domain.ds(4) - {LAPLACIAN}", ON_THE_END),
    ],
)
def test_quantities_are_right_however_the_form_is_bracketed_or_signed(tmp_path, body, exact):
    assert quantities_of(tmp_path, body) == pytest.approx(exact)


def test_a_negative_reaction_term_is_not_mistaken_for_a_negated_form(tmp_path):
    end, _, right, work = quantities_of(
        tmp_path, f"{LAPLACIAN} - 1e4 * u * v * domain.dx() - 2 * v * domain.ds(4)"
    )
    assert right == pytest.approx(2) and work * end > 0
