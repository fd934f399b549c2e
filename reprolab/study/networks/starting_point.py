"""Find the earlier network that `optimizer.start_from` names, and make it an input of the study.

Weights have a meaning only together with the encoders (means, scales and bases) that they were
trained with, so a training inherits both. The field's value passes through three forms:

1. The user writes a results folder, or one network's file in it.
2. `with_earlier_networks` chooses a network's file for each case, and checks that it fits.
3. `starting_point` copies what training needs from it into a new file, the *starting point*.

The study stores the starting point and names its results by that file's hash, as for a mesh. The
file holds no timings, so an earlier study that is computed again with equal weights changes
nothing. It lists the samples that the weights have seen, by the hashes of their inputs.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.artifact import Artifact, array_hash
from reprolab.base.files import fingerprint
from reprolab.base.machine import scratch_folder
from reprolab.errors import DamagedFileError, InputError, warn
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh
from reprolab.spec.model import Spec, as_text, flatten, problem_hash, validate_stored_spec
from reprolab.spec.spec_file import Case, StudySpec
from reprolab.study.networks.index import INDEX_FILE, StoredNetwork, read_index
from reprolab.study.plan import TrainedCase, make_plans
from reprolab.study.samples.sample_sets import SampleSet

# The arrays of a starting point that hold the hashes of the samples which its weights have seen.
SEEN_IN_TRAINING = "seen.training"
SEEN_IN_VALIDATION = "seen.validation"
_INPUT_HASH_LENGTH = 16  # a sample's hash is that of its inputs, followed by that of its solution
# These settings may differ from the earlier network's. They only seed it, make its bases or correct
# it, or belong to a user's module, whose weights are compared when they are loaded.
_BASIS_FIELDS = ("basis_samples", "enrichment")
_MODULE_FIELDS = ("path", "function", "parameters")
_FREE_NETWORK_FIELDS = {"seed", "reduced_corrector", *_BASIS_FIELDS, *_MODULE_FIELDS}
_FREE_GEOMETRY_FIELDS = {"boundaries", "regions"}  # they only name parts of the mesh
# The sections that determine a network. The others may change without changing a starting point.
_TRAINING_SECTIONS = Spec.model_fields.keys() - {"evaluation"}


@dataclass(frozen=True)
class _Candidate:
    file: Artifact
    settings: dict[str, Any]  # its spec as JSON values
    validation_error: float


def with_earlier_networks(study: StudySpec, trains: bool) -> StudySpec:
    """Return the study with a network's file in each `start_from`, or None where none is needed."""
    cases = []
    for case in study.cases:
        spec = case.spec
        if spec.optimizer.start_from and trains and spec.has_network:
            try:
                earlier = _choose(case, _candidates(spec.optimizer.start_from, study.name))
            except (InputError, DamagedFileError) as error:
                raise InputError(f"{study.path}: optimizer.start_from: {error}") from None
            _warn_of_other_settings(earlier, spec)
            spec = _with_start(_with_ranks_of(earlier, spec), earlier.file.path)
        elif spec.optimizer.start_from:
            spec = _with_start(spec, None)
        cases.append(replace(case, spec=spec))
    return replace(study, cases=tuple(cases))


def with_starting_points(study: StudySpec) -> StudySpec:
    """Return the study with a starting point in place of each earlier network's file."""
    files = {case.spec.optimizer.start_from for case in study.cases}
    points = {path: starting_point(Artifact(path)).path for path in files if path}
    cases = [
        replace(case, spec=_with_start(case.spec, points[path]))
        if (path := case.spec.optimizer.start_from)
        else case
        for case in study.cases
    ]
    return replace(study, cases=tuple(cases))


