"""The files of an optimum. Its journal serves any tolerance, so a longer search goes on."""

from pathlib import Path

from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.questions.design.paper.files import FOLDER
from reprolab.questions.design.section import Design
from reprolab.study.plan import Plan


def optimum(plan: Plan) -> Artifact:
    judged = plan.spec.evaluation.mesh_error_samples > 0
    settings = plan.quantities_key, plan.portable["design"], judged
    return plan.file(FOLDER, "optimum", plan.source_key, *settings)


def journal(plan: Plan) -> Path:
    design = plan.spec.section(Design)
    key = fingerprint(plan.source_key, plan.quantities_key, design.minimize, design.subject_to)
    return plan.root / FOLDER / f"journal-{key}"


def exported(plan: Plan) -> Path:
    """Without a suffix."""
    return plan.root / FOLDER / f"design-{plan.number:02}"
