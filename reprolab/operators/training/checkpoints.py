"""Save the whole state of a training at times, so that it resumes after a kill with equal results.

The file is an ordinary Lightning checkpoint, which holds the weights, the optimizer, its schedule
and the callbacks' states. The callback here adds what Lightning leaves out: the random generators,
the position in the shuffled samples, the learning curve, the best weights and the time spent. It
is saved only between epochs, from where Lightning resumes exactly.
"""

import pickle
import random
import re
import sys
import time
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from reprolab.base.files import atomic_write, fingerprint
from reprolab.errors import SetupWarning, warn
from reprolab.operators.training.module import History, TrainingModule
from reprolab.operators.training.sampler import Sampler

# After the first epoch's checkpoint, both limits must be met for the next. They are choices: a kill
# loses little work, and saving even a large network takes about 2% of the time at most.
MIN_SECONDS_BETWEEN_SAVES = 5.0
MIN_TRAINING_PER_SAVING_TIME = 50
_ENTRY = "reprolab"  # our key in Lightning's checkpoint


@dataclass(frozen=True)
class CheckpointFile:
    """Where a training's checkpoint is, and a hash of all that the training depends on."""

    path: Path
    key: str


class Resumption(Checkpoint):
    """The callback that saves and restores a training. Lightning calls it after all the others.

    `clock` gives the seconds that this process has spent on the training, and `earlier_seconds`
    are those that the killed processes had spent up to their last checkpoint.
    """

    def __init__(
        self,
        file: CheckpointFile,
        module: TrainingModule,
        sampler: Sampler,
        device: str,
        clock: Callable[[], float],
    ) -> None:
        self.path = file.path
        self.earlier_seconds = 0.0
        self._key = fingerprint(file.key, device, torch.__version__, lightning.__version__)
        self._module = module
        self._sampler = sampler
        self._clock = clock
        self._next_save_time = 0.0
        self._users_checkpoints: set[str] = set()
        self._random_states: dict[str, Any] | None = None

    def find(self) -> Path | None:
        """Return the checkpoint if training can resume from it. Delete one that is of no use."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip():  # torch does not test the archive's checksums
                    raise zipfile.BadZipFile
            state = torch.load(self.path, map_location="cpu", weights_only=True)[_ENTRY]
            if state["key"] == self._key:
                _say(f"{self.path}: resuming the training from step {state['step']}.")
                return self.path
            fault = "was made from other data, by other code or on another device"
        except pickle.UnpicklingError:
            fault = "holds objects that are unsafe to load, perhaps from a callback's state_dict"
        except (MemoryError, PermissionError):
            raise
        except Exception:  # zipfile and torch raise many types of error on corrupt data
            fault = "is truncated or altered"
        _say(f"{self.path}: {fault}; training from the beginning.")
        self.path.unlink()
        return None

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.should_stop:  # Lightning does not save this decision, so the epoch is repeated
            return
        # A user's `ModelCheckpoint` would duplicate a file that its restored state does not list.
        users_checkpoints = {
            path
            for callback in trainer.checkpoint_callbacks
            if isinstance(callback, ModelCheckpoint)
            for path in (callback.best_model_path, *callback.best_k_models)
        }
        start = time.monotonic()
        if start < self._next_save_time and users_checkpoints == self._users_checkpoints:
            return
        self._users_checkpoints = users_checkpoints
        try:
            with atomic_write(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if not re.search("pickle|local object", str(error)):  # pickle raises all three types
                raise
            warn(f"no checkpoint can be saved, so a killed training is lost: {error}", SetupWarning)
        end = time.monotonic()
        pause = max(MIN_SECONDS_BETWEEN_SAVES, MIN_TRAINING_PER_SAVING_TIME * (end - start))
        self._next_save_time = end + pause

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        history = self._module.history
        best_weights = {name: torch.from_numpy(a) for name, a in history.best_weights.items()}
        checkpoint[_ENTRY] = {
            "key": self._key,
            "step": self._module.step,
            "seconds": self.earlier_seconds + self._clock(),
            "history": vars(history) | {"best_weights": best_weights},
            "sampler": self._sampler.position(),
            "random": _random_states(self._module.device),
        }

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        state = checkpoint[_ENTRY]
        best_weights = {name: t.numpy() for name, t in state["history"]["best_weights"].items()}
        self._module.history = History(**state["history"] | {"best_weights": best_weights})
        self._module.step = state["step"]
        self.earlier_seconds = state["seconds"]
        self._sampler.seek(state["sampler"])
        self._random_states = state["random"]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if self._random_states:  # only here, since other callbacks may draw while they start
            _set_random_states(self._random_states, self._module.device)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _random_states(device: torch.device) -> dict[str, Any]:
    """Return the states of the global generators, which dropout and users' code draw from."""
    name, keys, *rest = np.random.get_state()
    states = {
        "torch": torch.get_rng_state(),
        "numpy": (name, np.asarray(keys).tolist(), *rest),
        "python": random.getstate(),
    }
    if device.type != "cpu":
        states["device"] = torch.get_device_module(device).get_rng_state(device)
    return states


def _set_random_states(states: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(states["torch"])
    np.random.set_state(states["numpy"])
    random.setstate(states["python"])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states["device"], device)
