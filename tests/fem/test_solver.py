import subprocess
import sys

import numpy as np
import pytest
from helpers import SMALL, make_problem, relative, run_cli, write_mesh, write_spec

import reprolab

NONLINEAR_DIFFUSION = SMALL["problem"] | {"diffusivity": "m*(1 + 20*u**2)"}
NO_SOLUTION = {"reaction": "-50*exp(u)", "dirichlet": {"bottom": 0}}  # past Bratu's fold


@pytest.mark.parametrize("problem", [SMALL["problem"], NONLINEAR_DIFFUSION])
@pytest.mark.parametrize(
    "solver",
    [
        {"linear": "iterative"},
        {"petsc": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-12}},
        {"warm_start": False},
    ],
)
def test_solvers_agree_and_do_not_depend_on_order(tmp_path, problem, solver):
    direct, other = (make_problem(tmp_path, problem=problem, solver=s) for s in ({}, solver))
    m = direct.sample(3)
    assert relative(other.solve(m), direct.solve(m)).max() < 1e-9
    assert relative(other.correct(m, 0.1 + 0 * m).u, direct.correct(m, 0.1 + 0 * m).u).max() < 1e-8
    for solver_of in (direct, other):
        assert np.array_equal(solver_of.solve(m[::-1])[::-1], solver_of.solve(m))


def test_refused_petsc_options_are_named(tmp_path):
    problem = make_problem(tmp_path, solver={"petsc": {"pc_type": "no_such_thing"}})
    with pytest.raises(reprolab.InputError, match=r"solver\.petsc.*no_such_thing"):
        problem.solve(problem.sample(1))


def test_a_singular_jacobian_at_zero_is_got_round(tmp_path):
    problem = make_problem(tmp_path, problem={"reaction": "u**3", "source": 8})
    assert problem.solve(problem.sample(1)) == pytest.approx(2)


def test_no_load_gives_zero(tmp_path):
    problem = make_problem(tmp_path, problem={"reaction": "u**3", "dirichlet": {"bottom": 0}})
    m = problem.sample(1)[0]
    assert not problem.solve(m).any()
    assert np.abs(problem.correct(m, m, tolerance=1e-8).u).max() < 1e-15


@pytest.mark.slow
def test_a_solve_that_fails_names_its_sample_and_stores_nothing(tmp_path):
    write_spec(tmp_path / "bad.yaml", SMALL | {"problem": NO_SOLUTION})
    outcome = run_cli(tmp_path, "run", "bad.yaml")
    assert outcome.status == 1
    assert "train sample 0 (seed 0), with m = " in outcome.err
    assert "the solve did not converge" in outcome.err and "set solver.failures" in outcome.err
    assert not list(tmp_path.glob("results/bad/data/*/*.npz"))


def test_a_tolerance_that_cannot_be_reached_is_an_error(tmp_path):
    problem = make_problem(tmp_path, problem=NO_SOLUTION)
    m = problem.sample(1)
    with pytest.raises(reprolab.SolveError, match="sample 0: neither correcting nor solving"):
        problem.correct(m, 0 * m, tolerance=1e-6)


def test_samples_depend_on_seed_stream_and_index_alone(tmp_path):
    problem = make_problem(tmp_path)
    assert np.array_equal(problem.sample(5, seed=1)[:2], problem.sample(2, seed=1))
    prior = problem._model.prior
    draws = [
        prior.sample(seed, stream, [0])
        for seed in (0, 1)
        for stream in ("train", "test", "shifted", "user")
    ]
    assert len({draw.tobytes() for draw in draws}) == 8


def test_a_compile_that_was_killed_does_not_block(tmp_path, monkeypatch):
    import ufl

    from reprolab.fem.native.jit import compile_form

    domain = make_problem(tmp_path)._model.system.domain
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    form = ufl.sin(domain.x[0]) * domain.dx()
    compile_form(form)
    (marker,) = tmp_path.glob("reprolab/*/*.c.cached")
    marker.unlink()
    compile_form(form)
    assert marker.exists()


@pytest.mark.slow
@pytest.mark.parametrize("first", ["import torch", "pass"])
def test_either_import_order_works(tmp_path, first):
    spec = write_spec(tmp_path / "small.yaml", SMALL)
    script = (
        f"{first}\nimport reprolab\np = "
        f"reprolab.load_problem({str(spec)!r})\np.solve(p.sample(1))\n"
        "import torch\nprint(int(torch.bmm(torch.ones(8, 64, 64), torch.ones(8, 64, 64)).sum()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{8 * 64**3}\n"


def test_a_start_at_which_the_equation_is_not_finite_names_its_cure(tmp_path):
    rod = {
        "geometry": {"kind": "grid", "cells": [4]},
        "problem": {"source": 64, "flux": {"everywhere": "-(u - 293)^1.25"}},
    }
    with pytest.raises(reprolab.SolveError, match=r"set solver\.initial"):
        make_problem(tmp_path, **rod, solver={"lanes": False}).solve(np.ones(5))
    cured = make_problem(tmp_path, **rod, solver={"lanes": False, "initial": 300})
    assert cured.solve(np.ones(5))[0] == pytest.approx(293 + 16)


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_a_hinge_is_refused_unless_it_is_held(tmp_path, cell_type):
    """Two squares that share a corner, or two cubes that share an edge."""
    dimension = 2 if cell_type == "quadrilateral" else 3
    corners = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    both = np.vstack([corners, corners + np.array([1, 1, 0])[:dimension]])
    points, cells = np.unique(both, axis=0, return_inverse=True)
    cells = cells.reshape(2, -1)
    sides = {"near": cells[:1, ::2], "far": cells[1:, 1::2]}
    write_mesh(tmp_path / "hinge.msh", cell_type, 1e-3 * points + 0.1, cells, sides)
    shift = [1e-6, 0, 0][:dimension]

    def solve(*held):
        return make_problem(
            tmp_path,
            geometry={"kind": "file", "path": "hinge.msh"},
            problem={"kind": "elasticity", "young": "m", "dirichlet": dict.fromkeys(held, shift)},
            solver={"lanes": False},
        ).solve(np.full(len(points), 2e11))

    with pytest.raises(reprolab.SolveError, match=r"not unique: the part at .* can turn freely"):
        solve("near")
    assert solve("near", "far") == pytest.approx(np.tile(shift, (len(points), 1)), abs=1e-15)
