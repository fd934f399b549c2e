"""Tools that the benchmarks share: timing a call, monitoring a command, and printing a figure.

A *spec* is the YAML description of a study, and `SPECS` is the folder of the example specs. A
*model* is reprolab's internal finite element solver for one spec.
"""

import json
import resource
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
from reprolab.fem import FemModel
from reprolab.study.opening import open_model

CHECKOUT = Path(__file__).parents[1]
SPECS = CHECKOUT / "specs"


@dataclass(frozen=True)
class Usage:
    """A command's wall time, and its peak resident memory in one process and in all together."""

    seconds: float
    largest_process_gb: float  # GB
    all_processes_gb: float  # GB


def time_call[T](call: Callable[[T], object], argument: T) -> float:
    """Return the wall time of `call(argument)`, in seconds."""
    start = time.perf_counter()
    call(argument)
    return time.perf_counter() - start


def children_cpu_seconds() -> float:
    """Return the CPU time of all child processes that have ended so far."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def load_model(spec: Spec) -> FemModel:
    """Build the finite element model of a spec that is given as a dict."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "problem.yaml")
        path.write_text(json.dumps(spec))
        return open_model(path, None)


def run_monitored(command: Sequence[str | Path], folder: Path) -> Usage:
    """Run a command in `folder`, and sample the memory of its processes four times a second."""
    start = time.perf_counter()
    peak_of_largest = peak_of_all = 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=None)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            sizes = [member.memory_info().rss for member in family]
            peak_of_largest = max(peak_of_largest, *sizes)
            peak_of_all = max(peak_of_all, sum(sizes))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.wait():
        raise SystemExit(f"{command} failed")
    return Usage(time.perf_counter() - start, peak_of_largest / 1e9, peak_of_all / 1e9)


def run_study(folder: Path, spec: str, *settings: str, until: str, workers: int = 2) -> Usage:
    """Run the example `specs/<spec>.yaml` in a new process, up to and including the phase `until`.

    Each of `settings` overrides a field of the spec, as in "data.samples=400". The results go below
    `folder`.
    """
    options = [word for setting in settings for word in ("--set", setting)]
    command = [sys.executable, "-m", "reprolab", "run", str(SPECS / f"{spec}.yaml"), *options]
    return run_monitored([*command, "--until", until, "--workers", str(workers)], folder)


def report(what: str, value: float, target: float, at_least: bool, detail: str = "") -> None:
    """Print a figure beside its target, which is a lower limit if `at_least`, or an upper one."""
    met = value >= target if at_least else value <= target
    goal = f"{'at least' if at_least else 'at most'} {target:g}"
    print(f"  {'met   ' if met else 'MISSED'} {what}: {value:.3g} ({goal}) {detail}", flush=True)
