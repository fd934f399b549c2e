"""reprolab run"""

from pathlib import Path

from reprolab.cli import PHASES
from reprolab.report.summary import summary
from reprolab.spec.study import load_study
from reprolab.study.phases import run_phases
from reprolab.study.workers import Workers


def main(
    spec: Path, settings: list[str], until: str, workers: int | None, scheduler: str | None
) -> None:
    study = load_study(spec, settings)
    root = Path("results", study.name)
    with Workers(workers, scheduler) as pool:
        run_phases(study, root, PHASES[: PHASES.index(until) + 1], pool)
    print(summary([root]) if until == "report" else f"Stopped after {until}; see {root}/")
