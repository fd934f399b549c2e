"""The solver and the networks as torch functions."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import SMALL, make_problem, relative, write_cooks_membrane
from torch.autograd import forward_ad, functional

import reprolab
from reprolab.fem.linear.factors import Factors

GRID = {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"}
LOG_NORMAL = {"kind": "normal", "std": 0.2, "transform": "exp(w)"}
CLOSE = {"eps": 1e-5, "atol": 1e-6, "rtol": 1e-4}
CASES = {
    "unsymmetric": {
        "problem": SMALL["problem"]
        | {"diffusivity": "m*(1 + 20*u**2)", "dirichlet": {"bottom": "x*m^2"}}
    },
    "mixed": {
        "prior": None,
        "inputs": {"nu": LOG_NORMAL, "lid": {"kind": "field", "length": 1, "std": 0.3}},
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu/20",
            "dirichlet": {"top": ["exp(lid)", 0], "left": 0, "right": 0, "bottom": 0},
        },
    },
    "linear, in SI units": {
        "prior": None,
        "inputs": {"k": LOG_NORMAL | {"blocks": [3, 1]}, "T": LOG_NORMAL},
        "problem": {
            "diffusivity": "1e-11*k",
            "source": 1e-9,
            "dirichlet": {"left": "300*T*(1 + y*k)"},
        },
    },
}


def tensors(m):
    named = m if isinstance(m, dict) else {"m": m}
    return {name: torch.tensor(values, requires_grad=True) for name, values in named.items()}


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_solver_passes_gradcheck(tmp_path, name, lanes):
    problem = make_problem(tmp_path, geometry=GRID, solver={"lanes": lanes}, **CASES[name])
    solve, m = problem.as_torch(), tensors(problem.sample(2))

    def function(*values):
        u = solve(dict(zip(m, values, strict=True)))
        return tuple(u.values()) if isinstance(u, dict) else u

    assert torch.autograd.gradcheck(function, tuple(m.values()), **CLOSE)
    torch.manual_seed(0)
    forward = {"check_forward_ad": True, "check_backward_ad": False, "fast_mode": True}
    assert torch.autograd.gradcheck(function, tuple(m.values()), **CLOSE, **forward)


@pytest.mark.parametrize(
    ("name", "lanes"), [("unsymmetric", True), ("unsymmetric", False), ("mixed", True)]
)
def test_second_derivatives_pass_gradgradcheck(tmp_path, name, lanes):
    problem = make_problem(tmp_path, geometry=GRID, solver={"lanes": lanes}, **CASES[name])
    solve, m = problem.as_torch(), tensors(problem.sample(2))

    def function(*values):
        u = solve(dict(zip(m, values, strict=True)))
        return torch.cat([state.flatten() for state in u.values()]) if isinstance(u, dict) else u

    torch.manual_seed(0)
    assert torch.autograd.gradgradcheck(
        function, tuple(m.values()), **CLOSE, check_fwd_over_rev=True, fast_mode=True
    )


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    """u(x) = T^2 k + x/k."""
    return make_problem(
        tmp_path_factory.mktemp("rod"),
        geometry={"kind": "grid", "cells": [8]},
        prior=None,
        inputs={"k": LOG_NORMAL, "T": LOG_NORMAL},
        problem={"diffusivity": "k", "dirichlet": {"left": "T^2*k"}, "flux": {"right": 1}},
    ).as_torch()


def test_every_mode_of_autograd_gives_the_exact_derivatives(rod):
    def end(k):
        return rod({"k": k, "T": 0})[-1]

    k, one = torch.tensor([2.0, 1.0], dtype=torch.float64)
    assert functional.jvp(end, k, one)[1] == pytest.approx(-0.25)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(end(forward_ad.make_dual(k, one))).tangent
    assert tangent == pytest.approx(-0.25)
    precision = functional.hessian(lambda k: (end(k) - 0.5) ** 2 / 2e-4 + k**2 / 2, k)
    assert precision == pytest.approx(626)
    value = end(k.requires_grad_())
    for exact in (-1 / 4, 2 / 8, -6 / 16, 24 / 32):
        (value,) = torch.autograd.grad(value, k, create_graph=True)
        assert value.item() == pytest.approx(exact)
    with pytest.raises(reprolab.InputError, match=r"vectorize=True.*torch\.func"):
        functional.jacobian(end, k, vectorize=True)


def test_a_problem_travels_without_its_files(tmp_path):
    geometry = write_cooks_membrane(tmp_path, 2)["geometry"]
    (tmp_path / "own.py").write_text(
        "from ufl import *\ndef residual(u, v, m, domain):\n"
        "    return (m * inner(grad(u), grad(v)) - v) * domain.dx()\n"
    )
    own = {"kind": "python", "path": "own.py", "dirichlet": {"left": 0}}
    problem = make_problem(tmp_path, geometry=geometry, problem=own)
    u = problem.solve(m := problem.sample(2))
    (tmp_path / "cook.msh").unlink()
    (tmp_path / "own.py").write_text("raise ValueError('edited since')")
    assert np.array_equal(copy.deepcopy(problem).solve(m), u)
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).solve(m), u)
    torch.save((problem.as_torch(), torch.tensor(m)), tmp_path / "checkpoint.pt")
    script = "import torch; f, m = torch.load('checkpoint.pt', weights_only=False)\n"
    script += "torch.save(f(m), 'u.pt')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert np.array_equal(torch.load(tmp_path / "u.pt"), u)


def test_a_guess_one_input_for_a_batch_and_float32(tmp_path):
    problem = make_problem(tmp_path, geometry=GRID, **CASES["linear, in SI units"])
    solve, m = problem.as_torch(), problem.sample(3)
    k, T = torch.tensor(m["k"], dtype=torch.float32), torch.tensor(1.5, requires_grad=True)
    expected = problem.solve({"k": k, "T": 1.5})
    u = solve({"k": k, "T": T}, torch.zeros(12, requires_grad=True))
    assert u.dtype == torch.float32 and relative(u.detach().numpy(), expected).max() < 1e-6
    u.sum().backward()
    assert T.grad == pytest.approx((problem.solve({"k": k, "T": 2.5}) - expected).sum(), rel=1e-6)


def test_a_linear_problems_gradient_needs_no_second_factorization(tmp_path, monkeypatch):
    problem = make_problem(tmp_path, geometry=GRID, **CASES["linear, in SI units"])
    problem.solve(m := problem.sample(3))
    calls, factor = [], Factors.factor
    monkeypatch.setattr(Factors, "factor", lambda self: calls.append(1) or factor(self))
    given = tensors(m)
    problem.as_torch()(given).sum().backward()
    assert len(calls) == 1 and given["k"].grad.abs().min() > 0


def test_a_gradient_that_would_be_lost_is_warned_of(tmp_path):
    problem = make_problem(tmp_path)
    m = problem.sample(1)
    with pytest.warns(reprolab.ReprolabWarning, match="m needs a gradient.*as_torch"):
        assert np.array_equal(problem.solve(tensors(m)["m"]), problem.solve(m))