def starting_point(network: Artifact) -> Artifact:
    """Return a file with the encoders, the weights and the seen samples of a study's network."""
    metadata = network.metadata()
    if "layout" in metadata:  # it is a starting point already
        return network
    root = _results_folder_of(network.path)
    stored = next(case for case in _networks_of(root) if case.network.path == network.path)
    arrays = network.arrays()
    del arrays["curve"]
    seen = _seen_samples(stored, root)
    settings = stored.spec.portable()
    settings["network"].pop("reduced_corrector", None)  # it has no effect on the weights
    facts = {
        "spec": {name: settings[name] for name in settings if name in _TRAINING_SECTIONS},
        "validation_error": metadata["validation_error"],
        "layout": layout_hash(Layout(stored.spec, Mesh.load(stored.mesh))),
    }
    arrays |= {name: np.array(sorted(hashes), dtype=str) for name, hashes in seen.items()}
    key = fingerprint(facts, [array_hash(array) for array in arrays.values()])
    copy = Artifact(scratch_folder() / key / network.path.name)
    if not copy.path.exists():
        copy.write(arrays, facts)
    return copy


def layout_hash(layout: Layout) -> str:
    """Return a hash of what each entry in a row of inputs or of states stands for."""
    return fingerprint(
        [
            [field.name, field.components, field.times, array_hash(field.points)]
            for field in (*layout.inputs, *layout.states)
        ]
    )


def input_hashes(samples: SampleSet, count: int) -> list[str]:
    """Return the hash of the inputs of each of the first `count` samples."""
    return [digest[:_INPUT_HASH_LENGTH] for digest in samples.metadata_by_sample("hash", count)]


def _seen_samples(stored: StoredNetwork, root: Path) -> dict[str, set[str]]:
    # The files of samples depend on all the cases, which share them.
    study = StudySpec(root.name, root, (), tuple(read_index(root)), ())
    (plan,) = (plan for plan in make_plans(study, root) if plan.number == stored.number)
    assert isinstance(plan, TrainedCase)
    data = stored.spec.data
    try:
        hashes = input_hashes(plan.training, data.samples)
    except DamagedFileError as error:
        raise InputError(
            f"optimizer.start_from: {error}. The earlier samples are needed to keep them out of "
            "this study's test set. Run the earlier study again"
        ) from None
    seen = {
        SEEN_IN_TRAINING: set(hashes[: data.training_rows]),
        SEEN_IN_VALIDATION: set(hashes[data.training_rows :]),
    }
    if start := stored.spec.optimizer.start_from:  # the earlier network had a start of its own
        for name, inherited in Artifact(start).arrays(*seen).items():
            seen[name].update(inherited.tolist())
    return seen


def _results_folder_of(file: Path) -> Path:
    return next((each for each in file.parents if (each / INDEX_FILE).is_file()), file.parent)


def _networks_of(root: Path) -> list[StoredNetwork]:
    return [case for case in read_index(root) if isinstance(case, StoredNetwork)]


def _candidates(path: Path, study_name: str) -> list[_Candidate]:
    """Return the networks that a value of `start_from` may stand for."""
    if not os.path.exists(path):
        folder = Path("results", path.name)
        advice = f"Did you mean {folder}?" if folder.is_dir() else "Run that study first"
        raise InputError(f"no such results folder: {path}. {advice}")
    path = path.resolve()
    if path.is_file() and "layout" in Artifact(path).metadata():  # a study's stored starting point
        metadata = Artifact(path).metadata()
        return [_Candidate(Artifact(path), metadata["spec"], metadata["validation_error"])]
    root = path if path.is_dir() else _results_folder_of(path)
    if root == Path("results", study_name).resolve():
        raise InputError(
            "a study cannot start from its own results, which each run would change. Copy the spec "
            "under another name"
        )
    cases = [case for case in _networks_of(root) if path in (root, case.network.path)]
    if not cases:
        raise InputError(f"{path} holds no trained network of a study")
    return [
        _Candidate(case.network, case.spec.portable(), case.network.metadata()["validation_error"])
        for case in cases
    ]


