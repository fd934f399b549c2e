"""Test that a training which is killed resumes from its checkpoint, and ends as if it were not."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of, run_cli, write_spec
from lightning.pytorch.loggers.logger import DummyLogger

from reprolab.operators.kinds import CoreShape
from reprolab.operators.loss import EncodedSamples
from reprolab.operators.training import checkpoints
from reprolab.operators.training.checkpoints import CheckpointFile
from reprolab.operators.training.fit import Stopwatch, TrainingFiles, train_core
from reprolab.spec.model import Spec
from reprolab.study.networks.index import read_index

NETWORK = """
from torch import nn
def build(inputs, outputs):
    layers = nn.Linear(inputs, 9), nn.BatchNorm1d(9), nn.Dropout(0.02), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(9, outputs))
"""
# `Noise` has a state and draws from every global generator, so the weights show any that is lost.
CALLBACKS = """
import os, random, numpy, torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint

class Noise(Callback):
    count = 0
    def state_dict(self): return {"count": self.count}
    def load_state_dict(self, state): self.count = state["count"]
    def on_train_epoch_start(self, trainer, module):
        self.count += 1
        draw = random.random() + numpy.random.randn() + torch.rand(()) + trainer.current_epoch
        next(module.parameters()).data += 1e-4 * draw / self.count
    def on_train_batch_end(self, trainer, module, *arguments):
        if str(module.step) == os.environ.get("KILL_AT_STEP"):
            os.kill(os.getpid(), 9)

def callbacks():
    stopping = EarlyStopping("loss_validation", min_delta=1e3, patience=5)
    return [Noise(), stopping, ModelCheckpoint(monitor="loss_validation", save_top_k=2)]
"""
ADAMW = {"kind": "adamw", "steps": 185, "batch_size": 8}  # an epoch has 3 steps
LBFGS = {"kind": "lbfgs", "steps": 130}


class Recorder(DummyLogger):
    """A logger that keeps what it gets, and interrupts the training at a step, as Ctrl-C does."""

    def __init__(self, interrupt_at=None):
        super().__init__()
        self.rows = []
        self.interrupt_at = interrupt_at

    def log_metrics(self, metrics, step=None):
        if step == self.interrupt_at:
            raise KeyboardInterrupt
        self.rows.append((step, metrics["loss_training"], metrics["loss_validation"]))


@pytest.fixture(autouse=True)
def save_after_every_epoch(monkeypatch):
    monkeypatch.setattr(checkpoints, "MIN_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoints, "MIN_TRAINING_PER_SAVING_TIME", 0)


def train(folder, optimizer, *, logger=None, key="key", callbacks=None, **options):
    x = np.random.default_rng(0).standard_normal((30, 3))
    samples = EncodedSamples(x, np.sin(x), np.ones(30), np.zeros(30), training_count=27)
    network = {"kind": "python", "path": write_spec(folder / "net.py", NETWORK)}
    if optimizer.get("jacobian_weight"):
        network = {"kind": "mlp", "width": 8}
        samples = replace(samples, jacobians=np.cos(x[:27, None]) * np.eye(3))
    if callbacks:
        optimizer = optimizer | {"callbacks": write_spec(folder / "callbacks.py", callbacks)}
    spec = Spec.model_validate(SMALL | {"network": network, "optimizer": optimizer})
    files = TrainingFiles(folder, CheckpointFile(folder / "last.ckpt", key), folder / "callbacks")
    shape = CoreShape(3, 3, layout_of())
    return train_core(spec, shape, samples, lambda _: None, logger=logger, files=files, **options)


def assert_same(result, expected):
    assert np.array_equal(result.curve, expected.curve)
    assert result.weights.keys() == expected.weights.keys()
    for name, weight in expected.weights.items():
        assert np.array_equal(result.weights[name], weight)


@pytest.mark.parametrize(
    ("optimizer", "callbacks", "interruptions", "last_step"),
    [
        (ADAMW, CALLBACKS, [9, 15], 18),
        (LBFGS, CALLBACKS, [60, 120], 120),
        (ADAMW | {"jacobian_weight": 1, "steps": 13}, None, [5, 13], 13),
        (LBFGS | {"jacobian_weight": 1}, None, [40, 130], 130),
    ],
    ids=["adamw", "lbfgs", "adamw-jacobians", "lbfgs-jacobians"],
)
def test_a_resumed_training_equals_an_uninterrupted_one(
    tmp_path, optimizer, callbacks, interruptions, last_step
):
    whole = Recorder()
    expected = train(tmp_path / "whole", optimizer, callbacks=callbacks, logger=whole)
    assert expected.curve[-1, 0] == last_step
    assert np.array_equal(whole.rows, expected.curve * [1, 100, 100])

    loggers = [*map(Recorder, interruptions), Recorder()]
    for logger in loggers[:-1]:
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path / "parts", optimizer, callbacks=callbacks, logger=logger)
    assert_same(
        train(tmp_path / "parts", optimizer, callbacks=callbacks, logger=loggers[-1]), expected
    )
    assert [row for logger in loggers for row in logger.rows] == whole.rows  # none is repeated
    saved = [
        sorted(path.name for path in (tmp_path / name).glob("callbacks/checkpoints/*"))
        for name in ("whole", "parts")
    ]
    assert saved[0] == saved[1]


def test_a_last_epoch_that_is_cut_short_is_validated(tmp_path, monkeypatch):
    monkeypatch.undo()  # saving 60 checkpoints would only take time
    assert train(tmp_path, ADAMW | {"steps": 121}).curve[-3:, 0].tolist() == [118, 120, 121]


def test_the_cost_includes_the_time_before_each_checkpoint(tmp_path):
    def long_running():
        watch = Stopwatch()
        return replace(watch, cpu_start=watch.cpu_start - 1000)

    for step in (40, 80):
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path, LBFGS, logger=Recorder(step), stopwatch=long_running())
    assert 2000 < train(tmp_path, LBFGS).seconds < 2900


class Unsafe:
    """Unpickling this would create a folder."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def change_one_weight(path):
    weight = torch.load(path)["state_dict"]["core.0.weight"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, bytes(4) + weight[4:]))


