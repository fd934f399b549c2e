"""Rare events whose chances are known. A rod's tip equals the flux that enters there."""

import shutil

import numpy as np
import pytest
from helpers import read_rows, results_of, run_cli, write_spec
from scipy.special import ndtr
from scipy.stats import chi2

from benchmarks.known_answers import random_load, two_ends
from benchmarks.repeats import InMemory, Repeats
from reprolab.questions.propagation.rare.adapting import adapted
from reprolab.questions.propagation.rare.estimators import Weighted
from reprolab.questions.propagation.rare.search import Search
from reprolab.questions.propagation.rare.solving import Event
from reprolab.questions.propagation.sampler import Sampler, calibrated
from reprolab.questions.propagation.section import Propagation
from reprolab.study.loading import load_study

NORMAL, UNIFORM = {"kind": "normal"}, {"kind": "uniform", "low": 0, "high": 1}


def tip_of(flux, threshold, law=NORMAL, **problem):
    asked = {"exceedance": {"q": threshold}, "probability_error": 0.1, "max_solves": 8000}
    return {
        "geometry": {"kind": "grid", "cells": [2]},
        "inputs": {"a": law, "b": law},
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": flux}} | problem,
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"q": {"kind": "point", "at": [1]}}},
        "propagation": asked | {"finer_solves": 0},
    }


CORNER = tip_of("a + b + c + d + e", 4.85) | {"inputs": dict.fromkeys("abcde", UNIFORM)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "chance", "regions"),
    [
        (tip_of("1e-9*exp(a + b)", 1e-9 * np.exp(8)), ndtr(-8 / 2**0.5), 1),
        (tip_of("3e8 + 1e6*max(a, 10*b - 40)", 3.05e8), 1 - ndtr(5) * ndtr(4.5), 2),
        (tip_of("min(a, b)", 3), ndtr(-3) ** 2, 1),
        (tip_of("where(a > 4.6, 100, 0) + b", 5), ndtr(-4.6) + ndtr(-5), 2),
        (tip_of("a + b", 1.998, UNIFORM), 2e-6, 1),
        (CORNER, 0.15**5 / 120, 1),
        (tip_of("a + b", -1), ndtr(0.5**0.5), 1),
    ],
    ids=["1e-8", "hidden", "both", "behind a switch", "corner", "narrow corner", "common"],
)
def test_the_chance_is_found(tmp_path, spec, chance, regions):
    (found,) = Repeats(spec, "none", tmp_path).answers(0).events.values()
    interval = found.weighted.interval
    assert found.reached and found.regions == regions and interval.half <= 0.1 * interval.value
    assert abs(interval.value - chance) < 2 * interval.half


@pytest.mark.slow
@pytest.mark.parametrize("network", ["good", "untrained"])
def test_two_regions_of_a_field_take_under_3000_solves(tmp_path, network):
    known = two_ends()
    asked = dict(known.spec["propagation"])
    del asked["relative_error"]  # so that the means stop at their first solves
    spec = known.spec | {"optimizer": {"steps": 50}, "propagation": asked}
    answers = Repeats(spec, network, tmp_path).answers(0)
    (found,), chance = answers.events.values(), list(known.truths.values())[1]
    assert found.regions == 2 and found.reached and answers.solves + 256 < 3000
    assert found.weighted.interval.value == pytest.approx(chance, rel=0.15)


def test_gradients_that_span_few_directions_give_a_sound_mixture(tmp_path):
    """The weights are right only if each direction's move is the covariance times its dual."""
    repeats = Repeats(random_load().spec, "none", tmp_path)
    store = InMemory(Sampler(repeats.model, None, 0, calibrated(repeats.model, None, 0)))
    search = Search(event := Event(store, "", 0, 2.47e-5, 3000), 1000)
    search.run()
    for part in adapted(event, search.regions, 0, 2000)[0].parts[1:]:
        duals, moves = part.directions.duals, part.directions.moves
        assert duals @ moves.T == pytest.approx(np.eye(len(duals)), abs=1e-9) and len(duals) <= 2
        assert event.draws.latent.covariance(duals) == pytest.approx(moves, abs=1e-9)


