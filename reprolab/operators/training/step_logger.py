"""The logger that the Trainer and its callbacks see."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from reprolab.operators.training.module import TrainingModule


class StepLogger(Logger):
    """Pass metrics on to `target`, if there is one, at the optimizer's current step.

    Lightning counts batches, of which L-BFGS has one for many steps. This logger also gives
    callbacks the same folder, and a logger at all, whether or not the training is tracked.
    """

    def __init__(self, module: TrainingModule, target: Logger | None, folder: Path | None) -> None:
        self._module = module
        self._target = target
        self._folder = folder

    # An empty name and version add no subfolders to the path of a `ModelCheckpoint`.
    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str | None:
        return str(self._folder) if self._folder else None

    # Callbacks that are written for Lightning's `MLFlowLogger` use these two.
    @property
    def experiment(self) -> Any:
        return getattr(self._target, "experiment", None)

    @property
    def run_id(self) -> str | None:
        return getattr(self._target, "run_id", None)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._target:
            values = {name: float(value) for name, value in metrics.items() if name != "epoch"}
            self._target.log_metrics(values, self._module.step)

    def log_hyperparams(self, params: Any, *arguments: Any, **keywords: Any) -> None:
        """Do nothing, since a run's parameters are the spec's settings."""
