"""Test the user's own loss and callbacks (`optimizer.loss`, `optimizer.callbacks`) in a study."""

import shutil
from textwrap import dedent

import numpy as np
import pytest
import torch
from helpers import SMALL, run_cli, write_spec

import reprolab
from reprolab.study.networks.index import read_index

STUDY = SMALL | {
    "data": {"samples": 20},
    "network": {"kind": "mlp", "width": 8, "input_rank": 6, "output_rank": 4},
}
ADAMW = {"kind": "adamw", "steps": 12, "batch_size": 6, "learning_rate": 0.02}
LBFGS = {"kind": "lbfgs", "steps": 50}
IMPORTS = "import torch, lightning; from lightning.pytorch.callbacks import *\n"


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A lab with the samples and the bases, and a network that was trained without users' code."""
    lab = tmp_path_factory.mktemp("solved")
    assert train(lab, ADAMW).status == 0
    return lab


@pytest.fixture
def lab(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "lab")


def train(lab, optimizer, *, sections=None, until="train", **scripts):
    """Run the study with these scripts, by field. Their own text starts in line 2."""
    for field, text in scripts.items():
        write_spec(lab / "specs" / f"{field}.py", IMPORTS + dedent(text).lstrip("\n"))
    optimizer = optimizer | {field: f"{field}.py" for field in scripts}
    write_spec(lab / "specs/s.yaml", STUDY | {"optimizer": optimizer} | (sections or {}))
    return run_cli(lab, "run", "specs/s.yaml", f"--until={until}", "--workers=1")


def network_of(lab):
    (case,) = read_index(lab / "results/s")
    return case.network


def callback_folder(lab):
    return lab / "results/s/training" / network_of(lab).path.stem


@pytest.mark.parametrize("optimizer", [ADAMW | {"steps": 60, "learning_rate": 0.1}, LBFGS])
def test_a_loss_pulls_the_prediction_towards_its_own_minimum(lab, optimizer):
    """With a heavy term for it, the network learns 1.05 u and not u."""
    loss = """
        def loss(batch):
            return 1000 * ((batch.predicted - 1.05 * batch.u).sum(1) / batch.u.sum(1)).mean() ** 2
    """
    callbacks = """
        class Last(Callback):
            def on_train_end(self, trainer, module):
                torch.save(module.core.state_dict(), "last.pt")
        def callbacks(): return [Last()]
    """
    assert train(lab, optimizer, loss=loss, callbacks=callbacks).status == 0
    surrogate = reprolab.load_surrogate(lab / "results/s")
    module = surrogate.as_torch()
    module.core.load_state_dict(torch.load(callback_folder(lab) / "last.pt"))
    (chunk,) = (lab / "results/s/data").glob("*/train-*.npz")
    with np.load(chunk) as arrays:
        m, u = arrays["m"][:18], arrays["u"][:18]
    ratios = module(torch.tensor(m)).detach().numpy().sum(1) / u.sum(1)
    assert ratios.mean() == pytest.approx(1.05, abs=0.01)


def test_the_batch_holds_solutions_of_its_problem_and_the_predictions_of_the_main_term(lab):
    loss = """
        def loss(batch):
            assert batch.m.shape == batch.u.shape == batch.predicted.shape == (6, 121)
            assert torch.allclose(batch.problem.as_torch()(batch.m), batch.u, atol=1e-9)
            again = batch.predict_rows(batch.encode(batch.m.numpy()))
            assert torch.allclose(again, batch.predicted, atol=1e-6)
            assert torch.allclose(batch.weights, 1 / batch.u.square().sum(1), rtol=1e-5)
            return 0 * batch.predicted.sum()
    """
    plain = network_of(lab).content_hash()
    outcome = train(lab, ADAMW, loss=loss)
    assert outcome.status == 0, outcome.err
    assert network_of(lab).content_hash() == plain


def test_editing_a_module_that_the_loss_imports_retrains_and_solves_nothing(lab):
    loss = """
        from helper import WEIGHT
        def loss(batch): return WEIGHT * batch.predicted.mean()
    """
    hashes = []
    for weight in (1, 1, 2):
        (lab / "specs/helper.py").write_text(f"WEIGHT = {weight}")
        outcome = train(lab, ADAMW, loss=loss)
        assert "solving" not in outcome.err
        assert "bases" not in outcome.err
        hashes.append((network_of(lab).content_hash(), "training networks" in outcome.err))
    assert [is_trained for _, is_trained in hashes] == [True, False, True]
    assert hashes[0][0] == hashes[1][0] != hashes[2][0]