@pytest.mark.slow
def test_a_study_gives_the_pdes_own_chance_repeats_on_two_workers_and_verifies(tmp_path):
    """The mean of the parabola u = f x (1 - x) / 2 is f / 12, and 1.6% less on eight cells."""
    spec = {
        "geometry": {"kind": "grid", "cells": [8]},
        "inputs": {"f": {"kind": "normal", "mean": 12e6, "std": 1.2e6}},
        "problem": {"diffusivity": 1, "source": "f", "dirichlet": {"everywhere": 0}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"heat": {"integrand": "u"}}},
        "propagation": {"exceedance": {"heat": 1.48e6}, "probability_error": 0.1},
    }
    write_spec((lab := tmp_path / "one") / "s.yaml", spec)
    other = shutil.copytree(lab, tmp_path / "two")
    assert "Refinement would tighten that" in " ".join(run_cli(lab, "run", "s.yaml").out.split())
    mean, _, row = read_rows(lab / "results" / "s" / "propagation.csv")
    assert float(row["high"]) < ndtr(-4.8) / 2 and int(row["solves"]) < 2000
    assert float(row["total_low"]) < ndtr(-4.8) < float(row["total_high"]) < 3 * ndtr(-4.8)
    assert float(mean["high"]) < 1e6 < float(mean["total_high"]) < 1.03e6
    assert run_cli(other, "run", "s.yaml", "--workers", 2).status == 0
    assert (
        results_of(other, "s") == results_of(lab, "s") and run_cli(lab, "verify", "s").status == 0
    )


@pytest.mark.slow
def test_many_small_inputs_that_add_up_to_a_shift_are_followed(tmp_path):
    """The search sees each cell's square at 0, where together they add 0.7."""
    spec = tip_of(1, 1.75) | {
        "geometry": {"kind": "grid", "cells": [1000]},
        "inputs": {"a": NORMAL | {"std": 0.1}, "b": NORMAL | {"at": "cells"}},
        "evaluation": {"quantities": {"q": {"integrand": "2*a + 0.7*b^2"}}},
    }
    spec["propagation"]["probability_error"] = 0.2
    (found,) = Repeats(spec, "none", tmp_path).answers(0).events.values()
    squares = np.linspace(600, 1500, 9001)
    chance = np.trapezoid(chi2.pdf(squares, 1000) * ndtr((0.0007 * squares - 1.75) / 0.2), squares)
    assert found.reached and found.weighted.interval.value == pytest.approx(chance, rel=0.2)


@pytest.mark.slow
def test_a_failure_region_that_the_mesh_hides_is_in_the_total_interval(tmp_path):
    """The second hot spot lies between nodes. On 320 cells the chance is 0.0078."""
    spots = "(100 + 10*a)*exp(-((x - 0.25)/0.15)^2) + (120 + 12*b)*exp(-((x - 0.775)/0.04)^2)"
    spec = tip_of(0, 135) | {
        "geometry": {"kind": "grid", "cells": [20]},
        "problem": {"diffusivity": 1e-4, "reaction": "u", "source": spots},
        "evaluation": {"quantities": {"q": {"kind": "max"}}},
    }
    del spec["propagation"]["finer_solves"]
    stored = Repeats(spec, "none", tmp_path)(0)
    assert stored["statistic.q/p>135"][2] < 0.001 and 0.0078 < stored["total.q/p>135"][1] < 0.25


@pytest.mark.slow
def test_the_impossible_and_the_unsolvable_are_said(tmp_path):
    spec = tip_of(1, 50, diffusivity="1 + 0.2*a")
    spec["evaluation"]["quantities"]["bounded"] = {"integrand": "tanh(b)"}
    spec["propagation"]["exceedance"]["bounded"] = 1.5
    write_spec(tmp_path / "s.yaml", spec)
    said = " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    assert (
        "no input with bounded > 1.5 was found" in said and "could not be solved for q > 50" in said
    )
    rows = {row["statistic"]: row for row in read_rows(tmp_path / "results/s/propagation.csv")}
    assert (
        float(rows["p>50"]["low"])
        < ndtr(-4.9) - ndtr(-5)
        < ndtr(-4.9)
        < float(rows["p>50"]["high"])
        < 2 * ndtr(-4.9)
    )
    assert float(rows["p>1.5"]["value"]) == 0 < float(rows["p>1.5"]["high"]) < 0.05
    assert rows["p>1.5"]["caution"] == "untrusted"


def test_weights_with_a_heavy_tail_are_not_trusted():
    random = np.random.default_rng(0)
    assert Weighted(np.ones(2048), 1e-7 * random.lognormal(0, 1, 2048)).is_trusted
    assert not Weighted(np.ones(2048), 1e-7 * random.pareto(1, 2048)).is_trusted


def test_the_means_wait_only_for_a_goal_of_their_own(tmp_path):
    for asked, waits in ({}, False), ({"relative_error": 0.01}, True):
        spec = tip_of("a", 5)
        spec["propagation"] |= asked
        stored = load_study(write_spec(tmp_path / "s.yaml", spec)).cases[0].spec.portable()
        assert Propagation(**stored["propagation"]).waits_for_means == waits
    assert Propagation(relative_error=0.01).model_dump() == {}  # as in the keys of release 0.2
