"""`reprolab export`: write a study's network or its samples for use without reprolab.

A study has one case for each combination of the values that its sweep varies. The record of a
finished study, `record.json`, has a run for each case.
"""

import json
from collections.abc import Sequence
from pathlib import Path

from reprolab.base.text import format_bytes
from reprolab.errors import InputError, warn
from reprolab.fields.layout import Layout
from reprolab.spec.model import problem_hash
from reprolab.study.exporting.description import format_batch_shape
from reprolab.study.networks.index import select_network
from reprolab.study.records.locating import finished_record_file, results_folder
from reprolab.study.records.record import (
    RECORD_FILE,
    RunRecord,
    StudyRecord,
    read_record,
    revision_and_spec_of_runs,
    run_metrics,
)
from reprolab.study.revisions import outdated_warning

_DATA_SUFFIXES = (".h5", ".hdf5")


def main(results: str, model: Path | None, data: Path | None, number: int | None) -> None:
    """Write the `model` file, the `data` file or both, for the case of this `number`.

    The default is the case whose network has the least validation error.
    """
    if not (model or data):
        raise InputError("Say what to write: --model a.onnx, --model a.pt2 or --data a.h5")
    if data and data.suffix not in _DATA_SUFFIXES:
        raise InputError(f"{data}: the data's name must end in {' or '.join(_DATA_SUFFIXES)}")
    root = results_folder(results)
    if data:  # Any mistake is found before either file is written.
        record = _finished_record(root)
        run = _select_run(record, number, root)
        _refuse_to_overwrite_data_set(record["runs"], data)
    if model:
        _write_model(root, number, model)
    if data:
        _write_data(root, record, run, data)


def _write_model(root: Path, number: int | None, path: Path) -> None:
    from reprolab.study.exporting.formats import format_for  # these two import torch
    from reprolab.study.exporting.model import export_model

    file_format = format_for(path)
    stored = select_network(root, number)
    layout, difference = export_model(stored, root.resolve().name, file_format, path)
    print(f"Wrote {_with_size(path)}: network {stored.number} ({stored.spec.network.kind}).")
    _print_fields(layout)
    print(
        f"On trial inputs, it differs from the study's network by at most {difference:.1e} of the "
        "states' variation.\nIts predictions are uncorrected, and have no error estimate."
    )
    if stored.reduced_corrector:
        print(
            "The file lacks the reduced corrector, which needs the finite element residual. The "
            "study's MLflow model has it."
        )


def _write_data(root: Path, record: StudyRecord, run: RunRecord, path: Path) -> None:
    from reprolab.study.exporting.data import export_data  # it imports h5py

    revision_and_spec = revision_and_spec_of_runs(record, root)[record["runs"].index(run)]
    if message := outdated_warning([revision_and_spec], ("mesh", "data")):
        warn(f"{root}: {message}")
    written = export_data(root, record, run, path)
    counts = written.counts
    listed = ", ".join(f"{count:,} in {name}/" for name, count in counts.items())
    print(f"Wrote {_with_size(path)}: the samples of case {run['number']}, with {listed}.")
    if written.failed_count:
        print(f"It leaves out {written.failed_count:,} sample(s) for which no solution was found.")
    _print_fields(written.layout)
    section = {
        "path": str(path),
        "samples": counts["train"] + counts["validation"],
        "test_samples": counts["test"],
        "arrays": written.view_names,
    }
    print(f"A spec reads it with:\n  data: {json.dumps(section, ensure_ascii=False)}")


def _finished_record(root: Path) -> StudyRecord:
    if not (root / RECORD_FILE).is_file():
        raise InputError(
            f"{root}: --data needs a finished study, so run it to the end. If only its samples "
            "matter, `network: {kind: linear}` trains in no time."
        )
    return read_record(finished_record_file(root))


def _select_run(record: StudyRecord, number: int | None, root: Path) -> RunRecord:
    runs = [run for run in record["runs"] if number in (None, run["number"])]
    if not runs:
        raise InputError(f"{root}: has no case {number}; they go from 1 to {len(record['runs'])}")
    runs = [run for run in runs if run["data"]]
    if not runs:
        raise InputError(
            f"{root}: has no samples{f' in case {number}' if number else ''}, because they are "
            "stored only for a network. To get some, run it with `network: {kind: linear}`."
        )
    best = min(runs, key=lambda run: run_metrics(run)["validation_mean"])
    if len({problem_hash(run["spec"]) for run in runs}) > 1:
        warn(
            f"{root}: its cases pose different problems. These are the samples of case "
            f"{best['number']}; give --number to choose."
        )
    return best


def _refuse_to_overwrite_data_set(runs: Sequence[RunRecord], path: Path) -> None:
    """Protect the user's own data set, of which the study stores only the name and some samples."""
    sources = {Path(run["spec"]["data"].get("path") or "").name for run in runs}
    if path.name in sources and path.exists():
        raise InputError(
            f"{path}: has the name of the data set that the study reads; choose another"
        )


def _print_fields(layout: Layout) -> None:
    for title, fields in (("Inputs", layout.inputs), ("States", layout.states)):
        shapes = ", ".join(f"{field.name} {format_batch_shape(field)}" for field in fields)
        print(f"  {title}: {shapes}")


def _with_size(path: Path) -> str:
    return f"{path} ({format_bytes(path.stat().st_size)})"
