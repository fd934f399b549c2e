"""Test `optimizer.start_from`, which starts a training from an earlier study's network."""

import shutil

import numpy as np
import pytest
from helpers import SMALL, relative, run_cli, write_spec

import reprolab
from reprolab.base.artifact import Artifact
from reprolab.study.comparing.groups import group_by_settings, read_runs
from reprolab.study.loading import load_spec
from reprolab.study.networks.index import read_index
from reprolab.study.plan import make_plans
from reprolab.study.python_inputs import with_snapshots

MLP = {"kind": "mlp", "width": 8}
FIRST = SMALL | {
    "data": {"samples": 30},
    "network": MLP | {"input_rank": 14, "output_rank": 12},
    "optimizer": {"steps": 20},
}
# It has fewer samples than the bases have vectors.
SECOND = SMALL | {
    "data": {"samples": 10, "seed": 1},
    "network": MLP,
    "optimizer": {"steps": 20, "start_from": "results/first"},
}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    lab = tmp_path_factory.mktemp("first")
    assert run(lab, "first", FIRST | {"sweep": {"network.seed": [0, 1]}}).status == 0
    return lab


@pytest.fixture
def lab(first, tmp_path):
    return shutil.copytree(first, tmp_path / "lab")


def run(lab, name, spec, until="train"):
    write_spec(lab / f"specs/{name}.yaml", spec)
    return run_cli(lab, "run", f"specs/{name}.yaml", f"--until={until}", "--workers=1")


def networks(lab, name):
    return [case.network for case in read_index(lab / "results" / name)]


def plan_of(lab, name, monkeypatch):
    monkeypatch.chdir(lab)
    study = with_snapshots(load_spec(lab / f"specs/{name}.yaml"))
    return make_plans(study, lab / "results" / name)[0]


def starting_from(path, spec=SECOND):
    return spec | {"optimizer": spec["optimizer"] | {"start_from": str(path)}}


def rows(plan, name):
    return plan.training.first_solved_rows(plan.spec.data.samples, name)


def test_step_0_is_the_best_earlier_network_on_the_new_samples(lab, monkeypatch):
    problem = SMALL["problem"] | {"flux": {"top": 0.11}}
    outcome = run(lab, "second", SECOND | {"problem": problem})
    assert outcome.status == 0, outcome.err
    plan = plan_of(lab, "second", monkeypatch)
    m, u = rows(plan, "m")[9:], rows(plan, "u")[9:]
    curve = plan.network.arrays()["curve"]
    assert curve[:, 0].tolist() == [0, 20]
    for name, error in (("first", curve[0, 2]), ("second", curve[:, 2].min())):
        predicted = reprolab.load_surrogate(lab / "results" / name)(m)
        assert relative(predicted, u).mean() == pytest.approx(error, rel=1e-4)
    assert curve[1, 1] < curve[0, 1] / 2


def test_a_network_on_nodal_values_of_several_fields_keeps_its_units(tmp_path):
    """On the same samples, step 0 must have the earlier validation error."""
    write_spec(tmp_path / "specs/net.py", "from torch.nn import Linear\nbuild = Linear")
    solid = {
        "geometry": {"kind": "grid", "cells": [3, 3]},
        "problem": {
            "kind": "elasticity",
            "young": "E",
            "poisson": 0.3,
            "dirichlet": {"left": [0, 0]},
            "traction": {"right": [0, "F"]},
        },
        "inputs": {
            "E": {"kind": "uniform", "low": 1e11, "high": 2e11},
            "F": {"kind": "uniform", "low": 1e6, "high": 2e6},
        },
        "data": {"samples": 10},
        "network": {"kind": "python", "path": "net.py", "reduced": False},
        "optimizer": {"steps": 20},
    }
    for name, spec in (("a", solid), ("b", starting_from("results/a", solid))):
        outcome = run(tmp_path, name, spec)
        assert outcome.status == 0, outcome.err
    (a,), (b,) = networks(tmp_path, "a"), networks(tmp_path, "b")
    assert b.arrays()["curve"][0, 2] == pytest.approx(a.metadata()["validation_error"], rel=1e-5)


