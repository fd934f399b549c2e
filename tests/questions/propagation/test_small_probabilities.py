"""Small probabilities of PDE problems, by importance sampling, against exact ones.

Most tests use a rod whose tip value equals the flux that enters there. The quantity q is then any
expression of the random inputs, but is computed by the real solver and its adjoint. A *failure
region* is a connected set of inputs for which q exceeds its threshold. A *total* interval includes
the discretization error.
"""

import shutil

import numpy as np
import pytest
from helpers import read_rows, results_of, run_cli, write_spec
from scipy.special import ndtr
from scipy.stats import chi2

from benchmarks.known_answers import random_load, two_ends
from benchmarks.repeats import RepeatedPropagation
from reprolab.questions.propagation.rare.adapting import adapt_mixture
from reprolab.questions.propagation.rare.estimators import WeightedSamples
from reprolab.questions.propagation.rare.event import RareEvent
from reprolab.questions.propagation.rare.search import RegionSearch
from reprolab.questions.propagation.section import Propagation
from reprolab.study.loading import load_spec

NORMAL = {"kind": "normal"}
UNIFORM = {"kind": "uniform", "low": 0, "high": 1}


def tip_spec(flux, threshold, distribution=NORMAL, inputs="ab", **problem):
    """Return a spec that asks for the probability that `flux` exceeds `threshold`, to 10%."""
    return {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": dict.fromkeys(inputs, distribution),
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": flux}} | problem,
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"q": {"kind": "point", "at": [1]}}},
        "propagation": {
            "exceedance": {"q": threshold},
            "probability_error": 0.1,
            "max_solves": 8000,
            "finer_solves": 0,
        },
    }


def only_event(spec, folder):
    (event,) = RepeatedPropagation(spec, "none", folder).estimates(seed=0).events.values()
    return event


def printed_by_study(lab):
    """Run the lab's study `s`, and return its output on one line."""
    return " ".join(run_cli(lab, "run", "s.yaml").out.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "exact", "region_count"),
    [
        (tip_spec("1e-9*exp(a + b)", 1e-9 * np.exp(8)), ndtr(-8 / 2**0.5), 1),
        (tip_spec("3e8 + 1e6*max(a, 10*b - 40)", 3.05e8), 1 - ndtr(5) * ndtr(4.5), 2),
        (tip_spec("min(a, b)", 3), ndtr(-3) ** 2, 1),
        (tip_spec("where(a > 4.6, 100, 0) + b", 5), ndtr(-4.6) + ndtr(-5), 2),
        (tip_spec("a + b", 1.998, UNIFORM), 2e-6, 1),
        (tip_spec("a + b + c + d + e", 4.85, UNIFORM, "abcde"), 0.15**5 / 120, 1),
        (tip_spec("a + b", -1), ndtr(0.5**0.5), 1),
    ],
    ids=["1e-8", "hidden", "both", "behind a switch", "corner", "narrow corner", "common"],
)
def test_the_probability_and_its_failure_regions_are_found(tmp_path, spec, exact, region_count):
    event = only_event(spec, tmp_path)
    interval = event.samples.interval
    assert event.reached
    assert event.region_count == region_count
    assert interval.half_width <= 0.1 * interval.value
    assert abs(interval.value - exact) < 2 * interval.half_width


@pytest.mark.slow
@pytest.mark.parametrize("network", ["good", "untrained"])
def test_two_regions_of_a_random_field_take_under_3000_solves(tmp_path, network):
    known = two_ends()
    goals = dict(known.spec["propagation"])
    del goals["relative_error"]  # so that the means stop after their first round
    spec = known.spec | {"optimizer": {"steps": 50}, "propagation": goals}
    estimates = RepeatedPropagation(spec, network, tmp_path).estimates(seed=0)
    (event,) = estimates.events.values()
    _, exact_probability = known.exact.values()
    assert event.reached
    assert event.region_count == 2
    assert estimates.solves + spec["data"]["samples"] < 3000
    assert event.samples.interval.value == pytest.approx(exact_probability, rel=0.15)


def test_gradients_that_span_few_directions_give_a_valid_mixture(tmp_path):
    """Each direction has a `dual` that reads its coordinate, and a `move` that changes it.

    The weights are right only if the move is the inputs' covariance times the dual.
    """
    cache = RepeatedPropagation(random_load().spec, "none", tmp_path).new_cache(seed=0)
    event = RareEvent(cache, title="", column=0, threshold=2.47e-5, budget=3000)
    search = RegionSearch(event, max_solves=1000)
    search.run()
    mixture = adapt_mixture(event, search.points, attempt=0, max_solves=2000).mixture
    for component in mixture.components[1:]:  # the first is the inputs' own distribution
        duals, moves = component.directions.duals, component.directions.primals
        assert len(duals) <= 2
        assert duals @ moves.T == pytest.approx(np.eye(len(duals)), abs=1e-9)
        assert event.draws.latent.covariance(duals) == pytest.approx(moves, abs=1e-9)


