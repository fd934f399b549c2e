"""The summary of a network's accuracy gives each error once, and its lines agree with one another.

Each test changes some metrics, which are errors in percent, in a run of a committed record. `nn` is
the plain prediction, and `mesh_error` the discretization error. They are relative to the solution's
norm, or `of_variation`: relative to its norm once its spatial average is subtracted.
"""

import math
from dataclasses import replace

import pytest
from helpers import CHECKOUT

from reprolab.questions.accuracy import QUESTION
from reprolab.study.records.record import read_record, runs_of
from reprolab.study.records.runs import answers_in


@pytest.fixture(scope="module")
def opening():
    """Return a function that takes errors as (of the norm, of the variation), and gives text."""
    run = runs_of(read_record(CHECKOUT / "records" / "square.json"))[0]

    def text(params=None, **errors):
        errors = {"nn": (4, 8), "corrected": (0.02, 0.04), "mesh_error": (0.3, 0.6)} | errors
        metrics = dict(run.metrics)
        for name, (of_norm, of_variation) in errors.items():
            for metric in (f"{name}_mean", f"{name}_max"):
                metrics |= {metric: of_norm, f"{metric}_of_variation": of_variation}
        changed = replace(
            run, metrics=metrics, params=run.params | (params or {}), run_count=1, paper_example=""
        )
        findings = QUESTION.report(answers_in([changed], QUESTION.result))
        (summary,) = findings.summaries
        return "\n".join([*findings.warnings, *summary.answer, *summary.trust])

    return text


def test_errors_are_relative_to_the_norm_alone_if_that_hides_nothing(opening):
    text = opening()
    assert "plain prediction's error is 4.0% of the solution's norm" in text
    assert "corrected prediction's error is 0.020% of the solution's norm" in text
    assert "solution field is about 0.30% of the solution's norm" in text
    assert "variation" not in text


def test_an_offset_that_hides_the_errors_switches_them_all_to_the_variation(opening):
    text = opening(nn=(0.004, 8), corrected=(2e-5, 0.04), mesh_error=(3e-4, 0.6))
    assert "plain prediction's error is 8.0% of the solution's variation" in text
    assert "solution field is about 0.60% of the solution's variation" in text
    assert "spatial average" in text
    assert "solution's norm" not in text


def test_the_figures_agree_with_the_advice_if_the_scales_rank_the_errors_differently(opening):
    text = opening(corrected=(0.31, 0.55))
    assert "corrected prediction's error is 0.55%" in text
    assert "solution field is about 0.60%" in text
    assert "discretization error exceeds the corrected" in text


def test_a_warning_and_the_summary_give_the_same_discretization_error(opening):
    assert opening(mesh_error=(4, 7)).count("about 7.0% of the solution's variation") == 2


def test_an_error_beyond_the_variation_of_a_uniform_solution_is_said_in_words(opening):
    text = opening(nn=(4, 4e8), corrected=(0.02, 2e6), mesh_error=(0.3, 3e7))
    assert "0.30% of the solution's norm, which is more than the solution varies" in text
    assert "both larger than that variation" in text
    assert "e+0" not in text


@pytest.mark.parametrize(("in_space", "cancel"), [(0.5, True), (0.2, False)])
def test_a_part_that_exceeds_the_total_error_is_explained(opening, in_space, cancel):
    text = opening(space_error=(in_space, 2 * in_space), time_error=(0.25, 0.5))
    assert "from the time step 0.25%" in text
    assert ("partly cancel" in text) == cancel


@pytest.mark.parametrize(("error", "words"), [(1e-14, "up to round-off"), (math.inf, "failed")])
def test_round_off_and_failure_are_not_given_as_percentages(opening, error, words):
    text = opening(corrected=(error, error))
    assert words in text
    assert "e-14" not in text and "inf%" not in text


@pytest.mark.parametrize(("corrected", "control"), [(0.02, 0.01), (1e-14, 1e-13)])
@pytest.mark.parametrize("name", ["mean_corrected", "zero_corrected"])
def test_a_network_that_a_control_matches_never_repays(opening, name, corrected, control):
    assert "never repays" not in opening()
    text = opening(corrected=(corrected, corrected), **{name: (control, control)})
    assert "never repays" in text and "at least as accurate" in text


def test_the_verdict_says_if_a_control_is_accurate_enough_for_the_mesh(opening):
    def text(error):
        return opening(mean_corrected=(error, error), nearest_corrected=(9, 9))

    assert "already below the discretization error" in text(0.2)
    assert "already below the discretization error" not in text(0.4)


def test_a_network_that_is_worse_than_the_mean_solution_gets_a_warning(opening):
    assert "predicts worse" not in opening(mean_guess=(5, 10))
    assert "its plain error is 2 times as large" in opening(mean_guess=(2, 4))


def test_the_cost_says_that_it_leaves_out_an_earlier_network(opening):
    assert "earlier network" not in opening()
    assert "whose cost is not counted" in opening({"optimizer.start_from": "a.npz"})
