"""Find the finished studies in a lab, and bring MLflow up to date with all of them.

A lab is a user's project folder. Each finished study has a record there, the file
`results/<name>/record.json`, which holds everything that MLflow is told about the study.
"""

from pathlib import Path

from reprolab.registry.live_runs import close_abandoned_runs, retire_live_runs
from reprolab.registry.presentation import present, present_deleted_study
from reprolab.registry.queries import finished_runs, tracked_sources
from reprolab.registry.run_files import upgrade_model_code
from reprolab.registry.stamps import mark_as_tracked
from reprolab.registry.store import TrackingStore, open_store
from reprolab.registry.tracking import track
from reprolab.study.records.record import RECORD_FILE, StudyRecord, read_record


def recorded_studies(lab: Path) -> dict[str, StudyRecord]:
    """Return each study's record, by name. A results folder copied to another name is left out."""
    records = {
        path.parent.name: read_record(path) for path in sorted(lab.glob(f"results/*/{RECORD_FILE}"))
    }
    return {name: record for name, record in records.items() if record["study"] == name}


def finish_tracking(root: Path, record: StudyRecord) -> None:
    """Give a tracked study its descriptions and its report, once that is written in `root`."""
    with open_store(root.parents[1]) as store:
        present(store, root, record)
        retire_live_runs(store, record["study"])
        close_abandoned_runs(store)
        mark_as_tracked(root, record)


def synchronize(store: TrackingStore, records: dict[str, StudyRecord]) -> None:
    """Log to MLflow (the `store`) what it lacks of these records, and upgrade its models.

    An MLflow model is a trained network with a copy of reprolab's code. That copy is replaced if it
    is older than the running version.
    """
    close_abandoned_runs(store)
    for name, record in records.items():
        track(store, store.lab / "results" / name, record)
        present(store, store.lab / "results" / name, record)
    # MLflow still knows these studies, and their models can be loaded, but their results are gone.
    deleted_studies = tracked_sources(store).keys() - records.keys()
    for name in deleted_studies:
        mlflow_runs = finished_runs(store, name)
        present_deleted_study(store, name, mlflow_runs)
        for mlflow_run in mlflow_runs:
            upgrade_model_code(store.client, mlflow_run, name)
    # A mark is a file that says that MLflow has the record, so a later run need not open MLflow.
    # Any change to the store outdates it, so the marks are written last.
    for name, record in records.items():
        mark_as_tracked(store.lab / "results" / name, record)
