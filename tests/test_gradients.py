"""The solver and the networks as torch functions."""

import numpy as np
import pytest
import torch
from helpers import SMALL, make_problem, relative

import reprolab
from reprolab.fem.lanes.factors import Factors

GRID = {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"}
LOG_NORMAL = {"kind": "normal", "std": 0.2, "transform": "exp(w)"}
CASES = {
    "unsymmetric": {"problem": SMALL["problem"] | {"diffusivity": "m*(1 + 20*u**2)"}},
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


@pytest.mark.parametrize("lanes", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_solver_passes_gradcheck(tmp_path, name, lanes):
    problem = make_problem(tmp_path, geometry=GRID, solver={"lanes": lanes}, **CASES[name])
    solve, m = problem.as_torch(), tensors(problem.sample(2))

    def function(*values):
        u = solve(dict(zip(m, values, strict=True)))
        return tuple(u.values()) if isinstance(u, dict) else u

    assert torch.autograd.gradcheck(function, tuple(m.values()), eps=1e-5, atol=1e-6, rtol=1e-4)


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
    problem.solve(m := problem.sample(2))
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
