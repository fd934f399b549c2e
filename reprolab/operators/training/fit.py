"""Build a core, and train it from its seed, from earlier weights or from a checkpoint."""

import random
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from reprolab.base.arrays import Array
from reprolab.errors import ReprolabError, warn
from reprolab.operators.kinds import CoreShape, build_core
from reprolab.operators.loss import EncodedSamples, RelativeLoss
from reprolab.operators.training.batch import BatchSource, LossTerm
from reprolab.operators.training.checkpoints import CheckpointFile, Resumption
from reprolab.operators.training.module import ProgressCallback, TrainingModule
from reprolab.operators.training.sampler import Sampler
from reprolab.operators.training.step_logger import StepLogger
from reprolab.operators.training.terms import FurtherTerms, TrainingCodeError
from reprolab.operators.training.trainer import (
    build_trainer,
    only_our_warnings,
    raising_on_interrupt,
    select_device,
)
from reprolab.operators.training.user_callbacks import UserCallbacks
from reprolab.operators.training.user_loss import UserLoss
from reprolab.operators.weights import load_weights
from reprolab.spec.model import Spec
from reprolab.spec.sections.optimizer import Lbfgs

_OVERFLOW_ADVICE = (
    "a step of L-BFGS overflowed, as it may if the inputs span many orders of magnitude. Try "
    "network.input: w, or optimizer.kind: adamw."
)


@dataclass(frozen=True)
class TrainingFiles:
    """The places that a training uses among the study's results."""

    results: Path  # the study's whole folder
    checkpoint: CheckpointFile
    callback_folder: Path  # for whatever the user's callbacks write


@dataclass(frozen=True)
class Stopwatch:
    """Measure a training's cost from the moment of this object's creation."""

    cpu_start: float = field(default_factory=time.process_time)
    wall_start: float = field(default_factory=time.perf_counter)

    def seconds(self, device: str) -> float:
        if device == "cpu":
            return time.process_time() - self.cpu_start
        return time.perf_counter() - self.wall_start  # CPU time would miss the work of a GPU


@dataclass(frozen=True)
class TrainingResult:
    """The best weights, and how training reached them."""

    weights: dict[str, Array]
    curve: Array  # rows of (step, training error, validation error), with errors as fractions
    best_step: int  # that of the weights
    validation_error: float  # at that step
    device: str  # "cpu", "cuda" or "mps"
    seconds: float  # with those before any checkpoint that it resumed from


def train_core(
    spec: Spec,
    shape: CoreShape,
    samples: EncodedSamples,
    report_progress: ProgressCallback,
    *,
    terms: Sequence[LossTerm] = (),
    source: BatchSource | None = None,
    initial_weights: dict[str, Array] | None = None,
    logger: Logger | None = None,
    files: TrainingFiles | None = None,
    stopwatch: Stopwatch | None = None,
) -> TrainingResult:
    """Build the spec's core from its seed, and fit it to the samples.

    Parameters
    ----------
    shape
        The sizes of the core's input x and output.
    samples
        Both the training and the validation samples.
    terms, source
        Further terms of the loss besides the user's own, and what their batches are made from.
    initial_weights
        These replace the random ones, and are kept if no later weights validate better.
    logger
        Gets the metrics of each validation, at the step of its row in the curve.
    files
        Without them there are no checkpoints. The user's loss and callbacks need them.
    stopwatch
        One that is already running, if preparing the samples counts towards the cost.
    """
    settings = spec.optimizer
    watch = stopwatch or Stopwatch()
    device, _ = select_device(settings.device)
    with _seeded(spec.network.seed):
        core = build_core(spec, shape)
        if initial_weights is not None:
            _load_initial_weights(core, initial_weights)
        user_loss = UserLoss(settings.loss, files.results) if settings.loss and files else None
        terms = [*terms, user_loss] if user_loss else terms
        further = FurtherTerms(terms, source) if terms and source else None
        loss = RelativeLoss(samples, settings.jacobian_weight)
        module = TrainingModule(core, loss, settings, further, report_progress)
        step_logger = StepLogger(module, logger, files.callback_folder if files else None)
        earlier_seconds = 0.0
        if hasattr(core, "fit_directly"):  # the linear core, which is fitted by least squares
            core.fit_directly(samples, settings.jacobian_weight)  # type: ignore[operator]
            step_logger.log_metrics(module.validate())
        else:
            if initial_weights is not None:
                step_logger.log_metrics(module.validate())
                core.train()
            sampler = Sampler(settings, samples, spec.network.seed)
            earlier_seconds = _optimize(
                module, sampler, step_logger, files, lambda: watch.seconds(device)
            )
    history = module.history
    if not history.best_weights:
        raise ReprolabError(
            "training diverged: the validation error was never finite; lower the learning rate"
        )
    if user_loss:
        user_loss.warn_if_without_effect()
    seconds = earlier_seconds + watch.seconds(device)
    return TrainingResult(
        history.best_weights,
        np.array(history.curve),
        history.best_step,
        history.best_error,
        device,
        seconds,
    )


