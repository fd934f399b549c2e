"""A new question (a kind of analysis) can be added as one file, with no other change.

The manual's example, which finds the peak of a solution, is saved into a copy of the
package. A study of a rod then asks for it, in a lab (a project folder) that DVC runs.
"""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import CHECKOUT, read_rows, write_spec

import reprolab
from reprolab.registry.queries import finished_runs
from reprolab.registry.store import open_store
from reprolab.study.records.record import read_record, write_record

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("protocol")]

SPEC = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"q": {"kind": "uniform", "low": 2e6, "high": 3e6}},
    "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "q"}},
    "network": {"kind": "none"},
    "evaluation": {"mesh_error_samples": 0},
    "peak": {"samples": 5},
}


class Lab:
    """A lab whose commands import the package from `site`."""

    def __init__(self, folder, site):
        self.folder = folder
        self._environment = os.environ | {"PYTHONPATH": str(site)}
        self.pipeline_output = ""

    def run(self, *command, status=0):
        """Run a command, check its exit status, and return what it printed."""
        done = subprocess.run(
            command, cwd=self.folder, env=self._environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protocol")
    package = shutil.copytree(CHECKOUT / "reprolab", folder / "site" / "reprolab")
    manual = (CHECKOUT / "docs" / "development" / "extending.md").read_text()
    example = re.search("## A question.*?```python\n(.*?)```", manual, re.S)[1]
    (package / "questions" / "peak.py").write_text(example)

    lab = Lab(folder / "lab", package.parent)
    write_spec(lab.folder / "specs" / "rod.yaml", SPEC)
    lab.run("reprolab", "init", ".")
    write_spec(lab.folder / "params.yaml", {"studies": ["rod"]})
    lab.pipeline_output = lab.run("dvc", "repro")
    return lab


def test_the_question_gets_a_dvc_stage_metrics_a_table_and_a_chapter(lab):
    # This process has the unchanged package, which would refuse the section `peak`.
    core = {key: value for key, value in SPEC.items() if key != "peak"}
    problem = reprolab.load_problem(write_spec(lab.folder.parent / "core.yaml", core))
    exact = np.max(problem.sample(5)["q"])  # u(1) = q
    assert "Running stage 'search@rod'" in lab.pipeline_output
    with open_store(lab.folder) as store:
        (run,) = finished_runs(store, "rod")
    assert run.data.metrics == {"peak": pytest.approx(exact)}
    assert run.data.params["peak.samples"] == "5"
    root = lab.folder / "results" / "rod"
    assert float(read_rows(root / "tables" / "peaks.csv")[0]["peak"]) == pytest.approx(exact)
    assert '<h2 id="peak">How high does it get?</h2>' in (root / "report.html").read_text()
    assert "The state reaches" in lab.pipeline_output


def test_the_question_gets_a_section_of_the_spec(lab):
    output = lab.run("reprolab", "check", "specs/rod.yaml", "--set", "peak.sample=1", status=2)
    assert "peak.sample: unknown key; did you mean 'samples'" in output
    assert "peak" in json.loads((lab.folder / "spec.schema.json").read_text())["properties"]


def test_verify_uses_the_tolerance_that_the_question_declares(lab):
    assert "identical        case 1, peak" in lab.run("reprolab", "verify", "rod", "--details")
    record = read_record(lab.folder / "results" / "rod" / "record.json")
    record["runs"][0]["hashes"]["peak"] = "from another machine"
    record["runs"][0]["metrics"]["peak"] *= 1 + 1e-7  # beyond its 1e-8, but within the default
    write_record(lab.folder / "other.json", record)
    assert "case 1, peak: peak" in lab.run("reprolab", "verify", "other.json", status=1)
