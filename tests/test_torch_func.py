"""The solver and a surrogate under torch.func's transforms."""

from itertools import product

import numpy as np
import pytest
import torch
from helpers import make_problem
from torch.autograd import functional
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import reprolab
from reprolab.operators.module import OperatorModule


@pytest.mark.parametrize("lanes", [True, False])
def test_transforms_of_the_solver_in_any_order(tmp_path, lanes):
    law = {"kind": "normal", "std": 0.2, "transform": "exp(w)"}
    solve = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [8]},
        prior=None,
        inputs={"k": law, "T": law},
        problem={"diffusivity": "k", "dirichlet": {"left": "T^2*k"}, "flux": {"right": 1}},
        solver={"lanes": lanes},
    ).as_torch()

    def ours(x):
        return solve({"k": x[0], "T": x[1]}, x[1].expand(9))[-1]

    def exact(x):
        return x[1] ** 2 * x[0] + 1 / x[0]

    batch = torch.tensor([[2.0, 0.5], [1.5, 3.0], [0.7, 1.0]], dtype=torch.float64)
    x = batch[0]
    low_orders = (both for n in (1, 2) for both in product((jacrev, jacfwd), repeat=n))
    for transforms in (*low_orders, (jacfwd, jacfwd, jacfwd), (jacfwd, jacrev, jacfwd)):
        found, true = ours, exact
        for transform in transforms:
            found, true = transform(found), transform(true)
        torch.testing.assert_close(vmap(found)(batch), vmap(true)(batch))
    torch.testing.assert_close(*(jacrev(vmap(f))(batch) for f in (ours, exact)))
    torch.testing.assert_close(*(jvp(f, (x,), (x,)) for f in (ours, exact)))
    torch.testing.assert_close(*(functional.jacobian(vmap(f), batch) for f in (ours, exact)))
    assert grad(lambda k: solve({"k": k, "T": 0})[-1])(torch.tensor(2.0)) == -0.25
    with pytest.raises(reprolab.InputError, match=r"m\['T'\] is NaN in sample 1"):
        vmap(ours)(torch.tensor([[1, 1], [1, np.nan]]))


@pytest.mark.xdist_group("lab")
def test_a_network_that_takes_w_has_second_derivatives(finished_lab):
    own = reprolab.load_surrogate(finished_lab / "results" / "tiny")._predictor
    of_m, of_w = (OperatorModule(own.operator, own.layout, to) for to in (own.transforms, None))
    m = torch.linspace(0.3, 0.4, 121, dtype=torch.float64)

    def total(m):
        return of_m(m).square().sum()

    def exact(m):
        return of_w(torch.log(4 * m)).square().sum()

    hessian = functional.hessian(exact, m)
    assert hessian.abs().max() > 1e-3
    for found in (functional.hessian(total, m), jacfwd(jacfwd(total))(m), jacfwd(grad(total))(m)):
        torch.testing.assert_close(found, hessian)
    torch.testing.assert_close(functional.jvp(total, m, m), functional.jvp(exact, m, m))
