"""The studies that a lab folder holds results of, and keeping MLflow in step with them."""

from pathlib import Path

from reprolab.registry.queries import finished_runs, tracked_sources
from reprolab.registry.run_files import repack
from reprolab.registry.stamps import mark_as_tracked
from reprolab.registry.store import Store
from reprolab.registry.tracking import track
from reprolab.study.record import RECORD, Record, read_record


def recorded_studies(lab: Path) -> dict[str, Record]:
    """A copy of a results folder under another name is no study of its own."""
    records = {
        path.parent.name: read_record(path) for path in sorted(lab.glob(f"results/*/{RECORD}"))
    }
    return {name: record for name, record in records.items() if record["study"] == name}


def synchronize(store: Store, records: dict[str, Record]) -> None:
    for name, record in records.items():
        track(store, store.lab / "results" / name, record)
    for name in tracked_sources(store).keys() - records.keys():
        for tracked in finished_runs(store, name):
            repack(store.client, tracked, name)
    for name, record in records.items():
        mark_as_tracked(store.lab / "results" / name, record)
