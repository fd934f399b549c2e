"""`reprolab export --model`, whose files are run here in a process that cannot import reprolab."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import CHECKOUT, SMALL, run_cli, write_spec

import reprolab
from reprolab.study.exporting.formats import format_for

pytestmark = pytest.mark.xdist_group("export model")

USER_NETWORK = """\
import torch
from torch import nn

class Network(nn.Module):
    def __init__(self, inputs, outputs, habit):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout())
        self.last = nn.Linear(8, outputs)
        self.register_buffer("graph", (torch.eye(8).roll(1, 0) + torch.eye(8).flip(0)).to_sparse())
        self.habit = habit

    def forward(self, x):
        h = self.first(x)
        if self.habit == "len":
            h = h.view(len(x), 2, 4).flatten(1)
        if self.habit == "branch" and h.sum() > 0:
            h = 2 * h
        if self.habit == "sparse":
            h = torch.sparse.mm(self.graph, h.T).T
        if self.habit == "erfinv":
            h = torch.erfinv(h.tanh() / 2)
        if self.habit == "noise":
            h = h + torch.randn_like(h)
        return self.last(h)

build = Network
"""
HABITS = ["len", "sparse", "branch", "erfinv", "noise"]
BRIEF = {"data": {"samples": 20}, "optimizer": {"kind": "adamw", "steps": 10}}
FNO = {"kind": "fno", "width": 4, "layers": 1, "modes": 4}
NETWORKS = {
    "linear": {"kind": "linear", "input": "w"},
    "pca_resnet": {"blocks": 1},
    "mlp": {"kind": "mlp", "width": 8, "input": "w", "basis": "derivative", "basis_samples": 4},
    "deeponet": {"kind": "deeponet", "width": 8},
    "fno": FNO | {"input": "w"},
    "transolver": {"kind": "transolver", "width": 8, "layers": 1, "heads": 2},
    **{
        name: {"kind": "python", "path": "net.py", "parameters": {"habit": name}} for name in HABITS
    },
}
# A millikelvin is the whole signal here, and float32 resolves only 0.03 mK at 293 K.
KELVIN = {
    "geometry": {"kind": "grid", "cells": [5]},
    "inputs": {
        "wall": {"kind": "normal", "transform": "293.15 + 1e-3*w"},
        "k": {"kind": "uniform", "low": 1, "high": 2},
    },
    "problem": {"diffusivity": "k", "source": 1e-3, "dirichlet": {"left": "wall"}},
    "time": {"end": 1, "steps": 4, "saved": 2, "initial": 293.15},
    "network": {"kind": "linear"},
}
PASCAL = {
    "geometry": {"kind": "grid", "cells": [3, 2]},
    "inputs": {"E": {"kind": "field", "length": 1, "std": 1, "transform": "2.1e11*exp(1e-3*w)"}},
    "problem": {
        "kind": "elasticity",
        "young": "E",
        "poisson": 0.3,
        "dirichlet": {"left": 0},
        "traction": {"right": [0, 100]},
    },
    "network": {"kind": "linear", "input": "w"},
}
FLOW = {
    "geometry": {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"},
    "inputs": {
        "nu": {"kind": "uniform", "low": 0, "high": 1, "transform": "exp(w)"},
        "lid": {"kind": "field", "length": 1, "std": 0.2, "transform": "erf(w)"},
    },
    "problem": {
        "kind": "navier_stokes",
        "viscosity": "nu",
        "dirichlet": {"everywhere": 0, "top": ["1 + lid", 0]},
    },
    "network": FNO | {"input": "w"},
}
STUDIES = {
    "kinds": SMALL | {"sweep": {"variant": {k: {"network": v} for k, v in NETWORKS.items()}}},
    "kelvin": KELVIN,
    "pascal": PASCAL,
    "flow": FLOW,
}
# For each file among its arguments, this reads <file>.in.npz and writes <file>.out.npz. ONNX files
# come first, and run before torch can be imported.
STRANGER = """\
import os, sys
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.modules.update(dict.fromkeys(["reprolab", "neuralop", "dolfinx", "torch"]))
import json, numpy as np, onnxruntime
for path in sorted(sys.argv[1:], key=lambda path: path.endswith(".pt2")):
    m = dict(reversed(list(np.load(path + ".in.npz").items())))
    if path.endswith(".onnx"):
        session = onnxruntime.InferenceSession(path)
        text = session.get_modelmeta().custom_metadata_map["reprolab.json"]
        u = dict(zip(json.loads(text)["states"], session.run(None, m)))
    else:
        if not sys.modules["torch"]:
            del sys.modules["torch"]
        import torch
        extra = {"reprolab.json": ""}
        model = torch.export.load(path, extra_files=extra).module()
        text = extra["reprolab.json"]
        m = {name: torch.tensor(values) for name, values in m.items()}
        u = model(m) if len(m) > 1 else model(*m.values())
        u = u if isinstance(u, dict) else {json.loads(text)["states"][0]: u}
    np.savez(path + ".out.npz", description=text, **u)
"""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Return a function that trains one of `STUDIES` once, and returns its results folder."""
    lab = tmp_path_factory.mktemp("export")
    (lab / "net.py").write_text(USER_NETWORK)

    def train(name):
        if not (lab / "results" / name).exists():
            spec = write_spec(lab / f"{name}.yaml", STUDIES[name] | BRIEF)
            outcome = run_cli(lab, "run", spec, "--until", "train")
            assert outcome.status == 0, outcome.err
        return lab / "results" / name

    return train


