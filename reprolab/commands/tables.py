"""`reprolab tables`: rebuild studies' tables and reports from their runs in MLflow.

Nothing is computed, and the report keeps the figures that were drawn before. The lab is the working
folder, with its specs (the YAML files that describe studies) and results.
A finished study has a record, `record.json`, with an entry for each of its
cases, called a run. A study's source is its spec file with the values of `--set`, the command-line
overrides of its fields. The `store` is MLflow's database of runs.
"""

import sys
from pathlib import Path

from reprolab.base.text import suggest
from reprolab.errors import InputError, ReprolabError, warn
from reprolab.pipeline.phases import study_lock
from reprolab.pipeline.report import write_report, write_tables
from reprolab.pipeline.summary import summary_of
from reprolab.questions import findings_of
from reprolab.registry.lab import finish_tracking, recorded_studies, synchronize
from reprolab.registry.queries import current_runs, last_logged_runs, tracked_sources
from reprolab.registry.store import TrackingStore, open_store
from reprolab.report.findings import Findings
from reprolab.study.loading import load_spec
from reprolab.study.plan import Plan, make_plans
from reprolab.study.python_inputs import with_stored_snapshots
from reprolab.study.records.record import (
    RECORD_FILE,
    StudyRecord,
    StudySource,
    output_hashes,
    revision_and_spec_of_runs,
    write_record,
)
from reprolab.study.records.runs import Run
from reprolab.study.revisions import outdated_warning


def main(studies: list[str]) -> int:
    """Rebuild the named studies' tables, or else all. Return 1 if that fails for any."""
    lab = Path.cwd()
    records = recorded_studies(lab)
    with open_store(lab) as store:
        synchronize(store, records)  # logs to MLflow whatever it lacks of these records
        finished = tracked_sources(store)
    finished |= {name: record["source"] for name, record in records.items()}
    sources = _spec_files() | finished
    # The folder "plan" is the first that a study writes.
    started = [path.parent.name for path in sorted(lab.glob("results/*/plan"))]
    names = [Path(study).name.removesuffix(".yaml") for study in studies]
    if not names:
        names = [name for name in dict.fromkeys([*finished, *started]) if name in sources]
    if not names:
        raise ReprolabError(
            "No study has been run in this folder. Run `dvc repro` or `reprolab run SPEC`"
        )

    rebuilt = {}
    for name in names:
        if name not in sources:
            raise InputError(f"unknown study '{name}'; {suggest(name, sources)}")
        try:
            rebuilt[Path("results", name)] = _rebuild(lab, name, sources[name], records.get(name))
        except ReprolabError as error:
            print(error, file=sys.stderr)
    if rebuilt:
        print(summary_of(rebuilt, details=True))
    return int(len(rebuilt) < len(set(names)))


def _spec_files() -> dict[str, StudySource]:
    paths = sorted(Path("specs").glob("*.yaml"))
    return {path.stem: {"spec": str(path), "settings": []} for path in paths}


def _rebuild(lab: Path, name: str, source: StudySource, record: StudyRecord | None) -> Findings:
    """Write a study's tables and report again, and return their contents."""
    root = lab / "results" / name
    with study_lock(root, name):
        with open_store(lab) as store:
            runs, spec_warnings = _find_runs(store, root, source, record)
        findings = findings_of(runs)
        findings.warnings += spec_warnings
        had = {name for name in record["outputs"] if (root / name).exists()} if record else set()
        written = write_tables(root, findings)
        if record and [run.name for run in runs] == [run["name"] for run in record["runs"]]:
            written += _rewrite_report(root, record, findings)
            # This release may format the same runs differently, and in other files. Record their
            # hashes, or `reprolab verify` would report them as damaged or missing.
            for removed in (name for name in had if not (root / name).exists()):
                del record["outputs"][removed]
            record["outputs"] |= output_hashes(root, written)
            write_record(root / RECORD_FILE, record)
            finish_tracking(root, record)  # gives MLflow the new report
    return findings


def _rewrite_report(root: Path, record: StudyRecord, findings: Findings) -> list[Path]:
    """Write the page for the recorded runs, unless the mesh that it describes cannot be read."""
    try:
        specs = (spec for _, spec in revision_and_spec_of_runs(record, root))
        plans = [
            Plan(run["number"], run["labels"], spec, run["spec"], root)
            for run, spec in zip(record["runs"], specs, strict=True)
        ]
        return [write_report(plans, record, findings)]
    except ReprolabError as error:
        warn(f"{root.name}: its report was not updated ({error}). Run the study again for that.")
        return []


def _find_runs(
    store: TrackingStore, root: Path, source: StudySource, record: StudyRecord | None
) -> tuple[list[Run], tuple[str, ...]]:
    """Return the spec file's runs and its warnings, or the last runs if it cannot be read."""
    spec_warnings: tuple[str, ...] = ()
    # Each run's spec, with the revision of reprolab's numerical methods that computed it.
    revisions_and_specs = revision_and_spec_of_runs(record, root) if record else []
    try:
        study = load_spec(Path(source["spec"]), source["settings"])
    except InputError as error:
        cause = f"is not valid ({error})" if Path(source["spec"]).exists() else "is gone"
        warn(f"{root.name}: {source['spec']} {cause}, so these are the runs that were last logged.")
        runs = last_logged_runs(store, root.name, record)
    else:
        # A snapshot is a stored copy of a user's Python script and of the files that it read. Its
        # hash is part of what identifies a run, and reusing it avoids running the script.
        study = with_stored_snapshots(study, [spec for _, spec in revisions_and_specs])
        runs = current_runs(store, study, make_plans(study, root), record)
        spec_warnings = study.warnings
        pairs = zip(runs, study.cases, strict=True)
        revisions_and_specs = [(run.revision, case.spec) for run, case in pairs]
    if note := outdated_warning(revisions_and_specs):
        warn(f"{root.name}: {note}")
    return runs, spec_warnings
