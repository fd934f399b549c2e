"""Every kind of quantity's gradient by the inputs, against central differences."""

import numpy as np
import pytest
from helpers import make_problem

SCALAR = {"kind": "uniform", "low": 1, "high": 2}
SOLID = {
    "geometry": {"kind": "grid", "cells": [4, 3], "size": [0.2, 0.1]},
    "prior": None,
    "inputs": {
        "E": {"kind": "field", "length": 0.1, "std": 0.3, "transform": "2e11*exp(w)"},
        "p": SCALAR,
    },
    "problem": {
        "kind": "elasticity",
        "young": "E",
        "dirichlet": {"left": [0, "1e-6*p"]},
        "traction": {"right": [0, "-1e6*p^2"]},
    },
    "evaluation": {
        "quantities": {
            "work": {"kind": "compliance"},
            "peak": {"kind": "max", "of": "von_mises"},
            "held": {"kind": "force", "boundary": "left", "component": 1},
            "stiff": {"integrand": "E*u_1*p"},
        }
    },
}
HEATED = {
    "geometry": {"kind": "grid", "cells": [4, 3], "size": [0.02, 0.01], "periodic": ["x"]},
    "prior": None,
    "inputs": {"k": {"kind": "field", "length": 0.01, "std": 0.3}, "a": SCALAR},
    "problem": {
        "capacity": "3e6*a*(1 + u/1000)",
        "diffusivity": "20*exp(k)",
        "flux": {"top": "1e5*a*sin(t) - 5.67e-8*u^4"},
        "dirichlet": {"bottom": "300 + 10*k"},
    },
    "time": {"end": 5, "steps": 23, "saved": [1], "initial": "300 + 20*k*a"},
    "evaluation": {
        "quantities": {
            "hottest": {"kind": "max", "time": "max"},
            "stored": {"integrand": "a*u^2", "time": "mean"},
            "lost": {"kind": "flux", "boundary": "bottom", "time": "integral"},
            "later": {"kind": "point", "at": [0.004, 0.007], "time": 3.3},
        }
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("spec", [SOLID, HEATED], ids=["solid", "in time"])
def test_gradients_agree_with_differences(tmp_path, spec):
    model = make_problem(tmp_path, **spec)._model
    m, other = (model.prior.sample(seed, "user", range(3)) for seed in (0, 1))
    step = 1e-4 * (other - m)
    above, below = (model.solve_and_measure(m + sign * step)[1] for sign in (1, -1))
    values, gradients = model.try_measure(m, range(len(model.quantities)))
    assert values == pytest.approx((above + below) / 2, rel=1e-6)
    assert (gradients * step).sum(axis=2) == pytest.approx((above - below).T / 2, rel=1e-4, abs=0)


@pytest.mark.parametrize("spec", [SOLID, HEATED], ids=["solid", "in time"])
def test_the_slopes_of_a_prediction_agree_with_differences(tmp_path, spec):
    model = make_problem(tmp_path, **spec)._model
    m, other = (model.prior.sample(seed, "user", range(3)) for seed in (0, 1))
    u = model.solve(m)
    step, change = 1e-5 * (other - m), 1e-5 * (model.solve(other) - u)
    above, below = (model.glance(m + sign * step, u + sign * change) for sign in (1, -1))
    for column, differences in enumerate((above - below).T / 2):
        by_inputs, by_states = model.glance_slopes(m, u, column)
        found = (by_inputs * step).sum(axis=1) + (by_states * change).sum(axis=1)
        assert found == pytest.approx(differences, rel=1e-3, abs=0)


def test_a_sample_that_makes_no_sense_has_no_values(tmp_path):
    model = make_problem(tmp_path, **SOLID)._model
    m = model.prior.sample(0, "user", range(3))
    m[1, :5] *= -1
    values, (gradients,) = model.try_measure(m, [0])
    for found in values, gradients:
        assert np.isnan(found[1]).all() and np.isfinite(found[[0, 2]]).all()
