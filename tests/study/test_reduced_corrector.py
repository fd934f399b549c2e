"""A study stores, reuses, serves and verifies its reduced corrector.

A lab is a user's project folder. In `reduced_lab`, the study "heat" first trained a network alone,
and then ran to its end with `network.reduced_corrector: true`.
"""

import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import PRIOR, SMALL, relative, run_cli, stamps, write_spec

import reprolab
from reprolab.base.artifact import Artifact
from reprolab.questions import asked_by, run_key
from reprolab.study.loading import load_spec
from reprolab.study.networks.index import read_index
from reprolab.study.networks.starting_point import starting_point
from reprolab.study.plan import make_plans
from reprolab.study.records.record import read_record

pytestmark = pytest.mark.xdist_group("reduced")

FLAG = "network.reduced_corrector=true"
HEAT = SMALL | {
    "prior": PRIOR | {"gamma": 0.5},
    "data": {"samples": 60, "test_samples": 4},
    "network": {"kind": "linear", "input_rank": 6, "output_rank": 4},
    "evaluation": {"quantities": {"heat": {"kind": "integral"}}, "mesh_error_samples": 0},
}


def run(lab, *settings, until="train"):
    arguments = [word for setting in settings for word in ("--set", setting)]
    outcome = run_cli(lab, "run", "specs/heat.yaml", "--until", until, *arguments)
    assert outcome.status == 0, outcome.err


def stored_files(lab):
    """Return the metadata of the samples, bases, networks and correctors."""
    root = lab / "results" / "heat"
    return stamps(root, "data/**/*.npz") | stamps(root, "networks/**/*.npz")


def remade(before, after):
    """Return the kinds of file, such as "network", that are new or were computed again."""
    return {path.name.rpartition("-")[0] for path in after if after[path] != before.get(path)}


def corrector_path(lab):
    (path,) = (lab / "results" / "heat" / "networks").glob("corrector-*.npz")
    return path


@pytest.fixture(scope="module")
def plain_lab(tmp_path_factory):
    lab = tmp_path_factory.mktemp("plain")
    write_spec(lab / "specs" / "heat.yaml", HEAT)
    run(lab)
    return lab


@pytest.fixture(scope="module")
def reduced_lab(plain_lab, tmp_path_factory):
    lab = shutil.copytree(plain_lab, tmp_path_factory.mktemp("reduced") / "lab")
    run(lab, FLAG, until="report")
    return lab


@pytest.fixture
def lab(reduced_lab, tmp_path):
    """A copy of `reduced_lab` at another path, which a test may change."""
    return shutil.copytree(reduced_lab, tmp_path / "moved")


@pytest.fixture(scope="module")
def surrogate(reduced_lab):
    return reprolab.load_surrogate(reduced_lab / "results" / "heat")


@pytest.fixture(scope="module")
def m(surrogate):
    return surrogate.problem.sample(20)


def test_each_case_of_a_sweep_over_the_flag_has_its_own_results_and_the_same_network(tmp_path):
    questions = {"propagation": {}, "inference": {"synthetic": {"grid": [2, 2]}, "noise": 0.01}}
    spec = HEAT | questions | {"sweep": {"network.reduced_corrector": [False, True]}}
    plain, reduced = make_plans(load_spec(write_spec(tmp_path / "a.yaml", spec)), tmp_path)
    assert plain.network == reduced.network
    assert plain.reduced_corrector is None
    assert "reduced_corrector" not in plain.portable_spec["network"]  # so no stored key changes
    assert run_key(plain) != run_key(reduced)
    for question in asked_by(plain.spec):
        assert question.stage_dependencies([plain]) != question.stage_dependencies([reduced])
        assert question.files(plain) != question.files(reduced)


def test_check_counts_the_corrector_and_says_where_it_has_no_effect(tmp_path):
    write_spec(tmp_path / "a.yaml", HEAT)
    assert "1 reduced corrector(s)" in run_cli(tmp_path, "check", "a.yaml", "--set", FLAG).out
    write_spec(tmp_path / "a.yaml", HEAT | {"network": {"kind": "none"}})
    outcome = run_cli(tmp_path, "check", "a.yaml", "--set", FLAG)
    assert outcome.status == 0 and "reduced_corrector has no effect with kind: none" in outcome.err


def test_stored_solutions_are_refused_and_the_advice_works(tmp_path):
    random = np.random.default_rng(0)
    np.savez(tmp_path / "pairs.npz", m=1 + random.random((20, 121)), u=random.random((20, 121)))
    write_spec(tmp_path / "a.yaml", HEAT | {"data": {"path": "pairs.npz"}})
    refusal = run_cli(tmp_path, "check", "a.yaml", "--set", FLAG)
    assert refusal.status == 2 and "network.reduced_corrector: needs this spec's" in refusal.err
    advice = "data.arrays=" + refusal.err.strip().partition("data.arrays: ")[2]
    assert run_cli(tmp_path, "check", "a.yaml", "--set", FLAG, "--set", advice).status == 0


