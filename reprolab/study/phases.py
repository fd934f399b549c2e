"""Running a study's phases in order."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from reprolab.errors import InputError
from reprolab.files import exclusive, remove_partial_files
from reprolab.spec.study import Study
from reprolab.study.job import Job
from reprolab.study.plan import make_plans, write_plans
from reprolab.study.room import lack_of_room
from reprolab.study.workers import Workers


def run_phases(study: Study, root: Path, phases: Sequence[str], workers: Workers) -> Job:
    """Each phase is the `run` function of the module with its name, and is safe to repeat."""
    root = root.resolve()  # workers may have other working folders
    with exclusive(root / ".lock", waiting_for=f"the study '{study.name}'"):
        remove_partial_files(root)
        job = Job(study, root, make_plans(study, root), workers)
        if "data" in phases and (shortage := lack_of_room(study, job.plans, root)):
            raise InputError(f"{study.path}: {shortage}")
        write_plans(study, job.plans, root)
        for phase in phases:
            if phase != "plan":
                import_module(f"{__package__}.{phase}").run(job)
    return job
