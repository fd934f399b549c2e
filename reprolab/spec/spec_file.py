"""Reads a spec (a study's YAML file) into validated cases, before anything is computed.

A spec's `sweep` lists several values for some fields, and each combination of them is a *case*. A
spec without a sweep has one case. The mistakes of all cases (*faults*) are reported together, each
with its file, line and field.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reprolab.errors import InputError, SetupWarning, warn
from reprolab.spec.checks import Survey, cross_check
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.model import Spec, full_spec_model
from reprolab.spec.parsing.document import Entry
from reprolab.spec.parsing.overrides import apply_setting, complete_out_of_distribution, read_spec
from reprolab.spec.parsing.sweep import expand_sweep
from reprolab.spec.parsing.validation import SpecFault, file_fields, validate_sections
from reprolab.spec.sections.geometry import Geometry
from reprolab.spec.sections.network import with_default_optimizer

# Summarizes a geometry's mesh for the checks. The caller supplies it, since reading meshes belongs
# to a higher layer.
type Outliner = Callable[[Geometry], Outline]
# Finds the faults that only the mesh itself shows, in a spec that has no others.
type MeshCheck = Callable[[Spec], Iterable[SpecFault]]

# A choice of about one screen of messages.
_MAX_FAULTS_SHOWN = 50
# The titles of cases use these symbols: the sizes of a neural network's reduced bases for the PDE's
# inputs m and its solution u, and the number of training samples.
_SYMBOLS = {"network.input_rank": "r_m", "network.output_rank": "r_u", "data.samples": "N"}


@dataclass(frozen=True)
class Case:
    """One combination of a sweep's values, with the complete settings that result."""

    number: int  # from 1
    labels: dict[str, Any]  # the value of each swept field, by its dotted name
    spec: Spec

    @property
    def title(self) -> str:
        """The swept values with short names, as in "gamma=0.2 N=64"."""
        short_names = _short_field_names(list(self.labels))
        return " ".join(f"{short_names[key]}={value}" for key, value in self.labels.items())

    @property
    def full_title(self) -> str:
        """The swept values with full names, as in "prior.gamma=0.2, data.samples=64"."""
        return ", ".join(f"{key}={value}" for key, value in self.labels.items())


@dataclass(frozen=True)
class StudySpec:
    """A spec file after validation: all its cases, and the files that they came from."""

    name: str  # the stem of the file's name
    path: Path
    settings: tuple[str, ...]  # the `--set key=value` overrides
    cases: tuple[Case, ...]
    spec_files: tuple[Path, ...]  # this file, and those that it inherits from by `extends`
    # The original files that the user's Python scripts read. This is filled in once they have been
    # copied into the study's results.
    python_reads: frozenset[Path] = frozenset()
    # Warnings about the spec's text, which no stored result can hold. The verdict repeats them.
    warnings: tuple[str, ...] = ()

    @property
    def user_files(self) -> set[Path]:
        """The files that any case names, such as meshes, data sets and Python scripts."""
        return {path for case in self.cases for path in case.spec.files.values()}


def _short_field_names(keys: list[str]) -> dict[str, str]:
    """Shorten each dotted name to its symbol or last word, unless that is ambiguous or an index."""
    words = [_SYMBOLS.get(key) or key.rpartition(".")[2] for key in keys]
    return {
        key: word if words.count(word) == 1 and not word.isdecimal() else key
        for key, word in zip(keys, words, strict=True)
    }


def read_study_spec(
    path: Path, settings: Sequence[str], outline_of: Outliner, survey: Survey, check_mesh: MeshCheck
) -> StudySpec:
    """Read a spec file with its `--set` overrides, or raise an `InputError` with all its faults.

    `survey` opens a stored data set, if the spec names one, and reports what it holds.
    """
    faults: list[str] = []
    warnings: list[str] = []
    spec_files: list[Path] = []
    root = read_spec(path, faults, spec_files)  # returns the YAML tree, and appends to both lists
    for setting in settings:
        root = apply_setting(root, setting, faults)
    cases: list[Case] = []
    seen_specs: set[str] = set()
    for number, (labels, entry) in enumerate(expand_sweep(root, faults), 1):
        warnings += _overridden_settings(root, entry)
        spec = _validate_case(entry, faults, warnings, outline_of, survey, check_mesh)
        if spec is None:
            continue
        cases.append(Case(number, labels, spec))
        serialized = spec.model_dump_json()
        if serialized in seen_specs:
            place = root.nearest(["sweep"]).place
            faults.append(f"{place}: sweep: gives the same case twice; is a value repeated?")
        seen_specs.add(serialized)
    distinct_warnings = tuple(dict.fromkeys(warnings))
    for message in distinct_warnings:
        warn(message, SetupWarning)
    if faults:
        raise InputError(_join_faults(faults))
    if path.stem in (".", ".."):
        raise InputError(f"{path}: the file's stem names the study, and '{path.stem}' is no name")
    return StudySpec(
        path.stem,
        path,
        tuple(settings),
        tuple(cases),
        tuple(spec_files),
        warnings=distinct_warnings,
    )


def _overridden_settings(root: Entry, case: Entry) -> list[str]:
    """Return a warning for each value of `--set` that a variant of the sweep has replaced."""
    if not root.children:
        is_lost = root.place.startswith("--set") and case.to_python() != root.to_python()
        advice = "a variant of the sweep replaces this value or its section, so it has no effect"
        return [f"{root.place}: {advice} in that variant."] if is_lost else []
    return [
        warning
        for key, entry in root.children.items()
        if key != "sweep"
        for warning in _overridden_settings(entry, case.child(key))
    ]


def _join_faults(faults: list[str]) -> str:
    lines = list(dict.fromkeys(faults))  # Many cases may have the same fault.
    omitted = len(lines) - _MAX_FAULTS_SHOWN
    if omitted > 0:
        lines[_MAX_FAULTS_SHOWN:] = [f"and {omitted} more"]
    return "\n".join(lines)


def _validate_case(
    entry: Entry,
    faults: list[str],
    warnings: list[str],
    outline_of: Outliner,
    survey: Survey,
    check_mesh: MeshCheck,
) -> Spec | None:
    """Return the spec of one case, or add its mistakes to `faults` and return None.

    `entry` is the case's YAML tree. Each of its values knows its `place`: the file and the line.
    `nearest` finds the value at a path of keys, or else its closest ancestor.
    """
    # Out-of-distribution test samples inherit the input settings that they do not override.
    entry = complete_out_of_distribution(entry)
    values = entry.to_python()
    # A path is relative to the file in which it is written, which may be an extended spec.
    for name, section in values.items():
        for key in file_fields(name):
            if isinstance(section, dict) and isinstance(section.get(key), str):
                path = entry.nearest([name, key]).folder / section[key]
                # Results are also found from the lab, which is the working folder.
                is_from_lab = key == "start_from" and not os.path.exists(path)
                section[key] = Path(section[key]) if is_from_lab else path
    sections, case_faults, case_warnings = validate_sections(with_default_optimizer(values))
    warnings += case_warnings
    case_faults += cross_check(sections, outline_of, survey)
    spec = full_spec_model().model_construct(**sections)
    case_faults = case_faults or list(check_mesh(spec))
    for location, cause in case_faults:
        faults.append(f"{entry.nearest(location).place}: {'.'.join(map(str, location))}: {cause}")
    return None if case_faults else spec
