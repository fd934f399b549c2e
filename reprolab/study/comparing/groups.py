"""Read the runs of several studies, and group those that differ only in their seeds.

A run is the outcome of one case of a study, which is one combination of its settings. All is read
from the study's record, except the error on each test sample, which is read if its file is there.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.errors import DamagedFileError, warn
from reprolab.spec.model import as_text, flatten, problem_hash, settings_hash, validate_stored_spec
from reprolab.study.networks.index import locate_result_file
from reprolab.study.plan import USER_FILES_FOLDER
from reprolab.study.records.record import (
    RunRecord,
    read_record,
    revision_and_spec_of_runs,
    run_metrics,
)
from reprolab.study.revisions import outdated_warning

_SEEDS = ("network.seed", "data.seed")
# Without a network, these sections have no effect.
_TRAINING_SETTINGS = ("optimizer.", "data.samples", "data.test_samples")


@dataclass(frozen=True)
class ComparedRun:
    """A run, with the study that it belongs to."""

    study: str  # the name that the output gives it
    root: Path  # the folder of the study's record
    record: RunRecord
    spec: dict[str, Any]  # as this release would store it, with the defaults of later fields
    revision: int  # the version of the numerical methods that computed it

    @cached_property
    def metrics(self) -> dict[str, float]:
        return run_metrics(self.record)

    @property
    def has_network(self) -> bool:
        return "weights" in self.record["files"]

    @property
    def seeds(self) -> tuple[int, int]:
        """The seeds of the network and of the samples. A user's data set has no use for one."""
        data = self.spec["data"]
        return self.spec["network"].get("seed", 0), 0 if data.get("path") else data["seed"]

    def has_same_test_samples(self, other: "ComparedRun") -> bool:
        """Tell whether both have equal test samples, or ones that only round-off can separate."""
        if self.record["hashes"]["data_test"] == other.record["hashes"]["data_test"]:
            return True
        first, second = (
            (problem_hash(run.spec), run.seeds[1], run.metrics["test_samples"])
            for run in (self, other)
        )
        return first == second

    def sample_errors(self, stage: str) -> Array | None:
        """Return each test sample's "nn" or "corrected" error in percent, if its file is there."""
        file = locate_result_file(self.root, self.record["files"]["evaluation"])
        with suppress(DamagedFileError):
            if file.content_hash() == self.record["hashes"]["evaluation"]:
                return 100 * file.arrays(f"test.{stage}")[f"test.{stage}"]
        return None


@dataclass(frozen=True)
class Group:
    """Runs that have the same settings, apart from their seeds."""

    name: str
    runs: list[ComparedRun]

    @property
    def has_network(self) -> bool:
        return self.runs[0].has_network

    @property
    def norm(self) -> str:
        """The norm in which its test errors are measured."""
        return str(self.runs[0].spec["evaluation"].get("norm", "nodal"))

    @cached_property
    def settings(self) -> dict[str, str]:
        """Its settings as text, by dotted name. A seed's entry lists all its values."""
        settings = {
            name: as_text(value)
            for name, value in flatten(self.runs[0].spec).items()
            if value is not None and (self.has_network or not name.startswith(_TRAINING_SETTINGS))
        }
        for position, name in enumerate(_SEEDS):
            if name in settings:
                seeds = sorted({run.seeds[position] for run in self.runs})
                settings[name] = ", ".join(map(str, seeds))
        return settings

    @cached_property
    def by_data_seed(self) -> list[list[ComparedRun]]:
        """The runs that share their samples, for each data seed in order."""
        seeds = sorted({run.seeds[1] for run in self.runs})
        return [[run for run in self.runs if run.seeds[1] == seed] for seed in seeds]

    def values(self, metric: str) -> list[float]:
        """Return the metric of each run that has it."""
        return [run.metrics[metric] for run in self.runs if metric in run.metrics]

    def poses_same_problem(self, other: "Group") -> bool:
        """Tell whether both pose one problem, as they also do if one reads the other's samples."""
        if problem_hash(self.runs[0].spec) == problem_hash(other.runs[0].spec):
            return True
        both_have_samples = self.has_network and other.has_network
        return both_have_samples and any(
            run.has_same_test_samples(other_run) for run in self.runs for other_run in other.runs
        )

    def has_same_test_samples(self, other: "Group") -> bool:
        return len(self.by_data_seed) == len(other.by_data_seed) and all(
            ours[0].has_same_test_samples(theirs[0])
            for ours, theirs in zip(self.by_data_seed, other.by_data_seed, strict=True)
        )


def read_runs(record_files: Sequence[Path]) -> list[ComparedRun]:
    """Return the runs of these records. Studies of the same name are named by their paths."""
    records = {file: read_record(file) for file in record_files}
    name_counts = Counter(record["study"] for record in records.values())
    runs = []
    for file, record in records.items():
        name = record["study"]
        if name_counts[name] > 1:
            name = str(file.parent if file.name == "record.json" else file)
        revisions_and_specs = revision_and_spec_of_runs(record, file.parent)
        if message := outdated_warning(revisions_and_specs):
            warn(f"{name}: {message}")
        for run, (revision, _) in zip(record["runs"], revisions_and_specs, strict=True):
            spec = validate_stored_spec(run["spec"]).model_dump(mode="json")
            runs.append(ComparedRun(name, file.parent, run, spec, revision))
    return runs


def group_by_settings(runs: Sequence[ComparedRun]) -> list[Group]:
    """Group the runs, also across studies. A run that repeats another's seeds is left out.

    Runs of different revisions stay apart, so that a study can be compared across releases.
    """
    members: dict[str, dict[tuple[int, int], ComparedRun]] = {}
    for run in runs:
        key = fingerprint(_hash_without_seeds(run), run.revision)
        first = members.setdefault(key, {}).setdefault(run.seeds, run)
        if first.study != run.study:
            warn(
                f"{run.study} repeats settings and seeds of {first.study}. Such runs are not "
                f"independent, so only those of {first.study} count."
            )
    groups = [list(by_seeds.values()) for by_seeds in members.values()]
    names = [_name_of(group) for group in groups]
    return [
        Group(f"{name}, case {group[0].record['number']}" if names.count(name) > 1 else name, group)
        for name, group in zip(names, groups, strict=True)
    ]


def _hash_without_seeds(run: ComparedRun) -> str:
    """Hash the run's settings. Each seed may start from its own earlier network."""
    spec = _without_seeds(run.spec)
    if start := spec["optimizer"].get("start_from"):
        with suppress(DamagedFileError):  # a record alone does not say what the file held
            earlier = Artifact(run.root / USER_FILES_FOLDER / start).metadata()["spec"]
            spec["optimizer"] = spec["optimizer"] | {"start_from": _without_seeds(earlier)}
    return settings_hash(spec)


def _without_seeds(spec: dict[str, Any]) -> dict[str, Any]:
    return spec | {section: spec[section] | {"seed": 0} for section in ("network", "data")}


def _name_of(runs: list[ComparedRun]) -> str:
    """Name a group by its studies, and by the values that their sweeps gave it."""
    studies = " + ".join(dict.fromkeys(run.study for run in runs))
    labels = [
        as_text(value) if name == "variant" else f"{name.rpartition('.')[2]}={as_text(value)}"
        for name, value in runs[0].record["labels"].items()
        if name not in _SEEDS
    ]
    return f"{studies} ({', '.join(labels)})" if labels else studies
