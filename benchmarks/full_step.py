"""Measures why one Newton step fails on a p-Laplacian and on a bent beam, and what repairs it.

Errors are mean relative errors in percent, on 64 fresh samples. "worse" is the percentage of them
that end further from the solution than the prediction, and "ms" is the CPU time for each, without
the network's. The corrector's constants were chosen on the stream "user" with seed 0.
"""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from scipy.optimize import bisect
from scipy.sparse.linalg import eigsh

from benchmarks.losses import ADAMW, JACOBIANS, NETWORK, P_LAPLACIAN
from benchmarks.problems import Spec
from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.linear.petsc import LinearFailure
from reprolab.fem.solvers import globalization
from reprolab.fem.solvers.corrector import newton_step
from reprolab.fem.steady import SteadyModel
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import TrainedCase, trained_cases

SAMPLES = 64
BEAM: Spec = {
    "geometry": {"kind": "grid", "size": [0.4, 0.1, 0.1], "cells": [8, 2, 2]}
    | {"cell_type": "tetrahedron"},
    "inputs": {
        "E": {"kind": "normal", "std": 0.3, "blocks": [4, 1, 1], "transform": "2e6*exp(w)"},
        "py": {"kind": "uniform", "low": 0.5e4, "high": 4e4},
        "pz": {"kind": "uniform", "low": -1e4, "high": 1e4},
    },
    "problem": {"kind": "elasticity", "law": "neo_hookean", "degree": 2, "young": "E"}
    | {"dirichlet": {"left": 0}, "traction": {"right": [0, "-py", "pz"]}},
    "data": {"samples": 128, "test_samples": 2},
    "network": {"kind": "mlp", "input": "w", "output_rank": 40, "width": 64, "layers": 3},
    # The training is short and has no Jacobians, so that the step often fails.
    "optimizer": {"kind": "adamw", "steps": 500, "learning_rate": 6e-3},
}
CASES: dict[str, Spec] = {
    "p-Laplacian, p = 6": P_LAPLACIAN
    | {"data": {"samples": 256, "test_samples": 2}, "network": NETWORK}
    | {"optimizer": ADAMW | JACOBIANS},
    "neo-Hookean beam": BEAM,
}
# The corrected loss is added in a second training, as the manual advises, and the others at once.
SECOND_TRAINING: Spec = {"steps": 200, "learning_rate": 1e-3, "batch_size": 16}
LOSSES = ("h1_weight", "residual_weight", "corrected_weight")

type Method = Callable[[Array, Array], Array]  # maps inputs and guesses to states


def full_step() -> None:
    """Compare remedies at query time, and then trainings with each of the losses."""
    for name, spec in CASES.items():
        print(f"  {name:50}{'error, %':>10}{'H1, %':>10}{'worse, %':>10}{'ms':>8}")
        with TemporaryDirectory() as temporary:
            results = Path(temporary, "first")
            plan = _train(
                spec | {"network": spec["network"] | {"reduced_corrector": True}}, results
            )
            model = model_for(plan)
            assert isinstance(model, SteadyModel)
            m = model.prior.sample(1, "user", range(SAMPLES))
            u = model.solve(m)
            guesses = predictor_for(plan)(m)
            for label, method in [*_remedies(model), *_reduced_remedies(model, plan)]:
                _print_row(label, model, method, m, guesses, u)
            _print_causes(model, m, guesses, u)

            for loss in LOSSES:
                optimizer = spec["optimizer"] | {loss: 1}
                if loss == "corrected_weight":
                    optimizer |= SECOND_TRAINING | {"start_from": str(results)}
                other = _train(spec | {"optimizer": optimizer}, results.with_name(loss))
                guesses = predictor_for(other)(m)
                print(f"    with {loss}: 1")
                for label, method in list(_remedies(model))[:3]:
                    _print_row(f"  {label}", model, method, m, guesses, u)


def _train(spec: Spec, results: Path) -> TrainedCase:
    path = results.with_suffix(".yaml")
    path.write_text(json.dumps(spec))
    (plan,) = trained_cases(
        run_phases(load_spec(path), results, ("data", "train"), Workers(1)).plans
    )
    return plan


