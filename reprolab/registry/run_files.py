"""The files of an MLflow run: its record, its figures and its model, and repairs to them."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from reprolab.base.files import write_bytes, write_json
from reprolab.base.version import __version__
from reprolab.registry.loader import release
from reprolab.registry.packaging import DATA, MODEL_FORMAT, gather_data, save_model
from reprolab.study.record import RunRecord

_FORMAT_TAG = "reprolab.model_format"
_CODE_TAG = "reprolab.model_code"  # the release that the model carries; none before 0.3.0


def log_files(client: Any, info: Any, root: Path, run: RunRecord, revision: int) -> None:
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        folder, data = Path(scratch, "artifacts"), Path(scratch, DATA)
        write_json(folder / "run.json", run)
        figures = {"fields.png": root / "figures" / "networks" / f"{run['number']:02}.png"}
        figures |= {f"study/{path.name}": path for path in root.glob("figures/*.png")}
        for name, path in figures.items():
            if path.exists():
                write_bytes(folder / name, path.read_bytes())
        if "weights" in run["files"]:
            gather_data(data, root, run, revision)
            _log_with_model(client, info, root.name, folder, data)
        else:
            _files_of(client, info).log_artifacts(str(folder))


def has_files(client: Any, info: Any, root: Path, run: RunRecord) -> bool:
    """Tell whether the run still has its record, the study's figures and any model."""
    files = _files_of(client, info)
    logged = {entry.path for folder in (None, "study") for entry in files.list_artifacts(folder)}
    expected = {"run.json", *(f"study/{path.name}" for path in root.glob("figures/*.png"))}
    return expected <= logged and ("weights" not in run["files"] or _has_model(client, info))


def _has_model(client: Any, info: Any) -> bool:
    folders = ("model", f"model/data/{DATA}/data", f"model/data/{DATA}/networks")
    return all(map(_files_of(client, info).list_artifacts, folders))


def repack(client: Any, tracked: Any, study: str) -> None:
    """Give a model that an earlier release stored this one's code, with its corrections."""
    info, carried = tracked.info, tracked.data.tags.get(_CODE_TAG, "")
    if release(carried) < release(__version__) and _has_model(client, info):
        with TemporaryDirectory(prefix="reprolab-") as scratch:
            data = _files_of(client, info).download_artifacts(f"model/data/{DATA}", scratch)
            _log_with_model(client, info, study, Path(scratch, "artifacts"), Path(data))


def _log_with_model(client: Any, info: Any, study: str, folder: Path, data: Path) -> None:
    write_json(folder / "study.json", {"name": study})
    save_model(folder / "model", data)
    _files_of(client, info).log_artifacts(str(folder))
    client.set_tag(info.run_id, _FORMAT_TAG, MODEL_FORMAT)
    client.set_tag(info.run_id, _CODE_TAG, __version__)


def _files_of(client: Any, info: Any) -> Any:
    """The client's own methods remember where a run's files were, even after its lab has moved."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    return get_artifact_repository(info.artifact_uri, tracking_uri=client.tracking_uri)
