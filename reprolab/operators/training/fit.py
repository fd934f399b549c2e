"""Train a neural operator's core with Lightning, and keep the weights that validate best.

The core is the network between the fixed encoder and decoder, so it trains on encoded samples. The
spec (a study's YAML settings) chooses one of two optimizers:

- Full-batch L-BFGS (Liu and Nocedal, Math. Program. 45, 1989), which stops early when the
  validation error no longer falls.
- AdamW (Loshchilov and Hutter, ICLR 2019) on minibatches, with the one-cycle learning rate schedule
  of Smith and Topin (arXiv:1708.07120).

The whole training is one Lightning epoch. A Lightning batch is one AdamW step, or several L-BFGS
iterations.
"""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabError, warn
from reprolab.operators.flat_parameters import FlatParameters
from reprolab.operators.kinds import CoreShape, build_core
from reprolab.operators.loss import EncodedSamples, RelativeLoss
from reprolab.operators.training.batch import Batch, BatchSource, LossTerm
from reprolab.operators.weights import weights_of
from reprolab.spec.model import Spec
from reprolab.spec.sections.optimizer import AdamW, Lbfgs

_OVERFLOW_ADVICE = (
    "a step of L-BFGS overflowed, as it may if the inputs span many orders of magnitude. Try "
    "network.input: w, or optimizer.kind: adamw."
)
# These two choices trade the cost of validating against how closely the best weights are caught.
_LBFGS_ITERATIONS_PER_VALIDATION = 20
_ADAMW_VALIDATION_COUNT = 60
# A choice that leaves line searches ample room, so that only the iterations limit a batch.
_LBFGS_MAX_EVALUATIONS_PER_ITERATION = 10
# torch's L-BFGS skips a curvature update below a fixed size (1e-10), which a small loss would
# reach. This factor gives a relative error of 1% the loss 1.
_LBFGS_LOSS_SCALE = 1e4
# AdamW's gradients are clipped to this norm, which is a choice. Without clipping, one hard batch at
# the peak learning rate can raise the loss so much that earlier progress is lost.
_MAX_GRADIENT_NORM = 0.01

type ProgressCallback = Callable[[float], None]  # it is given the fraction of the work that is done


class _Batch(NamedTuple):
    indices: Tensor | None  # of the samples; None stands for all training samples
    # Standard normals of shape (samples, directions, core inputs). They give the random directions
    # along which the loss compares the core's Jacobian with the true one, if it has such a term.
    normals: Tensor | None


@dataclass(frozen=True)
class TrainingResult:
    """The best weights, and how training reached them."""

    weights: dict[str, Array]
    curve: Array  # rows of (step, training error, validation error), with errors as fractions
    device: str  # "cpu", "cuda" or "mps"


def train_core(
    spec: Spec,
    shape: CoreShape,
    samples: EncodedSamples,
    report_progress: ProgressCallback,
    *,
    terms: Sequence[LossTerm] = (),
    source: BatchSource | None = None,
) -> TrainingResult:
    """Build the spec's core from its seed, and fit it to the samples.

    `shape` has the sizes of the core's input x and output. `samples` holds both the training and
    the validation samples. The optimizer's `jacobian_weight` multiplies the loss's term for the
    error of the core's Jacobian.
    """
    accelerator, devices = _select_device(spec.optimizer.device)
    torch.manual_seed(spec.network.seed)
    core = build_core(spec, shape)
    loss = RelativeLoss(core, samples, spec.optimizer.jacobian_weight)
    module = _TrainingModule(loss, spec.optimizer, report_progress, terms, source)
    if hasattr(core, "fit_directly"):  # the linear core, which is fitted by least squares
        core.fit_directly(samples, spec.optimizer.jacobian_weight)  # type: ignore[operator]
        module.validate(step=0)
    else:
        logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
        logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"), _raising_on_interrupt():
            trainer = lightning.Trainer(
                accelerator=accelerator,
                devices=devices,
                max_epochs=1,
                barebones=True,
                plugins=[LightningEnvironment()],  # or it would probe for MPI and SLURM jobs
            )
            has_overflowed = _fit(trainer, module, _batches(spec, samples))
        if has_overflowed and not module.best_weights:
            raise ReprolabError(f"training diverged: {_OVERFLOW_ADVICE}")
        if has_overflowed:
            warn(
                f"training stopped early, and keeps the weights of step {module.best_step}: "
                f"{_OVERFLOW_ADVICE}"
            )
    if not module.best_weights:
        raise ReprolabError(
            "training diverged: the validation error was never finite; lower the learning rate"
        )
    return TrainingResult(module.best_weights, np.array(module.curve), accelerator)


