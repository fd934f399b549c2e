import csv
import io
import math
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import tracked_run

from reprolab.questions.accuracy import tables
from reprolab.questions.accuracy.claims import judge
from reprolab.questions.accuracy.result import QueryCosts
from reprolab.questions.accuracy.statistics import bootstrap_interval, break_even, fitted_slope
from reprolab.report.findings import Table
from reprolab.report.formats import to_csv, to_latex, to_markdown
from reprolab.study.published import _rows
from reprolab.study.runs import Answer


def test_text_stays_text():
    labels = "=1+1", r"a|b *c* <i> \input{x} 5% & u_1"
    table = Table(
        "t", "T", "", [{"label": labels[0], "value": -1.0}, {"label": labels[1], "value": 2.0}]
    )
    assert list(csv.reader(io.StringIO(to_csv(table))))[1] == ["'=1+1", "-1.0"]
    assert r"a\|b \*c\* \<i\> \\input{x} 5% \& u_1" in to_markdown(table)
    assert r"\textbackslash{}input\{x\} 5\% \& u\_1 & 2 \\" in " ".join(to_latex(table).split())


def verdicts(rows):
    return {row["claim"]: row["verdict"] for row in judge("topology", rows, _rows("topology"))}


def test_claims_hold_on_the_papers_numbers_and_fail_on_others():
    assert set(verdicts(_rows("topology")).values()) == {"holds", "not tested"}
    worse = verdicts(
        [
            row | {"corrected_mean": row["nn_mean"] / 2, "design_corrected": 8}
            for row in _rows("topology")
        ]
    )
    assert [claim for claim, verdict in worse.items() if verdict == "does not hold"] == [
        "It gains almost two orders of magnitude",
        "No rank or sample size reaches the corrector's accuracy",
        "Corrected minimizers are within 7%",
    ]


def test_seeds_get_mean_and_spread_and_no_saving_is_never():
    result, runs = SimpleNamespace(costs=QueryCosts(1, 1, 1, 1, 7, math.inf)), []
    for number, (width, seed, error) in enumerate([(8, 0, 1), (8, 1, 3), (9, 0, 5), (9, 1, 5)], 1):
        labels = {"network.width": width, "network.seed": seed}
        runs.append(
            Answer(**vars(tracked_run({"nn_mean": error}, number, 4, labels)), result=result)
        )
    spread = [
        [row[name] for name in ("network.width", "nn_mean", "nn_mean_std")]
        for row in tables.seeds(runs).rows
    ]
    assert spread == [[8, 2, pytest.approx(2**0.5)], [9, 5, 0]]
    assert tables.costs(runs).rows[0]["break_even_corrected"] == "never"


def test_statistics():
    values = np.random.default_rng(1).standard_normal(400)
    half_width = 1.96 * values.std() / 20
    assert bootstrap_interval(values) == pytest.approx(
        values.mean() + np.array([-half_width, half_width]), abs=0.01
    )
    errors = np.logspace(-8, -1, 30)
    assert fitted_slope(errors, np.maximum(3 * errors**2, 1e-13)) == pytest.approx(2)
    assert (
        break_even(offline=10, solve=0.75, query=0.25) == 20
        and break_even(10, 0.25, 0.25) == math.inf
    )
