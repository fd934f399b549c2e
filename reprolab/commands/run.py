"""reprolab run"""

from pathlib import Path

from reprolab.pipeline.phases import phases_until, run_phases
from reprolab.pipeline.summary import summary
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_study


def main(
    spec: Path,
    settings: list[str],
    until: str,
    workers: int | None,
    scheduler: str | None,
    details: bool,
) -> None:
    study = load_study(spec, settings)
    root = Path("results", study.name)
    with Workers(workers, scheduler) as pool:
        run_phases(study, root, phases_until(until), pool)
    print(summary([root], details) if until == "report" else f"Stopped after {until}; see {root}/")
