"""Tests of the accuracy report's tables, and of the statistics in them.

"The paper" is Jha, CMAME 419, 2024. In column names, `nn` is a network's uncorrected prediction.
"""

import csv
import io
import math
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import tracked_run

from reprolab.questions.accuracy import cost_tables, tables
from reprolab.questions.accuracy.claims import judge
from reprolab.questions.accuracy.cost_result import QueryCosts
from reprolab.questions.accuracy.statistics import bootstrap_interval, break_even, convergence_order
from reprolab.report.findings import Table
from reprolab.report.formats import to_csv, to_latex, to_markdown
from reprolab.study.published import published_rows
from reprolab.study.records.runs import Answer


def test_text_is_escaped_in_every_format():
    formula = "=1+1"
    markup = r"a|b *c* <i> \input{x} 5% & u_1"
    table = Table(
        "t", "T", "", [{"label": formula, "value": -1.0}, {"label": markup, "value": 2.0}]
    )
    assert list(csv.reader(io.StringIO(to_csv(table))))[1] == ["'=1+1", "-1.0"]
    assert r"a\|b \*c\* \<i\> \\input{x} 5% \& u_1" in to_markdown(table)
    assert r"\textbackslash{}input\{x\} 5\% \& u\_1 & 2 \\" in " ".join(to_latex(table).split())


def verdict_by_claim(rows):
    """Judge the claims of the paper's topology optimization example on these networks' errors."""
    return {
        row["claim"]: row["verdict"] for row in judge("topology", rows, published_rows("topology"))
    }


def test_the_papers_claims_hold_on_its_own_numbers():
    assert set(verdict_by_claim(published_rows("topology")).values()) == {"holds", "not tested"}


def test_claims_fail_for_a_weaker_corrector():
    rows = [
        row | {"corrected_mean": row["nn_mean"] / 2, "design_corrected": 8}
        for row in published_rows("topology")
    ]
    verdicts = verdict_by_claim(rows)
    assert [claim for claim in verdicts if verdicts[claim] == "does not hold"] == [
        "It gains almost two orders of magnitude",
        "No rank or sample size reaches the corrector's accuracy",
        "Corrected minimizers are within 7%",
    ]


@pytest.fixture
def networks():
    """Return runs of two widths with two seeds each, whose corrected predictions save no time."""
    costs = QueryCosts(1, 1, 1, 1, break_even_prediction=7, break_even_corrected=math.inf)
    runs = []
    for number, (width, seed, error) in enumerate([(8, 0, 1), (8, 1, 3), (9, 0, 5), (9, 1, 5)], 1):
        labels = {"network.width": width, "network.seed": seed}
        run = tracked_run({"nn_mean": error}, number, 4, labels)
        runs.append(
            Answer(
                **vars(run),
                result=SimpleNamespace(costs=costs, test=SimpleNamespace(futile_stages=())),
            )
        )
    return runs


def test_networks_that_differ_only_in_their_seed_get_a_mean_and_a_standard_deviation(networks):
    summaries = [
        [row["network.width"], row["nn_mean"], row["nn_mean_std"]]
        for row in tables.seeds(networks).rows
    ]
    assert summaries == [[8, 2, pytest.approx(2**0.5)], [9, 5, 0]]


def test_an_infinite_break_even_count_is_shown_as_never(networks):
    assert cost_tables.costs(networks).rows[0]["break_even_corrected"] == "never"


def test_the_bootstrap_interval_of_normal_values_is_the_textbook_one():
    values = np.random.default_rng(1).standard_normal(400)
    half_width = 1.96 * values.std() / np.sqrt(len(values))
    expected = values.mean() + np.array([-half_width, half_width])
    assert bootstrap_interval(values) == pytest.approx(expected, abs=0.01)


def test_the_fitted_order_ignores_errors_at_round_off():
    before = np.logspace(-8, -1, 30)
    after = np.maximum(3 * before**2, 1e-13)
    assert convergence_order(before, after) == pytest.approx(2)


def test_the_break_even_count_is_the_offline_time_over_the_saving():
    assert break_even(offline=10, solve=0.75, query=0.25) == 20
    assert break_even(offline=10, solve=0.25, query=0.25) == math.inf
