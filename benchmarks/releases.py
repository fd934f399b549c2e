"""This checkout beside the releases' own code, from git's history, each in a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import CHECKOUT, SPECS, report
from benchmarks.problems import LINEAR_BEAM, RUBBER_BEAM
from reprolab.base.arrays import Array

_FIRST_CALL = """
import sys, time, reprolab, reprolab.fem
start = time.perf_counter()
problem = reprolab.load_problem(sys.argv[1])
problem.solve(problem.sample(1))
print(time.perf_counter() - start)
"""
_SINGLES = """
import sys, time, numpy, reprolab
problem = reprolab.load_problem(sys.argv[1])
m = problem.sample(40)
u = problem.solve(m)
guesses = u + 0.1 * (numpy.roll(u, 1, axis=0) - u)
for call in (lambda i: problem.solve(m[i]), lambda i: problem.correct(m[i], guesses[i])):
    call(0)
    start = time.perf_counter()
    list(map(call, range(40)))
    print((time.perf_counter() - start) / 40)
"""


def first() -> None:
    """Loading a spec, drawing a sample and solving it: with nothing compiled, and then again."""
    for name, spec in (("linear beam", LINEAR_BEAM), ("neo-Hookean beam", RUBBER_BEAM)):
        with TemporaryDirectory() as folder:
            (path := Path(folder, "beam.yaml")).write_text(json.dumps(spec))
            codes = _extracted("28269a8", Path(folder)), CHECKOUT
            for state in ("compiling", "compiled"):
                old, new = (_printed(_FIRST_CALL, path, code, Path(folder))[0] for code in codes)
                detail = f"{new:.3g} s against {old:.3g} s"
                report(f"{name}, first call over 28269a8's, {state}", new / old, 0.5, False, detail)


def singles() -> None:
    with TemporaryDirectory() as folder:
        codes = _extracted("dee0e68", Path(folder)), CHECKOUT
        for name in ("square", "topology"):
            turns = [
                [_printed(_SINGLES, SPECS / f"{name}.yaml", code, Path(folder)) for code in codes]
                for _ in range(3)
            ]
            times: Array = 1000 * np.median(turns, axis=0).T
            for what, (old, new) in zip(("solve", "correction"), times, strict=True):
                detail = f"{new:.3g} ms against {old:.3g} ms"
                report(f"{name}, dee0e68's single {what} over ours", old / new, 1, True, detail)


def _extracted(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "reprolab"], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / commit, filter="data")
    return folder / commit


def _printed(script: str, spec: Path, code: Path, folder: Path) -> Array:
    own = {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(folder / f"{code.name}-cache")}
    command = [sys.executable, "-c", script, str(spec)]
    lines = subprocess.check_output(command, cwd=folder, env=os.environ | own, text=True)
    return np.array(lines.split(), float)
