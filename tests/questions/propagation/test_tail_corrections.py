"""Intervals, stopping and warnings where random solves see little or nothing of what matters.

A *switch* is a `where`, `min`, `max` or `sign` in an expression, which selects a *branch*. *Probes*
are extra solves at deliberately rare inputs, each of which stands for a small probability. The
*control* is the neural network's value of a quantity, which serves as a control variate, and its
*edges* are the thresholds at which its values are counted. In an input's `transform`, w is its
random variable. `stored` holds a study's arrays (see `stored_arrays.py`).
"""

import numpy as np
import pytest
from helpers import tracked_run, write_spec
from scipy.special import ndtr

from benchmarks.hard_cases import HELD_OUT, STATISTICS, TUNING, measure_coverage
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions import findings_of
from reprolab.questions.propagation import files
from reprolab.questions.propagation.allocation import Level
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.low_fidelity import distributions_from_values
from reprolab.questions.propagation.means.probes import probes_from_trial_draws
from reprolab.questions.propagation.means.rounds import sample_until_goal
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.tail_corrections import TailProbes
from reprolab.questions.propagation.tallies import choose_edges, clip_outliers
from reprolab.report.verdict import verdict_text
from reprolab.spec.expressions.branches import switching_quantities
from reprolab.study.loading import load_spec
from reprolab.study.opening import open_model

# The rod -k u'' = f, whose tip is at f / (2 k).
ROD = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}, "f": {"kind": "normal"}},
    "problem": {"diffusivity": "k", "source": "f", "dirichlet": {"left": 0}},
    "data": {"samples": 32},
    "network": {"kind": "linear", "output_rank": 1},
    "evaluation": {"quantities": {"tip": {"kind": "point", "at": [1]}}},
    "propagation": {},
}


def stored_by_study(spec, results, phases=("data", "train", "propagate")):
    study = load_spec(write_spec(results.parent / "s.yaml", spec))
    with Workers(1) as workers:
        (plan,) = run_phases(study, results, phases, workers).plans
    return files.statistics(plan).arrays()


def rests_on_few_samples(stored, name):
    return bool(stored[f"doubts.{name}"][1])


@pytest.mark.parametrize(
    ("case", "network", "max_width"),
    [
        (TUNING["indicator, 16%"], "rarely wrong", 0.11),
        (HELD_OUT["hinge, 2%"], "blind", 3),
        (HELD_OUT["rare input, 0.1%"], "blind", 3),
        (HELD_OUT["log-normal, 2"], "good", 0.55),
    ],
)
def test_intervals_cover_hard_quantities(case, network, max_width):
    """`python -m benchmarks hard` has more cases and seeds. A blind network misses the goal."""
    coverage = measure_coverage(case, network, repeats=20, budget=600)
    is_std = np.array(STATISTICS) == "std"  # a heavy tail may leave it without an upper bound
    assert coverage.covered[~is_std].min() >= 0.9
    assert (coverage.covered + coverage.infinite).min() >= 0.9
    assert coverage.width[STATISTICS.index("mean")] < max_width


@pytest.mark.parametrize("may_switch", [True, False])
def test_equal_values_end_the_sampling_only_if_nothing_can_switch(may_switch):
    edges = choose_edges(np.full((8, 1), 0.1))

    def estimate(levels):
        solves, predictions = levels
        values = np.full(solves.count, 0.1)
        (control,) = distributions_from_values(np.full((predictions.count, 1), 0.1), edges)
        return [QuantityEstimator(values, values, control, TailProbes(may_switch))]

    levels = [Level.initial(8, 8, max_count=700), Level.initial(1, 32, max_count=10**8)]
    result = sample_until_goal(0.01, levels, estimate)
    (quantity,) = result.estimators
    assert result.reached != may_switch
    assert quantity.never_varied == may_switch
    assert len(quantity.values) == (700 if may_switch else 128)
    assert quantity.mean().high == (np.inf if may_switch else pytest.approx(0.1))


