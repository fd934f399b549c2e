"""The user's own term of the loss: the function `loss(batch)` of the file `optimizer.loss`."""

from numbers import Real
from pathlib import Path

import torch
from torch import Tensor

from reprolab.base.user_code import UserCode
from reprolab.errors import warn
from reprolab.operators.training.batch import Batch
from reprolab.operators.training.terms import term_error
from reprolab.operators.training.user_files import line_of, load_function, located

_READ_ADVICE = "Read and import at the top of the file, and run the study again."


class UserLoss:
    """A `LossTerm` that runs the study's copy of the user's file.

    The batch reads its samples from the folder `results` while the user's function runs.
    """

    name = "user"
    selects_weights = False

    def __init__(self, path: Path, results: Path | None = None) -> None:
        self._path = path
        self._code = UserCode(path, readable_folder=results, read_advice=_READ_ADVICE)
        with located(path), self._code.running():
            self._function = load_function(self._code, "loss")
        self.location = line_of(self._function) or path.name
        self._was_called = False
        self._had_gradient = False

    def __call__(self, batch: Batch) -> Tensor:
        # Skip the detection of files that C libraries open, which would slow every call.
        with located(self._path, self.location), self._code.running(observe_arguments=False):
            value = self._function(batch)
        if isinstance(value, Real):  # such as 0 during a warm-up
            value = torch.tensor(float(value))
        if not isinstance(value, Tensor) or value.is_complex():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise term_error(self, f"must return a real torch tensor, not {found}")
        if value.ndim:
            raise term_error(
                self, f"must return a scalar, not the shape {tuple(value.shape)}. Take its mean"
            )
        self._was_called = True
        self._had_gradient |= value.requires_grad
        return value

    def warn_if_without_effect(self) -> None:
        if self._was_called and not self._had_gradient:
            warn(
                f"{self.location}: loss(batch) had no effect, because it has no gradient. Compute "
                "it from batch.predicted with torch's operations."
            )
