"""Write the samples of one case of a finished study to an HDF5 file.

    train/, validation/, test/    each has m (the inputs), u (the states) and index
    out_of_distribution/          the same, if the study has such samples
    points, cells, times          the mesh, and the saved times of a transient problem
    fields/<name>/                where each input and state has its values
    <name>                        a view of a field's samples, in the order that `data.path` reads

If a problem has several inputs, `m` is a group with a dataset for each, and likewise `u`. `index`
has each sample's number in its random sequence, in which a failed solve leaves a gap. With a
morph, each group also has its samples' own vertices, as `moved.coordinates`.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import atomic_write
from reprolab.errors import DamagedFileError
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.fields.layout import Layout
from reprolab.fields.moved import moved_coordinates
from reprolab.mesh import Mesh
from reprolab.spec.model import Spec
from reprolab.study.exporting.description import Description, describe_layout
from reprolab.study.networks.index import locate_result_file
from reprolab.study.plan import USER_FILES_FOLDER
from reprolab.study.records.record import RunRecord, StudyRecord
from reprolab.study.samples.sample_sets import CHUNK_ROWS

_ABOUT = (
    "Finite element solutions u of a PDE for inputs m, with the samples along the first axis. "
    "Train on train/, choose settings on validation/, and report errors on test/. If there are "
    "several inputs or states, m or u is a group with a dataset for each."
)


@dataclass(frozen=True)
class ExportedData:
    """What a written file holds."""

    layout: Layout
    counts: dict[str, int]  # the number of samples in each group, such as "train"
    failed_count: int  # the samples that were left out
    view_names: dict[str, str]  # the dataset that `data.path` can read, by the field's name


@dataclass(frozen=True)
class _Split:
    """A range of the samples of one stored set, which are in files of `CHUNK_ROWS` samples."""

    files: list[Artifact]
    indices: range

    def solved_rows(self) -> Iterator[tuple[Artifact, Array, Array]]:
        """Yield each file, its rows that are solved and in the range, and those rows' indices."""
        for position, file in enumerate(self.files):
            start = position * CHUNK_ROWS
            samples = enumerate(file.metadata()["samples"], start)
            indices = [i for i, sample in samples if i in self.indices and "failure" not in sample]
            if indices:
                yield file, np.array(indices) - start, np.array(indices)


def export_data(root: Path, record: StudyRecord, run: RunRecord, path: Path) -> ExportedData:
    """Write the samples of this run of the study in `root`, reading one stored file at a time."""
    spec = Spec.from_portable(run["spec"], root / USER_FILES_FOLDER)
    layout = Layout(spec, Mesh.load(locate_result_file(root, run["files"]["mesh"])))
    splits = _splits(root, record, run, spec.data.training_rows)
    with atomic_write(path) as temporary, h5py.File(temporary, "w") as file:
        origin = {"about": _ABOUT, "study": record["study"], "spec": json.dumps(run["spec"])}
        _write_description(file, origin | describe_layout(layout))
        counts = {
            name: _write_split(file.create_group(name), split, layout)
            for name, split in splits.items()
        }
        view_names = {
            field.name: _write_view(file, _dataset_name(symbol, field, fields), field)
            for symbol, fields in (("m", layout.inputs), ("u", layout.states))
            for field in fields
        }
    failed_count = sum(len(split.indices) for split in splits.values()) - sum(counts.values())
    return ExportedData(layout, counts, failed_count, view_names)


def _splits(root: Path, record: StudyRecord, run: RunRecord, train_count: int) -> dict[str, _Split]:
    def split(stream: str, start: int = 0, stop: int | None = None) -> _Split:
        stored = run["data"][stream]
        prefix = f"{stored['folder']}/{stream}-"
        names = sorted(name for name in record["chunks"] if name.startswith(prefix))
        names = names[: -(-stored["rows"] // CHUNK_ROWS)]  # other cases may use further files
        files = [locate_result_file(root, name) for name in names]
        for name, file in zip(names, files, strict=True):
            if file.content_hash() != record["chunks"][name]:
                raise DamagedFileError(f"{file.path}: has changed since the study finished")
        return _Split(files, range(start, stop or stored["rows"]))

    splits = {
        "train": split("train", stop=train_count),
        "validation": split("train", start=train_count),
        "test": split("test"),
    }
    if "shifted" in run["data"]:
        splits["out_of_distribution"] = split("shifted")
    return splits


def _write_description(group: h5py.Group, description: Description) -> None:
    for name, value in description.items():
        if isinstance(value, dict):
            _write_description(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group[name] = value
        else:
            group.attrs[name] = value


def _dataset_name(symbol: str, field: Field, fields: FieldSet) -> str:
    return symbol if len(fields) == 1 else f"{symbol}/{field.name}"


def _write_split(group: h5py.Group, split: _Split, layout: Layout) -> int:
    """Write the split's solved samples, and return their number."""
    blocks = list(split.solved_rows())
    group["index"] = np.array([index for _, _, indices in blocks for index in indices], np.int64)
    count = len(group["index"])
    for symbol, fields in (("m", layout.inputs), ("u", layout.states)):
        datasets = {
            field: group.create_dataset(
                _dataset_name(symbol, field, fields), (count, *field.shape), np.float64
            )
            for field in fields
        }
        start = 0
        for file, rows, _ in blocks:
            batch = file.arrays(symbol)[symbol][rows]
            for field, dataset in datasets.items():
                dataset[start : start + len(rows)] = field.extract(batch)
            start += len(rows)
    if layout.morph is not None:
        _write_moved_points(group, blocks, layout)
    return count


def _write_moved_points(
    group: h5py.Group, blocks: list[tuple[Artifact, Array, Array]], layout: Layout
) -> None:
    fields = {field.name: field for field in (*layout.inputs, *layout.states)}
    count, start = len(group["index"]), 0
    for file, rows, _ in blocks:
        for name, points in moved_coordinates(layout, fields, file.arrays("m")["m"][rows]).items():
            dataset = group.require_dataset(name, (count, *points.shape[1:]), np.float64)
            dataset[start : start + len(rows)] = points
        start += len(rows)


def _write_view(file: h5py.File, dataset_name: str, field: Field) -> str:
    """Add a virtual dataset of the field's samples, which takes no space, and return its name.

    A spec's `data.path` takes its training and then its validation samples from the first row on,
    and its test samples from the last row backward.
    """
    train, validation, test = (
        h5py.VirtualSource(".", path, file[path].shape)  # "." keeps it valid if the file is renamed
        for path in (f"{split}/{dataset_name}" for split in ("train", "validation", "test"))
    )
    first_test_row = train.shape[0] + validation.shape[0]
    count = first_test_row + test.shape[0]
    view = h5py.VirtualLayout((count, *field.shape), np.float64)
    view[: train.shape[0]] = train
    view[train.shape[0] : first_test_row] = validation
    for row in range(test.shape[0]):
        view[count - 1 - row] = test[row]
    name = field.name
    while name in file:  # a field may be called "test", for example
        name += "_"
    file.create_virtual_dataset(name, view)
    return name
