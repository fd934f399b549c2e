"""Training with `h1_weight`, `residual_weight` and `corrected_weight`, and with enriched bases.

A `plan` is one trained case of a study. m holds inputs and u solutions, a row for each sample.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import SMALL, relative, write_spec

from reprolab import InputError, Problem, ReprolabWarning
from reprolab.fem import PreconditionedResidual
from reprolab.inputs.prior import Prior
from reprolab.operators.training import checkpoints
from reprolab.pipeline.loss_terms import built_in_terms
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.networks.enrichment import enrichment_rows

# A nonlinear rod in kelvin with twelve inputs, which nine training samples cannot span.
ROD = {
    "geometry": {"kind": "grid", "cells": [12], "size": [0.01]},
    "inputs": {"k": {"kind": "normal", "std": 0.3, "at": "cells", "transform": "exp(w)"}},
    "problem": {
        "diffusivity": "15*k*(u/300)^4",
        "source": 3e7,
        "dirichlet": {"left": 300, "right": 320},
    },
    "solver": {"initial": 300},
    "data": {"samples": 10, "test_samples": 1},
    "network": {"kind": "mlp", "width": 16, "input": "w", "input_rank": 12, "output_rank": 11}
    | {"enrichment": 40},
}
ADAMW = {"kind": "adamw", "steps": 150, "learning_rate": 2e-2}


def train(folder, spec):
    study = load_spec(write_spec(folder / "study.yaml", spec))
    (plan,) = run_phases(study, folder / "results", ("data", "train"), Workers(1)).plans
    return plan


def new_samples(plan):
    model = model_for(plan)
    m = model.prior.sample(0, "user", range(40))
    return m, model.solve(m)


def mean_error(plan):
    m, u = new_samples(plan)
    return relative(predictor_for(plan)(m) - 300, u - 300).mean()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [ADAMW, {"steps": 60, "unsolved_samples": 100}])
def test_unsolved_samples_make_up_for_solves(tmp_path, optimizer):
    plain_error = mean_error(train(tmp_path, ROD | {"optimizer": optimizer}))
    with_residual = train(tmp_path, ROD | {"optimizer": optimizer | {"residual_weight": 1}})
    assert mean_error(with_residual) < 0.4 * plain_error


def test_each_step_has_its_own_unsolved_samples_and_resuming_changes_nothing(tmp_path, monkeypatch):
    draws, interruptions = [], []
    draw = Prior.draw

    def recording_draw(prior, seed, stream, indices):
        draws.append((stream, list(indices)))
        if draws[-1] in interruptions:
            interruptions.clear()
            raise KeyboardInterrupt
        return draw(prior, seed, stream, indices)

    def drawn_from(wanted):
        return [indices for stream, indices in draws if stream == wanted]

    monkeypatch.setattr(Prior, "draw", recording_draw)
    monkeypatch.setattr(checkpoints, "MIN_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoints, "MIN_TRAINING_PER_SAVING_TIME", 0)
    weights = {"h1_weight": 1, "residual_weight": 1, "corrected_weight": 1}
    spec = ROD | {"optimizer": ADAMW | weights | {"steps": 4, "unsolved_samples": 2}}
    whole = train(tmp_path / "whole", spec).network.content_hash()
    assert drawn_from("unsolved") == [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert drawn_from("test") == [[0]]

    interruptions.append(("unsolved", [4, 5]))
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "parts", spec)
    draws.clear()
    assert train(tmp_path / "parts", spec).network.content_hash() == whole
    assert drawn_from("unsolved") == [[4, 5], [6, 7]]


def test_the_h1_and_corrected_terms_equal_their_formulas_in_torch(tmp_path):
    weights = {"h1_weight": 2, "corrected_weight": 3}
    plan = train(tmp_path, ROD | {"optimizer": ADAMW | weights | {"steps": 3}})
    m, u = (torch.from_numpy(plan.training.first_solved_rows(10, name)) for name in "mu")
    terms = built_in_terms(plan, SimpleNamespace(m_rows=m, u_rows=u))
    indices = torch.tensor([7, 2, 9])
    m, u = m[indices], u[indices]
    predicted = (u + 2 * torch.cos(torch.arange(39.0)).reshape(3, 13)).requires_grad_()
    batch = SimpleNamespace(m_rows=m, u_rows=u, predicted_rows=predicted, indices=indices)

    def squared_h1_norm(v):
        """Integrate over the twelve cells of a rod of unit length."""
        a, b = v[:, :-1], v[:, 1:]
        return ((a**2 + a * b + b**2) / 36 + 12 * (b - a) ** 2).sum(1)

    corrected = Problem(model_for(plan)).as_torch("corrector")({"k": m}, predicted)
    formulas = {
        "h1": 2 * (squared_h1_norm(predicted - u) / squared_h1_norm(u - 300)).mean(),
        "corrected": 3 * ((corrected - u).norm(dim=1) / (u - 300).norm(dim=1)).log1p().mean(),
    }
    for term, (name, formula) in zip(terms, formulas.items(), strict=True):
        value = term(batch)
        assert term.name == name and value.item() == pytest.approx(formula.item())
        gradient, expected = (torch.autograd.grad(x, predicted)[0] for x in (value, formula))
        assert relative(gradient.numpy(), expected.numpy()).max() < 1e-8


def test_ill_posed_draws_are_left_out(tmp_path, monkeypatch):
    used = []
    evaluate = PreconditionedResidual.__call__

    def recording_evaluate(residual, m, *arguments):
        used.extend(m.ravel())
        return evaluate(residual, m, *arguments)

    monkeypatch.setattr(PreconditionedResidual, "__call__", recording_evaluate)
    spec = ROD | {
        "inputs": {"k": {"kind": "normal", "mean": 1, "std": 0.6}},
        "solver": {"initial": 300, "failures": 0.3},
        "network": {"kind": "mlp", "width": 4, "output_rank": 3},
        "optimizer": ADAMW | {"steps": 10, "residual_weight": 1},
    }
    plan = train(tmp_path, spec)
    drawn = model_for(plan).prior.sample(0, "unsolved", range(320)).ravel()
    assert drawn.min() < 0 < min(used) and set(drawn[drawn > 0]) < set(used)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {  # two states, a closed flow, and a network without an output basis
            "geometry": {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"},
            "inputs": {"U": {"kind": "uniform", "low": 1, "high": 2}},
            "problem": {
                "kind": "navier_stokes",
                "viscosity": 0.05,
                "dirichlet": {"everywhere": 0, "top": ["4*x*(1 - x)*U", 0]},
            },
            "solver": {},
            "network": {"kind": "deeponet", "width": 8, "terms": 4},
            "optimizer": {"steps": 120},
        },
        {"solver": {"initial": 300, "linear": "iterative", "lanes": False}},
    ],
    ids=["flow", "multigrid"],
)
def test_all_terms_train_together(tmp_path, sections):
    weights = {"h1_weight": 1, "residual_weight": 1, "corrected_weight": 1, "unsolved_samples": 4}
    optimizer = ADAMW | weights | {"steps": 40, "batch_size": 4} | sections.get("optimizer", {})
    spec = ROD | sections | {"optimizer": optimizer}
    curve = train(tmp_path, spec).network.arrays()["curve"]
    assert curve[-1, 1] < 0.7 * curve[0, 1]


def test_a_data_set_without_distributions_trains_on_its_own_residuals(tmp_path):
    np.savez(tmp_path / "data.npz", m=np.random.default_rng(0).uniform(1, 2, (14, 13)))
    spec = {
        "geometry": ROD["geometry"],
        "problem": ROD["problem"] | {"diffusivity": "15*m"},
        "data": {"path": "data.npz", "arrays": {"m": "m"}, "test_samples": 2},
        "network": {"kind": "mlp", "width": 8},
    }
    plain, with_residual = (
        train(
            tmp_path, spec | {"optimizer": {"steps": 20, "residual_weight": weight}}
        ).network.arrays()["curve"][-1, 1]
        for weight in (0, 1)
    )
    assert with_residual != plain and with_residual < 0.02


def test_the_corrected_loss_of_a_linear_problem_is_said_to_be_idle(tmp_path):
    spec = ROD | {"problem": ROD["problem"] | {"diffusivity": "15*k"}}
    with pytest.warns(ReprolabWarning, match="corrected_weight has no effect"):
        train(tmp_path, spec | {"optimizer": ADAMW | {"steps": 3, "corrected_weight": 1}})


@pytest.mark.slow
def test_the_h1_loss_trains_trajectories(tmp_path):
    spec = ROD | {
        "time": {"end": 1e-6, "steps": 4, "initial": 300},
        "solver": {},
        "network": {"kind": "mlp", "width": 8},
        "optimizer": ADAMW | {"steps": 40, "h1_weight": 1},
    }
    curve = train(tmp_path, spec).network.arrays()["curve"]
    assert curve[-1, 1] < 0.5 * curve[0, 1]


def test_enriched_bases_hold_new_samples_that_plain_ones_miss(tmp_path):
    def projection_errors(**network):
        settings = {"kind": "linear", "input_rank": 9, "output_rank": 9} | network
        plan = train(tmp_path, SMALL | {"data": {"samples": 10}, "network": settings})
        errors = []
        for basis, rows in zip(plan.svd_bases, new_samples(plan), strict=True):
            arrays = basis.file.arrays()
            vectors = arrays["vectors"][: settings["output_rank"]]
            assert vectors @ vectors.T == pytest.approx(np.eye(len(vectors)), abs=1e-5)
            deviations = rows - arrays["mean"]
            errors.append(relative(deviations @ vectors.T @ vectors, deviations).mean())
        return np.array(errors)

    plain = projection_errors()
    assert (projection_errors(enrichment=200) < 0.85 * plain).all()
    assert (projection_errors(enrichment=200, input_rank=60, output_rank=60) < 0.3 * plain).all()


def test_linearized_solutions_match_finite_differences(tmp_path):
    plan = train(tmp_path, ROD | {"network": {"kind": "linear", "enrichment": 11}})
    model = model_for(plan)
    # The 11 draws go to the 9 training samples in turn, and the rows are ordered by sample.
    draws = sorted(range(11), key=lambda draw: draw % 9)
    w = model.prior.draw(0, "train", [draw % 9 for draw in draws])
    change = 1e-4 * model.prior.draw(0, "enrichment", draws)
    expected = (model.solve(np.exp(w + change)) - model.solve(np.exp(w - change))) / 2e-4
    rows = np.concatenate(list(enrichment_rows(plan, "u", np.zeros(13))))
    assert relative(rows, expected).max() < 1e-4


TIME = {"time": {"end": 1, "steps": 2}, "network": {"kind": "mlp"}}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (TIME | {"optimizer": {"residual_weight": 1}}, "residual_weight: needs a steady problem"),
        (TIME | {"optimizer": {"corrected_weight": 1}}, "corrected_weight: needs a steady problem"),
        (TIME | {"network": {"enrichment": 5}}, "enrichment: needs a steady problem"),
        (
            {"network": {"kind": "linear"}, "optimizer": {"h1_weight": 1}},
            "h1_weight: a linear network is fitted by least squares",
        ),
        (
            {"data": {"samples": 10}, "network": {"enrichment": 5, "output_rank": 15}},
            "15 is above the 9 training rows of 10 samples and the 5 rows of network.enrichment",
        ),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        load_spec(write_spec(tmp_path / "study.yaml", SMALL | sections))


def test_stored_samples_without_a_prior_warn_that_none_are_unsolved(tmp_path):
    m = np.random.default_rng(0).uniform(1, 2, (16, 5))
    np.save(tmp_path / "m.npy", m)
    spec = {
        "geometry": {"kind": "grid", "cells": [4]},
        "problem": {"diffusivity": "m", "source": 1, "dirichlet": {"left": 0}},
        "data": {"path": "m.npy"},
        "network": {"kind": "mlp", "width": 4},
        "optimizer": {"steps": 2, "residual_weight": 1},
    }
    with pytest.warns(ReprolabWarning, match="acts on the stored samples alone"):
        train(tmp_path, spec)
