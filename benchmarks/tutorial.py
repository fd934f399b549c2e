"""Run the study of `docs/tutorials/bracket.md`, and measure its time and memory.

The Gmsh geometry and the spec (the study's YAML file) are taken from the tutorial's first C and
YAML code blocks, so this runs exactly what a reader would type.
"""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CHECKOUT, report, run_monitored


def bracket() -> None:
    """Print the study's summary of its findings, and its time beside the target."""
    text = (CHECKOUT / "docs" / "tutorials" / "bracket.md").read_text(encoding="utf-8")
    geometry = _first_code_block(text, "c")
    spec = _first_code_block(text, "yaml")
    with TemporaryDirectory() as folder:
        Path(folder, "bracket.geo").write_text(geometry)
        Path(folder, "bracket.yaml").write_text(spec)
        subprocess.run(["gmsh", "bracket.geo", "-"], cwd=folder, capture_output=True, check=True)
        usage = run_monitored(
            [sys.executable, "-m", "reprolab", "run", "bracket.yaml"], Path(folder)
        )
        print(Path(folder, "results", "bracket", "tables", "verdict.txt").read_text())
    report(
        "the study, s",
        usage.seconds,
        target=600,
        at_least=False,
        detail=f"{usage.all_processes_gb:.1f} GB",
    )


def _first_code_block(markdown: str, language: str) -> str:
    blocks: list[str] = re.findall(f"```{language}[^\n]*\n(.*?)```", markdown, re.DOTALL)
    return blocks[0]