@pytest.mark.parametrize(
    ("optimizer", "body", "message"),
    [
        (ADAMW, "return 1 / 0", "loss.py:5: ZeroDivisionError"),
        (ADAMW, "return batch.prediction", "loss.py:5: AttributeError"),
        (ADAMW, "return batch.predicted.sum(1)", "loss.py:2: loss(batch) must return a scalar, no"),
        (ADAMW, "pass", "loss.py:2: loss(batch) must return a real torch tensor, not NoneType"),
        (ADAMW, "return (-batch.predicted.sum()).log()", "loss.py:2: loss(batch) is nan at step 3"),
        (LBFGS, "return (-batch.predicted.sum()).log()", "loss.py:2: loss(batch) is nan at step 2"),
        (ADAMW, "return (0 * batch.predicted).sqrt().sum()", "loss.py:2: loss(batch) has a gradie"),
        (ADAMW, "import helper", "loss.py:5: ModuleNotFoundError"),
    ],
)
def test_a_faulty_loss_is_named_and_the_checkpoint_is_kept(lab, optimizer, body, message):
    loss = f"def loss(batch):\n    if batch.step < 3:\n        return 0\n    {body}"
    outcome = train(lab, optimizer, loss=loss)
    assert outcome.status == 2
    assert f"network 1: {message}" in outcome.err
    assert len(list((lab / "results/s/.checkpoints").iterdir())) == 1
    assert list((lab / "results/s/data").glob("*/train-*.npz"))


def test_an_error_of_the_loss_is_not_blamed_on_the_users_network(lab):
    write_spec(
        lab / "specs/net.py", "from torch.nn import Linear\ndef build(a, b): return Linear(a, b)"
    )
    network = {"kind": "python", "path": "net.py", "input_rank": 6, "output_rank": 4}
    outcome = train(lab, ADAMW, sections={"network": network}, loss="def loss(batch): 1 / 0")
    assert "network 1: loss.py:2: ZeroDivisionError" in outcome.err


def test_a_loss_without_a_gradient_gets_a_warning(lab):
    outcome = train(lab, ADAMW, loss="def loss(batch): return batch.predicted.sum().item()")
    assert "loss.py:2: loss(batch) had no effect" in outcome.err


def test_lbfgs_steps_back_from_a_point_where_the_loss_is_nan(lab):
    loss = """
        calls = []
        def loss(batch):
            calls.append(None)
            return batch.predicted.sum() * (torch.nan if len(calls) in (2, 9) else 0)
    """
    assert train(lab, LBFGS).status == 0
    plain_error = network_of(lab).arrays()["curve"][-1, 1]
    outcome = train(lab, LBFGS, loss=loss)
    assert "loss.py:3: loss(batch) was not finite at some trial points" in outcome.err
    assert network_of(lab).arrays()["curve"][-1, 1] < 1.5 * plain_error


@pytest.mark.parametrize(("optimizer", "steps"), [(ADAMW, [1, 2, 3]), (LBFGS, [20, 40, 50])])
def test_stock_callbacks_stop_training_and_save_what_they_are_asked_to(lab, optimizer, steps):
    callbacks = """
        def callbacks():
            return [
                EarlyStopping("loss_validation", min_delta=1e3, patience=2),
                ModelCheckpoint("best", monitor="loss_validation"),
                ModelCheckpoint(save_top_k=-1),
                LearningRateMonitor(),
            ]
    """
    outcome = train(lab, optimizer, callbacks=callbacks)
    assert outcome.status == 0, outcome.err
    network = network_of(lab)
    assert network.arrays()["curve"][:, 0].tolist() == steps
    assert len(list(callback_folder(lab).glob("checkpoints/*.ckpt"))) == 3
    (best,) = callback_folder(lab).glob("best/*.ckpt")
    saved = torch.load(best, weights_only=True)
    assert saved["state_dict"]
    for name, weight in saved["state_dict"].items():
        assert np.array_equal(weight, network.arrays()[name])
    scores = [state.get("best_model_score") for state in saved["callbacks"].values()]
    assert 100 * network.metadata()["validation_error"] in scores


def test_the_files_of_callbacks_are_retired_and_restored_with_their_network(lab):
    callbacks = """
        def callbacks():
            log = open("opened_early.txt", "w", buffering=1)
            return [LambdaCallback(on_train_epoch_end=lambda t, m: print(m.step, file=log))]
    """
    plain = network_of(lab).content_hash()
    train(lab, ADAMW, callbacks=callbacks)
    assert network_of(lab).content_hash() == plain
    log = callback_folder(lab) / "opened_early.txt"
    assert log.read_text().split() == [str(step) for step in range(1, 13)]
    train(lab, ADAMW)
    assert not log.exists()
    assert "training networks" not in train(lab, ADAMW, callbacks=callbacks).err
    assert log.exists()


