"""The Lightning logger of a training, which writes to a journal (see `journal.py`).

Lightning's own `MLFlowLogger` needs the tracking store in the training's process, and ends the
training if that fails. Workers on a cluster may not reach the store, and must not share an SQLite
file over a network. A `plan` is one case of a study, with its files.
"""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from ruamel.yaml import YAML

from reprolab.base.files import write_json
from reprolab.errors import ReprolabError
from reprolab.registry import journal
from reprolab.registry.metric_names import training_key, valid_key
from reprolab.spec.model import as_text, flatten
from reprolab.study.networks.training_files import callback_folder
from reprolab.study.plan import TrainedCase

# The settings that all cases with this network share. MLflow cannot change a parameter later.
_NETWORK_SETTINGS = ("network.", "optimizer.", "data.samples")
_SECONDS_BETWEEN_WRITES = 1  # for callbacks that log at every step
_MAX_TITLE_CHARACTERS = 150  # MLflow limits a run's whole name to 250
_MAX_TEXT_CHARACTERS = 2000  # of a parameter or an error's message; it is within MLflow's limits


@contextmanager
def training_logger(plan: TrainedCase) -> Iterator["JournalLogger"]:
    """Yield the logger for the training of this case's network, and note how the block ends."""
    network = plan.network.path.stem
    logger = JournalLogger(journal.journal_path(plan.root, network), callback_folder(plan))
    logger.write(status="RUNNING", case=_describe(plan))
    try:
        yield logger
    except Exception as error:
        cause = str(error) or type(error).__name__
        logger.write(status="FAILED", cause=cause[:_MAX_TEXT_CHARACTERS])
        raise
    except BaseException:  # Ctrl-C or SIGTERM
        logger.write(status="KILLED")
        raise
    logger.write(status="FINISHED")
    with suppress(OSError, ReprolabError):  # there is no journal if the study is not tracked
        points = journal.read_journal(logger.path).points
        further = [[key, value, step] for (key, step), (value, _) in points.items()]
        if further := [row for row in further if row[0] not in journal.LOSSES]:
            write_json(journal.further_curves_path(plan.root, network), further)


def _describe(plan: TrainedCase) -> journal.Event:
    texts = {
        valid_key(name): as_text(value)
        for name, value in flatten(plan.portable_spec).items()
        if name.startswith(_NETWORK_SETTINGS) and value is not None
    }
    return {
        "number": plan.number,
        "name": f"{plan.number:02} {plan.title[:_MAX_TITLE_CHARACTERS]}".rstrip(),
        "params": {key: text for key, text in texts.items() if len(text) <= _MAX_TEXT_CHARACTERS},
    }


class JournalLogger(Logger):
    """Append metrics to the journal at `path`. Files that callbacks log go into `folder`."""

    name = "reprolab"
    version = ""
    run_id = "this run"  # for `experiment`, which knows only one

    def __init__(self, path: Path, folder: Path) -> None:
        self.path = path
        self.experiment = _CallbackClient(self, folder)
        self._step = 0
        self._unwritten: list[journal.Event] = []
        self._last_write = time.monotonic()

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._step = self._step if step is None else int(step)
        values = {training_key(name): float(value) for name, value in metrics.items()}
        self._unwritten.append(journal.timed(step=self._step, values=values))
        is_due = time.monotonic() - self._last_write >= _SECONDS_BETWEEN_WRITES
        if is_due or "loss_validation" in values:
            self.write()

    def log_hyperparams(self, params: Any, *arguments: Any, **keywords: Any) -> None:
        """Do nothing, since a run's parameters are the spec's settings."""

    def write(self, **event: Any) -> None:
        """Write the metrics that are waiting, and then this event if it has any fields."""
        journal.append(self.path, self._unwritten + ([journal.timed(**event)] if event else []))
        self._unwritten = []
        self._last_write = time.monotonic()


class _CallbackClient:
    """The methods of `MlflowClient` that callbacks commonly call on `trainer.logger.experiment`."""

    def __init__(self, logger: JournalLogger, folder: Path) -> None:
        self._logger = logger
        self._folder = folder

    def log_metric(
        self, run_id: str, key: str, value: float, timestamp: Any = None, step: int | None = None
    ) -> None:
        self._logger.log_metrics({key: value}, step)

    def log_artifact(self, run_id: str, local_path: str, artifact_path: str | None = None) -> None:
        with suppress(shutil.SameFileError):
            shutil.copyfile(
                local_path, self._path(Path(artifact_path or "", Path(local_path).name))
            )

    def log_text(self, run_id: str, text: str, artifact_file: str) -> None:
        self._path(artifact_file).write_text(text, encoding="utf-8")

    def log_dict(self, run_id: str, dictionary: dict[str, Any], artifact_file: str) -> None:
        path = self._path(artifact_file)
        if path.suffix in (".yaml", ".yml"):
            YAML().dump(dictionary, path)
        else:
            write_json(path, dictionary)

    def log_figure(
        self, run_id: str, figure: Any, artifact_file: str, *, save_kwargs: Any = None
    ) -> None:
        figure.savefig(self._path(artifact_file), **(save_kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        offered = ", ".join(method for method in vars(type(self)) if method.startswith("log_"))
        raise AttributeError(f"trainer.logger.experiment has no {name}; it has {offered}")

    def _path(self, name: str | Path) -> Path:
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise ValueError(f"the artifact's path '{name}' must be relative, and have no '..'")
        path = self._folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path
