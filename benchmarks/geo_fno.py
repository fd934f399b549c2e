"""Compare losses on Geo-FNO's elasticity set, by short trainings and on validation samples."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.measuring import CHECKOUT
from reprolab.fields.derived.stresses import VonMises
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec
from reprolab.study.models import layout_for, predictor_for
from reprolab.study.plan import trained_cases

# The changes to the shipped spec's `network` and `optimizer`.
_VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "H1 norm, with Jacobians": ({}, {}),
    "the same, with the residual": ({}, {"residual_weight": 1, "unsolved_samples": 8}),
    "H1 norm, no Jacobians": ({}, {"jacobian_weight": 0}),
    "nodal norm, with Jacobians": ({"output_norm": "nodal"}, {}),
    "the same, with h1_weight": ({"output_norm": "nodal"}, {"h1_weight": 0.1}),
}


def stress_losses() -> None:
    """Print each variant's mean error in the von Mises stress, and its training time."""
    with TemporaryDirectory() as lab:
        for label, (network, optimizer) in _VARIANTS.items():
            spec = {
                "extends": str(CHECKOUT / "specs" / "geo-fno.yaml"),
                "network": network,
                "optimizer": {"steps": 1200, "learning_rate": 3e-3} | optimizer,
            }
            path = Path(lab, "variant.yaml")
            path.write_text(json.dumps(spec))
            job = run_phases(load_spec(path), Path(lab, "results"), ["data", "train"], Workers(1))
            (plan,) = trained_cases(job.plans)
            data = plan.spec.data
            m, u = (
                plan.training.first_solved_rows(data.samples, name)[data.training_rows :]
                for name in "mu"
            )
            von_mises = VonMises(layout_for(plan))
            truth = von_mises(m, u)
            distances = np.linalg.norm(von_mises(m, predictor_for(plan)(m)) - truth, axis=1)
            error = np.mean(distances / np.linalg.norm(truth, axis=1))
            print(
                f"{label:30} {error:6.1%} {plan.network.metadata()['seconds']:5.1f} s", flush=True
            )
