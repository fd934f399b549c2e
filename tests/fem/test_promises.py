"""The corrector keeps its promises for bad guesses on strongly nonlinear problems.

The corrector, `Problem.correct(m, guess)`, improves a guess of the solution u for the input m by
one Newton step, or by as many as it or `tolerance=` needs to gain. Error estimates flagged
`reliable` are within a factor of two of the true errors, a tolerance is met, and
`bound=True` gives a true upper bound or is refused. A seeded random search looks for guesses that
break the first two. The true error is the distance to a converged solve, and the norms are checked
against scikit-fem. `make_problem` loads the small spec of `helpers.SMALL`, with the given sections
replaced.
"""

import numpy as np
import pytest
import skfem
from helpers import as_if_large, make_problem, relative, write_mesh
from skfem.models import laplace, mass

import reprolab
from reprolab.errors import ignore_warnings
from reprolab.fem.solvers.corrector import correct

TRIANGLES = {"kind": "grid", "cells": [12, 12], "cell_type": "triangle"}
ROD = {"kind": "grid", "cells": [60]}
ZERO_BOUNDARY = {"dirichlet": {"everywhere": 0}}
ZERO_LEFT_END = {"dirichlet": {"left": 0}}
# The geometry and problem sections of each spec. Where no diffusivity is given, it is m.
PROBLEMS = {
    "exponential": (TRIANGLES, {"reaction": "exp(u)", "source": 10, **ZERO_BOUNDARY}),
    "thin layers": (
        TRIANGLES,
        {"diffusivity": "0.01*m", "reaction": "u^5+u", "source": 3, **ZERO_BOUNDARY},
    ),
    "mild power": (
        TRIANGLES,
        {"diffusivity": "m/100", "reaction": "u*abs(u)^0.5", "source": 1, **ZERO_BOUNDARY},
    ),
    "hot conductor": (ROD, {"diffusivity": "m*exp(u)", "source": 5, **ZERO_LEFT_END}),
    "sinh": (ROD, {"reaction": "sinh(3*u)", "source": 40, **ZERO_LEFT_END}),
    "radiation": (TRIANGLES, {"flux": {"left": 1000, "right": "-5.67e-8*(u*abs(u)^3 - 300^4)"}}),
}


def bad_guess(random, points, u, other):
    """Return a random guess of `u`, given the solution `other` of another sample."""
    bases = [0 * u, u, other, u * random.uniform(0, 2), u + random.random() * (other - u)]
    base = bases[random.integers(5)]
    amplitude = np.abs(u).max() * 10 ** random.uniform(-2, 2) * random.choice([-1, 1, 1])
    # The squared distance from a random node, in units of a random radius.
    distance = ((points - random.choice(points)) ** 2).sum(axis=1) / 10 ** random.uniform(-3, -1)
    spike = distance == 0
    noise = random.normal(0, 0.1, len(u))
    bump = np.exp(-distance)
    plateau = distance < 1
    perturbations = [spike, noise, bump, plateau, 0]
    return base + amplitude * perturbations[random.integers(5)]


