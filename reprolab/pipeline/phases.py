"""Running a study's phases in order."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from reprolab.base.files import exclusive, remove_partial_files
from reprolab.errors import InputError
from reprolab.pipeline.job import Job
from reprolab.pipeline.room import lack_of_room
from reprolab.pipeline.workers import Workers
from reprolab.spec.study import Study
from reprolab.study.plan import make_plans, write_plans


class Phase(Protocol):
    """The module here of the phase's name. Each is imported alone, so that stages start quickly."""

    def run(self, job: Job) -> None:
        """Make what is missing. It is safe to repeat."""


def run_phases(study: Study, root: Path, phases: Sequence[str], workers: Workers) -> Job:
    root = root.resolve()  # workers may have other working folders
    with exclusive(root / ".lock", waiting_for=f"the study '{study.name}'"):
        remove_partial_files(root)
        job = Job(study, root, make_plans(study, root), workers)
        if "data" in phases and (shortage := lack_of_room(study, job.plans, root)):
            raise InputError(f"{study.path}: {shortage}")
        write_plans(study, job.plans, root)
        for phase in phases:
            if phase != "plan":
                cast(Phase, import_module(f"{__package__}.{phase}")).run(job)
    return job