@pytest.mark.slow
def test_a_study_covers_the_exact_pdes_probability_and_repeats_on_two_workers(tmp_path):
    """The integral of the parabola u = f x (1 - x) / 2 is f / 12, and 1.6% less on eight cells."""
    spec = {
        "geometry": {"kind": "grid", "cells": [8]},
        "inputs": {"f": {"kind": "normal", "mean": 12e6, "std": 1.2e6}},
        "problem": {"diffusivity": 1, "source": "f", "dirichlet": {"everywhere": 0}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"heat": {"integrand": "u"}}},
        "propagation": {"exceedance": {"heat": 1.48e6}, "probability_error": 0.1},
    }
    lab = tmp_path / "one"
    write_spec(lab / "s.yaml", spec)
    parallel_lab = shutil.copytree(lab, tmp_path / "two")
    assert "so refinement would reduce it" in printed_by_study(lab)

    mean, _, probability = read_rows(lab / "results" / "s" / "propagation.csv")
    exact = ndtr(-4.8)
    assert float(probability["high"]) < exact / 2
    assert float(probability["total_low"]) < exact < float(probability["total_high"]) < 3 * exact
    assert int(probability["solves"]) < 2000
    assert float(mean["high"]) < 1e6 < float(mean["total_high"]) < 1.03e6

    assert run_cli(parallel_lab, "run", "s.yaml", "--workers", 2).status == 0
    assert results_of(parallel_lab, "s") == results_of(lab, "s")
    assert run_cli(lab, "verify", "s").status == 0


@pytest.mark.slow
def test_a_boundary_that_many_small_inputs_shift_together_is_found(tmp_path):
    """The search leaves b at 0 in all 1,000 cells, whereas their squares typically add 0.7."""
    spec = tip_spec(1, 1.75) | {
        "geometry": {"kind": "grid", "cells": [1000]},
        "inputs": {"a": NORMAL | {"std": 0.1}, "b": NORMAL | {"at": "cells"}},
        "evaluation": {"quantities": {"q": {"integrand": "2*a + 0.7*b^2"}}},
    }
    spec["propagation"]["probability_error"] = 0.2
    event = only_event(spec, tmp_path)
    sums = np.linspace(600, 1500, 9001)  # of the squares
    exact = np.trapezoid(chi2.pdf(sums, 1000) * ndtr((0.0007 * sums - 1.75) / 0.2), sums)
    assert event.reached
    assert event.samples.interval.value == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
def test_a_failure_region_that_the_mesh_hides_is_in_the_total_interval(tmp_path):
    """The second hot spot lies between nodes. On 320 cells the probability is 0.0078."""
    spots = "(100 + 10*a)*exp(-((x - 0.25)/0.15)^2) + (120 + 12*b)*exp(-((x - 0.775)/0.04)^2)"
    spec = tip_spec(0, 135) | {
        "geometry": {"kind": "grid", "cells": [20]},
        "problem": {"diffusivity": 1e-4, "reaction": "u", "source": spots},
        "evaluation": {"quantities": {"q": {"kind": "max"}}},
    }
    del spec["propagation"]["finer_solves"]
    stored = RepeatedPropagation(spec, "none", tmp_path).arrays(seed=0)
    _, _, high_on_mesh = stored["statistic.q/p>135"]
    _, total_high = stored["total.q/p>135"]
    assert high_on_mesh < 0.001
    assert 0.0078 < total_high < 0.25


@pytest.mark.slow
def test_an_impossible_event_and_inputs_with_no_solution_are_reported(tmp_path):
    """The tip is at 1 / (1 + 0.2 a). It exceeds 50 below a = -4.9, and has no value below -5."""
    spec = tip_spec(1, 50, diffusivity="1 + 0.2*a")
    spec["evaluation"]["quantities"]["bounded"] = {"integrand": "tanh(b)"}
    spec["propagation"]["exceedance"]["bounded"] = 1.5
    write_spec(tmp_path / "s.yaml", spec)
    output = printed_by_study(tmp_path)
    assert "no input with bounded > 1.5 was found" in output
    assert "could not be solved for q > 50" in output

    rows = {row["statistic"]: row for row in read_rows(tmp_path / "results/s/propagation.csv")}
    exceeds, exceeds_or_unsolved = ndtr(-4.9) - ndtr(-5), ndtr(-4.9)
    assert float(rows["p>50"]["low"]) < exceeds
    assert exceeds_or_unsolved < float(rows["p>50"]["high"]) < 2 * exceeds_or_unsolved
    assert float(rows["p>1.5"]["value"]) == 0 < float(rows["p>1.5"]["high"]) < 0.05
    assert rows["p>1.5"]["caution"] == "untrusted"


def test_importance_weights_with_a_heavy_tail_are_not_trusted():
    random, margins = np.random.default_rng(0), np.ones(2048)
    assert WeightedSamples(margins, 1e-7 * random.lognormal(0, 1, 2048)).is_trusted
    assert not WeightedSamples(margins, 1e-7 * random.pareto(1, 2048)).is_trusted


@pytest.mark.parametrize("mean_goal", [{}, {"relative_error": 0.01}])
def test_a_stored_spec_remembers_whether_the_means_have_a_goal(tmp_path, mean_goal):
    """Beside `probability_error`, the default `relative_error` counts only if it is written."""
    spec = tip_spec("a", 5)
    spec["propagation"] |= mean_goal
    stored = load_spec(write_spec(tmp_path / "s.yaml", spec)).cases[0].spec.portable()
    assert Propagation(**stored["propagation"]).has_mean_goal == bool(mean_goal)


def test_a_default_goal_is_otherwise_not_stored():
    """The file names of release 0.2 depend on that."""
    assert Propagation(relative_error=0.01).model_dump() == {}
