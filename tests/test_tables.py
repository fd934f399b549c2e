import csv
import io
import math

import numpy as np
import pandas as pd
import pytest

from reprolab.registry.queries import Runs
from reprolab.report.claims import judge
from reprolab.report.formats import Table, to_csv, to_latex, to_markdown
from reprolab.report.tables import build_tables
from reprolab.study.published import _rows
from reprolab.study.statistics import bootstrap_interval, break_even, fitted_slope


def test_text_stays_text():
    table = Table(
        "t",
        "T",
        "",
        pd.DataFrame({"label": ["=1+1", r"a|b *c* <i> \input{x} 5% & u_1"], "value": [-1.0, 2.0]}),
    )
    assert list(csv.reader(io.StringIO(to_csv(table))))[1] == ["'=1+1", "-1.0"]
    assert r"a\|b \*c\* \<i\> \\input{x} 5% \& u_1" in to_markdown(table)
    assert r"\textbackslash{}input\{x\} 5\% \& u\_1 & 2 \\" in to_latex(table)


def verdicts(rows):
    judged = judge("topology", pd.DataFrame(rows), pd.DataFrame(_rows("topology")))
    return dict(zip(judged["claim"], judged["verdict"], strict=True))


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
    about = pd.DataFrame({"number": [1, 2, 3, 4], "run": list("abcd"), "published": ""})
    labels = pd.DataFrame({"network.width": [8, 8, 9, 9], "network.seed": [0, 1, 0, 1]})
    metrics = pd.DataFrame({"nn_mean": [1.0, 3, 5, 5], "cost_break_even_corrected": math.inf})
    runs = Runs(about, labels, pd.DataFrame(index=about.index), metrics)
    tables = {table.name: table.rows for table in build_tables(runs)}
    spread = tables["tables/seeds"][["network.width", "nn_mean", "nn_mean_std"]]
    assert spread.to_numpy().tolist() == [[8, 2, pytest.approx(2**0.5)], [9, 5, 0]]
    assert tables["tables/costs"]["break_even_corrected"][0] == "never"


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
