"""Test Transolver's formulas, its independence of the mesh, and its place in a spec."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of, run_cli, write_spec

from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.mesh.outline import outline_of_geometry
from reprolab.operators.kinds import transolver
from reprolab.operators.kinds.transolver import PhysicsAttention, TransolverCore
from reprolab.spec.model import Spec
from reprolab.spec.resources.peak_memory import transolver_bytes
from reprolab.spec.sections.network import Transolver
from reprolab.study.loading import load_spec

SETTINGS = Transolver(layers=2, width=8, heads=2, slices=3)
UNIFORM = {"kind": "uniform", "low": 1, "high": 2}
FLOW = {
    "geometry": {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"},
    "prior": None,
    "inputs": {"a": UNIFORM, "b": UNIFORM | {"at": "cells"}, "c": UNIFORM | {"blocks": [2, 1]}},
    "problem": {"kind": "navier_stokes", "viscosity": "a*b*c", "dirichlet": {"left": [0, 0]}},
    "time": {"end": 1, "steps": 4, "saved": 2},
}


def random_core(layout, settings=SETTINGS):
    """Return a core in float64. Its weights are the same on every mesh, and none is zero."""
    torch.manual_seed(0)
    core = TransolverCore(layout, settings)
    torch.nn.init.normal_(core.project.weight)
    for layer in core.layers:  # so that the attention has a large effect
        torch.nn.init.normal_(layer.attention.out_of_heads)
    return core.double().requires_grad_(False)


def test_physics_attention_has_the_papers_formulas():
    """With equal volumes: slice, average into tokens, attend among them, and deslice."""
    torch.manual_seed(0)
    attention = PhysicsAttention(width=6, heads=2, slices=4).double().requires_grad_(False)
    x = torch.randn(50, 6, dtype=torch.float64)  # the paper has the points first
    logits = transolver._SLICE_SHARPNESS * torch.nn.Linear.forward(attention.to_slices, x)
    expected = torch.zeros_like(x)
    for head in range(2):
        w = logits[:, 4 * head : 4 * head + 4].softmax(1)
        projected = x @ attention.into_heads[head]
        tokens = torch.stack([(w[:, j, None] * projected).sum(0) / w[:, j].sum() for j in range(4)])
        updated = torch.nn.functional.scaled_dot_product_attention(*tokens[None].split(3, dim=2))
        expected += w @ updated[0] @ attention.out_of_heads[head]
    result = attention(x.T[None], torch.full((50,), 1 / 50, dtype=torch.float64))
    assert torch.allclose(result[0].T, expected, atol=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_predictions_converge_on_graded_meshes_to_those_on_an_even_one(degree):
    def at_corners(cells, exponent):
        geometry = {"kind": "grid", "cells": [cells] * 2, "cell_type": "triangle"}
        problem = SMALL["problem"] | {"degree": degree}
        spec = Spec.model_validate(SMALL | {"geometry": geometry, "problem": problem})
        mesh = build_mesh(spec.geometry)
        layout = Layout(spec, replace(mesh, all_points=mesh.all_points**exponent))
        x, y = layout.coordinates.T
        u = random_core(layout)(torch.tensor(3 * x * y - 1)[None])[0].numpy()
        return u[: len(x)][np.isin(x, (0, 1)) & np.isin(y, (0, 1))]

    limit = at_corners(96, exponent=1)
    coarse, fine = (np.linalg.norm(at_corners(cells, 2) - limit) for cells in (16, 48))
    assert fine < coarse / 5
    assert fine < 2e-3 * np.linalg.norm(limit)


def test_each_output_channel_reaches_its_state_time_and_component():
    layout = layout_of(**FLOW)
    core = random_core(layout)
    x, y = layout.lagrange_field(2).coordinates.T
    channels = torch.tensor(np.array([k + x + 10 * y for k in range(6)]))
    states = layout.states.from_rows(core.channels_to_row(channels.reshape(1, -1))[0].numpy())
    velocity = (x + 10 * y)[:, None] + np.reshape([0, 1, 2, 3], (2, 1, 2))
    assert states["velocity"] == pytest.approx(velocity)
    assert states["pressure"] == pytest.approx(layout.coordinates @ [1, 10] + [[4], [5]])


def test_a_periodic_problem_gets_a_periodic_prediction():
    layout = layout_of(geometry={"kind": "grid", "cells": [5, 4], "periodic": ["x"]})
    x, y = layout.coordinates.T
    u = random_core(layout)(torch.tensor(np.cos(2 * np.pi * x) + y)[None])[0]
    assert torch.allclose(u[x == 0], u[x == 1])
    assert not torch.allclose(u[x == 0], u[np.isclose(x, 0.2)])


def test_the_exported_core_serves_any_batch_as_the_split_passes_do(monkeypatch):
    monkeypatch.setattr(transolver, "_FEATURES_PER_PASS", 600)  # two samples
    layout = layout_of(**FLOW)
    core = random_core(layout, SETTINGS.model_copy(update={"layers": 1}))
    x = torch.randn(5, layout.inputs.size, dtype=torch.float64)
    program = torch.export.export(core, (x[:3],), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert torch.allclose(program.module()(x), core(x))
    assert torch.allclose(program.module()(x[:1]), core(x)[:1])


def test_the_memory_estimate_matches_what_the_backward_pass_keeps(tmp_path):
    def estimate(batch_size):
        sections = {"network": {"kind": "transolver"}, "optimizer": {"batch_size": batch_size}}
        spec = load_spec(write_spec(tmp_path / "s.yaml", large | sections)).cases[0].spec
        return transolver_bytes(spec, outline_of_geometry(spec.geometry))

    def measure(batch_size):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            core(torch.randn(batch_size, layout.inputs.size))
        storages = [tensor.untyped_storage() for tensor in kept]
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())

    large = SMALL | {"problem": SMALL["problem"] | {"degree": 3}}
    layout = layout_of(**large)
    core = TransolverCore(layout, Transolver())
    assert estimate(8) - estimate(2) == pytest.approx(measure(8) - measure(2), rel=0.15)


def test_check_counts_the_memory_of_training(tmp_path):
    def gigabytes(optimizer):
        geometry = {"kind": "grid", "cells": [100, 100]}
        spec = SMALL | {"geometry": geometry, "network": {"kind": "transolver"}}
        command = run_cli(tmp_path, "check", write_spec(tmp_path / "s.yaml", spec | optimizer))
        return float(command.out.partition(" GB for each worker")[0].split()[-1])

    assert gigabytes({"optimizer": {"kind": "lbfgs"}}) > gigabytes({}) + 7


def test_the_default_optimizer_is_adamw_in_small_batches(tmp_path):
    def optimizer_of(**sections):
        spec = SMALL | {"network": {"kind": "transolver"}} | sections
        return load_spec(write_spec(tmp_path / "s.yaml", spec)).cases[0].spec.optimizer

    assert (optimizer_of().kind, optimizer_of().batch_size) == ("adamw", 2)
    assert optimizer_of(optimizer={"batch_size": 8}).batch_size == 8
    assert optimizer_of(optimizer={"kind": "lbfgs"}).kind == "lbfgs"
    assert optimizer_of(network={"kind": "mlp"}).kind == "lbfgs"


@pytest.mark.parametrize(
    ("network", "optimizer", "message"),
    [
        ({}, {"jacobian_weight": 1}, "jacobian_weight: needs two bases, which this transolver"),
        ({"heads": 5}, {}, "width 32 must be a multiple of the 5 heads"),
    ],
)
def test_settings_that_do_not_fit_are_refused(tmp_path, network, optimizer, message):
    spec = SMALL | {"network": {"kind": "transolver"} | network, "optimizer": optimizer}
    command = run_cli(tmp_path, "check", write_spec(tmp_path / "s.yaml", spec))
    assert command.status == 2
    assert message in command.err
