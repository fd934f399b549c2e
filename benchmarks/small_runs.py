"""Time the commands that a user repeats while editing a small spec (a study's YAML file).

The problems are tiny, so this measures fixed costs: imports, compilation and bookkeeping. Each
command runs as a new process in a fresh *lab*, the folder that holds specs and results. The first
repetition starts with an empty cache of compiled forms, and the others reuse that cache.
"""

import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import children_cpu_seconds

ROD = {
    "geometry": {"kind": "grid", "cells": [16]},
    "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}},
    "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"left": 0}},
    "network": {"kind": "none"},
    "evaluation": {"quantities": {"heat": {"kind": "integral"}}},
    "propagation": {},
}
SQUARE = {
    "geometry": {"kind": "grid", "cells": [10, 10]},
    "problem": {"reaction": "u**3", "dirichlet": {"bottom": 0}, "flux": {"top": 0.1}},
    "prior": {"gamma": 0.08, "delta": 2, "transform": "0.25*exp(w)"},
    "data": {"samples": 20},
    "network": {"kind": "linear", "input_rank": 6, "output_rank": 4},
}
_REPEATS = 3  # with a filled cache

type Times = dict[str, tuple[float, float]]  # by command: the seconds of wall time and of CPU time


def small() -> None:
    """Print each command's time with an empty cache, and its median with the forms compiled."""
    _report("rod, no network", lambda lab, cache: _time_edit_cycle(ROD, lab, cache))
    _report("square, linear network", lambda lab, cache: _time_edit_cycle(SQUARE, lab, cache))
    _report("new lab", _time_new_lab)


def _time_edit_cycle(spec: object, lab: Path, cache: Path) -> Times:
    """Time checking a spec, running it, and running it again with nothing left to do."""
    (lab / "s.yaml").write_text(json.dumps(spec))
    commands = {"check": "check", "first run": "run", "run again": "run"}
    return {
        name: _time_command(lab, cache, "reprolab", command, "s.yaml")
        for name, command in commands.items()
    }


def _time_new_lab(lab: Path, cache: Path) -> Times:
    """Time the first `dvc repro` in the lab that `reprolab init` creates."""
    _time_command(lab, cache, "reprolab", "init", ".")
    return {"dvc repro": _time_command(lab, cache, "dvc", "repro")}


def _report(title: str, measure: Callable[[Path, Path], Times]) -> None:
    """Repeat `measure(lab, cache)` in fresh labs that share a cache, and print the times."""
    with TemporaryDirectory() as folder:
        repetitions = []
        for repeat in range(1 + _REPEATS):
            lab = Path(folder, f"lab{repeat}")
            lab.mkdir()
            repetitions.append(measure(lab, Path(folder, "cache")))
    cold, *warm = repetitions
    for name in cold:
        wall, cpu = np.median([times[name] for times in warm], axis=0)
        print(
            f"  {title}, {name}: {wall:.1f} s ({cpu:.1f} s of CPU); with an empty cache "
            f"{cold[name][0]:.1f} s ({cold[name][1]:.1f} s)",
            flush=True,
        )


def _time_command(lab: Path, cache: Path, *command: str) -> tuple[float, float]:
    """Run a command in the lab, and return its seconds of wall time and of CPU time."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    start, cpu_start = time.perf_counter(), children_cpu_seconds()
    subprocess.run(command, cwd=lab, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start, children_cpu_seconds() - cpu_start