@pytest.mark.slow
def test_a_problem_with_several_states_keeps_their_units(tmp_path):
    """Velocity and pressure differ in size. On the same samples, step 0 has the earlier error."""
    flow = {
        "geometry": {"kind": "grid", "cells": [3, 3]},
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu",
            "dirichlet": {"left": ["y*(1 - y)", 0], "top": [0, 0], "bottom": [0, 0]},
        },
        "inputs": {"nu": {"kind": "uniform", "low": 10, "high": 30}},
        "data": {"samples": 10},
        "network": MLP | {"output_rank": 2},
        "optimizer": {"steps": 2},
    }
    for name, spec in (("a", flow), ("b", starting_from("results/a", flow))):
        outcome = run(tmp_path, name, spec)
        assert outcome.status == 0, outcome.err
    (a,), (b,) = networks(tmp_path, "a"), networks(tmp_path, "b")
    assert np.ptp(a.arrays()["output.units"]) > 1
    assert b.arrays()["curve"][0, 2] == pytest.approx(a.metadata()["validation_error"], rel=1e-4)


def test_jacobians_in_an_inherited_derivative_basis_equal_the_earlier_ones(tmp_path):
    network = MLP | {"input": "w", "basis": "derivative", "input_rank": 5, "output_rank": 4}
    optimizer = {"steps": 1, "jacobian_weight": 1}
    spec = SMALL | {"data": {"samples": 10}, "network": network, "optimizer": optimizer}
    jacobians = []
    for name, each in (("a", spec), ("b", starting_from("results/a", spec))):
        assert run(tmp_path, name, each).status == 0
        (path,) = (tmp_path / "results" / name).glob("networks/derivatives-*/jacobians-*")
        jacobians.append(Artifact(path).arrays()["jacobians"])
    assert np.abs(jacobians[0] - jacobians[1]).max() < 1e-4 * np.abs(jacobians[0]).max()


def test_each_swept_seed_continues_the_earlier_network_of_that_seed(lab):
    assert run(lab, "second", SECOND | {"sweep": {"network.seed": [1, 0]}}).status == 0
    starts = [case.spec.optimizer.start_from.name for case in read_index(lab / "results/second")]
    assert starts == [network.path.name for network in networks(lab, "first")][::-1]


def test_training_is_repeated_only_if_the_earlier_weights_change(lab):
    assert "training networks" in run(lab, "second", SECOND).err
    (before,) = networks(lab, "second")
    shutil.rmtree(lab / "results/first/networks")
    run(lab, "first", FIRST | {"sweep": {"network.seed": [0, 1]}})  # with other timings
    assert "training networks" not in run(lab, "second", SECOND).err

    run(lab, "first", FIRST | {"optimizer": {"steps": 21}})
    outcome = run(lab, "second", SECOND)
    assert "training networks" in outcome.err
    assert "solving" not in outcome.err
    assert networks(lab, "second") != [before]


def test_a_study_outlives_the_earlier_one(lab):
    run(lab, "second", SECOND)
    shutil.rmtree(lab / "results/first")
    assert reprolab.load_surrogate(lab / "results/second")(np.full(121, 0.25)).shape == (121,)
    outcome = run(lab, "second", SECOND)
    assert "optimizer.start_from: no such results folder: results/first" in outcome.err
    assert reprolab.load_problem(lab / "specs/second.yaml").sample(1).shape == (1, 121)

    (copy,) = lab.glob("results/second/plan/files/*/network-*.npz")
    outcome = run(lab, "second", starting_from(copy))
    assert outcome.status == 0
    assert "training networks" not in outcome.err


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (SECOND | {"network": MLP | {"width": 9}}, "network.width is 8 there and 9 here"),
        (SECOND | {"network": MLP | {"input": "w"}}, "network.input is m there and w here"),
        (SECOND | {"network": MLP | {"input_rank": 6}}, "network.input_rank is 14 there and 6 "),
        (SECOND | {"network": {}}, "network.kind is mlp there and pca_resnet here"),
        (
            SECOND | {"geometry": SMALL["geometry"] | {"cells": [10, 11]}},
            "geometry.cells is [10, 10] there and [10, 11] here",
        ),
        (SECOND | {"problem": SMALL["problem"] | {"degree": 2}}, "at other points"),
        (starting_from("specs"), "holds no trained networks"),
        (starting_from("specs/first.yaml"), "optimizer.start_from: "),
    ],
)
def test_an_earlier_network_that_does_not_fit_is_refused(lab, spec, message):
    outcome = run(lab, "second", spec)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_study_cannot_start_from_itself(lab):
    assert "cannot start from its own results" in run(lab, "first", SECOND).err


