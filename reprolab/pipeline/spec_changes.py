"""How a spec file, and the files that it names or reads, differ from a study's record."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from reprolab.base.files import file_hash
from reprolab.base.manifest import read_manifest
from reprolab.base.user_files import is_intact_copy, portable_name
from reprolab.errors import InputError, quietly
from reprolab.pipeline.comparison import changes
from reprolab.spec.model import Spec, precedence, read_stored
from reprolab.study.loading import load_study
from reprolab.study.plan import USER_FILES
from reprolab.study.python_inputs import with_snapshots
from reprolab.study.record import Record


def spec_changes(spec_file: Path, record: Record, root: Path) -> list[str]:
    """Describe each difference. Comments and layout make none, as the resolved specs count."""
    try:
        with quietly():
            study = load_study(spec_file, record["source"]["settings"])
            tracked = with_snapshots(study)
    except InputError as error:
        return [f"it can no longer be run: {line}" for line in str(error).splitlines()]

    runs, found = record["runs"], []
    if len(runs) != len(study.cases):
        found.append(f"the number of cases: {len(runs)} -> {len(study.cases)}")
    for run, plain, case in zip(runs, study.cases, tracked.cases, strict=False):
        recorded, spec = Spec.from_portable(run["spec"], root / USER_FILES), case.spec
        for section, script in plain.spec.python_files.items():
            copy = recorded.python_files.get(section)
            if copy and not read_manifest(copy) and copy.parent.name == file_hash(script):
                spec = spec.with_python_file(section, script)  # its reads were not recorded
        found += _setting_changes(recorded, spec)
        found += _file_changes(recorded, spec)
    return list(dict.fromkeys(found))


def _setting_changes(recorded: Spec, spec: Spec) -> Iterator[str]:
    def settings(one: Spec) -> dict[str, Any]:
        values = one.with_files(lambda path: Path(path.name)).model_dump(mode="json")
        return read_stored(values).model_dump(mode="json")

    before, after = settings(recorded), settings(spec)
    yield from changes(before, after)
    old, new = precedence(before), precedence(after)
    if old != new and sorted(old) == sorted(new):
        yield f"the order of Dirichlet values, states and inputs: {old} -> {new}"


def _file_changes(recorded: Spec, spec: Spec) -> Iterator[str]:
    for field, path in spec.files.items():
        copy = recorded.files.get(field)
        if copy is None or portable_name(path).parent.name == copy.parent.name:
            continue
        if field not in spec.python_files:
            yield f"{path.name} has changed"
        else:
            yield from list(_python_changes(copy, path)) or [
                f"{path.name}, or a file that it reads, has changed or moved"
            ]


def _python_changes(stored: Path, snapshot: Path) -> Iterator[str]:
    if not is_intact_copy(stored):
        return
    if file_hash(stored) != file_hash(snapshot):
        yield f"{snapshot.name} has changed"
    before, after = _reads(stored), _reads(snapshot)
    for name in before | after:
        if name not in after:
            yield f"{snapshot.name} no longer finds or reads {name}"
        elif name not in before:
            yield f"{snapshot.name} now finds or reads {name}"
        elif before[name] != after[name]:
            yield f"{name}, which {snapshot.name} reads, has changed"


def _reads(copy: Path) -> dict[str, str | None]:
    return manifest.entries if (manifest := read_manifest(copy)) else {}