@pytest.mark.slow
def test_the_flag_trains_only_the_corrector_and_makes_dvc_run_that_stage(plain_lab, reduced_lab):
    before, after = stored_files(plain_lab), stored_files(reduced_lab)
    assert remade(before, after) == {"reduced-basis", "reduced-jacobians", "corrector"}
    assert before.keys() < after.keys()
    for stage, is_equal in (("data", True), ("train", False)):
        old, new = (lab / f"results/heat/plan/{stage}.json" for lab in (plain_lab, reduced_lab))
        assert (old.read_text() == new.read_text()) == is_equal


@pytest.mark.slow
def test_a_new_quantity_retrains_only_the_corrector_and_the_old_one_returns(lab):
    first = stored_files(lab)
    run(lab, FLAG, "evaluation.quantities.probe={kind: point, at: [0.5, 0.5]}")
    assert remade(first, stored_files(lab)) == {"reduced-jacobians", "corrector"}
    surrogate = reprolab.load_surrogate(lab / "results" / "heat")
    assert list(surrogate.correct(np.full(121, 0.25)).quantities) == ["heat", "probe"]
    run(lab)
    assert not list(lab.glob("results/heat/networks/corrector-*"))
    assert (
        reprolab.load_surrogate(lab / "results/heat").correct(np.full(121, 0.25)).method == "newton"
    )
    run(lab, FLAG)
    assert stored_files(lab) == first


@pytest.mark.slow
def test_correct_takes_reduced_steps_and_the_problem_takes_newton_steps(surrogate, m):
    exact = surrogate.problem.solve(m)
    fixed = surrogate.correct(m)
    assert np.mean(fixed.method == "reduced") > 0.5
    assert (relative(fixed.u, exact) < 0.2 * relative(surrogate(m), exact)).all()
    assert set(surrogate.problem.correct(m, surrogate(m)).method) == {"newton"}

    row = np.argmax(fixed.method == "reduced")
    single = surrogate.correct(m[row])
    assert single.method == "reduced" and np.ndim(single.error) == 0
    assert single.u == pytest.approx(fixed.u[row], rel=1e-6)
    empty = surrogate.correct(m[:0])
    assert empty.u.shape == (0, 121) and empty.method.shape == (0,)


@pytest.mark.slow
def test_a_tolerance_a_norm_and_a_bound(surrogate, m):
    exact = surrogate.problem.solve(m)
    tight = surrogate.correct(m, tolerance=1e-8)
    assert "reduced" not in tight.method and (relative(tight.u, exact) < 1e-8).all()
    loose = surrogate.correct(m, tolerance=1e-2)
    assert "reduced" in loose.method and (relative(loose.u, exact) < 1e-2).all()
    # The reduced corrector's estimates are calibrated in the study's norm alone.
    assert set(surrogate.correct(m, norm="H1").method) == {"newton"}
    assert set(surrogate.correct(m, single_step=True).method) == {"newton"}
    bounded = surrogate.correct(m, bound=True)
    assert set(bounded.method) == {"newton"}
    assert np.array_equal(
        bounded.bound, surrogate.problem.correct(m, surrogate(m), bound=True).bound
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far outside the range")
def test_inputs_far_from_the_training_range_or_ill_posed_are_reported(surrogate, m):
    with pytest.warns(reprolab.ReprolabWarning, match="train"):
        far = surrogate.correct(100 * m[:4])
    assert (relative(far.u, surrogate.problem.solve(100 * m[:4])) <= 2 * far.error + 1e-9).all()
    negative = m[:3].copy()
    negative[2, 60] = -1e-3
    with pytest.raises(reprolab.InputError, match="sample 2: the diffusivity m must be"):
        surrogate.correct(negative)


@pytest.mark.slow
def test_another_mesh_gets_newton_steps(surrogate, tmp_path):
    finer = SMALL | {"prior": HEAT["prior"], "geometry": SMALL["geometry"] | {"cells": [12, 12]}}
    problem = reprolab.load_problem(write_spec(tmp_path / "finer.yaml", finer))
    m = problem.sample(2)
    fixed = surrogate.on(problem).correct(m)
    assert set(fixed.method) == {"newton"} and (relative(fixed.u, problem.solve(m)) < 1e-2).all()


@pytest.mark.slow
def test_copies_threads_and_the_stored_model_give_the_same_numbers(surrogate, m, lab, monkeypatch):
    import mlflow

    expected = surrogate.correct(m).u
    moved = reprolab.load_surrogate(lab / "results" / "heat")
    assert run_cli(lab, "tables").status == 0  # which points MLflow at the lab's new place
    shutil.rmtree(lab / "results")
    with ThreadPoolExecutor(3) as threads:
        for fixed in threads.map(moved.correct, [m] * 3):
            assert np.array_equal(fixed.u, expected)
    assert np.array_equal(pickle.loads(pickle.dumps(moved)).correct(m).u, expected)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{lab}/mlflow.db")
    model = mlflow.pyfunc.load_model("models:/heat@best")
    assert np.array_equal(model.predict(m), expected)
    assert np.array_equal(model.predict(m, params={"correct": False}), surrogate(m))


@pytest.mark.slow
def test_the_commands_name_each_method(surrogate, m, lab):
    np.save(lab / "m.npy", m)
    np.save(lab / "guess.npy", surrogate(m))
    expected = surrogate.correct(m)
    outcome = run_cli(lab, "predict", "results/heat", "m.npy", "-o", "u.npz")
    assert outcome.status == 0
    assert outcome.out.count("by the reduced corrector") == np.sum(expected.method == "reduced")
    with np.load(lab / "u.npz") as file:
        assert np.array_equal(file["u"], expected.u)
        assert np.array_equal(file["method"], expected.method)
    outcome = run_cli(lab, "correct", "results/heat", "m.npy", "guess.npy", "-o", "u.npz")
    assert outcome.out.count("by Newton's method") == len(m)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["missing", "truncated"])
