"""The question of docs/development.md, added to a copy of the package as one file."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import CHECKOUT, read_rows, write_spec

from reprolab.registry.queries import finished_runs
from reprolab.registry.store import open_store
from reprolab.study.record import read_record, write_record

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("protocol")]

SPEC = {
    "geometry": {"kind": "grid", "cells": [4]},
    "inputs": {"q": {"kind": "uniform", "low": 2e6, "high": 3e6}},
    "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": {"right": "q"}},
    "network": {"kind": "none"},
    "evaluation": {"mesh_error_samples": 0},
    "peak": {"samples": 5},
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protocol")
    package = shutil.copytree(CHECKOUT / "reprolab", folder / "site" / "reprolab")
    manual = (CHECKOUT / "docs" / "development.md").read_text()
    (package / "questions" / "peak.py").write_text(
        re.search("```python\n(.*?)```", manual, re.S)[1]
    )

    def run(*command, status=0):
        environment = os.environ | {"PYTHONPATH": str(package.parent)}
        done = subprocess.run(
            command, cwd=run.folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    run.folder = write_spec(folder / "lab" / "specs" / "rod.yaml", SPEC).parents[1]
    run("reprolab", "init", ".")
    write_spec(run.folder / "params.yaml", {"studies": ["rod"]})
    run.output = run("dvc", "repro")
    return run


def test_it_gets_a_stage_metrics_a_table_and_a_chapter(lab):
    import reprolab

    core = {key: value for key, value in SPEC.items() if key != "peak"}
    problem = reprolab.load_problem(write_spec(lab.folder.parent / "core.yaml", core))
    exact = np.max(problem.sample(5)["q"])  # u(1) = q
    assert "Running stage 'search@rod'" in lab.output
    with open_store(lab.folder) as store:
        (run,) = finished_runs(store, "rod")
    assert (
        run.data.metrics == {"peak": pytest.approx(exact)}
        and run.data.params["peak.samples"] == "5"
    )
    root = lab.folder / "results" / "rod"
    assert float(read_rows(root / "tables" / "peaks.csv")[0]["peak"]) == pytest.approx(exact)
    assert '<h2 id="peak">How high does it get?</h2>' in (root / "report.html").read_text()
    assert "The state reaches" in lab.output


def test_it_gets_a_section_of_the_spec(lab):
    said = lab("reprolab", "check", "specs/rod.yaml", "--set", "peak.sample=1", status=2)
    assert "peak.sample: unknown key; did you mean 'samples'" in said
    assert "peak" in json.loads((lab.folder / "spec.schema.json").read_text())["properties"]


def test_verify_judges_it_by_its_own_tolerance(lab):
    assert "identical        network 1, peak" in lab("reprolab", "verify", "rod", "--details")
    record = read_record(lab.folder / "results" / "rod" / "record.json")
    record["runs"][0]["hashes"]["peak"] = "from another machine"
    record["runs"][0]["metrics"]["peak"] *= 1 + 1e-7
    write_record(lab.folder / "other.json", record)
    assert "network 1, peak: peak" in lab("reprolab", "verify", "other.json", status=1)
