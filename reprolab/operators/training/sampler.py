"""Draw the batches of a training, and divide them into epochs, which each end in a validation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from reprolab.operators.loss import EncodedSamples
from reprolab.spec.sections.optimizer import AdamW, Lbfgs

# These two choices trade the cost of validating against how closely the best weights are caught.
LBFGS_STEPS_PER_BATCH = 20
_ADAMW_VALIDATION_COUNT = 60


class Selection(NamedTuple):
    """The samples of one batch."""

    indices: Tensor | None  # None stands for all training samples
    # Standard normals of shape (samples, directions, core inputs). They give the random directions
    # along which the loss compares the core's Jacobian with the true one, if it has such a term.
    normals: Tensor | None


class Sampler:
    """Lightning's training data. Each iteration over it yields the next epoch's batches."""

    def __init__(self, settings: Lbfgs | AdamW, samples: EncodedSamples, seed: int) -> None:
        self._settings = settings
        self._training_count = samples.training_count
        self._input_count = samples.x.shape[1]
        self._generator = torch.Generator().manual_seed(seed)
        self._queue = torch.zeros(0, dtype=torch.long)  # the rest of the current shuffle
        if isinstance(settings, Lbfgs):
            self.steps_per_batch = LBFGS_STEPS_PER_BATCH
            self.batches_per_epoch = 1
            # A line search needs the same objective every time, so the directions are drawn once.
            self._full_batch = Selection(None, self._draw_normals(self._training_count))
        else:
            self.steps_per_batch = 1
            self.batches_per_epoch = max(1, settings.steps // _ADAMW_VALIDATION_COUNT)

    @property
    def epoch_count(self) -> int:
        """The number of epochs, of which the last may be cut short."""
        return math.ceil(self._settings.steps / (self.steps_per_batch * self.batches_per_epoch))

    def __len__(self) -> int:
        return self.batches_per_epoch

    def __iter__(self) -> Iterator[Selection]:
        return (self._draw() for _ in range(self.batches_per_epoch))

    def position(self) -> dict[str, Tensor]:
        """Return the state from which `seek` continues the sequence of batches."""
        return {"generator": self._generator.get_state(), "queue": self._queue}

    def seek(self, position: dict[str, Tensor]) -> None:
        self._generator.set_state(position["generator"])
        self._queue = position["queue"]

    def _draw(self) -> Selection:
        if isinstance(self._settings, Lbfgs):
            return self._full_batch
        # Minibatches are cut from a sequence of shuffles of the samples, so each has full size.
        size = min(self._settings.batch_size, self._training_count)
        if len(self._queue) < size:
            shuffle = torch.randperm(self._training_count, generator=self._generator)
            self._queue = torch.cat([self._queue, shuffle])
        indices, self._queue = self._queue[:size], self._queue[size:]
        return Selection(indices, self._draw_normals(size))

    def _draw_normals(self, count: int) -> Tensor | None:
        if not self._settings.jacobian_weight:
            return None
        shape = count, self._settings.directions, self._input_count
        return torch.randn(shape, generator=self._generator)