def test_averaged_weights_are_the_ones_that_are_validated_and_kept(lab):
    plain = network_of(lab).arrays()["curve"]
    loss = "def loss(batch): return 0 * batch.problem.as_torch()(batch.m).sum()"
    outcome = train(lab, ADAMW, loss=loss, callbacks="def callbacks(): return [WeightAveraging()]")
    assert outcome.status == 0, outcome.err
    curve = network_of(lab).arrays()["curve"]
    assert curve[0, 2] == plain[0, 2]  # the average of one step's weights
    assert curve[-1, 1] > plain[-1, 1]  # it lags behind
    (chunk,) = (lab / "results/s/data").glob("*/train-*.npz")
    with np.load(chunk) as arrays:
        m, u = arrays["m"][18:], arrays["u"][18:]
    errors = np.linalg.norm(reprolab.load_surrogate(lab / "results/s")(m) - u, axis=1)
    assert np.mean(errors / np.linalg.norm(u, axis=1)) == pytest.approx(curve[:, 2].min(), 1e-4)


HOOK = """
class Mine(Callback):
    def on_train_batch_end(self, trainer, module, *arguments):
        if module.step == 3:
            {}
def callbacks(): return [Mine()]
"""


@pytest.mark.parametrize(
    ("callbacks", "message"),
    [
        (HOOK.format("raise KeyError('x')"), "callbacks.py:5: KeyError: 'x'"),
        (HOOK.format("raise SystemExit(3)"), "callbacks.py:5: SystemExit: 3"),
        (HOOK.format("module.log('x', torch.ones(2))"), "callbacks.py:5: ValueError"),
        (
            HOOK.format("next(module.parameters()).data.fill_(torch.nan)"),
            "callbacks.py:3: on_train_batch_end made the weights or their gradients NaN",
        ),
        (
            "def callbacks(): return [EarlyStopping('val_loss')]",
            "callbacks.py:2: EarlyStopping: RuntimeError: Early stopping conditioned on",
        ),
        ("def callbacks(): return [GradientAccumulationScheduler({1: 2})]", "batch_size instead"),
        ("def callbacks(): pass", "callbacks.py:2: callbacks() must return a list of lightning"),
        ("def callbacks(): return [Timer]", "the list holds the class Timer itself"),
        ("def callbacks(): return [Timer(), Timer()]", "callbacks.py:2: callbacks() returns Timer"),
        (
            "def callbacks(): return [ModelPruning('l1_unstructured', amount=0.1)]",
            "callbacks.py:2: a callback added",
        ),
    ],
)
def test_a_faulty_callback_is_named(lab, callbacks, message):
    outcome = train(lab, ADAMW, callbacks=callbacks)
    assert outcome.status == 2
    assert message in outcome.err


def test_check_names_a_missing_function_and_settings_without_effect(tmp_path):
    write_spec(tmp_path / "loss.py", "def los(batch): pass")
    optimizer = {"loss": "loss.py", "start_from": "results/a"}
    write_spec(tmp_path / "s.yaml", SMALL | {"network": {"kind": "linear"}, "optimizer": optimizer})
    outcome = run_cli(tmp_path, "check", "s.yaml")
    assert outcome.status == 2
    assert "optimizer.loss: loss.py defines no 'loss'" in outcome.err
    for field in optimizer:
        assert f"optimizer.{field}: has no effect on a linear network" in outcome.err


@pytest.mark.slow
def test_a_study_with_both_files_verifies_and_notices_an_edit(lab):
    scripts = {
        "loss": "import numpy\ndef loss(b): return numpy.random.rand() * b.predicted.mean() ** 2",
        "callbacks": "def callbacks(): return [LearningRateMonitor(), ModelCheckpoint()]",
    }
    outcome = train(lab, ADAMW, until="report", **scripts)
    assert outcome.status == 0, outcome.err
    outcome = run_cli(lab, "verify", "results/s", "--workers=1")
    assert outcome.status == 0, outcome.out + outcome.err
    assert run_cli(lab, "tables", "s").status == 0
    (lab / "specs/loss.py").write_text("def loss(batch): return 0")
    outcome = run_cli(lab, "verify", "results/s", "--workers=1")
    assert "loss.py has changed" in outcome.out + outcome.err


def test_changing_a_quantity_that_the_loss_reads_retrains(lab):
    loss = """
        def loss(batch):
            weight = batch.problem.quantities(batch.m.numpy(), batch.u.numpy())["q"].mean()
            return float(weight) * batch.predicted.mean()
    """
    hashes = set()
    for integrand in ("u", "5*u"):
        evaluation = {"quantities": {"q": {"integrand": integrand}}}
        assert train(lab, ADAMW, sections={"evaluation": evaluation}, loss=loss).status == 0
        hashes.add(network_of(lab).content_hash())
    assert len(hashes) == 2


def test_a_callback_may_name_its_file_curves(lab):
    callbacks = """
        class Mine(Callback):
            def on_train_end(self, trainer, module):
                with open("curves.json", "w") as file:
                    file.write("[0.5, 0.4]")
        def callbacks(): return [Mine(), LearningRateMonitor()]
    """
    assert train(lab, ADAMW, callbacks=callbacks).status == 0
    assert (callback_folder(lab) / "curves.json").read_text() == "[0.5, 0.4]"