def test_a_lost_corrector_is_named_and_trained_again(lab, m, damage):
    path = corrector_path(lab)
    content_hash = Artifact(path).content_hash()
    path.unlink() if damage == "missing" else path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(reprolab.DamagedFileError, match=f"{path.name}: {damage}"):
        reprolab.load_surrogate(lab / "results" / "heat")
    np.save(lab / "m.npy", m)
    predict = "predict", "results/heat", "m.npy", "-o", "u.npy"
    assert "Run the study again" in run_cli(lab, *predict).err
    assert run_cli(lab, *predict, "--no-correct").status == 0
    before = stamps(lab / "results" / "heat", "networks/network-*.npz")
    run(lab, FLAG)
    assert Artifact(path).content_hash() == content_hash
    assert stamps(lab / "results" / "heat", "networks/network-*.npz") == before


@pytest.mark.slow
def test_verify_repeats_the_corrector_and_notices_another_one(lab):
    file = Artifact(corrector_path(lab))
    arrays = file.arrays()
    file.write(arrays | {"basis.mean": 2 * arrays["basis.mean"]}, file.metadata())
    outcome = run_cli(lab, "verify", "heat", "--details")
    assert outcome.status == 1
    assert f"{file.path.name}: altered: its hash is not the recorded one" in outcome.out
    assert "identical        network 1, corrector" in outcome.out


@pytest.mark.slow
def test_the_flag_does_not_change_a_starting_point(plain_lab, reduced_lab):
    plain, reduced = (read_index(lab / "results" / "heat")[0] for lab in (plain_lab, reduced_lab))
    assert starting_point(plain.network) == starting_point(reduced.network)


@pytest.mark.slow
def test_a_study_may_set_the_flag_whether_or_not_the_earlier_one_did(tmp_path):
    network = {"kind": "mlp", "width": 4, "input_rank": 6, "output_rank": 4}
    first = HEAT | {"network": network, "optimizer": {"steps": 5}}
    write_spec(tmp_path / "first.yaml", first)
    assert run_cli(tmp_path, "run", "first.yaml", "--until", "train").status == 0
    optimizer = {"steps": 5, "start_from": "results/first"}
    write_spec(tmp_path / "specs" / "heat.yaml", first | {"optimizer": optimizer})
    run(tmp_path, FLAG)
    surrogate = reprolab.load_surrogate(tmp_path / "results" / "heat")
    assert "reduced" in surrogate.correct(surrogate.problem.sample(8)).method


@pytest.mark.slow
def test_an_exported_network_says_that_it_lacks_the_corrector(reduced_lab, tmp_path):
    outcome = run_cli(reduced_lab, "export", "heat", "--model", tmp_path / "heat.pt2")
    assert outcome.status == 0 and "lacks the reduced corrector" in outcome.out


@pytest.mark.slow
def test_compare_shows_the_flag_and_the_reduced_errors(lab):
    write_spec(lab / "specs" / "newton.yaml", HEAT)
    assert run_cli(lab, "run", "specs/newton.yaml").status == 0
    out = run_cli(lab, "compare", "newton", "heat").out
    assert re.search(r"network.reduced_corrector +false +true", out)
    (record,) = read_record(lab / "results" / "heat" / "record.json")["runs"]
    assert re.search(rf"^heat .* {record['metrics']['reduced_mean']:.3g}$", out, re.MULTILINE)
    assert re.search(r"One solve +Reduced", out)
