"""Find the trained neural networks in a study's results folder, through its index.

A study has numbered cases, each with its own spec (its full settings). The index is a JSON file
that lists each case with the files of its mesh and its network. So a network can be loaded without
the user's YAML file, even if a later release would name its files differently. The index also holds
the revision, a number that rises whenever a release changes what reprolab computes.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from reprolab.base.artifact import FORMAT_VERSION, Artifact, require_known_format
from reprolab.base.files import write_json
from reprolab.base.user_files import is_intact_copy
from reprolab.errors import DamagedFileError, InputError, warn
from reprolab.spec.model import Spec, problem_hash
from reprolab.spec.spec_file import Case
from reprolab.study.plan import RETIRED_FOLDER, USER_FILES_FOLDER, Plan, TrainedCase
from reprolab.study.revisions import (
    FIRST_REVISION,
    LATEST_REVISION,
    TRAINING_PARTS,
    outdated_warning,
)

INDEX_FILE = Path("networks/index.json")  # within the results folder, which is called `root` below


@dataclass(frozen=True)
class StoredCase(Case):
    """A case as the index lists it. An `Artifact` is a stored file of arrays and metadata."""

    mesh: Artifact
    revision: int


@dataclass(frozen=True)
class StoredNetwork(StoredCase):
    """A listed case that has a trained network."""

    network: Artifact
    reduced_corrector: Artifact | None = None


def write_index(
    root: Path, cases: Sequence[Plan | StoredCase], revision: int = LATEST_REVISION
) -> None:
    entries = []
    for case in cases:
        entry = {
            "number": case.number,
            "labels": case.labels,  # the value of each setting that differs between the cases
            "spec": case.spec.portable(),  # as JSON, with each file named by its content
            "mesh": f"data/{case.mesh.path.name}",
        }
        # A `Plan` is a case of the current run, and is a `TrainedCase` if it has a network.
        if isinstance(case, TrainedCase | StoredNetwork):
            entry["network"] = f"networks/{case.network.path.name}"
            if case.reduced_corrector:
                entry["reduced_corrector"] = f"networks/{case.reduced_corrector.path.name}"
        entries.append(entry)
    write_json(
        root / INDEX_FILE, {"format": FORMAT_VERSION, "revision": revision, "networks": entries}
    )


def read_index(root: Path) -> list[StoredCase]:
    """Return all cases. Despite its name, the entry "networks" also lists those without one."""
    path = root / INDEX_FILE
    if not path.is_file():
        raise InputError(f"{root}: holds no trained networks. Run the study first, or `dvc pull`")
    try:
        index = json.loads(path.read_bytes())
        require_known_format(path, index["format"])
        revision = index.get("revision", FIRST_REVISION)  # the first release stored none
        return [_case_from_entry(root, entry, revision) for entry in index["networks"]]
    except (ValueError, KeyError, TypeError):
        raise DamagedFileError(f"{path}: truncated or altered") from None


def locate_result_file(root: Path, relative_path: str) -> Artifact:
    """Return a file of the results, even if an unfinished run has set it aside.

    A run moves the files that only an earlier spec or release needed to `RETIRED_FOLDER`.
    """
    path = root / relative_path
    retired_path = root / RETIRED_FOLDER / relative_path
    return Artifact(retired_path if retired_path.exists() and not path.exists() else path)


def case_with_number[C: Case](cases: Sequence[C], number: int, source: Path) -> C:
    """Return the case with this number. An error names `source`, where the cases came from."""
    for case in cases:
        if isinstance(number, Integral) and case.number == number:
            return case
    raise InputError(f"{source}: has no network {number!r}; they go from 1 to {len(cases)}")


def select_network(root: Path, number: int | None) -> StoredNetwork:
    """Return the network with this number, or with None the one of least validation error."""
    cases = read_index(root)
    if number is not None:
        cases = [case_with_number(cases, number, root)]
    networks = [case for case in cases if isinstance(case, StoredNetwork)]
    if not networks:
        raise InputError(f"{root}: this study trained no network. load_problem gives its solver")
    best = min(networks, key=lambda case: case.network.metadata()["validation_error"])
    # Validation errors are comparable only between cases with the same PDE, geometry and inputs.
    problems = {problem_hash(case.spec.model_dump(mode="json")) for case in networks}
    if len(problems) > 1:
        warn(
            f"{root}: its networks solve {len(problems)} different problems. This is number "
            f"{best.number} ({best.full_title}), which has the least validation error; give a "
            "number to choose."
        )
    warn_if_outdated(best, root)
    return best


def warn_if_outdated(case: StoredCase, source: Path) -> None:
    """Warn if this release might compute another mesh, other samples or another network."""
    if message := outdated_warning([(case.revision, case.spec)], TRAINING_PARTS):
        warn(f"{source}: {message}")


def require_intact_user_files(spec: Spec) -> None:
    """Check the study's copies of all the user's files that the spec names."""
    for path in spec.copied_files:
        require_intact(path)


def require_intact(copy: Path) -> None:
    """Raise if the study's copy of a user's file does not match its hash."""
    if not is_intact_copy(copy):
        raise DamagedFileError(f"{copy}: missing or altered, itself or a file that it reads")


def _case_from_entry(root: Path, entry: dict[str, Any], revision: int) -> StoredCase:
    spec = Spec.from_portable(entry["spec"], root / USER_FILES_FOLDER)
    case = StoredCase(
        entry["number"], entry["labels"], spec, locate_result_file(root, entry["mesh"]), revision
    )
    if not spec.has_network:
        return case
    network = locate_result_file(root, entry["network"])
    corrector = None
    if spec.has_reduced_corrector:
        corrector = locate_result_file(root, entry["reduced_corrector"])
    return StoredNetwork(**vars(case), network=network, reduced_corrector=corrector)