def _choose(case: Case, candidates: list[_Candidate]) -> _Candidate:
    """Choose among the networks that fit: by settings, problem, swept values and validation."""
    settings = _with_start(case.spec, None).portable()
    differences = [_differences(candidate, case.spec, settings) for candidate in candidates]
    fitting = [each for each, found in zip(candidates, differences, strict=True) if not found]
    if not fitting:
        fewest = min(differences, key=len)
        raise InputError(
            "the earlier weights and bases need the same mesh and the same network, but "
            + "; ".join(fewest)
        )
    for names in (_MODULE_FIELDS, _BASIS_FIELDS):
        fitting = [each for each in fitting if not _changed(each, settings, names)] or fitting
    problem = problem_hash(settings)
    fitting = [each for each in fitting if problem_hash(each.settings) == problem] or fitting
    values = flatten(settings)
    for key in case.labels:  # so that, say, each seed continues the earlier network of that seed
        alike = [each for each in fitting if flatten(each.settings).get(key) == values.get(key)]
        fitting = alike or fitting
    if len({problem_hash(each.settings) for each in fitting}) > 1:
        raise InputError(
            "the earlier networks solve different problems, so their errors do not compare. Name "
            f"the file of one, such as {os.path.relpath(fitting[0].file.path)}. The index.json "
            "beside it lists them"
        )
    return min(fitting, key=lambda candidate: candidate.validation_error)


def _changed(earlier: _Candidate, settings: dict[str, Any], names: Iterable[str]) -> list[str]:
    """Return those of these fields of `network` whose value is not the earlier network's."""
    there, here = earlier.settings["network"], settings["network"]
    return [f"network.{name}" for name in names if there.get(name) != here.get(name)]


def _warn_of_other_settings(earlier: _Candidate, spec: Spec) -> None:
    settings = _with_start(spec, None).portable()
    if changed := _changed(earlier, settings, ("function", "parameters")):
        warn(
            f"optimizer.start_from: the earlier network differs in {' and '.join(changed)}, so its "
            "weights may mean something else in this module."
        )
    given = [name for name in _BASIS_FIELDS if name in spec.network.model_fields_set]
    for name in _changed(earlier, settings, given):
        warn(f"{name} has no effect, because optimizer.start_from inherits the earlier bases.")


def _differences(earlier: _Candidate, spec: Spec, settings: dict[str, Any]) -> list[str]:
    """Describe each setting that keeps the earlier weights from fitting this spec."""
    earlier_spec = validate_stored_spec(earlier.settings)
    # Unlike a dump, these hold the fields that have their defaults too.
    sections = {
        "network": (dict(earlier_spec.network), dict(_with_ranks_of(earlier, spec).network)),
        "geometry": (earlier.settings["geometry"], settings["geometry"]),
    }
    found = []
    for section, (there, here) in sections.items():
        names = ["kind"] if there.get("kind") != here.get("kind") else list(there | here)
        free = _FREE_NETWORK_FIELDS if section == "network" else _FREE_GEOMETRY_FIELDS
        found += [
            f"{section}.{name} is {as_text(there.get(name))} there and "
            f"{as_text(here.get(name))} here"
            for name in names
            if name not in free and there.get(name) != here.get(name)
        ]
    return found


def _with_ranks_of(earlier: _Candidate, spec: Spec) -> Spec:
    """Take over the sizes of the bases that the user has left out."""
    network = spec.network
    earlier_ranks = validate_stored_spec(earlier.settings).network.ranks
    ranks = {
        name: rank
        for name, rank in earlier_ranks.items()
        if name in network.ranks and name not in network.model_fields_set
    }
    return spec.model_copy(update={"network": network.model_copy(update=ranks)})


def _with_start(spec: Spec, path: Path | None) -> Spec:
    optimizer = spec.optimizer.model_copy(update={"start_from": path})
    return spec.model_copy(update={"optimizer": optimizer})
