"""A seeded search for guesses that break `reliable`, `tolerance=` or the bound."""

import numpy as np
import pytest
import skfem
from helpers import as_if_large, make_problem, relative, write_mesh
from skfem.models import laplace, mass

import reprolab
from reprolab.fem.solvers.corrector import correct

TRIANGLES = {"kind": "grid", "cells": [12, 12], "cell_type": "triangle"}
ROD = {"kind": "grid", "cells": [60]}
EDGE, END = {"dirichlet": {"everywhere": 0}}, {"dirichlet": {"left": 0}}
PROBLEMS = {
    "exponential": (TRIANGLES, {"reaction": "exp(u)", "source": 10, **EDGE}),
    "thin layers": (TRIANGLES, {"diffusivity": "0.01*m", "reaction": "u^5+u", "source": 3, **EDGE}),
    "mild power": (
        TRIANGLES,
        {"diffusivity": "m/100", "reaction": "u*abs(u)^0.5", "source": 1, **EDGE},
    ),
    "hot conductor": (ROD, {"diffusivity": "m*exp(u)", "source": 5, **END}),
    "sinh": (ROD, {"reaction": "sinh(3*u)", "source": 40, **END}),
    "radiation": (TRIANGLES, {"flux": {"left": 1000, "right": "-5.67e-8*(u*abs(u)^3 - 300^4)"}}),
}


def bad_guess(random, x, u, other):
    guess = [0 * u, u, other, u * random.uniform(0, 2), u + random.random() * (other - u)]
    guess = guess[random.integers(5)].copy()
    size = np.abs(u).max() * 10 ** random.uniform(-2, 2) * random.choice([-1, 1, 1])
    reach = ((x - random.choice(x)) ** 2).sum(axis=1) / 10 ** random.uniform(-3, -1)
    shapes = [reach == 0, random.normal(0, 0.1, len(u)), np.exp(-reach), reach < 1, 0]
    return guess + size * shapes[random.integers(5)]


def named(folder, name):
    geometry, equation = PROBLEMS[name]
    prior = {"gamma": 0.1, "delta": 2, "transform": "exp(w)"}
    return make_problem(folder, geometry=geometry, problem=equation, prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_native_corrector_judges_as_the_general_one_does(tmp_path, name):
    model, random = named(tmp_path, name)._model, np.random.default_rng(7)
    m = model.prior.sample(0, "user", [*range(6)] * 40)
    u, x, norm = model.solve(m), model.layout.coordinates, model.norm("nodal")
    guesses = np.array([bad_guess(random, x, u[row], u[row - 1]) for row in range(len(m))])
    native = model.truth.plain.correct(m, guesses, norm)
    general = model.engine.each(
        lambda own, row: correct(own, norm, guesses[row]), m, rows=[*native]
    )
    pairs = [
        pair for pair in zip(native.values(), general, strict=True) if pair[1].errors[0] > 1e-9
    ]
    assert len(pairs) > 100 and 5 < sum(ours.reliable for ours, _ in pairs) < len(pairs)
    for ours, theirs in pairs:
        assert (ours.reliable, ours.worse) == (theirs.reliable, theirs.worse)
        if ours.reliable:
            assert relative(ours.u, theirs.u) < 1e-11
            assert ours.errors == pytest.approx(theirs.errors, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_reliable_estimate_is_within_two_and_a_tolerance_is_met(
    tmp_path, monkeypatch, name, is_large
):
    if is_large:
        as_if_large(monkeypatch, budget=60)
    problem = named(tmp_path, name)
    random, ms, trusted = np.random.default_rng(5), problem.sample(6), 0
    us = problem.solve(ms)
    for trial in range(400):
        m, u = ms[trial % 6], us[trial % 6]
        guess = bad_guess(random, problem.coordinates, u, us[trial % 6 - 1])
        try:
            fixed = problem.correct(m, guess)
        except reprolab.InputError:  # the diffusivity overflows at this guess
            continue
        if fixed.reliable and relative(fixed.u, u) > 1e-9:
            trusted += 1
            assert 0.5 < fixed.error / relative(fixed.u, u) < 2
            assert 0.5 < fixed.guess_error / relative(guess, u) < 2
        if trial % 3 == 0:
            tolerance = 10 ** random.uniform(-6, -0.5)
            assert relative(problem.correct(m, guess, tolerance=tolerance).u, u) <= tolerance
    assert trusted > 15


def test_a_spike_does_not_hide_behind_a_stiff_jacobian(tmp_path):
    geometry, equation = PROBLEMS["exponential"]
    problem = make_problem(tmp_path, geometry=geometry | {"cells": [32, 32]}, problem=equation)
    m, guess = np.ones(33**2), 30.0 * (np.arange(33**2) == 33**2 // 2)
    assert not problem.correct(m, guess).reliable
    assert relative(problem.correct(m, guess, tolerance=0.05).u, problem.solve(m)) < 0.05


def test_a_diffusivity_that_is_negative_between_nodes(tmp_path):
    equation = {"diffusivity": "m*(1 + 2*sin(8*pi*x))", "reaction": "u^3", "source": 0.1, **END}
    problem = make_problem(tmp_path, geometry={"kind": "grid", "cells": [8]}, problem=equation)
    with pytest.raises(reprolab.InputError, match="not positive between the nodes"):
        problem.correct(np.ones(9), np.zeros(9), bound=True)
    with pytest.warns(reprolab.ReprolabWarning, match="not between them"):
        problem.solve(np.ones(9))


def test_a_sloppy_linear_solver_changes_neither_step_nor_bound(tmp_path):
    exact, sloppy = (
        make_problem(tmp_path, solver={"petsc": options})
        for options in ({}, {"pc_type": "jacobi", "ksp_rtol": 0.5})
    )
    m = exact.sample(1)[0]
    ours, theirs = (problem.correct(m, 0 * m, bound=True) for problem in (exact, sloppy))
    assert theirs.bound == pytest.approx(ours.bound) and theirs.error == pytest.approx(ours.error)


@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_norms_on_a_graded_mesh_are_scikit_fems(tmp_path, norm):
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
    fixed = problem.correct(1 + x, guess, norm=norm)
    for estimate, error in ((fixed.guess_error, guess - u), (fixed.error, fixed.u - u)):
        assert estimate == pytest.approx(np.sqrt(error @ gram @ error / (u @ gram @ u)), rel=0.03)
    assert problem.correct(1 + x, guess).guess_error < 0.6 * fixed.guess_error
