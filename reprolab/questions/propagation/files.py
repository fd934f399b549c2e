"""The files of a propagation. Its samples serve any goal, so a tighter one draws only new ones."""

from pathlib import Path

from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.study.plan import Plan

FOLDER = "propagations"


def statistics(plan: Plan) -> Artifact:
    drawn = plan.source_key, plan.quantities_key
    return plan.file(FOLDER, "statistics", drawn, plan.portable["propagation"])


def calibration(plan: Plan) -> Artifact:
    return sampled(plan, "calibration")


def sampled(plan: Plan, name: str) -> Artifact:
    return Artifact(samples(plan) / f"{name}.npz")


def samples(plan: Plan) -> Path:
    return plan.root / FOLDER / f"points-{fingerprint((plan.source_key, plan.quantities_key))}"
