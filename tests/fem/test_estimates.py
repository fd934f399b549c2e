"""The corrector's steps, error estimates and error bound, checked against independent computations.

The corrector, `Problem.correct(m, guess)`, improves a guess of the solution u for the input m by
one Newton step, or by as many as `tolerance=` needs. It estimates the relative error before
(`guess_error`) and after (`error`), and the errors of the quantities of interest. The estimates are
compared with the distance to a converged solve, the step with a dense Newton step, and the
energy-norm bound with scikit-fem.

`make_problem` loads the small spec of `helpers.SMALL`, with the given sections replaced. Its
equation is -div(m grad u) + u^3 = 0 on the unit square, with u = 0 at the bottom and a flux of 0.1
at the top.
"""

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
def solved_batch(tmp_path_factory):
    """Return a problem, 20 inputs, their solutions, and guesses mixed with 20% of another one."""
    problem = make_problem(tmp_path_factory.mktemp("case"), evaluation={"quantities": QUANTITIES})
    m = problem.sample(20)
    u = problem.solve(m)
    return problem, m, u, u + 0.2 * (np.roll(u, 1, axis=0) - u)


def test_both_error_estimates_are_near_the_true_errors(solved_batch):
    problem, m, u, guess = solved_batch
    correction = problem.correct(m, guess)
    assert correction.guess_error == pytest.approx(relative(guess, u), rel=0.02)
    assert correction.error == pytest.approx(relative(correction.u, u), rel=0.25)
    assert (
        correction.reliable.all() and not correction.worse.any() and (correction.steps == 1).all()
    )


def test_one_sample_gives_scalars_and_one_guess_broadcasts_over_a_batch(solved_batch):
    problem, m, _, guess = solved_batch
    single = problem.correct(m[1], guess[0])
    batch = problem.correct(m[:3], guess[0])
    assert isinstance(single.error, float) and single.bound is None
    assert np.array_equal(single.u, batch.u[1]) and single.error == batch.error[1]


def test_the_step_is_newtons_and_imposes_dirichlet_values(tmp_path):
    """The reference is a dense step, with a Jacobian from finite differences of the residual."""
    problem = make_problem(
        tmp_path,
        problem=SMALL["problem"]
        | {"diffusivity": "m*(1 + 20*u**2)", "dirichlet": {"bottom": "x/5"}},
    )
    m, guess = problem.sample(2)
    equations = equations_at(problem, m)
    x, y = problem.coordinates.T
    corrected = problem.correct(m, guess, single_step=True).u

    def residual(u):
        return np.where(y == 0, u - x / 5, equations.residual(u))

    jacobian = np.transpose(
        [(residual(guess + h) - residual(guess - h)) / 2e-6 for h in 1e-6 * np.eye(len(m))]
    )
    assert relative(corrected, guess - np.linalg.solve(jacobian, residual(guess))) < 1e-7
    assert np.array_equal(corrected[y == 0], x[y == 0] / 5)


def test_a_tolerance_is_met_with_the_first_factorization(solved_batch, monkeypatch):
    problem, m, u, guess = solved_batch
    problem.solve(m[0])
    linearizations = []
    linearize = Equations.linearize
    monkeypatch.setattr(
        Equations, "linearize", lambda *call: linearizations.append(linearize(*call))
    )
    correction = problem.correct(m, guess, tolerance=1e-8)
    assert relative(correction.u, u).max() < 2e-8 and correction.error.max() <= 1e-8
    assert (correction.steps > 1).all() and not correction.fell_back.any()
    assert len(linearizations) == len(m)
    assert (problem.correct(m, u, tolerance=1e-8).steps == 1).all()


@pytest.mark.parametrize("size", [30, 1e8, 1e200])
def test_a_far_off_guess_is_unreliable_and_a_tolerance_is_still_met(solved_batch, size):
    problem, m, u, _ = solved_batch
    guess = np.full_like(u[0], size)
    with pytest.warns(reprolab.ReprolabWarning, match="for 1 sample"):
        assert not problem.correct(m[0], guess, single_step=True).reliable
    for tolerance in (0.3, 1e-8):
        correction = problem.correct(m[0], guess, tolerance=tolerance)
        assert relative(correction.u, u[0]) < 2 * tolerance
    assert correction.fell_back == (size > 1e8)


def test_a_step_that_makes_things_worse_is_flagged(tmp_path):
    problem = make_problem(tmp_path, problem=SMALL["problem"] | {"source": 200})
    m = problem.sample(1)[0]
    with pytest.warns(reprolab.ReprolabWarning, match="made things worse"):
        correction = problem.correct(m, 0 * m, single_step=True)
    assert correction.worse and relative(correction.u, problem.solve(m)) > 1


def test_quantities_are_exact_on_a_linear_field(solved_batch):
    problem, m, _, _ = solved_batch
    x, y = problem.coordinates.T
    predicted = {
        name: estimate.predicted
        for name, estimate in problem.correct(m[0], x + 2 * y).quantities.items()
    }
    assert predicted == pytest.approx({"heat": 8 / 3, "edge": 2.5, "work": 0.25, "probe": 1.87})


def test_errors_of_quantities_are_estimated_with_their_sign(solved_batch):
    problem, m, u, guess = solved_batch
    reference = problem.correct(m, u).quantities
    for name, estimate in problem.correct(m, guess).quantities.items():
        assert estimate.predicted_error == pytest.approx(
            reference[name].predicted - estimate.predicted, rel=0.02, abs=1e-6
        )
        assert estimate.error == pytest.approx(
            reference[name].predicted - estimate.corrected, rel=0.25, abs=1e-8
        )


def test_a_point_outside_the_mesh_is_named(tmp_path):
    with pytest.raises(reprolab.InputError, match=r"quantities\.far\.at.*outside the mesh"):
        make_problem(tmp_path, evaluation={"quantities": {"far": {"kind": "point", "at": [2, 0]}}})


@pytest.mark.parametrize("scale", [1, 20])
def test_the_bound_holds_and_is_what_scikit_fem_computes(solved_batch, scale):
    """The bound is sqrt(R' inv(K) R), for the residual R and the stiffness matrix K."""
    problem, m, u, guess = solved_batch
    mesh = skfem.MeshTri(problem.coordinates.T, problem._model.mesh.cells.T)
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)
    top = basis.boundary(mesh.facets_satisfying(lambda x: x[1] == 1))
    load = skfem.LinearForm(lambda v, _: 0.1 * v).assemble(top)
    free_nodes = np.flatnonzero(problem.coordinates[:, 1] > 0)
    correction = problem.correct(m, scale * guess, bound=True)
    for field, state, error, bound in zip(
        m, correction.u, correction.u - u, correction.bound, strict=True
    ):
        K = skfem.BilinearForm(lambda p, q, w: w.m * dot(grad(p), grad(q))).assemble(basis, m=field)
        R = K @ state + skfem.LinearForm(lambda v, w: w.u**3 * v).assemble(basis, u=state) - load
        expected = R[free_nodes] @ np.linalg.solve(
            K[free_nodes][:, free_nodes].toarray(), R[free_nodes]
        )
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
