"""Measures what the residual, the corrected and the H1 loss gain, and what they cost.

Each row is trained with three seeds, which change the samples as well as the first weights. Errors
are mean relative errors in percent, on test samples that all rows of a seed share. The time is all
the CPU time before the first prediction: solves, bases, Jacobians and training.

The settings were chosen with seed 0, on 96 samples of the training stream that no network trains
on. Some of that search used a coarser mesh. No test sample entered it.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ruamel.yaml import YAML

from benchmarks.measuring import SPECS, report
from benchmarks.problems import Spec, with_field
from reprolab.base.arrays import Array
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import trained_cases
from reprolab.study.records.training_summary import offline_costs

SEEDS = (0, 1, 2)
TEST_SAMPLES = 128

P_LAPLACIAN: Spec = {
    "geometry": {"kind": "grid", "cells": [48, 48], "cell_type": "triangle"},
    "problem": {
        "kind": "python",
        "path": str(Path(__file__).with_name("p_laplacian.py")),
        "parameters": {"p": 6, "eps": 1e-4},
        "dirichlet": {"everywhere": 0},
    },
    "prior": {"length": 0.5, "std": 1, "transform": "exp(w)"},
}
NETWORK: Spec = {"kind": "mlp", "input": "w", "basis": "derivative", "basis_samples": 16} | {
    "input_rank": 100,
    "output_rank": 100,
}
ADAMW: Spec = {"kind": "adamw", "steps": 1500, "learning_rate": 6e-3, "weight_decay": 0.05}
JACOBIANS: Spec = {"jacobian_weight": 5, "directions": 4}


@dataclass(frozen=True)
class Row:
    """How a row's settings differ from `NETWORK` and `ADAMW`. Another kind replaces `NETWORK`."""

    samples: int
    network: Spec
    optimizer: Spec
    continues_first_row: bool = False


@dataclass(frozen=True)
class Measurement:
    error: float
    h1_error: float
    corrected_error: float
    seconds: float


def residual_loss() -> None:
    """Compare 16 solves and the residual loss with 16 and 256 solves, on the paper's example 1."""
    enriched = {"enrichment": 1000}
    residual = {"steps": 5000, "learning_rate": 3e-3, "weight_decay": 0.01, "batch_size": 4}
    residual |= {"residual_weight": 10, "unsolved_samples": 28}
    jacobians = JACOBIANS | {"directions": 16}
    means = _compare(
        _example("square"),
        {
            "16 solves": Row(16, {"output_rank": 14}, {}),
            "16 solves, enriched bases": Row(16, enriched, {}),
            "16 solves, enriched bases, Jacobians": Row(16, enriched, jacobians),
            "16 solves, enriched bases, residual": Row(16, enriched, residual),
            "256 solves": Row(256, {}, {"steps": 6000}),
            "256 solves, Jacobians": Row(256, {"basis_samples": 48}, jacobians | {"steps": 6000}),
        },
    )
    error = means["16 solves, enriched bases, residual"].error
    for baseline in ("256 solves", "256 solves, Jacobians"):
        report(
            f"error with the residual, over that of {baseline}",
            error / means[baseline].error,
            1,
            False,
        )


def corrected_loss() -> None:
    """Continue a training with and without the corrected loss."""
    for name, problem, second_training, weight in (
        ("p-Laplacian, p = 6", P_LAPLACIAN, {"steps": 300, "learning_rate": 1e-3}, 1),
        ("example 2", _example("topology"), {"steps": 200, "learning_rate": 5e-4}, 30),
    ):
        print(f"  {name}")
        further = JACOBIANS | second_training | {"batch_size": 16}
        corrected = further | {"corrected_weight": weight}
        rows = {
            "first training": Row(256, {}, JACOBIANS),
            "continued": Row(256, {}, further, continues_first_row=True),
            f"continued, corrected_weight {weight}": Row(256, {}, corrected, True),
        }
        _compare(problem, rows)


def h1_loss() -> None:
    """Train with several weights of the H1 loss, on the paper's example 1."""
    rows = {
        f"h1_weight {weight}": Row(256, {}, JACOBIANS | {"h1_weight": weight})
        for weight in (0, 0.1, 1)
    }
    _compare(_example("square"), rows)
    _h1_loss_without_output_basis()


def _h1_loss_without_output_basis() -> None:
    print("  DeepONet, on 32 x 32 cells")
    rows = {
        f"h1_weight {weight}": Row(256, {"kind": "deeponet"}, {"h1_weight": weight})
        for weight in (0, 0.1)
    }
    _compare(with_field(_example("square"), "geometry.cells", [32, 32]), rows)


def _example(name: str) -> Spec:
    spec = YAML(typ="safe").load(SPECS / f"{name}.yaml")
    return {section: spec[section] for section in ("geometry", "problem", "prior")}


def _compare(problem: Spec, rows: Mapping[str, Row]) -> dict[str, Measurement]:
    """Print each row's mean and standard deviation over the seeds, and return the means."""
    by_seed = np.array([list(map(astuple, _measure_rows(problem, rows, seed))) for seed in SEEDS])
    means, deviations = by_seed.mean(axis=0), by_seed.std(axis=0, ddof=1)
    headings = ("error, %", "H1 error, %", "corrected, %", "CPU s")
    print(f"  {'':38}" + "".join(f"{heading:>22}" for heading in headings))
    for name, mean, deviation in zip(rows, means, deviations, strict=True):
        cells = (
            f"{value:.3g} +- {spread:.2g}" for value, spread in zip(mean, deviation, strict=True)
        )
        print(f"  {name:38}" + "".join(f"{cell:>22}" for cell in cells), flush=True)
    return {name: Measurement(*mean) for name, mean in zip(rows, means, strict=True)}


def _measure_rows(problem: Spec, rows: Mapping[str, Row], seed: int) -> Iterator[Measurement]:
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        first_seconds = 0.0
        for number, row in enumerate(rows.values()):
            network = row.network if "kind" in row.network else NETWORK | row.network
            optimizer = ADAMW | row.optimizer
            if row.continues_first_row:
                optimizer["start_from"] = str(folder / "0")
            spec = problem | {
                "data": {"samples": row.samples, "test_samples": TEST_SAMPLES, "seed": seed},
                "network": network | {"seed": seed},
                "optimizer": optimizer,
            }
            measurement, solve_seconds = _train_and_test(spec, folder / str(number))
            if number == 0:
                first_seconds = measurement.seconds - solve_seconds  # the solves count only once
            earlier = first_seconds if row.continues_first_row else 0
            yield replace(measurement, seconds=measurement.seconds + earlier)


def _train_and_test(spec: Spec, results: Path) -> tuple[Measurement, float]:
    """Return the measurement, and the part of its time that solving the samples took."""
    path = results.with_suffix(".yaml")
    path.write_text(json.dumps(spec))
    job = run_phases(load_spec(path), results, ("data", "train"), Workers(1))
    (plan,) = trained_cases(job.plans)
    model = model_for(plan)
    test_samples, count = plan.tests["test"]
    m, u = (test_samples.first_solved_rows(count, name) for name in ("m", "u"))

    def mean_error(states: Array, norm: str) -> float:
        return 100 * float(np.mean(list(map(model.norm(norm).errors, states, u))))

    predicted = predictor_for(plan)(m)
    costs = offline_costs(plan)
    return Measurement(
        error=mean_error(predicted, "nodal"),
        h1_error=mean_error(predicted, "H1"),
        corrected_error=mean_error(model.newton_step(m, predicted), "nodal"),
        seconds=costs.offline_s,
    ), costs.data_s
