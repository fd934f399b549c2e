"""Timing calls and commands, and reporting a figure beside its target."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.problems import Spec
from reprolab.fem import Model
from reprolab.study.opening import open_model

CHECKOUT = Path(__file__).parents[1]
SPECS = CHECKOUT / "specs"


@dataclass(frozen=True)
class Usage:
    seconds: float
    largest_process: float  # GB
    all_processes: float  # GB


def seconds[T](call: Callable[[T], object], argument: T) -> float:
    start = time.perf_counter()
    call(argument)
    return time.perf_counter() - start


def model_of(spec: Spec) -> Model:
    with TemporaryDirectory() as folder:
        (path := Path(folder, "problem.yaml")).write_text(json.dumps(spec))
        return open_model(path, None)


def watch(command: Sequence[str | Path], folder: Path) -> Usage:
    """Run a command, sampling the resident memory of its processes."""
    start, largest, total = time.perf_counter(), 0, 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=None)
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [member.memory_info().rss for member in (process, *process.children(True))]
            largest, total = max(largest, *sizes), max(total, sum(sizes))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.wait():
        raise SystemExit(f"{command} failed")
    return Usage(time.perf_counter() - start, largest / 1e9, total / 1e9)


def run_study(folder: Path, spec: str, *settings: str, until: str, workers: int = 2) -> Usage:
    options = [word for setting in settings for word in ("--set", setting)]
    command = [sys.executable, "-m", "reprolab", "run", str(SPECS / f"{spec}.yaml"), *options]
    return watch([*command, "--until", until, "--workers", str(workers)], folder)


def report(what: str, value: float, target: float, at_least: bool, detail: str = "") -> None:
    met = value >= target if at_least else value <= target
    goal = f"{'at least' if at_least else 'at most'} {target:g}"
    print(f"  {'met   ' if met else 'MISSED'} {what}: {value:.3g} ({goal}) {detail}", flush=True)
