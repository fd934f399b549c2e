"""Set up Lightning's Trainer: its device, its messages and its handling of signals."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from lightning.pytorch.utilities.exceptions import SIGTERMException

from reprolab.errors import InputError, deferred_warnings, reissue_warnings
from reprolab.operators.training.module import TrainingModule
from reprolab.operators.training.sampler import Sampler


def build_trainer(
    module: TrainingModule, sampler: Sampler, callbacks: list[lightning.Callback], logger: Logger
) -> lightning.Trainer:
    accelerator, devices = select_device(module.settings.device)
    _silence_all_but_callbacks()
    return lightning.Trainer(
        accelerator=accelerator,
        devices=devices,
        max_epochs=sampler.epoch_count,
        callbacks=callbacks,
        logger=logger,
        log_every_n_steps=sampler.batches_per_epoch,
        default_root_dir=logger.save_dir,
        num_sanity_val_steps=0,
        # Lightning would add a callback of its own for each of these three that has none.
        enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        enable_model_summary=False,
        plugins=[LightningEnvironment()],  # or it would probe for MPI and SLURM jobs
    )


def select_device(device: str) -> tuple[str, int | list[int]]:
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
def only_our_warnings() -> Iterator[None]:
    """Drop Lightning's advice on how to set up a Trainer, which users cannot act on."""
    with warnings.catch_warnings(action="ignore"), deferred_warnings() as ours:
        yield
    reissue_warnings(ours)


@contextmanager
def raising_on_interrupt() -> Iterator[None]:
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


def _silence_all_but_callbacks() -> None:
    """Hide Lightning's log, except what a callback says when asked to, as by `verbose=True`."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
    logging.getLogger("lightning.pytorch.callbacks").setLevel(logging.INFO)
    shared = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    shared.setLevel(logging.INFO)
    shared.addFilter(_is_error_or_from_callback)


def _is_error_or_from_callback(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or Path(record.pathname).parent.name == "callbacks"
