"""The user's Lightning callbacks: what `callbacks()` of the file `optimizer.callbacks` returns.

`callbacks()` runs in a sandbox, a temporary folder with copies of the files that it reads. The
hooks run in the training's own folder among the results. All that either writes by a relative path
ends up in that folder, so the cases of a sweep never overwrite each other's files.
"""

import shutil
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Callback
from lightning.pytorch.callbacks import GradientAccumulationScheduler, ModelCheckpoint

from reprolab.base.api_lock import api_lock
from reprolab.base.user_code import UserCode
from reprolab.errors import InputError
from reprolab.operators.training.terms import TrainingCodeError, are_finite
from reprolab.operators.training.user_files import line_of, load_function, located

_READ_ADVICE = "Read and import at the top of the file or in callbacks(), and run the study again."
_HOOKS = [name for name in vars(Callback) if name.startswith("on_") and name != "on_exception"]


class UserCallbacks:
    """The callbacks of a user's file. They may read what the study keeps in `results`."""

    def __init__(self, path: Path, results: Path | None = None) -> None:
        self._path = path
        self._code = UserCode(path, readable_folder=results, read_advice=_READ_ADVICE)
        self._inputs = self._sandbox_files()
        with located(path), self._code.running():
            function = load_function(self._code, "callbacks")
        self.location = line_of(function) or path.name
        with located(path, self.location), self._code.running():
            self.callbacks = _require_callbacks(function())

    def for_trainer(self, folder: Path) -> list[Callback]:
        """Return the callbacks, writing to `folder`, and each between two tests for NaN."""
        callbacks: list[Callback] = []
        for callback in self.callbacks:
            if isinstance(callback, ModelCheckpoint):
                self._redirect(callback, folder)
            callbacks += _between_nan_tests(callback)
        return callbacks

    @contextmanager
    def running(self, folder: Path) -> Iterator[None]:
        """Train within this block, so that the hooks find their modules and write to `folder`."""
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with api_lock(), chdir(folder), self._code.modules.visible():
                yield
        except TrainingCodeError:
            raise
        except (Exception, SystemExit) as error:
            callback = self._callback_that_raised(error)
            if callback is None:
                raise
            with located(self._path, f"{self.location}: {type(callback).__name__}"):
                raise
        finally:
            self._rescue_written_files(folder)
            with suppress(OSError):
                folder.rmdir()  # only if it is empty

    def _redirect(self, callback: ModelCheckpoint, folder: Path) -> None:
        """Correct a relative `dirpath`, which the constructor has resolved within the sandbox."""
        working_folder = self._code.working_folder
        if callback.dirpath and working_folder and self._code.sandbox:
            target = Path(callback.dirpath)
            for base in (working_folder, self._code.sandbox):
                if target.is_relative_to(base):
                    callback.dirpath = str(folder / target.relative_to(base))
                    return

    def _callback_that_raised(self, error: BaseException) -> Callback | None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            # A hook's frame has `self`, and Lightning's frame that called it has `callback`.
            objects = frame.f_locals.get("self"), frame.f_locals.get("callback")
            for callback in self.callbacks:
                if any(callback is each for each in objects):
                    return callback
        return None

    def _sandbox_files(self) -> set[Path]:
        sandbox = self._code.sandbox
        return {path for path in sandbox.rglob("*") if path.is_file()} if sandbox else set()

    def _rescue_written_files(self, folder: Path) -> None:
        """Copy what was written in the sandbox, as by a file that `callbacks()` itself opened."""
        for path in self._sandbox_files() - self._inputs:
            if self._code.sandbox and "__pycache__" not in path.parts:
                target = folder / path.relative_to(self._code.sandbox)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)


def _require_callbacks(returned: Any) -> list[Callback]:
    is_list = isinstance(returned, list | tuple)
    callbacks = list(returned) if is_list else [returned]
    for callback in callbacks:
        if not isinstance(callback, Callback):
            found = (
                f"the class {callback.__name__} itself"
                if isinstance(callback, type)
                else f"{type(callback).__module__}.{type(callback).__name__}"
            ).removeprefix("builtins.")
            raise InputError(
                "callbacks() must return a list of lightning.Callback objects, but "
                f"{'the list holds' if is_list else 'returns'} {found}"
            )
        if isinstance(callback, GradientAccumulationScheduler):
            raise InputError(
                "accumulating gradients would end the training before optimizer.steps and its "
                "schedule do. Raise optimizer.batch_size instead"
            )
    keys = [each.state_key for each in callbacks if type(each).state_dict != Callback.state_dict]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(
            f"callbacks() returns {repeated[0]} twice, so their states could not be told apart in "
            "a checkpoint. Give each its own state_key"
        )
    return callbacks


def _between_nan_tests(callback: Callback) -> list[Callback]:
    """Surround the hooks that the user wrote, to name one that spoils the weights or gradients."""
    lines = {hook: line for hook in _HOOKS if (line := line_of(getattr(callback, hook)))}
    if not lines:
        return [callback]
    was_finite = False

    def is_finite(module: Any) -> bool:
        return are_finite(each for weight in module.parameters() for each in (weight, weight.grad))

    def before(_trainer: Any, module: Any, *_: Any, **__: Any) -> None:
        nonlocal was_finite
        was_finite = is_finite(module)

    def after(hook: str, _trainer: Any, module: Any, *_: Any, **__: Any) -> None:
        if was_finite and not is_finite(module):
            raise TrainingCodeError(
                f"{lines[hook]}: {hook} made the weights or their gradients NaN or infinite at "
                f"step {module.step}"
            )

    first, last = Callback(), Callback()
    for hook in lines:
        setattr(first, hook, before)
        setattr(last, hook, partial(after, hook))
    return [first, callback, last]
