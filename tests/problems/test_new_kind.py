"""Adding a kind of PDE takes one file, and no edit of any other.

The Helmholtz example of the manual is saved into a copy of the package, which then runs in
processes of its own. The spec (a study's settings) poses u'' + k^2 u = 0 with u(0) = 0 and
u(1) = 1, whose solution is sin(k x) / sin(k).
"""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import CHECKOUT, write_spec

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("new_kind")]

SPEC = {
    "geometry": {"kind": "grid", "cells": [16]},
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}},
    "problem": {
        "kind": "helmholtz",
        "wavenumber": "k",
        "dirichlet": {"left": 0, "right": 1},
        "degree": 2,
    },
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"middle": {"kind": "point", "at": [0.5]}}},
}
SOLVE_SCRIPT = """
import json, reprolab
problem = reprolab.load_problem("specs/wave.yaml")
print(json.dumps([problem.points("u")[:, 0].tolist(), problem.solve({"k": 1.5}).tolist()]))
"""
CHECK_SCRIPT = """
import sys
from reprolab.cli import main
assert main(["check", "specs/wave.yaml"]) == 0
assert not {"dolfinx", "ufl"} & sys.modules.keys()
"""


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """A folder with the extended package in `site`, and the spec in `lab/specs`."""
    folder = tmp_path_factory.mktemp("new_kind")
    package = shutil.copytree(CHECKOUT / "reprolab", folder / "site" / "reprolab")
    manual = (CHECKOUT / "docs" / "development" / "extending.md").read_text()
    example = re.search("## A kind of problem.*?```python\n(.*?)```", manual, re.DOTALL)[1]
    (package / "problems" / "helmholtz.py").write_text(example)
    write_spec(folder / "lab" / "specs" / "wave.yaml", SPEC)
    return folder


def run_python(workspace, *arguments, status=0):
    process = subprocess.run(
        [sys.executable, *arguments],
        cwd=workspace / "lab",
        env=os.environ | {"PYTHONPATH": str(workspace / "site")},
        capture_output=True,
        text=True,
    )
    assert process.returncode == status, process.stdout + process.stderr
    return process


def test_check_accepts_it_without_loading_dolfinx(workspace):
    run_python(workspace, "-c", CHECK_SCRIPT)


def test_check_refuses_a_misspelt_field_and_a_time_section(workspace):
    settings = ["--set", "problem.wavenumbr=1", "--set", "time={end: 1, steps: 4}"]
    process = run_python(
        workspace, "-m", "reprolab", "check", "specs/wave.yaml", *settings, status=2
    )
    assert "problem.wavenumbr: unknown key; did you mean 'wavenumber'" in process.stderr
    assert "time: this kind of problem has no time derivative" in process.stderr


def test_it_appears_in_the_reference_page(workspace):
    page = run_python(workspace, "-m", "reprolab", "schema", "--markdown").stdout
    assert "## `problem`, `kind: helmholtz`" in page
    assert "| `wavenumber` | `1` |" in page


def test_its_solution_is_the_exact_one(workspace):
    x, u = np.array(json.loads(run_python(workspace, "-c", SOLVE_SCRIPT).stdout))
    assert u == pytest.approx(np.sin(1.5 * x) / np.sin(1.5), abs=1e-6)


def test_a_study_runs_and_its_report_describes_the_equation(workspace):
    with_free_end = SPEC["problem"] | {"dirichlet": {"left": 1}}
    write_spec(workspace / "lab" / "specs" / "open.yaml", SPEC | {"problem": with_free_end})
    run_python(workspace, "-m", "reprolab", "run", "specs/open.yaml")
    report = (workspace / "lab" / "results" / "open" / "report.html").read_text()
    assert "Standing waves: -div grad u - wavenumber^2 u = 0." in report
    assert "wavenumber = k" in report
    assert "a reflecting wall on any other boundary" in report
