"""Total intervals, which include the discretization error, and a coarser mesh as control variate.

The problems, from `benchmarks/known_answers.py`, have meshes so coarse that the sampling interval
of their quantity q misses the exact PDE's mean. `stored` holds the arrays that a study would store:
`statistic.q/mean` is the value with the ends of its sampling interval, and `total.q/mean` holds the
ends of the total interval.
"""

import numpy as np
import pytest
from coverage_checks import covers
from helpers import SPECS, read_rows, run_cli, write_spec

from benchmarks.known_answers import cooling, hidden_joint, membrane, rough_rod
from benchmarks.repeats import RepeatedPropagation
from reprolab.fem.refinement import finer
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.propagation.discretization.shifts import estimate_shifts
from reprolab.questions.propagation.files import statistics
from reprolab.questions.propagation.means import procedure
from reprolab.study.loading import load_spec


def stored_arrays(spec, folder, network="none", seed=0):
    return RepeatedPropagation(spec, network, folder).arrays(seed)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [membrane, rough_rod, hidden_joint, cooling])
def test_the_total_interval_covers_the_mean_that_the_sampling_interval_misses(tmp_path, problem):
    known = problem()
    stored = stored_arrays(known.spec | {"propagation": {"relative_error": 0.003}}, tmp_path)
    exact = known.exact["total.q/mean"]
    value, low, high = stored["statistic.q/mean"]
    total_low, total_high = stored["total.q/mean"]
    assert not low < exact < high
    assert total_low < exact < total_high
    assert total_low <= low < high <= total_high
    assert total_high - total_low < 12 * abs(exact - value)


@pytest.mark.slow
def test_the_pipe_of_random_bore_has_its_moments_inside_the_total_intervals(tmp_path):
    spec = {
        "extends": str(SPECS / "pipe.yaml"),
        "evaluation": {"mesh_error_samples": 0},
        "propagation": {"relative_error": 1e-3, "finer_solves": 8},
    }
    study = load_spec(write_spec(tmp_path / "pipe.yaml", spec))
    (plan,) = run_phases(study, tmp_path / "results", ["data", "propagate"], Workers(1)).plans
    stored = statistics(plan).arrays()
    assert covers(*stored["total.hoop/mean"], 1.673621, max_width=0.02)
    assert covers(*stored["total.hoop/std"], 0.103518, max_width=0.2)
    _, low, high = stored["statistic.hoop/mean"]
    assert not low < 1.673621 < high


@pytest.mark.slow
def test_a_higher_degree_stands_in_for_a_finer_mesh_that_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(finer, "fits_in_memory", lambda *_, **__: False)
    known = membrane()
    stored = stored_arrays(known.spec, tmp_path)
    assert covers(*stored["total.q/mean"], known.exact["total.q/mean"], max_width=0.5)
    # Only a random field loses detail that way, and so needs the note `left_out`.
    assert "left_out" not in stored
    assert "left_out" in stored_arrays(rough_rod().spec, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_boundary_layer_that_only_rare_inputs_have_is_allowed_for(tmp_path, seed):
    """One sample in 200 has a layer thinner than a cell, and a flux of 100 instead of tanh(1)."""
    spec = hidden_joint().spec | {
        "geometry": {"kind": "grid", "cells": [16]},
        "problem": {
            "diffusivity": 1,
            "reaction": "where(k > 0.299, 10000, 1)*u",
            "dirichlet": {"left": 1},
        },
        "evaluation": {"quantities": {"q": {"kind": "flux", "boundary": "left"}}},
        "propagation": {"relative_error": 0.05},
    }
    stored = stored_arrays(spec, tmp_path, seed=seed)
    exact = 0.995 * np.tanh(1) + 0.5
    _, low, _ = stored["statistic.q/mean"]
    assert exact < low
    assert covers(*stored["total.q/mean"], exact, max_width=40)


def test_the_error_bound_extrapolates_falling_changes_and_is_infinite_for_others():
    def bound(*changes):
        """Bound the error of four samples that all change so with successive halvings."""
        with_mesh = np.multiply.outer(changes, np.ones((4, 1)))
        refinement = {"values": np.ones((4, 1)), "mesh": with_mesh, "steps": with_mesh[:0]}
        mesh_shift, _ = estimate_shifts(refinement, column=0, sampling_half_width=0.01)
        return mesh_shift.bound

    assert bound(0.1, 0.1, 0.1, 0.1) == np.inf
    assert bound(1e-12, 1e-12) < 1e-10  # round-off need not fall
    assert 0.2 < bound(0.1, 0.05) < 0.25
    assert 0.1 / (1 - 2**-0.6) < bound(0.1) < 0.31  # one change allows for the order 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message", "has_total_interval"),
    [
        ({"geometry": {"kind": "grid", "cells": [64]}}, "shorter time steps would reduce", True),
        ({"propagation": {"finer_solves": 0}}, "The discretization error is larger", False),
        (
            {"problem": cooling().spec["problem"] | {"source": "sin(24*pi*t)^2"}},
            "no interval includes the discretization error: problem.source changes too quickly",
            False,
        ),
    ],
)
def test_the_printed_summary_says_what_limits_the_accuracy(
    tmp_path, changes, message, has_total_interval
):
    spec = cooling().spec | {"network": {"kind": "none"}, "propagation": {"relative_error": 0.003}}
    write_spec(tmp_path / "s.yaml", spec | changes)
    assert message in " ".join(run_cli(tmp_path, "run", "s.yaml").out.split())
    mean = read_rows(tmp_path / "results/s/propagation.csv")[0]
    assert ("total_low" in mean) == has_total_interval


@pytest.mark.parametrize("network", ["good", "none"])
def test_a_coarser_mesh_takes_over_most_solves_and_leaves_no_bias(tmp_path, monkeypatch, network):
    """On cells of the size h, the integral of u = x (1 - x) / (2 k) is (1 - h^2) / (12 k)."""
    spec = membrane().spec | {
        "geometry": {"kind": "grid", "cells": [8]},
        "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"everywhere": 0}},
        "optimizer": {"steps": 5},
        "propagation": {"relative_error": 3e-4, "finer_solves": 0},
    }
    propagation = RepeatedPropagation(spec, network, tmp_path)
    # Pretend that solves are expensive, and that a coarse one costs a tenth as much.
    monkeypatch.setattr(procedure, "_MIN_SOLVE_COST_FOR_COARSE", 0)
    monkeypatch.setattr(propagation.model.coarser(), "solve_cost", 40)
    stored = propagation.arrays(seed=0)
    fine_solves, _, reached_goal = stored["counts"]
    assert reached_goal
    assert stored["coarser"] > 4 * fine_solves
    value, low, high = stored["statistic.q/mean"]
    exact_on_mesh = 63 / 64 / 12 * np.exp(0.3**2 / 2)
    assert abs(value - exact_on_mesh) < high - low < 6.1e-4 * value
