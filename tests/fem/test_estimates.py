import numpy as np
import pytest
import skfem
from helpers import SMALL, equations_at, make_problem, relative
from skfem.helpers import dot, grad

import reprolab
from reprolab.fem.engine.equations import Equations

QUANTITIES = {
    "heat": {"kind": "integral", "integrand": "u**2"},
    "edge": {"kind": "integral", "boundary": "top"},
    "work": {"kind": "compliance"},
    "probe": {"kind": "point", "at": [0.33, 0.77]},
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    problem = make_problem(tmp_path_factory.mktemp("case"), evaluation={"quantities": QUANTITIES})
    m = problem.sample(20)
    u = problem.solve(m)
    return problem, m, u, u + 0.2 * (np.roll(u, 1, axis=0) - u)


def test_both_estimates_are_near_the_truth(case):
    problem, m, u, guess = case
    fixed = problem.correct(m, guess)
    assert fixed.guess_error == pytest.approx(relative(guess, u), rel=0.02)
    assert fixed.error == pytest.approx(relative(fixed.u, u), rel=0.25)
    assert fixed.reliable.all() and not fixed.worse.any() and (fixed.steps == 1).all()


def test_one_field_gives_numbers_and_one_guess_serves_a_batch(case):
    problem, m, _, guess = case
    one, batch = problem.correct(m[1], guess[0]), problem.correct(m[:3], guess[0])
    assert isinstance(one.error, float) and one.bound is None
    assert np.array_equal(one.u, batch.u[1]) and one.error == batch.error[1]


def test_the_step_is_newtons_and_imposes_dirichlet_values(tmp_path):
    """Against a dense step whose Jacobian comes from finite differences of the residual."""
    problem = make_problem(
        tmp_path,
        problem=SMALL["problem"]
        | {"diffusivity": "m*(1 + 20*u**2)", "dirichlet": {"bottom": "x/5"}},
    )
    m, guess = problem.sample(2)
    equations, (x, y) = equations_at(problem, m), problem.coordinates.T
    fixed = problem.correct(m, guess).u

    def residual(u):
        return np.where(y == 0, u - x / 5, equations.residual(u))

    jacobian = np.transpose(
        [(residual(guess + h) - residual(guess - h)) / 2e-6 for h in 1e-6 * np.eye(len(m))]
    )
    assert relative(fixed, guess - np.linalg.solve(jacobian, residual(guess))) < 1e-7
    assert np.array_equal(fixed[y == 0], x[y == 0] / 5)


def test_a_tolerance_is_met_with_the_first_factorization(case, monkeypatch):
    problem, m, u, guess = case
    problem.solve(m[0])
    factored, linearize = [], Equations.linearize
    monkeypatch.setattr(Equations, "linearize", lambda *call: factored.append(linearize(*call)))
    fixed = problem.correct(m, guess, tolerance=1e-8)
    assert relative(fixed.u, u).max() < 2e-8 and fixed.error.max() <= 1e-8
    assert (fixed.steps > 1).all() and not fixed.fell_back.any()
    assert len(factored) == len(m)
    assert (problem.correct(m, u, tolerance=1e-8).steps == 1).all()


@pytest.mark.parametrize("size", [30, 1e8, 1e200])
def test_a_hopeless_guess_is_flagged_and_a_tolerance_rescues_it(case, size):
    problem, m, u, _ = case
    guess = np.full_like(u[0], size)
    assert not problem.correct(m[0], guess).reliable
    for tolerance in (0.3, 1e-8):
        fixed = problem.correct(m[0], guess, tolerance=tolerance)
        assert relative(fixed.u, u[0]) < 2 * tolerance
    assert fixed.fell_back == (size > 30)


def test_a_step_that_makes_things_worse_is_flagged(tmp_path):
    problem = make_problem(tmp_path, problem=SMALL["problem"] | {"source": 200})
    m = problem.sample(1)[0]
    fixed = problem.correct(m, 0 * m)
    assert fixed.worse and relative(fixed.u, problem.solve(m)) > 1


def test_quantities_are_exact_on_a_linear_field(case):
    problem, m, _, _ = case
    x, y = problem.coordinates.T
    found = {name: of.predicted for name, of in problem.correct(m[0], x + 2 * y).quantities.items()}
    assert found == pytest.approx({"heat": 8 / 3, "edge": 2.5, "work": 0.25, "probe": 1.87})


def test_quantities_errors_are_estimated_with_their_sign(case):
    problem, m, u, guess = case
    true = problem.correct(m, u).quantities
    for name, of in problem.correct(m, guess).quantities.items():
        assert of.predicted_error == pytest.approx(
            true[name].predicted - of.predicted, rel=0.02, abs=1e-6
        )
        assert of.error == pytest.approx(true[name].predicted - of.corrected, rel=0.25, abs=1e-8)


def test_a_point_outside_the_mesh_is_named(tmp_path):
    with pytest.raises(reprolab.InputError, match=r"quantities\.far\.at.*outside the mesh"):
        make_problem(tmp_path, evaluation={"quantities": {"far": {"kind": "point", "at": [2, 0]}}})


@pytest.mark.parametrize("scale", [1, 20])
def test_the_bound_holds_and_is_what_scikit_fem_computes(case, scale):
    problem, m, u, guess = case
    mesh = skfem.MeshTri(problem.coordinates.T, problem._model.mesh.cells.T)
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)
    top = basis.boundary(mesh.facets_satisfying(lambda x: x[1] == 1))
    load = skfem.LinearForm(lambda v, _: 0.1 * v).assemble(top)
    free = np.flatnonzero(problem.coordinates[:, 1] > 0)
    fixed = problem.correct(m, scale * guess, bound=True)
    for field, state, error, bound in zip(m, fixed.u, fixed.u - u, fixed.bound, strict=True):
        K = skfem.BilinearForm(lambda p, q, w: w.m * dot(grad(p), grad(q))).assemble(basis, m=field)
        R = K @ state + skfem.LinearForm(lambda v, w: w.u**3 * v).assemble(basis, u=state) - load
        expected = R[free] @ np.linalg.solve(K[free][:, free].toarray(), R[free])
        assert np.sqrt(error @ K @ error) <= bound == pytest.approx(np.sqrt(expected), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"diffusivity": "m*(1 + 20*u**2)"}, "does not depend on u"),
        ({"reaction": "(m - 0.2)*u"}, "cannot be proved"),
    ],
)
def test_no_bound_is_given_where_it_is_not_proved(tmp_path, change, reason):
    problem = make_problem(tmp_path, problem=SMALL["problem"] | change)
    m = problem.sample(1)
    with pytest.raises(reprolab.InputError, match=reason):
        problem.correct(m, 0 * m, bound=True)