def add_a_pickle(path):
    torch.save(torch.load(path) | {"extra": Unsafe(path.with_name("unpickled"))}, path)


@pytest.mark.parametrize(
    ("spoil", "key", "message"),
    [
        (truncate, "key", "is truncated or altered"),
        (change_one_weight, "key", "is truncated or altered"),
        (add_a_pickle, "key", "unsafe to load"),
        (lambda path: None, "another key", "was made from other data"),
    ],
)
def test_a_damaged_or_stale_checkpoint_is_discarded(tmp_path, capsys, spoil, key, message):
    optimizer = LBFGS | {"steps": 40}
    expected = train(tmp_path, optimizer)
    spoil(tmp_path / "last.ckpt")
    logger = Recorder()
    assert_same(train(tmp_path, optimizer, key=key, logger=logger), expected)
    assert len(logger.rows) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "unpickled").exists()


def test_a_callback_whose_state_cannot_be_saved_still_trains(tmp_path):
    callbacks = (
        "import lightning\n"
        "class Mine(lightning.Callback):\n"
        "    def state_dict(self): return {'f': lambda: 1}\n"
        "def callbacks(): return [Mine()]"
    )
    with pytest.warns(UserWarning, match="no checkpoint can be saved"):
        assert train(tmp_path, LBFGS | {"steps": 40}, callbacks=callbacks).curve[-1, 0] == 40


@pytest.mark.slow
def test_a_study_resumes_after_kill_9(tmp_path):
    spec = SMALL | {
        "data": {"samples": 20},
        "network": {"kind": "python", "path": "net.py", "input_rank": 6, "output_rank": 4},
        "optimizer": ADAMW | {"callbacks": "callbacks.py"},
    }
    for name, text in {"net.py": NETWORK, "callbacks.py": CALLBACKS, "a.yaml": spec}.items():
        write_spec(tmp_path / name, text)
    write_spec(tmp_path / "b.yaml", spec)
    options = "--until=train", "--workers=1"
    command = [sys.executable, "-m", "reprolab", "run", "a.yaml", *options]
    killed = subprocess.run(command, cwd=tmp_path, env=os.environ | {"KILL_AT_STEP": "11"})
    assert killed.returncode == -signal.SIGKILL

    assert "resuming the training from step" in run_cli(tmp_path, "run", "a.yaml", *options).err
    assert "resuming" not in run_cli(tmp_path, "run", "b.yaml", *options).err
    (resumed,), (whole,) = (read_index(tmp_path / "results" / name) for name in "ab")
    assert resumed.network.content_hash() == whole.network.content_hash()
    assert not (tmp_path / "results/a/.checkpoints").exists()
    assert len(list(tmp_path.glob("results/a/training/*/checkpoints/*"))) == 2
