"""Make the files that a user's Python code reads into tracked inputs of the study.

In a spec (a study's YAML settings), the `problem` section may name a script that defines a weak
form, the `network` section one that builds a torch module, and the `optimizer` section a loss and
callbacks. A script may read data files and import the user's other modules, and only running it
shows which. A snapshot is a copy of the script and of all that it read, with a manifest that lists
those files.

A study has a case, with its own spec, for each combination of the settings that it varies. The
functions here point the spec of each case at such a snapshot in place of the script.
Result files are named by hashes of the settings, so a change in any file that the script reads then
gives new results.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from reprolab.base.files import file_hash
from reprolab.base.manifest import read_manifest
from reprolab.base.snapshots import take_snapshot
from reprolab.base.user_files import is_intact_copy, is_unchanged
from reprolab.errors import ignore_warnings
from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.spec.model import Spec
from reprolab.spec.sections.network import PythonNetwork
from reprolab.spec.spec_file import StudySpec
from reprolab.study.meshes import mesh_for
from reprolab.study.networks.starting_point import with_starting_points

# The settings that a script can learn from its arguments, as a pydantic `include` filter. Cases
# that agree in these and in the script's own section make it read the same files.
_SETTINGS_SEEN_BY_SCRIPTS: dict[str, Any] = {
    **dict.fromkeys(("geometry", "problem", "time", "prior", "inputs", "correlation"), True),
    "data": {"at"},  # whether stored inputs have their values at nodes or in cells
}


def with_snapshots(study: StudySpec) -> StudySpec:
    """Run the user's scripts, and return the study with their snapshots in their place.

    A script runs once for each case that calls it differently. The study's `python_reads` gains the
    paths of the scripts and of the original files that they read. An earlier network to start
    from is replaced by a copy too.
    """
    study = with_starting_points(study)
    snapshots: dict[str, Path] = {}
    paths_read = set(study.python_reads)
    cases = []
    for case in study.cases:
        spec = case.spec
        for section, script in case.spec.python_files.items():
            if read_manifest(script):  # it is a snapshot already
                continue
            key = _trial_key(spec, section)
            if key not in snapshots:
                snapshots[key] = _SNAPSHOT_FUNCTIONS[section](spec)
            spec = spec.with_python_file(section, snapshots[key])
            paths_read.add(script)
            if manifest := read_manifest(snapshots[key]):
                # `originals` maps the path of each file that the script used to its hash. A path
                # without a hash was only looked for or listed, and not read.
                originals = manifest.originals(script)
                paths_read.update(path for path, digest in originals.items() if digest)
        cases.append(replace(case, spec=spec))
    return replace(study, cases=tuple(cases), python_reads=frozenset(paths_read))


def with_stored_snapshots(study: StudySpec, stored_specs: Sequence[Spec]) -> StudySpec:
    """Without running any script, use the snapshots of an earlier run that are still current."""
    study = with_starting_points(study)
    is_current = cache(_is_snapshot_current)

    def with_stored_snapshot(spec: Spec, section: str, candidates: Sequence[Spec]) -> Spec:
        for stored_spec in candidates:
            snapshot = stored_spec.python_files.get(section)
            if snapshot and is_current(snapshot, spec.python_files[section]):
                updated = spec.with_python_file(section, snapshot)
                # The optimizer's files are not sections, and what they read depends on no setting.
                if getattr(updated, section, None) == getattr(stored_spec, section, None):
                    return updated
        return spec

    cases = []
    for position, case in enumerate(study.cases):
        # The stored case at the same position is the likeliest match, so it is tried first.
        candidates = [*stored_specs[position : position + 1], *stored_specs]
        spec = case.spec
        for section in case.spec.python_files:
            spec = with_stored_snapshot(spec, section, candidates)
        cases.append(replace(case, spec=spec))
    return replace(study, cases=tuple(cases))


def _trial_key(spec: Spec, section: str) -> str:
    """Return a key that cases share if this script reads the same files in them."""
    if section.startswith("optimizer."):  # these are loaded without arguments
        return f"{section} {spec.python_files[section]}"
    return spec.model_dump_json(include=_SETTINGS_SEEN_BY_SCRIPTS | {section: True})


def take_form_snapshot(spec: Spec) -> Path:
    """Run the script that defines the spec's weak form, and return the path of its snapshot."""
    from reprolab.fem import build_weak_form

    with ignore_warnings():
        # `mesh_for` also refines the mesh. Adaptive refinement itself needs the form, so in that
        # case the script is run on the unrefined mesh.
        mesh = build_mesh(spec.geometry) if spec.geometry.adaptive else mesh_for(spec)
        layout = Layout(spec, mesh)
    return take_snapshot(
        spec.python_files["problem"],
        lambda path: build_weak_form(spec.with_python_file("problem", path), layout),
    )


class _MeshNeeded(Exception):
    """The user's function asks for the mesh, which has not been built."""


def _network_snapshot(spec: Spec) -> Path:
    """Build the user's torch module, call it on dummy inputs, and return its snapshot's path."""
    from reprolab.operators.kinds.python import run_trial

    settings = spec.section(PythonNetwork)

    def snapshot_with(layout: Layout | None) -> Path:
        sizes = settings.input_rank, settings.output_rank
        if layout and not settings.reduced:  # the module maps nodal values, and not coefficients
            sizes = layout.inputs.size, layout.states.size

        def trial(path: Path) -> None:
            if not run_trial(settings.model_copy(update={"path": path}), *sizes, layout):
                raise _MeshNeeded

        return take_snapshot(settings.path, trial)

    # A mesh may take long to build. That must happen outside a trial, which records all reading.
    if settings.reduced:
        with suppress(_MeshNeeded):
            return snapshot_with(None)
    with ignore_warnings():
        layout = Layout(spec, mesh_for(spec))
    return snapshot_with(layout)


def _loss_snapshot(spec: Spec) -> Path:
    from reprolab.operators.training.user_loss import UserLoss

    return take_snapshot(spec.python_files["optimizer.loss"], UserLoss)


def _callbacks_snapshot(spec: Spec) -> Path:
    from reprolab.operators.training.user_callbacks import UserCallbacks

    return take_snapshot(spec.python_files["optimizer.callbacks"], UserCallbacks)


_SNAPSHOT_FUNCTIONS: dict[str, Callable[[Spec], Path]] = {
    "problem": take_form_snapshot,
    "network": _network_snapshot,
    "optimizer.loss": _loss_snapshot,
    "optimizer.callbacks": _callbacks_snapshot,
}


def _is_snapshot_current(snapshot: Path, script: Path) -> bool:
    """Tell whether the snapshot is intact, and neither the script nor what it read has changed."""
    if snapshot.name != script.name or not is_intact_copy(snapshot):
        return False
    if file_hash(snapshot) != file_hash(script):
        return False
    manifest = read_manifest(snapshot)
    originals = manifest.originals(script) if manifest else {}
    return all(is_unchanged(path, digest) for path, digest in originals.items())
