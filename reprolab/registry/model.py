"""Trained surrogates as MLflow models, with no pickles: the weights, the mesh and the spec."""

import re
import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import reprolab
from reprolab.artifact import Artifact
from reprolab.registry.store import Store
from reprolab.spec.model import Spec
from reprolab.study.plan import USER_FILES
from reprolab.study.record import Record
from reprolab.study.stored import StoredNetwork, write_index


def save_model(target: Path, root: Path, run: Record) -> None:
    """The model's data is a results folder with one network in it."""
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model as save_pyfunc
    from mlflow.types import ParamSchema, ParamSpec

    spec = Spec.from_portable(run["spec"], root / USER_FILES)
    mesh, weights = (root / run["files"][name] for name in ("mesh", "weights"))
    # MLflow warns that there is no input example; with one, it would load and run every model.
    with (
        TemporaryDirectory(prefix="reprolab-") as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        data = Path(scratch, "surrogate")
        for path in (mesh, weights, *spec.files.values()):
            (data / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, data / path.relative_to(root))
        write_index(
            data, [StoredNetwork(1, run["labels"], spec, Artifact(mesh), Artifact(weights))]
        )
        options = ParamSchema(
            [ParamSpec("correct", "boolean", True), ParamSpec("tolerance", "double", 0.0)]
        )
        save_pyfunc(
            str(target),
            loader_module=__name__,
            data_path=str(data),
            signature=ModelSignature(params=options),
            pip_requirements=[f"reprolab=={reprolab.__version__}"],
        )


def register(store: Store, record: Record, tracked: dict[str, Any]) -> None:
    """A version per run, under the study's name, with the aliases `best` and `number-N`."""
    from mlflow.exceptions import MlflowException

    client, name = store.client, re.sub("[/:%]", "_", record["study"])
    try:
        aliases = client.get_registered_model(name).aliases
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        client.create_registered_model(
            name, description="predict(m, params={'correct': ..., 'tolerance': ...}) gives u."
        )
        aliases = {}
    run_ids = ", ".join(f"'{info.run_id}'" for info in tracked.values())
    versions = {
        found.run_id: found.version
        for found in client.search_model_versions(f"run_id IN ({run_ids})")
        if found.name == name
    }
    best = min(record["runs"], key=lambda run: run["metrics"]["validation_mean"])
    wanted: dict[str, str] = {}
    for run in record["runs"]:
        info = tracked[run["id"]]
        if info.run_id not in versions:
            created = client.create_model_version(
                name, f"{info.artifact_uri}/model", info.run_id, description=run["name"]
            )
            versions[info.run_id] = created.version
        wanted |= dict.fromkeys(
            [f"number-{run['number']}", *["best"] * (run is best)], str(versions[info.run_id])
        )
    for alias, version in wanted.items():
        if str(aliases.get(alias)) != version:
            client.set_registered_model_alias(name, alias, version)
    for alias in aliases.keys() - wanted.keys():
        if re.fullmatch(r"number-\d+", alias):
            client.delete_registered_model_alias(name, alias)


class _Model:
    def __init__(self, folder: str) -> None:
        self.surrogate = reprolab.load_surrogate(folder)

    def predict(self, m: Any, params: dict[str, Any] | None = None) -> Any:
        """A tolerance of 0 stands for one Newton step."""
        options, fields = params or {}, np.asarray(m)
        guess = self.surrogate(fields)
        if not options.get("correct", True):
            return guess
        fixed = self.surrogate.problem.correct(
            fields, guess, tolerance=options.get("tolerance") or None
        )
        if np.any(fixed.worse & ~fixed.fell_back):
            # An array has no room for the flag, and the number alone would mislead.
            raise reprolab.SolveError(
                f"correcting made sample {np.argmax(fixed.worse)} worse; give a tolerance"
            )
        return fixed.u


def _load_pyfunc(path: str) -> _Model:
    """Stored models name this function, so it and this module keep their names."""
    return _Model(path)
