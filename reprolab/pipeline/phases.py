"""Run the phases of a study in order.

A study is a spec file with its cases, one for each combination of values in its sweep. Its phases
are `plan`, `data` (solve the PDE for sampled inputs), `train` (fit neural networks to those
solutions), one for each question, and `report`. A question is a kind of analysis, such as accuracy
(the phase `evaluate`) or inference (`infer`).

Each phase makes only the files that are missing or out of date, so it is safe to repeat.
A plan is a case with the names of its files, and a `Job` holds all plans of one study.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from reprolab.base.files import file_lock, remove_partial_files
from reprolab.base.progress import print_final_line
from reprolab.base.text import suggest
from reprolab.errors import InputError, show_and_record_warnings
from reprolab.pipeline import data, report, train
from reprolab.pipeline.planning import write_plans
from reprolab.pipeline.resources import (
    disk_shortage,
    footprints,
    has_quick_solves,
    require_memory,
)
from reprolab.pipeline.unchanged import mark_as_finished, reuse_if_finished
from reprolab.pipeline.workers import Workers
from reprolab.questions import questions
from reprolab.registry.relay_process import live_tracking
from reprolab.spec.spec_file import StudySpec
from reprolab.study.job import Job
from reprolab.study.plan import make_plans, trained_cases
from reprolab.study.python_inputs import with_snapshots


def _train(job: Job) -> None:
    """Train the networks, and show that in MLflow unless these are not a lab's own results."""
    networks = {plan.network.path.stem for plan in trained_cases(job.plans)}
    is_in_a_lab = job.root.parts[-2:] == ("results", job.study.name)  # `verify` works elsewhere
    with live_tracking(job.root, networks) if is_in_a_lab else nullcontext():
        train.run(job)


_COMMON_PHASES = {"data": data.run, "train": _train, "report": report.run}


def phases_until(last: str) -> list[str]:
    """List the phases in order, up to and including `last`."""
    phases = ["plan", "data", "train", *(question.phase for question in questions()), "report"]
    if last not in phases:
        raise InputError(f"unknown phase '{last}'; {suggest(last, phases)}")
    return phases[: phases.index(last) + 1]


def study_lock(root: Path, name: str) -> AbstractContextManager[None]:
    """Return the lock that lets one process at a time use the results folder `root`."""
    return file_lock(root / ".lock", waiting_for=f"the study '{name}'")


def run_phases(study: StudySpec, root: Path, phases: Sequence[str], workers: Workers) -> Job:
    """Run `phases` into the results folder `root`. The plan phase always runs first."""
    with study_lock(root, study.name):
        return run_phases_with_lock_held(study, root, phases, workers)


def run_phases_with_lock_held(
    study: StudySpec, root: Path, phases: Sequence[str], workers: Workers
) -> Job:
    """Do the work of `run_phases`, for a caller that already holds the `study_lock`."""
    root = root.resolve()  # workers may have other working folders
    remove_partial_files(root)
    # Check this machine's memory only if a mesh must be built, and no Dask cluster does the work.
    if _will_build_a_mesh(study, root, phases) and not workers.scheduler:
        require_memory(study)
    study = with_snapshots(study)  # the user's Python files, and what they read, become inputs
    job = Job(study, root, make_plans(study, root), workers.run)
    if "data" in phases and (shortage := disk_shortage(study, job.plans, root)):
        raise InputError(f"{study.path}: {shortage}")
    workers.expect_memory(footprints(study)[0].bytes)  # what the largest case needs in one process
    if _may_be_short(job):
        workers.delay_start()  # the first seconds of work may then run in this process
    write_plans(study, job.plans, root)
    if list(phases) != phases_until("report"):
        _run_in_order(job, phases)
    elif reuse_if_finished(job):
        print_final_line(f"{study.name}: nothing has changed since the last run")
    else:
        with show_and_record_warnings() as raised:
            _run_in_order(job, phases)
        mark_as_finished(job, raised)  # stores hashes and warnings for `reuse_if_finished`
    return job


def _run_in_order(job: Job, phases: Sequence[str]) -> None:
    question_of_phase = {question.phase: question for question in questions()}
    for phase in phases:
        if phase in _COMMON_PHASES:
            _COMMON_PHASES[phase](job)
        elif question := question_of_phase.get(phase):
            if plans := question.cases_asking(job.plans):
                question.run(job, plans)
            job.retire_unneeded(question.folder)  # moves files that no case uses to `retired/`


def _will_build_a_mesh(study: StudySpec, root: Path, phases: Sequence[str]) -> bool:
    lacks_a_mesh = not all(plan.mesh.path.exists() for plan in make_plans(study, root))
    # Even the plan phase needs a mesh to run a user's Python once and see which files it reads.
    has_python_files = any(case.spec.python_files for case in study.cases)
    return lacks_a_mesh and ("data" in phases or has_python_files)


def _may_be_short(job: Job) -> bool:
    """Tell whether workers might take longer to start than they would save."""
    networks = {plan.network.path for plan in trained_cases(job.plans)}
    return not networks or (len(networks) == 1 and has_quick_solves(job.study))
