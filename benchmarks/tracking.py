"""Measure what it costs to show the trainings of `specs/square.yaml` in MLflow while they run.

Results outside a folder named `results` are not tracked, so the same study trains in both places.
"""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CHECKOUT
from reprolab.pipeline.phases import phases_until, run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec


def tracking() -> None:
    """Print the time of the train phase without and with tracking, in one process."""
    study = load_spec(CHECKOUT / "specs" / "square.yaml")
    with TemporaryDirectory() as lab, Workers(1) as workers:
        root = Path(lab, "first", study.name)
        run_phases(study, root, phases_until("train"), workers)  # solves, bases and imports
        for folder in ("untracked", "results"):
            root = root.parent.rename(Path(lab, folder)) / study.name
            for network in root.glob("networks/network-*.npz"):
                network.unlink()
            before, start = os.times(), time.perf_counter()
            run_phases(study, root, ["train"], workers)
            user, system, relay_user, relay_system, _ = (
                end - begin for end, begin in zip(os.times(), before, strict=True)
            )
            print(
                f"  {folder}: {time.perf_counter() - start:.1f} s, with {user + system:.1f} CPU s "
                f"in this process and {relay_user + relay_system:.1f} in others"
            )
