"""The files of a posterior. Its chains serve any goal, so a higher one draws only what is new."""

from pathlib import Path
from typing import Any

from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.study.plan import Plan

FOLDER = "inferences"
_GOALS = ("effective_samples", "max_solves", "sampler", "compare")


def summary(plan: Plan) -> Artifact:
    return plan.file(FOLDER, "summary", _observed(plan), plan.portable["inference"])


def sensor_errors(plan: Plan) -> Artifact:
    return plan.file(FOLDER, "sensor-errors", _observed(plan))


def samples(plan: Plan) -> Path:
    return plan.root / FOLDER / f"samples-{fingerprint(_observed(plan))}"


def exported(plan: Plan, name: str) -> Path:
    """For users, without its suffix."""
    return plan.root / FOLDER / f"{name}-{plan.number:02}"


def _observed(plan: Plan) -> Any:
    given = {
        name: value for name, value in plan.portable["inference"].items() if name not in _GOALS
    }
    return plan.source_key, plan.quantities_key, given
