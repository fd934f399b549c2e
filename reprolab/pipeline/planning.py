"""The plan phase: write the folder `plan/` of a study's results, before anything is computed.

It gets copies of the user's files, which the later phases read in place of the originals. It also
gets a small JSON file for each later phase, which changes exactly when that phase has new work. DVC
(Data Version Control) runs each phase as a stage, and watches these files to decide which to rerun.

A *case* is one combination of the values that the study's settings (its spec) sweep over, and a
`Plan` is a case with the names of its files. Those names are hashes of the settings that make them,
so listing them is enough to notice any change of the settings. A `TrainedCase` is a plan with a
neural network. A *question* is an analysis that a case may ask for, such as inference or design,
and has a phase of its own.
"""

from pathlib import Path
from typing import Any

from reprolab.base.files import write_bytes, write_json
from reprolab.base.manifest import read_manifest
from reprolab.base.user_files import dependencies_to_copy, portable_name
from reprolab.errors import SetupWarning, warn
from reprolab.questions import questions, run_key
from reprolab.spec.model import distinct_values
from reprolab.spec.spec_file import StudySpec
from reprolab.study.plan import USER_FILES_FOLDER, Plan, TrainedCase, sample_sets_of
from reprolab.study.revisions import FIRST_REVISION, oldest_valid_revision


def write_plans(study: StudySpec, plans: list[Plan], root: Path) -> None:
    """Write `plan/` in the results folder `root`."""
    for path in {path for case in study.cases for path in case.spec.copied_files}:
        _copy_user_file(path, root)

    def write(phase: str, content: list[Any], revision: int) -> None:
        if revision > FIRST_REVISION:
            content = [*content, f"revision {revision}"]
        write_json(root / "plan" / f"{phase}.json", content)

    write("data", _data_files(plans), _revision(plans, "mesh", "data", "audits"))
    cases = [[plan.number, plan.labels] for plan in plans]  # `labels` are the swept values
    # The provenance file records what code and machine ran a case. For a trained case, it is the
    # network's own file.
    networks = [plan.provenance_file.path.stem for plan in plans]
    networks += [plan.reduced_corrector.path.stem for plan in plans if plan.reduced_corrector]
    trained_parts = "bases", "derivatives", "networks", "correctors"
    write("train", [cases, networks], _revision(plans, *trained_parts))
    for question in questions():
        if asking := question.cases_asking(plans):
            write(
                question.phase,
                question.stage_dependencies(asking),
                _revision(asking, *question.revision_parts),
            )
        else:
            (root / "plan" / f"{question.phase}.json").unlink(missing_ok=True)
    # `run_key` is a hash that identifies a case's result files.
    write("report", [cases, [run_key(plan) for plan in plans]], _revision(plans, "report"))
    # Each setting with all the values that it takes. `portable_spec` is the spec as JSON values.
    settings = distinct_values([plan.portable_spec for plan in plans])
    write_json(root / "plan" / "spec.json", settings)  # for `dvc params diff`


def _copy_user_file(path: Path, root: Path) -> None:
    """Copy a user's file, with those that it reads, into a folder that is named by its hash."""
    folder = root / USER_FILES_FOLDER / portable_name(path).parent
    # A script's manifest lists the files that it reads, and `absolute` those with absolute paths.
    if not folder.exists() and (manifest := read_manifest(path)) and manifest.absolute:
        warn(
            f"{path.name} reads {min(manifest.absolute)} by an absolute path, so no copy can "
            "stand in for it: the results and models load only while it is there, unchanged. "
            "Use a relative path to have it stored with them.",
            SetupWarning,
        )
    for name in (Path(path.name), *dependencies_to_copy(path)):
        write_bytes(folder / name, (path.parent / name).read_bytes())


def _data_files(plans: list[Plan]) -> list[str]:
    """List what the data phase makes: sets of samples, audits, and provenance files.

    A set of samples is also called a pool, and its `stream` names its random sequence, such as
    "train" or "test". An audit compares the solutions in a user's data set with ours.
    """
    pools = [
        f"{pool.folder.name}/{pool.stream}: {pool.size} samples" for pool in sample_sets_of(plans)
    ]
    others = {
        plan.audit if isinstance(plan, TrainedCase) else plan.provenance_file for plan in plans
    }
    return sorted(pools) + sorted(file.path.stem for file in others if file)


def _revision(plans: list[Plan], *parts: str) -> int:
    """Return the last revision that changed these kinds of results, such as "mesh" or "networks".

    A revision is a numbered change of reprolab's numerical methods, after which results are stale.
    """
    return max((oldest_valid_revision(plan.spec, *parts) for plan in plans), default=FIRST_REVISION)