def test_test_samples_that_any_earlier_network_has_seen_are_refused(lab, monkeypatch):
    run(lab, "second", SECOND)
    seen = rows(plan_of(lab, "first", monkeypatch), "m")
    fresh = reprolab.load_problem(lab / "specs/first.yaml").sample(12, seed=7)
    np.savez(lab / "specs/data.npz", m=np.vstack([fresh, seen[:2]]))
    data = {"path": "data.npz", "arrays": {"m": "m"}, "test_samples": 3}
    outcome = run(lab, "third", starting_from("results/second") | {"data": data})
    assert outcome.status == 2
    assert "trained or validated on 2 of this study's 3 test samples" in outcome.err


def test_validation_samples_that_were_trained_on_get_a_warning(lab):
    assert "validation samples" not in run(lab, "second", SECOND).err
    outcome = run(lab, "second", SECOND | {"data": {"samples": 20}})
    assert "was trained on 2 of this study's 2 validation samples" in outcome.err


def test_a_basis_that_misses_the_new_solutions_gets_a_warning(lab):
    problem = SMALL["problem"] | {"dirichlet": {"left": 0}}
    outcome = run(lab, "second", SECOND | {"problem": problem})
    assert "the earlier output basis cannot express this study's solutions" in outcome.err


@pytest.mark.slow
def test_a_study_is_verified_without_the_earlier_one(lab):
    outcome = run(lab, "second", SECOND, until="report")
    assert outcome.status == 0, outcome.err
    assert run_cli(lab, "tables", "second").status == 0
    shutil.rmtree(lab / "results/first")
    outcome = run_cli(lab, "verify", "results/second", "--workers=1")
    assert "recomputed with their data: identical" in outcome.out
    assert "no such results folder: results/first" in outcome.out  # the spec cannot be run again


@pytest.mark.slow
def test_a_users_module_starts_from_the_one_with_its_parameters(tmp_path, monkeypatch):
    module = "from torch import nn\ndef build(i, o, act): "
    module += "return nn.Sequential(nn.Linear(i, o), getattr(nn, act)())"
    write_spec(tmp_path / "specs/net.py", module)
    network = {"kind": "python", "path": "net.py", "input_rank": 4, "output_rank": 4}
    sweep = {"network.parameters.act": ["ReLU", "Identity"]}
    assert run(tmp_path, "first", FIRST | {"network": network, "sweep": sweep}).status == 0
    for act in ("ReLU", "Identity", "Tanh"):
        outcome = run(tmp_path, act, SECOND | {"network": network | {"parameters": {"act": act}}})
        assert ("differs in network.parameters" in outcome.err) == (act == "Tanh")
    for act in ("ReLU", "Identity"):
        start = Artifact(plan_of(tmp_path, act, monkeypatch).spec.optimizer.start_from)
        assert start.metadata()["spec"]["network"]["parameters"] == {"act": act}


def test_a_setting_of_the_inherited_bases_gets_a_warning(lab):
    outcome = run(lab, "second", SECOND | {"network": MLP | {"enrichment": 20}})
    assert "network.enrichment has no effect" in outcome.err


@pytest.mark.slow
def test_compare_groups_seeds_that_start_from_their_own_networks(lab):
    seeds = {"sweep": {"network.seed": [0, 1]}}
    assert run(lab, "second", SECOND | seeds, until="report").status == 0
    (group,) = group_by_settings(read_runs([lab / "results/second/record.json"]))
    assert len({run.spec["optimizer"]["start_from"] for run in group.runs}) == 2
    outcome = run_cli(lab, "compare", "second")
    assert "start from earlier ones" in " ".join((outcome.out + outcome.err).split())


def test_an_earlier_network_for_another_offset_gets_a_warning(tmp_path):
    def rod(level):
        return {
            "geometry": {"kind": "grid", "cells": [4]},
            "inputs": {"q": {"kind": "uniform", "low": 1, "high": 3}},
            "problem": {"diffusivity": 1, "source": "q", "dirichlet": {"left": level}},
            "data": {"samples": 20, "seed": level},
            "network": {"kind": "python", "path": "net.py", "reduced": False},
            "optimizer": {"steps": 20},
        }

    write_spec(tmp_path / "specs/net.py", "from torch.nn import Linear\nbuild = Linear")
    assert run(tmp_path, "kelvin", rod(300)).status == 0
    assert "poor start" in run(tmp_path, "celsius", starting_from("results/kelvin", rod(27))).err
    same_units = starting_from("results/kelvin", rod(300) | {"data": {"samples": 20, "seed": 1}})
    assert "poor start" not in run(tmp_path, "again", same_units).err
    assert "Did you mean results/kelvin" in run(tmp_path, "x", starting_from("kelvin", rod(0))).err