def _remedies(model: SteadyModel) -> Iterator[tuple[str, Method]]:
    def correct(m: Array, guesses: Array, single_step: bool = False) -> Array:
        corrections = model.correct(m, guesses, quantities=False, single_step=single_step)
        return np.array([correction.u for correction in corrections])

    def correct_without(safeguard: str, m: Array, guesses: Array) -> Array:
        with patch.object(globalization._ChordSteps, safeguard, return_value=None):
            return correct(m, guesses)

    def in_turn(*steps: Callable[[Equations, Array], Array]) -> Method:
        def task(guesses: Array, equations: Equations, row: int) -> Array:
            u: Array = guesses[row]
            with suppress(LinearFailure, SolveError), np.errstate(all="ignore"):
                for step in steps:
                    u = step(equations, u)
            return u

        return lambda m, guesses: np.array(model.engine.run_each(partial(task, guesses), m))

    yield "the prediction", lambda _, guesses: guesses
    yield "one Newton step", partial(correct, single_step=True)
    yield "the corrector", correct
    yield "the corrector without acceleration", partial(correct_without, "accelerate")
    yield "the corrector without damping", partial(correct_without, "damp")
    yield "three Newton steps", in_turn(*3 * [newton_step])
    yield "one step with a line search", in_turn(_line_search_step)
    yield "three Jacobi sweeps, then one step", in_turn(_jacobi_sweeps, newton_step)
    yield "a solve", lambda m, _: model.solve(m)


def _reduced_remedies(model: SteadyModel, plan: TrainedCase) -> Iterator[tuple[str, Method]]:
    reduced = predictor_for(plan).reduced_corrector
    assert reduced is not None

    def then_newton(m: Array, guesses: Array) -> Array:
        return model.newton_step(m, reduced.improve(m, guesses).u, strict=False)

    def then_correct(m: Array, guesses: Array) -> Array:
        return np.array([result.u for result in reduced.correct(m, guesses, quantities=False)])

    yield "reduced steps", lambda m, guesses: reduced.improve(m, guesses).u
    yield "reduced steps, then one Newton step", then_newton
    yield "reduced steps, then the corrector if needed", then_correct


def _line_search_step(equations: Equations, u: Array) -> Array:
    """Go along Newton's direction to where the energy is stationary, or at most twice as far."""
    equations.linearize(u)
    step = equations.update(u)

    def slope(length: float) -> float:
        return float(step @ equations.constraints.restrict(equations.residual(u + length * step)))

    for end in (1, 2):
        if slope(0) * slope(end) < 0:
            return np.asarray(u + bisect(slope, 0, end, xtol=0.01) * step)
    return np.asarray(u + step)


def _jacobi_sweeps(equations: Equations, u: Array) -> Array:
    """Smooth u with nonlinear Jacobi sweeps, which divide by the absolute row sums of J."""
    diagonal = abs(equations.jacobian(u)).sum(axis=1)
    for _ in range(3):
        u = u - equations.constraints.restrict(equations.residual(u)) / diagonal
    return u


@np.errstate(all="ignore")
def _print_row(
    label: str, model: SteadyModel, method: Method, m: Array, guesses: Array, u: Array
) -> None:
    def errors(states: Array, norm: str) -> Array:
        return np.asarray(100 * np.array(list(map(model.norm(norm).max_error, states, u))))

    method(m[:8], guesses[:8])  # compiles what it needs
    start = time.process_time()
    states = method(m, guesses)
    milliseconds = 1000 * (time.process_time() - start) / len(m)
    worse = 100 * np.mean(errors(states, "nodal") > errors(guesses, "nodal"))
    means = "".join(f"{errors(states, norm).mean():10.2g}" for norm in ("nodal", "H1"))
    print(f"    {label:48}{means}{worse:10.0f}{milliseconds:8.1f}", flush=True)


def _print_causes(model: SteadyModel, m: Array, guesses: Array, u: Array) -> None:
    """Print how wrong the Jacobian is at the prediction, locally and in its softest mode."""

    def measure(equations: Equations, row: int) -> tuple[float, float]:
        free = np.flatnonzero(equations.constraints.free)
        predicted, true = (equations.jacobian(state[row])[free][:, free] for state in (guesses, u))
        softest = [eigsh(J.tocsc(), 1, sigma=0)[0][0] for J in (predicted, true)]
        return (predicted.diagonal() / true.diagonal()).min(), softest[0] / softest[1]

    ratios = np.percentile(model.engine.run_each(measure, m), [10, 50, 90], axis=0).round(2)
    print("    J at the prediction over J at the solution, percentiles 10, 50 and 90:")
    print(f"      the diagonal entry that is furthest too small: {ratios[:, 0]}")
    print(f"      the eigenvalue nearest to zero: {ratios[:, 1]}")
