"""The reduced corrector works for every steady kind of problem, whatever the units.

Each study trains a deliberately poor linear network. Its corrected states and quantities are then
compared with full solves, on fresh samples.
"""

import numpy as np
import pytest
from helpers import write_spec

import reprolab
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec


def uniform(low, high):
    return {"kind": "uniform", "low": low, "high": high}


def grid(cells, **settings):
    return {"kind": "grid", "cells": cells, **settings}


TWO_STATES = """\
from ufl import grad, inner
def residual(u, v, m, domain):
    (a, b), (p, q) = u.values(), v.values()
    diffusion = m["k"] * inner(grad(a), grad(p)) + inner(grad(b), grad(q))
    return (diffusion + (1e-5 * a * b - m["f"]) * p + (b - 1e6 * a**2) * q) * domain.dx()
"""
WALL = {
    "geometry": grid([8, 4], size=[0.2, 0.1]),
    "inputs": {"k": uniform(20, 60), "T": uniform(300, 310)},
    "problem": {
        "diffusivity": "k*(1 + (u - 293)/20)",
        "source": 2e4,
        "dirichlet": {"left": "T + 20*y", "right": 293},
    },
    "evaluation": {"quantities": {"heat": {}, "inflow": {"kind": "flux", "boundary": "left"}}},
}
STUDIES = {
    "varying Dirichlet values in kelvin": WALL,
    "PETSc": WALL | {"solver": {"lanes": False}},
    "a moving mesh": WALL
    | {"geometry": WALL["geometry"] | {"morph": {"domain": ["(k - 40)*x*y/10", 0]}}},
    "periodic, with no quantity": {
        "geometry": grid([24], periodic=["x"]),
        "inputs": {"k": uniform(0.02, 0.1), "f": uniform(1, 3)},
        "problem": {"diffusivity": "k", "reaction": "u + u^3", "source": "f*(1 + sin(2*pi*x))"},
    },
    "a solid in SI units": {
        "geometry": grid([8, 2], size=[0.04, 0.01], cell_type="triangle"),
        "inputs": {"E": uniform(1e9, 2e9), "p": uniform(2e6, 1e7)},
        "problem": {
            "kind": "elasticity",
            "law": "neo_hookean",
            "young": "E",
            "dirichlet": {"left": 0},
            "traction": {"right": [0, "-p"]},
        },
        "evaluation": {"quantities": {"tip": {"kind": "point", "at": [0.04, 0], "component": 1}}},
    },
    "a closed flow of water": {
        "geometry": grid([4, 4], size=[0.01, 0.01], cell_type="triangle"),
        "inputs": {"nu": uniform(1e-6, 3e-6), "lid": uniform(2e-3, 6e-3)},
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu",
            "dirichlet": {"everywhere": 0, "top": ["lid*sin(100*pi*x)^2", 0]},
        },
        "evaluation": {"quantities": {"drag": {"kind": "force", "boundary": "bottom"}}},
    },
    "two states of very different sizes": {
        "geometry": grid([16]),
        "inputs": {"k": uniform(0.5, 2), "f": uniform(1, 4)},
        "problem": {
            "kind": "python",
            "path": "two_states.py",
            "states": {"a": {}, "b": {"degree": 2}},
            "dirichlet": {"left": {"a": 0, "b": 0}},
        },
        "evaluation": {"quantities": {"total": {"state": "b"}}},
    },
}


def errors_by_state(u, exact):
    """Return (states, samples) of errors, relative to the state's variation."""
    if not isinstance(exact, dict):
        u, exact = {"u": u}, {"u": exact}

    def norms(values):
        return np.linalg.norm(values.reshape(len(values), -1), axis=1)

    return np.array(
        [
            norms(u[name] - values) / norms(values - values.mean(axis=1, keepdims=True))
            for name, values in exact.items()
        ]
    )


def trained_surrogate(folder, sections):
    (folder / "two_states.py").write_text(TWO_STATES)
    network = {"kind": "linear", "output_rank": 3, "reduced_corrector": True}
    spec = sections | {"data": {"samples": 40, "test_samples": 1}, "network": network}
    study = load_spec(write_spec(folder / "study.yaml", spec))
    run_phases(study, folder / "results", ("data", "train"), Workers(1))
    return reprolab.load_surrogate(folder / "results")


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_reduced_steps_reach_the_solution(tmp_path, name):
    surrogate = trained_surrogate(tmp_path, STUDIES[name])
    problem = surrogate.problem
    m = problem.sample(16)
    exact, predicted, fixed = problem.solve(m), surrogate(m), surrogate.correct(m)

    assert np.mean(fixed.method == "reduced") >= 0.75
    before, after = errors_by_state(predicted, exact), errors_by_state(fixed.u, exact)
    assert (after < before).all()
    assert (np.median(after, axis=1) < 0.02 * np.median(before, axis=1)).all()
    plain = problem.quantities(m, predicted)
    for quantity, true in problem.quantities(m, exact).items():
        estimate = fixed.quantities[quantity]
        assert estimate.predicted == pytest.approx(plain[quantity], rel=1e-9, abs=0)
        error = np.linalg.norm(estimate.corrected - true)
        assert error < 0.02 * np.linalg.norm(plain[quantity] - true)
