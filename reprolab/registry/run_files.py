"""Log the files of an MLflow run (its artifacts), and check and upgrade those that are there.

A run is one case of a study. Its files are `run.json`, which is its entry in the study's record,
the study's figures, and an MLflow model if the case has a neural network, in which case "weights"
is among the entry's "files". Throughout, `root` is the study's results folder, `client` an
MlflowClient and `info` MLflow's RunInfo.
"""

import hashlib
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from reprolab.base.files import write_bytes, write_json
from reprolab.base.version import __version__
from reprolab.registry.packaging import DATA_FOLDER, MODEL_FORMAT, copy_model_data, save_model
from reprolab.study.networks.training_files import CALLBACKS_FOLDER
from reprolab.study.records.record import RunRecord

_FORMAT_TAG = "reprolab.model_format"  # the version of the stored model's file layout
# A stored model carries a copy of reprolab's source, so that it loads where that is not installed.
_CODE_VERSION_TAG = "reprolab.model_code"  # the version of that copy; absent before 0.3.0
_MODEL_DATA = f"model/data/{DATA_FOLDER}"  # the model's copies of the results files that it needs


def log_files(client: Any, info: Any, root: Path, run: RunRecord, revision: int) -> None:
    """Log all files of the run. `revision` is the version of the numerical methods that made it."""
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        artifacts = Path(scratch, "artifacts")
        write_json(artifacts / "run.json", run)
        # The picture that belongs to this case's network, if it has one.
        figures = {"fields.png": root / "figures" / "networks" / f"{run['number']:02}.png"}
        for name, path in (figures | _study_figures(root)).items():
            if path.exists():
                write_bytes(artifacts / name, path.read_bytes())
        if "weights" in run["files"]:
            of_callbacks = root / CALLBACKS_FOLDER / Path(run["files"]["weights"]).stem
            for path in filter(Path.is_file, of_callbacks.rglob("*")):
                log_callback_file(client, info, of_callbacks, path)
            model_data = Path(scratch, DATA_FOLDER)
            copy_model_data(model_data, root, run, revision)
            _log_with_model(client, info, root.name, artifacts, model_data)
        else:
            _repository(client, info).log_artifacts(str(artifacts))


def log_callback_file(client: Any, info: Any, folder: Path, path: Path) -> None:
    """Log a file from the `folder` in which a user's callbacks write during training."""
    destination = Path(CALLBACKS_FOLDER, path.parent.relative_to(folder)).as_posix()
    _repository(client, info).log_artifact(str(path), destination)


def has_files(client: Any, info: Any, root: Path, run: RunRecord) -> bool:
    """Tell whether the run still has its `run.json`, the study's figures and any model."""
    repository = _repository(client, info)
    logged = {file.path for folder in (None, "study") for file in repository.list_artifacts(folder)}
    if not {"run.json", *_study_figures(root)} <= logged:
        return False
    return "weights" not in run["files"] or _has_model(client, info)


def log_if_changed(client: Any, mlflow_run: Any, name: str, content: bytes) -> None:
    """Log a file, unless the run has it already. A tag holds the hash of the one that it has."""
    tag, digest = f"hash.{name}", hashlib.sha256(content).hexdigest()[:16]
    repository = _repository(client, mlflow_run.info)
    is_there = name in {file.path for file in repository.list_artifacts()}
    if not is_there or mlflow_run.data.tags.get(tag) != digest:
        with TemporaryDirectory(prefix="reprolab-") as scratch:
            write_bytes(Path(scratch, name), content)
            repository.log_artifacts(scratch)
        client.set_tag(mlflow_run.info.run_id, tag, digest)


def upgrade_model_code(client: Any, mlflow_run: Any, study_name: str) -> None:
    """Replace the reprolab that a stored model carries, if it is older than this one."""
    info = mlflow_run.info
    carried_version = mlflow_run.data.tags.get(_CODE_VERSION_TAG, "")
    if _as_numbers(carried_version) < _as_numbers(__version__) and _has_model(client, info):
        with TemporaryDirectory(prefix="reprolab-") as scratch:
            model_data = Path(_repository(client, info).download_artifacts(_MODEL_DATA, scratch))
            _log_with_model(client, info, study_name, Path(scratch, "artifacts"), model_data)


def _study_figures(root: Path) -> dict[str, Path]:
    return {f"study/{path.name}": path for path in root.glob("figures/*.png")}


def _has_model(client: Any, info: Any) -> bool:
    repository = _repository(client, info)
    folders = ("model", f"{_MODEL_DATA}/data", f"{_MODEL_DATA}/networks")
    return all(repository.list_artifacts(folder) for folder in folders)


def _log_with_model(
    client: Any, info: Any, study_name: str, artifacts: Path, model_data: Path
) -> None:
    """Add a model to the folder `artifacts`, and log all that is in that folder."""
    write_json(artifacts / "study.json", {"name": study_name})
    save_model(artifacts / "model", model_data)
    _repository(client, info).log_artifacts(str(artifacts))
    client.set_tag(info.run_id, _FORMAT_TAG, MODEL_FORMAT)
    client.set_tag(info.run_id, _CODE_VERSION_TAG, __version__)


def _repository(client: Any, info: Any) -> Any:
    """Return the run's artifact repository.

    The client's own methods cache its location, which is wrong once the user's folder has moved.
    """
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    return get_artifact_repository(info.artifact_uri, tracking_uri=client.tracking_uri)


def _as_numbers(version: str) -> list[int]:
    """Return a version in a form that can be compared. The empty version is the oldest."""
    return [int(part) for part in re.findall(r"\d+", version)]
