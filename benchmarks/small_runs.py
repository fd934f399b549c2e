"""The commands that a user repeats while editing a small spec."""

import json
import os
import resource
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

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
_REPEATS = 3

type Times = dict[str, tuple[float, float]]  # by command: seconds on the clock, and of CPU


def small() -> None:
    """Print each command's time with an empty cache, and its median with the forms compiled."""
    _report("rod, no network", lambda lab, cache: _edit_loop(ROD, lab, cache))
    _report("square, linear network", lambda lab, cache: _edit_loop(SQUARE, lab, cache))
    _report("new lab", _new_lab)


def _edit_loop(spec: object, lab: Path, cache: Path) -> Times:
    (lab / "s.yaml").write_text(json.dumps(spec))
    commands = {"check": "check", "first run": "run", "run again": "run"}
    return {
        name: _timed(lab, cache, "reprolab", command, "s.yaml")
        for name, command in commands.items()
    }


def _new_lab(lab: Path, cache: Path) -> Times:
    _timed(lab, cache, "reprolab", "init", ".")
    return {"dvc repro": _timed(lab, cache, "dvc", "repro")}


def _report(title: str, measure: Callable[[Path, Path], Times]) -> None:
    with TemporaryDirectory() as folder:
        found = []
        for repeat in range(1 + _REPEATS):
            (lab := Path(folder, f"lab{repeat}")).mkdir()
            found.append(measure(lab, Path(folder, "cache")))
    cold, *warm = found
    for name in cold:
        wall, cpu = np.median([times[name] for times in warm], axis=0)
        print(
            f"  {title}, {name}: {wall:.1f} s ({cpu:.1f} s of CPU); with an empty cache "
            f"{cold[name][0]:.1f} s ({cold[name][1]:.1f} s)",
            flush=True,
        )


def _timed(lab: Path, cache: Path, *command: str) -> tuple[float, float]:
    def cpu_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    start, cpu_start = time.perf_counter(), cpu_seconds()
    subprocess.run(command, cwd=lab, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start, cpu_seconds() - cpu_start