def test_wild_predictions_are_clipped_and_the_others_are_kept():
    predictions = np.random.default_rng(0).normal(size=(1000, 1))
    predictions[:4, 0] = np.nan, np.inf, -1e300, 1e300
    control = clip_outliers(predictions, choose_edges(predictions))
    assert (control[4:] == predictions[4:]).all()
    assert np.abs(control).max() < 1e5


def test_probes_find_a_rare_nested_branch_of_a_coefficient(tmp_path):
    problem = ROD["problem"] | {"source": "where(k > 1.97, where(f > 1.5, 100, 1), 1)"}
    model = open_model(write_spec(tmp_path / "s.yaml", ROD | {"problem": problem}), None)
    probes = probes_from_trial_draws(model, seed=0)
    k, f = probes.w.T
    is_in_branch = (k > 1.97) & (f > 1.5)
    assert is_in_branch.sum() >= 8
    assert 0.8 < probes.probabilities[is_in_branch].sum() / (0.03 * ndtr(-1.5)) < 8


def probes_of_moving_rod(folder, motion, integrand):
    """Return the probes, after checking that the integral is known to have a switch."""
    sections = {
        "geometry": ROD["geometry"] | {"morph": {"right": [motion]}},
        "inputs": {name: {"kind": "normal"} for name in "ab"},
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}},
        "evaluation": {"quantities": {"q": {"integrand": integrand}}},
    }
    model = open_model(write_spec(folder / "s.yaml", ROD | sections), None)
    assert switching_quantities(model.spec) == ["q"]
    assert PropagationProblem.from_spec(model.spec).quantities["q"].may_switch
    return probes_from_trial_draws(model, seed=0)


def test_probes_find_a_rare_branch_of_the_morph(tmp_path):
    probes = probes_of_moving_rod(tmp_path, "0.01*a + where(abs(a - b) < 2e-4, 9, 0)", "1")
    a, b = probes.w.T
    assert 0.5 < probes.probabilities[abs(a - b) < 2e-4].sum() / (2e-4 / np.sqrt(np.pi)) < 8


def test_probes_find_a_place_that_few_shapes_reach(tmp_path):
    a, b = probes_of_moving_rod(tmp_path, "0.01*(a - b)", "max(x - 1.05, 0)").w.T
    assert (0.01 * (a - b) > 0.05).any()


