"""The number of steps, the storing of unusual modules, and the estimate of the time left."""

import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of
from torch import nn

from reprolab.base import progress
from reprolab.operators.kinds import Shape
from reprolab.operators.objective import Examples
from reprolab.operators.svd import right_singular_vectors, without_round_off
from reprolab.operators.training import train
from reprolab.operators.weights import load_weights, weights_of
from reprolab.spec.model import Spec


@pytest.mark.parametrize("steps", [7, 20, 33])
def test_lbfgs_takes_as_many_steps_as_the_spec_says(monkeypatch, steps):
    optimizers, step = set(), torch.optim.LBFGS.step

    def recorded(self, closure):
        optimizers.add(self)
        return step(self, closure)

    monkeypatch.setattr(torch.optim.LBFGS, "step", recorded)
    x = np.random.default_rng(0).standard_normal((30, 3))
    examples = Examples(x, np.sin(2 * x), np.ones(30), np.zeros(30), 27)
    spec = Spec.model_validate(SMALL | {"optimizer": {"steps": steps}})
    trained = train(spec, Shape(3, 3, layout_of()), examples, lambda _: None)
    ((state,),) = (optimizer.state.values() for optimizer in optimizers)
    assert state["n_iter"] == trained.curve[-1, 0] == steps


class Graph(nn.Module):
    """Each instance has another pattern of edges."""

    def __init__(self, convert):
        super().__init__()
        self.layer = nn.Linear(6, 6)
        self.layer.register_buffer("edges", convert(torch.randn(6, 6).relu()))

    def forward(self, x):
        return self.layer(x) @ self.layer.edges.to_dense().float()

    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        assert state == {"version": 1}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse_coo,
        torch.Tensor.to_sparse_csr,
        lambda dense: dense.to_sparse_bsr((2, 3)),
        torch.Tensor.bfloat16,
    ],
)
def test_any_buffer_is_stored_and_comes_back_in_its_layout(convert):
    torch.manual_seed(0)
    trained, fresh, x = Graph(convert), Graph(convert), torch.randn(2, 6)
    load_weights(fresh, weights_of(trained))
    assert torch.equal(fresh(x), trained(x))
    assert fresh.layer.edges.layout == trained.layer.edges.layout


def test_vectors_beyond_the_rank_do_not_depend_on_round_off():
    random = np.random.default_rng(0)
    sources = np.array([0, 1, 2, 3, 4, 5, 6, 1])  # the ends are periodic, and entry 0 is fixed
    rows = (random.standard_normal((20, 2)) @ random.standard_normal((2, 8)))[:, sources]
    rows[:, 0] = 0
    plain, moved = (
        without_round_off(*right_singular_vectors(lambda own=own: [own], 8), sources)
        for own in (rows, (rows + 300) - 300)
    )
    assert moved == pytest.approx(plain, abs=1e-9)
    assert plain @ plain.T == pytest.approx(np.eye(8), abs=1e-12)
    assert plain[:6, [0, 7]] == pytest.approx(plain[:6, [0, 1]] * [0, 1], abs=1e-12)


def announced(monkeypatch, capsys, reports):
    """The last line that is shown for one task with these reports of (seconds, fraction)."""
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress.Progress, "_shown", 0.0)
    shown = progress.Progress("training", [1.0])
    for clock[0], fraction in reports:
        shown.advance(0, fraction)
    return capsys.readouterr().err.splitlines()[-1]


def test_the_time_left_leaves_out_the_start_up_and_is_no_long_extrapolation(monkeypatch, capsys):
    slow_start = [(15, 0.001), (30, 0.251)]
    assert announced(monkeypatch, capsys, slow_start).endswith("about 45 s left")
    may_stop_early = [(1, 0), (60, 0.005)]
    assert announced(monkeypatch, capsys, may_stop_early).endswith("60 s so far")
