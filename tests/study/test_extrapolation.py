"""A surrogate warns far outside its training range, and never on fresh samples of its prior."""

import re
import warnings

import numpy as np
import pytest
import torch
from helpers import run_cli, write_spec

import reprolab
from reprolab.base.artifact import Artifact
from reprolab.errors import ReprolabWarning, collected_warnings
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_study

ROD = {
    "geometry": {"kind": "grid", "cells": [8]},
    "data": {"samples": 40, "test_samples": 4},
    "network": {"kind": "linear"},
}
# Each input with a value that is far outside, and the range that the warning must give.
INPUTS = {
    "a": ({"kind": "uniform", "low": 1, "high": 2}, 10, "1 to 2"),
    "b": ({"kind": "normal", "mean": 300, "std": 0.01}, 300.1, "299.97 to 300.03"),
    "c": ({"kind": "uniform", "low": -3, "high": 3, "transform": "exp(w)"}, 1e-4, "0.0498 to 20.1"),
    "d": ({"kind": "uniform", "low": 0.1, "high": 1, "transform": "1/w"}, 50, "1 to 10"),
    "f": ({"kind": "normal", "transform": "(w - 0.31)^2"}, 100, "to 11"),
    "g": ({"kind": "normal", "blocks": [4], "transform": "exp(w) + x"}, 5e3, "to 20"),
    "h": (
        {"kind": "uniform", "low": 0, "high": 1, "transform": "where(w < 0.5, 1, 9)"},
        45,
        "1 to 9",
    ),
    "k": ({"kind": "field", "length": 0.3, "std": 0.5, "transform": "exp(w)"}, 1e-4, "about 0."),
    # In so small a domain this field varies about five times as much as its `std` says.
    "q": ({"kind": "field", "length": 30, "std": 1, "robin": 0}, 100, "about -1"),
}


def train(folder, spec, phases=("data", "train")):
    study = load_study(write_spec(folder / "s.yaml", ROD | spec))
    return run_phases(study, folder / "results", phases, Workers(1)).plans[0]


def warnings_of(surrogate, m):
    with collected_warnings() as messages:
        surrogate(m)
    return messages


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn")
    problem = {"diffusivity": "k", "source": "+".join(INPUTS), "dirichlet": {"left": 0}}
    inputs = {name: distribution for name, (distribution, *_) in INPUTS.items()}
    shifted = {"out_of_distribution": {"inputs": {"a": {"low": 9, "high": 10}}, "samples": 2}}
    spec = {"inputs": inputs, "problem": problem, "evaluation": shifted | {"mesh_error_samples": 0}}
    with collected_warnings() as messages:
        train(folder, spec, ("data", "train", "evaluate"))
    surrogate = reprolab.load_surrogate(folder / "results")
    return folder, surrogate, surrogate.problem.sample(3000), messages


def test_fresh_samples_and_a_studys_own_tests_do_not_warn(drawn):
    _, surrogate, m, during_the_study = drawn
    assert warnings_of(surrogate, m) == [] and not any("range" in one for one in during_the_study)
    assert warnings_of(surrogate, {name: rows.astype("f4") for name, rows in m.items()}) == []


@pytest.mark.parametrize("name", INPUTS)
def test_the_warning_names_the_input_its_range_and_the_sample(drawn, name):
    _, surrogate, fresh, _ = drawn
    m = {key: rows[:3].copy() for key, rows in fresh.items()}
    _, m[name][1], expected = INPUTS[name]
    (message,) = warnings_of(surrogate, m)
    assert message.startswith(f"the input {name} is") and "in sample 1," in message
    assert expected in message


def test_the_command_and_the_torch_module_warn(drawn):
    folder, surrogate, fresh, _ = drawn
    m = {name: rows[:2] for name, rows in fresh.items()} | {"a": np.array([1.5, 10])}
    np.savez(folder / "m.npz", **m)
    outcome = run_cli(folder, "predict", "results", "m.npz", "-o", "u.npy", "--no-correct")
    assert outcome.status == 0 and "Warning: the input a is 10 in sample 1" in outcome.err
    module, tensors = surrogate.as_torch(), {name: torch.tensor(rows) for name, rows in m.items()}
    assert [len(warnings_of(module, tensors)) for _ in range(2)] == [1, 0]


def test_an_empty_batch_gives_no_states_and_no_warning(drawn):
    _, surrogate, fresh, _ = drawn
    m = {name: rows[:0] for name, rows in fresh.items()}
    assert warnings_of(surrogate, m) == []
    assert surrogate.as_torch()({name: torch.tensor(m[name]) for name in m}).shape == (0, 9)


def test_a_design_input_is_judged_by_its_bounds(tmp_path):
    inputs = {"a": {"kind": "design", "low": 1, "high": 2, "at": "cells"}}
    spec = {
        "inputs": inputs,
        "problem": {"diffusivity": "a", "source": 1, "dirichlet": {"left": 0}},
    }
    train(tmp_path, spec | {"evaluation": {"quantities": {"q": {}}}, "design": {"minimize": "q"}})
    surrogate = reprolab.load_surrogate(tmp_path / "results")
    assert warnings_of(surrogate, np.tile([1.0, 2.0], 4)) == []
    with pytest.warns(ReprolabWarning, match="a is 10 at entry 7, .* 1 to 2"):
        surrogate(np.append(np.ones(7), 10))


@pytest.mark.parametrize("is_old", [False, True], ids=["with its range", "of an earlier release"])
def test_stored_data_give_their_own_range(tmp_path, is_old):
    m = np.exp(0.5 * np.random.default_rng(0).standard_normal((544, 9)))
    np.savez(tmp_path / "set.npz", m=m[:44])
    spec = {
        "data": {"path": "set.npz", "arrays": {"m": "m"}, "test_samples": 4},
        "problem": {"diffusivity": "m", "source": 1, "dirichlet": {"left": 0}},
    }
    file = train(tmp_path, spec).network
    if is_old:
        facts = {name: fact for name, fact in file.facts().items() if name != "input_extremes"}
        Artifact(file.path).write(file.arrays(), facts)
    surrogate = reprolab.load_surrogate(tmp_path / "results")
    with warnings.catch_warnings(action="error", category=ReprolabWarning):
        surrogate(m[44:])
    (message,) = warnings_of(surrogate, np.full(9, 5 * m[:40].max()))
    high = float(re.search(r"to ([\d.]+)\. ", message)[1])
    assert high == pytest.approx(m[:40].max(), rel=0.6 if is_old else 0.01)