def test_the_spec_shows_which_quantities_may_switch(tmp_path):
    integrands = ["where(x < 0.5, u, 0)", "max(u - 1, 0)", "sign(f)", "1"]
    quantities = {f"q{index}": {"integrand": text} for index, text in enumerate(integrands)}
    path = write_spec(tmp_path / "s.yaml", ROD | {"evaluation": {"quantities": quantities}})
    switches = PropagationProblem.from_spec(load_spec(path).cases[0].spec).quantities.values()
    assert [item.may_switch for item in switches] == [False, True, True, False]
    assert [item.switches_on_state for item in switches] == [False, True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("usual", [0.1, 2.1e11])
def test_a_rare_input_that_no_sample_met_is_allowed_for_whatever_ran_before(tmp_path, usual):
    """One sample in 2,000 has a stiffness of 1/500 of the `usual` one."""
    inputs = {
        "k": {"kind": "normal", "transform": f"{usual}*where(w > 3.3, 0.002, 1)"},
        "f": {"kind": "uniform", "low": 1, "high": 2},
    }

    def run(folder, **propagation):
        spec = ROD | {"inputs": inputs, "propagation": propagation}
        return stored_by_study(spec, tmp_path / folder)

    stored = run("fresh", max_solves=200)
    value, low, high = stored["statistic.tip/mean"]
    exact = 0.75 / usual * (1 + 499 * ndtr(-3.3))
    assert value == pytest.approx(0.75 / usual, rel=0.01)  # no solve met the rare input
    assert -5 * exact < low < exact < high < 5 * exact
    _, _, reached_goal = stored["counts"]
    assert not reached_goal
    assert rests_on_few_samples(stored, "tip")
    assert abs(stored["field.mean"][-1] - exact) < stored["field.mean_error"][-1] < 5 * exact

    run("used", max_solves=50, max_predictions=1000, relative_error=0.5)
    after_another_run = run("used", max_solves=200)
    assert all(np.array_equal(after_another_run[name], stored[name]) for name in stored)


def test_the_summary_of_an_older_record_gives_warnings_and_the_discretization_error():
    """Such a record has only these metrics. In it, the quantity `a` is 2 in every sample."""
    old_metrics = {
        f"propagation/a/{statistic}/{end}": 2.0
        for statistic in ("mean", "std")
        for end in ("value", "low", "high")
    }
    old_metrics |= {
        "network_alone/a/mean": 2.0,
        "propagation_solves": 300,
        "propagation_reached": 1,
        "propagation_predictions": 1000,
        "propagation_plain_solves": 1000,
        "cost_propagation_s": 1,
        "cost_plain_monte_carlo_s": 1,
    }

    def summary(changes):
        run = tracked_run(old_metrics | changes, **{"data.samples": "32"})
        return verdict_text(findings_of([run]))

    assert "Warning: a was 2 in all 300 solves" in summary({})
    with_probes = summary({"propagation_probes": 6})
    assert "Warning" not in with_probes
    assert "338" in with_probes  # solves, with the training's and the probes

    high = "propagation/a/mean/high"
    assert "The mean of a is not known" in summary({high: np.nan})
    assert "±0.0021 (95%), which is 0.10% of that mean" in summary({high: 2.0021})
    assert "not estimated" in summary({high: 2.0021})
    names = "mesh_error_mean", "mesh_error_max", "mesh_error_samples", "quantity/a/true"
    with_estimate = dict.fromkeys(names, 1) | {"quantity/a/mesh_error": 0.04, high: 2.002}
    assert "a by +0.04 (2.0%)" in summary(with_estimate)


@pytest.mark.slow
def test_common_events_that_rarely_coincide_are_allowed_for(tmp_path):
    """Each coincidence has a probability of 2e-4 and adds 1 to the mean. 128 solves meet none."""
    three_events = "*".join(f"where({name} > 0.9, 1, 0)" for name in "bcd")
    integrands = {
        "both": f"b + {three_events}*where(e > 0.8, 5000, 0)",
        "band": "b + where(c > 0.5, 1, 0)*where(c < 0.5002, 5000, 0)",
        "steep": "b + 2500*(1 + tanh(2000*(b + c - 1.98)))",
        "smooth": "2*b*c",  # this one has no rare event
    }
    quantities = {name: {"integrand": text} for name, text in integrands.items()}
    spec = {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {name: {"kind": "uniform", "low": 0, "high": 1} for name in "bcde"},
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "b"}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": quantities},
        "propagation": {"max_solves": 128},
    }
    stored = stored_by_study(spec, tmp_path / "results", phases=("data", "propagate"))
    for name in "both", "band", "steep":
        value, low, high = stored[f"statistic.{name}/mean"]
        assert value < 0.7
        assert -20 < low < 1.5 < high < 20
        assert rests_on_few_samples(stored, name)
    assert np.ptp(stored["statistic.smooth/mean"]) < 0.25
    assert not rests_on_few_samples(stored, "smooth")


def test_a_repeated_value_neither_exceeds_itself_nor_gives_an_impossible_quantile():
    """The quantity is 1e-9 or 3e-9 up to round-off, by the sign of its control."""
    random = np.random.default_rng(0)
    control, predictions = random.normal(size=2000), random.normal(size=(20_000, 1))
    values = np.where(control > 0, 3e-9, 1e-9) * (1 + 1e-15 * random.normal(size=2000))
    (distribution,) = distributions_from_values(predictions, choose_edges(predictions))
    quantity = QuantityEstimator(values, control, distribution)
    above_lower = quantity.exceedance(1e-9)
    assert 0.45 < above_lower.low < 0.5 < above_lower.high < 0.55
    assert quantity.exceedance(3e-9).low == 0
    extreme_quantiles = [quantity.quantile(level).value for level in (1e-4, 0.9999)]
    assert extreme_quantiles == pytest.approx([1e-9, 3e-9], rel=1e-6, abs=0)
