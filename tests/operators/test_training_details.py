"""Test the count of optimizer steps, the storing of unusual tensors, and the progress display.

A core is the trainable part of a neural operator, and a spec holds a study's settings.
"""

import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of, run_cli, write_spec
from torch import nn

from reprolab.base import progress
from reprolab.operators.kinds import CoreShape
from reprolab.operators.loss import EncodedSamples
from reprolab.operators.training.fit import train_core
from reprolab.operators.weights import load_weights, weights_of
from reprolab.spec.model import Spec


@pytest.mark.parametrize("steps", [7, 20, 33])
def test_lbfgs_takes_as_many_steps_as_the_spec_says(monkeypatch, steps):
    """Training validates after every 20 iterations, and the total need not be a multiple."""
    optimizers = set()
    original_step = torch.optim.LBFGS.step

    def recording_step(self, closure):
        optimizers.add(self)
        return original_step(self, closure)

    monkeypatch.setattr(torch.optim.LBFGS, "step", recording_step)
    x = np.random.default_rng(0).standard_normal((30, 3))
    samples = EncodedSamples(
        x,
        y=np.sin(2 * x),
        solution_sizes=np.ones(30),
        projection_errors=np.zeros(30),
        training_count=27,
    )
    spec = Spec.model_validate(SMALL | {"optimizer": {"steps": steps}})
    result = train_core(spec, CoreShape(3, 3, layout_of()), samples, lambda fraction: None)
    (optimizer,) = optimizers
    (state,) = optimizer.state.values()
    last_validated_step = result.curve[-1, 0]
    assert state["n_iter"] == last_validated_step == steps


class RandomGraphLayer(nn.Module):
    """A module with a buffer whose sparsity pattern differs between instances, and extra state."""

    def __init__(self, convert_buffer):
        super().__init__()
        self.layer = nn.Linear(6, 6)
        self.layer.register_buffer("edges", convert_buffer(torch.randn(6, 6).relu()))

    def forward(self, x):
        return self.layer(x) @ self.layer.edges.to_dense().float()

    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        assert state == {"version": 1}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "convert_buffer",
    [
        torch.Tensor.to_sparse_coo,
        torch.Tensor.to_sparse_csr,
        lambda dense: dense.to_sparse_bsr((2, 3)),
        torch.Tensor.bfloat16,
    ],
)
def test_sparse_and_bfloat16_buffers_are_restored_in_their_format(convert_buffer):
    torch.manual_seed(0)
    original = RandomGraphLayer(convert_buffer)
    restored = RandomGraphLayer(convert_buffer)
    load_weights(restored, weights_of(original))
    x = torch.randn(2, 6)
    assert torch.equal(restored(x), original(x))
    assert restored.layer.edges.layout == original.layer.edges.layout


def last_progress_line(monkeypatch, capsys, reports):
    """Return the last line shown for one task that reports these (seconds, fraction done)."""
    monkeypatch.setattr(progress.time, "monotonic", lambda: 0.0)
    monkeypatch.setattr(progress.Progress, "_shown", 0.0)
    display = progress.Progress("training", [1.0])
    for seconds, fraction in reports:
        monkeypatch.setattr(progress.time, "monotonic", lambda seconds=seconds: seconds)
        display.advance(0, fraction)
    return capsys.readouterr().err.splitlines()[-1]


def test_the_estimated_time_left_ignores_a_slow_start(monkeypatch, capsys):
    line = last_progress_line(monkeypatch, capsys, [(15, 0.001), (30, 0.251)])
    assert line.endswith("about 45 s left")


def test_no_time_left_is_extrapolated_from_a_tiny_fraction(monkeypatch, capsys):
    line = last_progress_line(monkeypatch, capsys, [(1, 0), (60, 0.005)])
    assert line.endswith("60 s so far")


def test_an_overflow_in_the_line_search_ends_training_with_advice(tmp_path, monkeypatch):
    steps = []
    original_step = torch.optim.LBFGS.step

    def step(optimizer, closure):
        steps.append(None)
        if len(steps) > successful_steps:
            torch.zeros(1).add_(torch.ones(1), alpha=1e300)  # as torch's line search does
        return original_step(optimizer, closure)

    monkeypatch.setattr(torch.optim.LBFGS, "step", step)
    sections = {"data": {"samples": 20}, "network": {"input_rank": 4, "output_rank": 4}}
    path = write_spec(tmp_path / "s.yaml", SMALL | sections)

    successful_steps = 0
    failed = run_cli(tmp_path, "run", path, "--until=train")
    assert failed.status != 0
    assert "training diverged: a step of L-BFGS overflowed" in failed.err

    steps.clear()
    successful_steps = 1
    stopped = run_cli(tmp_path, "run", path, "--until=train")
    assert stopped.status == 0
    assert "keeps the weights of step 20" in stopped.err
