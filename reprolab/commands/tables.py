"""reprolab tables"""

import sys
from pathlib import Path

from reprolab.errors import InputError, ReprolabError
from reprolab.files import exclusive
from reprolab.registry.lab import recorded_studies
from reprolab.registry.queries import current_runs, last_runs, tracked_sources
from reprolab.registry.store import open_store
from reprolab.registry.tracking import track
from reprolab.report.summary import summary
from reprolab.report.tables import write_tables
from reprolab.spec.study import load_study
from reprolab.study.plan import make_plans
from reprolab.text import suggest


def main(studies: list[str]) -> int:
    lab = Path.cwd()
    records = recorded_studies(lab)
    with open_store(lab) as store:
        sources = tracked_sources(store) | {
            name: record["source"] for name, record in records.items()
        }
    specs = {
        path.stem: {"spec": str(path), "settings": []}
        for path in sorted(Path("specs").glob("*.yaml"))
    }
    begun = [
        path.parent.name for path in sorted(lab.glob("results/*/plan")) if path.parent.name in specs
    ]
    names = [Path(name).name.removesuffix(".yaml") for name in studies] or list(
        dict.fromkeys([*sources, *begun])
    )
    if not names:
        raise ReprolabError(
            "No study has been run in this folder. Run `dvc repro` or `reprolab run SPEC`"
        )
    sources, built = specs | sources, []
    for name in names:
        if name not in sources:
            raise InputError(f"unknown study '{name}'; {suggest(name, sources)}")
        root, spec = lab / "results" / name, Path(sources[name]["spec"])
        try:
            with exclusive(root / ".lock", f"the study '{name}'"), open_store(lab) as store:
                if name in records:
                    track(store, root, records[name])
                if spec.is_file():
                    study = load_study(spec, sources[name]["settings"])
                    runs = current_runs(store, study, make_plans(study, root), records.get(name))
                else:
                    print(
                        f"{name}: {spec} is gone, so these are the runs that were last logged.",
                        file=sys.stderr,
                    )
                    runs = last_runs(store, name)
                write_tables(root, runs)
            built.append(Path("results", name))
        except ReprolabError as error:
            print(error, file=sys.stderr)
    if built:
        print(summary(built))
    return int(len(built) < len(names))