def _load_initial_weights(core: nn.Module, weights: dict[str, Array]) -> None:
    try:
        load_weights(core, weights)
    except RuntimeError as error:  # torch lists the names and the shapes that differ
        mismatch = " ".join(str(error).split()[:60])
        raise TrainingCodeError(
            f"optimizer.start_from: the earlier weights do not fit this network. {mismatch}"
        ) from None


def _optimize(
    module: TrainingModule,
    sampler: Sampler,
    logger: StepLogger,
    files: TrainingFiles | None,
    clock: Callable[[], float],
) -> float:
    """Run the Trainer, and return the seconds that were spent before its checkpoint, if any."""
    callbacks: list[lightning.Callback] = []
    user = resumption = checkpoint = None
    running: AbstractContextManager[None] = nullcontext()
    if files:
        device, _ = select_device(module.settings.device)
        resumption = Resumption(files.checkpoint, module, sampler, device, clock)
        checkpoint = resumption.find()
        if module.settings.callbacks:
            if not checkpoint:  # Remove what an earlier attempt at this training wrote.
                shutil.rmtree(files.callback_folder, ignore_errors=True)
            user = UserCallbacks(module.settings.callbacks, files.results)
            callbacks += user.for_trainer(files.callback_folder)
            running = user.running(files.callback_folder)
        callbacks.append(resumption)
    weight_names = module.core.state_dict().keys()
    with only_our_warnings(), running, raising_on_interrupt():
        trainer = build_trainer(module, sampler, callbacks, logger)
        try:
            # Validation has one batch, since the module holds the samples.
            trainer.fit(module, sampler, [0], ckpt_path=checkpoint, weights_only=True)
        except RuntimeError as error:
            # The line search of torch's L-BFGS raises this, and has no error type of its own.
            if not (isinstance(module.settings, Lbfgs) and "without overflow" in str(error)):
                raise
            _report_overflow(module)
    if user:
        _validate_final_weights(module, logger)
        # A sparse tensor is stored as two arrays, whose names add ".." and a suffix to its own.
        stored_names = {name.partition("..")[0] for name in module.history.best_weights}
        if added := stored_names - weight_names:
            raise TrainingCodeError(
                f"{user.location}: a callback added {min(added)} to the network, so its weights "
                "could not be loaded again. Callbacks may change only the values of weights"
            )
    return resumption.earlier_seconds if resumption else 0.0


def _report_overflow(module: TrainingModule) -> None:
    if not module.history.best_weights:
        raise ReprolabError(f"training diverged: {_OVERFLOW_ADVICE}") from None
    warn(
        f"training stopped early, and keeps the weights of step {module.history.best_step}: "
        f"{_OVERFLOW_ADVICE}"
    )


def _validate_final_weights(module: TrainingModule, logger: StepLogger) -> None:
    """Consider the weights that a callback set after the last validation, such as an average."""
    history = module.history
    best_score = history.best_score
    metrics = module.validate()
    if history.best_score == best_score:
        history.curve.pop()
    else:  # They replace the last validation, so that each step has one row.
        history.curve[:-1] = [row for row in history.curve[:-1] if row[0] != module.step]
        logger.log_metrics(metrics)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators within the block. Users' code may draw from any of them."""
    with isolate_rng(include_cuda=False):
        torch.manual_seed(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        yield
