"""The tutorial's bracket, from the text of the tutorial."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CHECKOUT, report, watch


def bracket() -> None:
    text = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    shape, spec = (re.findall(f"```{kind}\n(.*?)```", text, re.DOTALL)[0] for kind in ("c", "yaml"))
    with TemporaryDirectory() as folder:
        Path(folder, "bracket.geo").write_text(shape)
        Path(folder, "bracket.yaml").write_text(spec)
        subprocess.run(["gmsh", "bracket.geo", "-"], cwd=folder, capture_output=True, check=True)
        usage = watch([sys.executable, "-m", "reprolab", "run", "bracket.yaml"], Path(folder))
        print(Path(folder, "results", "bracket", "tables", "verdict.txt").read_text())
    report("the study, s", usage.seconds, 600, False, f"{usage.all_processes:.1f} GB")
