"""A network's speed-up and break-even count are against the best method that needs no network.

The errors are those of a committed record, with some replaced. The timings are made up and have no
scatter. Solving the training samples takes 10 s, the network 50 s more, and its reduced corrector
20 s more, of which the control needs 8 s.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import CHECKOUT

from reprolab.questions.accuracy import QUESTION
from reprolab.questions.accuracy.costs import read_costs
from reprolab.questions.accuracy.result import NetworkErrors
from reprolab.study.records.record import read_record, runs_of
from reprolab.study.records.runs import answers_in

METRICS = {
    "nn_mean": 1,
    "nn_mean_of_variation": 1,
    "corrected_mean": 1e-2,
    "corrected_mean_of_variation": 1e-2,
    "mean_guess_mean": 30,
    "zero_corrected_mean": 50,
    "mean_corrected_mean": 10,
    "nearest_guess_mean": 10,
    "nearest_corrected_mean": 2,
    "reduced_mean": 1e-3,
    "reduced_median": 1e-3,
    "reduced_max": 1e-2,
    "reduced_mean_of_variation": 1e-3,
    "reduced_worse_count": 0,
    "reduced_newton_percent": 0,
    "reduced_solve_percent": 0,
    "nearest_reduced_mean": 1.5,
    "nearest_reduced_median": 1,
    "nearest_reduced_fallback_percent": 25,
    "cost_data_s": 10,
    "cost_offline_s": 80,
    "cost_reduced_s": 20,
    "cost_reduced_without_network_s": 8,
}
MILLISECONDS = {
    "solve": 100,
    "nearest_solve": 42,
    "nearest_guess": 0.1,
    "prediction": 1,
    "batched_prediction": 0.2,
    "corrected": 12,
    "reduced": 2,
    "nearest_reduced": 6,
}


@pytest.fixture(scope="module")
def study():
    """Return a function of changed times and metrics, which gives the costs and the verdict."""
    recorded = runs_of(read_record(CHECKOUT / "records" / "square.json"))[0]

    def evaluate(milliseconds=None, params=None, **metrics):
        run = replace(
            recorded,
            metrics=recorded.metrics | METRICS | metrics,
            params=recorded.params | (params or {}),
            run_count=1,
            paper_example="",
        )
        seconds = {name: ms / 1000 for name, ms in (MILLISECONDS | (milliseconds or {})).items()}
        in_batches = {name: [seconds[name]] * 2 for name in seconds if "reduced" in name}
        timings = {
            "query_seconds": seconds,
            "query_rounds": {name: [seconds[name]] * 5 for name in seconds.keys() - in_batches},
            "query_repeats": in_batches,
        }
        errors = NetworkErrors.from_metrics(run.metrics).test
        costs = read_costs(timings, errors, run.training.costs)
        timed = {f"cost_{name}": value for name, value in costs.metrics().items()}
        run = replace(run, metrics=run.metrics | timed)
        findings = QUESTION.report(answers_in([run], QUESTION.result))
        return costs, " ".join([*findings.warnings, *findings.summaries[0].answer])

    return evaluate


def first_count_that_wins(method, *controls):
    """Count queries until the method is ahead. Each is (preparation in s, query in ms)."""
    counts = np.arange(100_000)
    own, *others = (1000 * preparation + ms * counts for preparation, ms in (method, *controls))
    return pytest.approx(np.argmax(own <= np.min(others, axis=0)), abs=1)


def test_the_baseline_is_the_fastest_control_that_is_as_accurate(study):
    costs, verdict = study()
    assert costs.break_even_reduced == first_count_that_wins((80, 2), (0, 100), (10, 42))
    assert costs.break_even_corrected == first_count_that_wins((60, 12), (0, 100), (10, 42))
    assert costs.break_even_reduced_low < costs.break_even_reduced < costs.break_even_reduced_high
    assert "21 times as fast as" in verdict
    assert "solve from the nearest training solution (42 ms)" in verdict
    assert "80 s spent on data and training, the network pays after about 1,800" in verdict


def test_a_control_with_the_same_basis_is_a_baseline_once_it_is_nearly_as_accurate(study):
    costs, verdict = study(nearest_reduced_median=1.2e-3, nearest_reduced_mean=8e-3)
    assert costs.break_even_reduced == first_count_that_wins((80, 2), (0, 100), (10, 42), (18, 6))
    assert "3 times as fast as" in verdict
    assert costs.break_even_corrected == math.inf  # that control is faster and more accurate


def test_a_slower_control_can_set_the_count_since_it_needs_no_preparation(study):
    costs, _ = study({"solve": 43})
    assert costs.break_even_reduced == first_count_that_wins((80, 2), (0, 43))


def test_the_verdict_says_when_the_network_does_not_pay(study):
    costs, verdict = study({"nearest_reduced": 1}, nearest_reduced_median=1e-3)
    assert costs.break_even_reduced == costs.break_even_reduced_low == math.inf
    assert "2 times as slow as" in verdict and "does not pay" in verdict


def test_a_plain_prediction_never_pays_if_a_lookup_is_as_accurate(study):
    assert study()[0].break_even_prediction < math.inf
    assert study(nearest_guess_mean=0.9)[0].break_even_prediction == math.inf


def test_a_method_that_meets_the_tolerance_is_accurate_enough(study):
    times = {"tolerance_solve": 70, "tolerance_nearest": 22, "tolerance_nearest_reduced": 30}
    times |= {"tolerance_corrected": 20, "tolerance_reduced": 4}
    costs, verdict = study(times, {"evaluation.tolerance": "0.0001"})
    assert costs.break_even_reduced == first_count_that_wins((80, 2), (0, 70), (10, 22))
    assert costs.break_even_tolerance == first_count_that_wins((80, 4), (0, 70), (10, 22))
    assert "tolerance of 0.0001 takes 4 ms, which is 5.5 times as fast" in verdict
    assert "only meets that tolerance, even if it is less accurate" in verdict
    assert "only meets" not in study()[1]


def test_a_missed_tolerance_leads_the_verdict_with_its_likely_cause(study):
    def verdict(error, **metrics):
        times = {"tolerance_solve": 70, "tolerance_corrected": 20, "tolerance_reduced": 4}
        metrics |= {"tolerance_error_max": 9e-5, "reduced_tolerance_error_max": error}
        return study(times, {"evaluation.tolerance": "1e-06"}, **metrics)[1]

    assert "MISS" not in verdict(9e-5)
    assert "smaller tolerance" in verdict(2e-4) and "several solutions" not in verdict(2e-4)
    text = verdict(131, underestimated_count=9, reduced_worse_count=9)
    assert text.startswith("corrections MISS the tolerance of 1e-06: the reduced corrector left")
    assert "several solutions" in text and "some results miss that tolerance" in text
    assert "with a tolerance" not in text
    assert "several solutions" in study(underestimated_count=2)[1]


def test_the_warning_about_further_steps_stays_beside_a_reduced_corrector(study):
    _, verdict = study(continued_count=3, single_step_mean=6, single_step_mean_of_variation=6)
    assert "one Newton step was not enough for 3 of" in verdict
    assert "A single Newton step from the prediction leaves an error of 6" in verdict


def test_predictions_that_the_reduced_corrector_made_worse_get_a_warning(study):
    assert "increased the error" not in study()[1]
    assert "increased the error of 3 of" in study(reduced_worse_count=3)[1]
