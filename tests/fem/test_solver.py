"""Tests the nonlinear solver as users meet it: its settings, its fallbacks and its error messages.

The default problem is -div(m grad u) + u^3 = 0 on a square of 121 nodes, with a random field m.
Each test replaces some sections of its spec (the YAML description of a study). `correct` takes a
Newton step from a guess, or several if it is given a tolerance.
"""

import subprocess
import sys

import numpy as np
import pytest
from helpers import SMALL, make_problem, relative, run_cli, write_mesh, write_spec

import reprolab

NONLINEAR_DIFFUSION = SMALL["problem"] | {"diffusivity": "m*(1 + 20*u**2)"}
# Bratu's problem, far beyond the fold at which its solutions cease to exist.
NO_SOLUTION = {"reaction": "-50*exp(u)", "dirichlet": {"bottom": 0}}


@pytest.mark.parametrize("equation", [SMALL["problem"], NONLINEAR_DIFFUSION])
@pytest.mark.parametrize(
    "settings",
    [
        {"linear": "iterative"},
        {"petsc": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-12}},
        {"warm_start": False},
    ],
)
def test_solver_settings_agree_and_ignore_the_order_of_samples(tmp_path, equation, settings):
    default = make_problem(tmp_path, problem=equation, solver={})
    variant = make_problem(tmp_path, problem=equation, solver=settings)
    m = default.sample(3)
    assert relative(variant.solve(m), default.solve(m)).max() < 1e-9
    guess = np.full_like(m, 0.1)
    steps = [problem.correct(m, guess, single_step=True).u for problem in (variant, default)]
    assert relative(*steps).max() < 1e-8
    for problem in (default, variant):
        assert np.array_equal(problem.solve(m[::-1])[::-1], problem.solve(m))


def test_an_invalid_petsc_option_is_named(tmp_path):
    problem = make_problem(tmp_path, solver={"petsc": {"pc_type": "no_such_thing"}})
    with pytest.raises(reprolab.InputError, match=r"solver\.petsc.*no_such_thing"):
        problem.solve(problem.sample(1))


def test_a_jacobian_that_is_singular_at_zero_does_not_stop_the_solve(tmp_path):
    problem = make_problem(tmp_path, problem={"reaction": "u**3", "source": 8})
    assert problem.solve(problem.sample(1)) == pytest.approx(2)


def test_a_problem_without_loads_converges_to_zero(tmp_path):
    problem = make_problem(tmp_path, problem={"reaction": "u**3", "dirichlet": {"bottom": 0}})
    m = problem.sample(1)[0]
    assert not problem.solve(m).any()
    nonzero_guess = m
    assert np.abs(problem.correct(m, nonzero_guess, tolerance=1e-8).u).max() < 1e-15


@pytest.mark.slow
def test_a_solve_that_fails_names_its_sample_and_stores_nothing(tmp_path):
    write_spec(tmp_path / "bad.yaml", SMALL | {"problem": NO_SOLUTION})
    command = run_cli(tmp_path, "run", "bad.yaml")
    assert command.status == 1
    assert "train sample 0 (seed 0), with m = " in command.err
    assert "the solve did not converge" in command.err
    assert "set solver.failures" in command.err
    assert not list(tmp_path.glob("results/bad/data/*/*.npz"))


def test_a_tolerance_that_cannot_be_reached_is_an_error(tmp_path):
    problem = make_problem(tmp_path, problem=NO_SOLUTION)
    m = problem.sample(1)
    with pytest.raises(reprolab.SolveError, match="sample 0: neither correcting nor solving"):
        problem.correct(m, np.zeros_like(m), tolerance=1e-6)


def test_a_random_sample_depends_only_on_its_seed_stream_and_index(tmp_path):
    """A stream is a named, independent sequence of samples, such as the training set."""
    problem = make_problem(tmp_path)
    assert np.array_equal(problem.sample(5, seed=1)[:2], problem.sample(2, seed=1))
    draws = [
        problem._model.prior.sample(seed, stream, [0])
        for seed in (0, 1)
        for stream in ("train", "test", "shifted", "user")
    ]
    assert len({draw.tobytes() for draw in draws}) == 8


@pytest.mark.slow
@pytest.mark.parametrize("first_line", ["import torch", "pass"])
def test_torch_works_whether_it_is_imported_before_or_after_petsc(tmp_path, first_line):
    """If torch binds to PETSc's BLAS library, torch.bmm crashes."""
    spec = write_spec(tmp_path / "small.yaml", SMALL)
    lines = [
        first_line,
        "import reprolab",
        f"problem = reprolab.load_problem({str(spec)!r})",
        "problem.solve(problem.sample(1))",
        "import torch",
        "print(int(torch.bmm(torch.ones(8, 64, 64), torch.ones(8, 64, 64)).sum()))",
    ]
    output = subprocess.check_output([sys.executable, "-c", "\n".join(lines)], text=True)
    assert output == f"{8 * 64**3}\n"


def test_a_residual_that_is_not_finite_at_the_start_suggests_solver_initial(tmp_path):
    rod = {
        "geometry": {"kind": "grid", "cells": [4]},
        "problem": {"source": 64, "flux": {"everywhere": "-(u - 293)^1.25"}},  # NaN below 293
    }
    with pytest.raises(reprolab.SolveError, match=r"set solver\.initial"):
        make_problem(tmp_path, **rod, solver={"lanes": False}).solve(np.ones(5))
    with_initial = make_problem(tmp_path, **rod, solver={"lanes": False, "initial": 300})
    assert with_initial.solve(np.ones(5))[0] == pytest.approx(293 + 16)  # 16^1.25 = 64 / 2


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_a_hinge_is_refused_unless_both_its_parts_are_fixed(tmp_path, cell_type):
    """The hinge is two squares that share a corner, or two cubes that share an edge."""
    dimension = 2 if cell_type == "quadrilateral" else 3
    unit_cell = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    corners = np.vstack([unit_cell, unit_cell + np.array([1, 1, 0])[:dimension]])
    points, cells = np.unique(corners, axis=0, return_inverse=True)
    cells = cells.reshape(2, -1)
    sides = {"near": cells[:1, ::2], "far": cells[1:, 1::2]}
    write_mesh(tmp_path / "hinge.msh", cell_type, 1e-3 * points + 0.1, cells, sides)
    shift = [1e-6, 0, 0][:dimension]

    def solve(*fixed_sides):
        dirichlet = dict.fromkeys(fixed_sides, shift)
        return make_problem(
            tmp_path,
            geometry={"kind": "file", "path": "hinge.msh"},
            problem={"kind": "elasticity", "young": "m", "dirichlet": dirichlet},
            solver={"lanes": False},
        ).solve(np.full(len(points), 2e11))

    with pytest.raises(reprolab.SolveError, match=r"not unique: the part at .* can turn freely"):
        solve("near")
    assert solve("near", "far") == pytest.approx(np.tile(shift, (len(points), 1)), abs=1e-15)
