"""The object that `mlflow.pyfunc.load_model` returns for a stored network.

Its `predict` maps the inputs m of a PDE to the solution u: the network makes a prediction, and a
Newton step or a reduced corrector improves it. Models that users have stored refer to this module
and to `_load_pyfunc` by name, so neither may be renamed.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import BAD_REQUEST

from reprolab.base.api_lock import api_lock
from reprolab.errors import DamagedFileError, InputError, ReprolabError, SolveError
from reprolab.registry.database import ARTIFACTS, DATABASE
from reprolab.registry.presentation import present
from reprolab.registry.requests import as_inputs
from reprolab.registry.store import open_store
from reprolab.registry.tracking import track
from reprolab.study.networks.index import select_network
from reprolab.study.networks.surrogate import Surrogate
from reprolab.study.records.record import RECORD_FILE, read_record


# MLflow's server passes on the message of an error only if that is an MlflowException.
class _ServedInputError(MlflowException, InputError):  # type: ignore[misc]
    pass


class _ServedSolveError(MlflowException, SolveError):  # type: ignore[misc]
    pass


class _PyfuncModel:
    """A network with its corrector, behind MLflow's `predict` interface."""

    def __init__(self, folder: str) -> None:
        network = select_network(Path(folder), None)  # the folder holds only one
        self.surrogate = Surrogate(network)
        self._input_names = list(network.spec.distributions)  # the PDE's parameters that vary

    def predict(self, m: Any, params: dict[str, Any] | None = None) -> Any:
        """Return u for one sample of m or a batch, which may also be a table or a list of dicts.

        `params` may hold `correct` (default True) and `tolerance`, as in `Surrogate.correct`. The
        default tolerance, 0, stands for no tolerance.
        """
        try:
            return self._predict(as_inputs(m, self._input_names), params or {})
        except InputError as error:
            raise _ServedInputError(str(error), BAD_REQUEST) from None
        except SolveError as error:
            raise _ServedSolveError(str(error), BAD_REQUEST) from None

    def _predict(self, m: Any, params: dict[str, Any]) -> Any:
        if not params.get("correct", True):
            return self.surrogate(m)
        correction = self.surrogate.correct(m, tolerance=params.get("tolerance") or None)
        # `worse` means that the first Newton step failed or moved away from the solution. A
        # `reliable` result has made up for that.
        if np.any(is_bad := correction.worse & np.logical_not(correction.reliable)):
            # The returned array cannot carry this flag, and the numbers alone would mislead.
            raise SolveError(f"correcting made sample {np.argmax(is_bad)} worse; give a tolerance")
        return correction.u


@api_lock()
def _load_pyfunc(path: str) -> _PyfuncModel:
    _refuse_stale_alias(Path(path).resolve())
    return _PyfuncModel(path)


def _refuse_stale_alias(model_data: Path) -> None:
    """Raise an error if an MLflow alias such as `best` has led to a model of superseded results.

    The data versioning tool DVC can replace the results in a lab (the user's project folder)
    without running any of our code. So the lab's MLflow `DATABASE` may still mark this model's run
    as current. This function then repairs the aliases before it raises.
    """
    # In a lab, the path is <lab>/mlruns/<experiment>/<run>/artifacts/model/data/surrogate.
    if len(model_data.parents) < 7 or model_data.parents[5].name != ARTIFACTS:
        return  # a copy, or a download from a server
    artifacts = model_data.parents[2]
    lab = model_data.parents[6]
    try:
        run = json.loads((artifacts / "run.json").read_bytes())
        root = lab / "results" / json.loads((artifacts / "study.json").read_bytes())["name"]
        # The record lists the runs that the results folder holds now.
        record = read_record(root / RECORD_FILE)
    except (OSError, DamagedFileError):
        return  # there are no results to disagree with
    is_in_the_results = run["id"] in {recorded["id"] for recorded in record["runs"]}
    if is_in_the_results or not (lab / DATABASE).exists():
        return
    with open_store(lab, ignore_server=True) as store:
        if store.client.get_run(artifacts.parent.name).data.tags.get("current") == "true":
            track(store, root, record)  # brings MLflow's runs and aliases up to date
            present(store, root, record)
            raise ReprolabError(
                f"{root} has changed since MLflow last saw it, so its aliases named older models. "
                "They are now up to date: load the model again."
            )
