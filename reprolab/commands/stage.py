"""reprolab stage: what dvc.yaml runs.

The study comes from DVC's name for the stage, so that no shell ever sees a user's text.
"""

import os
from itertools import product
from pathlib import Path
from typing import Any

from reprolab.base.artifact import write_arrays
from reprolab.base.files import write_text
from reprolab.base.text import read_text
from reprolab.base.user_files import dependencies
from reprolab.errors import InputError
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.spec.document import parse_yaml
from reprolab.spec.study import Study
from reprolab.study.loading import load_study


def main(phase: str, workers: int | None, scheduler: str | None) -> None:
    if phase == "summary":
        _summarize()
        return
    _, at, name = os.environ.get("DVC_STAGE", "").partition("@")
    if not at:
        raise InputError(
            "`reprolab stage` is for dvc.yaml to call. Use `dvc repro` or `reprolab run SPEC`"
        )
    study, root = load_study(Path("specs", f"{name}.yaml")), Path("results", name)
    if phase == "plan":
        _require_watched(study)
    phases = [phase]
    if phase == "report":  # a lab from before these stages runs them here
        stages = _yaml("dvc.yaml")["stages"]
        phases[:0] = [later for later in ("propagate", "infer") if later not in stages]
    with Workers(workers, scheduler) as pool:
        run_phases(study, root, phases, pool)
    if phase == "report":
        _fill_in_outputs(root)


def _fill_in_outputs(root: Path) -> None:
    """DVC wants the same of every study."""
    from reprolab.pipeline.infer import POSTERIOR
    from reprolab.report.formats import FORMATS
    from reprolab.report.tables import EMPTY

    for (name, table), (suffix, render) in product(EMPTY.items(), FORMATS.items()):
        if not (path := root / f"{name}.{suffix}").exists():
            write_text(path, render(table))
    if not (root / POSTERIOR).exists():
        write_arrays(root / POSTERIOR, {})


def _summarize() -> None:
    from reprolab.registry.lab import recorded_studies, synchronize
    from reprolab.registry.store import open_store
    from reprolab.report.summary import summary

    # DVC may have restored results from its cache without running the stage that logs them.
    with open_store(Path.cwd()) as store:
        synchronize(store, recorded_studies(store.lab))
    print(summary([Path("results", str(name)) for name in _yaml("params.yaml")["studies"]]))


def _yaml(name: str) -> Any:
    return parse_yaml(read_text(Path(name)), name, Path(), []).plain()


def _require_watched(study: Study) -> None:
    """An edit that DVC cannot see would leave old results looking current."""
    stage = _yaml("dvc.yaml")["stages"]["plan"]["do"]
    watched = [Path(dependency).resolve() for dependency in stage.get("deps", [])]
    others = [path.parent / name for path in study.user_files for name in dependencies(path)]
    for path in (*study.spec_files, *study.user_files, *others):
        if not stage.get("always_changed") and not any(
            Path(os.path.abspath(path)).is_relative_to(folder) for folder in watched
        ):
            raise InputError(
                f"{study.path}: uses {os.path.relpath(path)}, which DVC does not watch. "
                "Move it under specs/, or add it to the deps of the plan stage in dvc.yaml"
            )
