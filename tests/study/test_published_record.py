"""The committed record of the paper: it opens, it is of today's specs, and it meets the targets."""

import pytest
from helpers import CHECKOUT, SPECS

from reprolab.pipeline.comparison import compare_runs
from reprolab.pipeline.verification import recompute, smallest
from reprolab.pipeline.workers import Workers
from reprolab.spec.model import flatten, read_stored
from reprolab.study.loading import load_study
from reprolab.study.published import published_row
from reprolab.study.record import read_record


@pytest.mark.parametrize("name", ["square", "topology"])
def test_the_record(name):
    runs = read_record(CHECKOUT / "records" / f"{name}.json")["runs"]
    specs = [case.spec for case in load_study(SPECS / f"{name}.yaml").cases]
    assert [read_stored(run["spec"]) for run in runs] == specs
    for run in runs:
        ours, paper = run["metrics"], published_row(name, flatten(run["spec"]))
        assert ours["nn_mean"] <= 1.1 * paper["nn_mean"]
        assert ours["corrected_mean"] < paper["corrected_mean"]
        assert name == "square" or ours["design_corrected"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["square", "topology"])
def test_todays_code_computes_the_records_first_network(name, tmp_path, monkeypatch):
    """Its data, training and errors at full size. The designs would take too long."""
    monkeypatch.chdir(tmp_path)
    record = read_record(CHECKOUT / "records" / f"{name}.json")
    run = smallest(record)
    run["spec"]["design"] = None
    (again,) = recompute(record, [run], tmp_path, Workers(1))
    findings = [found for found in compare_runs(run, again) if "designs" not in found.subject]
    assert len(findings) == 4 and [f for f in findings if f.outcome == "DIFFERENT"] == []
