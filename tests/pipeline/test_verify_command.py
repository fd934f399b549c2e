"""`reprolab verify` compares a study's record with its files, a recomputation and other records.

The record, `record.json`, has an entry for each network, called a run, with its settings (the
spec), the hashes of its files and its metrics. In `finished_lab`, a user's project folder, the
study "tiny" has trained two networks. `lab` is a copy that a test may change.
"""

import re

import pytest
from helpers import run_cli

from reprolab.base.artifact import Artifact
from reprolab.pipeline.comparison import compare_runs, compare_with_files
from reprolab.study.records.record import read_record, write_record

pytestmark = pytest.mark.xdist_group("lab")


def record_of(lab):
    return read_record(lab / "results" / "tiny" / "record.json")


def test_an_intact_study_verifies_and_each_altered_file_is_named(lab):
    outcome = run_cli(lab, "verify", "tiny", "--all")
    assert outcome.status == 0
    assert "tiny: 13 identical, 0 within tolerance, 0 different" in outcome.out

    results = lab / "results" / "tiny"
    weights = Artifact(results / record_of(lab)["runs"][1]["files"]["weights"])
    arrays = weights.arrays()
    arrays["output.mean"] = 2 * arrays["output.mean"]
    weights.write(arrays, weights.metadata())  # with valid checksums, so only the record can tell
    table = results / "accuracy.csv"
    table.write_text(table.read_text().replace("1", "2"))
    outcome = run_cli(lab, "verify", "tiny")
    assert outcome.status == 1
    assert f"{weights.path.name}: altered" in outcome.out
    assert "accuracy.csv: altered" in outcome.out


@pytest.mark.parametrize(
    ("error_factor", "status", "agreement"), [(1.01, 0, "within tolerance"), (2, 1, "DIFFERENT")]
)
def test_a_record_from_another_machine_is_recomputed_without_its_files(
    finished_lab, tmp_path, error_factor, status, agreement
):
    record = record_of(finished_lab)
    run = record["runs"][0]
    run["metrics"]["nn_mean"] *= error_factor  # the network's mean test error
    run["hashes"]["weights"] = "from another machine"
    run["provenance"]["packages"]["torch"] = "1.0"
    write_record(tmp_path / "records" / "tiny.json", record)
    outcome = run_cli(tmp_path, "verify", "tiny", "--details")
    assert outcome.status == status
    assert re.search(f"{agreement} +network 1, network: nn_mean", outcome.out)
    assert "packages.torch: 1.0 ->" in outcome.out


def test_an_edited_record_is_refused(lab):
    path = lab / "results" / "tiny" / "record.json"
    path.write_text(re.sub(r'"nn_mean": \d', '"nn_mean": 99', path.read_text()))
    for command in (["verify", "tiny"], ["tables"]):
        outcome = run_cli(lab, *command)
        assert outcome.status == 1 and "record.json: altered" in outcome.err


def test_a_gross_error_in_any_metric_is_found(finished_lab):
    run = record_of(finished_lab)["runs"][0]
    with_other_files = run | {"hashes": dict.fromkeys(run["hashes"], "from another machine")}
    for name, value in run["metrics"].items():
        wrong = run | {"metrics": run["metrics"] | {name: 1000 * float(value) + 10}}
        assert list(compare_with_files(wrong, run)) or value == "inf", name
        if name.startswith(("cost_", "converged_")):
            continue  # timings and flags of convergence may differ in a recomputation
        for recomputed in (run, with_other_files):
            outcomes = [comparison.outcome for comparison in compare_runs(wrong, recomputed)]
            assert "DIFFERENT" in outcomes, name


def test_runs_are_paired_across_releases_and_a_record_with_no_pair_fails(lab):
    published = record_of(lab)
    for run in published["runs"]:
        del run["spec"]["solver"]["warm_start"]  # as if its release had lacked this field
        run["spec_fingerprint"] = "of that release"
    write_record(lab / "records" / "tiny.json", published)
    outcome = run_cli(lab, "verify", "tiny", "--details")
    assert outcome.status == 0 and "2 network(s), with their data and results" in outcome.out

    for run in published["runs"]:
        run["spec"]["prior"]["gamma"] = 7
    write_record(lab / "records" / "tiny.json", published)
    outcome = run_cli(lab, "verify", "tiny")
    assert outcome.status == 1 and "nothing could be compared" in outcome.out