def export(results, path, variant=None):
    number = list(NETWORKS).index(variant) + 1 if variant else 1
    return run_cli(path.parent, "export", results, "--model", path, "--number", number), number


def by_name(values, default):
    return values if isinstance(values, dict) else {default: values}


@pytest.mark.slow
def test_files_of_every_kind_and_problem_predict_without_reprolab(trained, tmp_path):
    cases = [("kinds", variant) for variant in list(NETWORKS)[:8]]
    cases += [(name, None) for name in ("kelvin", "pascal", "flow")]
    expected = {}
    for name, variant in cases:
        for suffix in ("onnx", "pt2"):
            path = tmp_path / f"{variant or name}.{suffix}"
            outcome, number = export(trained(name), path, variant)
            assert (outcome.status, outcome.err) == (0, "")
            assert str(CHECKOUT).encode() not in path.read_bytes()
            surrogate = reprolab.load_surrogate(trained(name), number)
            m = by_name(surrogate.problem.sample(12), "m")
            expected[path] = by_name(surrogate(m), "u"), surrogate
            # One further sample has no prediction: it is not finite, or no w gives it.
            invalid = -1 if name == "pascal" else np.nan
            np.savez(f"{path}.in.npz", **{k: np.r_[v, invalid * v[:1]] for k, v in m.items()})
    subprocess.run([sys.executable, "-I", "-c", STRANGER, *expected], check=True)

    for path, (states, surrogate) in expected.items():
        found = np.load(f"{path}.out.npz")
        description = json.loads(found["description"].item())
        for name, u in states.items():
            variation = np.ptp(u, axis=0).max()
            assert found[name][:-1] == pytest.approx(u, rel=0, abs=2e-5 * variation), path.name
            assert np.isnan(found[name][-1]).all()
            assert description["fields"][name]["shape"] == list(u.shape[1:])
            assert description["fields"][name]["points"] == surrogate.problem.points(name).tolist()
    description = json.loads(np.load(tmp_path / "kelvin.onnx.out.npz")["description"].item())
    assert description["fields"]["k"]["training_range"] == [1, 2]
    assert description["fields"]["u"]["axes"] == ["time", "point"]
    assert description["times"] == [0.5, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "file", "reason"),
    [
        ("branch", "a.pt2", "net.py:16: it branches on the values of a tensor"),
        ("erfinv", "a.onnx", "ONNX has no form of the operation"),
        ("noise", "a.pt2", "the file's predictions differ from the network's"),
    ],
)
def test_a_network_that_cannot_be_exported_says_why(trained, tmp_path, variant, file, reason):
    (tmp_path / file).write_text("an earlier export")
    outcome, _ = export(trained("kinds"), tmp_path / file, variant)
    assert outcome.status == 1
    assert reason in outcome.err and len(outcome.err.splitlines()) == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["an earlier export"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tiny"], "Say what to write"),
        (["tiny", "--model", "a.pt"], "must end in .onnx or .pt2"),
        (["tiny", "--model", "a.pt2", "--data", "a.npz"], "must end in .h5"),
        (["tiny", "--model", "a.pt2", "--number", 3], "they go from 1 to 2"),
        (["tinny", "--model", "a.pt2"], "did you mean 'tiny'?"),
        (["elsewhere/tiny", "--model", "a.pt2"], "no such study"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(finished_lab, arguments, message):
    outcome = run_cli(finished_lab, "export", *arguments)
    assert outcome.status == 2 and message in outcome.err
    assert not list(finished_lab.glob("a.*"))


def test_without_the_extra_onnx_is_refused_with_the_command_that_adds_it(finished_lab, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    outcome = run_cli(finished_lab, "export", "tiny", "--model", "a.onnx")
    assert outcome.status == 1 and "needs onnxscript. Run `reprolab install onnx`" in outcome.err


def test_onnxruntime_does_not_break_later_imports_once_reprolab_is_imported():
    command = [sys.executable, "-c", "import reprolab, onnxruntime, sqlite3"]
    subprocess.run(command, env=os.environ | {"ORT_DISABLE_TELEMETRY": "1"}, check=True)


def test_the_usage_data_of_onnx_runtime_is_turned_off(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY", raising=False)
    format_for(Path("a.onnx"))
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pixels", "modes"), [((8,), (8,)), ((9,), (4,)), ((5, 6), (5, 6)), ((6, 7, 4), (3, 4, 2))]
)
def test_fourier_layers_in_real_arithmetic_are_those_of_neuraloperator(pixels, modes):
    import torch
    from neuralop.layers.spectral_convolution import SpectralConv

    from reprolab.operators.exportable_layers import make_exportable

    torch.manual_seed(0)
    module = torch.nn.Sequential(SpectralConv(2, 3, modes)).requires_grad_(False)
    images = torch.randn(4, 2, *pixels)
    expected = module(images).numpy()
    make_exportable(module)
    assert not any(tensor.is_complex() for tensor in module.state_dict().values())
    assert module(images).numpy() == pytest.approx(expected, abs=1e-5)