def load_named_problem(folder, name):
    geometry, equation = PROBLEMS[name]
    prior = {"gamma": 0.1, "delta": 2, "transform": "exp(w)"}
    return make_problem(folder, geometry=geometry, problem=equation, prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_native_corrector_agrees_with_the_python_corrector(tmp_path, name):
    """The native one is compiled C++. It returns results by row, for the rows it can handle."""
    model = load_named_problem(tmp_path, name)._model
    random = np.random.default_rng(7)
    m = model.prior.sample(0, "user", [*range(6)] * 40)
    u = model.solve(m)
    points = model.layout.coordinates
    norm = model.norm("nodal")
    guesses = np.array([bad_guess(random, points, u[row], u[row - 1]) for row in range(len(m))])
    native = model.full_order_solver.native.correct(m, guesses, norm)
    general = model.engine.run_each(
        lambda equations, row: correct(equations, norm, guesses[row]), m, rows=[*native]
    )
    # Errors near round-off cannot be compared.
    pairs = [
        pair for pair in zip(native.values(), general, strict=True) if pair[1].errors[0] > 1e-9
    ]
    assert len(pairs) > 100 and 5 < sum(from_native.reliable for from_native, _ in pairs) < len(
        pairs
    )
    for from_native, from_python in pairs:
        assert (from_native.reliable, from_native.worse) == (
            from_python.reliable,
            from_python.worse,
        )
        if from_native.reliable:
            assert relative(from_native.u, from_python.u) < 1e-11
            assert from_native.errors == pytest.approx(from_python.errors, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_reliable_estimate_is_within_a_factor_of_two_and_a_tolerance_is_met(
    tmp_path, monkeypatch, name, is_large
):
    """A large problem shares one factorization among its samples, which iterate with it."""
    if is_large:
        as_if_large(monkeypatch, budget=60)
    problem = load_named_problem(tmp_path, name)
    random = np.random.default_rng(5)
    inputs = problem.sample(6)
    num_reliable = 0
    solutions = problem.solve(inputs)
    for trial in range(400):
        m, u = inputs[trial % 6], solutions[trial % 6]
        guess = bad_guess(random, problem.coordinates, u, solutions[trial % 6 - 1])
        try:
            with ignore_warnings():
                correction = problem.correct(m, guess, single_step=True)
        except reprolab.InputError:  # the diffusivity overflows at this guess
            continue
        if correction.reliable and relative(correction.u, u) > 1e-9:
            num_reliable += 1
            assert 0.5 < correction.error / relative(correction.u, u) < 2
            assert 0.5 < correction.guess_error / relative(guess, u) < 2
        if trial % 6 == 1 and relative(guess, u) > 1e-8:
            safeguarded = problem.correct(m, guess)
            error = relative(safeguarded.u, u)
            assert safeguarded.reliable and error < 0.4 * relative(guess, u)
            assert error < 1e-9 or 0.5 < safeguarded.error / error < 2
        if trial % 3 == 0:
            tolerance = 10 ** random.uniform(-6, -0.5)
            assert relative(problem.correct(m, guess, tolerance=tolerance).u, u) <= tolerance
    assert num_reliable > 15


def test_a_spike_does_not_hide_behind_a_stiff_jacobian(tmp_path):
    """At the spike exp(u) is huge, so the Newton step is small although the error is large."""
    geometry, equation = PROBLEMS["exponential"]
    problem = make_problem(tmp_path, geometry=geometry | {"cells": [32, 32]}, problem=equation)
    m = np.ones(33**2)
    guess = 30.0 * (np.arange(33**2) == 33**2 // 2)
    assert not problem.correct(m, guess, single_step=True).reliable
    assert relative(problem.correct(m, guess, tolerance=0.05).u, problem.solve(m)) < 0.05


def test_a_negative_diffusivity_between_nodes_gives_a_warning_and_no_bound(tmp_path):
    equation = {
        "diffusivity": "m*(1 + 2*sin(8*pi*x))",
        "reaction": "u^3",
        "source": 0.1,
        **ZERO_LEFT_END,
    }
    problem = make_problem(tmp_path, geometry={"kind": "grid", "cells": [8]}, problem=equation)
    with pytest.raises(reprolab.InputError, match="not positive between the nodes"):
        problem.correct(np.ones(9), np.zeros(9), bound=True)
    with pytest.warns(reprolab.ReprolabWarning, match="not between them"):
        problem.solve(np.ones(9))


def test_an_inexact_linear_solver_changes_neither_estimate_nor_bound(tmp_path):
    exact, inexact = (
        make_problem(tmp_path, solver={"petsc": options})
        for options in ({}, {"pc_type": "jacobi", "ksp_rtol": 0.5})
    )
    m = exact.sample(1)[0]
    expected, actual = (
        problem.correct(m, 0 * m, single_step=True, bound=True) for problem in (exact, inexact)
    )
    assert actual.bound == pytest.approx(expected.bound) and actual.error == pytest.approx(
        expected.error
    )


@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_estimates_on_a_graded_mesh_are_in_the_norms_of_scikit_fem(tmp_path, norm):
    x = np.linspace(0, 1, 101) ** 4
    cells = np.arange(100)[:, None] + [0, 1]
    write_mesh(tmp_path / "rod.msh", "interval", x[:, None], cells, {"left": np.array([[0]])})
    problem = make_problem(
        tmp_path,
        geometry={"kind": "file", "path": "rod.msh"},
        problem={"reaction": "u^3", "source": 0.3, "dirichlet": {"left": 1}},
    )
    basis = skfem.Basis(skfem.MeshLine(x), skfem.ElementLineP1())
    gram = mass.assemble(basis) + (norm == "H1") * laplace.assemble(basis)
    u = problem.solve(1 + x)
    guess = u + 0.05 * x**2
    correction = problem.correct(1 + x, guess, norm=norm)
    for estimate, error in (
        (correction.guess_error, guess - u),
        (correction.error, correction.u - u),
    ):
        assert estimate == pytest.approx(np.sqrt(error @ gram @ error / (u @ gram @ u)), rel=0.03)
    assert problem.correct(1 + x, guess).guess_error < 0.6 * correction.guess_error