def _fit(trainer: lightning.Trainer, module: "_TrainingModule", batches: Any) -> bool:
    """Run the optimizer, and return whether it ended because a step length overflowed."""
    try:
        trainer.fit(module, batches)
    except RuntimeError as error:
        # The line search of torch's L-BFGS raises this, and has no error type of its own.
        if isinstance(module.settings, Lbfgs) and "without overflow" in str(error):
            return True
        raise
    return False


class _TrainingModule(lightning.LightningModule):
    """Tell Lightning how to optimize the loss, and record the learning curve and best weights."""

    def __init__(
        self,
        loss: RelativeLoss,
        settings: Lbfgs | AdamW,
        report_progress: ProgressCallback,
        terms: Sequence[LossTerm],
        source: BatchSource | None,
    ) -> None:
        super().__init__()
        self.terms = terms
        self.source = source
        self.loss = loss
        self.settings = settings
        self.report_progress = report_progress
        self.curve: list[tuple[int, float, float]] = []
        self.best_weights: dict[str, Array] = {}
        self.best_error = math.inf
        self.best_step = 0
        self._flat_parameters: FlatParameters | None = None

    def configure_optimizers(self) -> Any:
        if isinstance(self.settings, Lbfgs):
            return self._configure_lbfgs(self.settings)
        return self._configure_adamw(self.settings)

    def _configure_lbfgs(self, settings: Lbfgs) -> torch.optim.LBFGS:
        parameters = list(self.parameters())
        if all(parameter.dtype == torch.float32 for parameter in parameters):
            # The parameters become views of one vector, which L-BFGS updates as a whole.
            self._flat_parameters = FlatParameters(parameters)
            parameters = [self._flat_parameters.vector]
        # The tolerances are all but switched off, because validation decides when to stop.
        return torch.optim.LBFGS(
            parameters,
            max_iter=_LBFGS_ITERATIONS_PER_VALIDATION,
            max_eval=_LBFGS_MAX_EVALUATIONS_PER_ITERATION * _LBFGS_ITERATIONS_PER_VALIDATION,
            history_size=settings.history,
            line_search_fn="strong_wolfe",
            tolerance_grad=0,
            tolerance_change=1e-12,
        )

    def _configure_adamw(self, settings: AdamW) -> dict[str, Any]:
        has_complex_weights = any(parameter.is_complex() for parameter in self.parameters())
        optimizer = torch.optim.AdamW(
            self.parameters(),
            betas=(0.9, 0.99),
            eps=1e-12,  # below torch's default, since the gradients of a small loss are small too
            weight_decay=settings.weight_decay,
            fused=None if has_complex_weights else True,  # the fused kernel takes real numbers only
        )
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, settings.learning_rate, settings.steps
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.report_progress(0)  # so that the estimate of the time left ignores the start-up

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if isinstance(self.settings, Lbfgs):  # the last batch may have fewer iterations
            remaining = self.settings.steps - batch_idx * _LBFGS_ITERATIONS_PER_VALIDATION
            iterations = min(_LBFGS_ITERATIONS_PER_VALIDATION, remaining)
            self.trainer.optimizers[0].param_groups[0]["max_iter"] = iterations

    def training_step(self, batch: _Batch) -> Tensor:
        indices = slice(self.loss.training_count) if batch.indices is None else batch.indices
        loss, predicted = self.loss.forward(indices, batch.normals)
        if self.terms and self.source:
            is_lbfgs = isinstance(self.settings, Lbfgs)
            named = Batch(
                self.source,
                self.loss.core,
                predicted,
                indices=torch.arange(len(predicted)) if batch.indices is None else batch.indices,
                encoded_weights=self.loss.loss_weights[indices],
                step=self.global_step * (_LBFGS_ITERATIONS_PER_VALIDATION if is_lbfgs else 1),
                draw=0 if is_lbfgs else self.global_step,
            )
            for term in self.terms:
                loss = loss.add(term(named).to(loss))
        return _LBFGS_LOSS_SCALE * loss if isinstance(self.settings, Lbfgs) else loss

    def on_after_backward(self) -> None:
        if self._flat_parameters is not None:
            self._flat_parameters.collect_gradients()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if isinstance(self.settings, AdamW):
            nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], _MAX_GRADIENT_NORM)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        settings = self.settings
        batches_done = batch_idx + 1
        if isinstance(settings, Lbfgs):
            step = min(batches_done * _LBFGS_ITERATIONS_PER_VALIDATION, settings.steps)
            self.validate(step)
            self.trainer.should_stop = step - self.best_step >= settings.patience
        else:
            interval = max(1, settings.steps // _ADAMW_VALIDATION_COUNT)
            if batches_done % interval == 0 or batches_done == settings.steps:
                self.validate(batches_done)

    def validate(self, step: int) -> None:
        """Add a point to the learning curve, and keep the weights if they are the best so far."""
        self.report_progress(step / (self.settings.steps + 1))
        validation_error = self.loss.validation_error()
        self.curve.append((step, self.loss.training_error(), validation_error))
        if validation_error < self.best_error:
            self.best_error = validation_error
            self.best_step = step
            self.best_weights = weights_of(self.loss.core)


def _batches(spec: Spec, samples: EncodedSamples) -> Iterator[_Batch]:
    """Yield the batches of the whole training."""
    settings = spec.optimizer
    training_count = samples.training_count
    generator = torch.Generator().manual_seed(spec.network.seed)

    def draw_normals(count: int) -> Tensor | None:
        if not settings.jacobian_weight:
            return None
        return torch.randn(count, settings.directions, samples.x.shape[1], generator=generator)

    if isinstance(settings, Lbfgs):
        # A line search needs the same objective every time, so the directions are drawn once.
        full_batch = _Batch(None, draw_normals(training_count))
        yield from [full_batch] * math.ceil(settings.steps / _LBFGS_ITERATIONS_PER_VALIDATION)
        return

    # Minibatches are cut from a sequence of shuffles of the samples, so that each has full size.
    batch_size = min(settings.batch_size, training_count)
    queue = torch.zeros(0, dtype=torch.long)
    for _ in range(settings.steps):
        if len(queue) < batch_size:
            queue = torch.cat([queue, torch.randperm(training_count, generator=generator)])
        yield _Batch(queue[:batch_size], draw_normals(batch_size))
        queue = queue[batch_size:]


def _select_device(device: str) -> tuple[str, int | list[int]]:
    """Translate the spec's `optimizer.device` into Lightning's `accelerator` and `devices`."""
    name, _, index = device.partition(":")
    if name == "cpu":
        return "cpu", 1
    if name != "mps" and torch.cuda.device_count() > int(index or 0):
        return "cuda", [int(index or 0)]
    if name != "cuda" and torch.backends.mps.is_available():
        return "mps", 1
    if name == "auto":
        return "cpu", 1
    raise InputError(
        f"optimizer.device: {device} is asked for, but torch finds no such GPU; use cpu or auto"
    )


@contextmanager
def _raising_on_interrupt() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM during training into KeyboardInterrupt, and restore their handlers.

    Lightning answers both signals with a silent exit, and leaves Ctrl-C ignored afterwards.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as error:
        if isinstance(error, SIGTERMException) or isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
