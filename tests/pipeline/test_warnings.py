"""A warning that bears on a result stays with it, also when the result comes from the cache."""

import html
import json
import warnings

from helpers import read_rows, run_cli, write_spec

from reprolab.base.artifact import Artifact
from reprolab.errors import SetupWarning, quietly, warn
from reprolab.study.job import Task, make, warnings_of

TRANSPORT = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"k": {"kind": "uniform", "low": 0.9, "high": 1.1}},
    "problem": {"diffusivity": "k/20", "velocity": [1], "dirichlet": {"left": 0, "right": 1}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"amount": {"integrand": "u"}}, "mesh_error_samples": 0},
    "propagation": {"relative_error": 0.1, "finer_solves": 0},
}
PECLET = "Peclet number reaches 2.5"


def test_it_reaches_the_verdict_the_caution_column_and_the_report(tmp_path):
    write_spec(tmp_path / "pipe.yaml", TRANSPORT | {"sweep": {"geometry.cells": [[4], [40]]}})
    results = tmp_path / "results" / "pipe"
    assert run_cli(tmp_path, "run", "pipe.yaml", "--until", "propagate").status == 0
    for command in (["run", "pipe.yaml"], ["tables"]):  # neither computes anything
        printed = " ".join(run_cli(tmp_path, *command).out.split())
        assert "Warning: for case 1, problem.velocity" in printed and printed.count(PECLET) == 1
        cautions = {row["number"]: row["caution"] for row in read_rows(results / "propagation.csv")}
        assert cautions == {"1": "warning", "2": ""}
    assert PECLET in html.unescape((results / "report.html").read_text())


def test_each_case_that_shares_a_cached_model_holds_its_warnings(tmp_path):
    overridden = {"diffusivity": "k", "dirichlet": {"everywhere": 0}, "flux": {"left": 1}}
    spec = TRANSPORT | {"problem": overridden, "sweep": {"data.seed": [0, 1]}}
    outcome = run_cli(tmp_path, "run", write_spec(tmp_path / "rod.yaml", spec))
    runs = json.loads((tmp_path / "results" / "rod" / "record.json").read_text())["runs"]
    first, second = (run["notes"]["warning.001"] for run in runs)
    assert first == second and "flux" in first
    assert " ".join(outcome.out.split()).count(f"- Warning: {first}") == 1


def test_a_file_holds_only_the_warnings_about_its_result(tmp_path):
    def compute():
        warn("the load is narrow.")
        warn("the load is narrow.")
        warn("the compiler is missing.", SetupWarning)
        with quietly():
            warn("a trial went wrong.")
        return {}, {}

    task = Task(Artifact(tmp_path / "result.npz"), compute, [], 1)
    with warnings.catch_warnings(record=True) as shown:
        make(task, tmp_path)
    assert warnings_of(task.file) == ["the load is narrow."]
    assert [str(one.message) for one in shown] == [
        "the load is narrow.",
        "the compiler is missing.",
    ]
