"""Measure how long each shipped spec takes, for the manual's gallery."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CHECKOUT, children_cpu_seconds


def gallery() -> None:
    """Print the CPU time of a first run of each spec, with one worker."""
    for spec in sorted(CHECKOUT.glob("specs/*.yaml")):
        print(f"{spec.stem:20} {_cpu_seconds(spec.name):6.0f} s", flush=True)


def _cpu_seconds(file_name: str) -> float:
    with TemporaryDirectory() as lab:
        shutil.copytree(CHECKOUT / "specs", Path(lab, "specs"))
        command = [sys.executable, "-m", "reprolab", "run", f"specs/{file_name}", "--workers", "1"]
        before = children_cpu_seconds()
        subprocess.run(command, cwd=lab, capture_output=True, check=True)
    return children_cpu_seconds() - before
